"""Lattice vectors from lengths and angles."""

from collections.abc import Sequence

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError

_SAME_CELL = 0.01  # a strain above the rounding of a file's matrix
_SAME_FRAME = 1e-4  # radians, likewise
_P = ((2, 0, 0), (0, 2, 0), (0, 0, 2))
_C = ((1, 1, 0), (-1, 1, 0), (0, 0, 2))
_I = ((1, 1, 1), (-1, 1, 1), (-1, -1, 1))
# pw.x's lattices, from INPUT_PW. ibrav: the celldm that give b/a, c/a and the cosines of bc, ac and
# ab (0 where the ratio is 1 or the angle right), and twice the primitive vectors in terms of those
# of that cell.
_IBRAV = {
    1: ((0, 0, 0, 0, 0), _P),
    2: ((0, 0, 0, 0, 0), ((-1, 0, 1), (0, 1, 1), (-1, 1, 0))),
    3: ((0, 0, 0, 0, 0), _I),
    -3: ((0, 0, 0, 0, 0), ((-1, 1, 1), (1, -1, 1), (1, 1, -1))),
    4: ((0, 3, 0, 0, 0), _P),
    5: ((0, 0, 4, 4, 4), _P),
    -5: ((0, 0, 4, 4, 4), _P),
    6: ((0, 3, 0, 0, 0), _P),
    7: ((0, 3, 0, 0, 0), ((1, -1, 1), (1, 1, 1), (-1, -1, 1))),
    8: ((2, 3, 0, 0, 0), _P),
    9: ((2, 3, 0, 0, 0), _C),
    -9: ((2, 3, 0, 0, 0), ((1, -1, 0), (1, 1, 0), (0, 0, 2))),
    91: ((2, 3, 0, 0, 0), ((2, 0, 0), (0, 1, -1), (0, 1, 1))),
    10: ((2, 3, 0, 0, 0), ((1, 0, 1), (1, 1, 0), (0, 1, 1))),
    11: ((2, 3, 0, 0, 0), _I),
    12: ((2, 3, 0, 0, 4), _P),
    -12: ((2, 3, 0, 5, 0), _P),
    13: ((2, 3, 0, 0, 4), ((1, 0, -1), (0, 2, 0), (1, 0, 1))),
    -13: ((2, 3, 0, 5, 0), _C),
    14: ((2, 3, 4, 5, 6), _P),
}


def cell_of(lengths: Sequence[float], angles: Sequence[float]) -> Array:
    """a along x and b in the xy plane. The angles, in degrees, are those of bc, ac and ab."""
    if not (min(lengths) > 0 and 2 * max(angles) < sum(angles) < 360):
        raise InputError(
            f"the lengths and angles {[*map(float, (*lengths, *angles))]} give a flat cell; "
            "correct them"
        )
    alpha, beta, gamma = np.round(np.cos(np.radians(angles)), 15)
    directions = np.linalg.cholesky([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    return directions * np.array(lengths)[:, None]


def turn_to_frame(cell: Array, matrix: Array, name: str) -> Array:
    """The orthogonal T for which `cell` @ T has the columns of `matrix` as its lattice vectors.

    A file's `matrix`, from lattice to Cartesian coordinates, has few digits, so only its
    orientation is kept.
    """
    deformation = np.linalg.solve(cell, matrix.T)
    left, stretches, right = np.linalg.svd(deformation)
    if np.abs(stretches - 1).max() > _SAME_CELL:
        raise InputError(f"{name} contradicts the cell's lengths and angles; correct one of them")
    turn = left @ right
    return np.eye(3) if np.allclose(turn, np.eye(3), atol=_SAME_FRAME) else turn


def star(cosine: float, first: float) -> Array:
    """Three unit vectors around z, with this cosine between them.

    The first has the azimuth `first`, in degrees.
    """
    azimuths = np.radians(first + np.array([0, 120, 240]))
    radius = np.sqrt(2 * (1 - cosine) / 3)
    return np.column_stack(
        [radius * np.cos(azimuths), radius * np.sin(azimuths), [np.sqrt(1 - radius**2)] * 3]
    )


def from_spherical(size: Array, polar: Array, azimuth: Array) -> Array:
    """Cartesian vectors (n, 3), from their sizes and their angles in degrees."""
    theta = np.radians(polar)
    phi = np.radians(azimuth)
    directions = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    return (size * np.array(directions)).T


def espresso_cell(ibrav: int, celldm: dict[int, float]) -> Array:
    """In units of celldm(1)."""
    if ibrav not in _IBRAV:
        raise InputError(
            f"ibrav = {ibrav} is no lattice of pw.x; give 0 or one of {', '.join(map(str, _IBRAV))}"
        )
    places, halves = _IBRAV[ibrav]
    for place in filter(None, places[:2]):
        if not celldm.get(place):
            raise InputError(
                f"ibrav = {ibrav} needs celldm({place}), or {' ABC'[place]} beside A; give it"
            )
    cosines = [
        -0.5 if (ibrav, axis) == (4, 2) else celldm.get(place, 0.0)
        for axis, place in enumerate(places[2:])
    ]
    lengths = [1.0, *(celldm[place] if place else 1.0 for place in places[:2])]
    cell = cell_of(lengths, np.degrees(np.arccos(np.clip(cosines, -1, 1))))
    if ibrav == 5:
        return star(cosines[0], -30)
    if ibrav == -5:  # the same star around (1, 1, 1)
        along = np.sqrt(1 + 2 * cosines[0])
        across = np.sqrt(1 - cosines[0])
        return (along + across) / 3 - across * np.eye(3)
    return np.array(halves) @ cell / 2
