"""DFT+U and projections as a user runs them."""

import json

import numpy as np
import pytest
from launch import pufe

CHAIN = """
kpoints = {grid = [1, 1, 2]}
basis = {accuracy = 1e-2}
model = {hubbard = {H-1s = "4 eV"}}
solver = {tolerance = 1e-9}
[structure]
units = "bohr"
cell = [[6, 0, 0], [0, 6, 0], [0, 0, 7]]
symbols = ["H", "H"]
scaled_positions = [[0, 0, 0], [0, 0, 0.5]]
magmoms = [1, -1]
"""


def test_an_antiferromagnet_restarts_and_is_projected_on_other_ranks(tmp_path):
    def run(*words, ranks=1):
        done = pufe(*words, cwd=tmp_path, ranks=ranks)
        assert done.returncode == 0, done.stderr
        return json.loads(
            (tmp_path / "h" / f"{words[0].replace('scf', 'result')}.json").read_text()
        )

    (tmp_path / "h.toml").write_text(CHAIN)
    first, again = run("scf", "h.toml"), run("scf", "h.toml", "--restart")
    assert again["iterations"] <= 3 < first["iterations"]
    assert again["free_energy"] == pytest.approx(first["free_energy"], abs=1e-8)
    assert first["hubbard_occupations"] == pytest.approx([1, 1], abs=0.03)
    by_spin = np.array([shell["matrix"] for shell in first["hubbard_shells"]]).reshape(2, 2)
    assert by_spin[0, 0] > 0.9 and by_spin[0] == pytest.approx(by_spin[1, ::-1], abs=1e-3)

    dos = run("dos", "h", "--grid", 1, 1, 2, "--window", 5, "--project", "atoms", ranks=2)
    parts = {name: np.array(part) for name, part in dos["projected_dos"].items()}
    assert parts["H1-1s"] + parts["H2"] + dos["unprojected_dos"] == pytest.approx(
        np.array(dos["dos"]), abs=1e-5
    )
    assert np.min(dos["unprojected_dos"]) >= 0 and 0 < dos["spilling"] < 0.03
    assert np.array([dos["projected_electrons"][name] for name in ("H1", "H2")]) == pytest.approx(
        by_spin, abs=5e-3
    )
    weights = run("bands", "h", "--path", "GZ", "--points", 2, "--window", 5, "--project", "H1,H2")[
        "weights"
    ]
    assert np.array([weights["H1"], weights["H2"]])[..., 0].mean(2) == pytest.approx(
        by_spin, abs=5e-3
    )
