"""A piecewise field as flat arrays in mesh order, which no partition shows through."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.mesh.resampling import PiecewiseField
from pufe_mpi.mesh.rule import Grading, Rule
from pufe_mpi.parallel import Comm, even_bounds
from pufe_mpi.storage.hdf5 import Runs

INDEX = ("rule_sizes", "rule_closed", "focus_counts", "foci", "element_checksums")


def flatten(field: PiecewiseField, comm: Comm) -> tuple[dict[str, Array], int, Runs]:
    """The index of all elements, the number of all values, and this rank's runs of them."""
    flat = {
        element: np.ascontiguousarray(values, "<f8").ravel()
        for element, (_, values) in field.pieces.items()
    }
    own = {
        element: (
            [(rule.size, rule.closed, rule.grading.foci) for rule in rules],
            zlib.crc32(flat[element].data),
        )
        for element, (rules, _) in field.pieces.items()
    }
    known = {element: entry for part in comm.allgather(own) for element, entry in part.items()}
    axes, checksums = zip(
        *(known[element] for element in range(int(np.prod(field.mesh)))), strict=True
    )
    sizes, closed, foci = zip(*(rule for rules in axes for rule in rules), strict=True)
    index = {
        "rule_sizes": np.array(sizes, "<i4").reshape(-1, 3),
        "rule_closed": np.array(closed, "u1").reshape(-1, 3),
        "focus_counts": np.array([len(rows) for rows in foci], "<i4").reshape(-1, 3),
        "foci": np.concatenate(foci).astype("<f8"),
        "element_checksums": np.array(checksums, "<u4"),
    }
    offsets = _offsets(index, field.components)
    return (
        index,
        int(offsets[-1]),
        [(int(offsets[element]), values) for element, values in flat.items()],
    )


def read_share(
    index: Mapping[str, Array], values: Any, mesh: list[int], components: int, comm: Comm
) -> PiecewiseField:
    """This rank's even share of the elements, from the dataset `values`.

    Raises ValueError if they are damaged.
    """
    offsets = _offsets(index, components)
    sizes = index["rule_sizes"]
    closed = index["rule_closed"]
    foci = np.split(index["foci"], np.cumsum(index["focus_counts"])[:-1])
    pieces = {}
    for element in range(*even_bounds(len(sizes), comm.size)[comm.rank : comm.rank + 2]):
        flat = values[offsets[element] : offsets[element + 1]]
        if zlib.crc32(flat) != index["element_checksums"][element]:
            raise ValueError(f"the density of element {element} fails its checksum")
        x, y, z = (
            Rule(Grading(foci[3 * element + i]), int(sizes[element, i]), bool(closed[element, i]))
            for i in range(3)
        )
        pieces[element] = (x, y, z), flat.reshape(components, *sizes[element])
    return PiecewiseField((mesh[0], mesh[1], mesh[2]), components, pieces)


def _offsets(index: Mapping[str, Array], components: int) -> Array:
    return np.concatenate(
        [[0], np.cumsum(components * index["rule_sizes"].prod(1, dtype=np.int64))]
    )
