"""Awkward scenes whose right result is known. Each limit is a mean error in 8-bit levels."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates, rotate

from benchmarks.tissue import restained, tissue
from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from tests.pictures import (
    difference,
    faded,
    flicker,
    flickering,
    levels,
    pasted,
    patchy,
    photo,
    resized,
    slow_pan,
    vignetted,
)
from tests.sweeps import sweep


def error(source, reference, truth, **parameters):
    result = RegularizedOTColorTransfer(reference, **parameters).fit_transform(source)
    return difference(result, truth).mean()


def noisy(image, deviation, seed=0):
    return levels((image + np.random.default_rng(seed).normal(0, deviation, image.shape)) / 255)


def clouded(image):
    y, x = np.indices(image.shape[:2])
    opacity = np.exp(-((y - 30) ** 2 + (x - 40) ** 2) / 500)[..., None]
    return levels((image + opacity * (240.0 - image)) / 255)


def hazy(image):
    return levels((0.8 * vignetted(image) + np.linspace(0, 40, image.shape[1])[:, None]) / 255)


def with_parallax(image, depth):
    y, x = np.indices(image.shape[:2])
    places = y, x + depth * np.sin(y / 25) * np.cos(x / 40)
    return np.dstack([map_coordinates(image[..., c], places, order=1) for c in range(3)])


def cat_with_patch(side):
    return pasted(photo("chelsea"), photo("rocket")[:side, :side], 0, 0)


@pytest.mark.parametrize(
    ("patch", "parameters", "limit"),
    sweep(
        [
            (0, {}, 0.5),
            (50, {"kappa": 1.5}, 7),
            (0, {"kappa": 1, "lam": 1e-4}, 0.5),
            (14, {}, 2.2),
            (0, {"interpolation": "nearest"}, 0.6),
        ],
        n_quick=2,
    ),
)
def test_a_faded_picture_by_palette(patch, parameters, limit):
    truth = photo("chelsea")
    assert error(faded(truth), cat_with_patch(patch), truth, **parameters) < limit


@pytest.mark.parametrize(
    ("source", "reference", "limit"),
    sweep(
        [
            ({"nuclei": 0.45, "glass": 0.05}, {"nuclei": 0.1, "glass": 0.5}, 2.7),
            ({"glass": 0}, {}, 2.1),
            ({"glass": 0.006}, {"glass": 0.02}, 1.1),
            ({"eosin": 0.1}, {}, 5.2),
            ({"brown": 0.5}, {}, 2),
            ({"glass": 0.97, "side": 400}, {}, 1),
        ],
        n_quick=2,
    ),
)
def test_tissue_in_other_proportions_by_range(source, reference, limit):
    truth = tissue(1, **source)
    assert error(restained(truth, 3), tissue(2, **reference), truth, match="range") < limit


def a_cloud_in_the_reference():
    truth = photo("coffee")
    return faded(truth), clouded(truth), truth


def a_cloud_and_noise():
    truth = photo("coffee")
    return faded(noisy(truth, 9)), noisy(clouded(truth), 9, seed=1), noisy(truth, 9)


def a_clipped_source():
    picture = photo("astronaut")
    return levels(picture / 200), clouded(picture), np.minimum(picture, 200)


def a_dark_ground():
    ground = np.full((160, 200, 3), 12)
    truth = noisy(pasted(ground, 130 + photo("chelsea")[:40, :50] // 2, 50, 60), 2)
    return faded(truth), truth, truth


def a_larger_reference():
    truth = photo("chelsea")
    return faded(truth), resized(photo("chelsea", 451), 640, 425), truth


def a_table_with_outliers():
    pictures = faded(photo("chelsea")), cat_with_patch(40), photo("chelsea")
    return [picture.reshape(-1, 3) for picture in pictures]


def haze_and_vignetting():
    truth = photo("coffee")
    return hazy(faded(truth)), truth, truth


def a_patchy_strip():
    truth = photo("coffee", 300)[:20]
    return patchy(truth, 0), truth, truth


@pytest.mark.parametrize(
    ("scene", "local", "limit"),
    sweep(
        [
            (a_cloud_in_the_reference, 0, 2),
            (haze_and_vignetting, 1, 2),
            (a_cloud_and_noise, 0, 5),
            (a_clipped_source, 0, 4.8),
            (a_dark_ground, 0, 0.6),
            (a_larger_reference, 0, 0.5),
            (a_table_with_outliers, 0, 0.5),
            (a_patchy_strip, 1, 0.5),
        ],
        n_quick=4,
    ),
)
def test_one_view_by_pixels(scene, local, limit):
    assert error(*scene(), match="pixels", local=local) < limit


def a_turned_view(scene):
    return faded(scene[:, :200]), rotate(scene[:, 70:], 12, order=1), scene[:, :200]


def parallax_and_an_occluder(scene):
    return faded(scene), pasted(with_parallax(scene, 5), photo("chelsea"), 0, 0), scene


def a_thin_overlap(scene):
    return faded(scene[:, :175]), scene[:, 140:], scene[:, :175]


def a_larger_source(scene):
    truth = resized(scene, 800, 533)[:, :600]
    return faded(truth), scene[:, 60:], truth


@pytest.mark.parametrize(
    ("view", "limit"),
    sweep(
        [
            (a_turned_view, 0.9),
            (parallax_and_an_occluder, 0.7),
            (a_thin_overlap, 0.5),
            (a_larger_source, 0.7),
        ],
        n_quick=2,
    ),
)
def test_two_views_by_overlap(view, limit):
    assert error(*view(photo("coffee", 300)), match="overlap") < limit


@pytest.mark.parametrize(("gamma", "limit"), [(0.3, 0.5), (0.9, 0.5), (3.5, 4)])
def test_a_mosaic_follows_its_anchor_over_a_steep_curve(gamma, limit):
    truth = photo("coffee") / 255
    normalizer = OTBarycenterNormalizer(match="pixels", weights=(1, 0))
    _, result = normalizer.fit_transform([truth, truth**gamma])
    assert 255 * difference(result, truth).mean() < limit


def two_shots():
    return 0.85 * np.vstack([slow_pan(name, 12) for name in ("coffee", "chelsea")])


def a_fast_pan():
    wide = photo("coffee", 600)
    lefts = np.cumsum([0, 1, 2, 4, 6, 9, 14, 20, 30, 45, 60, 75, 40, 20, 8, 3, 1, 0])
    return 0.85 * np.array([wide[150:222, left : left + 96] for left in lefts])


def an_intruder():
    patch = gaussian_filter(photo("astronaut")[:60, :50], (1, 1, 0))
    frames = two_shots()
    for number in range(6, len(frames)):
        frames[number] = pasted(frames[number], patch, 6, 23 * (number % 3))
    return frames


@pytest.mark.parametrize(
    ("clip", "fraction_left"),
    sweep([(a_fast_pan, 0.25), (two_shots, 0.45), (an_intruder, 0.45)]),
)
def test_a_window_removes_flicker_and_keeps_what_happens(clip, fraction_left):
    truth = clip()
    frames = flickering(truth)
    result = OTBarycenterNormalizer(window=7).fit_transform(frames)
    assert flicker(result, truth) < fraction_left * flicker(frames, truth)
