"""The shared basis and robust weights, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._fit._regression import ColorBasis, biweight


@pytest.mark.parametrize("n_rbfs", [0, 5])
@pytest.mark.parametrize("d", [1, 2, 3, 7])
def test_each_channel_has_its_own_offset_gain_and_gamma(d, n_rbfs):
    rng = np.random.default_rng(d)
    colors = rng.uniform(0.1, 1, (200, d))
    basis = ColorBasis(colors, n_rbfs)
    values = basis(colors)
    assert np.array_equal(np.unique(basis.of_channel), np.arange(len(values)))
    theta = rng.normal(size=(d, 3))
    expected = theta[:, 0] + theta[:, 1] * colors + theta[:, 2] * colors * np.log(colors)
    assert_allclose(basis.combined(theta, values), expected, atol=5e-3)


def test_mixes_leave_greys_alone_and_span_every_hue():
    colors = np.random.default_rng(0).random((200, 3))
    basis = ColorBasis(colors)
    chroma = colors - colors.mean(axis=1, keepdims=True)
    assert_allclose(colors @ basis.mixes @ basis.mixes.T, chroma, atol=1e-6)


def test_the_biweight_falls_from_one_to_zero_at_its_cutoff():
    assert_allclose(biweight(np.array([0, -1, 1, 2, 5]), 2), [1, 9 / 16, 9 / 16, 0, 0])
