"""How much memory a run will need, and whether the machine has it."""

import os
from pathlib import Path

import numpy as np

from pufe_mpi.bands.strategy import Strategy
from pufe_mpi.basis.layout import Layout
from pufe_mpi.errors import InputError
from pufe_mpi.kernels.shells import GRADIENTS
from pufe_mpi.kohn_sham.problem import Problem
from pufe_mpi.matrices.discretisation import KEPT_BYTES
from pufe_mpi.mesh.shapes import serendipity
from pufe_mpi.model.settings import BasisSettings
from pufe_mpi.parallel import Comm, together
from pufe_mpi.xc.functional import get_functional

_PYTHON_BYTES = 1.5e8  # the interpreter and its libraries


def least_bytes(basis: BasisSettings, bands: int) -> float:
    """Over all ranks, for the polynomials alone. It is known before anything is laid out."""
    assert basis.mesh and basis.order
    shapes = serendipity(basis.order)
    an_element = 8 * len(shapes) ** 2 + 200 * (basis.order + 3) ** 3 + 8 * shapes.per_node * bands
    return float(np.prod(basis.mesh, dtype=float)) * an_element


def peak_bytes(
    problem: Problem, layout: Layout, bands: int, strategy: Strategy, ranks: int, tabulated: float
) -> float:
    """Of one rank: fields on the points, matrices, and the eigensolver's vectors.

    The enrichments' values would take `tabulated` bytes more; a meta-GGA keeps their gradients.
    """
    model = problem.model
    group = ranks // strategy.groups
    fields = 14 + 18 * model.spin_components
    gradients = 0.0
    if get_functional(model.xc).needs_tau:
        fields += 22 * model.spin_components
        gradients = min(3 * tabulated, KEPT_BYTES[GRADIENTS])
    on_points = (8 * layout.points * fields + 4 * layout.entries) / ranks + gradients
    matrices = (18 + 10 * model.spin_components) * layout.entries / group

    scalar = 16 if problem.kpoints.any() or model.spinors else 8
    size = model.spinor_size * layout.space.size
    eigenproblems = problem.spins * -(-len(problem.kpoints) // strategy.groups)
    vectors = scalar * size * bands * (eigenproblems + 10) / group
    if strategy.method == "dense":
        vectors += scalar * size**2 * 12
    return _PYTHON_BYTES + on_points + matrices + vectors


def check_memory(bytes_a_rank: float, comm: Comm) -> None:
    ranks_here = comm.allgather(os.uname().nodename).count(os.uname().nodename)

    def check() -> None:
        needed = bytes_a_rank * ranks_here
        available = machine_bytes()
        if needed > available:
            raise InputError(
                f"the run needs about {needed / 1e9:.0f} GB on a node with {available / 1e9:.0f} "
                "GB; spread it over more nodes, or lower basis.mesh, basis.order or solver.bands, "
                "or raise basis.accuracy"
            )

    together(comm, check)


def machine_bytes() -> float:
    """The node's memory, or the container's limit if that is lower."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
