"""The moduli of a polycrystal, from an elastic tensor (6, 6) in Voigt's form."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.inputs.schema import Table
from pufe_mpi.lattice_response.elastic import MANDEL

_DILATION = np.array([1, 1, 1, 0, 0, 0]) / np.sqrt(3)


def principal_stiffnesses(tensor: Array) -> Array:
    """Kelvin's eigenvalues, rising. They do not depend on the axes, and are positive if stable."""
    return np.linalg.eigvalsh(tensor * np.outer(MANDEL, MANDEL))


def averages(tensor: Array) -> Table:
    """Voigt's for a uniform strain, Reuss's for a uniform stress, and Hill's mean.

    The tensor must be positive definite.
    """

    def isotropic(matrix: Array) -> Array:
        """The orientational mean's eigenvalues: for the dilation, and for the five shears."""
        dilation = _DILATION @ matrix @ _DILATION
        return np.array([dilation, (np.trace(matrix) - dilation) / 5])

    stiffness = tensor * np.outer(MANDEL, MANDEL)
    voigt = isotropic(stiffness) / [3, 2]
    reuss = 1 / isotropic(np.linalg.inv(stiffness)) / [3, 2]
    return {
        name: {
            "bulk_modulus_gpa": bulk,
            "shear_modulus_gpa": shear,
            "young_modulus_gpa": 9 * bulk * shear / (3 * bulk + shear),
            "poisson_ratio": (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear),
        }
        for name, (bulk, shear) in {
            "voigt": voigt,
            "reuss": reuss,
            "hill": (voigt + reuss) / 2,
        }.items()
    }
