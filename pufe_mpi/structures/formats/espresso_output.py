"""What ASE's reader of pw.x's output passes over: the charge, the masses and the spin."""

import re
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError

_NUMBER = r"[+-]?\d+\.?\d*"


def complete_espresso_output(atoms: Any, text: str) -> None:
    """Adds them to `atoms`, as ASE read them from `text`."""
    run = text.rpartition("Program PWSCF")[2]
    species = _table(run, "valence +mass +pseudopotential")
    electrons = re.search(rf"number of electrons\s*=\s*({_NUMBER})", run)
    labels = re.findall(r"^ +\d+ +(\S+) +tau\(", run, re.MULTILINE)[: len(atoms)]
    if not species or not electrons or len(labels) < len(atoms):
        raise InputError("the output is cut short before its atoms and electrons; give the input")
    valences, masses = np.array([species[label][:2] for label in labels], float).T
    atoms.info["charge"] = valences.sum() - float(electrons[1])
    if held := re.search(rf"number of electrons.*up:\s*({_NUMBER}), down:\s*({_NUMBER})", run):
        atoms.info["tot_magnetization"] = round(float(held[1]) - float(held[2]), 2)
    atoms.set_masses(np.where(masses > 0, masses, atoms.get_masses()))

    results = atoms.calc.results
    results["magmoms"] = _site_moments(run, len(atoms))
    fractions = _table(run, "magnetization")
    if results["magmoms"] is None and fractions:  # no loop got far enough to print any
        results["magmoms"] = valences * [float(fractions[label][0]) for label in labels]
    if totals := re.findall(r"total magnetization\s*=(.*)Bohr", run):
        results["magmom"] = _numbers(totals[-1]).squeeze()


def has_spin_orbit(text: str) -> bool:
    return "calculation with spin-orbit" in text.rpartition("Program PWSCF")[2]


def _table(run: str, heading: str) -> dict[str, list[str]]:
    """The words of each species' row, by its label."""
    table = re.search(rf"atomic species +{heading} *\n((?:.*\S.*\n)+)", run)
    return {row[0]: row[1:] for row in map(str.split, table[1].splitlines())} if table else {}


def _site_moments(run: str, atoms: int) -> Array | None:
    """The last that are printed. ASE takes a line's last number, which in 6.7 is a constraint."""
    collinear = re.findall(rf"^ +atom\b.* magn[:=] *({_NUMBER})", run, re.MULTILINE)
    if len(collinear) >= atoms:
        return np.array(collinear[-atoms:], float)
    vectors = re.findall(r"^ +magnetization :(.*)\n", run, re.MULTILINE)
    if len(vectors) >= atoms:
        return np.array([_numbers(line) for line in vectors[-atoms:]])
    return None


def _numbers(text: str) -> Array:
    return np.array(re.findall(_NUMBER, text), float)
