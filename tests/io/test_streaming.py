"""TIFFs that are recoloured piece by piece."""

import io
import sys
import tracemalloc

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from skregot import RegularizedOTColorTransfer
from skregot.io import _file_frame, imread, normalize_files, transfer_files
from tests.formats.files import save
from tests.pictures import clouds, difference, levels, photo

LARGE = np.tile(photo("immunohistochemistry", 512), (3, 3, 1))[:1300, :1500]


def layout(path):
    with tifffile.TiffFile(path) as tiff:
        pages = [part for page in tiff.pages for part in (page, *(page.pages or ()))]
        return [
            (p.shape, p.chunks, p.compression, p.description, p.description1, p.resolution)
            for p in pages
        ]


@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({"tile": (128, 256), "compression": "zlib", "predictor": True, "description": "Mine"}, {}),
        ({"tile": (256, 256), "bigtiff": True, "byteorder": ">"}, {"regrain": 1}),
        ({"rowsperstrip": 7, "compression": "lzw"}, {"regrain": 1, "background": "white"}),
        ({"rowsperstrip": 1300}, {}),
    ],
    ids=str,
)
def test_pieces_give_the_result_of_the_whole(tmp_path, recolor, reference, options, more):
    tifffile.imwrite(path := tmp_path / "in.tif", LARGE, **options)
    output = recolor(path, "out.tif", **more).output
    expected = RegularizedOTColorTransfer(reference, n_colors=30, **more).fit_transform(LARGE)
    error = difference(tifffile.imread(output), expected)
    assert error.max() <= bool(more)
    if options.get("rowsperstrip") != 1300:  # one plain strip is cut up
        assert layout(output) == layout(path)


@pytest.mark.parametrize("compression", ["jpeg", "jpeg2000", "webp", "zstd", "lzma", "png"])
def test_compression_is_kept(tmp_path, recolor, compression):
    tifffile.imwrite(
        path := tmp_path / "in.tif", LARGE[:200, :300], tile=(128, 128), compression=compression
    )
    result = recolor(path, "out.tif")
    assert (layout(result.output), result.warnings) == (layout(path), ())
    assert difference(imread(result.output), imread(recolor(path).output)).mean() < 6


def test_a_slide_keeps_its_pyramid_and_its_label(tmp_path, recolor):
    label, options = levels(clouds(0, (90, 90, 3))), {"metadata": None, "compression": "zlib"}
    with tifffile.TiffWriter(path := tmp_path / "in.svs") as tiff:
        tiff.write(LARGE, tile=(240, 240), description="Aperio Image Library|MPP = 0.5", **options)
        tiff.write(LARGE[5::10, 5::10], description="Aperio Image Library thumbnail", **options)
        tiff.write(LARGE[2::4, 2::4], tile=(240, 240), description="Aperio level", **options)
        tiff.write(label, description="Aperio Image Library\nlabel 90x90", subfiletype=1, **options)
    mask = save(tmp_path / "mask.png", (np.indices((1300, 1500, 1))[1] >= 600).astype("u1"))
    output = recolor(path, "out.svs", mask=mask, preview=tmp_path / "sheet.png").output
    assert layout(output) == layout(path)
    full, small, middle, kept = (tifffile.imread(output, key=k) for k in range(4))
    assert_array_equal(full[:, :600], LARGE[:, :600])
    assert difference(full, LARGE)[:, 600:].mean() > 10
    assert_array_equal(small, full[5::10, 5::10])
    assert_array_equal(middle, full[2::4, 2::4])
    assert_array_equal(kept, label)
    assert_array_equal(imread(path), LARGE)
    assert imread(tmp_path / "sheet.png")[:, -100:].mean() == pytest.approx(
        full[:, -220:].mean(), abs=4
    )


def test_ome_keeps_its_pixel_size_and_inner_levels(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "in.ome.tif") as tiff:
        tiff.write(LARGE, tile=(256, 256), subifds=1, metadata={"PhysicalSizeX": 0.25})
        tiff.write(LARGE[::2, ::2], tile=(256, 256), subfiletype=1)
    other = save(tmp_path / "other.png", photo("china"))
    output = normalize_files([path, other], tmp_path / "out", n_colors=30)[0].output
    assert layout(output) == layout(path)
    with tifffile.TiffFile(output) as tiff:
        full, half = (level.asarray() for level in tiff.series[0].levels)
    assert_array_equal(half, full[::2, ::2])
    assert difference(full, LARGE).mean() > 5


@pytest.mark.parametrize(("name", "width"), [("label", 90), ("Macro image", 200), ("label", 30)])
def test_an_ome_label_is_copied_even_if_it_has_the_slides_shape(tmp_path, recolor, name, width):
    slide, label = LARGE[:200, :200], LARGE[-max(width, 90) :, -width:]
    with tifffile.TiffWriter(path := tmp_path / "in.ome.tif", ome=True) as tiff:
        tiff.write(slide, tile=(64, 64))
        tiff.write(label, metadata={"Name": name})
    output = recolor(path, "out.tif").output
    assert_array_equal(tifffile.imread(output, series=1), label)
    assert difference(imread(output), slide).mean() > 10


@pytest.mark.slow
def test_channels_on_pages_of_their_own_are_one_frame(tmp_path, recolor):
    truth = np.moveaxis(levels(clouds(0, (40, 50, 5)), np.uint16), 2, 0)
    for name, stack in (("in", truth // 2), ("ref", truth)):
        tifffile.imwrite(tmp_path / f"{name}.tif", stack, imagej=True, metadata={"axes": "CYX"})
    output = recolor(tmp_path / "in.tif", "out.tif", tmp_path / "ref.tif").output
    assert difference(tifffile.memmap(output, mode="r"), truth).mean() < 100


def test_alpha_may_be_premultiplied_and_need_not_be_last(tmp_path, recolor):
    bands = levels(clouds(0, (40, 50, 5), 0.1, 0.45))
    bands[..., 3] = 128
    for name, picture in (("in", bands), ("ref", bands[::-1])):
        tifffile.imwrite(tmp_path / f"{name}.tif", picture, photometric="rgb", extrasamples=[1, 0])
    output = recolor(tmp_path / "in.tif", "out.tif", tmp_path / "ref.tif").output
    assert_array_equal(tifffile.imread(output), bands)


@pytest.mark.slow
def test_memory_does_not_follow_the_size(tmp_path, reference_file, monkeypatch):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 2**20)
    tile, shape = LARGE[:256, :256], (256 * 24, 256 * 24, 3)
    options = {"shape": shape, "dtype": "u1", "tile": (256, 256), "compression": "jpeg"}
    tifffile.imwrite(path := tmp_path / "in.tif", (tile for _ in range(24**2)), **options)
    transfer_files(reference_file, reference_file, tmp_path / "warm.png", strength=0.5)
    tracemalloc.start()
    (result,) = transfer_files(
        path, reference_file, tmp_path / "out.tif", max_pixels=10**5, n_jobs=1
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < np.prod(shape) / 3
    means = tifffile.imread(result.output)[:256, :256].mean(axis=(0, 1))
    assert difference(means, imread(reference_file).mean(axis=(0, 1))).max() < 8
    (refused,) = transfer_files(path, reference_file, tmp_path / "out.png", max_pixels=10**5)
    assert "--max-pixels" in refused.error


def test_a_terminal_gets_a_progress_bar_for_one_large_file(tmp_path, recolor, monkeypatch):
    tifffile.imwrite(path := tmp_path / "in.tif", LARGE, tile=(256, 256))
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    recolor(path, "out.tif", progress=True)
    assert "/1.95M" in terminal.getvalue()


def test_a_damaged_tile_names_the_file_and_leaves_nothing(tmp_path, reference_file):
    tifffile.imwrite(path := tmp_path / "in.tif", LARGE, tile=(256, 256), compression="zlib")
    data = path.read_bytes()
    for broken in (data[:-5000], data[:-5000] + bytes(5000)):
        path.write_bytes(broken)
        (result,) = transfer_files(path, reference_file, tmp_path / "out" / "x.tif", n_colors=9)
        assert "in.tif: It cannot be decoded as TIFF" in result.error
        assert not [*(tmp_path / "out").iterdir()]
