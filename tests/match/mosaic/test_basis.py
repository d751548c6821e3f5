"""A mosaic's corrections, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._match.mosaic._basis import CorrectionBasis


@pytest.fixture(params=[1, 3, 7])
def colors(request):
    return np.random.default_rng(0).uniform(0.05, 1, (500, request.param))


def test_the_normal_equations_recover_a_small_correction(colors):
    basis, rng = CorrectionBasis(colors), np.random.default_rng(1)
    theta = rng.normal(0, 0.01, (colors.shape[1], basis.count))
    moved = basis.moved(colors, theta)
    grams, right_sides = basis.normal_equations(np.array([colors, moved]), rng.random(len(colors)))
    found = np.linalg.solve(grams + 1e-9 * np.eye(basis.count), right_sides[..., None])[..., 0]
    assert np.abs(moved - colors).max() > 1e-3
    assert_allclose(basis.moved(colors, found), moved, atol=1e-4)


@pytest.mark.parametrize(("gain", "n_steps"), [(0.2, 1), (-1.0, 4)])
def test_a_gain_compounds_over_eulers_steps(colors, gain, n_steps):
    basis = CorrectionBasis(colors)
    theta = np.zeros((colors.shape[1], basis.count))
    theta[:, 1] = 1
    theta *= gain / basis.steepness(theta)
    assert_allclose(basis.moved(colors, theta), colors * (1 + gain / n_steps) ** n_steps, atol=1e-6)
