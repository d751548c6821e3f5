"""Overlaps that are found from features, against the matrices that made them."""

from itertools import permutations

import numpy as np
import pytest
from skimage.transform import SimilarityTransform, warp

from skregot._match.pairs._registration import features_of, overlap_by_features
from tests.match.pairs.sources import image_of
from tests.pictures import clouds, faded, levels, pasted, photo, resized
from tests.sweeps import sweep


def overlap_of(source, reference):
    return overlap_by_features(features_of(image_of(source)), features_of(image_of(reference)))


@pytest.mark.parametrize(
    ("name", "degrees", "zoom", "stops"),
    sweep(
        [
            ("astronaut", 30, 1.5, -2),
            ("china", 180, 1, 2),
            ("coffee", 90, 0.5, -2),
            ("chelsea", -12, 2.5, 1),
            ("flower", 5, 1.1, 2),
        ],
        2,
    ),
)
def test_a_turn_a_zoom_and_two_stops_are_found_to_within_a_pixel(name, degrees, zoom, stops):
    scene = photo(name, 320)
    middle = np.array(scene.shape[1::-1]) / 2
    turn = SimilarityTransform(scale=zoom, rotation=np.radians(degrees))
    move = SimilarityTransform(translation=-middle) + turn
    move += SimilarityTransform(translation=middle + np.array([25, -10]))
    reference = levels(warp(scene, move.inverse, order=3) * 2 ** (stops / 2.2))
    positions = middle + np.random.default_rng(0).uniform(-30, 30, (200, 2))
    found = overlap_of(faded(scene), reference).in_reference(positions + 0.5)
    assert np.median(np.linalg.norm(found - 0.5 - move(positions), axis=1)) < 0.6


@pytest.mark.parametrize("are_coarse", [(True, True), (True, False)])
def test_coarse_keypoints_find_an_overlap_and_its_occluder(are_coarse):
    scene = photo("astronaut", 512)
    first, second = faded(scene[:400, :400]), np.rot90(scene[100:, 140:])
    first[250:390, 250:390] = photo("china", 400)[:140, :140]
    found = overlap_by_features(*map(features_of, map(image_of, (first, second)), are_coarse))
    x, y = np.random.default_rng(0).uniform((150, 110), 240, (200, 2)).T
    errors = found.in_reference(np.c_[x, y]) - np.c_[y - 100, 512 - x]
    assert np.nanmedian(np.linalg.norm(errors, axis=1)) < 0.5
    assert found.is_consistent[110:240, 150:240].mean() > 0.9
    assert found.is_consistent[270:370, 270:370].mean() < 0.3


def test_a_large_picture_is_found_in_a_small_one():
    scene = photo("coffee", 400)
    large = resized(scene[:, 100:], 1500, 5 * len(scene))
    assert overlap_of(large, scene[:, :300]).fractions() == pytest.approx((2 / 3, 2 / 3), abs=0.01)


def test_faint_detail_such_as_a_skys_is_enough():
    sky = photo("rocket", 640)[:170]
    assert overlap_of(faded(sky[:, :256]), sky[:, 192:448]).fractions()[0] == pytest.approx(
        0.25, abs=0.01
    )


@pytest.mark.parametrize("turns", range(4))
def test_a_shift_is_found_from_a_thin_and_noisy_strip(turns):
    scene, rng = np.rot90(photo("rocket", 640)[:300, :400], turns), np.random.default_rng(0)
    first, second = (
        levels(part / 255 + rng.normal(0, 0.008, part.shape))
        for part in (scene[:200, :180], 0.8 * scene[30:, 150:])
    )
    found = overlap_of(first, second).matrix
    assert found[:2, 2] == pytest.approx((-150, -30), abs=1)


def test_unrelated_pictures_share_nothing_even_under_one_logo():
    logo = photo("astronaut", 70)
    names = "china", "flower", "coffee", "chelsea", "rocket"
    pictures = [photo(name, 320) for name in names]
    for group in (pictures, [pasted(picture, logo, 10, 10) for picture in pictures]):
        described = [features_of(image_of(picture)) for picture in group]
        assert not any(overlap_by_features(*pair) for pair in permutations(described, 2))


@pytest.mark.parametrize(
    "blank", [np.zeros((60, 80, 3)), np.ones((1, 1, 3)), clouds(0, (2, 900, 3))]
)
def test_a_picture_without_features_shares_nothing(blank):
    assert overlap_of(blank, photo("china")) is None
    assert overlap_of(photo("china"), blank) is None
