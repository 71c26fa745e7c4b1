"""orbitals.h5: coefficients by function, and the functions. docs/results.md gives the format."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.basis.hats import make_space
from pufe_mpi.basis.recipe import Recipe, Shell
from pufe_mpi.basis.space import Space
from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import Table
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.kohn_sham.stored_orbitals import StoredOrbitals
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.parallel import Comm, even_bounds, summed, together
from pufe_mpi.requirements import load_h5py
from pufe_mpi.storage import hdf5
from pufe_mpi.storage.result import check_format

FORMAT_VERSION = 1


def write_orbitals(path: Path, orbitals: StoredOrbitals, comm: Comm) -> None:
    """Replace `path` atomically, or raise an InputError on every rank and leave it as it was."""
    space = orbitals.space
    keys = sorted(orbitals.keys(comm))
    numbers = _own_run(space, comm)
    fetched = orbitals.fetch(comm, keys, numbers)
    own = [(block.shape[2], np.iscomplexobj(block)) for block in map(fetched.__getitem__, keys)]
    blocks, runs = [], []
    length = 0
    for key, (bands, is_complex) in zip(keys, own, strict=True):
        values = np.asarray(fetched.pop(key), "<c16" if is_complex else "<f8").ravel().view("<f8")
        row = orbitals.spinor_size * bands * (2 if is_complex else 1)
        runs += [(length + row * int(numbers[0]), values)] if len(numbers) else []
        length += row * space.size
        norm2 = comm.bcast(comm.allreduce(float(values @ values)))
        blocks.append({"key": key, "bands": bands, "complex": is_complex, "norm2": norm2})
    header = _space_table(space) | {
        "kpoints": orbitals.kpoints.tolist(),
        "spinor_size": orbitals.spinor_size,
        "blocks": blocks,
    }
    splines = [spline for own in space.recipe.splines.values() for spline in own]
    radial = np.concatenate([np.zeros(0), *(spline.samples for spline in splines)]).astype("<f8")
    arrays = {"header": np.array(json.dumps(header).encode()), "radial_functions": radial}
    attributes = {"format_version": FORMAT_VERSION, "checksum": _checksum(arrays)}
    hdf5.write_file(path, attributes, arrays, length, runs, comm, keep_previous=False)


def read_orbitals(path: Path, comm: Comm) -> StoredOrbitals:
    """Each rank gets a run of the functions."""
    cure = "delete it, and the run will find its orbitals again"

    def read() -> tuple[StoredOrbitals, list[float]]:
        try:
            with load_h5py().File(path, "r") as file:
                check_format(path, int(file.attrs["format_version"]), FORMAT_VERSION)
                return _contents(file, comm)
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError):
            raise InputError(f"{path}: it is damaged, or holds no orbitals; {cure}") from None

    orbitals, expected = together(comm, read)
    norms2 = np.array([np.vdot(block, block).real for block in orbitals.vectors.values()])
    if not np.allclose(summed(comm, norms2), expected, rtol=1e-9, atol=0):
        raise InputError(f"{path}: its coefficients are damaged; {cure}")
    return orbitals


def _contents(file: Any, comm: Comm) -> tuple[StoredOrbitals, list[float]]:
    arrays = {name: file[name][()] for name in ("header", "radial_functions")}
    if _checksum(arrays) != file.attrs["checksum"]:
        raise ValueError("the header fails the checksum")
    header = json.loads(arrays["header"])
    space = _stored_space(header, arrays["radial_functions"])
    numbers = _own_run(space, comm)
    first = int(numbers[0]) if len(numbers) else 0
    vectors = {}
    offset = 0
    for block in header["blocks"]:
        row = header["spinor_size"] * block["bands"] * (2 if block["complex"] else 1)
        values = file[hdf5.LONG][offset + row * first : offset + row * (first + len(numbers))]
        values = values.view(complex) if block["complex"] else values
        vectors[tuple(block["key"])] = values.reshape(-1, block["bands"])
        offset += row * space.size
    layout = np.array(header["kpoints"]), header["spinor_size"], numbers, np.ones(len(numbers))
    return StoredOrbitals(space, *layout, vectors), [block["norm2"] for block in header["blocks"]]


def _own_run(space: Space, comm: Comm) -> Array:
    return np.arange(*even_bounds(space.size, comm.size)[comm.rank : comm.rank + 2])


def _checksum(arrays: dict[str, Array]) -> int:
    return zlib.crc32(b"".join(np.asarray(array).tobytes() for array in arrays.values()))


def _space_table(space: Space) -> Table:
    recipe = space.recipe
    shells = {
        symbol: [(each.spline.l, len(each.spline.samples), each.support_radius) for each in own]
        for symbol, own in recipe.shells.items()
    }
    geometries = {
        name: {"cell": crystal.cell.tolist(), "scaled_positions": crystal.scaled_positions.tolist()}
        for name, crystal in (("crystal", space.crystal), ("anchor", space.anchor))
    }
    return geometries | {
        "symbols": space.crystal.symbols,
        "mesh": recipe.mesh,
        "order": recipe.order,
        "enrichment": recipe.enrichment,
        "shells": shells,
        "quadrature_tolerance": recipe.quadrature_tolerance,
        "poisson_order": recipe.poisson_order,
    }


def _stored_space(header: Table, radial: Array) -> Space:
    shells = {}
    for symbol, entries in header["shells"].items():
        own = []
        for l, length, support_radius in entries:
            samples, radial = np.split(radial, [length])
            own.append(Shell(RadialSpline(l, samples), support_radius))
        shells[symbol] = tuple(own)
    x, y, z = header["mesh"]
    integrals = header["quadrature_tolerance"], header["poisson_order"]
    recipe = Recipe((x, y, z), header["order"], header["enrichment"], shells, *integrals)
    crystal, anchor = (
        Crystal(
            np.array(each["cell"]), tuple(header["symbols"]), np.array(each["scaled_positions"])
        )
        for each in (header["crystal"], header["anchor"])
    )
    return make_space(recipe, anchor).move(crystal)
