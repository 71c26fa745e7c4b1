"""The occupation matrices of the shells that have a U, as a part of the state."""

from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.kernels.angular import rotation_matrices
from pufe_mpi.kohn_sham.operators import LowRank, Operator
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.projectors import AtomicProjectors, Projectors
from pufe_mpi.kohn_sham.state import Part
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.matrices.coupling import PAULI, Coupling, for_spin
from pufe_mpi.parallel import summed
from pufe_mpi.projections.lowdin import LowdinProjectors, orbital_shells

_LEAST_STIFFNESS = 0.02  # Ha: so that the matrices converge even if U is 0


@dataclass(frozen=True)
class Site:
    """One atom's `shell`, such as "3d", with its `size` orbitals and its `u` in Ha."""

    atom: int
    shell: str
    size: int
    u: float


def electrons_in(components: Array) -> float:
    return float(np.trace(components[0]).real)


def spin_matrices(components: Array) -> Array:
    """ρ = ½ Σ n_c σ_c, with eigenvalues up to 1.

    There is one matrix for each spin, or one for spinors, all of up first.
    """
    if len(components) == 4:
        products = [np.kron(sigma, n) for sigma, n in zip(PAULI, components, strict=True)]
        return np.sum(products, 0)[None] / 2
    return np.concatenate([for_spin(components, spin) for spin in range(len(components))]) / 2


class OccupationMatrices(Part):
    """n_c,ij = Σ weight <ψ|χ_j> σ_c <χ_i|ψ>, in the real harmonics.

    The array is (components, entries), site after site. Each Hermitian n is packed as Re n + Im n,
    which keeps tr(a b) a plain dot product, and makes complex conjugation a transpose.
    """

    on_points = False

    def __init__(self, system: System) -> None:
        super().__init__(system)
        model = system.model
        shells = orbital_shells(system.crystal.symbols, system.species)
        keys = [f"{system.crystal.symbols[atom]}-{label}" for atom, label, _ in shells]
        self.sites = [
            Site(*shell, model.hubbard[key])
            for key, shell in zip(keys, shells, strict=True)
            if key in model.hubbard
        ]
        # so that a restart takes only what fits
        self.name = " ".join(["occupations", *sorted(model.hubbard)])
        self.stiffness = max(_LEAST_STIFFNESS, max(model.hubbard.values()) / 2)
        self.components = 4 if model.spinors else model.spins
        sizes = np.array([site.size for site in self.sites])
        self._firsts = np.cumsum(sizes) - sizes
        self._starts = np.cumsum([0, *sizes**2])
        self.projectors: Projectors
        if model.hubbard_projectors == "atomic":
            own = {
                symbol: [
                    shell
                    for label, shell in kind.atomic_orbitals.items()
                    if f"{symbol}-{label}" in model.hubbard
                ]
                for symbol, kind in system.species.items()
            }
            self.projectors = AtomicProjectors(system, own, tails=True)
        else:
            has_u = [key in model.hubbard for key in keys]
            chosen = np.repeat(has_u, [size for *_, size in shells])
            self.projectors = LowdinProjectors(system, np.flatnonzero(chosen))
        # For each kind of shell: its atoms, their entries (atoms, size, size), and their projectors
        # (atoms, size).
        self._kinds = []
        site_keys = np.array([key for key in keys if key in model.hubbard])
        for key in sorted(model.hubbard):
            numbers = np.flatnonzero(site_keys == key)
            size = sizes[numbers[0]]
            atoms = np.array([self.sites[number].atom for number in numbers])
            entries = self._starts[numbers, None, None] + np.arange(size**2).reshape(size, size)
            self._kinds.append((atoms, entries, self._firsts[numbers, None] + np.arange(size)))

    def matrices(self, values: Array) -> list[Array]:
        """Each site's Hermitian Pauli components (components, size, size).

        They are real unless there are spinors.
        """
        packed = [
            values[:, start : start + site.size**2].reshape(-1, site.size, site.size)
            for site, start in zip(self.sites, self._starts, strict=False)
        ]
        hermitian = [((1 + 1j) * x + (1 - 1j) * x.swapaxes(1, 2)) / 2 for x in packed]
        return hermitian if self.components == 4 else [x.real.copy() for x in hermitian]

    def first(self) -> Array:
        """The free atom's electrons, spread evenly over m.

        On an atom with a moment they follow Hund's first rule.
        """
        crystal = self.system.crystal
        parts = []
        for site in self.sites:
            kind = self.system.species[crystal.symbols[site.atom]]
            electrons = kind.atomic_occupations[site.shell]
            moment = self.system.model.starting_moments[site.atom, 4 - self.components :]
            unpaired = min(electrons, 2 * site.size - electrons)
            spin = unpaired * moment / (np.linalg.norm(moment) or 1.0)
            parts.append(np.outer([electrons, *spin], np.eye(site.size)) / site.size)
        return np.hstack(parts)

    def measure(self, orbitals: Orbitals) -> Array:
        self.projectors.prepare()
        teams = self.system.teams
        size = orbitals.spinor_size
        values = np.zeros((self.components, self._starts[-1]))
        for spin, kpoint, vectors, weights, _ in orbitals.blocks():
            amplitudes = summed(teams.group, self.projectors.matrix(kpoint).conj().T @ vectors)
            spin_signs = np.array([1, 1 - 2 * spin])[: self.components, None, None]
            sigmas = PAULI if size == 2 else spin_signs
            for _, entries, projectors in self._kinds:
                own = amplitudes[projectors]
                shape = (len(entries), entries.shape[1] * size, -1)
                products = (own * weights).reshape(shape) @ own.reshape(shape).conj().swapaxes(1, 2)
                products = products.reshape(len(own), *(own.shape[1], size) * 2)
                n = np.einsum("cts,aisjt->caij", sigmas, products)
                values[:, entries] += n.real + n.imag
        return summed(teams.across, values)

    def operator(self, potential: Array) -> Operator:
        blocks = list(zip(self._firsts.tolist(), self.matrices(potential), strict=True))
        return LowRank(self.projectors, Coupling(np.zeros(self.projectors.size), blocks))

    def symmetrised(self, values: Array, measured: bool = False) -> Array:
        """The mean over the operations of Dᵀ n D.

        n is the matrix of the atom's image, and D turns the harmonics.
        """
        symmetry = self.system.symmetry
        result = np.empty_like(values)
        rotations = symmetry.cartesian_rotations(self.system.crystal.cell)
        spin_axes = symmetry.spin_rotations[:, 4 - self.components :, 4 - self.components :]
        # Time reversal by itself conjugates, and on spinors it also turns the spin over.
        signs = np.array([1, -1, -1, -1] if self.components == 4 else [1])[:, None, None, None]
        for atoms, entries, _ in self._kinds:
            turns = rotation_matrices(entries.shape[1] // 2, rotations)[:, None]
            images = values[:, entries[np.searchsorted(atoms, symmetry.permutations[:, atoms])]]
            images[:, symmetry.reverses_time] = images[:, symmetry.reverses_time].swapaxes(3, 4)
            images[1:] = np.einsum("gdc,dg...->cg...", spin_axes, images[1:])
            mean = (turns.swapaxes(2, 3) @ images @ turns).mean(1)
            if symmetry.time_reversal:
                mean = (mean + signs * mean.swapaxes(2, 3)) / 2
            result[:, entries] = mean
        return result
