"""How far the free energy is from that of a complete basis, exact integrals and an exact Poisson solve."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.basis.layout import Layout
from pufe_mpi.basis.placement import Superposition
from pufe_mpi.basis.space import Space
from pufe_mpi.basis.species import volume_integral
from pufe_mpi.scf.loop import Step
from pufe_mpi.scf.orbitals import Orbitals
from pufe_mpi.scf.system import Fields, discretise
from pufe_mpi.solvers.dense import cholesky_preconditioner
from pufe_mpi.solvers.poisson import PoissonSpace
from pufe_mpi.solvers.sweeps import sweep

import os
_SAMPLED_KPOINTS = 4
_SWEEPS = int(os.environ.get("SW", 2))
_TAIL = 1.0  # the whole error over what the richer space gains, fitted to the survey
_RICHER_POISSON = 4  # orders


@dataclass(frozen=True)
class ErrorEstimate:
    """In Ha/atom. The parts can differ in sign, so their sum errs on the safe side."""

    basis: float
    quadrature: float
    poisson: float

    @property
    def total(self) -> float:
        return self.basis + self.quadrature + self.poisson


def estimate_error(fields: Fields, orbitals: Orbitals, step: Step, layout: Layout) -> ErrorEstimate:
    parts = _basis_error(fields, orbitals, step, layout), _quadrature_error(fields), _poisson_error(fields, step)
    return ErrorEstimate(*(abs(part) / fields.problem.atoms for part in parts))


def _basis_error(fields: Fields, orbitals: Orbitals, step: Step, layout: Layout) -> float:
    """How far the band energy falls in the same potential when the orbitals' residuals in a richer space are relaxed."""
    problem, own, dense = fields.problem, orbitals.basis, orbitals.strategy.method == "dense"
    space = Space(layout.recipe.richer(), problem.crystal, layout.anchor)
    basis, projectors = discretise(problem, space, fields, own.teams, dense)
    richer = Orbitals(basis, projectors, problem.kpoints, orbitals.spins, orbitals.strategy, orbitals.bands)
    hamiltonians = [basis.local_hamiltonian(part) for part in step.potential.total]
    rows = basis.rows.of[own.space.numbers_in(space)[own.rows.own_numbers]]
    rescale = own.scale[own.rows.start : own.rows.stop] / basis.scale[rows]
    weights = problem.sampling.weights
    sampled = _spread(weights)
    gain = 0.0
    with richer.resources:
        for (spin, k), found in orbitals.found.items():
            occupations = step.filling.occupations[spin, k]
            count = np.count_nonzero(occupations > 1e-5)
            if k not in sampled or not count:
                continue
            pencil = richer.pencil(k, hamiltonians[spin])
            start = np.zeros((basis.rows.count, count), found.vectors.dtype)
            start[rows - basis.rows.start] = rescale[:, None] * found.vectors[:, :count]
            if dense:
                screened = basis.panels.matrix(basis.kinetic + basis.overlap, pencil.phases)
                precondition = cholesky_preconditioner(screened.reshape(space.size, -1))
            else:
                precondition = richer.preconditioner(k)
            relaxed = sweep(pencil.apply, precondition, start, occupations[:count], 0.0, _SWEEPS, basis.rows.comm)
            gain += sampled[k] * (occupations[:count] @ (found.energies[:count] - relaxed.energies) + relaxed.error)
    return _TAIL * own.teams.across.allreduce(gain)


def _spread(weights: np.ndarray) -> dict[int, float]:
    """A few k-points at even steps of the cumulative weight, and the weight that each stands for."""
    if len(weights) <= _SAMPLED_KPOINTS:
        return dict(enumerate(weights))
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(_SAMPLED_KPOINTS) + 0.499) / _SAMPLED_KPOINTS)
    return {int(k): count / _SAMPLED_KPOINTS for k, count in zip(*np.unique(chosen, return_counts=True), strict=True)}


def _quadrature_error(fields: Fields) -> float:
    """The rules' error in the free atoms' energy densities."""
    crystal, species = fields.problem.crystal, fields.problem.species
    probes = Superposition(fields.grid, crystal, {symbol: kind.probes[:1] for symbol, kind in species.items()})
    exact = sum(volume_integral(species[symbol].probes[0].samples) for symbol in crystal.symbols) / np.sqrt(4 * np.pi)
    return fields.grid.integrate(probes.values()) - exact


def _poisson_error(fields: Fields, step: Step) -> float:
    """The Hartree energy of what only a higher order sees; the larger residual there is needs no exact solve."""
    poisson = PoissonSpace(fields.grid, fields.electrostatics.poisson.order + _RICHER_POISSON)
    source = poisson.analyse(step.potential.density.sum(0) - fields.electrostatics.reference)
    tolerance = 1e-8 * fields.problem.atoms
    return poisson.energy(source, poisson.solve(source, tolerance)) - step.potential.hartree.energy
