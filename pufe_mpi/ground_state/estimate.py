"""How far the free energy is from that of a complete basis, exact integrals, an exact Poisson solve
and all bands."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.residual import BlochColumns, ElementResidual, contract_each
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.coupling import PAULI, for_spin, side_by_side
from pufe_mpi.mesh.grid import outer
from pufe_mpi.mesh.shapes import matrices_1d
from pufe_mpi.parallel import Comm, summed
from pufe_mpi.scf.band_count import tail_energy
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.loop import Step

_SAMPLED_KPOINTS = 4
# combinations of orbitals, over all sampled k-points: large cells need fewer
_COLUMNS, _COLUMNS_BY_ATOMS = (2, 8), 64
_LANCZOS_STEPS = 12
_LEVEL_WIDTH = 5e-3  # Ha
_RICHER = 4  # orders above the Poisson space's, or above the orbitals'
_SHIFT = 0.3  # Ha: H - ε acts on the error like -½∇² + this
# the atoms' wells make the error larger than that implies; fitted to the survey's tuning half
_ATTRACTION = 1.35


@dataclass(frozen=True)
class ErrorEstimate:
    """In Ha/atom. The parts can differ in sign, so their sum errs on the safe side."""

    basis: float
    quadrature: float
    poisson: float
    bands: float
    box: float = 0.0

    @property
    def total(self) -> float:
        return self.basis + self.quadrature + self.poisson + self.bands + self.box


def estimate_error(functional: KohnSham, step: Step) -> ErrorEstimate:
    system = functional.system
    model = functional.system.model
    atoms = functional.system.problem.atoms
    richer = PoissonSpace(
        system.grid, max(system.poisson.order, system.layout.recipe.order) + _RICHER
    )
    errors: defaultdict[str, float] = defaultdict(float)
    potential = step.hamiltonian.potential.copy()
    for term, contribution in zip(functional.terms, step.hamiltonian.contributions, strict=True):
        potential -= term.face_terms(contribution)
        for cause, error in term.errors(contribution, richer).items():
            errors[cause] += error
    for spin in range(system.problem.spins):
        errors["basis"] += _ATTRACTION * _basis_error(
            system, richer, step, for_spin(potential, spin), spin
        )
    errors["bands"] = (
        0.0
        if model.smearing == "none"
        else atoms * tail_energy(model) * step.filling.top_occupation
    )
    return ErrorEstimate(**{cause: error / atoms for cause, error in errors.items()})


def _basis_error(
    system: System, richer: PoissonSpace, step: Step, potentials: Array, spin: int
) -> float:
    """Σ f <r|(H - ε)⁻¹|r> for the orbitals' residuals r, in tensor-product elements of much higher
    order."""
    basis = system.basis
    grid = system.grid
    mesh = system.grid.mesh
    psi, energetic, *projected = _combinations(system, step, spin)
    expansions = [
        op.projectors.expansion(own)
        for op, own in zip(step.hamiltonian.low_rank, projected, strict=True)
    ]
    inverse_mass = np.linalg.inv(matrices_1d(richer.order)[0, 0])
    ends = np.eye(richer.order + 1)
    moments = []
    unresolved = 0.0
    slope_weights = step.hamiltonian.slope_weights
    weights = None if slope_weights is None else list(grid.cubes(for_spin(slope_weights, spin)[0]))
    for index, (element, potential) in enumerate(
        zip(basis.elements, grid.cubes(potentials), strict=True)
    ):
        functions = basis.functions[index]
        tables = richer.tables[index]
        residual = ElementResidual(element, psi.on(*functions))
        places = [x / count for x, count in zip(grid.coordinates(index), mesh.shape, strict=True)]
        weight = None if weights is None else weights[index]
        interior = residual.interior(
            partial(_apply_local, potential), energetic.on(*functions), weight
        )
        for expand in expansions:
            expand(index, interior)
        norm2 = np.vdot(interior, interior)
        interior /= outer(*element.roots).reshape(potential.shape[1:])
        own = contract_each(psi.without_bloch_phase(interior, places), *tables)
        unresolved += max(
            float(
                norm2 - mesh.element_volume * np.vdot(own, contract_each(own, *[inverse_mass] * 3))
            ),
            0,
        )
        for axis, side in product(range(3), range(2)):
            on_face = list(places)
            face_tables = list(tables)
            on_face[axis], face_tables[axis] = (
                np.array([(element.origin[axis] + side) / mesh.shape[axis]]),
                ends[:1, :1],
            )
            flux = contract_each(
                psi.without_bloch_phase(residual.face(axis, side), on_face), *face_tables
            )
            np.moveaxis(own, axis + 1, 0)[side] += flux.squeeze(axis + 1)
        moments.append(own)
    resolved = 0.0
    for column in range(len(psi.kpoints) * (1 + psi.is_complex)):
        waves = richer.from_moments(np.array([own[column] for own in moments]))
        resolved += np.vdot(waves, waves / (richer.wavenumbers2 / 2 + _SHIFT))
    # a typical wavenumber of what is unresolved
    beyond = 3 * richer.order / np.linalg.norm(mesh.edges, axis=1).max()
    return float(grid.comm.allreduce(resolved + 2 * unresolved / beyond**2))


def _apply_local(potential: Array, columns: Array) -> Array:
    """Σ_c σ_c V_c on real columns, of which a spinor has two neighbouring ones among the real and
    imaginary parts."""
    if len(potential) == 1:
        return columns * potential[0]
    real, imaginary = np.split(columns, 2)
    spinors = (real + 1j * imaginary).reshape(-1, 2, *columns.shape[1:])
    turned = np.einsum(
        "st...,nt...->ns...", np.tensordot(PAULI, potential, (0, 0)), spinors
    ).reshape(real.shape)
    return np.concatenate([turned.real, turned.imag])


def _combinations(system: System, step: Step, spin: int) -> list[BlochColumns]:
    """A few columns Σ z_n ψ_n whose squares sum to Σ f |ψ_n|² on average; the same with ε_n; each D
    Fᴴ of the first."""
    rows = system.basis.rows
    orbitals = step.orbitals
    low_rank = step.hamiltonian.low_rank
    size = system.model.spinor_size
    sampled = _spread(system.problem.sampling.weights)
    occupations = step.filling.occupations[spin]
    counts = {k: int(np.count_nonzero(occupations[k] > 1e-6)) for k in sampled}
    wanted = int(np.clip(_COLUMNS_BY_ATOMS // system.problem.atoms, *_COLUMNS))
    widths = {k: max(min(count, wanted // len(sampled) // size), 1) for k, count in counts.items()}
    ends = np.cumsum([0, *widths.values()])
    heights = rows.size, rows.size, *(operator.projectors.size for operator in low_rank)
    psi, energetic, *projected = blocks = [
        np.zeros((height, size, ends[-1]), complex) for height in heights
    ]
    for (k, weight), start, end in zip(sampled.items(), ends, ends[1:], strict=False):
        if (spin, k) not in orbitals.vectors:
            continue
        vectors = np.ascontiguousarray(orbitals.vectors[spin, k][:, : counts[k]])
        mix = np.eye(counts[k], widths[k])
        if counts[k] > widths[k]:
            # Random, yet the same whatever phases the eigensolver gave the orbitals.
            noise = rows.noise(size * start, size * widths[k]).reshape(-1, widths[k])
            mix = np.transpose([_whitened(rows.comm, vectors, column) for column in noise.T])
            left, _, right = np.linalg.svd(mix, full_matrices=False)
            mix = left @ right  # orthogonal columns sample the bands more evenly
            mix /= np.sqrt(
                _mean_nearby(orbitals.energies[spin, k, : counts[k]], (np.abs(mix) ** 2).sum(1))
            )[:, None]
        mix = np.sqrt(weight * occupations[k, : counts[k], None]) * mix
        own = np.s_[rows.start : rows.stop, :, start:end]
        shape = (-1, size, widths[k])
        psi[own] = (vectors @ mix).reshape(shape)
        energetic[own] = (vectors @ (orbitals.energies[spin, k, : counts[k], None] * mix)).reshape(
            shape
        )
        for operator, out in zip(low_rank, projected, strict=True):
            factor = operator.projectors.columns(orbitals.kpoints[k])
            part = operator.coupling.on(factor.held).apply(
                factor.adjoint(side_by_side(vectors @ mix, size)), spin, size
            )
            out[factor.held, :, start:end] = part.reshape(shape)
    psi *= system.basis.scale[:, None, None]
    energetic *= system.basis.scale[:, None, None]
    by_column = np.repeat(
        orbitals.kpoints[list(sampled)], size * np.array(list(widths.values())), 0
    )
    columns = [
        summed(system.comm, block).transpose(0, 2, 1).reshape(len(block), -1) for block in blocks
    ]
    return [BlochColumns(block, by_column, size == 2 or bool(by_column.any())) for block in columns]


def _whitened(comm: Comm, vectors: Array, noise: Array) -> Array:
    """(Xᴴ X)^(-1/2) Xᴴ `noise`, for the `vectors` X. Lanczos's method needs no matrix of bands ×
    bands."""
    start = summed(comm, (noise @ vectors).conj())
    basis = [start / np.linalg.norm(start)]
    images = []
    while True:
        images.append(summed(comm, ((vectors @ basis[-1]).conj() @ vectors).conj()))
        known = np.array(basis)
        rest = images[-1]
        for _ in range(2):
            rest = rest - (known.conj() @ rest) @ known
        if len(basis) == _LANCZOS_STEPS or comm.bcast(
            np.linalg.norm(rest) < 1e-8 * np.linalg.norm(images[-1])
        ):
            values, axes = np.linalg.eigh(known.conj() @ np.transpose(images))
            return np.linalg.norm(start) * (axes / np.sqrt(values) @ axes[0].conj()) @ known
        basis.append(rest / np.linalg.norm(rest))


def _mean_nearby(levels: Array, values: Array) -> Array:
    """For each level, the mean of the values at about its energy. Dividing by it gives each level
    its true weight, or each set of degenerate ones, whose orbitals may be any mixtures."""
    lower, rest = np.divmod((levels - levels.min()) / _LEVEL_WIDTH, 1)
    bins = np.array([lower, lower + 1], int)
    shares = np.array([1 - rest, rest])
    sums, counts = (np.bincount(bins.ravel(), (shares * each).ravel()) for each in (values, 1))
    return (shares * sums[bins]).sum(0) / (shares * counts[bins]).sum(0)


def _spread(weights: Array) -> dict[int, float]:
    """A few k-points at even steps of the cumulative weight, and the weight that each stands
    for."""
    if len(weights) <= _SAMPLED_KPOINTS:
        return dict(enumerate(weights))
    chosen = np.searchsorted(
        np.cumsum(weights), (np.arange(_SAMPLED_KPOINTS) + 0.499) / _SAMPLED_KPOINTS
    )
    return {
        int(k): count / _SAMPLED_KPOINTS
        for k, count in zip(*np.unique(chosen, return_counts=True), strict=True)
    }
