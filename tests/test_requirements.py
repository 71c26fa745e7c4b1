"""Libraries that are there, but of the wrong build. Stand-ins that fail as the real ones do come
first on the path."""

import launch
import pytest

from pufe_mpi.errors import InputError
from pufe_mpi.requirements import require

NUMPY_1_BUILD = "raise ValueError('numpy.dtype size changed, may indicate binary incompatibility')"


def test_an_h5py_built_for_another_numpy_is_refused_before_the_solve(tmp_path):
    (tmp_path / "h5py.py").write_text(NUMPY_1_BUILD)
    run = launch.pufe("scf", cwd=tmp_path)
    assert (run.returncode, run.stdout) == (2, "")
    assert 'pip install "numpy<2"' in run.stderr


def test_a_real_petsc_is_refused_with_the_cure(tmp_path):
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py/__init__.py").write_text("def init(comm): pass")
    (tmp_path / "petsc4py/PETSc.py").write_text("from numpy import float64 as ScalarType")
    (tmp_path / "slepc4py").mkdir()
    (tmp_path / "slepc4py/__init__.py").touch()
    (tmp_path / "slepc4py/SLEPc.py").touch()
    run = launch.pufe("doctor", cwd=tmp_path)
    assert run.returncode == 2
    assert "real scalars" in run.stderr
    assert "--with-scalar-type=complex" in run.stderr


def test_a_missing_module_gets_the_callers_cure():
    with pytest.raises(InputError, match=r"^absent_library is needed .*: load it$"):
        require("absent_library.part", "load it")
