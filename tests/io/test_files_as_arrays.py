"""Files give what their pixels give as arrays, whatever their dtypes and ranges."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.io import _file_frame, imread, normalize_files, transfer_files
from tests.pictures import difference, flickering, photo, slow_pan
from tests.sweeps import sweep

ENCODINGS = {
    "bytes": lambda x: x,
    "12 bits": lambda x: x.astype(np.uint16) * 16,
    "16 bits": lambda x: x.astype(np.uint16) * 257,
    "signed 12 bits": lambda x: x.astype(np.int16) * 16,
    "unit": lambda x: x / np.float32(255),
    "bright unit": lambda x: x / np.float32(100),
    "dark floats": lambda x: x / np.float32(20),
    "floats to 255": lambda x: x.astype(np.float32) * 0.99,
    "floats to 4095": lambda x: x.astype(np.float32) * 16,
}


def saved(folder, pictures):
    paths = [folder / f"{k}.tif" for k in range(len(pictures))]
    for path, picture in zip(paths, pictures, strict=True):
        tifffile.imwrite(path, picture, photometric="rgb")
    return paths


@pytest.mark.parametrize(
    ("of_source", "of_reference", "ranges", "full"),
    [
        ("12 bits", "12 bits", {"data_range": 4080}, 4080),
        ("12 bits", "unit", {"data_range": 4080}, 4080),
        ("12 bits", "bytes", {"data_range": 4080}, 4080),
        ("12 bits", "floats to 4095", {"data_range": 4080}, 4080),
        ("signed 12 bits", "12 bits", {"data_range": 4080}, 4080),
        ("floats to 4095", "16 bits", {"data_range": 4080}, 4080),
        ("12 bits", "16 bits", {"data_range": 4080, "reference_range": "auto"}, 4080),
        ("bytes", "12 bits", {"data_range": 4080}, 255),
        ("bytes", "12 bits", {"reference_range": 4080}, 255),
        ("bytes", "unit", {"data_range": 1}, 255),
        ("unit", "bytes", {"data_range": 1}, 1),
        ("unit", "16 bits", {"data_range": 1}, 1),
        ("bytes", "bytes", {"data_range": (16, 235)}, 255),
    ],
    ids=str,
)
def test_a_transfer_reads_ranges_alike_and_rightly(tmp_path, of_source, of_reference, ranges, full):
    source, reference = photo("chelsea", 48), photo("china", 48)
    X, Y = ENCODINGS[of_source](source), ENCODINGS[of_reference](reference)
    (result,) = transfer_files(*saved(tmp_path, [X, Y]), tmp_path / "o.tif", n_colors=30, **ranges)
    expected = RegularizedOTColorTransfer(Y, n_colors=30, **ranges).fit_transform(X)
    assert_array_equal(imread(result.output), expected)
    plain = RegularizedOTColorTransfer(reference, n_colors=30).fit_transform(source)
    assert difference(expected * (255 / full), plain).mean() < 0.5


SETS = [
    (["dark floats", "floats to 255", "bytes"], {}),
    (["unit", "bright unit", "16 bits"], {}),
    (["dark floats", "floats to 255"], {"background": "black"}),
    (["bytes", "12 bits", "unit"], {"data_range": 4080}),
]


@pytest.mark.parametrize("window", sweep([None, 5]))
@pytest.mark.parametrize(("encodings", "parameters"), SETS, ids=str)
def test_a_folder_is_normalised_as_a_list_is(tmp_path, encodings, parameters, window):
    frames = flickering(slow_pan("china", len(encodings)))
    X = [ENCODINGS[name](frame) for name, frame in zip(encodings, frames, strict=True)]
    parameters = parameters | ({"window": window} if window else {"n_colors": 30})
    results = normalize_files(saved(tmp_path, X), tmp_path / "out", **parameters)
    expected = OTBarycenterNormalizer(**parameters).fit_transform(X)
    for result, picture in zip(results, expected, strict=True):
        assert_array_equal(imread(result.output), picture)


def test_one_map_pools_files_as_a_list_is_pooled(tmp_path, reference, reference_file):
    X = [ENCODINGS[name](photo("chelsea", 48)) for name in ("dark floats", "floats to 255")]
    options = {"one_map": True, "n_colors": 30}
    results = transfer_files(saved(tmp_path, X), reference_file, tmp_path / "out", **options)
    expected = RegularizedOTColorTransfer(reference, n_colors=30, per_image=False).fit_transform(X)
    assert_array_equal([imread(result.output) for result in results], expected)


def test_every_frame_of_a_long_stack_gets_its_own_map(tmp_path):
    gains = np.random.default_rng(0).uniform(0.5, 1, (70, 1, 1))
    stack = (gains * photo("chelsea", 16)[..., 0] * 200).astype(np.uint16)
    tifffile.imwrite(path := tmp_path / "in.tif", stack)
    (result,) = normalize_files(path, tmp_path / "out", n_colors=8)
    means = tifffile.imread(result.output).mean(axis=(1, 2))
    assert np.ptp(means) < 0.01 * means.mean()


def test_a_tile_with_one_valid_pixel_is_sampled_like_any_other(tmp_path, recolor, monkeypatch):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 2**10)
    scene = np.tile(photo("chelsea")[:64, :64, 0] + np.uint16(1), (28, 28))
    scene[:64, :64] = 0
    scene[0, 0] = 9
    tifffile.imwrite(path := tmp_path / "in.tif", scene, tile=(64, 64))
    assert_array_equal(imread(recolor(path, "out.tif", nodata=0).output)[..., 0] == 0, scene == 0)


def test_a_batch_of_only_broken_files_reports_each(tmp_path, reference_file):
    paths = [tmp_path / name for name in ("a.tif", "b.png")]
    for path in paths:
        path.write_bytes(b"II*\0 and no more")
    for results in (
        normalize_files(paths, tmp_path / "out"),
        normalize_files(paths, tmp_path / "out", window=3),
        transfer_files(paths, reference_file, tmp_path / "out", one_map=True),
    ):
        assert [r.source for r in results if r.source.name in r.error] == paths
