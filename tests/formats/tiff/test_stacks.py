"""A stack's depth, time, channels and stage positions are each taken for what they are."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from skregot.io import _file_frame, imread, normalize_files, transfer_files
from tests.formats.stacks import GREY, all_pages, all_series, cells, recorded, signal, write_images
from tests.sweeps import sweep

VOLUME = cells()
BLEACHED = recorded(VOLUME, np.exp(-0.25 * np.arange(5)))
FLICKER = 1 + 0.15 * (-1) ** np.arange(12)


def normalized(path, **options):
    options = options or {"n_colors": 60}
    (result,) = normalize_files(path, path.with_name("out.tif"), force=True, **options)
    assert (result.error, result.warnings) == (None, ())
    return result.output


def is_one_curve(before, after):
    """Tell whether equal values stayed equal, wherever they were."""
    return len(np.unique([before.ravel(), after.ravel()], axis=1).T) == len(np.unique(before))


@pytest.mark.parametrize(
    ("axes", "options"),
    sweep(
        [
            ("TZYX", {"imagej": True}),
            ("ZTYX", {"ome": True, "compression": "zlib"}),
            ("TZYX", {"imagej": True, "truncate": True}),
            ("TZYX", {}),
            ("ZTYX", {"tile": (32, 32)}),
        ],
        2,
    ),
)
def test_bleaching_goes_and_depth_stays(tmp_path, axes, options):
    order = ["TZYX".index(axis) for axis in axes]
    stored = BLEACHED.transpose(order)
    tifffile.imwrite(
        path := tmp_path / "in.tif", stored, metadata={"axes": axes}, **GREY, **options
    )
    result = tifffile.imread(normalized(path)).transpose(order)
    assert all(map(is_one_curve, BLEACHED, result))
    assert_allclose(signal(result, 1), signal(BLEACHED, 1).mean(), rtol=0.03)
    profiles, true = signal(result, 2), VOLUME.mean(axis=(1, 2))
    assert_allclose(profiles / profiles[:, 3:4], [true / true[3]] * 5, atol=0.03)


@pytest.mark.slow
def test_a_large_volume_is_sampled_through_its_depth(tmp_path, monkeypatch):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 2**10)
    path = write_images(tmp_path / "in.ome.tif", [(BLEACHED, "TZYX")], tile=(32, 32))
    result = tifffile.imread(normalized(path))
    assert_allclose(signal(result, 1), signal(BLEACHED, 1).mean(), rtol=0.03)


def test_a_window_steadies_time_and_leaves_depth(tmp_path):
    stack = recorded(VOLUME, FLICKER)
    path = write_images(tmp_path / "in.ome.tif", [(stack, "TZYX")])
    profiles = signal(tifffile.imread(normalized(path, window=7)), 2)
    assert_allclose(profiles[:, 2:5], [2500 * VOLUME[2:5].mean(axis=(1, 2))] * 12, rtol=0.06)


@pytest.mark.parametrize("kind", sweep(["images", "axis"]))
def test_a_window_does_not_reach_from_one_position_into_the_next(tmp_path, kind):
    # They look alike, so that no cut is seen between them.
    stacks = np.array([recorded(VOLUME[3], gain * FLICKER) for gain in (1, 0.5)])
    path = tmp_path / "in.tif"
    if kind == "images":
        write_images(path, [(stack, "TYX") for stack in stacks])
        result = np.array(all_series(normalized(path, window=7)))
    else:
        tifffile.imwrite(path, stacks.swapaxes(0, 1), metadata={"axes": "TRYX"}, **GREY)
        result = tifffile.imread(normalized(path, window=7)).swapaxes(0, 1)
    for stack, deflicker in zip(stacks, result, strict=True):
        tifffile.imwrite(alone := tmp_path / "alone.tif", stack)
        assert_array_equal(deflicker, tifffile.imread(normalized(alone, window=7)))
        assert signal(deflicker, 1).std() < 0.3 * signal(stack, 1).std()


def test_transfer_fits_each_position_even_if_it_is_dim(tmp_path, recolor):
    images = [(recorded(VOLUME, np.full(3, gain)), "TZYX") for gain in (0.8, 0.08)]
    source = write_images(tmp_path / "in.ome.tif", images)
    reference = write_images(tmp_path / "ref.ome.tif", [(BLEACHED[0], "ZYX")])
    for stack in all_series(recolor(source, "out.tif", reference).output):
        assert_allclose(signal(stack, 1), signal(BLEACHED, 1)[0], rtol=0.1)


@pytest.mark.parametrize("match", sweep(["palette", "pixels"]))
def test_each_time_point_can_be_held_to_the_first(tmp_path, recolor, match):
    source = write_images(tmp_path / "in.ome.tif", [(BLEACHED, "TZYX")])
    first = write_images(tmp_path / "first.ome.tif", [(BLEACHED[0], "ZYX")])
    result = recolor(source, "out.tif", first, each_frame=True, match=match).output
    assert_allclose(signal(tifffile.imread(result), 1), signal(BLEACHED, 1)[0], rtol=0.06)


@pytest.mark.parametrize("extra", sweep(["position", "macro", "levels"], 3))
def test_channels_stay_channels_beside_other_images(tmp_path, extra):
    channels = np.array([recorded(cells(k)[3], gain) for k, gain in enumerate((0.1, 1, 8))])
    path, macro = tmp_path / "in.ome.tif", np.full((30, 90, 3), 200, np.uint8)
    if extra == "levels":
        with tifffile.TiffWriter(path, ome=True) as tiff:
            tiff.write(channels, subifds=1, metadata={"axes": "CYX"}, **GREY)
            tiff.write(channels[:, ::2, ::2], subfiletype=1, **GREY)
    else:
        other = (macro, "YXS", "macro") if extra == "macro" else (channels, "CYX")
        write_images(path, [(channels, "CYX"), other])
    result = all_series(normalized(path))
    assert_allclose(signal(result[0], 1), signal(channels, 1), rtol=0.02)
    assert extra != "macro" or (result[1] == macro).all()


def test_a_folder_of_volumes_is_a_sequence(tmp_path):
    paths = [tmp_path / f"t{k}.tif" for k in range(12)]
    for path, volume in zip(paths, recorded(VOLUME, FLICKER), strict=True):
        tifffile.imwrite(path, volume, imagej=True, metadata={"axes": "ZYX"})
    results = normalize_files(paths, tmp_path / "out", window=7)
    middles = signal(np.array([tifffile.imread(r.output) for r in results]), 2)[:, 3]
    assert_allclose(middles, 2500 * VOLUME[3].mean(), rtol=0.06)


@pytest.mark.parametrize("options", [{"window": 5}, {"n_colors": 20}], ids=str)
def test_a_lone_volume_is_said_to_have_no_time(tmp_path, options):
    stack = BLEACHED[:, 3]
    tifffile.imwrite(path := tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    (result,) = normalize_files(path, tmp_path / "out", **options)
    assert "slices in depth" in result.warnings[0]
    assert_allclose(signal(tifffile.imread(result.output), 1), signal(stack, 1), rtol=0.02)


def test_a_window_is_said_to_find_no_time_among_positions(tmp_path):
    path = write_images(tmp_path / "in.ome.tif", [(volume, "ZYX") for volume in BLEACHED])
    (result,) = normalize_files(path, tmp_path / "out", window=5)
    assert "leave out --window" in result.warnings[0]
    assert_array_equal(all_series(result.output), BLEACHED)


def test_pages_that_were_written_one_by_one_are_one_sequence(tmp_path):
    stack = recorded(VOLUME[3], FLICKER)
    with tifffile.TiffWriter(path := tmp_path / "in.tif") as tiff:
        for index, frame in enumerate(stack):
            tiff.write(frame, compression="zlib" if index % 3 else None)
    tifffile.imwrite(whole := tmp_path / "whole.tif", stack)
    assert_array_equal(
        all_pages(normalized(path, window=7)), all_pages(normalized(whole, window=7))
    )


@pytest.mark.parametrize("pages", ["one", "a volume", "all, unnamed"])
def test_a_mask_is_one_picture_one_volume_or_has_every_page(tmp_path, recolor, pages):
    source = write_images(tmp_path / "in.ome.tif", [(BLEACHED, "TZYX")])
    shape = BLEACHED.shape[{"one": 2, "a volume": 1}.get(pages, 0) :]
    chosen = np.random.default_rng(0).random(shape) < 0.5
    metadata = {"axes": "ZYX"} if pages == "a volume" else None
    tifffile.imwrite(mask := tmp_path / "mask.tif", chosen.astype("u1"), metadata=metadata, **GREY)
    changed = tifffile.imread(recolor(source, "out.tif", mask=mask).output) != BLEACHED
    assert_array_equal(changed, np.broadcast_to(chosen, changed.shape))


def test_a_volume_stays_a_tiff_and_is_previewed_by_its_middle(tmp_path, recolor, reference_file):
    source = write_images(tmp_path / "in.ome.tif", [(BLEACHED[0], "ZYX")])
    assert "Only a TIFF" in transfer_files(source, reference_file, tmp_path / "a.png")[0].error
    output = recolor(source, "out.tif", preview=tmp_path / "sheet.png", regrain=0.5).output
    shown = imread(tmp_path / "sheet.png")[:, -64:, 0]
    assert_allclose(shown, tifffile.imread(output)[3] * (255 / 4095), atol=1)
    short = tmp_path / "short.tif"
    tifffile.imwrite(short, np.ones((2, 64, 64), np.uint8), metadata={"axes": "ZYX"})
    (result,) = transfer_files(source, reference_file, tmp_path / "b.tif", mask=short)
    assert "has 2 slices" in result.error


def test_one_file_of_a_set_is_read_alone_with_its_axes(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="7"><UUID FileName="t{t}.ome.tif">'
        f"urn:uuid:{t}</UUID></TiffData>"
        for t in range(2)
    )
    for t in range(2):
        description = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{t}"><Image><Pixels DimensionOrder="XYZCT" '
            f'SizeX="64" SizeY="64" SizeZ="7" SizeC="1" SizeT="2">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            tmp_path / f"t{t}.ome.tif", BLEACHED[4 * t], description=description, metadata=None
        )
    results = normalize_files(sorted(tmp_path.glob("t*")), tmp_path / "out", n_colors=60)
    assert [result.warnings for result in results] == [(), ()]
    both = tifffile.imread(results[0].output)
    assert all(map(is_one_curve, BLEACHED[::4], both))
    assert_allclose(signal(both, 1), signal(BLEACHED[::4], 1).mean(), rtol=0.03)


def test_axes_that_cannot_be_read_are_named(tmp_path, recolor):
    description = '<?xml version="1.0"?><OME><BinaryOnly MetadataFile="a.companion.ome"/></OME>'
    tifffile.imwrite(
        path := tmp_path / "in.tif", BLEACHED[0], description=description, metadata=None
    )
    assert "taken as points in time" in recolor(path, "out.tif").warnings[0]


def test_an_image_of_another_kind_is_kept_and_named(tmp_path, recolor):
    other = np.full((64, 64, 3), 9, np.uint8)
    source = write_images(tmp_path / "in.ome.tif", [(BLEACHED[0], "ZYX"), (other, "YXS")])
    result = recolor(source, "out.tif")
    assert result.warnings[0].startswith("Page 8 was not recoloured")
    assert_array_equal(all_series(result.output)[1], other)


@pytest.mark.parametrize("options", [{"imagej": True}, {"imagej": True, "truncate": True}, {}])
def test_a_stack_that_is_cut_short_is_refused(tmp_path, reference_file, options):
    tifffile.imwrite(path := tmp_path / "in.tif", BLEACHED[0], **options)
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size // 2)
    assert "cut short" in transfer_files(path, reference_file, tmp_path / "out.tif")[0].error


@pytest.mark.parametrize("n_used", [89, 256])
def test_a_plain_stack_with_a_ramp_for_its_table_is_data(tmp_path, recolor, n_used):
    table = np.zeros((3, 256), np.uint16)
    table[:, :n_used] = np.linspace(0, 65535, n_used)
    stack = np.random.default_rng(0).integers(0, n_used, (5, 32, 32), dtype=np.uint8)
    tifffile.imwrite(
        tmp_path / "in.tif", stack, photometric="palette", colormap=table, metadata=None
    )
    with tifffile.TiffFile(recolor(tmp_path / "in.tif", "out.tif", strength=0).output) as tiff:
        assert np.array_equal(tiff.asarray(), stack)
        assert np.array_equal(tiff.pages[4].colormap, table)
