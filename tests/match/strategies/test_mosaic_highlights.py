"""Rare, bright values, far beyond the colours that the pairs of a mosaic support."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.color._gaussian_process import extrapolated
from tests.pictures import photo
from tests.sweeps import sweep


def sky(rng):
    stars = np.zeros((500, 900, 1))
    flux = np.minimum(600 * (rng.pareto(1, 900) + 1), 3e5)
    stars[rng.integers(8, 492, 900), rng.integers(8, 892, 900), 0] = flux
    return 1000 + gaussian_filter(stars, (1.4, 1.4, 0))


def beads(rng, d=2):
    """Faint tissue, with beads only where the left panel does not reach."""
    tissue = gaussian_filter(rng.normal(size=(240, 450, 1)) + rng.normal(size=(240, 450, d)), 1.5)
    spots = np.zeros(tissue.shape)
    spots[rng.integers(8, 232, 6), rng.integers(320, 442, 6)] = 4e5 * rng.uniform(0.4, 1, (6, d))
    return 600 + 100 * tissue / tissue.std() + gaussian_filter(spots, (2, 2, 0))


def lamps(rng):
    room = 50 + 2500 * (photo("coffee") / 255) ** 2.2
    room[20:24, -30:-26] = 30_000, 24_000, 15_000
    return room


def panels(scene, seed, gain=0.7, offset=900):
    """Return two noisy panels in uint16, and the truth of the second in the first's units."""
    rng = np.random.default_rng(seed)
    whole = scene(rng)
    width = whole.shape[1]
    left, truth = whole[:, : width * 11 // 18], whole[:, width * 7 // 18 :]
    shots = (part + rng.normal(0, 8, part.shape) for part in (left, gain * truth + offset))
    return *(shot.astype(np.uint16) for shot in shots), truth


def assert_peaks(result, truth, tolerance):
    bright = truth > 6000
    assert bright.any()
    np.testing.assert_allclose(result[bright], truth[bright], rtol=tolerance)


@pytest.mark.parametrize(("scene", "seed"), sweep([(beads, 0), (sky, 0), (sky, 1), (lamps, 0)]))
def test_bright_things_take_the_anchors_gain(scene, seed):
    left, right, truth = panels(scene, seed)
    model = OTBarycenterNormalizer(match="overlap", weights=(1, 0))
    assert_peaks(model.fit_transform([left, right])[1], truth, 0.04)


@pytest.mark.parametrize("scene", sweep([beads, sky]))
def test_a_new_tile_keeps_highlights_beyond_the_fitted_range(scene):
    left, right, truth = (part.astype(np.float32) / 3000 for part in panels(scene, 0))
    model = OTBarycenterNormalizer(match="overlap").fit([left, left])
    assert_peaks(3000 * model.transform([right])[0], 3000 * truth, 0.04)


@pytest.mark.slow
def test_lamps_keep_their_gain_by_content():
    left, right, truth = panels(lamps, 0, offset=300)
    result = RegularizedOTColorTransfer(left, match="content").fit_transform(right)
    assert_peaks(result, truth, 0.15)


def test_a_curve_holds_near_its_support_and_is_straight_beyond():
    support = np.linspace(1, 2, 1001)[:, None]
    near, far, further = extrapolated(np.square, np.array([[2.2], [10], [20]]), support)[:, 0]
    assert near == 2.2**2
    assert (further - far) / 10 == pytest.approx(3, rel=0.01)  # the secant's slope


def field_of_beads(rng):
    """Nothing but beads and noise."""
    spots = np.zeros((400, 700, 1))
    spots[rng.integers(8, 392, 60), rng.integers(8, 692, 60), 0] = 4e5 * rng.uniform(0.4, 1, 60)
    return 600 + gaussian_filter(spots, (2, 2, 0))


@pytest.mark.parametrize("seed", sweep([0, 1, 2, 3]))
@pytest.mark.parametrize("scene", [field_of_beads, sky])
def test_a_sparse_field_keeps_its_gain(scene, seed):
    left, right, truth = panels(scene, seed)
    model = OTBarycenterNormalizer(match="auto", weights=(1, 0))
    assert_peaks(model.fit_transform([left, right])[1], truth, 0.03)
    assert_peaks(model.fit([left, left]).transform([right])[0], truth, 0.03)
    assert_peaks(RegularizedOTColorTransfer(left, match="auto").fit_transform(right), truth, 0.03)


def test_beads_in_floats_are_the_subject_and_no_highlights():
    truth = field_of_beads(np.random.default_rng(0)) / 3000
    noise = np.random.default_rng(1).normal(0, 8 / 3000, (2, *truth.shape))
    result = RegularizedOTColorTransfer(truth + noise[0]).fit_transform(0.6 * truth + noise[1])
    assert_peaks(3000 * result, 3000 * truth, 0.03)


@pytest.mark.parametrize("stops", sweep([[0, -2, -4, -1], [0, -1, -2, 0], [-3, -1, 0, 0]]))
def test_a_panorama_in_linear_light_keeps_its_shadows(stops):
    shown = (photo("china", 320) / 255) ** 2.2
    scene = shown * np.where(shown.mean(axis=2, keepdims=True) > 0.6, 1, 0.1) + 1e-4
    views = [scene[:, 65 * k :][:, :125] for k in range(4)]
    results = OTBarycenterNormalizer(match="auto").fit_transform(
        [view * 2.0**stop for view, stop in zip(views, stops, strict=True)]
    )
    assert np.mean(np.less_equal(results, 0)) < 1e-3
    gains = np.divide(results, views)
    low, high = np.quantile(gains, (0.01, 0.99)) / np.median(gains)
    assert 0.6 < low < high < 1.6
