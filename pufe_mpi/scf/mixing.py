"""Pulay mixing of states, with Thomas-Fermi screening of the density's long waves."""

from collections.abc import Mapping, Sequence

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.kohn_sham.state import Density, Part, State
from pufe_mpi.parallel import summed
from pufe_mpi.scf.screening import Kerker, screening_for

_HISTORY = 12
_STEP = 0.8
# of that, from a residual over this many Ha/atom: d and f shells would overshoot
_FIRST_STEP, _FAR = 0.5, 3e-3
# A residual may be off by these shares: of the eigensolver's tolerance, of itself, and of a shift;
# all as energies.
_NOISE, _NONLINEARITY, _SHIFT_DOUBT = 0.1, 0.005, 0.1
_STALLED = 0.5  # of the last residual: if so much is left, the steps that were shifted mislead


class PulayMixer:
    """A residual is measured by its energy: the density's ½ (R|R), plus each part's ½ stiffness
    R·R.

    Each step proposes its input plus a share of its residual. The last proposal is kept whole, and
    the others as the differences between neighbours, for which single precision will do.
    """

    def __init__(self, parts: Mapping[str, Part]) -> None:
        self._system = parts[Density.name].system
        self._roots = {
            name: single(np.sqrt(part.stiffness * part.weights)) for name, part in parts.items()
        }
        self._screening: Kerker | None = None
        self._input: State = {}
        self._proposal: State = {}
        self._differences: list[State] = []
        self._residuals: list[tuple[Array, Array]] = []
        self._doubts: list[float] = []  # how far each residual may be off, as an energy
        self._products = np.zeros((0, 0))
        self._shifted = 0

    def add(self, state: State, output: State, tolerance: float) -> float:
        """Take in one step's input, output and eigensolver's tolerance, and return its residual's
        energy."""
        self._screening = self._screening or screening_for(self._system, output[Density.name][0])
        if len(self._residuals) == _HISTORY:
            self._forget(1)
        residual = {name: output[name] - values for name, values in state.items()}
        proposal = {name: values + _STEP * residual[name] for name, values in state.items()}
        if self._proposal:
            self._differences.append(
                {name: single(self._proposal[name] - proposal[name]) for name in state}
            )
        self._proposal = proposal
        self._residuals.append(self._measured(residual))
        self._products = np.pad(self._products, (0, 1))
        self._products[-1] = self._products[:, -1] = self._overlaps(
            self._residuals[-1], self._residuals
        )
        self._doubts.append(_NOISE * tolerance + _NONLINEARITY * self._products[-1, -1])
        if self._shifted and self._products[-1, -1] > _STALLED * self._products[-2, -2]:
            self._forget(self._shifted)
        # only a step with no history needs it
        self._input = state if len(self._residuals) == 1 else {}
        return float(self._products[-1, -1])

    def _forget(self, count: int) -> None:
        del self._differences[:count], self._residuals[:count], self._doubts[:count]
        self._products = self._products[count:, count:]
        self._shifted = max(self._shifted - count, 0)

    def shift_earlier(self, change: State) -> float:
        """Add `change` to the outputs of all steps but the last, and return its energy."""
        local, waves = measured = self._measured(change)
        self._shifted = len(self._differences)
        self._differences[-1:] = [
            combination([1, _STEP], [last, change]) for last in self._differences[-1:]
        ]
        self._residuals[:-1] = [(own + local, other + waves) for own, other in self._residuals[:-1]]
        self._products = products = np.array(
            [self._overlaps(each, self._residuals) for each in self._residuals]
        )
        distances = np.diag(products) + products[-1, -1] - 2 * products[-1]
        self._doubts = list(self._doubts + _SHIFT_DOUBT * np.abs(distances))
        return float(self._overlaps(measured, [measured])[0])

    def _measured(self, residual: State) -> tuple[Array, Array]:
        """Only the mixing coefficients come from these, and the screening, so single precision will
        do."""
        assert self._screening
        scaled = [single(residual[name]) * root for name, root in self._roots.items()]
        waves = self._screening.poisson.analyse(residual[Density.name][0])
        return np.concatenate(scaled, None), single(waves)

    def _overlaps(
        self, residual: tuple[Array, Array], others: Sequence[tuple[Array, Array]]
    ) -> Array:
        assert self._screening
        poisson = self._screening.poisson
        (local, waves) = residual
        coulomb = single(4 * np.pi * poisson.inverse_wavenumbers2) * waves
        row = [float(np.vdot(coulomb, other)) + float(local @ own) for own, other in others]
        return summed(poisson.comm, np.array(row) / 2)

    def next_state(self, metal: bool) -> State:
        products = self._products + np.diag(self._doubts)
        scale = 1 / np.sqrt(np.diag(products) + 1e-300)
        shares = scale * np.linalg.solve(
            scale[:, None] * products * scale + 1e-9 * np.eye(len(scale)), scale
        )
        shares /= shares.sum()
        state = {name: values.copy() for name, values in self._proposal.items()}
        if self._differences:
            for name, change in combination(
                np.cumsum(shares)[:-1].tolist(), self._differences
            ).items():
                state[name] += change
        waves = np.zeros(self._residuals[0][1].shape)
        for share, (_, own) in zip(shares, self._residuals, strict=True):
            waves += share * own
        assert self._screening
        state[Density.name] -= (
            _STEP * (1 - self._screening.long_wave_share[metal]) * self._screening.charge(waves)
        )
        if self._input and self._products[0, 0] > _FAR * self._system.problem.atoms:
            state = combination([_FIRST_STEP, 1 - _FIRST_STEP], [state, self._input])
        return state


def combination(factors: Sequence[float] | Array, states: list[State]) -> State:
    combined = {name: np.zeros_like(values) for name, values in states[0].items()}
    for factor, state in zip(factors, states, strict=True):
        for name, values in state.items():
            combined[name] += factor * values
    return combined
