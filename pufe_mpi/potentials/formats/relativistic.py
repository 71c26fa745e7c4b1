"""Projectors and orbitals given for each j = l ± ½, in terms of L·S and as averages over j."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.potentials.formats.parsing import Damaged
from pufe_mpi.potentials.formats.tabulated import OrbitalTable, ProjectorTables


def with_l_dot_s(given: ProjectorTables, j: Sequence[float]) -> ProjectorTables:
    """The same operator as h + k L·S: j = l ± ½ is projected out by (j + ½ ± 2 L·S) / (2l + 1)."""
    l = np.array(given.momenta)
    sides = _sides(given.momenta, j)
    if np.any(given.coupling[sides[:, None] != sides]):
        raise Damaged("its matrix D_ij couples different j")
    weighted = given.coupling / (2 * l + 1)
    return replace(
        given, coupling=weighted * (l + (sides > 0)), spin_orbit=weighted * 2 * sides * (l > 0)
    )


def averaged_projectors(given: ProjectorTables, j: Sequence[float]) -> ProjectorTables | None:
    """One projector for each pair, as in Quantum ESPRESSO's average_pp; None if that cannot be.

    With weights w = (j + ½) / (2l + 1), D = Σ w D_j and p = Σ w √(D_j / D) p_j.
    """
    groups = _pairs(given.momenta, j)
    strengths = np.diag(given.coupling)
    if groups is None or np.any(given.coupling != np.diag(strengths)):
        return None
    projectors = np.zeros((len(groups), given.projectors.shape[1]))
    means = np.zeros(len(groups))
    for i, (members, weights) in enumerate(groups):
        if strengths[members].min() < 0 < strengths[members].max():
            return None
        means[i] = weights @ strengths[members]
        shares = weights * np.sqrt(strengths[members] / (means[i] or 1))
        projectors[i] = shares @ given.projectors[members]
    momenta = [given.momenta[members[0]] for members, _ in groups]
    return ProjectorTables(momenta, projectors, np.diag(means))


def averaged_orbitals(given: Sequence[OrbitalTable], j: Sequence[float]) -> list[OrbitalTable]:
    """Σ_j (j + ½) / (2l + 1) χ_j of each shell; none at all if some j lacks its partner.

    As in Quantum ESPRESSO, they are not normalised again.
    """
    orbitals = []
    for members, weights in _pairs([orbital.l for orbital in given], j) or ():
        rows = np.array([given[i].values for i in members])
        occupations = [given[i].occupation for i in members]
        electrons = sum(count for count in occupations if count > 0) or max(occupations)
        values = (weights * np.sign(rows @ rows[0])) @ rows
        orbitals.append(replace(given[members[0]], occupation=electrons, values=values))
    return orbitals


def _sides(momenta: Sequence[int], j: Sequence[float]) -> Array:
    """+1 for j = l + ½ and for s, and -1 for j = l - ½."""
    sides = np.where(np.equal(momenta, 0), 1, 2 * np.subtract(j, momenta))
    if np.any(np.abs(np.abs(sides) - 1) > 1e-6):
        raise Damaged("it has a j that is not l ± 1/2")
    return np.sign(sides)


def _pairs(momenta: Sequence[int], j: Sequence[float]) -> list[tuple[list[int], Array]] | None:
    """The indices and weights of each s function, and of the n-th functions of j = l ± ½.

    None if a function is left over.
    """
    sides = _sides(momenta, j)
    groups = []
    for l in set(momenta):
        upper, lower = (
            [i for i, m in enumerate(momenta) if m == l and sides[i] == side] for side in (1, -1)
        )
        if l == 0:
            groups += [([i], np.ones(1)) for i in upper]
        elif len(upper) == len(lower):
            weights = np.array([l + 1, l]) / (2 * l + 1)
            groups += [(list(pair), weights) for pair in zip(upper, lower, strict=True)]
        else:
            return None
    return sorted(groups, key=lambda group: min(group[0]))
