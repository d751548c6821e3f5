"""The shared basis and robust weights, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._fit._regression import ColorBasis, robust_weights, smoothed
from skregot.color._palette import weighted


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


def test_robust_weights_are_the_slope_of_the_geman_mcclure_loss():
    squares = np.linspace(0.01, 30, 3000)
    loss = 4 * squares / (4 + squares)
    assert_allclose(robust_weights(squares**0.5, 2), np.gradient(loss, squares), atol=3e-3)


@pytest.mark.parametrize("width", [0, 0.1, 10])
def test_smoothing_keeps_an_affine_map(width):
    rng = np.random.default_rng(0)
    palette = weighted(rng.random((60, 3)), rng.random(60))
    ends = 0.1 + palette.colors @ rng.normal(size=(3, 3))
    assert_allclose(smoothed(palette, ends, width), ends, atol=1e-4)
