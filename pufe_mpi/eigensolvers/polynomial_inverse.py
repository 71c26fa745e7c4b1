"""The inverse of a matrix that repeats from node to node of the mesh, by Fourier transforms."""

from math import ceil

import numpy as np

from pufe_mpi.arrays import Array, as_real, is_single, require_int32, single
from pufe_mpi.kernels import signatures
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.matrices.rows import SMALLER_BASIS
from pufe_mpi.mesh.mesh import Mesh
from pufe_mpi.mesh.symbol import symbol
from pufe_mpi.parallel import Comm, even_bounds, exchange


class PolynomialInverse:
    """P⁻¹, for the polynomials' block P whose stencil is `couplings`.

    The ranks trade their rows of all vectors for all rows of some, and each transforms those.
    """

    def __init__(self, basis: Discretisation, couplings: Array, kpoint: Array) -> None:
        rows = basis.rows
        mesh = basis.space.mesh
        self._comm = rows.comm
        self._polynomial_rows = np.flatnonzero(rows.own_numbers < basis.space.polynomials)
        self._unscale = 1 / basis.scale[rows.start + self._polynomial_rows]
        self._rows_by_rank = couplings.shape[1] * np.diff(rows.element_bounds)
        self._most_rows = rows.comm.size * int(self._rows_by_rank.max())  # in an exchange
        self._mesh_shape = np.array(mesh.shape)
        self._node_places = mesh.places_on_curve
        # The ranks of a group ask for the same k-points in turn, so all find one kept or none.
        self._inverses = basis.fourier_factors.get(
            tuple(kpoint), lambda: _inverse_symbols(mesh, couplings, kpoint, rows.comm)
        )
        self._waves = _fourier_matrices(mesh, kpoint)

    def keep_single(self) -> None:
        """From now on, loads are in single precision."""
        self._inverses = single(self._inverses)
        self._waves = single(self._waves)

    def add(self, images: Array, loads: Array) -> None:
        """images += P⁻¹ loads, on the polynomials' rows of both (own rows, m).

        Two real vectors are transformed as one complex one.
        """
        if images.shape != loads.shape:
            raise ValueError(f"images {images.shape} and loads {loads.shape} differ in shape")
        comm = self._comm
        in_single = is_single(self._inverses)
        loads = as_real(np.ascontiguousarray(loads))
        columns = loads.shape[1]
        lanes = signatures.VECTOR_BYTES // loads.itemsize
        width = lanes * max(ceil(columns / (lanes * comm.size)), 1)  # columns to a rank
        layout = {"own": self._polynomial_rows, "scale": self._unscale, "ranks": comm.size}
        own_counts = np.full(comm.size, len(self._polynomial_rows))

        by_rank = np.empty((comm.size * len(self._polynomial_rows), width), loads.dtype)
        signatures.split_columns[in_single](**layout, loads=loads, by_rank=by_rank)
        whole_vectors = exchange(comm, by_rank, own_counts, self._rows_by_rank, self._most_rows)
        if comm.rank * width < columns:
            signatures.solve_on_lattice[in_single](
                shape=self._mesh_shape,
                places=self._node_places,
                waves=self._waves,
                inverses=self._inverses,
                values=whole_vectors,
            )
        solved = exchange(comm, whole_vectors, self._rows_by_rank, own_counts, self._most_rows)
        signatures.add_columns[in_single](**layout, images=as_real(images), by_rank=solved)


def _inverse_symbols(mesh: Mesh, couplings: Array, kpoint: Array, comm: Comm) -> Array:
    """(waves, slots, slots): the inverse of P for each wave on the nodes. The ranks share them."""
    slots = couplings.shape[1]
    require_int32(mesh.size * slots**2, "entries of the preconditioner", SMALLER_BASIS)
    bounds = even_bounds(mesh.size, comm.size)
    own_waves = mesh.origins[bounds[comm.rank] : bounds[comm.rank + 1]]
    angles = 2 * np.pi * (kpoint + own_waves) / mesh.shape
    own_inverses = np.linalg.inv(symbol(couplings, angles))
    inverses = np.empty((mesh.size, slots, slots), complex)
    comm.Allgatherv(own_inverses, [inverses, np.diff(bounds) * slots**2])
    return inverses


def _fourier_matrices(mesh: Mesh, kpoint: Array) -> Array:
    """The unitary transform along each axis, and then their inverses, in one flat array."""
    forward = [
        np.exp(-2j * np.pi / n * np.outer(k + np.arange(n), range(n))) / np.sqrt(n)
        for k, n in zip(kpoint, mesh.shape, strict=True)
    ]
    backward = [matrix.conj().T for matrix in forward]
    return np.concatenate(forward + backward, axis=None)
