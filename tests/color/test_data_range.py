"""The range of a picture: guessed, stated, and after a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_iris

from skregot import ColorQuantizer, OTBarycenterNormalizer
from skregot import RegularizedOTColorTransfer as Transfer
from tests.pictures import clouds, difference, levels, photo
from tests.sweeps import sweep

LINEAR = (photo("china") / 255) ** 2.2


def guessed(X):
    return ColorQuantizer(2).fit(X).data_range_[1]


def with_highlight(picture, value, n_pixels):
    spotted = picture.copy()
    spotted.reshape(-1, picture.shape[2])[500 : 500 + n_pixels] = value
    return spotted


@pytest.mark.parametrize("n_pixels", [1, 54, 300])
@pytest.mark.parametrize(
    ("full", "peak"), [(1, 17), (1, 60), (1, 6e4), (1, -9999), (255, 900), (255, 1e6), (65535, 1e9)]
)
def test_a_few_highlights_do_not_decide_the_range(full, peak, n_pixels):
    assert guessed(with_highlight(full * LINEAR, peak, n_pixels)) == full


def test_a_stray_pixel_does_not_decide_the_range_of_a_bright_picture():
    assert guessed(with_highlight(photo("chelsea", 200) / 64, 17, 1)) == 1


def test_a_few_bright_things_in_the_dark_still_do():
    rng = np.random.default_rng(0)
    cells = gaussian_filter(1.0 * (rng.random((200, 200, 1)) < 3e-4), (1.5, 1.5, 0))
    cells /= cells.max()
    noise = rng.normal(0, 1, cells.shape)
    assert guessed(np.rint(250 * cells)) == 255
    assert guessed(250 * cells + 1e-9) == 255
    assert guessed(250 * cells + 6 + noise) == 255
    assert guessed(5000 * cells + 100 + noise) == 65535
    assert guessed(photo("hubble_deep_field") * 0.7) == 255


def twelve_bits(picture):
    return picture.astype(np.uint16) * 16


COPIES = {
    "uint8": (lambda x: x, 255),
    "floats to 1": (lambda x: x / 255, 1),
    "floats to 255": (lambda x: x * 1.0, 255),
    "integers to 255": (lambda x: x.astype(int), 255),
    "floats to 4095": (lambda x: x * 16.0, 4080),
    "integers to 65535": (lambda x: x.astype(int) * 257, 65535),
}


@pytest.mark.parametrize("copy", COPIES)
def test_a_stated_range_leaves_a_reference_of_another_dtype_its_own(source, reference, copy):
    convert, full = COPIES[copy]
    plain = Transfer(reference, n_colors=30).fit(source)
    model = Transfer(convert(reference), n_colors=30, data_range=4080).fit(twelve_bits(source))
    assert difference(model.transform(twelve_bits(source)) / 16, plain.transform(source)).max() < 1
    back = model.inverse_transform(convert(reference)) * (255 / full)
    assert difference(back, plain.inverse_transform(reference)).max() <= 1


def test_inverse_transform_takes_the_range_stated_for_the_reference(source, reference):
    expected = Transfer(reference, n_colors=30).fit(source).inverse_transform(reference)
    model = Transfer(twelve_bits(reference), n_colors=30, reference_range=4080).fit(source)
    assert difference(model.inverse_transform(twelve_bits(reference)) / 16, expected).max() < 1


def test_with_no_stated_range_inverse_transform_guesses_anew(source, reference):
    model = Transfer(reference * 1.0, n_colors=30).fit(source)
    back = 255 * model.inverse_transform(reference / 255)
    assert difference(back, model.inverse_transform(reference)).max() <= 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("copy", ["uint8", "floats to 1", "floats to 4095", "integers to 65535"])
@pytest.mark.parametrize("kind", [Transfer, OTBarycenterNormalizer, ColorQuantizer])
def test_a_copy_in_another_dtype_is_transformed_alike(source, reference, kind, copy):
    convert, full = COPIES[copy]
    X = [twelve_bits(source), twelve_bits(source // 2)]
    model = kind(n_colors=30, data_range=4080).fit(X, reference)
    result = model.transform(convert(source)) * (255 / full)
    assert difference(result, model.transform(X[0]) / 16).max() < 1


def test_a_dark_tile_in_another_dtype_keeps_the_stated_range(source, reference):
    model = Transfer(reference, n_colors=30, data_range=4095).fit(twelve_bits(source))
    dark = model.transform(source * 1.0)
    assert difference(dark, model.transform(source.astype(np.uint16))).max() < 0.51
    black = np.zeros((1, 3), np.uint16)
    assert difference(model.transform(black * 1.0), model.transform(black)).max() < 0.51


@pytest.mark.parametrize("order", [1, -1])
def test_a_stated_range_goes_to_the_pictures_of_a_list_that_can_have_it(source, order):
    X = [source, source / 255, twelve_bits(source)][::order]
    model = OTBarycenterNormalizer(n_colors=30, data_range=4080)
    for results in (model.fit_transform(X), model.transform(X)):
        for picture, result in zip(X, results, strict=True):
            assert difference(result, picture).max() <= picture.max() / 255


def test_a_stated_range_overrules_the_guess(source):
    assert ColorQuantizer(2, data_range=255).fit(source / 255).data_range_ == (0, 255)
    assert ColorQuantizer(2, data_range=1).fit(source * 1.0).data_range_ == (0, 1)
    assert ColorQuantizer(2, data_range=(16, 235)).fit(source).data_range_ == (16, 235)
    assert ColorQuantizer(2, data_range=63).fit(source // 4).data_range_ == (0, 63)


def test_levels_are_not_taken_for_highlights_by_a_model_of_unit_floats(source, reference):
    model = Transfer(reference, n_colors=30).fit(source / 255)
    expected = model.transform(source / 255)
    assert difference(model.transform(source * 1.0) / 255, expected).max() < 1e-5
    sunny = model.transform(with_highlight(source / 255, 60, 9))
    assert_array_equal(sunny[9:].clip(max=1), expected[9:])
    assert sunny.max() > 50


GREY = photo("camera", 64)[..., None] / 255


@pytest.mark.parametrize(
    ("dtype", "source_peak", "reference_peak"),
    [
        ("i2", 240, 900),
        ("f4", 900, 200),
        ("f4", 12, 40),
        ("f4", -15, -25),
        ("f4", 1e5, 3e5),
        ("f8", 0.9, 3),
        ("f8", 250, 350),
        ("f8", 2e-9, 5e-9),
    ],
)
def test_data_of_one_kind_lands_on_the_references_values(dtype, source_peak, reference_peak):
    source, truth = (GREY * source_peak).astype(dtype), (GREY * reference_peak).astype(dtype)
    result = Transfer(truth, n_colors=100).fit_transform(source)
    assert difference(result, truth).max() < 0.02 * abs(reference_peak)


def test_deep_data_is_in_one_unit_whatever_its_dtypes():
    truth = (3000 * GREY).astype("f4")
    model = Transfer(truth, n_colors=100).fit((900 * GREY).astype("u2"))
    for dtype in "u2", "i4", "f8":
        assert difference(model.transform((900 * GREY).astype(dtype)), truth).mean() < 5


def test_tables_in_one_unit():
    iris = load_iris().data
    for source, truth in (4 * iris, iris), (iris / 10, 4 * iris), (iris - 5, iris):
        assert_allclose(Transfer(truth).fit_transform(source), truth, rtol=0.05, atol=0.05)


@pytest.mark.parametrize("match", sweep(["palette", "pixels"]))
@pytest.mark.parametrize("seed", range(8))
def test_scaling_and_shifting_the_data_scales_and_shifts_the_result(seed, match):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-9, 9)
    shift = scale * rng.choice([-1, 1]) * 10 ** rng.uniform(0.3, 3)
    source = clouds(seed, low=0.35, high=0.6)
    reference = clouds(seed + (match == "palette"), low=0.3, high=0.7) ** 1.2
    for result_of in (
        lambda X, Y: Transfer(Y, match=match, n_colors=60).fit_transform(X),
        lambda X, Y: OTBarycenterNormalizer(n_colors=60).fit_transform([X, Y])[0],
    ):
        moved = result_of(scale * source + shift, scale * reference + shift)
        assert difference((moved - shift) / scale, result_of(source, reference)).mean() < 2e-3


IMAGENET_MEAN, IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
ENCODINGS = {
    "10 bits": lambda x: np.rint(1023 * x).astype("u2"),
    "12 bits": lambda x: np.rint(4095 * x).astype("u2"),
    "14 bits": lambda x: np.rint(16383 * x).astype("u2"),
    "16 bits": lambda x: np.rint(65535 * x).astype("u2"),
    "reflectance": lambda x: np.rint(1e4 * x).astype("i2"),
    "-1 to 1": lambda x: (2 * x - 1).astype("f4"),
    "standardised": lambda x: ((x - IMAGENET_MEAN) / IMAGENET_STD).astype("f4"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ENCODINGS)
def test_between_kinds_the_depth_and_the_sign_are_read_from_the_values(reference, name):
    encoded = ENCODINGS[name]
    truth, dull = encoded(reference / 255), 0.1 + 0.7 * reference / 255
    as_reference = Transfer(truth, n_colors=100).fit_transform(levels(dull))
    assert difference(as_reference, reference).mean() < 1
    as_source = Transfer(reference, n_colors=100).fit_transform(encoded(dull))
    assert difference(as_source, truth).mean() < np.ptp(truth) / 255
    evened, _ = OTBarycenterNormalizer(n_colors=100).fit_transform([reference, truth])
    assert difference(evened, reference).mean() < 1


def test_a_stuck_pixel_does_not_hide_the_depth(source, reference):
    stuck = with_highlight(twelve_bits(reference), 65535, 1)
    expected = Transfer(reference, n_colors=100).fit_transform(source)
    assert difference(Transfer(stuck, n_colors=100).fit_transform(source), expected).mean() < 1


def test_a_plain_picture_of_0_to_1_beside_one_of_0_to_255(source, reference):
    expected = Transfer(reference, n_colors=30).fit_transform(source)
    for full, other in (1, 255), (255, 1):
        model = Transfer(reference * (other / 255), n_colors=30)
        result = model.fit_transform(source * (full / 255))
        assert difference(result * (255 / full), expected).max() < 1
        assert 0 <= result.min() < result.max() <= full


def test_a_brighter_frame_is_not_clipped_to_a_guessed_range():
    model = Transfer(0.9 * GREY, n_colors=100).fit(0.9 * GREY)
    assert_allclose(model.transform(1.4 * GREY), 1.4 * GREY, atol=0.01)
    stated = Transfer(0.9 * GREY, n_colors=100, data_range=1).fit(0.9 * GREY)
    assert stated.transform(1.4 * GREY).max() == 1


def test_ct_that_is_stored_from_0_goes_to_hounsfield_units():
    ct = (2000 * GREY - 1000).astype("i2")
    assert difference(Transfer(ct, n_colors=100).fit_transform(ct + 1024), ct).max() <= 2


@pytest.mark.parametrize("match", ["palette", "range"])
@pytest.mark.parametrize("stated", [(-1024, 3071), (-32768, 32767)])
def test_a_stated_range_that_holds_the_data_changes_no_result(match, stated):
    rng = np.random.default_rng(0)
    tissues = np.array([-950, -100, 40, 700])[np.digitize(GREY, (0.2, 0.55, 0.8))]
    reference, source = (gain * tissues + rng.normal(0, 8, tissues.shape) for gain in (1, 0.9))
    for result_of in (
        lambda **more: Transfer(reference, **more).fit_transform(source),
        lambda **more: OTBarycenterNormalizer(**more).fit_transform([source, reference])[0],
    ):
        options = {"match": match, "n_colors": 100}
        assert difference(result_of(**options, data_range=stated), result_of(**options)).mean() < 2
