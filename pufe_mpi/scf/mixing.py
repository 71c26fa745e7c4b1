"""Pulay mixing of states, with Thomas-Fermi screening of the density's long waves."""

import numpy as np

from pufe_mpi.arrays import Array, single
from pufe_mpi.kohn_sham.state import Density, Magnetisation, State, combination
from pufe_mpi.scf.maps import Output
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
# A step has run away if its energy jumps by this, in Ha, and its residual grows so many times.
_RUNAWAY_JUMP = 0.5
_RUNAWAY_GROWTH = 30
_RETREAT = 0.3  # of such a step is taken instead
_MOST_RETREATS = 3  # in a row
_STALLED = 0.5  # of the last residual: if so much is left, the steps that were shifted mislead


class PulayMixer:
    """Each step proposes its input plus a share of its residual, and the best mixture is taken.

    The last proposal is kept whole. The others are kept as the differences between neighbours, for
    which single precision will do. A step that runs away is taken back, and a shorter one tried.
    """

    def __init__(self, metric: Metric, timer: Timer) -> None:
        self._metric = metric
        self._timer = timer
        self._screening: Kerker | None = None
        self._input: State = {}  # of the last step that was kept
        self._energy = 0.0  # of that step
        self._runaway: State | None = None  # the input of the last step, if it was not kept
        self._retreats = 0
        self._proposal: State = {}
        self._differences: list[State] = []
        self._residuals: list[Measured] = []
        self._doubts: list[float] = []  # how far each residual may be off, as an energy
        self._products = np.zeros((0, 0))
        self._shifted = 0  # how many of the steps are from before the map last changed

    def add(self, state: State, output: Output) -> float:
        """Take in a step's input and output, and return its residual, in Ha."""
        with self._timer("mixing"):
            if self._screening is None:
                system, poisson = self._metric.system, self._metric.poisson
                self._screening = screening_for(system, poisson, output.state[Density.name][0])
            residual = {name: output.state[name] - values for name, values in state.items()}
            measured = self._metric.measure(residual)
            row = self._metric.products(measured, [*self._residuals, measured])
            size = float(row[-1])
            if self._has_run_away(size, output.free_energy):
                self._runaway = state
                self._retreats += 1
                return size
            self._propose({name: values + _STEP * residual[name] for name, values in state.items()})
        self._remember(measured, row, _NOISE * output.tolerance + _NONLINEARITY * size)
        if self._shifted and size > _STALLED * self._products[-2, -2]:
            self._forget(self._shifted)
        self._input = state
        self._energy = output.free_energy
        self._runaway = None
        self._retreats = 0
        return size

    def _has_run_away(self, size: float, energy: float) -> bool:
        if not self._residuals or self._retreats == _MOST_RETREATS:
            return False
        has_jumped = abs(energy - self._energy) > _RUNAWAY_JUMP
        has_grown = size > _RUNAWAY_GROWTH * self._products[-1, -1]
        return bool(self._metric.system.comm.bcast(has_jumped and has_grown))

    def follow(self, shift: State) -> None:
        """Hear that the map's outputs have changed by `shift`, as the last one already has."""
        if self._runaway:  # the steps that were kept are all of the earlier map
            self._forget(len(self._residuals))
            self._proposal = {}
            return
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
        if self._runaway:
            return combination([_RETREAT, 1 - _RETREAT], [self._runaway, self._input])
        with self._timer("mixing"):
            shares = self._shares()
            state = {name: values.copy() for name, values in self._proposal.items()}
            if self._differences:
                changes = combination(np.cumsum(shares)[:-1].tolist(), self._differences)
                for name, change in changes.items():
                    state[name] += change
            _add_charge(state, -_STEP * self._screening_charge(shares, is_metal))
        is_first = len(self._residuals) == 1
        if is_first and self._products[0, 0] > _LARGE_RESIDUAL * self._metric.system.atoms:
            return combination([_FIRST_STEP, 1 - _FIRST_STEP], [state, self._input])
        return state

    def _propose(self, proposal: State) -> None:
        if self._proposal:
            difference = {name: single(self._proposal[name] - proposal[name]) for name in proposal}
            self._differences.append(difference)
        self._proposal = proposal

    def _remember(self, residual: Measured, products: Array, doubt: float) -> None:
        self._residuals.append(residual)
        self._doubts.append(doubt)
        self._products = np.pad(self._products, (0, 1))
        self._products[-1] = products
        self._products[:, -1] = products
        if len(self._residuals) > _HISTORY:
            self._forget(1)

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


def _add_charge(state: State, charge: Array) -> None:
    """Each spin gets its share of the density, so that an empty one stays empty."""
    density = state[Density.name]
    if Magnetisation.name in state:
        moment = state[Magnetisation.name]
        size = np.maximum(np.abs(density), np.linalg.norm(moment, axis=0)) + 1e-30
        moment += charge * np.sign(density) * moment / size
    density += charge
