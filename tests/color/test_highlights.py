"""A few values far beyond the range leave the rest of a picture as it would be without them."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.color._data_range import UNIT
from skregot.color._icc import to_linear
from skregot.color._map import ColorMap, map_colors
from skregot.color._outliers import are_outliers
from skregot.io import imread, transfer_files
from tests.formats.files import save
from tests.formats.test_cube import by_opencolorio
from tests.pictures import difference, flickering, photo, slow_pan
from tests.sweeps import sweep

CAST = np.float32([0.7, 0.55, 0.4])
SUN = np.s_[..., 4:11, 70:78, :]  # 0.5% of a sample photograph


def linear(name):
    return ((photo(name) / 255) ** 2.2).astype(np.float32)


def with_sun(picture, value=60):
    sunny = picture.copy()
    sunny[SUN] = value
    return sunny


def levels_off(result, expected):
    """The mean error away from the sun."""
    error = 255 * difference(result, expected)
    error[SUN] = np.nan
    return np.nanmean(error)


@pytest.mark.parametrize(
    "parameters",
    [{}, {"kappa": 1, "lam": 1e-4}, {"kappa": 1.3, "lam": 3e-3}, {"regrain": 1}, {"align": False}],
    ids=str,
)
@pytest.mark.parametrize("look", sweep(["coffee", "china"]))
def test_a_sun_in_either_picture_does_not_pull_a_transfer(look, parameters):
    def result(X, Y):
        return Transfer(Y, n_colors=200, **parameters).fit_transform(X)

    X, Y = CAST * linear("china"), linear(look)
    expected = result(X, Y)
    for pair in ((with_sun(X), Y), (X, with_sun(Y)), (with_sun(X), with_sun(Y))):
        assert levels_off(result(*pair), expected) < 2


@pytest.mark.parametrize(("full", "sun"), [(1, 2), (1, 10), (1, 60), (1, 5e4), (255, 15_000)])
def test_a_sun_of_any_brightness_takes_the_gain_of_the_rest(full, sun):
    truth = full * linear("china")
    result = Transfer(truth).fit_transform(with_sun(CAST * truth, sun))
    assert levels_off(result / full, truth / full) < 1
    assert_allclose(result[SUN], np.broadcast_to(sun / CAST, result[SUN].shape), rtol=0.05)


def test_hot_pixels_beyond_a_stated_range_do_not_pull(source, reference):
    X, model = source.astype(np.uint16) * 16, Transfer(reference, data_range=4095)
    expected = model.fit_transform(X) / 4095
    assert levels_off(model.fit_transform(with_sun(X, 65535)) / 4095, expected) < 2


def test_a_sun_pulls_no_normalisation_whether_or_not_fit_saw_it():
    shots = [CAST * linear("china"), linear("china")]
    model = Normalizer(n_colors=100)
    expected = model.fit_transform(shots)
    assert levels_off(model.transform(with_sun(shots[0])), expected[0]) < 2
    results = model.fit_transform([with_sun(shots[0]), shots[1]])
    assert levels_off(results, expected) < 2
    assert_array_equal(model.transform(with_sun(shots[0])), results[0])


def test_one_picture_of_many_that_is_all_beyond_the_range_is_still_normalised():
    scene = 0.4 * linear("chelsea")[::4, ::4] + 0.5
    results = Normalizer(n_colors=20, weights=[1] * 30 + [0]).fit_transform(
        [scene] * 30 + [scene * 4]
    )
    assert 255 * difference(results[-1], scene).mean() < 2


def test_a_glint_in_some_frames_does_not_disturb_a_window():
    frames = (flickering(0.8 * slow_pan("china", 15)) / 255) ** 2.2
    glinting = frames.copy()
    glinting[5:9] = with_sun(frames[5:9])
    steady = Normalizer(window=7).fit_transform
    assert levels_off(steady(glinting), steady(frames)) < 0.5


@pytest.mark.parametrize(("before", "after"), [(0.9, 2), (4, 12), (100, 30)])
def test_two_exposures_of_a_scene_that_trails_off_are_cut_alike(tmp_path, before, after):
    shown = linear("coffee")
    scene = shown / (1.02 - shown) / 50
    X, truth = before * scene, after * scene
    result = Transfer(truth, n_colors=100).fit_transform(X)
    assert_allclose(result, truth, rtol=0.02, atol=2e-3)
    for name, picture in (("in", X), ("ref", truth)):
        tifffile.imwrite(tmp_path / f"{name}.tif", picture, photometric="rgb")
    transfer_files(tmp_path / "in.tif", tmp_path / "ref.tif", tmp_path / "out.tif", n_colors=100)
    assert_array_equal(imread(tmp_path / "out.tif"), result)


@pytest.mark.parametrize("d", sweep([3, 1, 2, 5]))
def test_an_open_ended_map_is_the_same_near_its_palette_and_keeps_its_gain_beyond(d):
    rng = np.random.default_rng(d)
    colors, gains = rng.uniform(0.2, 0.8, (200, d)), rng.uniform(0.5, 2, d)
    color_map = ColorMap(colors, np.full(200, 1 / 200), (gains - 1) * colors + 0.1, "smooth")
    with_highlights = UNIT._replace(highlights=True)
    near, far = rng.uniform(0.2, 0.8, (2, 50, d)) * [[[1]], [[100]]]
    expected = map_colors(color_map, near)
    assert_allclose(map_colors(color_map, near, with_highlights), expected, atol=1e-5)
    assert_allclose(map_colors(color_map, far, with_highlights), gains * far + 0.1, rtol=0.05)


def test_a_sun_does_not_coarsen_a_files_lut(tmp_path):
    truth, cube = linear("china"), tmp_path / "look.cube"
    X = with_sun(truth**1.2)
    for name, picture in (("in", X), ("ref", truth)):
        tifffile.imwrite(tmp_path / f"{name}.tif", picture, photometric="rgb")
    (result,) = transfer_files(tmp_path / "in.tif", tmp_path / "ref.tif", tmp_path / "o", lut=cube)
    assert levels_off(imread(result.output), truth) < 2
    assert levels_off(by_opencolorio(cube, 255 * X) / 255, imread(result.output)) < 1
    assert "clips the highlights" in result.warnings[0]


@pytest.mark.parametrize("value", [65535, 0])
@pytest.mark.parametrize("n_stuck", [1, 10])
def test_stuck_pixels_do_not_shape_a_map(n_stuck, value):
    unit = photo("camera")[..., None] / 255
    source, truth = ((20_000 + gain * unit).astype("u2") for gain in (1000, 1200))
    is_stuck = np.zeros(source.shape, bool)
    is_stuck.flat[np.random.default_rng(0).choice(is_stuck.size, n_stuck, replace=False)] = True
    stuck_source, stuck_truth = (np.where(is_stuck, np.uint16(value), x) for x in (source, truth))
    results = [
        Transfer(truth).fit_transform(stuck_source),
        Transfer(stuck_truth).fit_transform(source),
        Normalizer(weights=(0, 1)).fit_transform([stuck_source, stuck_truth])[0],
    ]
    for result in results:
        assert difference(result, truth)[~is_stuck].mean() < 2


@pytest.mark.parametrize(("far", "n_far", "expected"), [(2.1, 10, 10), (1.9, 10, 0), (9, 11, 0)])
def test_outliers_are_few_and_lie_beyond_a_gap_as_wide_as_the_rest(far, n_far, expected):
    colors = np.linspace(0, 1, 10_000)[:, None]
    colors[5000 : 5000 + n_far] = far
    assert are_outliers(colors, has_highlights=False).sum() == expected


def test_a_float_tiff_in_linear_light_stays_so_beside_a_png(tmp_path, recolor):
    shown = photo("coffee")
    light = with_sun(to_linear(shown / 255).astype("f4"), 20)
    tifffile.imwrite(tmp_path / "a.tif", 0.6 * light, photometric="rgb")
    result = recolor(tmp_path / "a.tif", "out.tif", save(tmp_path / "b.png", shown), n_colors=200)
    assert levels_off(imread(result.output), light) < 2
