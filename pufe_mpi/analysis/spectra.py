"""Bands along a path and the density of states, in the potential of a finished run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import BandPath, parse_path_string

from pufe_mpi.analysis.gaps import TOUCHING, Edges, Gap, search_edges
from pufe_mpi.analysis.zone import states_below, tetrahedra, unfold
from pufe_mpi.arrays import Array
from pufe_mpi.atom.species import Species, species_of
from pufe_mpi.errors import InputError
from pufe_mpi.ground_state.fixed_density import FixedDensity
from pufe_mpi.ground_state.solution import Snapshot, Solution
from pufe_mpi.model.grid_ladder import coupled_axes, repeating_axes
from pufe_mpi.model.kpoints import Sampling, sample_zone
from pufe_mpi.model.lattice import integer_box, reduction, unimodular_inverse
from pufe_mpi.model.settings import Calculation, KPointRequest, Model
from pufe_mpi.parallel import Comm, on_root
from pufe_mpi.projections.characters import averaged_over
from pufe_mpi.scf.occupations import whole_bands
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

WINDOW = 10.0  # eV above the Fermi level
# of the lengths: a relaxed cell keeps the path of the lattice that it is close to
LATTICE_TOLERANCE = 5e-3
_ASE_TOLERANCE = 2e-4
_SPLITTING = 0.05  # of basis.accuracy: a mesh that lacks a symmetry may split levels this far
Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False)
class Ground:
    """A converged run. `is_metal` is what its own k-points say."""

    calculation: Calculation
    snapshot: Snapshot
    fermi_level: float
    is_metal: bool

    def path(
        self, labels: str | None, points: int = 100, tolerance: float = LATTICE_TOLERANCE
    ) -> BandPath:
        """`standard_path`, which for a slab or a wire follows from its periodic axes alone."""
        crystal = self.snapshot.boxed(self.calculation.model).crystal
        return standard_path(crystal.cell, labels, points, tolerance, crystal.pbc)

    @classmethod
    def of(cls, solution: Solution) -> "Ground":
        return cls(
            solution.calculation,
            solution.snapshot,
            solution.filling.fermi_level,
            solution.filling.is_metal,
        )

    @property
    def dispersive_axes(self) -> Array:
        """(3,) bool: those along which the levels depend on k."""
        model = self.snapshot.boxed(self.calculation.model)
        was_sampled = np.array(model.kpoints.grid or (1, 1, 1)) > 1
        return repeating_axes(model.crystal) | (coupled_axes(model.crystal) & was_sampled)

    def species(self) -> dict[str, Species]:
        model = self.calculation.model
        return {
            symbol: species_of(potential, model.xc)
            for symbol, potential in model.potentials.items()
        }


@dataclass(frozen=True, eq=False)
class Levels:
    """`eigenvalues` (spins, k, bands) hold every level under `ceiling`.

    `weights` (spins, k, bands, shells) are on the shells of atomic orbitals; there are none unless
    they were asked for. `is_searched` says that the `gap` is not only that of these k-points.
    """

    kpoints: Array
    eigenvalues: Array
    weights: Array
    fermi_level: float
    ceiling: float
    gap: Gap | None
    is_searched: bool = False
    crossing: float | None = None  # where bands that the run took to be apart touch or overlap

    @property
    def reference(self) -> float:
        """The zero of plots: the top of the valence bands, or a metal's Fermi level."""
        if self.gap:
            return self.gap.valence_top
        return self.fermi_level if self.crossing is None else self.crossing


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The `total` (spins, energies), and its parts on each shell (spins, energies, shells).

    They are in states a cell and Ha. Each value is the mean over its step, so that even a flat band
    keeps its weight.
    """

    levels: Levels
    energies: Array
    total: Array
    projected: Array

    @property
    def spilling(self) -> float:
        """The part of the filled states that lies outside the atomic orbitals."""
        filled = self.energies < self.levels.reference
        return float(1 - self.projected[:, filled].sum() / self.total[:, filled].sum())


def standard_path(
    cell: Array,
    labels: str | None = None,
    points: int = 100,
    tolerance: float = LATTICE_TOLERANCE,
    periodic: Sequence[bool] = (True, True, True),
) -> BandPath:
    """Setyawan and Curtarolo's path, or one through `labels`, for a `cell` in bohr.

    Of the standard path, only the parts along the `periodic` axes are kept.
    """
    ase_cell = Cell(cell * ANGSTROM_PER_BOHR)
    try:
        ideal = _idealised(ase_cell.array, tolerance)
        standard = ideal.bandpath(npoints=0, eps=min(tolerance, _ASE_TOLERANCE))
    except RuntimeError:
        raise InputError(
            f"ASE cannot tell the cell's lattice at the tolerance {tolerance:g}; try another"
        ) from None
    if labels is None:
        inside = {
            name
            for name, k in standard.special_points.items()
            if np.allclose(k * periodic, k, 0, 1e-6)
        }
        runs = (groupby(leg, inside.__contains__) for leg in parse_path_string(standard.path))
        parts = [list(run) for leg in runs for kept, run in leg if kept]
        labels = ",".join("".join(part) for part in parts if len(part) > 1) or standard.path
    legs = parse_path_string(labels)
    if any(len(leg) < 2 or not standard.special_points.keys() >= set(leg) for leg in legs):
        raise InputError(
            f"path = {labels!r}: join two or more of this lattice's points "
            f"{' '.join(standard.special_points)}, with a comma for a jump, as in {standard.path}"
        )
    path = BandPath(ase_cell, special_points=standard.special_points, path=labels)
    return path.interpolate(npoints=points)


def _idealised(cell: Array, tolerance: float) -> Cell:
    """A cell with exactly the symmetry that `cell` nearly has.

    ASE alone calls a barely strained hcp cell monoclinic.
    """
    matrix = reduction(cell)
    metric = matrix @ cell @ (matrix @ cell).T
    changes = np.indices((3,) * 9).reshape(9, -1).T.reshape(-1, 3, 3) - 1
    length_products = np.sqrt(np.outer(np.diag(metric), np.diag(metric)))
    misfits = (changes @ metric @ changes.swapaxes(1, 2) - metric) / length_products
    rotations = changes[np.abs(misfits).max((1, 2)) < 2 * tolerance]
    for _ in range(30):  # one average would do, if they were sure to form a group
        metric = (rotations @ metric @ rotations.swapaxes(1, 2)).mean(0)
    return Cell(unimodular_inverse(matrix) @ np.linalg.cholesky(metric))


def levels_at(
    ground: Ground,
    kpoints: Array,
    comm: Comm,
    window: float = WINDOW,
    progress: Progress | None = None,
    project: bool = False,
    search_along: Array | bool = False,
) -> Levels:
    """The levels up to `window` eV above the Fermi level, at `kpoints` of the input's cell.

    The band edges are searched for along the axes (3,) bool of `search_along`.
    """
    ceiling = ground.fermi_level + window / EV_PER_HARTREE
    distinct, repeats = np.unique(kpoints.round(12), axis=0, return_inverse=True)
    hamiltonian = FixedDensity(ground.calculation, ground.snapshot, distinct, comm)
    found = hamiltonian.levels_under(ceiling, progress, project)
    eigenvalues, weights = (each[:, repeats.ravel()] for each in found)
    levels = Levels(kpoints, eigenvalues, weights, ground.fermi_level, ceiling, None)
    model = ground.snapshot.boxed(ground.calculation.model)
    filled = comm.bcast(whole_bands(eigenvalues, np.full(len(kpoints), 1 / len(kpoints)), model))
    if ground.is_metal or filled is None or filled.min() >= eigenvalues.shape[2]:
        return levels

    def solve(points: Array) -> Edges:
        lowest = hamiltonian.lowest_levels(points, int(filled.max()) + model.spinor_size)
        return Edges.of(points, comm.bcast(lowest), filled)  # all ranks must take the same steps

    edges = Edges.of(kpoints, comm.bcast(eigenvalues), filled)
    axes = ground.dispersive_axes & search_along & kpoints[:, ground.dispersive_axes].any()
    if axes.any() and edges.gap().width > TOUCHING:
        edges += solve(on_root(comm, lambda: _special_points(model.crystal.cell, axes)))
        edges = search_edges(edges, solve, model.crystal.cell, axes)
    gap = edges.gap()
    if gap.width > max(TOUCHING, _SPLITTING * ground.calculation.basis.accuracy):
        return replace(levels, gap=gap, is_searched=np.array_equal(axes, ground.dispersive_axes))
    # The run's Fermi level may lie anywhere in a gap that only its own k-points had.
    lowest, highest = sorted([gap.conduction_bottom, gap.valence_top])
    return replace(levels, crossing=float(np.clip(ground.fermi_level, lowest, highest)))


def _special_points(cell: Array, axes: Array) -> Array:
    """(k, 3): those of the lattice that `axes` (3,) bool span."""
    upright = np.array(Cell(cell * axes[:, None]).complete())
    upright[~axes] *= 3.7 * np.linalg.norm(cell, axis=1).max()  # too long to add any symmetry
    try:
        points = np.array(list(standard_path(upright, points=2).special_points.values()))
    except InputError:  # ASE cannot tell the lattice, so take those that every lattice has
        points = integer_box(np.full(3, 2)) / 2
    return np.unique(points.round(12) * axes, axis=0)


def density_of_states(
    ground: Ground,
    grid: tuple[int, int, int],
    step: float,
    comm: Comm,
    window: float = WINDOW,
    progress: Progress | None = None,
    project: bool = False,
) -> Spectrum:
    """By linear tetrahedra on a Γ-centred `grid`, at energies `step` Ha apart."""
    model = ground.snapshot.boxed(ground.calculation.model)
    matrix = ground.snapshot.matrix
    request, sampling = on_root(comm, lambda: _zone(model, matrix, grid))
    search_along = np.array(grid) > 1
    levels = levels_at(ground, sampling.points, comm, window, progress, project, search_along)
    _, irreducible = unfold(request, sampling, matrix)
    corners, shares = tetrahedra(irreducible.reshape(grid), model.crystal.cell)
    lowest = levels.eigenvalues.min() - 1 / EV_PER_HARTREE
    first, last = ((energy - levels.reference) // step for energy in (lowest, levels.ceiling))
    edges = levels.reference + step * np.arange(first, last + 1)
    weights = np.insert(levels.weights, 0, 1.0, axis=3)
    counts = [
        states_below(spin_levels, corners, shares, edges, spin_weights)
        for spin_levels, spin_weights in zip(levels.eigenvalues, weights, strict=True)
    ]
    states = np.diff(counts, axis=1).clip(0) * (2 / model.spins / model.spinor_size / step)
    projected = states[..., 1:]
    symmetry = sampling.symmetry
    if project:
        species = ground.species()
        keep_spin = ~symmetry.reverses_time | (model.spins == 1)
        shell_counts = np.array(
            [len(species[symbol].atomic_orbitals) for symbol in model.crystal.symbols]
        )
        projected = averaged_over(symmetry.permutations[keep_spin], projected, shell_counts)
    return Spectrum(levels, edges[1:] - step / 2, states[..., 0], projected)


def _zone(
    model: Model, matrix: Array, grid: tuple[int, int, int]
) -> tuple[KPointRequest, Sampling]:
    """The potential has the crystal's symmetry only as far as the run's own k-points had it.

    A U breaks any symmetry that was not imposed, if it can gain by that.
    """
    request = KPointRequest(
        grid=grid, symmetry=model.kpoints.symmetry and model.kpoints.grid is not None
    )
    sampling = sample_zone(replace(model, kpoints=request), matrix)
    if model.hubbard and not _rotations(sampling) <= _rotations(sample_zone(model, matrix)):
        request = replace(request, symmetry=False)
        sampling = sample_zone(replace(model, kpoints=request), matrix)
    return request, sampling


def _rotations(sampling: Sampling) -> set[bytes]:
    return {rotation.tobytes() for rotation in sampling.symmetry.rotations}
