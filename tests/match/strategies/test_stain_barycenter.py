"""The normaliser with match="range": one stain for all, and each keeps its tissue."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.tissue import GLASS, psnr, restained, tissue
from skregot import PRESETS, OTBarycenterNormalizer
from tests.pictures import difference, levels

TILES = [tissue(0, 0.04), tissue(1, 0.55, 0.05), tissue(2, 0.2, 0.8)]
BLANK = np.full((32, 32, 3), (228, 235, 246), np.uint8)


def model(**parameters):
    return OTBarycenterNormalizer(match="range", **parameters)


def deepened(tile, depth):
    return levels(GLASS / 255 * (tile / GLASS) ** depth)


@pytest.fixture(scope="module")
def inputs():
    return [deepened(tile, depth) for tile, depth in zip(TILES, (0.75, 1.05, 1.25), strict=True)]


@pytest.fixture(scope="module")
def fitted(inputs):
    return model().fit(inputs)


def test_each_keeps_its_tissue_in_the_mean_stain(fitted, inputs):
    for result, truth in zip(fitted.transform(inputs), TILES, strict=True):
        assert psnr(result, truth) > 35
    assert fitted.converged_
    assert fitted.masses_.sum() == pytest.approx(len(fitted.palette_))


def test_a_new_tile_and_a_blank_one_get_that_stain_too(fitted):
    truth = tissue(7, 0.1, 0.4)
    result, blank = pickle.loads(pickle.dumps(fitted)).transform([restained(truth, 3), BLANK])
    assert psnr(result, truth) > 35
    assert_allclose(blank, GLASS, atol=1.5)
    assert (blank == blank[0, 0]).all()


def test_neither_the_order_nor_blank_tiles_move_the_barycenter(fitted, inputs):
    other = model().fit([BLANK, *inputs[::-1], BLANK // 2])
    assert_allclose(other.palette_, fitted.palette_, atol=1e-6)


@pytest.mark.parametrize("parameters", [{"match": "range"}, PRESETS["slides"]], ids=str)
def test_all_the_weight_on_one_leaves_it_and_gives_the_others_its_stain(parameters):
    normalizer = OTBarycenterNormalizer(weights=(1, 0), **parameters)
    first, second = normalizer.fit_transform([TILES[1], restained(TILES[0], 0)])
    assert difference(first, TILES[1]).mean() < 0.5
    assert psnr(second, TILES[0]) > 33


def test_a_blank_gets_the_glass_of_the_one_tile_that_has_some():
    pale = [tissue(seed, glass=0, eosin=0.4) for seed in range(5)]
    *_, glassy, blank = model(n_colors=100).fit_transform([*pale, TILES[2], BLANK])
    assert_allclose(blank[0, 0], np.median(glassy, axis=(0, 1)), atol=2)
    assert np.ptp(blank) < 5


def test_a_set_of_blanks_gets_one_glass():
    first, second = model().fit_transform([BLANK, BLANK - 10])
    assert difference(first, second).max() <= 1
    assert_allclose(first, BLANK - 5, atol=1)


def test_grey_works():
    greys = [tile[..., 0] for tile in TILES[:2]]
    inputs = [deepened(greys[0], 0.8), deepened(greys[1], 1.2)]
    for result, truth in zip(model(channel_axis=None).fit_transform(inputs), greys, strict=True):
        assert psnr(result, truth) > 33


def test_the_score_falls_with_what_is_left_of_the_stains(inputs):
    normalizer = model(n_colors=100).fit(inputs)
    scores = [normalizer.set_params(strength=fraction).score(inputs) for fraction in (0, 0.5, 1)]
    assert scores == sorted(scores)
    assert scores[2] > scores[0] / 2


def test_max_rounds_is_warned_of(inputs):
    with pytest.warns(UserWarning, match="max_rounds has no effect"):
        other = model(n_colors=30, max_rounds=1).fit(inputs)
    assert_array_equal(other.palette_, model(n_colors=30).fit(inputs).palette_)
