"""Progress and signals during a command that solves many times."""

import time
from collections.abc import Callable

from pufe_mpi.cli.signals import stop_requested
from pufe_mpi.ground_state.plan import Plan
from pufe_mpi.ground_state.solution import Snapshot
from pufe_mpi.ground_state.solver import Observer
from pufe_mpi.parallel import Comm
from pufe_mpi.scf.convergence import Step
from pufe_mpi.storage.log import Log

_PATIENCE = 10.0  # seconds of one solve after which its steps are shown


class Watcher(Observer):
    """Logs the first plan, the solver's decisions and slow solves' steps. Stops on a signal."""

    def __init__(self, log: Log, comm: Comm, shows_plan: bool = True) -> None:
        self.log = log
        self.comm = comm
        self.stopped = False
        self._began: float | None = None if shows_plan else time.monotonic()

    def planned(self, plan: Plan) -> None:
        if self._began is None:
            self.log.plan(plan)
            self.log.line()
        self._began = time.monotonic()

    def stepped(self, iteration: int, step: Step, snapshot: Callable[[], Snapshot]) -> bool:
        if self._began is not None and time.monotonic() - self._began > _PATIENCE:
            self.note(
                f"SCF step {iteration}: {step.free_energy:.8f} Ha, residual {step.residual:.1e}"
            )
        self.stopped = stop_requested(self.comm)
        return self.stopped

    def note(self, message: str) -> None:
        self.log.line(f"    ({message})")
