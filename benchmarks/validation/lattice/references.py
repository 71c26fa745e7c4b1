"""Quantum ESPRESSO's side: perturbation theory, and ions relaxed in each strained cell."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import units
from ase.data import atomic_masses, atomic_numbers

from benchmarks.command import chosen
from benchmarks.files import write_json
from benchmarks.inputs import Table, count_atoms, read_json, read_toml
from benchmarks.peers import espresso
from benchmarks.peers.dojo import Peer
from benchmarks.peers.job import Job, launch, words
from pufe_mpi.units import GPA_PER_ATOMIC_UNIT

_FOLDER = Path(__file__).parent
_STORED = _FOLDER / "references.json"
_STRAIN = 0.005
_FORCE = 1.5e-5  # Ha/bohr: about 1 % of what the strain sets up
_DENSITY_CUTOFF = 6  # times the orbitals': at 4, MgO's acoustic modes are 44 cm⁻¹ at Γ
_OPTIONS = espresso.Options(tolerance=2e-12)


def read_case(name: str) -> Table:
    return read_toml(_FOLDER / "cases" / f"{name}.toml")


def stored(command: str) -> Table:
    """The references of "phonons" or "elastic", by crystal."""
    return read_json(_STORED)[command]


def voigt_pair(constant: str) -> tuple[int, int]:
    """The place in the tensor of a constant such as C12."""
    return int(constant[1]) - 1, int(constant[2]) - 1


def remake(command: str, only: Sequence[str], peer: Peer) -> None:
    references = read_json(_STORED)
    for name in chosen(references[command], only):
        old = references[command][name]
        if command == "phonons":
            new = _phonons(read_case(name), old["cutoff"], peer)
        else:
            new = _elastic(read_case(name), old["cutoff"], list(old["constants_gpa"]), peer)
        print(f"{name}\n  was {old}\n  is  {new}", flush=True)
        references[command][name] = new
        write_json(_STORED, references)


def _phonons(case: Table, cutoff: float, peer: Peer) -> Table:
    """By ph.x, with no LO-TO splitting. The first q-point is Γ.

    The Fourier grid holds each atom by a weak spring. That is found at Γ, and taken off at every q.
    """
    symbols = case["structure"]["symbols"]
    cell = np.array(case["structure"]["cell"])
    options = replace(_OPTIONS, keep=True, density_cutoff=_DENSITY_CUTOFF * cutoff)
    command = [str(peer.program.with_name("ph.x")), "-in", "ph.in"]
    namelist = "phonons\n&inputph outdir='.', fildyn='matrix', tr2_ph=1e-15 /"
    matrices = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        version = peer.run(Job(case, cutoff, None), options, folder)["version"]
        for q in case["phonons"]["qpoints"]:
            # in 2π over the first lattice vector's length
            wave = np.linalg.solve(cell, q) * np.linalg.norm(cell[0])
            (folder / "ph.in").write_text(f"{namelist}\n{words(wave.tolist())}\n")
            launch(command, folder, 1, espresso.mpirun_beside(peer.program))
            matrices.append(_force_constants((folder / "matrix").read_text(), len(symbols)))
    springs = np.einsum("ab,aicj->aibj", np.eye(len(symbols)), matrices[0].real)
    masses = atomic_masses[[atomic_numbers[symbol] for symbol in symbols]]
    return {
        "code": f"qe {version}",
        "cutoff": cutoff,
        "density_cutoff": options.density_cutoff,
        "acoustic_before_sum_rule_cm1": _frequencies(matrices[0], masses)[:3],
        "frequencies_cm1": [_frequencies(matrix - springs, masses) for matrix in matrices],
    }


def _force_constants(text: str, atoms: int) -> np.ndarray:
    """(atoms, 3, atoms, 3) in Ha/bohr², at the first q of ph.x's file."""
    numbers = re.findall(r"-?\d+\.\d+", text.split("cartesian axes")[1])[3 : 3 + 18 * atoms**2]
    in_rydberg = np.array(numbers, float).reshape(atoms, atoms, 3, 3, 2) @ [1, 1j]
    return in_rydberg.swapaxes(1, 2) / 2


def _frequencies(constants: np.ndarray, masses: np.ndarray) -> list[float]:
    """In cm⁻¹, with an imaginary one negative."""
    roots = np.sqrt(np.repeat(masses, 3) * units._amu / units._me)
    squares = np.linalg.eigvalsh(constants.reshape(len(roots), -1) / np.outer(roots, roots))
    frequencies = np.sign(squares) * np.sqrt(np.abs(squares)) * units.Hartree / units.invcm
    return (frequencies.round(2) + 0.0).tolist()


def _elastic(case: Table, cutoff: float, names: list[str], peer: Peer) -> Table:
    """The constants `names` of a crystal with mirrors or twofold axes along x, y and z."""
    options = replace(_OPTIONS, relax=_FORCE if count_atoms(case) > 1 else None)
    slopes = {}
    for column in sorted({voigt_pair(name)[0] for name in names}):
        stresses = []
        signs = (1, -1) if column < 3 else (1,)  # a shear's own stress is odd, by that symmetry
        for sign in signs:
            strain = np.zeros((3, 3))
            strain[espresso.VOIGT[column]] = sign * _STRAIN / 2
            cell = case["structure"]["cell"] @ (np.eye(3) + strain + strain.T)
            strained = case | {"structure": case["structure"] | {"cell": cell.tolist()}}
            result = peer.run(Job(strained, cutoff, None), options)
            stresses.append(sign * np.array(result["stress"]))
        slopes[column] = np.mean(stresses, 0) / _STRAIN * GPA_PER_ATOMIC_UNIT
    constants = {}
    for name in names:
        i, j = voigt_pair(name)
        # Under an uneven stress Cij and Cji differ a little, so their mean is taken if it is known.
        value = (slopes[i][j] + slopes[j][i]) / 2 if j in slopes else slopes[i][j]
        constants[name] = round(float(value), 1)
    return {"code": f"qe {result['version']}", "cutoff": cutoff, "constants_gpa": constants}
