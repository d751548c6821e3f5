"""Satellite scenes, written and read back by GDAL."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

from skregot import RegularizedOTColorTransfer
from skregot._cli import main
from skregot.io import imread, imwrite, normalize_files
from tests.formats.files import save
from tests.pictures import clouds, difference, levels, pixels

SCENE = clouds(0, (96, 112, 3))
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6)}
VALID = np.indices((96, 112))[1] >= 32


def write(path, picture, mask=None, **options):
    height, width, count = picture.shape
    shape = {"width": width, "height": height, "count": count, "dtype": picture.dtype}
    options = {"driver": "GTiff"} | shape | PLACE | options
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(path, "w", **options) as file:
        file.write(np.moveaxis(picture, 2, 0))
        file.update_tags(1, STATISTICS_MEAN="1", SENSOR="test")
        file.descriptions = [f"band {k}" for k in range(count)]
        if mask is not None:
            file.write_mask(mask)
    return path


def read(path):
    with rasterio.open(path) as file:
        kept = {key: repr(value) for key, value in file.profile.items()}
        kept |= {"bands": (file.colorinterp, file.descriptions), "overviews": file.overviews(1)}
        return np.moveaxis(file.read(), 0, 2), file.read_masks(), kept, file.tags(1)


def collared(picture, nodata):
    return np.where(VALID[..., None], picture, np.array(nodata, picture.dtype))


@pytest.mark.parametrize(
    ("picture", "nodata", "options"),
    [
        (levels(SCENE), 0, {"compress": "lzw", "predictor": 2}),
        (levels(SCENE), 255, {"tiled": True, "blockxsize": 32, "blockysize": 32}),
        (levels(SCENE, np.uint16), 0, {"interleave": "band", "compress": "zstd"}),
        ((SCENE * 9000).astype(np.int16), -9999, {"endianness": "big", "compress": "packbits"}),
        (SCENE.astype(np.float32), -9999, {"compress": "deflate", "predictor": 3}),
        (SCENE.astype(np.float32), np.finfo(np.float32).min, {"bigtiff": "yes"}),
        (SCENE, np.nan, {"compress": "deflate", "predictor": 3, "endianness": "big"}),
    ],
)
def test_nodata_takes_no_part_and_the_rest_is_kept(tmp_path, recolor, picture, nodata, options):
    look = (picture[::-1] * 0.7).astype(picture.dtype)
    source = write(tmp_path / "in.tif", collared(picture, nodata), nodata=nodata, **options)
    reference = write(tmp_path / "ref.tif", collared(look, nodata), nodata=nodata)
    result = recolor(source, "out.tif", reference)
    (_, old_masks, old, _), (new_pixels, new_masks, new, tags) = read(source), read(result.output)
    assert (new, tags, result.warnings) == (old, {"SENSOR": "test"}, ())
    assert_array_equal(new_masks, old_masks)
    expected = RegularizedOTColorTransfer(look[:, 32:], n_colors=30).fit_transform(picture[:, 32:])
    assert_allclose(new_pixels[:, 32:], expected, atol=1e-6)


@pytest.mark.parametrize(("dtype", "nodata"), [("u1", 0), ("u1", 255), ("u2", 0), ("f4", 0)])
def test_no_valid_pixel_becomes_nodata(tmp_path, recolor, dtype, nodata):
    picture = SCENE.astype(dtype) if dtype == "f4" else levels(SCENE, dtype)
    source = write(tmp_path / "in.tif", collared(picture, nodata), nodata=nodata)
    harsh = save(tmp_path / "harsh.png", levels(8 * clouds(1) - 3.5))
    result, masks, *_ = read(recolor(source, "out.tif", harsh, kappa=1, lam=1e-4).output)
    assert_array_equal(masks > 0, [VALID] * 3)
    assert difference(result[VALID], np.full_like(result[VALID], nodata)).min() <= 1


@pytest.mark.parametrize(
    "options", [{"compress": "jpeg", "photometric": "ycbcr", "tiled": True}, {}]
)
def test_an_internal_mask_is_honoured_and_kept(tmp_path, recolor, reference, options):
    source = write(tmp_path / "in.tif", collared(levels(SCENE), 90), VALID, **options)
    (before, _, old, _), (after, masks, new, _) = (
        read(source),
        read(recolor(source, "o.tif").output),
    )
    assert new == old
    assert_array_equal(masks[0] > 0, VALID)
    assert difference(after, before)[:, :28].max() <= 2
    assert difference(after[VALID].mean(axis=0), pixels(reference).mean(axis=0)).max() < 8
    imwrite(copy := tmp_path / "copy.tif", imread(source), like=source)
    assert_array_equal(read(copy)[1], masks)
    assert [read(copy)[2][key] for key in PLACE] == [old[key] for key in PLACE]


def test_a_cloud_optimised_file_stays_one_with_new_overviews(tmp_path, recolor):
    picture = levels(clouds(0, (600, 700, 3)))
    source = write(
        tmp_path / "in.tif", picture, driver="COG", blocksize=128, overview_resampling="average"
    )
    output = recolor(source, "out.tif").output
    assert read(output)[2] == read(source)[2]
    with rasterio.open(output) as full, rasterio.open(output, overview_level=0) as half:
        assert full.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (
            difference(half.read(), full.read().reshape(3, 300, 2, 350, 2).mean((2, 4))).mean() < 3
        )


def test_jpeg_would_blur_nodata_so_it_gives_way(tmp_path, recolor):
    options = {"compress": "jpeg", "photometric": "ycbcr", "nodata": 0}
    source = write(tmp_path / "in.tif", collared(levels(SCENE), 0), **options)
    result = recolor(source, "out.tif")
    assert "Deflate was used" in result.warnings[0]
    assert_array_equal(read(result.output)[0] == 0, imread(source) == 0)


def test_the_flag_states_nodata_for_files_that_do_not(tmp_path, reference_file):
    source = write(tmp_path / "in.tif", collared(SCENE.astype("f4"), -9999))
    words = ["transfer", source, reference_file, "-o", tmp_path / "out.tif", "--nodata", "-9999"]
    assert main([*map(str, words), "--n-colors", "30"]) == 0
    result, masks, *_ = read(tmp_path / "out.tif")
    assert_array_equal(masks[0] > 0, VALID)
    assert 0 <= result[VALID].min() < result[VALID].max() <= 1


def test_georeferencing_is_kept_and_other_formats_name_its_loss(tmp_path, recolor):
    source = write(tmp_path / "in.tif", collared(levels(SCENE), 0), nodata=0)
    assert "georeferencing or its marking of nodata" in recolor(source).warnings[0]
    old, new = read(source), read(recolor(source, "out.tif").output)
    assert_array_equal(new[1], old[1])
    assert [new[2][key] for key in PLACE] == [old[2][key] for key in PLACE]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "options"), [(4, {"photometric": "rgb", "alpha": "unspecified"}), (4, {}), (2, {})]
)
def test_every_data_band_is_matched_and_keeps_its_meaning(tmp_path, recolor, count, options):
    truth = levels(clouds(0, (40, 50, count)), np.uint16)
    source = write(tmp_path / "in.tif", truth // 2, **options)
    output = recolor(source, "out.tif", write(tmp_path / "ref.tif", truth, **options)).output
    result, _, kept, _ = read(output)
    assert kept == read(source)[2]
    assert ColorInterp.alpha not in kept["bands"][0]
    assert difference(result, truth).max() < 300

    beside_rgb = recolor(source, "part.tif")
    assert f"Band {count} has no counterpart" in beside_rgb.warnings[0]
    assert_array_equal(read(beside_rgb.output)[0][..., -1], truth[..., -1] // 2)
    assert imread(recolor(source, "out.png").output).shape[2] == count - 1


def test_float_files_of_one_folder_share_a_range(tmp_path):
    shots = [(SCENE * 255 * gain).astype("f4") for gain in (1, 0.05)]
    paths = [write(tmp_path / f"{k}.tif", shot) for k, shot in enumerate(shots)]
    results = normalize_files(paths, tmp_path / "out", n_colors=30)
    assert_allclose([imread(r.output).mean() for r in results], np.mean(shots), rtol=0.01)


@pytest.mark.parametrize("nodata", [None, 0])
def test_a_palette_scene_keeps_its_tiles_and_its_overviews(tmp_path, recolor, nodata):
    classes = (np.indices((300, 260)).sum(axis=0) // 70).astype(np.uint8)
    profile = {"width": 260, "height": 300, "count": 1, "dtype": "uint8", "blocksize": 128} | PLACE
    with rasterio.open(path := tmp_path / "in.tif", "w", "COG", nodata=nodata, **profile) as file:
        file.write(classes, 1)
        file.write_colormap(1, {k: (30 * k, 200 - 20 * k, 90, 255) for k in range(8)})
    result = recolor(path, "out.tif", strength=0)
    assert not result.warnings
    with rasterio.open(path) as old, rasterio.open(result.output) as new:
        assert (new.overviews(1), new.block_shapes[0]) == (old.overviews(1), (128, 128))
    with rasterio.open(result.output, overview_level=0) as half:
        assert_array_equal(half.read(1), 30 * classes[1::2, 1::2])
        assert_array_equal(half.read_masks(1) > 0, classes[1::2, 1::2] != nodata)
