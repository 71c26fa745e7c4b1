import numpy as np
from crystals import Parts, alloy

from pufe_mpi.basis.shell_integrals import ShellIntegrals
from pufe_mpi.kernels.spline import RadialSpline
from pufe_mpi.mesh.placement import Derivatives, ShellSet


def test_fitted_tails_match_plain_quadrature():
    parts = Parts(alloy(basis={"order": 5}))
    element = parts.basis.elements[1]
    crystal = parts.functional.system.crystal
    wide = [
        RadialSpline.of(lambda r, l=l: r**l * (1 - (r / 9) ** 2) ** 6, 9.0, l) for l in range(3)
    ]
    placement = ShellSet(element.mesh, crystal, {"Al": wide, "Li": wide[:1]}).on(1)
    rng = np.random.default_rng(0)
    found = []
    pull = rng.normal(size=(element.size, placement.sizes.sum()))
    for tails in (True, False):
        integrals = ShellIntegrals(element, placement, tails)
        derivatives = Derivatives(np.zeros((2, 3)), np.eye(3))
        cubes = np.zeros((2, *(rule.size for rule in element.rules)))
        integrals.expand(pull[:2].T, cubes)
        integrals.add_derivatives(derivatives, pull)
        found.append((integrals.matrix(), cubes, derivatives.positions, derivatives.strain))
    for fitted, plain in zip(*found, strict=True):
        assert 0 < np.abs(fitted - plain).max() < 2e-3 * np.abs(plain).max()
