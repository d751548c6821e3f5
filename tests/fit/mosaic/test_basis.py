"""The kernels of a mosaic's correction basis, against its formulas in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._fit.mosaic._basis import CorrectionBasis


def evaluated(basis, colors):
    """The basis (d, count, n), in double precision."""
    shapes = basis._shapes
    x = (colors / basis.units).clip(shapes.mean - 6, shapes.mean + 6)
    along = (x.T[:, None] - shapes.knots[..., None]) ** 2
    rbfs = np.exp(shapes.rbf_factor * ((x - shapes.centres[:, None]) ** 2).sum(axis=2))
    return np.array(
        [
            np.vstack(
                [
                    np.full(len(x), 0.04 * max(2 * abs(shapes.mean[c]), 1)),
                    0.3 * own,
                    0.2 * own * np.log(np.abs(own) + 1e-9),
                    (x @ shapes.mixes).T,
                    0.008 * np.exp(shapes.knot_factors[c] * along[c]),
                    0.005 * rbfs,
                ]
            )
            for c, own in enumerate(x.T)
        ]
    )


@pytest.fixture(params=[(1, 1), (3, 128), (3, 301), (7, 50)], ids=str)
def case(request):
    (d, n), rng = request.param, np.random.default_rng(0)
    colors = rng.uniform(-0.1, 1.2, (n, d))
    colors[n // 2] = 50  # beyond where the basis is constant
    return CorrectionBasis(rng.random((500, d))), colors, rng


def test_normal_equations_are_those_of_weighted_least_squares(case):
    basis, colors, rng = case
    others, weights = colors + rng.normal(0, 0.05, colors.shape), rng.random(len(colors))
    values = evaluated(basis, (colors + others) / 2)
    targets = ((others - colors) / basis.units).T[:, None]
    expected = (values * weights) @ np.hstack([values, targets]).swapaxes(1, 2)
    found = basis.normal_equations(np.array([colors, others]), weights)
    assert_allclose(found, expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("steepness", "n_steps"), [(0.2, 1), (1.0, 4)])
def test_colours_move_by_eulers_steps(case, steepness, n_steps):
    basis, colors, rng = case
    factors = rng.normal(size=(colors.shape[1], basis.count))
    factors *= steepness / basis.steepness(factors)
    found, expected = basis.moved(colors, factors), colors
    for _ in range(n_steps):
        moves = np.einsum("ck,ckn->nc", factors, evaluated(basis, expected))
        expected = expected + moves * basis.units / n_steps
    assert_allclose(found, expected, atol=1e-6)
