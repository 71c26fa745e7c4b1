import warnings

import pytest

from pufe_mpi.errors import PufeWarning
from pufe_mpi.inputs.input import read_input


@pytest.fixture
def load(tmp_path, every_feature):
    """Writes a file and reads it as an input. `load.warned` is the text of the warnings."""

    def load(name, text, *overrides, encoding="utf-8"):
        if text is not None:
            (tmp_path / name).write_bytes(text.encode(encoding))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PufeWarning)
            calculation = read_input(tmp_path / name, overrides)
        load.warned = "\n".join(
            str(each.message) for each in caught if each.category is PufeWarning
        )
        return calculation

    return load
