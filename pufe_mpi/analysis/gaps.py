"""The band edges among some k-points, and a local search for the true ones."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.model.kpoints import wrap_points

TOUCHING = 4e-5  # Ha, or 1 meV: the search's resolution. Bands that come closer have no gap
_FIRST_STEP = 0.05  # 1/bohr
_OF_ZONE = 1 / 8  # the most that the first step may be, of the shortest reciprocal vector
_ROUNDS = 7  # for each edge
_IDLE_ROUNDS = 2  # in a row without a gain end it; the second finds a valley beside a saddle
_SHRINKING = 4  # of the step, once the valley lies within it
_REACH = 3  # steps, as far as a quadratic model is trusted


@dataclass(frozen=True, eq=False)
class Gap:
    """The band edges in Ha, with their k-points (3,), and the least gap at one k-point and spin."""

    valence_top: float
    conduction_bottom: float
    valence_kpoint: Array
    conduction_kpoint: Array
    direct: float

    @property
    def width(self) -> float:
        """It is negative if the bands overlap."""
        return self.conduction_bottom - self.valence_top


@dataclass(frozen=True, eq=False)
class Edges:
    """The highest filled and the lowest empty level (spins, k) at `kpoints` (k, 3)."""

    kpoints: Array
    tops: Array
    bottoms: Array

    @classmethod
    def of(cls, kpoints: Array, eigenvalues: Array, filled: Array) -> "Edges":
        """`eigenvalues` are (spins, k, bands), of which each spin has `filled` (spins,) bands."""
        is_filled = np.arange(eigenvalues.shape[2]) < filled[:, None, None]
        tops = np.where(is_filled, eigenvalues, -np.inf).max(2)
        return cls(kpoints, tops, np.where(is_filled, np.inf, eigenvalues).min(2))

    def __add__(self, other: "Edges") -> "Edges":
        return Edges(
            np.vstack([self.kpoints, other.kpoints]),
            np.hstack([self.tops, other.tops]),
            np.hstack([self.bottoms, other.bottoms]),
        )

    def direct_gaps(self) -> Array:
        return (self.bottoms - self.tops).min(0)

    def valence_depths(self) -> Array:
        return -self.tops.max(0)

    def conduction_heights(self) -> Array:
        return self.bottoms.min(0)

    def gap(self) -> Gap:
        return Gap(
            valence_top=float(self.tops.max()),
            conduction_bottom=float(self.bottoms.min()),
            valence_kpoint=self.kpoints[_first_lowest(self.valence_depths())],
            conduction_kpoint=self.kpoints[_first_lowest(self.conduction_heights())],
            direct=float(self.direct_gaps().min()),
        )


def _first_lowest(values: Array) -> int:
    """A later point must be lower by more than the eigensolver's noise."""
    return int(np.argmax(values <= values.min() + TOUCHING / 100))


def search_edges(known: Edges, solve: Callable[[Array], Edges], cell: Array, axes: Array) -> Edges:
    """`known`, and the points of a descent along `axes` (3,) bool from the best of them.

    One descent each is for the direct gap, the valence top and the conduction bottom. The first
    takes the gap's square, which is quadratic also at the tip of a Dirac cone.
    """
    lattice = cell[axes]
    # steps of 1/bohr in orthogonal directions, in reciprocal coordinates
    directions = np.zeros((len(lattice), 3))
    directions[:, axes] = np.linalg.cholesky(lattice @ lattice.T).T / (2 * np.pi)
    first_step = min(_FIRST_STEP, _OF_ZONE / np.linalg.norm(directions, axis=0).max())
    stencil = _stencil(len(lattice))
    goals = (Edges.direct_gaps, 2), (Edges.valence_depths, 1), (Edges.conduction_heights, 1)
    for goal, power in goals:
        step = first_step
        idle_rounds = 0
        for _ in range(_ROUNDS):
            if known.gap().width < TOUCHING:
                return known
            best = _first_lowest(goal(known))
            centre = known.kpoints[best]
            value = goal(known)[best]
            around = solve(wrap_points(centre + step * stencil @ directions))
            known += around
            move = _newton_move(stencil, goal(around) ** power - value**power)
            if move.any():
                known += solve(wrap_points(centre + step * move[None] @ directions))
            has_gained = goal(known).min() < value - TOUCHING / 2
            idle_rounds = 0 if has_gained else idle_rounds + 1
            if idle_rounds == _IDLE_ROUNDS:
                break
            if not has_gained or (move.any() and np.linalg.norm(move) < 1):
                step /= _SHRINKING
    return known


def _stencil(dimensions: int) -> Array:
    """The fewest offsets (n, dimensions) from a centre that fix a quadratic."""
    units = np.eye(dimensions)
    diagonals = [(first + second) / np.sqrt(2) for first, second in combinations(units, 2)]
    return np.vstack([units, -units, *diagonals])


def _newton_move(stencil: Array, rises: Array) -> Array:
    """Downhill in the quadratic that has these `rises` above the centre; zero if that is flat."""
    count, dimensions = stencil.shape
    products = (stencil[:, :, None] * stencil[:, None]).reshape(count, -1) / 2
    fit = np.linalg.lstsq(np.hstack([stencil, products]), rises, rcond=None)[0]
    curvatures, principal = np.linalg.eigh(fit[dimensions:].reshape(dimensions, dimensions))
    slopes = fit[:dimensions] @ principal
    trusted = np.maximum(curvatures, np.abs(slopes) / _REACH + 1e-300)
    move = -principal @ (slopes / trusted)
    return move if np.linalg.norm(move) > 1e-3 else np.zeros(dimensions)
