"""What a file says that its values mean: their depth, scale, profile and band."""

import pickle

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.io import apply_files, imread, imwrite, normalize_files, transfer_files
from tests.formats.files import adobe_profile, in_adobe_rgb, save
from tests.formats.tiff.test_geotiff import write
from tests.pictures import difference, faded, photo

PHOTO = photo("coffee")


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_twelve_bits_in_sixteen_are_not_taken_for_dark(tmp_path, suffix):
    plain, deep = save(tmp_path / "plain.png", PHOTO), tmp_path / f"deep.{suffix}"
    imwrite(deep, PHOTO.astype("u2") * 16)
    options = {"n_colors": 100, "force": True}
    for source, reference, name, scale in (
        (plain, deep, "out.png", 1),
        (deep, plain, "out.tif", 16),
        (deep, deep, "out.bmp", 1),
    ):
        for one_map in False, True:
            (result,) = transfer_files(
                source, reference, tmp_path / name, one_map=one_map, **options
            )
            assert difference(imread(result.output) / scale, PHOTO).mean() < 1.5
    evened, _ = normalize_files([plain, deep], tmp_path / "set", **options)
    assert difference(imread(evened.output), PHOTO).mean() < 1.5


def test_a_dark_photograph_with_a_profile_has_all_sixteen_bits(tmp_path, recolor):
    dark = in_adobe_rgb(PHOTO).astype("u2") * 50
    tifffile.imwrite(tmp_path / "a.tif", dark, iccprofile=adobe_profile())
    result = recolor(tmp_path / "a.tif", "out.tif", save(tmp_path / "b.png", PHOTO), n_colors=100)
    assert difference(tifffile.imread(result.output) / 257, in_adobe_rgb(PHOTO)).mean() < 1.5


GROUND = 0.02 + 0.4 * (PHOTO / 255) ** 2


def scaled(path, reflectance, scales, offsets):
    scales, offsets = np.broadcast_to(scales, 3), np.broadcast_to(offsets, 3)
    stored = np.rint((reflectance - offsets) / scales).astype("u2")
    with rasterio.open(write(path, stored), "r+") as file:
        file.scales, file.offsets = scales, offsets
    return path


def reflectance_in(result):
    with rasterio.open(result.output) as file:
        return np.moveaxis(file.read(), 0, 2) * file.scales + file.offsets


@pytest.mark.parametrize(
    "tags", [(1e-4, 0), (2.75e-5, -0.2), ((1e-4, 2e-5, 5e-5), (0, -0.1, -0.3))], ids=str
)
def test_scale_and_offset_are_honoured(tmp_path, tags):
    hazy = 0.8 * GROUND + 0.03
    for first, second in ((1e-4, -0.1), tags), (tags, (1e-4, -0.1)):
        paths = (
            scaled(tmp_path / "a.tif", hazy, *first),
            scaled(tmp_path / "b.tif", GROUND, *second),
        )
        options = {"n_colors": 100, "force": True}
        results = transfer_files(*paths, tmp_path / "out.tif", **options)
        results += normalize_files(paths, tmp_path / "set", weights=(0, 1), **options)
        for result in results:
            assert difference(reflectance_in(result), GROUND).mean() < 2e-3


def test_scaled_counts_beside_floats(tmp_path, recolor):
    source = scaled(tmp_path / "a.tif", 0.8 * GROUND, 2.75e-5, -0.2)
    reference = write(tmp_path / "b.tif", GROUND.astype("f4"))
    assert difference(reflectance_in(recolor(source, "out.tif", reference)), GROUND).mean() < 2e-3


@pytest.fixture
def wide(tmp_path):
    return save(tmp_path / "wide.png", in_adobe_rgb(PHOTO), icc_profile=adobe_profile())


@pytest.mark.parametrize(
    "read", [Image.open, imread, lambda path: pickle.loads(pickle.dumps(imread(path)[::-1] / 255))]
)
def test_a_picture_in_memory_is_matched_by_its_profile(wide, read):
    for per_image in False, True:
        model = RegularizedOTColorTransfer(read(wide), per_image=per_image, n_colors=100)
        assert difference(model.fit_transform(faded(PHOTO)), PHOTO).mean() < 1.5
    normalizer = OTBarycenterNormalizer(weights=(1, 0), n_colors=100).fit([read(wide), PHOTO])
    assert difference(normalizer.transform([faded(PHOTO)])[0], PHOTO).mean() < 1.5


def test_a_profile_goes_from_imread_through_a_transfer_to_imwrite(tmp_path, wide):
    model = RegularizedOTColorTransfer(faded(PHOTO), n_colors=100)
    for fitted_on in PHOTO, imread(wide):
        imwrite(out := tmp_path / "out.png", model.fit(fitted_on).transform(imread(wide)))
        with Image.open(out) as written:
            assert written.info["icc_profile"] == adobe_profile()
            assert difference(written, in_adobe_rgb(faded(PHOTO))).mean() < 1.5
    assert type(imread(wide).mean()) is np.float64
    assert type(imread(save(tmp_path / "plain.png", PHOTO))) is np.ndarray


def test_our_lut_serves_files_in_other_profiles_and_depths(tmp_path, recolor, wide):
    plain, look = save(tmp_path / "plain.png", PHOTO), save(tmp_path / "look.png", faded(PHOTO))
    imwrite(deep := tmp_path / "deep.tif", PHOTO.astype("u2") * 16)
    expected = {plain: faded(PHOTO), wide: in_adobe_rgb(faded(PHOTO)), deep: 16.0 * faded(PHOTO)}
    for fitted_on in expected:
        recolor(fitted_on, "out.tif", look, n_colors=200, lut=(lut := tmp_path / "a.cube"))
        for result in apply_files([*expected], lut, tmp_path / "applied", force=True):
            truth = expected[result.source]
            assert difference(imread(result.output), truth).mean() < 0.008 * truth.max()

    lut.write_text(lut.read_text().replace("input: sRGB", "input: ICC AAAA"))
    with pytest.raises(ValueError, match="comments from skregot are damaged"):
        apply_files(plain, lut, tmp_path / "no.png")


BANDS = {"Red": 0.03 + 0.08 * PHOTO[..., 0] / 255, "NIR": 0.3 + 0.3 * PHOTO[..., 1] / 255}
CLAIMS = (
    'Camera:BandName="{}"/>',
    "><Camera:BandName>{}</Camera:BandName></rdf:Description>",
    "><Camera:BandName>\n<rdf:Seq><rdf:li>{}</rdf:li></rdf:Seq></Camera:BandName></rdf:Description>",
)


@pytest.fixture
def flight(tmp_path):
    (folder := tmp_path / "flight").mkdir()
    for number, (gain, claim) in enumerate(zip((1, 0.8, 1.2), CLAIMS, strict=True)):
        for name, band in BANDS.items():
            packet = f'<rdf:Description xmlns:Camera="x" {claim.format(name)}'.encode()
            tags = [(700, 1, len(packet), packet, True)]
            pixels = (65535 * gain * band).astype("u2")
            tifffile.imwrite(folder / f"{number}_{name}.tif", pixels, extratags=tags)
    return folder


def test_a_file_for_each_band_is_evened_out_within_its_band(tmp_path, flight):
    results = normalize_files(flight, tmp_path / "out", n_colors=50)
    assert [result.source for result in results] == sorted(flight.iterdir())
    for result in results:
        band = BANDS[result.source.stem[2:]]
        assert difference(tifffile.imread(result.output) / 65535, band).mean() < 2e-3


def test_a_transfer_across_bands_is_refused(tmp_path, flight):
    with pytest.raises(ValueError, match="bands nir and red"):
        transfer_files(flight, flight / "0_Red.tif", tmp_path / "out")
    with pytest.raises(ValueError, match="bands nir and red"):
        transfer_files(flight / "0_Red.tif", flight, tmp_path / "a.tif", pool_reference=True)
    (result,) = transfer_files(flight / "1_NIR.tif", flight / "0_Red.tif", tmp_path / "a.tif")
    assert "its own band" in result.error
    results = transfer_files(flight, flight, tmp_path / "out", n_colors=9, strength=0)
    assert_array_equal([result.error for result in results], None)
