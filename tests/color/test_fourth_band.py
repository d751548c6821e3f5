"""Telling alpha from a fourth band of data."""

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.color._fourth_band import is_matte
from skregot.color._picture import Picture
from skregot.io import imread, imwrite
from tests.formats.tiff.test_geotiff import PLACE
from tests.pictures import difference, photo, with_alpha

RNG = np.random.default_rng(0)
COLORS, NOISE = RNG.random((60, 200, 3)), RNG.random((60, 200))


def is_alpha(band):
    return is_matte(Picture(np.dstack([COLORS, band]), None, True, "X", may_be_data=True))


@pytest.mark.parametrize(("opaque", "expected"), [(0.07, False), (0.13, True)])
def test_a_band_is_alpha_if_a_tenth_of_it_is_at_its_maximum(opaque, expected):
    assert is_alpha(np.minimum(NOISE, 1 - opaque)) == expected


@pytest.mark.parametrize(("roughness", "expected"), [(0.07, True), (0.14, False)])
def test_a_band_is_alpha_if_it_is_ten_times_as_smooth_as_the_colours(roughness, expected):
    assert is_alpha(np.linspace(0.01, 1, 200) + roughness * NOISE) == expected


def with_infrared(dtype):
    rgb = photo("coffee") * 0.8 + 20
    bands = np.dstack([rgb, 250 - rgb[..., 0]])
    return (bands * {"u1": 1, "f4": 1 / 255}.get(dtype, 16)).astype(dtype)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "f4"])
def test_a_fourth_band_of_data_is_matched(dtype):
    truth = with_infrared(dtype)
    dim = (0.7 * truth).astype(dtype)
    model = Transfer(truth, n_colors=100).fit(dim)
    evened, _ = Normalizer(weights=(0, 1), n_colors=100).fit_transform([dim, truth])
    for result in model.transform(dim), evened:
        assert difference(result, truth).mean(axis=(0, 1)).max() < 0.01 * truth.max()
    assert model.n_features_in_ == 4


def test_an_empty_fourth_band_beside_one_of_data_hides_nothing():
    truth = with_infrared("u2")
    result = Transfer(truth, n_colors=100).fit_transform(truth // 2 * np.uint16([1, 1, 1, 0]))
    assert difference(result[..., :3], truth[..., :3]).mean() < 0.02 * truth.max()


def test_beside_rgb_or_a_matte_a_fourth_band_passes_through():
    truth = with_infrared("u1")
    for reference in truth[..., :3], with_alpha(truth[..., :3], 255):
        result = Transfer(reference, n_colors=100).fit_transform(truth // 2)
        assert_array_equal(result[..., 3], truth[..., 3] // 2)
        assert difference(result[..., :3], truth[..., :3]).mean() < 2


def test_a_tiff_that_calls_its_data_alpha_has_it_matched(tmp_path, recolor):
    truth = with_infrared("u1")
    tifffile.imwrite(tmp_path / "a.tif", truth // 2)
    height, width, _ = truth.shape
    shape = {"width": width, "height": height, "count": 4, "dtype": "uint8"}
    with rasterio.open(tmp_path / "b.tif", "w", **shape, **PLACE) as file:
        file.write(np.moveaxis(truth, 2, 0))
    result = recolor(tmp_path / "a.tif", "out.tif", tmp_path / "b.tif", n_colors=100)
    assert difference(tifffile.imread(result.output), truth).mean(axis=(0, 1)).max() < 2


def test_the_alpha_of_a_png_or_a_pil_image_stays_alpha_whatever_it_looks_like(tmp_path, recolor):
    truth = with_infrared("u1")
    imwrite(tmp_path / "a.png", truth // 2)
    imwrite(tmp_path / "b.png", truth)
    results = [
        imread(recolor(tmp_path / "a.png", "out.png", tmp_path / "b.png").output),
        Transfer(Image.fromarray(truth)).fit_transform(Image.fromarray(truth // 2)),
    ]
    for result in results:
        assert_array_equal(np.asarray(result)[..., 3], truth[..., 3] // 2)


ROWS, COLUMNS = np.indices(photo("coffee").shape[:2])


ALPHAS = {
    "opaque": np.ones(ROWS.shape),
    "half": np.full(ROWS.shape, 0.5),
    "a cut-out": 1.0 * (photo("coffee")[..., 0] > 180),
    "feathered": np.clip(4 - np.hypot(ROWS - 40, COLUMNS - 60) / 10, 0, 1),
    "a ramp": COLUMNS / COLUMNS.max(),
    "a glow": np.exp(-(np.hypot(ROWS - 40, COLUMNS - 60) ** 2) / 900),
}


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize(("dtype", "full"), [("u2", 65535), ("f4", 1)])
def test_real_alpha_passes_through(alpha, dtype, full):
    X = with_alpha((photo("coffee") * (full / 255)).astype(dtype), full * ALPHAS[alpha])
    assert_array_equal(
        Transfer(X // 2 if full > 1 else X / 2, n_colors=9).fit_transform(X)[..., 3], X[..., 3]
    )
