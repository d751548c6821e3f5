"""The fit of a gain field, against dense least squares and known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._match.pairs._thin_plate import (
    MIN_SMOOTHING,
    GainFieldFit,
    ThinPlateSmoother,
    _interleave,
)
from skregot.color._gain_field import apply_gain_field


def dense(bands):
    lower = sum(np.diag(band[: len(band) - k], -k) for k, band in enumerate(bands))
    return lower + np.tril(lower, -1).T


@pytest.mark.parametrize("shape", [(5, 4), (7, 2), (3, 3)])
def test_the_banded_matrices_are_those_of_least_squares(shape):
    rng = np.random.default_rng(0)
    smoother, weights, levels = (
        ThinPlateSmoother(shape, rng.random((90, 2))),
        rng.random(90),
        rng.random(90),
    )
    one = smoother.interpolation.toarray()
    both = np.stack([levels[:, None] * one, one], axis=2).reshape(90, -1)
    bands = _interleave(*(smoother.data_matrix(weights * levels**power) for power in (2, 1, 0)))
    assert_allclose(dense(bands), both.T * weights @ both, atol=1e-12)


def test_bending_costs_the_integral_of_the_squared_curvature():
    smoother = ThinPlateSmoother((41, 41), np.empty((0, 2)))
    bending = dense(smoother.penalty_matrix(1) - smoother.penalty_matrix(0))
    y, x = np.mgrid[0:1:41j, 0:1:41j].reshape(2, -1)
    for values, integral in ((1 + x - y, 0), (x * x, 4), (x * y, 2)):
        assert values @ bending @ values == pytest.approx(integral, abs=0.01)


def fitted(size, colors, wanted, positions, **options):
    field = GainFieldFit(size, colors.shape[1], positions, np.arange(len(positions)), **options)
    for _ in range(4):
        field.refit(field.corrected(colors), wanted, np.ones(len(colors)), MIN_SMOOTHING)
    assert_allclose(
        apply_gain_field(field.gain_field, colors, positions), field.corrected(colors), atol=1e-6
    )
    return field


@pytest.mark.parametrize("size", [(300, 200), (200, 300), (5000, 40)])
@pytest.mark.parametrize("unit", [1, 0.01])
def test_a_gain_and_an_offset_are_found_at_any_shape_and_exposure(size, unit):
    rng = np.random.default_rng(0)
    colors, positions = unit * rng.random((8000, 2)), rng.random((8000, 2))
    wanted = colors * np.exp(0.3 * np.sin(5 * positions[:, :1])) + unit * 0.1 * positions[:, :1]
    assert (
        np.abs(fitted(size, colors, wanted, positions).corrected(colors) - wanted).mean()
        < 2e-3 * unit
    )


def test_noise_on_both_sides_costs_no_contrast():
    rng = np.random.default_rng(0)
    scene, positions = rng.uniform(0.3, 0.7, (20000, 1)), rng.random((20000, 2))
    colors, wanted = scene + rng.normal(0, 0.06, (2, *scene.shape))
    assert np.abs(fitted((100, 100), colors, wanted, positions).gain_field[..., 0].mean()) < 0.02


def test_it_fades_out_away_from_the_places_without_swinging():
    rng = np.random.default_rng(0)
    colors, positions = rng.random((4000, 1)), rng.random((4000, 2)) * (0.25, 1)
    logs = fitted((300, 200), colors, 1.3 * colors, positions, offsets=False).gain_field[..., 0, 0]
    across = logs.mean(axis=0)
    assert across[2] == pytest.approx(np.log(1.3), abs=0.01)
    assert np.diff(across[8:]).max() < 1e-4
    assert np.abs(across[-6:]).max() < 0.01
