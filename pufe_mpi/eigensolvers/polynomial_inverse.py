"""The inverse of a matrix that repeats from node to node of the mesh, by Fourier transforms over
the nodes."""

import numpy as np

from pufe_mpi.arrays import Array, is_single, single
from pufe_mpi.kernels.library import call
from pufe_mpi.matrices.discretisation import Discretisation
from pufe_mpi.mesh.symbol import symbol
from pufe_mpi.parallel import even_bounds, exchange


class PolynomialInverse:
    """P⁻¹, for the polynomials' block P whose stencil is `couplings`. Each rank transforms some
    whole vectors."""

    def __init__(self, basis: Discretisation, couplings: Array, kpoint: Array) -> None:
        rows = basis.rows
        mesh = basis.space.mesh
        self._slots = couplings.shape[1]
        self._comm = rows.comm
        self._own = np.flatnonzero(rows.own_numbers < basis.space.polynomials)
        self._unscale = 1 / basis.scale[rows.start + self._own]
        self._counts = self._slots * np.diff(rows.element_bounds)
        self._nodes = np.array(mesh.shape), self._slots, mesh.places_on_curve
        bounds = even_bounds(mesh.size, rows.comm.size)
        angles = (
            2 * np.pi * (kpoint + mesh.origins[slice(*bounds[rows.comm.rank :][:2])]) / mesh.shape
        )
        inverses = np.empty((mesh.size, self._slots, self._slots), complex)
        rows.comm.Allgatherv(
            np.linalg.inv(symbol(couplings, angles)), [inverses, np.diff(bounds) * self._slots**2]
        )
        waves = [
            np.exp(-2j * np.pi / n * np.outer(k + np.arange(n), range(n))) / np.sqrt(n)
            for k, n in zip(kpoint, mesh.shape, strict=True)
        ]
        self._factors = [
            np.concatenate([*waves, *(wave.conj().T for wave in waves)], None),
            inverses,
        ]

    def keep_single(self) -> None:
        """From now on, loads are in single precision."""
        self._factors = list(map(single, self._factors))

    def add(self, images: Array, loads: Array) -> None:
        """images += P⁻¹ loads, on the polynomials' rows of both (own rows, m). Two real vectors
        make a complex one."""
        assert is_single(loads) == is_single(images) == is_single(self._factors[0])
        comm = self._comm
        prefix = "rough_" * is_single(loads)
        real = loads.real.dtype
        loads = np.ascontiguousarray(loads).view(real)
        images = images.view(real)
        count = loads.shape[1]
        lanes = 32 // real.itemsize
        width = lanes * max(-(-count // (lanes * comm.size)), 1)
        by_rank = np.empty((comm.size * len(self._own), width), real)
        counts = np.full(comm.size, len(self._own))
        layout = len(self._own), self._own, self._unscale, count, comm.size, width
        call(prefix + "split_columns", *layout, loads, by_rank)
        whole = exchange(comm, by_rank, counts, self._counts)
        if comm.rank * width < count:
            work = np.empty((2 * len(self._nodes[2]) + self._slots, width), real)
            call(prefix + "solve_on_lattice", *self._nodes, *self._factors, width, whole, work)
        call(prefix + "add_columns", *layout, images, exchange(comm, whole, self._counts, counts))
