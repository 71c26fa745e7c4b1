"""States that lead away from a saddle point, for the SCF loop to start from."""

from collections.abc import Iterator

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.ground_state.populations import populations
from pufe_mpi.kohn_sham.operators import Local
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import Density, State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.tau import Tau
from pufe_mpi.matrices.coupling import PAULI
from pufe_mpi.mesh.grid import outer
from pufe_mpi.model.grid_ladder import repeating_axes
from pufe_mpi.parallel import summed
from pufe_mpi.projections.occupation_matrices import OccupationMatrices, spin_matrices
from pufe_mpi.scf.convergence import Step
from pufe_mpi.scf.functional import KohnSham

# A level is partly filled if its filled share is further than this from 0 and from 1.
_PARTLY = 0.02
# Likewise an eigenvalue of an occupation matrix, which bonding alone moves from 0 and 1.
_PARTLY_IN_SHELL = 0.1
_SAME_FILLING = 0.1  # such eigenvalues count as degenerate within this
_SAME_LEVEL = 2e-3  # Ha: with no smearing, levels do within this
# In Bohr magnetons: a moment under the first has died, and one given as the second was meant.
_DEAD_MOMENT = 0.1
_FIRM_MOMENT = 1.0


def revived_moments(functional: KohnSham, step: Step) -> State | None:
    """The state with the input's moments again, if those have died."""
    given = np.linalg.norm(functional.system.model.crystal.moment_vectors, axis=1)
    if not given.any():
        return None
    moments = populations(functional, step.next_state).moments
    is_dead = np.linalg.norm(moments.reshape(len(given), -1), axis=1) < _DEAD_MOMENT
    have_died = is_dead[given > 0].all() or is_dead[given >= _FIRM_MOMENT].any()
    if not functional.system.comm.bcast(have_died):
        return None
    return {
        name: step.next_state[name] if name in (Density.name, Tau.name) else part.first()
        for name, part in functional.parts.items()
    }


def broken_symmetries(functional: KohnSham, step: Step) -> list[State]:
    """States with whole orbitals filled, if a degenerate level is partly filled."""
    system = functional.system
    if not repeating_axes(system.given).any():
        return list(_whole_levels(functional, step))
    if not system.comm.bcast(_partly_filled(system, step).any()):
        return []
    return [
        step.next_state | {part.name: pushed}
        for part in functional.parts.values()
        if isinstance(part, OccupationMatrices)
        for pushed in system.comm.bcast(list(_whole_shells(part, step.next_state[part.name])))
    ]


def _capacity(system: System) -> float:
    return 2 / (system.spins * system.model.spinor_size)


def _partly_filled(system: System, step: Step) -> Array:
    """With no smearing, those levels of which only some of equal ones are full.

    The array is (spins, k, bands).
    """
    shares = step.filling.occupations / _capacity(system)
    if system.model.smearing != "none":
        return np.abs(shares - 0.5) < 0.5 - _PARTLY
    levels = step.eigenvalues[..., None]
    are_equal = np.abs(levels - levels.swapaxes(-1, -2)) < _SAME_LEVEL
    return (are_equal & (shares[..., None] != shares[..., None, :])).any(-1)


def _in_turn(electrons: float, orbitals: int) -> Array:
    """The filled shares of orbitals that are filled one after another."""
    return np.clip(electrons - np.arange(orbitals), 0, 1)


def _whole_levels(functional: KohnSham, step: Step) -> Iterator[State]:
    """Turn a molecule's partly filled levels to a weak field's axes, and fill them in turn."""
    system, orbitals = functional.system, step.orbitals
    is_partly = system.comm.bcast(_partly_filled(system, step))
    if is_partly.sum((0, 2)).max() < 2:
        return
    shares = step.filling.occupations / _capacity(system)
    counts = np.where(is_partly, shares, 0).sum(2)
    if system.spins == 2 and system.model.magnetization is None:
        moved = np.floor(counts[0] + 0.501) - counts[0]  # the spins get whole electrons too
        moved = np.clip(moved, counts[1] - is_partly[1].sum(1), counts[1])
        counts += [moved, -moved]
    images = Local(_anisotropic_field(system)[None]).apply(orbitals)
    # The old orbitals count negatively, and the new ones positively.
    vectors = {}
    weights = np.zeros((*shares.shape[:2], 2 * shares.shape[2]))
    group = system.teams.group
    for key in sorted(images):
        bands = np.flatnonzero(is_partly[key])
        old = orbitals.vectors[key][:, bands]
        field = summed(group, old.conj().T @ images[key][:, bands])
        vectors[key] = np.hstack([old, old @ group.bcast(np.linalg.eigh(field)[1])])
        change = np.concatenate([-shares[key][bands], _in_turn(counts[key], len(bands))])
        weights[key][: len(change)] = _capacity(system) * step.output.weights[key[1]] * change
    spin = orbitals.components, orbitals.spinor_size
    difference = Orbitals(orbitals.basis, orbitals.kpoints, vectors, weights, weights, *spin)
    yield {
        name: step.output.state[name] + part.measure(difference)
        for name, part in functional.parts.items()
    }


def _anisotropic_field(system: System) -> Array:
    """Around the first atom it has only the mirrors of the cell's axes, which the mesh shares."""
    grid, centre = system.grid, system.crystal.scaled_positions[0]
    lengths = np.linalg.norm(grid.mesh.cell, axis=1)
    widths = np.array([3.0, 2.5, 2.2])  # bohr: about a valence shell's, and all different
    cubes = [np.zeros(0)]
    for index in range(len(grid.elements)):
        places = zip(grid.coordinates(index), grid.mesh.shape, centre, strict=True)
        chords = [np.sin(np.pi * (x / count - start)) / np.pi for x, count, start in places]
        wells = [
            np.exp(-((x * scale) ** 2)) for x, scale in zip(chords, lengths / widths, strict=True)
        ]
        cubes.append(outer(*wells))
    return np.concatenate(cubes)


def _whole_shells(part: OccupationMatrices, values: Array) -> Iterator[Array]:
    """Occupation matrices with whole orbitals.

    These lie along the Cartesian axes, and then in no special way.
    """
    by_site = [spin_matrices(components) for components in part.matrices(values)]
    if not any(_degenerate_sets(np.linalg.eigvalsh(rho)) for own in by_site for rho in own):
        return
    random = np.random.default_rng(0)
    for is_aligned in (True, False):
        packed = []
        for matrices in by_site:
            size = matrices.shape[1]
            field = np.diag(np.sin(np.arange(size) ** 2 + 1.0))
            if not is_aligned:
                field = random.normal(size=(size, size))
            pushed = np.array([_filled_in_turn(rho, field + field.T) for rho in matrices])
            components = _pauli_components(pushed, part.components)
            packed.append((components.real + components.imag).reshape(part.components, -1))
        yield np.hstack(packed)


def _degenerate_sets(fillings: Array) -> list[Array]:
    """The runs of rising, partly filled eigenvalues that are nearly equal."""
    partly = np.flatnonzero(np.abs(fillings - 0.5) < 0.5 - _PARTLY_IN_SHELL)
    runs = np.split(partly, 1 + np.flatnonzero(np.diff(fillings[partly]) > _SAME_FILLING))
    return [run for run in runs if len(run) > 1]


def _filled_in_turn(rho: Array, field: Array) -> Array:
    fillings, axes = np.linalg.eigh(rho)
    for run in _degenerate_sets(fillings):
        own = axes[:, run]
        axes[:, run] = own @ np.linalg.eigh(own.conj().T @ field @ own)[1]
        fillings[run] = _in_turn(fillings[run].sum(), len(run))
    return axes * fillings @ axes.conj().T


def _pauli_components(matrices: Array, components: int) -> Array:
    """The inverse of `spin_matrices`."""
    if components == 4:
        size = matrices.shape[1] // 2
        return np.einsum("cts,sitj->cij", PAULI, matrices[0].reshape(2, size, 2, size))
    up, down = matrices[0], matrices[-1]
    return np.array([up + down, up - down])[:components]
