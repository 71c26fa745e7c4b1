"""Adaptive quadrature: a graded tensor-product rule for each element, sized to a tolerance."""

from collections.abc import Mapping, Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.spline import STEP, RadialSpline
from pufe_mpi.mesh.grid import Rules
from pufe_mpi.mesh.mesh import Mesh, SiteFinder
from pufe_mpi.mesh.placement import Placement, ShellSet
from pufe_mpi.mesh.rule import Grading, Rule, legendre_analysis
from pufe_mpi.model.crystal import Crystal

# points along and across an axis: a quick trial, and a finer one where that needs many points
_TRIALS = ((56, 11), (112, 24))
MAX_POINTS = 52  # along one axis of an element; the trial rule can judge no more
_BACKGROUND = 12.0  # 1/bohr: the wavenumber to be resolved far from atoms
_FOCUS = 16.0  # a focus is this over the highest wavenumber wide
_SHAPE_TOLERANCE = 1e-2  # relative, in products of the highest degree, whose coefficients are small
_LEAST_JUDGED = 1e-7  # the trial rules are too noisy to judge a lower tolerance
_GROWTH = 0.14  # each further digit adds this share of points along an axis
_MOST_SLACK = 0.3  # bohr
_POSITION_STEPS = 48  # to an element's edge
_CELL_STEPS = 24  # to a unit of an angle's cosine, or of a length's logarithm

# by element, spherical energy densities that the rules must integrate
Probes = Mapping[str, Sequence[RadialSpline]]


def rounded_geometry(mesh: Mesh, crystal: Crystal) -> tuple[Mesh, Crystal]:
    """Rules are made for this geometry, so that most small changes leave them exactly the same."""
    lengths = np.linalg.norm(mesh.cell, axis=1)
    cosines = _rounded(mesh.cell @ mesh.cell.T / np.outer(lengths, lengths), _CELL_STEPS)
    cell = np.exp(_rounded(np.log(lengths), _CELL_STEPS))[:, None] * np.linalg.cholesky(cosines)
    positions = _rounded(crystal.scaled_positions, _POSITION_STEPS * np.array(mesh.shape))
    return Mesh(cell, mesh.shape), Crystal(cell, crystal.symbols, positions)


def _rounded(values: Array, steps: Array | int) -> Array:
    return np.round(values * steps) / steps


class RuleMaker:
    """Makes rules that integrate the `probes` to `tolerance` (Ha), in each element and axis.

    Farther than `reach` from every atom there are only the orbitals' tails, and the polynomials'
    own rule will do.
    """

    def __init__(
        self,
        mesh: Mesh,
        crystal: Crystal,
        probes: Probes,
        tolerance: float,
        order: int,
        closed: bool,
        reach: float | None,
    ) -> None:
        self.mesh, crystal = rounded_geometry(mesh, crystal)
        self.tolerance = max(tolerance, _LEAST_JUDGED)
        self.closed = closed
        self._growth = 1 + _GROWTH * np.log10(self.tolerance / tolerance)
        # Far from any nucleus, the polynomials need order + 1 points, and the enrichments' tails
        # one more a digit.
        self.fewest = order + max(int(0.1 - np.log10(self.tolerance)) - 1, 2)
        totals = {symbol: [_sum(splines)] for symbol, splines in probes.items()}
        self.probes = ShellSet(self.mesh, crystal, totals)
        level = max(10 * tolerance, 1e-4)
        highest = {
            symbol: _highest_wavenumber(splines, level) for symbol, splines in probes.items()
        }
        self.wavenumbers = np.array([highest[symbol] for symbol in crystal.symbols])
        self._matter = None
        if reach:
            self._matter = SiteFinder(self.mesh, crystal.scaled_positions, reach + _MOST_SLACK)
        even = Grading(np.zeros((0, 3)))
        self._in_vacuum = Rule(even, order + 2, closed, in_vacuum=True)
        self._plain = Rule(even, self.fewest + closed, closed)

    @property
    def slack(self) -> Array:
        """How far each atom may move, in bohr, and still lie where its points are crowded."""
        return np.minimum(0.4 * _FOCUS / self.wavenumbers, _MOST_SLACK)

    def rules(self, element: int) -> Rules:
        if self._matter and not len(self._matter.near(element).atoms):
            return self._in_vacuum, self._in_vacuum, self._in_vacuum
        placement = self.probes.on(element)
        if not len(placement.sites.atoms):
            return self._plain, self._plain, self._plain
        gradings = [self._grading(element, placement, axis) for axis in range(3)]
        for along, across in _TRIALS:
            transverse = [Rule(grading, across) for grading in gradings]
            sizes = []
            for axis, grading in enumerate(gradings):
                trial = transverse.copy()
                trial[axis] = Rule(grading, along)
                sizes.append(self._size(element, placement, trial, axis))
            if max(sizes) <= 2 * across:
                break
        x, y, z = (
            Rule(grading, size, self.closed) for grading, size in zip(gradings, sizes, strict=True)
        )
        return x, y, z

    def _grading(self, element: int, placement: Placement, axis: int) -> Grading:
        """A focus for each atom, which is wider and weaker if the atom lies off to the side."""
        sites = placement.sites
        spacing = 1 / np.linalg.norm(self.mesh.dual[:, axis])
        wavenumbers = self.wavenumbers[sites.atoms]
        centre = sites.places[:, axis] - self.mesh.origins[element, axis]
        beyond_ends = centre - np.clip(centre, 0, 1)
        sideways2 = np.maximum((sites.distances / spacing) ** 2 - beyond_ends**2, 0)
        core_width = _FOCUS / wavenumbers / spacing
        width = np.sqrt(core_width**2 + sideways2)
        strength = (wavenumbers * core_width / width / _BACKGROUND - 1) * width
        keep = (strength > 0) & (sites.distances * wavenumbers < 3 * _FOCUS)
        strength = strength[keep]
        centre = centre[keep]
        width = width[keep]
        # Atoms that line up across this axis share their points.
        crowding = strength / np.hypot(centre[:, None] - centre, width)
        return Grading(np.stack([strength * np.diag(crowding) / crowding.sum(1), centre, width], 1))

    def _size(self, element: int, placement: Placement, trial: list[Rule], axis: int) -> int:
        """The points along `axis`, from the Legendre series of the integrand along it.

        Gauss's n points first fail at degree 2n.
        """
        origin = self.mesh.origins[element]
        coordinates = [rule.nodes + start for rule, start in zip(trial, origin, strict=True)]
        points = self.mesh.points(*coordinates)
        on_one_row = placement.at_rows(np.zeros_like(placement.on), 1)
        probes = on_one_row.values(points, np.ones(points.shape[1]))
        first, second = (rule.weights for a, rule in enumerate(trial) if a != axis)
        line = np.moveaxis(probes.reshape([rule.size for rule in trial]), axis, 0) @ second @ first
        series = _envelope(self.mesh.element_volume * line, trial[axis]) / self.tolerance
        # The grading must also leave the shape functions' products resolved.
        product = np.cos((self.fewest - 1) * np.arccos(2 * trial[axis].nodes - 1)) ** 2
        series = np.maximum(series, _envelope(product, trial[axis]) / _SHAPE_TOLERANCE)
        size = np.count_nonzero(series[::2] > 1)
        if size > self.fewest and self.tolerance < 1e-6:
            size += 1  # the probes are spherical, and d and f lobes are not
        return int(min(np.ceil(max(size, self.fewest) * self._growth), MAX_POINTS)) + self.closed


def _envelope(values: Array, rule: Rule) -> Array:
    """By degree k, the most that the terms from k on add to the error of k / 2 Gauss points."""
    coefficients = legendre_analysis(rule.size, False) @ (values * rule.stretch)
    series = np.abs(coefficients) / np.sqrt(1 + np.arange(rule.size))
    return np.maximum.accumulate(series[::-1])[::-1]


def _highest_wavenumber(probes: Sequence[RadialSpline], level: float) -> float:
    """Where the probes' Fourier transforms last exceed `level`."""
    size = 2 * max(1024, *(len(probe.samples) for probe in probes))
    q = 2 * np.pi * np.fft.rfftfreq(size, STEP)[1:]
    transforms = [
        np.fft.rfft(STEP * np.arange(len(probe.samples)) * probe.samples, size).imag[1:]
        for probe in probes
    ]
    above = np.sqrt(4 * np.pi) * STEP * np.abs(transforms).sum(0) / q > level
    return float(np.round(q[above & (q < 160)].max(initial=1.0)))


def _sum(splines: Sequence[RadialSpline]) -> RadialSpline:
    size = max(len(spline.samples) for spline in splines)
    padded = [np.pad(spline.samples, (0, size - len(spline.samples))) for spline in splines]
    return RadialSpline(0, np.sum(padded, axis=0))
