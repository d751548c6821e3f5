"""match="overlap" on the transfer."""

import tracemalloc

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_array_equal
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

from skregot import RegularizedOTColorTransfer
from tests.pictures import difference, faded, pasted, photo, pixels, resized
from tests.sweeps import sweep


def overlapping(reference, **parameters):
    return RegularizedOTColorTransfer(reference, match="overlap", **parameters)


@pytest.fixture(scope="module")
def pan():
    """The right result, a source, and a model that saw a third of it in the reference."""
    scene = photo("china", 400)
    source = faded(scene[:, :240])
    return scene[:, :240], source, overlapping(scene[:, 160:]).fit(source)


def test_a_third_in_common_is_enough(pan):
    right, source, model = pan
    assert model.overlap_ == pytest.approx(1 / 3, abs=0.01)
    assert difference(model.transform(source), right).mean() < 1.5
    by_palette = RegularizedOTColorTransfer(model.reference).fit(source)
    assert by_palette.overlap_ is None
    assert difference(by_palette.transform(source), right).mean() > 10


def test_the_map_is_a_function_of_colour(pan):
    _, source, model = pan
    whole = model.transform(source)
    assert_array_equal(model.transform(source[50:90, 10:70]), whole[50:90, 10:70])
    assert_array_equal(model.transform(pixels(source)), pixels(whole))
    table = RegularGridInterpolator([np.linspace(0, 255, 33)] * 3, 255 * model.to_lut())
    assert difference(table(source), whole).mean() < 0.6


def test_colours_that_the_overlap_lacks_follow_smoothly(pan):
    table = pan[2].to_lut()
    for axis in range(3):
        assert np.diff(table[..., axis], axis=axis).min() > -0.2 / 32
        assert np.abs(np.diff(table, axis=axis)).max() < 3 / 32


def test_the_score_is_the_error_in_the_overlap(pan):
    _, source, model = pan
    assert model.score(source) > -2
    assert model.score(source // 2) < -30


@pytest.mark.parametrize("name", sweep(["astronaut", "coffee", "chelsea", "rocket"]))
def test_a_passer_by_in_a_shifted_view_is_not_a_colour(name):
    scene = photo(name, 360)
    reference = pasted(scene, photo("flower", 300)[40:160, 120:190], 60, 150)[15:, 40:]
    assert difference(overlapping(reference).fit_transform(faded(scene)), scene).mean() < 1.5


def test_parallax_is_followed():
    left, right = (resized(view, 444, 300) for view in skimage.data.stereo_motorcycle()[:2])
    # The two cameras themselves differ by a level or two.
    assert difference(overlapping(right).fit_transform(faded(left)), left).mean() < 2.5


def test_nothing_in_common_is_an_error_that_names_the_palette():
    with pytest.raises(ValueError, match=r"X shares nothing with the reference.*match='palette'"):
        overlapping(photo("china", 300)).fit(photo("coffee", 300))


def test_of_several_pictures_those_that_overlap_shape_the_map(pan):
    right, source, model = pan
    with pytest.warns(UserWarning, match=r"1 of 2 pictures.*X\[0\] shares nothing"):
        pooled = overlapping(model.reference).fit([photo("coffee", 200), source])
    assert difference(pooled.transform(source), right).mean() < 1.5


def test_a_table_has_no_view():
    with pytest.raises(ValueError, match=r"needs images.*match='pixels'"):
        overlapping(photo("china")).fit(pixels(photo("china")))


@pytest.mark.slow
def test_no_copy_of_a_large_picture_is_made(pan):
    large = resized(photo("china", 640), 4800, 3000)
    source, reference = large[:, :4000], large[:, 800:]
    tracemalloc.start()
    try:
        model = overlapping(reference).fit(source)
        assert tracemalloc.get_traced_memory()[1] < source.nbytes
    finally:
        tracemalloc.stop()
    assert model.overlap_ == pytest.approx(0.8, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("match", ["overlap", "auto"])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2)])
def test_a_strip_that_is_too_long_for_opencv_is_reduced_further(match, axes):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(16, 80_000, 3)), (2, 3, 0))
    strip = (128 + 40 * noise / noise.std()).clip(0, 255).astype(np.uint8)
    left, right = strip[:, :-300].transpose(axes), strip[:, 300:].transpose(axes)
    result = RegularizedOTColorTransfer(left, match=match).fit_transform(right // 2)
    assert np.abs(1.0 * result - right).mean() < 2
