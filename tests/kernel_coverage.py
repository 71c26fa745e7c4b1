"""A pytest plugin that fails a run unless its tests have called every kernel of this checkout."""

from pathlib import Path

import pytest
from launch import ROOT

from pufe_mpi.kernels import signatures
from pufe_mpi.kernels.library import Kernel, library


def declared(kind):
    """Every Kernel, in each of its precisions, or every Structure."""
    found = []
    for value in vars(signatures).values():
        versions = value.values() if isinstance(value, dict) else [value]
        found += [version for version in versions if isinstance(version, kind)]
    return found


@pytest.fixture(scope="session", autouse=True)
def every_kernel_is_called():
    assert Path(library()._name).is_relative_to(ROOT), "another build has been loaded"
    uncalled = {kernel.name for kernel in declared(Kernel)}
    call = Kernel.__call__

    def recording_call(kernel, **arguments):
        result = call(kernel, **arguments)
        uncalled.discard(kernel.name)
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", recording_call)
        yield
    assert not uncalled, f"no test has called {', '.join(sorted(uncalled))}"
