"""Compares what is read from a structure file with what it says."""

import re

import numpy as np
import pytest

from pufe_mpi.errors import InputError
from pufe_mpi.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE


def facts(calculation, warned):
    model, crystal = calculation.model, calculation.model.crystal
    return vars(model) | {
        "symbols": "".join(crystal.symbols),
        "cell": crystal.cell * ANGSTROM_PER_BOHR,
        "sides": np.linalg.norm(crystal.cell, axis=1) * ANGSTROM_PER_BOHR,
        "last": crystal.scaled_positions[-1],
        "bond": np.linalg.norm(crystal.positions[-1] - crystal.positions[0]) * ANGSTROM_PER_BOHR,
        "moments": crystal.magmoms,
        "pbc": crystal.pbc,
        "grid": model.kpoints.grid,
        "u": {shell: round(u * EV_PER_HARTREE, 9) for shell, u in model.hubbard.items()},
        "masses": calculation.masses,
        "fixed": calculation.fixed,
        "constraints": calculation.constraints,
        "warned": warned,
    }


def check(load, name, text, expected):
    """`name` may go on with overrides, after "; ". `expected` is facts, or a refusal's words."""
    name, *overrides = name.split("; ")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=f"{re.escape(name)}: .*{expected}.*; ") as caught:
            load(name, text, *overrides)
        assert (
            "\n" not in str(caught.value)
            and "Error" not in str(caught.value).partition(f"{name}: ")[2]
        )
        return
    found = facts(load(name, text, *overrides), load.warned)
    for key, value in expected.items():
        if key == "warned":
            assert re.search(value, found[key]) if value else not found[key]
        elif isinstance(value, list | float):
            assert found[key] is not None and np.shape(found[key]) == np.shape(value), key
            np.testing.assert_allclose(found[key], value, atol=1e-3, err_msg=key)
        else:
            assert found[key] is None if value is None else found[key] == value, key
