"""Small matrices along the axes of cubes, against NumPy's contractions."""

import numpy as np
import pytest

from pufe_mpi.kernels.cubes import CubeMaps
from pufe_mpi.kernels.library import SignatureError

# Lengths below, at and beyond whole vectors and whole patches of the products
EDGES = [(1, 2, 3), (4, 5, 6), (17, 7, 13), (3, 12, 16)]


def test_maps_and_their_transposes():
    rng = np.random.default_rng(0)
    matrices = [
        [rng.normal(size=shape) for shape in zip(after, before, strict=True)]
        for before, after in zip(EDGES, EDGES[::-1], strict=True)
    ]
    cubes = [rng.normal(size=edges) for edges in EDGES]
    expected = [
        np.einsum("ai,bj,ck,ijk->abc", *by_axis, cube, optimize=True)
        for by_axis, cube in zip(matrices, cubes, strict=True)
    ]
    maps = CubeMaps(matrices)
    field = np.concatenate(cubes, axis=None)
    image = maps.apply(field)
    np.testing.assert_allclose(image, np.concatenate(expected, axis=None), atol=1e-11)
    other = rng.normal(size=len(image))
    assert maps.apply(other, transposed=True) @ field == pytest.approx(other @ image, rel=1e-11)
    with pytest.raises(SignatureError, match="^map_cubes: field must have the shape"):
        maps.apply(field[1:])


def test_gradients_and_their_adjoint():
    rng = np.random.default_rng(0)
    matrices = [[rng.normal(size=(n, n)) for n in edges] for edges in EDGES]
    cubes = [rng.normal(size=edges) for edges in EDGES]
    slopes = [
        np.concatenate(
            [
                np.moveaxis(np.tensordot(by_axis[axis], cube, (1, axis)), 0, axis)
                for by_axis, cube in zip(matrices, cubes, strict=True)
            ],
            axis=None,
        )
        for axis in range(3)
    ]
    maps = CubeMaps(matrices)
    dual = rng.normal(size=(3, 3))
    field = np.concatenate(cubes, axis=None)
    gradient = maps.gradient(dual, field)
    np.testing.assert_allclose(gradient, dual @ slopes, atol=1e-12)
    flux = rng.normal(size=gradient.shape)
    weights = rng.uniform(0.5, 1.5, len(field))
    adjoint = maps.gradient_adjoint(dual, flux, weights)
    assert weights @ (adjoint * field) == pytest.approx(
        np.sum(weights * flux * gradient), rel=1e-11
    )
