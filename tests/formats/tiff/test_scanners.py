"""Scanners' and confocals' own layouts, and pyramids and labels that are not flagged as such."""

import numpy as np
import openslide
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from skregot.io import imread, normalize_files, transfer_files
from tests.formats.files import save
from tests.formats.makers import as_openslide_shows, lsm, ndpi, qptiff
from tests.formats.stacks import all_pages, all_series, cells, recorded, signal
from tests.pictures import clouds, difference, levels, photo, resized
from tests.sweeps import sweep

SLIDE = photo("immunohistochemistry", 512)[:400]
LABEL = levels(clouds(3, (100, 128, 3)))  # of the slide's shape, and a quarter of its size
CHANNELS = np.array([recorded(cells(k), gain) for k, gain in enumerate((0.1, 0.5, 1))])


@pytest.fixture
def expected(tmp_path, recolor):
    return imread(recolor(save(tmp_path / "plain.png", SLIDE), "expected.png").output)


def test_an_ndpi_becomes_a_pyramid_that_openslide_reads(tmp_path, recolor, expected):
    source = ndpi(tmp_path / "in.ndpi", [SLIDE], LABEL[:, :90])
    assert openslide.OpenSlide.detect_format(source) == "hamamatsu"
    assert difference(imread(source), as_openslide_shows(source)).max() <= 1
    result = recolor(source, "out")
    assert result.output.name == "in.tif"
    assert result.warnings[0].startswith("NDPI cannot be written, so it became a tiled pyramidal")
    with openslide.OpenSlide(result.output) as slide:
        assert slide.level_downsamples == (1, 4, 16)
        assert float(slide.properties["openslide.mpp-x"]) == 0.25
        assert slide.properties["openslide.objective-power"] == "40"
        assert slide.associated_images["macro"].size == LABEL[:, :90].shape[1::-1]
        thumbnail = np.asarray(slide.associated_images["thumbnail"])[..., :3]
    assert difference(thumbnail, as_openslide_shows(result.output, 2)).mean() < 3
    with tifffile.TiffFile(result.output) as tiff:
        assert len(tiff.series[0].levels) == 3
    for level in range(3):
        shown = as_openslide_shows(result.output, level)
        right, old = (picture[:: 4**level, :: 4**level] for picture in (expected, SLIDE))
        assert difference(shown, right).mean() < 0.15 * difference(old, right).mean()
    assert_array_equal(all_pages(result.output)[-1], all_pages(source)[-1])
    again = recolor(result.output, "again.tif", strength=0)
    assert again.warnings == ()


def test_an_ndpi_with_focal_planes_becomes_an_ome_tiff(tmp_path, recolor):
    source = ndpi(tmp_path / "in.ndpi", [SLIDE, SLIDE // 2], LABEL[:, :90])
    output = recolor(source, "out", strength=0).output
    with tifffile.TiffFile(output) as tiff:
        slide, macro = tiff.series
        assert (output.name, slide.axes, macro.name) == ("in.ome.tif", "ZYXS", "macro")
        assert 'PhysicalSizeX="0.25"' in tiff.ome_metadata
        assert difference(slide.levels[1].asarray()[1], SLIDE[::4, ::4] // 2).mean() < 3


def test_an_ndpi_level_may_be_a_pixel_off_its_stated_size(tmp_path, recolor):
    with tifffile.TiffFile(source := ndpi(tmp_path / "in.ndpi", [SLIDE], LABEL)) as tiff:
        at = tiff.pages[2].tags["ImageWidth"].offset + 8
    data = bytearray(source.read_bytes())
    data[at] += 1
    source.write_bytes(data)
    assert as_openslide_shows(recolor(source, "out.tif").output, 2).shape == (25, 33, 3)


def test_an_ndpi_is_a_reference_but_never_an_output(tmp_path, recolor, source, reference_file):
    slide = ndpi(tmp_path / "in.ndpi", [SLIDE], LABEL)
    result = imread(recolor(save(tmp_path / "in.png", source), reference=slide).output)
    assert difference(result.mean(axis=(0, 1)), SLIDE.mean(axis=(0, 1))).max() < 4
    assert "name in .tif" in transfer_files(slide, reference_file, tmp_path / "a.ndpi")[0].error


@pytest.mark.parametrize("is_compressed", [False, True])
def test_an_lsm_keeps_its_axes_and_its_voxel_size(tmp_path, is_compressed):
    volume = CHANNELS.swapaxes(0, 1)
    stack = np.array([volume, (volume - 105.0) / 2 + 105]).astype(np.uint16)
    (result,) = normalize_files(
        lsm(tmp_path / "in.lsm", stack, is_compressed), tmp_path / "out", n_colors=60
    )
    assert result.output.name == ("in.ome.tif" if is_compressed else "in.lsm")
    with tifffile.TiffFile(result.output) as tiff:
        assert tiff.series[0].axes == "TZCYX"
        after = tiff.asarray()
        if is_compressed:
            pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
            measures = [pixels[key] for key in ("PhysicalSizeX", "PhysicalSizeZ", "TimeIncrement")]
            assert_allclose(measures, [0.2, 1, 30])
            assert "OME-TIFF" in result.warnings[0]
        else:
            assert tiff.lsm_metadata["VoxelSizeX"] == 2e-7
            assert "thumbnail" in result.warnings[0]
    assert_allclose(signal(after, 3)[:, 3], [0.75 * signal(volume, 2)[3]] * 2, rtol=0.05)


def test_a_qptiff_keeps_its_layout_and_can_be_the_reference(tmp_path, recolor):
    channels = CHANNELS[:, 3]
    source = qptiff(tmp_path / "in.qptiff", channels // 2, LABEL[:32, :32])
    reference = qptiff(tmp_path / "ref.qptiff", channels, LABEL[:32, :32])
    result = recolor(source, "out.qptiff", reference, n_colors=400)
    with tifffile.TiffFile(result.output) as tiff:
        full, half = (level.asarray() for level in tiff.series[0].levels)
        assert [series.name for series in tiff.series[1:]] == ["Thumbnail", "Macro", "Label"]
    assert_allclose(signal(full, 1), signal(channels, 1), rtol=0.02)
    assert_array_equal(half, full[:, ::2, ::2])
    assert_array_equal(all_series(result.output)[2:], all_series(source)[2:])
    assert len(result.warnings) == 1


@pytest.mark.parametrize("metadata", sweep([None, {}]), ids=["bare", "shaped"])
@pytest.mark.parametrize("tile", [None, (64, 64)], ids=str)
@pytest.mark.parametrize("steps", [(1, 2, 4), (1, 7), (7, 1)], ids=str)
def test_levels_and_thumbnails_need_no_flag(tmp_path, recolor, expected, steps, tile, metadata):
    with tifffile.TiffWriter(path := tmp_path / "in.tif") as tiff:
        for step in steps:
            tiff.write(SLIDE[::step, ::step], tile=tile, metadata=metadata)
    assert_array_equal(imread(path), SLIDE)
    result = recolor(path, "out.tif")
    assert result.warnings == ()
    for step, page in zip(steps, all_pages(result.output), strict=True):
        assert_array_equal(page, expected[::step, ::step])


def test_another_picture_of_the_same_shape_is_no_thumbnail(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "in.tif") as tiff:
        for page in (SLIDE, resized(SLIDE, 51, 40), LABEL):
            tiff.write(page, metadata=None)
    assert_array_equal(imread(path, frame=1), LABEL)


@pytest.mark.parametrize("description", ["Macrophages", "Label: DAPI", "Day 3\nOverview of well 2"])
def test_a_stack_may_be_described_in_any_words(tmp_path, recolor, description):
    with tifffile.TiffWriter(path := tmp_path / "in.tif") as tiff:
        for text in (description, None, description):
            tiff.write(LABEL, description=text, metadata=None)
    first, *rest = all_pages(recolor(path, "out.tif").output)
    assert_array_equal(rest, [first] * 2)
    assert difference(first, LABEL).mean() > 10


@pytest.mark.parametrize("ome", [False, True])
def test_a_label_with_no_name_is_not_recoloured(tmp_path, recolor, ome):
    with tifffile.TiffWriter(path := tmp_path / "in.tif", ome=ome) as tiff:
        tiff.write(SLIDE, tile=(64, 64), subifds=1)
        tiff.write(SLIDE[::2, ::2], tile=(64, 64), subfiletype=1)
        tiff.write(LABEL)
    result = recolor(path, "out.tif")
    assert result.warnings == ("Page 2 was taken for a label or the like, and not recoloured.",)
    assert_array_equal(all_pages(result.output)[1], LABEL)


def test_a_label_that_lacks_some_of_its_strips_is_not_copied_in_part(tmp_path, reference_file):
    with tifffile.TiffWriter(path := tmp_path / "in.tif") as tiff:
        tiff.write(SLIDE, tile=(64, 64), metadata=None)
        tiff.write(LABEL, rowsperstrip=20, description="label", metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        counts = tiff.pages[1].tags["StripByteCounts"]
        counts.overwrite(counts.value[:3])
    (result,) = transfer_files(path, reference_file, tmp_path / "out.tif", n_colors=9)
    assert "in.tif: It cannot be decoded as TIFF. It may be damaged" in result.error


def test_a_second_scene_of_a_slide_is_recoloured_whatever_its_size(tmp_path, recolor):
    with tifffile.TiffWriter(path := tmp_path / "in.ome.tif") as tiff:
        for scene in (SLIDE, SLIDE[:300, :100]):
            tiff.write(scene, tile=(64, 64))
    result = recolor(path, "out.tif")
    assert result.warnings == ()
    assert difference(all_series(result.output)[1], SLIDE[:300, :100]).mean() > 10


def test_leicas_view_of_the_whole_glass_is_not_recoloured(tmp_path, recolor, expected):
    images = "".join(
        f'<image name="image_{k}"><pixels><dimension r="0" ifd="{k}"/></pixels>'
        f'<view sizeX="{size}" sizeY="{size}"/></image>'
        for k, size in enumerate((9000, 500))
    )
    description = (
        f'<scn xmlns="leica"><collection sizeX="9000" sizeY="9000">{images}</collection></scn>'
    )
    with tifffile.TiffWriter(path := tmp_path / "in.scn") as tiff:
        tiff.write(LABEL, tile=(64, 64), description=description, metadata=None)
        tiff.write(SLIDE, tile=(64, 64), metadata=None)
    label, slide = all_pages(recolor(path, "out.scn").output)
    assert_array_equal(label, LABEL)
    assert_array_equal(slide, expected)
