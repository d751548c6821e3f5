"""Maps that are affine in logarithms, against their closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot.color._map import ColorMap, map_colors, reversed_map


def fitted(function, d=3, low=0.05):
    colors = np.random.default_rng(0).uniform(low, 0.9, (24, d))
    return ColorMap(colors, np.full(24, 1 / 24), function(colors) - colors, "log-affine")


@pytest.mark.parametrize("d", [1, 3, 4, 40])
def test_gains_hold_from_black_to_far_beyond_the_palette(d):
    gains = np.linspace(0.3, 2, d)
    colors = np.outer([0, 0.01, 0.5, 1, 50], np.ones(d))
    color_map = fitted(lambda x: gains * x, d)
    assert_allclose(map_colors(color_map, colors), gains * colors, rtol=1e-9, atol=1e-12)
    assert_allclose(map_colors(reversed_map(color_map), gains * colors), colors, atol=1e-9)
    half = map_colors(color_map._replace(strength=0.5), colors)
    assert_allclose(half, (1 + gains) / 2 * colors, atol=1e-9)


def test_a_gamma_and_crosstalk_are_followed_between_the_colours():
    def camera(colors):
        return np.exp(np.log(colors) @ [[1.2, 0.05, 0], [0, 1.1, -0.05], [0.05, 0, 1.25]])

    colors = np.random.default_rng(1).uniform(0.1, 0.85, (500, 3))
    assert np.abs(map_colors(fitted(camera), colors) - camera(colors)).mean() < 2 / 255


def test_a_gamma_does_not_blow_up_highlights():
    result = map_colors(fitted(lambda x: x**1.5, 1), np.array([[10.0], [1000.0]]))
    assert result[1] / result[0] == pytest.approx(100, rel=0.02)


def test_signed_values_keep_their_order_below_the_palette():
    ramp = np.linspace(-9, 3, 200)[:, None]
    result = map_colors(fitted(lambda x: 1.3 * x + 0.2, 1, -1), ramp)
    assert (np.diff(result, axis=0) > 0).all()
