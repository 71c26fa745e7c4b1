"""result.json. tests/data/format-1 is from pufe scf --set basis.accuracy=1e-2, and is never made
again."""

import json

import launch
import numpy as np
import pytest

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.input import read_input
from pufe_mpi.storage.result import read_result, write_json

FORMAT_1 = launch.ROOT / "tests/data/format-1/result.json"


def test_format_1_is_read_and_serves_as_an_input():
    result, calculation = read_result(FORMAT_1), read_input(FORMAT_1)
    assert result["free_energy"] == pytest.approx(-8.09116035, abs=2e-2)  # ABINIT at 400 Ha
    assert calculation.model.crystal.symbols == ("Li", "H")
    assert list(calculation.basis.mesh) == result["input"]["basis"]["mesh"]


def test_json_keeps_every_digit_and_takes_numpy_values(tmp_path):
    array = np.random.default_rng(0).normal(size=(2, 3, 4))
    table = {
        "a": array,
        "é": {"empty": {}, "none": [], "rows": [{"n": np.int64(3)}, None]},
        "b": [np.bool_(True)],
    }
    write_json(tmp_path / "x.json", table)
    expected = {
        "a": array.tolist(),
        "é": {"empty": {}, "none": [], "rows": [{"n": 3}, None]},
        "b": [True],
    }
    assert json.loads((tmp_path / "x.json").read_text()) == expected
    assert [path.name for path in tmp_path.iterdir()] == ["x.json"]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b'{"format_version": 2}', "upgrade"),
        (b'{"format_v', "cut short"),
        (b"[1]", "format_version"),
        (b"\xff", "JSON"),
    ],
)
def test_other_files_are_refused(content, named, tmp_path):
    (tmp_path / "result.json").write_bytes(content)
    with pytest.raises(InputError, match=named):
        read_result(tmp_path / "result.json")
