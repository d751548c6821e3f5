"""Samples that are not stored as they are shown: colour tables, 12 bits, negatives, radar."""

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_array_equal

from skregot.io import _file_frame, imread, imwrite, normalize_files, transfer_files
from tests.formats.files import save
from tests.formats.tiff.test_geotiff import PLACE, SCENE, VALID, collared, read, write
from tests.pictures import clouds, difference, flickering, levels, slow_pan
from tests.sweeps import sweep

STACK = flickering(0.8 * slow_pan("chelsea", 8))[..., 0]
GREEN = np.outer([0, 256, 0], np.arange(256)).astype(np.uint16)
SHUFFLED = np.random.default_rng(0).integers(0, 256, (3, 256), np.uint16) * 256


def deflicker(path):
    (result,) = normalize_files(path, path.with_name("out.tif"), window=5, force=True)
    assert (result.error, result.warnings) == (None, ())
    return result.output


@pytest.mark.parametrize("table", [GREEN, SHUFFLED], ids=["ramp", "shuffled"])
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_stack_with_a_display_lut_is_data_and_keeps_the_lut(tmp_path, kind, table):
    tifffile.imwrite(path := tmp_path / "in.tif", STACK, metadata={"axes": "TYX"})
    expected = tifffile.imread(deflicker(path))
    tifffile.imwrite(path, STACK, colormap=table, metadata={"axes": "TYX"}, **{kind: True})
    with tifffile.TiffFile(deflicker(path)) as tiff:
        assert_array_equal(tiff.asarray(), expected)
        assert_array_equal(tiff.pages[0].colormap, table)
    assert_array_equal(imread(path, frame=3)[..., 0], STACK[3])
    tifffile.imwrite(path, STACK, colormap=table, imagej=True, truncate=True)  # as past 4 GB
    assert_array_equal(imread(path, frame=3)[..., 0], STACK[3])


def test_one_picture_is_data_only_if_its_table_is_a_ramp(tmp_path, recolor):
    tifffile.imwrite(data := tmp_path / "data.tif", STACK[0], imagej=True, colormap=GREEN)
    tifffile.imwrite(colors := tmp_path / "colors.tif", STACK[0], imagej=True, colormap=SHUFFLED)
    assert_array_equal(imread(colors), SHUFFLED.T[STACK[0]] // 256)
    imwrite(copy := tmp_path / "copy.tif", imread(data), like=data)
    for path in (copy, recolor(data, "out.tif", strength=0).output):
        with tifffile.TiffFile(path) as tiff:
            assert_array_equal(tiff.pages[0].colormap, GREEN)
        assert_array_equal(imread(path)[..., 0], STACK[0])
    assert "display LUT" in recolor(data, "out.png").warnings[0]


def test_a_stack_with_an_inverting_lut_is_matched_as_it_looks(tmp_path, recolor):
    tifffile.imwrite(path := tmp_path / "in.tif", ~STACK, photometric="miniswhite")
    tifffile.imwrite(positive := tmp_path / "positive.tif", STACK)
    with tifffile.TiffFile(recolor(path, "out.tif").output) as tiff:
        assert tiff.pages[0].photometric == 0
        assert_array_equal(~tiff.asarray(), tifffile.imread(recolor(positive, "b.tif").output))


@pytest.mark.parametrize(
    ("bits", "nodata", "options"),
    sweep(
        [
            (12, 4095, {}),
            (12, 0, {"compress": "lzw", "tiled": True, "blockxsize": 48, "blockysize": 48}),
            (11, 1000, {"interleave": "band", "endianness": "big"}),
            (14, 16383, {"compress": "packbits"}),
        ],
        2,
    ),
)
def test_packed_bits_keep_their_values_and_their_nodata(tmp_path, recolor, bits, nodata, options):
    picture = (SCENE * (2**bits - 1)).astype(np.uint16)
    picture[picture == nodata] += 1
    picture = collared(picture, nodata)[:, :-1]  # so that rows do not end on a byte
    source = write(tmp_path / "in.tif", picture, nodata=nodata, nbits=bits, **options)
    assert_array_equal(read(recolor(source, "same.tif", strength=0).output)[0], picture)
    harsh = save(tmp_path / "harsh.png", levels(8 * clouds(1) - 3.5))
    result = recolor(source, "out.tif", harsh, kappa=1, lam=1e-4)
    after, masks, kept, _ = read(result.output)
    assert (kept, result.warnings) == (read(source)[2], ())
    assert_array_equal(masks > 0, [VALID[:, :-1]] * 3)
    assert after[:, 32:].mean() / 2**bits == pytest.approx(imread(harsh).mean() / 255, abs=0.03)
    imwrite(copy := tmp_path / "copy.tif", imread(source), like=source)
    assert_array_equal(read(copy)[1], masks)


def test_a_stated_nodata_is_a_stored_value(tmp_path, recolor):
    picture = collared((SCENE * 4000).astype(np.uint16), 4095)
    output = recolor(write(tmp_path / "in.tif", picture, nbits=12), "o.tif", nodata=4095).output
    assert_array_equal(read(output)[1] > 0, [VALID] * 3)


@pytest.mark.parametrize(
    "options",
    [{"nbits": 4}, {"photometric": "miniswhite"}, {"nbits": 4, "photometric": "miniswhite"}],
    ids=str,
)
def test_nodata_follows_other_values_that_are_shown_changed(tmp_path, recolor, options):
    picture = collared((4 + 11 * SCENE[..., :1]).astype(np.uint8), 3)
    source = write(tmp_path / "in.tif", picture, nodata=3, **options)
    assert_array_equal(read(recolor(source, "out.tif").output)[1][0] > 0, VALID)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_palette_scenes_nodata_becomes_a_mask(tmp_path, recolor, dtype):
    numbers = np.random.default_rng(0).integers(1, 4, VALID.shape) * VALID
    table = {0: (0, 0, 0), 1: (0, 0, 0), 2: (9, 200, 9), 3: (200, 9, 9)}
    shape = {"width": 112, "height": 96, "count": 1, "dtype": dtype, "photometric": "palette"}
    with rasterio.open(source := tmp_path / "in.tif", "w", nodata=0, **shape, **PLACE) as file:
        file.write(numbers, 1)
        file.write_colormap(1, table)
    after, masks, kept, _ = read(recolor(source, "out.tif", strength=0).output)
    assert_array_equal(masks > 0, [VALID] * 3)
    assert_array_equal(after >> 8 * (after.itemsize - 1), np.array([*table.values()])[numbers])
    assert kept["crs"] == read(source)[2]["crs"]


def test_a_footprint_may_clip_the_corner_of_a_sampled_tile(tmp_path, recolor, monkeypatch):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 2**10)
    scene = 1 + levels(clouds(0, (1024, 1024, 1)), np.uint16)
    rows, columns = np.indices(scene.shape[:2])
    scene[rows + columns > 1024] = 0  # which leaves one pixel in each of several tiles
    source = write(tmp_path / "in.tif", scene, nodata=0, tiled=True)
    after = read(recolor(source, "out.tif").output)[0]
    assert_array_equal(after == 0, scene == 0)
    assert difference(after, scene).max() > 1000


@pytest.mark.parametrize("dtype", ["complex64", "complex_int16"])
def test_complex_samples_are_refused(tmp_path, reference_file, dtype):
    with rasterio.open(path := tmp_path / "in.tif", "w", "GTiff", 8, 8, 1, dtype=dtype, **PLACE):
        pass
    (result,) = transfer_files(path, reference_file, tmp_path / "out.tif")
    assert "complex numbers" in result.error
    with pytest.raises(ValueError, match="Save their amplitude"):
        imread(path)
