"""Exchange and correlation, with core corrections.

A GGA's ∇n is the exact gradient of the atoms' reference densities plus that of each element's
interpolant of the rest. So the orbitals' gradients are never stored, and the potential is a plain
field, the energy's exact derivative. A meta-GGA's τ is a part of the state, with the cores' added.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.atom.tau import core_tau
from pufe_mpi.kernels.spline import spherical
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.kohn_sham.tau import SpinTau, Tau
from pufe_mpi.kohn_sham.term import Contribution, Term
from pufe_mpi.mesh.placement import Derivatives, Superposition
from pufe_mpi.model.symmetry import common_axis
from pufe_mpi.xc.functional import get_functional
from pufe_mpi.xc.noncollinear import local_moment

_KERNEL_STEP = 1e-6  # of the largest density


def _mixed_spins(values: Array) -> Array:
    """From (n, m) to (up, down), and from derivatives by those back to derivatives by (n, m)."""
    if len(values) == 1:
        return values
    return np.array([values[0] + values[1], values[0] - values[1]]) / 2


@dataclass(frozen=True, eq=False)
class _Fields:
    """By Pauli component: the valence `density`, δE/δn, its part ∂e/∂n, and ∂e/∂∇n.

    The last is (components, 3, points). A vector m counts as the one component s of
    xc/noncollinear.py, and `direction` is ∂s/∂m.
    """

    state: State
    density: Array
    potential: Array
    direct: Array
    flux: Array | None
    direction: Array | float
    tau: Array | None  # by spin, with the core


class ExchangeCorrelation(Term):
    name = "exchange_correlation"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        model = system.model
        temperature = model.temperature if model.smearing == "fermi-dirac" else 0.0
        self._functional = get_functional(model.xc, temperature)
        self._atoms: Superposition | None = None
        self._core: Array | float = 0.0
        if self._functional.is_gga or any(kind.core for kind in system.species.values()):
            nothing = spherical(np.zeros(2))
            shells = {
                symbol: (kind.core or nothing, kind.density)
                for symbol, kind in system.species.items()
            }
            self._atoms = Superposition(system.grid, system.crystal, shells)
            self._core = self._atoms.values()[0].copy()
            if self._functional.is_gga:
                self._atomic_gradient = self._atoms.gradients()
        if self._functional.needs_tau:
            valence = Tau(system)
            self.parts = [valence, SpinTau(valence)][: model.spin_components]
            cores = {symbol: [core_tau(model.potentials[symbol])] for symbol in system.species}
            self._tau_cores = Superposition(system.grid, system.crystal, cores)
            self._core_tau = self._tau_cores.values()

    def evaluate(self, state: State, orbitals: Orbitals | None) -> Contribution:
        grid = self.system.grid
        density = state["density"]
        if "magnetisation" in state:
            density = np.vstack([density, state["magnetisation"]])
        direction: Array | float = 1.0
        if len(density) == 4:
            axis = None
            if self._functional.is_gga:
                axis = common_axis(self.system.crystal.moment_vectors)
            size, direction = local_moment(density[1:], axis)
            density = np.stack([density[0], size])
        tau = None
        if self.parts:
            tau = _mixed_spins(np.vstack([state[part.name] for part in self.parts]))
            tau += self._core_tau / len(density)
        energy, direct, flux, by_tau = self._functional.evaluate(*self._with_core(density), tau)
        direct = _mixed_spins(direct)
        potential = direct
        if flux is not None:
            flux = _mixed_spins(flux)
            potential = direct.copy()
            for component, part in zip(potential, flux, strict=False):
                component += grid.gradient_adjoint(part)
        potentials = {"density": potential[:1]}
        if len(density) > 1:
            potentials["magnetisation"] = direction * potential[1:]
        if by_tau is not None:
            potentials |= {
                part.name: row[None]
                for part, row in zip(self.parts, _mixed_spins(by_tau), strict=True)
            }
        fields = _Fields(state, density, potential, direct, flux, direction, tau)
        return Contribution(grid.integrate(energy), potentials, details=fields)

    def kernel(self, contribution: Contribution, change: State) -> Mapping[str, Array]:
        """By a central difference, which serves every functional and every kind of spin."""
        state = contribution.details.state
        largest = [np.abs(each["density"]).max(initial=0) for each in (state, change)]
        spin = np.abs(change.get("magnetisation", 0.0)).max(initial=0)
        density, *changes = np.max(self.system.comm.allgather([*largest, spin]), 0)
        step = _KERNEL_STEP * density / (max(changes) or density)

        def potentials(factor: float) -> Mapping[str, Array]:
            moved = {name: values + factor * change[name] for name, values in state.items()}
            return self.evaluate(moved, None).potentials

        above, below = potentials(step), potentials(-step)
        return {name: (above[name] - below[name]) / (2 * step) for name in above}

    def _with_core(self, density: Array) -> tuple[Array, Array | None]:
        """The densities by spin that the functional sees, and their gradients."""
        total = density.copy()
        total[0] += self._core
        if not self._functional.is_gga:
            return _mixed_spins(total), None
        gradient = self._rest_gradient(density)
        gradient[0] += self._atomic_gradient
        return _mixed_spins(total), _mixed_spins(gradient)

    def _rest_gradient(self, density: Array) -> Array:
        first, *others = (
            self.system.grid.gradient(x) for x in (density[0] - self.system.reference, *density[1:])
        )
        return np.array([first, *others]) if others else first[None]

    def add_derivatives(
        self, derivatives: Derivatives, contribution: Contribution, orbitals: Orbitals
    ) -> None:
        fields: _Fields = contribution.details
        if self._atoms is not None:
            by_value = np.stack([fields.direct[0], fields.direct[0] - fields.potential[0]])
            by_gradient = None if fields.flux is None else fields.flux[0]
            self._atoms.add_derivatives(derivatives, by_value, by_gradient)
        if self.parts:
            self._tau_cores.add_derivatives(derivatives, contribution.potentials[Tau.name])
        if fields.flux is not None:
            gradient = self._rest_gradient(fields.density)
            gradient *= self.system.grid.weights
            derivatives.strain -= (fields.flux @ gradient.transpose(0, 2, 1)).sum(0)
        derivatives.strain += contribution.energy * np.eye(3) / self.system.comm.size

    def entropy_term(self, contribution: Contribution) -> float:
        if not self._functional.is_thermal:
            return 0.0
        by_spin = self._with_core(contribution.details.density)
        entropy = self._functional.entropy_density(*by_spin, contribution.details.tau)
        return self.system.grid.integrate(entropy)

    def face_terms(self, contribution: Contribution) -> Array | float:
        fields = contribution.details
        grid = self.system.grid
        if fields.flux is None:
            return 0.0
        divergence = [
            sum(grid.gradient(part)[axis] for axis, part in enumerate(flux)) for flux in fields.flux
        ]
        faces = fields.potential - fields.direct + divergence
        return np.vstack([faces[:1], fields.direction * faces[1:]])
