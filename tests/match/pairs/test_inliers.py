"""Which pairs count, against the places that were changed on purpose."""

import numpy as np
import pytest
from skimage.color import hsv2rgb, rgb2hsv

from skregot._fit._fitter import Correspondences
from skregot._match.pairs._correspondences import sample_pairs
from skregot._match.pairs._inliers import find_inliers, pair_weights
from skregot._match.pairs._overlap import same_view
from tests.match.pairs.sources import image_of
from tests.pictures import faded, levels, pasted, photo
from tests.sweeps import sweep

NAMES = "china", "astronaut", "coffee", "chelsea", "rocket"


def agreeing(source, reference):
    first, second = image_of(source), image_of(reference)
    pairs = sample_pairs(first, second, same_view(first.size, second.size), 0, 2**16)
    return find_inliers(pairs, 0, True).is_inlier.reshape(source.shape[:2])


@pytest.mark.parametrize("cover", ["plain", "photograph"])
@pytest.mark.parametrize("name", sweep(NAMES, 2))
def test_a_cover_on_either_side_is_left_out_and_the_rest_is_kept(name, cover):
    scene = photo(name, 160)
    patch = (
        photo("flower", 200)[30:78, 70:150]
        if cover == "photograph"
        else np.full((48, 80, 3), (30, 70, 220))
    )
    covered = pasted(scene, patch, 32, 40)
    inside = (covered != scene).any(axis=2)
    for is_inlier in (agreeing(faded(scene), covered), agreeing(faded(covered), scene)):
        assert is_inlier[inside].mean() < 0.03
        assert is_inlier[~inside].mean() > 0.97


@pytest.mark.parametrize("name", sweep(NAMES, 2))
def test_a_turn_of_hue_and_clipped_highlights_are_changes_of_colour(name):
    scene = photo(name, 160)
    hsv = rgb2hsv(scene)
    hsv[..., 0] = (hsv[..., 0] + 1 / 9) % 1
    burnt = levels(scene / 120)
    assert agreeing(scene, levels(hsv2rgb(hsv))).mean() > 0.95
    assert agreeing(scene, burnt).mean() > 0.95
    assert agreeing(burnt, scene).mean() > 0.95


def test_a_plain_cloud_over_most_of_the_picture_is_no_majority():
    scene = photo("coffee", 160)
    is_inlier = agreeing(faded(scene), pasted(scene, np.full((len(scene), 96, 3), 235), 0, 0))
    assert is_inlier[:, :96].mean() < 0.03
    assert is_inlier[:, 96:].mean() > 0.95


@pytest.mark.parametrize("seed", range(8))
def test_wrong_rows_of_a_table_are_found_in_any_number_of_channels(seed):
    rng = np.random.default_rng(seed)
    d = (1, 2, 3, 5, 8, 12, 20, 40)[seed]
    source = rng.uniform(0.1, 0.7, (3000, d))
    reference = 0.1 + source**1.2 * rng.uniform(0.6, 1, d) + rng.normal(0, 0.003, source.shape)
    wrong = rng.random(3000) < 0.25
    reference[wrong] += 0.2
    table = Correspondences(source, reference, np.full(3000, -1), np.zeros((3000, 2)), (1, 3000))
    is_inlier = find_inliers(table, 0, True).is_inlier
    assert (is_inlier == ~wrong).mean() > 0.99


@pytest.mark.parametrize("backwards", [False, True])
def test_a_bright_object_on_a_dark_ground_takes_part_though_a_curve_bends_between_them(backwards):
    scene = pasted(photo("chelsea", 160) // 4, photo("flower", 200)[50:80, 80:120], 32, 40)
    assert agreeing(*[faded(scene), scene][:: -1 if backwards else 1])[32:62, 40:80].mean() > 0.9


@pytest.mark.parametrize("grain", [0.005, 0.15])
def test_trust_keeps_grain_of_any_size_but_no_cloud_however_much_it_covers(grain):
    rng, patches = np.random.default_rng(0), np.arange(3200) // 16
    first, second = 0.2 + rng.normal(0, grain, (2, 3200, 3))
    assert (pair_weights(first, second, patches, np.ones(3200)) > 0).mean() > 0.99
    second[:2400] += 0.75 + 4 * grain
    weights = pair_weights(first, second, patches, np.ones(3200))
    assert not weights[:2400].any()
    assert (weights[2400:] > 0).mean() > 0.99
