"""Solves for the bands of every spin and k-point, spread over the k-point groups."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.bands.neighbours import Neighbours
from pufe_mpi.bands.strategy import Strategy
from pufe_mpi.eigensolvers.dense import DenseSolver
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Eigensolver
from pufe_mpi.eigensolvers.iterative import LobpcgSolver, ShiftInvertSolver, SweepSolver
from pufe_mpi.eigensolvers.preconditioner import Preconditioners
from pufe_mpi.errors import ConvergenceError
from pufe_mpi.kohn_sham.carry import Guess
from pufe_mpi.kohn_sham.operators import Matrices
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.stored_orbitals import Key
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.parallel import summed

# How much a level counts in the band energy that is to converge; a full band counts 2.
_EMPTY_IMPORTANCE = 2e-3
_SPARE_IMPORTANCE = 2e-6
_FINEST_SINGLE = 1e-9  # Ha a band: the least tolerance for orbitals in single precision
_ROUNDS = 12  # of an eigensolver's own limit on iterations, in a fixed potential
_ITERATIVE = {"sweeps": SweepSolver, "lobpcg": LobpcgSolver, "shift-invert": ShiftInvertSolver}

# May put another eigensolver in place of the usual one, at one k-point of a band solver.
Substitute = Callable[["BandSolver", Array, SweepSolver], SweepSolver]


def as_it_is(solver: "BandSolver", kpoint: Array, usual: SweepSolver) -> SweepSolver:
    return usual


@dataclass(frozen=True, eq=False)
class Bands:
    """`levels` (spins, k, bands) are on every rank, and `vectors[spin, k]` are this group's.

    `solved` k-points were solved for them, by `method`. `error` is the largest estimated error of
    a k-point's band energy, in Ha. `kind` is the class of the orbitals that such vectors make.
    """

    levels: Array
    vectors: Mapping[Key, Array]
    solved: int
    error: float
    method: str
    kind: type[Orbitals] = Orbitals


class BandSolver:
    """`found[spin, k]` are the last eigenpairs of the k-points that are this group's `own`.

    They have a few spare vectors above the bands, for speed. The solver is a context: PETSc's
    objects are destroyed at its end.
    """

    def __init__(
        self,
        basis: Discretisation,
        kpoints: Array,
        strategy: Strategy,
        bands: int,
        spins: int = 1,
        spinor_size: int = 1,
        substitute: Substitute = as_it_is,
    ) -> None:
        self.basis = basis
        self.kpoints = kpoints
        self.strategy = strategy
        self.bands = bands
        self.spins = spins
        self.spinor_size = spinor_size
        self.own = range(basis.teams.across.rank, len(kpoints), basis.teams.across.size)
        self.neighbours = Neighbours(basis, kpoints, spinor_size)
        self.found: dict[Key, Eigenpairs] = {}
        self.iterations = 0
        self._substitute = substitute
        self._guesses: dict[Key, Guess] = {}
        self._resources = ExitStack()
        self._preconditioners = Preconditioners(basis, self._resources)
        self._eigensolvers: dict[int, Eigensolver] = {}

    def __enter__(self) -> "BandSolver":
        return self

    def __exit__(self, *failure: object) -> None:
        self._eigensolvers.clear()
        self._guesses.clear()
        self._resources.__exit__(*failure)  # type: ignore[arg-type]

    @property
    def count(self) -> int:
        """The bands and the spare vectors."""
        return min(self.bands + 2 + self.bands // 25, self.spinor_size * self.basis.rows.size)

    @property
    def most_bands(self) -> int:
        size = self.spinor_size * self.basis.rows.size
        return size if self.strategy.method == "dense" else size // 3

    def add_bands(self) -> None:
        self.bands = min(self.bands + max(3, self.bands // 6), self.most_bands)

    def start_from(self, guesses: Mapping[Key, Guess]) -> None:
        self._guesses = dict(guesses)

    def solve(
        self,
        matrices: Matrices,
        occupations: Array | None,
        tolerance: float,
        chosen: Array | None = None,
        is_draft: bool = False,
    ) -> Bands:
        """Until the band energy of every k-point, or of the `chosen` ones, is within `tolerance`.

        `occupations` are the last known. The levels of other k-points are left at zero.
        A draft is in the lowest precision that the basis allows.
        """
        precision = self.basis.precision
        if not (is_draft and tolerance > _FINEST_SINGLE * self.bands):
            precision = precision.for_results
        wanted = [k for k in self.own if chosen is None or k in chosen]
        for k, neighbour in self._tour(wanted):
            kpoint = self.kpoints[k]
            eigensolver = self._eigensolvers.get(k) or self._new_eigensolver(kpoint)
            if self.strategy.keep_factors or chosen is not None:
                self._eigensolvers[k] = eigensolver
            spin_axes = self.spins, self.spinor_size
            for problem in matrices.eigenproblems(self.basis, kpoint, *spin_axes, precision):
                importance = self.importance(occupations, problem.spin, k)
                start = self._start(eigensolver, problem.spin, k, neighbour, importance)
                self.found[problem.spin, k] = eigensolver.solve(
                    problem, start, importance, tolerance
                )
                self.iterations += self.found[problem.spin, k].iterations
        fresh = {(spin, k): self.found[spin, k] for k in wanted for spin in range(self.spins)}
        return self.collect(fresh, len(self.kpoints if chosen is None else chosen))

    def collect(self, pairs: Mapping[Key, Eigenpairs], solved: int) -> Bands:
        """The bands that all groups' `pairs` make."""
        levels = np.zeros((self.spins, len(self.kpoints), self.bands))
        for key, each in pairs.items():
            levels[key] = each.energies[: self.bands]
        vectors = {key: each.vectors for key, each in pairs.items()}
        teams = self.basis.teams
        errors = teams.world.allgather(max((each.error for each in pairs.values()), default=0.0))
        levels = summed(teams.across, levels)
        return Bands(levels, vectors, solved, max(errors), self.strategy.method)

    def converge(self, matrices: Matrices, tolerance: float) -> Bands:
        """The bands in a fixed potential, or a ConvergenceError."""
        for _ in range(_ROUNDS):
            bands = self.solve(matrices, None, tolerance)
            if bands.error < tolerance:
                return bands
        raise ConvergenceError(
            f"the eigensolver has stopped at an error of {bands.error:.1e} Ha; leave out the "
            "[basis] keys that make functions nearly dependent, such as support_radius, or set "
            'solver.eigensolver = "dense"'
        )

    def importance(self, occupations: Array | None, spin: int, k: int) -> Array:
        """(count,): the weight of each level in the band energy that is to converge."""
        importance = np.full(self.count, _SPARE_IMPORTANCE)
        importance[: self.bands] = 1.0
        if occupations is not None:
            importance[: occupations.shape[2]] = np.maximum(occupations[spin, k], _EMPTY_IMPORTANCE)
        return importance

    def _tour(self, wanted: list[int]) -> Iterator[tuple[int, int | None]]:
        """Each k-point, with the nearest one that has been solved by then, if there is any."""
        started = {k for _, k in (*self.found, *self._guesses)}
        yield from ((k, None) for k in wanted if k in started)
        solved = [k for k in self.own if (0, k) in self.found]
        yield from self.neighbours.outwards(solved, [k for k in wanted if k not in started])

    def _start(
        self, eigensolver: Eigensolver, spin: int, k: int, neighbour: int | None, importance: Array
    ) -> Array:
        """The last vectors, or else a guess, a neighbour's, the other spin's, or none."""
        guess = self._guesses.pop((spin, k), None)
        if (spin, k) in self.found:
            return self.found[spin, k].vectors
        if guess and isinstance(eigensolver, SweepSolver):
            return guess(eigensolver.precondition)
        if neighbour is not None:
            filled = max(np.count_nonzero(importance > _EMPTY_IMPORTANCE), 1)
            pairs = self.found[spin, neighbour]
            return self.neighbours.borrowed(pairs, neighbour, k, filled, self.bands)
        if (0, k) in self.found:
            return self.found[0, k].vectors
        return np.zeros((self.spinor_size * self.basis.rows.count, 0))

    def _new_eigensolver(self, kpoint: Array) -> Eigensolver:
        if self.strategy.method == "dense":
            return DenseSolver()
        inverses = self._preconditioners
        usual = _ITERATIVE[self.strategy.method](inverses.at(kpoint), inverses.by_atom)
        return self._substitute(self, kpoint, usual)
