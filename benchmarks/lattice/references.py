"""Quantum ESPRESSO's side, by other methods than ours: perturbation theory, and ions relaxed in
each strained cell."""

import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import units
from ase.data import atomic_masses, atomic_numbers

from benchmarks.everyday.planewaves import Peer
from benchmarks.peers import espresso
from benchmarks.peers.job import Job, Table, launch, words
from pufe_mpi.units import GPA_PER_ATOMIC_UNIT

_STRAIN = 0.005
_FORCE = 1.5e-5  # Ha/bohr: about 1 % of what the strain sets up
# its cutoff over the orbitals', for phonons: at 4, MgO's acoustic modes are 44 cm⁻¹ at Γ
_DENSITY = 6
_OPTIONS = espresso.Options(tolerance=2e-12)


def phonons(case: Table, cutoff: float, peer: Peer) -> Table:
    """By ph.x, with no LO-TO splitting. The first q-point is Γ.

    The Fourier grid holds each atom by a weak spring. That is found at Γ, and taken off at every q.
    """
    symbols, cell = case["structure"]["symbols"], np.array(case["structure"]["cell"])
    mpirun, matrices = shutil.which("mpirun", path=peer.program.parent) or "mpirun", []
    options = replace(_OPTIONS, keep=True, density_cutoff=_DENSITY * cutoff)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        version = peer.run(Job(case, cutoff, None), options, folder)["version"]
        for q in case["phonons"]["qpoints"]:
            # in 2π over the first lattice vector's length
            wave = np.linalg.solve(cell, q) * np.linalg.norm(cell[0])
            text = f"phonons\n&inputph outdir='.', fildyn='matrix', tr2_ph=1e-15 /\n{words(wave.tolist())}\n"
            (folder / "ph.in").write_text(text)
            launch([str(peer.program.with_name("ph.x")), "-in", "ph.in"], folder, 1, mpirun)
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
    return (np.array(numbers, float).reshape(atoms, atoms, 3, 3, 2) @ [0.5, 0.5j]).swapaxes(1, 2)


def _frequencies(constants: np.ndarray, masses: np.ndarray) -> list[float]:
    roots = np.sqrt(np.repeat(masses, 3) * units._amu / units._me)
    squares = np.linalg.eigvalsh(constants.reshape(len(roots), -1) / np.outer(roots, roots))
    return (
        np.round(np.sign(squares) * np.sqrt(np.abs(squares)) * units.Hartree / units.invcm, 2) + 0.0
    ).tolist()


def elastic(case: Table, cutoff: float, names: list[str], peer: Peer) -> Table:
    """The constants `names`, such as C12, of a crystal with mirrors or twofold axes along x, y and
    z."""
    options = replace(_OPTIONS, relax=_FORCE if len(case["structure"]["symbols"]) > 1 else None)
    pairs, slopes, version = {name: (int(name[1]) - 1, int(name[2]) - 1) for name in names}, {}, ""
    for column in sorted({first for first, _ in pairs.values()}):
        stresses = []
        # a shear's own stress is odd, by that symmetry
        for sign in (1, -1) if column < 3 else (1,):
            strain = np.zeros((3, 3))
            strain[espresso.VOIGT[column]] = sign * _STRAIN / 2
            cell = case["structure"]["cell"] @ (np.eye(3) + strain + strain.T)
            strained = case | {"structure": case["structure"] | {"cell": cell.tolist()}}
            result = peer.run(Job(strained, cutoff, None), options)
            print(
                f"strain {sign * _STRAIN:+} of component {column + 1}: {result['stress']}",
                flush=True,
            )
            stresses.append(sign * np.array(result["stress"]))
            version = result["version"]
        slopes[column] = np.mean(stresses, 0) / _STRAIN * GPA_PER_ATOMIC_UNIT
    # Under an uneven stress, Cij and Cji differ a little. Their mean is taken where both are known.
    constants = {
        name: round(float(np.mean([slopes[i][j], *([slopes[j][i]] if j in slopes else [])])), 1)
        for name, (i, j) in pairs.items()
    }
    return {"code": f"qe {version}", "cutoff": cutoff, "constants_gpa": constants}
