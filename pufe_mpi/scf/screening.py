"""Thomas-Fermi models of the charge that screens a residual density, for the mixer."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.coulomb.poisson import PoissonSpace
from pufe_mpi.kohn_sham.system import System
from pufe_mpi.mesh.grid import contract

_SCREENING2 = 0.8  # 1/bohr²: a typical Thomas-Fermi wavenumber k, squared
_SURFACE_DENSITY = 2e-3  # electrons/bohr³, at which k² is halved
# 1/bohr: orders of the Poisson space for each bohr of an element; only long waves are screened
_WAVENUMBER = 1.2
_REDUCTION = 1e-6  # of the squared residual
_MAX_ITERATIONS = 60


class Kerker:
    """k is the same everywhere. Residuals are given as coefficients in `poisson`."""

    # what a step leaves unscreened: in a metal, in an insulator
    long_wave_share = {True: 0.03, False: 0.25}

    def __init__(self, poisson: PoissonSpace) -> None:
        self.poisson = poisson

    def charge(self, waves: Array) -> Array:
        q2 = self.poisson.wavenumbers2
        return self.poisson.synthesise((q2 > 0) * _SCREENING2 / (q2 + _SCREENING2) * waves)


class LocalScreening(Kerker):
    """k follows the density, so that vacuum neither screens nor gains charge.

    (-∇² + k²) φ = R, and the charge is k² φ.
    φ is so coarse that every rank solves for all of it.
    """

    long_wave_share = {True: 0.0, False: 0.25}

    def __init__(self, poisson: PoissonSpace, density: Array) -> None:
        super().__init__(poisson)
        matter = density.clip(0)
        self._k2 = _SCREENING2 * matter / (matter + _SURFACE_DENSITY)
        self._tables = [axis.on_gauss_points() for axis in (poisson.y, poisson.x, poisson.z)]
        k2, ones = (
            self._sample(poisson.gathered(poisson.analyse(x)))
            for x in (self._k2, np.ones_like(density))
        )
        self._coarse_k2 = (k2 / ones).clip(0)
        self._q2 = poisson.gathered(poisson.wavenumbers2)

    def _sample(self, coefficients: Array) -> Array:
        return contract(coefficients, *(table.T for table in self._tables))

    def charge(self, waves: Array) -> Array:
        poisson = self.poisson
        charge = self._k2 * poisson.synthesise(self._solve(poisson.gathered(waves))[poisson.own])
        net_share = poisson.grid.integrate(charge) / poisson.grid.integrate(self._k2)
        return charge - self._k2 * net_share

    def _solve(self, residual: Array) -> Array:
        """By conjugate gradients."""
        inverse = 1 / (self._q2 + contract(self._coarse_k2, *(table**2 for table in self._tables)))
        potential = np.zeros_like(residual)
        direction = inverse * residual
        size = first = np.vdot(residual, direction)
        for _ in range(_MAX_ITERATIONS):
            if size <= _REDUCTION * first:
                break
            image = contract(self._coarse_k2 * self._sample(direction), *self._tables)
            image = self._q2 * direction + image
            length = size / np.vdot(direction, image)
            potential = potential + length * direction
            residual = residual - length * image
            previous = size
            size = np.vdot(residual, inverse * residual)
            direction = inverse * residual + size / previous * direction
        return potential


def screening_space(system: System) -> PoissonSpace:
    """The space in which residual densities are measured and screened."""
    if not system.has_vacuum:
        return system.poisson
    spacing = np.linalg.norm(system.grid.mesh.edges, axis=1).max()
    order = min(int(_WAVENUMBER * spacing) + 2, system.poisson.order)
    # A periodic φ would put a field across a slab. It does too little to a molecule to matter.
    periodic = system.periodic | (system.model.coulomb != "slab")
    return system.frame.poisson(order, periodic.tolist())


def screening_for(system: System, poisson: PoissonSpace, density: Array) -> Kerker:
    return LocalScreening(poisson, density) if system.has_vacuum else Kerker(poisson)
