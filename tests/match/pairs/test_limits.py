"""Sampling and registration on either side of their limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from skregot._fit._config import FitConfig
from skregot._fit._parameters import TransferParameters
from skregot._input._arrays import ArrayFrame
from skregot._match.pairs import _registration
from skregot._match.pairs._correspondences import sample_pairs, spread_cells
from skregot._match.pairs._fitters import OverlapFitter
from skregot._match.pairs._inliers import _balancing_weights
from skregot._match.pairs._overlap import Overlap, same_view
from skregot._match.pairs._robust_regression import RobustRegression
from skregot._match.pairs._thin_plate import MAX_SMOOTHING, GainFieldFit
from skregot.color._data_range import UNIT
from skregot.color._gain_field import LOG_GAIN
from skregot.color._picture import Georeference, Picture
from skregot.color._shift import distinct_shift


def noise(seed, *shape):
    return np.random.default_rng(seed).random(shape)


def source(side, mask=None, left=None):
    image = ArrayFrame([Picture(noise(0, side, side, 1), mask, False, "X")], [UNIT], None)
    if left is not None:
        image.georeference = Georeference(
            "one CRS", np.array([[1.0, 0, left], [0, 1, 0], [0, 0, 1]])
        )
    return image


@pytest.mark.parametrize(("side", "n_blocks"), [(3500, 0), (4500, 16)])
def test_a_huge_tiled_overlap_is_sampled_in_blocks_of_close_cells(side, n_blocks):
    cells = spread_cells(same_view((side, side), (side, side)), np.ones(2), True, 0, 2**16)
    steps = np.diff(np.unique(cells.centres[:, 0]))
    assert np.count_nonzero(steps > 100) == max(n_blocks - 1, 0)
    assert np.median(steps) == pytest.approx(4 if n_blocks else side / 256, abs=1)


def test_cells_of_many_pixels_are_fewer():
    large, small = source(1000), source(250)
    pairs = sample_pairs(large, small, same_view(large.size, small.size), 0, 2**16)
    assert len(pairs.source) == pytest.approx(2**19 / 16, rel=0.02)


def test_a_small_mask_is_searched_sixteen_times_as_densely():
    mask = np.ones((512, 512, 1), bool)
    mask[:64, :64] = False
    image = source(512, mask)
    pairs = sample_pairs(image, image, same_view(image.size, image.size), 0, 1024)
    assert len(pairs.source) == pytest.approx(16 * 1024 / 64, rel=0.1)


@pytest.mark.parametrize(("left", "n_pairs"), [(0, 256), (22, 48), (23, 0)])
def test_an_overlap_gives_256_pairs_if_it_can_and_none_if_under_32(left, n_pairs):
    given = TransferParameters.checked({"match": "overlap"})
    pairs, _ = OverlapFitter(FitConfig(given, 0)).pair(
        source(24, left=0), source(24, left=left), 0, 10
    )
    assert len(pairs.source) == n_pairs


@pytest.mark.parametrize(("fraction", "is_partial"), [(0.8, True), (0.95, False)])
def test_an_overlap_is_partial_under_nine_tenths_of_a_frame(fraction, is_partial):
    matrix = np.array([[1, 0, 100 * (1 - fraction)], [0, 1, 0], [0, 0, 1]])
    assert Overlap(matrix, (100, 100), (100, 100)).is_partial == is_partial


def view(seed, *shape):
    return _registration.equalized(gaussian_filter(noise(seed, *shape), 1))


@pytest.mark.parametrize(("fraction", "is_verified"), [(0.22, False), (0.32, True)])
def test_a_quarter_of_the_detail_must_correlate(fraction, is_verified):
    first, second = view(0, 120, 400), view(1, 120, 400)
    second[:, : int(400 * fraction)] = first[:, : int(400 * fraction)]
    assert (_registration.verify_overlap(first, second, np.eye(3)) is not None) == is_verified


@pytest.mark.parametrize(("width", "is_verified"), [(12, False), (20, True)])
def test_an_overlap_needs_200_windows(width, is_verified):
    small = view(0, 12, width)
    assert (_registration.verify_overlap(small, small, np.eye(3)) is not None) == is_verified


@pytest.mark.parametrize(("height", "has_flow"), [(24, False), (40, True)])
def test_flow_is_sought_only_in_a_view_of_32_pixels(height, has_flow):
    first = view(0, height, 200)
    second = np.hstack([first[:, :100], np.roll(first, 2, axis=1)[:, 100:]])
    assert _registration.verify_overlap(first, second, np.eye(3)).flow.any() == has_flow


@pytest.mark.parametrize(("count", "is_found"), [(6, False), (8, True)])
def test_a_homography_needs_eight_matches(count, is_found):
    here = 100 * noise(0, count, 2)
    assert (_registration._best_homography(here, here + 5) is not None) == is_found


def test_the_detail_for_a_shift_is_a_normalised_difference_of_gaussians():
    values = view(0, 64, 64).astype(float)
    detail = gaussian_filter(values, 0.7, mode="mirror") - gaussian_filter(
        values, 1.75, mode="mirror"
    )
    expected = detail / np.sqrt(gaussian_filter(detail**2, 3.5, mode="mirror") + 0.25)
    assert_allclose(_registration._normalized_detail(values), expected, atol=0.01)


@pytest.mark.parametrize(("width", "expected"), [(12, None), (20, (0, -80))])
def test_a_shift_needs_an_overlap_of_16_pixels(width, expected):
    scene = noise(0, 100, 200) - 0.5
    assert distinct_shift(scene[:, :100], scene[:, 100 - width :][:, :100]) == expected


@pytest.mark.parametrize(("echo", "expected"), [(0.4, (0, 0)), (0.75, None)])
def test_a_shift_must_stand_clear_of_the_next_best(echo, expected):
    scene = noise(0, 100, 100) - 0.5
    assert distinct_shift(scene, scene + echo * np.roll(scene, 9, axis=1)) == expected


@pytest.mark.parametrize(("degrees", "is_accepted"), [(15, True), (40, False)])
def test_a_far_pair_is_accepted_only_in_the_predicted_direction(degrees, is_accepted):
    inputs = np.vstack([0.1 + 0.05 * noise(0, 500, 2), [0.8, 0.125]])
    targets = inputs.copy()
    targets[-1] = 0.125 + 0.7 * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    regression = RobustRegression(inputs, targets, *_balancing_weights(inputs))
    regression.refit(np.arange(501) < 500)
    assert regression.extrapolates()[-1] == is_accepted


@pytest.mark.parametrize(("gain", "step"), [(3, 1), (100, 1.5)])
def test_a_step_of_the_log_gain_is_the_relative_difference_up_to_a_bound(gain, step):
    fit = GainFieldFit((64, 64), 1, noise(0, 4096, 2), np.arange(4096), offsets=False)
    colors = np.full((4096, 1), 0.005)
    fit.refit(colors, gain * colors, np.ones(4096), MAX_SMOOTHING)
    assert_allclose(fit.gain_field[..., LOG_GAIN], step, atol=0.01)
