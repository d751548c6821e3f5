"""Normalising files that overlap, and gain fields on files."""

import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from rasterio import Affine

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot._cli import main
from skregot.io import (
    _file_frame,
    _normalize_files,
    imread,
    normalize_files,
    transfer_files,
)
from tests.formats.files import adobe_profile, in_adobe_rgb, save
from tests.formats.tiff.test_geotiff import read, write
from tests.pictures import clouds, difference, faded, patchy, photo, resized, vignetted
from tests.sweeps import sweep
from tests.tiles import cut, seam, spoilt

TRUTH, CORNERS = cut(photo("coffee", 300), 1, 3)
PIECES = spoilt(TRUTH, kept=[0])


def at(row, column, size=10):
    return Affine(size, 0, 5e5 + 10 * column, 0, -size, 5e6 - 10 * row)


def folder_of(folder, pictures):
    folder.mkdir()
    return [save(folder / f"{k}.png", picture) for k, picture in enumerate(pictures)]


def results_of(paths, out, reader=imread, **options):
    results = normalize_files(paths, out, **{"match": "overlap", "force": True} | options)
    assert [result.error for result in results] == [None] * len(results)
    return [reader(result.output) for result in results]


@pytest.fixture
def no_opencv(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)


@pytest.mark.parametrize("local", [0, 1])
def test_the_command_gives_what_the_estimator_does(tmp_path, local):
    folder_of(tmp_path / "in", PIECES)
    flags = (
        "-o",
        tmp_path / "out",
        "--match",
        "overlap",
        "--local",
        local,
        "--lut",
        tmp_path / "luts",
    )
    assert main(["normalize", *map(str, (tmp_path / "in", *flags))]) == 0
    results = [imread(tmp_path / "out" / f"{k}.png") for k in range(3)]
    expected = OTBarycenterNormalizer(match="overlap", local=local).fit_transform(PIECES)
    assert difference(results, expected).max() <= 1
    assert len(list((tmp_path / "luts").iterdir())) == 3


@pytest.mark.usefixtures("no_opencv")
@pytest.mark.parametrize("local", sweep([0, 1]))
def test_tiled_scenes_keep_their_nodata_and_match_in_every_band(tmp_path, monkeypatch, local):
    monkeypatch.setattr(_file_frame, "_WHOLE_BYTES", 1)
    truths, corners = cut((9000 * clouds(0, (150, 200, 5))).astype("u2"), 3, 4)
    rng, paths = np.random.default_rng(0), []
    for k, (truth, corner) in enumerate(zip(truths, corners, strict=True)):
        truth = truths[k] = truth.copy()
        scene = (truth * rng.uniform(0.7, 1.2, 5) + rng.uniform(0, 400, 5) if k else truth).astype(
            "u2"
        )
        scene[:8, :30] = truth[:8, :30] = 0
        tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16}
        paths.append(write(tmp_path / f"{k}.tif", scene, transform=at(*corner), nodata=0, **tiles))
    results = results_of(
        paths, tmp_path / "out", lambda path: read(path)[0], weights=np.eye(12)[0], local=local
    )
    assert_array_equal(np.equal(results, 0), np.equal(truths, 0))
    assert difference(results, truths).mean(axis=(1, 2)).max() < 6


@pytest.mark.usefixtures("no_opencv")
def test_a_coarse_scene_anchors_fine_ones_that_do_not_touch_each_other(tmp_path):
    land = photo("coffee", 300)
    paths = [write(tmp_path / "coarse.tif", resized(land, 75, 50), transform=at(0, 0, 40))]
    for k, fine in enumerate(spoilt([land[:, :100], land[:, 200:]])):
        paths.append(write(tmp_path / f"{k}.tif", fine, transform=at(0, 200 * k)))
    _, *results = results_of(paths, tmp_path / "out", weights=(1, 0, 0))
    assert difference(results, [land[:, :100], land[:, 200:]]).mean() < 2.5


@pytest.mark.filterwarnings("error::UserWarning")
def test_one_palette_for_scenes_that_overlap_in_part_gets_a_hint(tmp_path):
    paths = [write(tmp_path / f"{k}.tif", PIECES[k], transform=at(*CORNERS[k])) for k in range(3)]
    results_of(paths[::2], tmp_path / "out", match="palette", n_colors=9)
    with pytest.warns(UserWarning, match="^0.tif and 1.tif overlap only in part.*--match overlap"):
        results_of(paths, tmp_path / "out", match="palette", n_colors=9)


def test_features_join_what_georeferencing_cannot(tmp_path):
    paths = [
        write(tmp_path / "a.tif", PIECES[0], transform=at(*CORNERS[0])),
        write(tmp_path / "b.tif", PIECES[1], transform=at(0, 0), crs="EPSG:32634"),
        save(tmp_path / "c.png", PIECES[2]),
    ]
    assert difference(results_of(paths, tmp_path / "out", weights=(1, 0, 0)), TRUTH).mean() < 1


def test_pictures_in_two_profiles_come_to_look_alike(tmp_path):
    first = save(tmp_path / "a.png", TRUTH[0])
    second = save(tmp_path / "b.png", in_adobe_rgb(PIECES[1]), icc_profile=adobe_profile())
    results = results_of([first, second], tmp_path / "out", weights=(1, 0))
    assert difference(results[1], in_adobe_rgb(TRUTH[1])).mean() < 1.5


def test_a_lone_file_is_told_and_one_that_fails_stops_no_others(tmp_path, monkeypatch):
    paths = folder_of(tmp_path / "in", [*PIECES, photo("china")])
    opened = _normalize_files._with_source

    def failing(work, job, options):
        if job.source == paths[2]:
            raise OSError("It has gone.")
        return opened(work, job, options)

    monkeypatch.setattr(_normalize_files, "_with_source", failing)
    results = normalize_files(paths, tmp_path / "out", match="overlap")
    assert seam([imread(result.output) for result in results[:2]], CORNERS) < 1
    assert "It has gone" in results[2].error
    assert results[3].warnings[0].startswith("No overlap with another picture")
    assert_array_equal(imread(results[3].output), photo("china"))


def test_each_frame_of_a_stack_is_a_picture_of_the_set(tmp_path):
    tifffile.imwrite(tmp_path / "pan.tif", np.array(PIECES[1:]), photometric="rgb")
    paths = [save(tmp_path / "first.png", TRUTH[0]), tmp_path / "pan.tif"]
    results = normalize_files(paths, tmp_path / "out", match="overlap", weights=(1, 0))
    assert difference(tifffile.imread(results[1].output), TRUTH[1:]).mean() < 1


@pytest.mark.slow
def test_a_pyramid_is_corrected_in_tiles_as_an_array_is_whole_and_a_lut_says_what_it_lacks(
    tmp_path,
):
    truth = resized(photo("coffee", 300), 1600, 1024)
    source = vignetted(faded(truth))
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(source, tile=(128, 128), subifds=1, photometric="rgb")
        file.write(source[::4, ::4], tile=(128, 128), subfiletype=1, photometric="rgb")
    options = {"match": "pixels", "local": 1}
    reference = save(tmp_path / "reference.png", small := resized(truth, 200, 128))
    (result,) = transfer_files(
        tmp_path / "in.tif", reference, tmp_path / "out.tif", lut=tmp_path / "a.cube", **options
    )
    assert "A LUT cannot hold local" in result.warnings[0]
    expected = RegularizedOTColorTransfer(small, **options).fit_transform(source)
    assert difference(tifffile.imread(result.output), expected).max() <= 1
    assert difference(tifffile.imread(result.output, level=1), truth[::4, ::4]).mean() < 1.5


@pytest.mark.parametrize("how", ["each_frame", "one_map", "by shot"])
@pytest.mark.slow
def test_a_clip_is_corrected_to_a_still(tmp_path, how):
    truth = photo("coffee", 96)
    frames = np.array([patchy(truth, 0, 0.15)] * 6)
    tifffile.imwrite(tmp_path / "in.tif", frames, photometric="rgb")
    options = {"match": "pixels", "local": 1} | ({} if how == "by shot" else {how: True})
    transfer_files(
        tmp_path / "in.tif", save(tmp_path / "r.png", truth), tmp_path / "out.tif", **options
    )
    assert (
        difference(tifffile.imread(tmp_path / "out.tif"), [truth] * 6).mean(axis=(1, 2, 3)).max()
        < 1
    )
