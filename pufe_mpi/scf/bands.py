"""Solves for the bands of every spin and k-point, spread over the k-point groups."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.eigensolvers.dense import DenseSolver
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Eigenproblem, Eigensolver
from pufe_mpi.eigensolvers.iterative import LobpcgSolver, ShiftInvertSolver, SweepSolver
from pufe_mpi.eigensolvers.preconditioner import Preconditioners
from pufe_mpi.eigensolvers.real_form import RealForm, RealSweepSolver
from pufe_mpi.errors import ConvergenceError
from pufe_mpi.kohn_sham.operators import LowRank
from pufe_mpi.matrices.coupling import for_spin
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.matrices.reduced import ReducedBasis, ReducedVectors
from pufe_mpi.parallel import summed
from pufe_mpi.precision import Precision
from pufe_mpi.scf.strategy import Strategy

_EMPTY_IMPORTANCE, _SPARE_IMPORTANCE = 2e-3, 2e-6  # beside the 2 electrons of a full band
_SPARE_NOISE = 0.5
_FASTEST = 1.2  # Ha bohr: the slope of a steep band
_FINEST_DRAFT = 1e-9  # Ha a band
_ROUNDS = 12  # of an eigensolver's own limit on iterations, in a fixed potential
_ITERATIVE = {"sweeps": SweepSolver, "lobpcg": LobpcgSolver, "shift-invert": ShiftInvertSolver}


@dataclass(frozen=True, eq=False)
class Matrices:
    """A Hamiltonian in the basis: the Pauli components of its sparse part as pair values, and the
    rest."""

    local: Array
    low_rank: Sequence[LowRank] = ()


class BandSolver:
    """`found[spin, k]` are the eigenpairs of this group's k-points: the bands, and a few spare
    ones, for speed. If there are `reduced` ones, in a reduced basis, those count instead, until the
    next solve.

    It is a context: PETSc's objects are destroyed at its end.
    """

    def __init__(
        self,
        basis: Discretisation,
        kpoints: Array,
        strategy: Strategy,
        bands: int,
        spins: int = 1,
        spinor_size: int = 1,
    ) -> None:
        self.basis = basis
        self.kpoints = kpoints
        self.strategy = strategy
        self.bands = bands
        self.spins = spins
        self.spinor_size = spinor_size
        self.own = range(basis.teams.across.rank, len(kpoints), basis.teams.across.size)
        self.found: dict[tuple[int, int], Eigenpairs] = {}
        self.reduced: tuple[ReducedBasis, dict[tuple[int, int], Eigenpairs]] | None = None
        self.iterations = 0
        self._resources = ExitStack()
        self._preconditioners = Preconditioners(basis, self._resources)
        self._solvers: dict[int, Eigensolver] = {}

    def __enter__(self) -> "BandSolver":
        return self

    def __exit__(self, *failure: object) -> None:
        self._solvers.clear()
        self._resources.__exit__(*failure)  # type: ignore[arg-type]

    @property
    def method(self) -> str:
        return self.strategy.method + "+reduced" * bool(self.reduced)

    @property
    def _current(self) -> dict[tuple[int, int], Eigenpairs]:
        return self.reduced[1] if self.reduced else self.found

    @property
    def vectors(self) -> Mapping[tuple[int, int], Array]:
        blocks = {key: found.vectors for key, found in self._current.items()}
        return ReducedVectors(self.reduced[0], blocks) if self.reduced else blocks

    def start_from(self, vectors: Mapping[tuple[int, int], Array]) -> None:
        """Take first vectors from an earlier run, if they fit on every rank."""
        keys = {(spin, k) for spin in range(self.spins) for k in self.own}
        rows = self.basis.rows
        fits = set(vectors) <= keys and all(
            len(block) == self.spinor_size * rows.count for block in vectors.values()
        )
        if all(self.basis.teams.world.allgather(fits)):
            self.found = {
                key: Eigenpairs(np.zeros(0), block, np.inf) for key, block in vectors.items()
            }

    def solve(
        self,
        matrices: Matrices,
        occupations: Array | None,
        tolerance: float,
        chosen: Array | None = None,
        draft: bool = False,
    ) -> None:
        """Work until the band energy of every k-point, or of the `chosen` ones, is within
        `tolerance`.

        `occupations` are the last known. The error of a `draft` may count as all of `tolerance`.
        """
        self.reduced = None
        draft = draft and tolerance > _FINEST_DRAFT * self.bands
        precision = Precision.SINGLE_ORBITALS if draft else Precision.SINGLE_CORRECTIONS
        if self.basis.space.recipe.has_hats:
            precision = Precision.DOUBLE
        basis = self.basis
        local = [for_spin(matrices.local, spin) for spin in range(self.spins)]
        for k, neighbour, distance in self._tour(
            [k for k in self.own if chosen is None or k in chosen]
        ):
            kpoint = self.kpoints[k]
            solver = self._solvers.get(k) or self._new_solver(self.kpoints[k])
            if self.strategy.keep_factors or chosen is not None:
                self._solvers[k] = solver
            low_rank = [
                (each.projectors.columns(kpoint), each.coupling) for each in matrices.low_rank
            ]
            for spin in range(self.spins):
                importance = self.importance(occupations, spin, k)
                problem = Eigenproblem(
                    basis.tiles,
                    kpoint,
                    local[spin],
                    basis.overlap,
                    low_rank,
                    spin,
                    self.spinor_size,
                    precision,
                )
                start = self._start(spin, k, neighbour, distance, importance)
                self.found[spin, k] = solver.solve(problem, start, importance, tolerance)
                self.iterations += self.found[spin, k].iterations

    @property
    def count(self) -> int:
        """The bands and the spare vectors."""
        return min(self.bands + 2 + self.bands // 25, self.spinor_size * self.basis.rows.size)

    def importance(self, occupations: Array | None, spin: int, k: int) -> Array:
        """(count,): the weight of each level in the band energy that is to converge."""
        importance = np.full(self.count, _SPARE_IMPORTANCE)
        importance[: self.bands] = 1.0
        if occupations is not None:
            importance[: occupations.shape[2]] = np.maximum(occupations[spin, k], _EMPTY_IMPORTANCE)
        return importance

    def distances(self, k: int, others: Array) -> Array:
        """In 1/bohr, from one k-point to the nearest images of `others`."""
        steps = self.kpoints[others] - self.kpoints[k]
        return (
            2
            * np.pi
            * np.linalg.norm(
                (steps - np.round(steps)) @ np.linalg.inv(self.basis.space.mesh.cell).T, axis=1
            )
        )

    def converge(self, matrices: Matrices, tolerance: float) -> Array:
        """The eigenvalues in a fixed potential, or a ConvergenceError."""
        for _ in range(_ROUNDS):
            self.solve(matrices, None, tolerance)
            if (error := self.error()) < tolerance:
                return self.eigenvalues()
        raise ConvergenceError(
            f"the eigensolver has stopped at an error of {error:.1e} Ha; leave out the [basis] keys that make "
            'functions nearly dependent, such as support_radius, or set solver.eigensolver = "dense"'
        )

    def eigenvalues(self, chosen: Array | None = None) -> Array:
        """(spins, k, bands), on every rank; zero but at the `chosen` k-points, if there are
        such."""
        levels = np.zeros((self.spins, len(self.kpoints), self.bands))
        for (spin, k), found in self._current.items():
            if chosen is None or k in chosen:
                levels[spin, k] = found.energies[: self.bands]
        return summed(self.basis.teams.across, levels)

    def error(self) -> float:
        """The largest estimated error of a k-point's band energy."""
        return max(
            self.basis.teams.world.allgather(
                max((found.error for found in self._current.values()), default=0.0)
            )
        )

    def _tour(self, wanted: list[int]) -> Iterator[tuple[int, int, float]]:
        """(k, the nearest k-point that has vectors by then, its distance); those that have their
        own come first."""
        known, fresh = (
            [k for k in wanted if ((0, k) in self.found) == had] for had in (True, False)
        )
        yield from ((k, k, 0.0) for k in known)
        known = [k for k in self.own if (0, k) in self.found]
        left = np.array(fresh, int)
        distances = np.full(len(fresh), np.inf)
        nearest = np.full(len(fresh), -1)
        while len(left):
            for k in known:
                own = self.distances(k, left)
                nearest = np.where(own < distances, k, nearest)
                distances = np.minimum(own, distances)
            next_one = int(np.argmin(np.round(distances, 9)))
            known = [int(left[next_one])]
            yield known[0], int(nearest[next_one]), float(distances[next_one])
            left, distances, nearest = (
                np.delete(each, next_one) for each in (left, distances, nearest)
            )

    def _start(
        self, spin: int, k: int, neighbour: int, distance: float, importance: Array
    ) -> Array:
        """A neighbour's vectors lack any band that dives in between; if one can, noise is added to
        the spare ones."""
        found = (
            self.found.get((spin, k)) or self.found.get((spin, neighbour)) or self.found.get((0, k))
        )
        if found is None:
            return np.zeros((self.spinor_size * self.basis.rows.count, 0))
        if (spin, k) in self.found or not len(found.energies):
            return found.vectors
        highest = found.energies[: max(np.count_nonzero(importance > _EMPTY_IMPORTANCE), 1)][-1]
        step = self.kpoints[k] - self.kpoints[neighbour]
        spare = found.vectors.shape[1] - self.bands
        phases = self._phases(step - np.round(step)).repeat(self.spinor_size)
        vectors = found.vectors * phases[:, None]  # the neighbour's periodic parts
        if spare > 0 and found.energies[-1] - highest < _FASTEST * distance:
            vectors[:, self.bands :] += _SPARE_NOISE * self._smooth_noise(spare)
        return vectors

    def _phases(self, kpoint: Array) -> Array:
        """e^(ik·r) at the centres of the own rows' functions."""
        return np.exp(2j * np.pi * self._centres @ kpoint)

    @cached_property
    def _centres(self) -> Array:
        return self.basis.space.centres()[self.basis.rows.own_numbers]

    @cached_property
    def _inverted_rows(self) -> tuple[Array, Array] | None:
        basis = self.basis
        rows = self.basis.rows
        if (
            basis.inversion is None
            or rows.comm.size > 1
            or self.spinor_size > 1
            or self.strategy.method != "sweeps"
        ):
            return None
        numbers, signs = basis.space.inverted(basis.inversion)
        return rows.of[numbers[rows.numbers]], signs[rows.numbers]

    def _real_form(self, kpoint: Array) -> RealForm | None:
        inverted = None if is_real(kpoint) else self._inverted_rows
        return inverted and RealForm(*inverted, self._phases(kpoint))

    def _smooth_noise(self, count: int) -> Array:
        """Of about unit norm, on the nodes' trilinear functions alone."""
        rows = self.basis.rows
        space = self.basis.space
        on_nodes = (rows.own_numbers < space.polynomials) & (
            rows.own_numbers % space.shapes.per_node == 0
        )
        noise = (
            rows.noise(0, self.spinor_size * count)
            * on_nodes[:, None]
            * np.sqrt(12 / space.mesh.size)
        )
        return noise.reshape(self.spinor_size * rows.count, count)

    def _new_solver(self, kpoint: Array) -> Eigensolver:
        method = self.strategy.method
        if method == "dense":
            return DenseSolver()
        maker = self._preconditioners
        solver = _ITERATIVE[method](maker.at(kpoint), from_atoms=maker.by_atom)
        form = self._real_form(kpoint)
        return RealSweepSolver(solver, form) if form else solver
