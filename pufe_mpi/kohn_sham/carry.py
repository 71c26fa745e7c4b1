"""Carries stored orbitals into another geometry or basis, for an eigensolver to start from."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from pufe_mpi.arrays import Array, double
from pufe_mpi.basis.space import Space
from pufe_mpi.basis.transfer import transfer_polynomials
from pufe_mpi.eigensolvers.eigenproblem import Eigenproblem, Precondition
from pufe_mpi.eigensolvers.preconditioner import SHIFT
from pufe_mpi.kernels.spline import STEP, RadialSpline, knots
from pufe_mpi.kohn_sham.projectors import AtomicProjectors
from pufe_mpi.kohn_sham.stored_orbitals import Key, StoredOrbitals
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.parallel import even_bounds, summed

# Makes a block of starting vectors when it is needed, helped by the k-point's preconditioner.
Guess = Callable[[Precondition], Array]

_BATCH = 64  # orbitals that a rank holds whole at a time
_PROJECTION_ERROR = 1e-5  # Ha an orbital
_MOST_ITERATIONS = 12


def carry(stored: StoredOrbitals, system: System, kpoints: Mapping[int, Array]) -> dict[Key, Guess]:
    """Guesses for those of this group's `kpoints`, given by number, that `stored` has.

    In the same functions, coefficients move with their atoms and with the cell. Into other
    functions the orbitals are projected. All ranks ask at once.
    """
    basis = system.basis
    available = stored.keys(system.comm)
    sources = {
        (spin, k): (spin, match)
        for k, kpoint in kpoints.items()
        for match in _equivalent(stored.kpoints, kpoint)[:1]
        for spin in range(system.spins)
        if (spin, match) in available
    }
    if stored.spinor_size != system.model.spinor_size:
        return {}
    if basis.space.is_numbered_like(stored.space):
        numbers = basis.rows.own_numbers
        make = partial(_moved, system)
    elif basis.space.is_nearly_dependent or stored.space.is_nearly_dependent:
        return {}
    else:
        group = system.teams.group
        numbers = np.arange(*even_bounds(stored.space.size, group.size)[group.rank :][:2])
        make = partial(_Projection(system, stored.space))
    blocks = stored.fetch(system.comm, list(sources.values()), numbers)
    jumps = _jumps(stored.space, basis.space)[numbers]
    return {
        (spin, k): partial(make, kpoints[k], _rephased(blocks[source], jumps, kpoints[k]))
        for (spin, k), source in sources.items()
    }


def _equivalent(kpoints: Array, kpoint: Array) -> list[int]:
    steps = kpoints - kpoint
    return np.flatnonzero(np.abs(steps - np.rint(steps)).max(1) < 1e-9).tolist()


def _jumps(old: Space, new: Space) -> Array:
    """(old functions, 3): the lattice vector by which each one's atom has been put back."""
    by_atom = np.rint(new.crystal.scaled_positions - old.crystal.scaled_positions)
    enriched = np.repeat(by_atom, np.diff(old.atom_starts), 0)
    return np.vstack([np.zeros((old.polynomials, 3)), enriched])


def _rephased(block: Array, jumps: Array, kpoint: Array) -> Array:
    """The Bloch sum of a function that jumps by R gains e^(-ik·R), which its coefficient undoes."""
    if not jumps.any():
        return block
    phases = np.exp(2j * np.pi * jumps @ kpoint)
    if is_real(kpoint):
        phases = phases.real
    return block * phases[:, None, None]


def _moved(system: System, kpoint: Array, block: Array, precondition: Precondition) -> Array:
    return _as_vectors(system, block)


def _as_vectors(system: System, coefficients: Array) -> Array:
    """From coefficients (own rows, spinor size, bands), in their precision."""
    rows = system.basis.rows
    scales = system.basis.scale[rows.start : rows.stop].astype(coefficients.real.dtype)
    return (coefficients / scales[:, None, None]).reshape(-1, coefficients.shape[2])


class _Projection:
    """From the functions of `old` to those of the system.

    The polynomials are interpolated. The old enrichments' part u is projected in the norm of
    A = -½ ∇² + σ, by solving A x = ⟨φ|A u⟩, which the preconditioner nearly does.
    """

    def __init__(self, system: System, old: Space) -> None:
        self._system = system
        self._old = old
        shells = {
            symbol: [_shifted_kinetic(spline) for spline in splines]
            for symbol, splines in old.recipe.splines.items()
        }
        self._images = AtomicProjectors(system, shells)
        if self._images.size:
            self._images.prepare()

    def __call__(self, kpoint: Array, share: Array, precondition: Precondition) -> Array:
        """`share` is this rank's run of the coefficients (functions, spinor size, bands)."""
        basis = self._system.basis
        columns = double(share).reshape(len(share), share.shape[1] * share.shape[2])
        polynomials = np.zeros((basis.rows.count, columns.shape[1]), columns.dtype)
        own = basis.rows.own_numbers < basis.space.polynomials
        amplitudes = []
        for first in range(0, columns.shape[1], _BATCH):
            batch = slice(first, first + _BATCH)
            whole = np.vstack(basis.rows.comm.allgather(columns[:, batch]))
            old, enriched = np.split(whole, [self._old.polynomials])
            new = transfer_polynomials(old, self._old, basis.space, kpoint)
            polynomials[own, batch] = new[basis.rows.own_numbers[own]]
            amplitudes.append(enriched)
        vectors = _as_vectors(self._system, polynomials.reshape(-1, *share.shape[1:]))
        if self._images.size:
            images = self._images.columns(kpoint)
            loads = np.zeros_like(polynomials)
            images.add(loads, np.hstack(amplitudes)[images.held])
            vectors += self._solve(kpoint, loads, precondition).reshape(vectors.shape)
        return vectors

    def _solve(self, kpoint: Array, loads: Array, precondition: Precondition) -> Array:
        """A⁻¹ loads, by conjugate gradients."""
        basis = self._system.basis
        problem = Eigenproblem(basis.tiles, kpoint, basis.kinetic[None], basis.overlap)

        def dots(first: Array, second: Array) -> Array:
            return summed(basis.rows.comm, np.einsum("ij,ij->j", first.conj(), second).real)

        solution = np.zeros_like(loads)
        direction = precondition(loads)
        errors = dots(loads, direction)
        for _ in range(_MOST_ITERATIONS):
            if basis.rows.comm.bcast(errors.mean() < _PROJECTION_ERROR):
                break
            kinetic, overlap = problem.apply(direction)
            image = kinetic + SHIFT * overlap
            lengths = errors / (dots(direction, image) + 1e-300)
            solution += lengths * direction
            loads -= lengths * image
            step = precondition(loads)
            earlier, errors = errors, dots(loads, step)
            direction = step + errors / (earlier + 1e-300) * direction
        return solution


def _shifted_kinetic(shell: RadialSpline) -> RadialSpline:
    """The radial part of (-½ ∇² + σ) R Y_lm."""
    r = knots(shell.radius)[1:]
    values = shell.samples[1:]
    curvature = np.diff(np.append(shell.samples, 0), 2) / STEP**2
    laplacian = curvature + 2 * shell.slope(r) / r - shell.l * (shell.l + 1) * values / r**2
    image = SHIFT * values - laplacian / 2
    at_nucleus = 0.0 if shell.l else (4 * image[0] - image[1]) / 3
    return RadialSpline(shell.l, np.concatenate([[at_nucleus], image]))
