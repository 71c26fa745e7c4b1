"""With a centre of inversion, H and S are real at every k-point, in suitable combinations.

Inversion takes function i to ± its partner j. Together with time reversal it keeps k, so orbitals
can be chosen with u_j = ± conj(u_i), where u are the coefficients less the Bloch phases at the
functions' centres.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pufe_mpi.arrays import Array, is_single, single
from pufe_mpi.bands.solver import BandSolver
from pufe_mpi.basis.space import Space
from pufe_mpi.eigensolvers.eigenproblem import Eigenpairs, Precondition
from pufe_mpi.eigensolvers.iterative import SweepSolver
from pufe_mpi.eigensolvers.sweeps import Apply
from pufe_mpi.matrices.pairs import is_real
from pufe_mpi.model.settings import Calculation
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.methods import Methods

_STRAY = 0.01  # a starting vector whose imaginary part has more of its norm² counts as two


def applied(methods: Methods, calculation: Calculation, targets: Targets) -> Methods:
    return replace(methods, substitute=_in_real_form)


def _in_real_form(solver: BandSolver, kpoint: Array, usual: SweepSolver) -> SweepSolver:
    basis, rows = solver.basis, solver.basis.rows
    if basis.walk.inversion is None or is_real(kpoint):
        return usual
    if rows.comm.size > 1 or solver.spinor_size > 1 or solver.strategy.method != "sweeps":
        return usual
    numbers, signs = inverted(basis.space, basis.walk.inversion)
    partners = rows.of[numbers[rows.numbers]]
    form = RealForm(partners, signs[rows.numbers], solver.neighbours.phases(kpoint))
    return RealSweepSolver(usual, form)


def inverted(space: Space, shift: Array) -> tuple[Array, Array]:
    """Each function's image and its sign, under x → `shift` - x in mesh coordinates."""
    mesh, degrees = space.mesh, space.shapes.degrees
    nodes = np.rint(shift - mesh.origins[:, None] - (degrees > 0)).astype(int).reshape(-1, 3)
    numbers = [mesh.wrap(nodes)[0] * len(degrees) + np.tile(range(len(degrees)), mesh.size)]
    parities = [np.tile(degrees.sum(1), mesh.size)]
    places = space.crystal.scaled_positions
    for symbol, place in zip(space.crystal.symbols, places, strict=True):
        misfits = shift / mesh.shape - place - places
        partner = np.abs(misfits - np.rint(misfits)).sum(1).argmin()
        momenta = np.array([shell.spline.l for shell in space.recipe.shells[symbol]], int)
        numbers.append(np.arange(*space.atom_starts[partner : partner + 2]))
        parities.append(np.repeat(momenta, 2 * momenta + 1))
    return np.concatenate(numbers), (-1.0) ** np.concatenate(parities)


class RealForm:
    """The unitary V of one k-point for which Vᴴ H V is real, on one rank.

    `phases` are e^(ik·centre), by row.
    """

    def __init__(self, partners: Array, signs: Array, phases: Array) -> None:
        rows = np.arange(len(partners))
        root = np.sqrt(0.5)
        cases = [rows < partners, rows > partners]
        own = phases * np.select(cases, [root, -1j * signs * root], np.where(signs > 0, 1, 1j))
        other = phases * np.select(cases, [1j * root, signs * root], 0)
        self._partners = partners
        self._forth = np.array([own, other])[:, :, None]
        self._back = np.array([own, other[partners]]).conj()[:, :, None]

    def to_complex(self, vectors: Array) -> Array:
        return self._mixed(self._forth, vectors)

    def spanning(self, vectors: Array) -> Array:
        """Real vectors that stand for complex ones of any phase."""
        turned = self._mixed(self._back, vectors)
        turned *= np.exp(-0.5j * np.angle((turned**2).sum(0)))
        stray = (turned.imag**2).sum(0) > _STRAY * (turned.real**2).sum(0)
        return np.hstack([turned.real, turned.imag[:, stray]])

    def apply(self, operators: Callable[[Array], Sequence[Array]], vectors: Array) -> list[Array]:
        """Vᴴ M V times real `vectors`, for each operator M.

        Two of them make one complex vector, at half the work.
        """
        count = vectors.shape[1]
        even = np.hstack([vectors, vectors[:, :1]]) if count % 2 else np.ascontiguousarray(vectors)
        images = operators(self.to_complex(even.view(np.result_type(vectors, np.complex64))))
        return [
            np.ascontiguousarray(self._mixed(self._back, each).view(vectors.dtype)[:, :count])
            for each in images
        ]

    def precondition(self, inverse: Callable[[Array], Array], residuals: Array) -> Array:
        return self.apply(lambda block: [inverse(block)], residuals)[0]

    def _mixed(self, factors: Array, vectors: Array) -> Array:
        own, other = single(factors) if is_single(vectors) else factors
        mixed = other * vectors.take(self._partners, 0)
        mixed += own * vectors
        return mixed


class RealSweepSolver(SweepSolver):
    """The sweeps of `plain`, on real vectors."""

    def __init__(self, plain: SweepSolver, form: RealForm) -> None:
        super().__init__(plain.precondition, plain.from_atoms)
        self._form = form

    def iterate(
        self, apply: Apply, precondition: Precondition, start: Array, *rest: Any
    ) -> Eigenpairs:
        form = self._form
        real_apply = partial(form.apply, apply)
        real_precondition = partial(form.precondition, precondition)
        found = super().iterate(real_apply, real_precondition, form.spanning(start), *rest)
        return replace(found, vectors=form.to_complex(found.vectors))
