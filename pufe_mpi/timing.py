"""Wall time by phase."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Timer:
    """Adds up seconds by name. A phase inside another is counted with the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._created = time.perf_counter()
        self._running = False

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        if self._running:
            yield
            return
        self._running = True
        start = time.perf_counter()
        try:
            yield
        finally:
            self._running = False
            self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - start

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._created
