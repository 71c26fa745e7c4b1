"""Exchange-correlation functionals of the density, its gradient and the kinetic energy density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.xc import electron_gas
from pufe_mpi.xc.libxc import CURE, LibxcTerm
from pufe_mpi.xc.names import SHORT_NAMES, short_name
from pufe_mpi.xc.separable import evaluate_separably, is_separable

# (n_s > 0 (spins, n), σ (2 spins - 1, n), τ_s ≥ τ_W (spins, n)) -> (e, de/dn_s, de/dσ, de/dτ_s),
# with σ = |∇n|², or ∇n_s·∇n_t for ↑↑, ↑↓, ↓↓. A derivative by a variable that is not used is the
# number 0.
Term = Callable[[Array, Array, Array], tuple[Array, Array, Array | float, Array | float]]

_VACUUM = 1e-11  # electrons / bohr³; above the densities at which Libxc cuts its functionals off
_MINORITY = 1e-6  # least share of one spin: the PBE potential of an empty spin channel is infinite
_CHUNK = 8192  # points whose temporaries fit the cache
# relative step in temperature: truncation and rounding both stay below 1e-8 of the derivative
_WARMING = 1e-4
_UNUSED = np.empty(0)


class XcValues(NamedTuple):
    """The energy per volume e and its derivatives, which are None by a variable that is unused."""

    energy: Array  # (n,)
    by_density: Array  # (spins, n)
    by_gradient: Array | None = None  # (spins, 3, n)
    by_tau: Array | None = None  # (spins, n)


@dataclass(frozen=True, eq=False)
class Functional:
    """E_xc = ∫ e(n_s, ∇n_s, τ_s), a sum of terms.

    For a thermal functional it is a free energy, at `temperature`.
    """

    name: str
    terms: tuple[Term, ...]
    is_gga: bool  # it needs ∇n, as every meta-GGA does
    needs_tau: bool = False
    is_thermal: bool = False
    temperature: float = 0.0
    separable: tuple[LibxcTerm, ...] = ()  # the terms again, if separable.py can evaluate them

    def evaluate(
        self, density: Array, gradient: Array | None = None, tau: Array | None = None
    ) -> XcValues:
        """e and its derivatives at n points.

        `density` and `tau` = ½ Σ f |∇ψ|² (spins, n) are totals, or up and down; `gradient` is
        (spins, 3, n).

        Below a tiny floor e goes on linearly in n_s, and that spin's gradient and τ fade out as n_s
        goes to 0. So e and de/dn are continuous through zero, and an empty spin channel keeps its
        correlation potential. There the derivatives omit a term of the size of the floor times the
        second derivatives of e. Any τ is allowed, even one below τ_W = |∇n|² / 8n: see `_mirrored`.
        """
        e = np.empty(density.shape[1])
        v = np.empty(density.shape)
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(e), _CHUNK)]
        if not self.is_gga:
            for at in chunks:
                part = density[:, at]
                e[at], v[:, at], *_ = self._continued(part, _floor(part), _UNUSED, _UNUSED)
            return XcValues(e, v)
        if gradient is None:
            raise ValueError(f"{self.name} needs the gradient of the density")
        h = np.empty(gradient.shape)
        if not self.needs_tau:
            for at in chunks:
                e[at], v[:, at], h[..., at], _ = self._faded(
                    density[:, at], gradient[..., at], _UNUSED
                )
            return XcValues(e, v, h)
        if tau is None:
            raise ValueError(f"{self.name} needs the kinetic energy density")
        w = np.empty(density.shape)
        evaluate = partial(evaluate_separably, self.separable) if self.separable else self._faded
        for at in chunks:
            e[at], v[:, at], h[..., at], w[:, at] = evaluate(
                density[:, at], gradient[..., at], tau[:, at]
            )
        return XcValues(e, v, h, w)

    def entropy_density(
        self, density: Array, gradient: Array | None = None, tau: Array | None = None
    ) -> Array:
        """T ∂e/∂T (n,), the integrand of -T S_xc, which is zero unless `is_thermal`.

        The internal energy is e less this.
        """
        if not (self.is_thermal and self.temperature):
            return np.zeros(density.shape[1])

        def energy(step: float) -> Array:
            warmed = get_functional(self.name, self.temperature * (1 + step))
            return warmed.evaluate(density, gradient, tau).energy

        return (energy(_WARMING) - energy(-_WARMING)) / (2 * _WARMING)

    def _faded(self, density: Array, gradient: Array, tau: Array) -> tuple[Array, ...]:
        """With the gradient and τ switched off smoothly below the floor, at a fixed τ / τ_W."""
        floor = _floor(density)
        if (density >= floor).all():
            return self._with_gradient(density, floor, gradient, tau)
        x = np.clip(density / floor, 0, 1)
        switch = x**2 * (3 - 2 * x)
        faded_tau = switch**2 * tau if self.needs_tau else tau
        e, v, h, w = self._with_gradient(density, floor, switch[:, None] * gradient, faded_tau)
        by_switch = np.einsum("sin,sin->sn", h, gradient)
        if self.needs_tau:
            by_switch += 2 * switch * w * tau
        return e, v + by_switch * (6 * x * (1 - x) / floor), switch[:, None] * h, switch**2 * w

    def _with_gradient(
        self, density: Array, floor: Array | float, gradient: Array, tau: Array
    ) -> tuple[Array, ...]:
        """e, and its derivatives v by the density, h by the gradient and w by τ."""
        pairs = [(0, 0)] if len(density) == 1 else [(0, 0), (0, 1), (1, 1)]
        sigma = np.array([np.einsum("in,in->n", gradient[s], gradient[t]) for s, t in pairs])
        e, v, v_sigma, w = self._continued(density, floor, sigma, tau)
        h = 2 * v_sigma[::2, None] * gradient
        if len(density) == 2:
            h += v_sigma[1] * gradient[::-1]
        return e, v, h, w

    def _continued(
        self, density: Array, floor: Array | float, sigma: Array, tau: Array
    ) -> tuple[Array, ...]:
        """Continued linearly below the floor."""
        raised = np.maximum(density, floor)
        e, v, v_sigma, w = self._mirrored(raised, sigma, tau, len(density) if self.needs_tau else 0)
        return e + np.einsum("sn,sn->n", v, density - raised), v, v_sigma, w

    def _mirrored(self, density: Array, sigma: Array, tau: Array, spins: int) -> list[Array]:
        """The sum of the terms, with e(τ) = 2 e(τ_W) - e(2 τ_W - τ) below τ_W.

        That is done in each of the first `spins` spins, one to a level of the recursion.

        Where one orbital rules, τ = τ_W but for discretisation errors of either sign. Libxc's own
        clamp would make the potential jump there, and differ from the derivative of the energy.
        """
        if not spins:
            by_term = [term(density, sigma, tau) for term in self.terms]
            return [sum(parts[1:], parts[0]) for parts in zip(*by_term, strict=True)]
        s = spins - 1
        bound = sigma[2 * s] / (8 * density[s])
        at = np.flatnonzero(tau[s] < bound)
        raised = tau.copy()
        raised[s, at] = bound[at]
        values = self._mirrored(density, sigma, raised, s)
        if len(at):
            image = tau[:, at]
            image[s] = 2 * bound[at] - image[s]
            beyond = self._mirrored(density[:, at], sigma[:, at], image, s)
            _, v, v_sigma, w = values
            by_bound = 2 * (w[s, at] - beyond[3][s])
            for value, other in zip(values, beyond, strict=True):
                value[..., at] = 2 * value[..., at] - other
            v[s, at] -= by_bound * bound[at] / density[s, at]
            v_sigma[2 * s, at] += by_bound / (8 * density[s, at])
            w[s, at] = beyond[3][s]
        return values


def _floor(density: Array) -> Array | float:
    if len(density) == 1:
        return _VACUUM
    return np.maximum(_VACUUM / 2, _MINORITY * (density[0] + density[1]))


@cache
def get_functional(name: str, temperature: float = 0.0) -> Functional:
    """The functional of a `name`, in upper or lower case.

    That is "lda" (Slater and Perdew-Zunger 1981), a short name, or Libxc names joined by "+".
    `temperature` is the electrons' kT, for the thermal functionals. Only Fermi-Dirac smearing has
    one: with any other smearing give 0, which is the ground-state functional, as `cautions` then
    tells the user.
    """
    name = name.strip().lower()
    short = short_name(name)
    if name == "lda":
        return Functional("lda", (electron_gas.lda,), is_gga=False)
    if short == "pbe":
        return Functional("pbe", (electron_gas.pbe,), is_gga=True)
    parts = [part.strip() for part in (SHORT_NAMES[short] if short else name).split("+")]
    if whole := next((part for part in parts if part == "lda" or short_name(part)), None):
        raise InputError(
            f'model.xc: "{whole}" is a whole functional, to which "{name}" adds; give it alone'
        )
    terms = tuple(LibxcTerm(part, temperature) for part in parts)
    for piece in ("exchange", "correlation"):
        givers = [term.name for term in terms if piece in term.provides]
        if len(givers) > 1:
            raise InputError(
                f'model.xc: "{name}" counts {piece} more than once, for each of '
                f"{' and '.join(givers)} holds all of it, the local part too; "
                f"name {piece} once: {CURE}"
            )
    needs_tau = any(term.needs_tau for term in terms)
    return Functional(
        short or "+".join(term.name for term in terms),
        terms,
        is_gga=any(term.is_gga for term in terms),
        needs_tau=needs_tau,
        is_thermal=any(term.is_thermal for term in terms),
        temperature=temperature,
        separable=terms if needs_tau and is_separable(terms) else (),
    )
