"""Pulay mixing of states, with Thomas-Fermi screening of the density's long waves."""

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.kohn_sham.state import Density, State, combination
from pufe_mpi.scf.metric import Measured, Metric
from pufe_mpi.scf.screening import Kerker, screening_for
from pufe_mpi.timing import Timer

_HISTORY = 12
_STEP = 0.8  # the share of a residual that is added to its input
# From a residual over so many Ha/atom, d and f shells would overshoot; so a first step is shorter.
_LARGE_RESIDUAL = 3e-3
_FIRST_STEP = 0.5
# A residual may be off by these shares, all as energies:
_NOISE = 0.1  # of the eigensolver's tolerance
_NONLINEARITY = 0.005  # of itself
_SHIFT_DOUBT = 0.1  # of its distance from the residual at which the map changed
_STALLED = 0.5  # of the last residual: if so much is left, the steps that were shifted mislead


class PulayMixer:
    """Each step proposes its input plus a share of its residual, and the best mixture is taken.

    The last proposal is kept whole. The others are kept as the differences between neighbours, for
    which single precision will do.
    """

    def __init__(self, metric: Metric, timer: Timer) -> None:
        self._metric = metric
        self._timer = timer
        self._screening: Kerker | None = None
        self._input: State = {}  # kept only for a step with no history
        self._proposal: State = {}
        self._differences: list[State] = []
        self._residuals: list[Measured] = []
        self._doubts: list[float] = []  # how far each residual may be off, as an energy
        self._products = np.zeros((0, 0))
        self._shifted = 0  # how many of the steps are from before the map last changed

    def add(self, state: State, output: State, tolerance: float) -> float:
        """Take in a step's input, output and eigensolver's tolerance; return its residual in Ha."""
        with self._timer("mixing"):
            if self._screening is None:
                system, poisson = self._metric.system, self._metric.poisson
                self._screening = screening_for(system, poisson, output[Density.name][0])
            if len(self._residuals) == _HISTORY:
                self._forget(1)
            residual = {name: output[name] - values for name, values in state.items()}
            self._propose({name: values + _STEP * residual[name] for name, values in state.items()})
            size = self._remember(self._metric.measure(residual))
        self._doubts.append(_NOISE * tolerance + _NONLINEARITY * size)
        if self._shifted and size > _STALLED * self._products[-2, -2]:
            self._forget(self._shifted)
        self._input = state if len(self._residuals) == 1 else {}
        return size

    def follow(self, shift: State) -> None:
        """Hear that the map's outputs have changed by `shift`, as the last one already has."""
        with self._timer("mixing"):
            local, waves = self._metric.measure(shift)
            self._shifted = len(self._differences)
            if self._differences:
                self._differences[-1] = combination([1, _STEP], [self._differences[-1], shift])
            self._residuals[:-1] = [
                Measured(each.local + local, each.waves + waves) for each in self._residuals[:-1]
            ]
            rows = [self._metric.products(each, self._residuals) for each in self._residuals]
        self._products = np.array(rows)
        distances = np.diag(self._products) + self._products[-1, -1] - 2 * self._products[-1]
        self._doubts = list(self._doubts + _SHIFT_DOUBT * np.abs(distances))

    def next_state(self, is_metal: bool) -> State:
        with self._timer("mixing"):
            shares = self._shares()
            state = {name: values.copy() for name, values in self._proposal.items()}
            if self._differences:
                changes = combination(np.cumsum(shares)[:-1].tolist(), self._differences)
                for name, change in changes.items():
                    state[name] += change
            state[Density.name] -= _STEP * self._screening_charge(shares, is_metal)
        if self._input and self._products[0, 0] > _LARGE_RESIDUAL * self._metric.system.atoms:
            return combination([_FIRST_STEP, 1 - _FIRST_STEP], [state, self._input])
        return state

    def _propose(self, proposal: State) -> None:
        if self._proposal:
            difference = {name: single(self._proposal[name] - proposal[name]) for name in proposal}
            self._differences.append(difference)
        self._proposal = proposal

    def _remember(self, residual: Measured) -> float:
        self._residuals.append(residual)
        row = self._metric.products(residual, self._residuals)
        self._products = np.pad(self._products, (0, 1))
        self._products[-1] = row
        self._products[:, -1] = row
        return float(row[-1])

    def _forget(self, count: int) -> None:
        """The oldest steps."""
        del self._differences[:count], self._residuals[:count], self._doubts[:count]
        self._products = self._products[count:, count:]
        self._shifted = max(self._shifted - count, 0)

    def _shares(self) -> Array:
        """They add up to 1, and give the mixture of the residuals its least energy."""
        products = self._products + np.diag(self._doubts)
        scale = 1 / np.sqrt(np.diag(products) + 1e-300)
        scaled = scale[:, None] * products * scale + 1e-9 * np.eye(len(scale))
        shares = scale * np.linalg.solve(scaled, scale)
        return shares / shares.sum()

    def _screening_charge(self, shares: Array, is_metal: bool) -> Array:
        assert self._screening
        waves = np.zeros(self._residuals[0].waves.shape)
        for share, residual in zip(shares, self._residuals, strict=True):
            waves += share * residual.waves
        return (1 - self._screening.long_wave_share[is_metal]) * self._screening.charge(waves)
