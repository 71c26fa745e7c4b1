"""The energy that a complete basis would gain, from the orbitals' residuals r = (H - ε) ψ.

In second order it is Σ f ⟨r|(H - ε)⁻¹|r⟩, which is taken in tensor-product elements of high order.
"""

from functools import partial
from itertools import product

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.residual import BlochColumns, ElementResidual, contract_each
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.estimates.samples import sample_orbitals
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.coupling import PAULI, for_spin
from pufe_mpi.mesh.grid import outer
from pufe_mpi.mesh.shapes import matrices_1d
from pufe_mpi.scf.maps import Output

_SHIFT = 0.3  # Ha: H - ε acts on the error like -½∇² + this
_ATTRACTION = 1.35  # the atoms' wells make the error larger than that; fitted to measured errors


def basis_error(
    system: System, richer: PoissonSpace, output: Output, potentials: Array, spin: int
) -> float:
    """In Ha, of one spin that sees these `potentials`."""
    basis, grid = system.basis, system.grid
    operators = output.hamiltonian.operators
    samples = sample_orbitals(system, output, spin)
    by_operator = zip(operators.low_rank, samples.amplitudes, strict=True)
    expansions = [operator.projectors.expansion(own) for operator, own in by_operator]
    slope_weights: list[Array | None] = [None] * len(basis.elements)
    if operators.slope_weights is not None:
        slope_weights = list(grid.cubes(for_spin(operators.slope_weights, spin)[0]))
    projection = _Projection(richer, samples.orbitals)
    for index, potential in enumerate(grid.cubes(potentials)):
        functions = basis.functions[index]
        residual = ElementResidual(basis.elements[index], samples.orbitals.on(*functions))
        energetic = samples.times_energy.on(*functions)
        apply_local = partial(_apply_local, potential)
        interior = residual.interior(apply_local, energetic, slope_weights[index])
        for add_projectors in expansions:
            add_projectors(index, interior)
        projection.add(index, residual, interior)
    return _ATTRACTION * projection.energy()


class _Projection:
    """Of the residuals of some `orbitals`, less their Bloch phases, on the `richer` space."""

    def __init__(self, richer: PoissonSpace, orbitals: BlochColumns) -> None:
        self._richer = richer
        self._orbitals = orbitals
        self._mesh = richer.grid.mesh
        self._inverse_mass = np.linalg.inv(matrices_1d(richer.order)[0, 0])
        self._moments: list[Array] = []
        self._unresolved = 0.0  # the norm² that the space misses

    def add(self, index: int, residual: ElementResidual, interior: Array) -> None:
        """Take in the next element. Its `interior` residual is overwritten."""
        mesh = self._mesh
        tables = self._richer.tables[index]
        coordinates = self._richer.grid.coordinates(index)
        places = [x / count for x, count in zip(coordinates, mesh.shape, strict=True)]
        norm2 = np.vdot(interior, interior)
        interior /= outer(*residual.element.roots).reshape(interior.shape[1:])
        moments = self._integrals(interior, places, tables)
        coefficients = contract_each(moments, *[self._inverse_mass] * 3)
        resolved = mesh.element_volume * np.vdot(moments, coefficients)
        self._unresolved += max(float(norm2 - resolved), 0)
        for axis, side in product(range(3), range(2)):
            face_places = list(places)
            face_places[axis] = (residual.element.origin[[axis]] + side) / mesh.shape[axis]
            face_tables = list(tables)
            face_tables[axis] = np.ones((1, 1))
            flux = self._integrals(residual.face(axis, side), face_places, face_tables)
            np.moveaxis(moments, axis + 1, 0)[side] += flux.squeeze(axis + 1)
        self._moments.append(moments)

    def _integrals(self, values: Array, places: list[Array], tables: list[Array]) -> Array:
        return contract_each(self._orbitals.without_bloch_phase(values, places), *tables)

    def energy(self) -> float:
        """⟨r|(-½∇² + shift)⁻¹|r⟩, summed over the columns and the ranks."""
        richer = self._richer
        resolved = 0.0
        for column in range(len(self._orbitals.kpoints) * (1 + self._orbitals.is_complex)):
            waves = richer.from_moments(np.array([each[column] for each in self._moments]))
            resolved += np.vdot(waves, waves / (richer.wavenumbers2 / 2 + _SHIFT))
        unresolved_wavenumber = 3 * richer.order / np.linalg.norm(self._mesh.edges, axis=1).max()
        unresolved = 2 * self._unresolved / unresolved_wavenumber**2
        return float(richer.comm.allreduce(resolved + unresolved))


def _apply_local(potential: Array, columns: Array) -> Array:
    """Σ_c σ_c V_c on real columns. A spinor has two neighbouring ones in each half of them."""
    if len(potential) == 1:
        return columns * potential[0]
    real, imaginary = np.split(columns, 2)
    spinors = (real + 1j * imaginary).reshape(-1, 2, *columns.shape[1:])
    matrix = np.tensordot(PAULI, potential, (0, 0))
    turned = np.einsum("st...,nt...->ns...", matrix, spinors).reshape(real.shape)
    return np.concatenate([turned.real, turned.imag])
