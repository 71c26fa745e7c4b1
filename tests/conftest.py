"""One BLAS thread, a cache of the tests' own, and no hang when a test fails on only some ranks."""

import os
import sys
import time

import pytest
from launch import ROOT

from pufe_mpi.startup import limit_threads, shorten_mpi_start

os.environ["PUFE_CACHE"] = str(ROOT / ".pytest_cache" / "solved-atoms")
limit_threads()
shorten_mpi_start()

PATIENCE = 60  # seconds that a rank whose test failed waits for the others


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call" and item.get_closest_marker("mpi"):
        from mpi4py import MPI

        # Point-to-point messages cannot be mistaken for the collective call that another rank may
        # be stuck in.
        world = MPI.COMM_WORLD
        requests = [
            post(bytearray(), rank, 7001)
            for rank in range(world.size)
            for post in (world.Isend, world.Irecv)
        ]
        deadline = time.monotonic() + PATIENCE
        while not MPI.Request.Testall(requests):
            if report.failed and time.monotonic() > deadline:
                with item.config.pluginmanager.getplugin(
                    "capturemanager"
                ).global_and_fixture_disabled():
                    print(
                        f"\n{item.nodeid} failed on rank {world.rank}:\n{report.longreprtext}",
                        file=sys.stderr,
                    )
                world.Abort(1)
            time.sleep(0.001)
    return report


@pytest.fixture
def every_feature(monkeypatch):
    """Lets an input be read even if the solver cannot run it."""
    monkeypatch.setattr("pufe_mpi.inputs.calculation._UNSUPPORTED", {})
    monkeypatch.setattr("pufe_mpi.inputs.calculation.damping", lambda *_: None)
