"""`skregot apply`."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from skregot._cli import main
from skregot.io import apply_files, imread, imwrite, write_cube
from tests.formats.files import adobe_profile, exif, opened, save
from tests.formats.test_cube_reader import HEADERS, by_opencolorio, text_of
from tests.formats.tiff import test_geotiff
from tests.formats.video import test_video
from tests.pictures import clouds, difference, faded, levels, photo, with_alpha

SCENE = clouds(0, low=0, high=1)


@pytest.fixture(autouse=True)
def cube(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("look.cube").write_text(text_of("LUT_3D_SIZE 3"))


def applied(source, output="out.tif", **options):
    (result,) = apply_files(source, "look.cube", output, force=True, **options)
    assert result.error is None
    return result


def expected(picture, full=255):
    return full * by_opencolorio("look.cube", picture / full).clip(0, 1)


@pytest.mark.parametrize("kind", ["cube", "curves", "cube's domain", "shaper"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "f4", "f8"])
def test_pictures_of_every_depth_agree_with_opencolorio(kind, dtype):
    Path("look.cube").write_text(text_of(HEADERS[kind]))
    full = {"u1": 255, "u2": 65535, "i2": 10000}.get(dtype, 1)
    tifffile.imwrite("in.tif", picture := (full * SCENE).astype(dtype), photometric="rgb")
    for strength in (1, 0.5):
        result = imread(applied("in.tif", strength=strength, data_range=full).output)
        right = picture + strength * (full * by_opencolorio("look.cube", picture / full) - picture)
        if full > 1:
            assert difference(result, right.clip(0, full)).max() <= 0.5 + 1e-5 * full
        else:  # floats are not clipped
            assert_allclose(result, right, atol=2e-5)
        assert result.dtype == dtype


def test_one_correction_serves_a_whole_roll(capsys):
    good = [photo(name) for name in ("astronaut", "coffee", "rocket")]
    Path("roll").mkdir()
    for number, picture in enumerate(good):
        save(Path(f"roll/{number}.png"), faded(picture))
    save(Path("good.png"), good[0])
    for line in (
        "transfer roll/0.png good.png -o one.png --match pixels --lut roll.cube",
        "apply roll.cube roll -o out --preview previews",
    ):
        assert main(line.split()) == 0
    for number, picture in enumerate(good):
        assert difference(imread(f"out/{number}.png"), picture).mean() < 1.5
    assert len([*Path("previews").iterdir()]) == 3
    assert main(["transfer", "roll", "roll.cube", "-o", "no"]) == 1
    assert "use skregot apply" in capsys.readouterr().err


def test_alpha_a_profile_exif_and_what_a_mask_spares_are_kept():
    picture = with_alpha(levels(SCENE), np.arange(56))
    save(Path("in.png"), picture, exif=exif(), icc_profile=adobe_profile())
    mask = save(Path("mask.png"), levels(np.indices((40, 56, 1))[0] >= 20))
    image = opened(applied("in.png", "out.png", mask=mask).output)
    result = np.asarray(image)
    assert difference(result[20:, :, :3], expected(picture[20:, :, :3])).max() <= 0.51
    assert_array_equal(result[:20], picture[:20])
    assert_array_equal(result[..., 3], picture[..., 3])
    assert "Test camera" in image.getexif().values()
    assert image.info["icc_profile"][128:] == adobe_profile()[128:]


def test_a_tiled_scene_keeps_its_place_its_nodata_and_a_fourth_band():
    scene = test_geotiff.collared(levels(clouds(0, (96, 112, 4)), np.uint16), 0)
    tiling = {"tiled": True, "blockxsize": 32, "blockysize": 32}
    source = test_geotiff.write(Path("in.tif"), scene, nodata=0, **tiling)
    result = applied(source)
    old, new = test_geotiff.read(source), test_geotiff.read(result.output)
    assert new[2] == old[2]
    assert_array_equal(new[1], old[1])
    assert_array_equal(new[0][..., 3], scene[..., 3])
    assert difference(new[0][:, 32:, :3], expected(scene[:, 32:, :3], 65535)).max() <= 1.5
    assert "Band 4" in result.warnings[0]


def test_a_clip_keeps_its_sound():
    source = test_video.write(Path("in.mkv"), codec="ffv1", pixel_format="bgr0", sound="flac")
    output = applied(source, "out.mkv").output
    assert difference(test_video.read(output)[0], expected(test_video.CLIP)).max() <= 0.51
    assert test_video.sound(output) == test_video.sound(source)


def test_grey_stays_grey_and_hears_of_a_tint():
    grey = levels(SCENE[..., :1])
    result = applied(save(Path("in.png"), grey), "out.png")
    luma = by_opencolorio("look.cube", grey.repeat(3, axis=2) / 255) @ (0.299, 0.587, 0.114)
    assert difference(imread(result.output)[..., 0], 255 * luma.clip(0, 1)).max() <= 0.51
    assert "Convert it to RGB" in result.warnings[0]
    Path("look.cube").write_text("LUT_1D_SIZE 2\n1 1 1\n0 0 0")
    assert applied("in.png", "out.png").warnings == ()
    assert_array_equal(imread("out.png"), 255 - grey)


def test_many_bands_are_refused():
    imwrite("in.tif", levels(clouds(0, (20, 20, 6))))
    assert "6 bands" in apply_files("in.tif", "look.cube", "out.tif")[0].error


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("in.png look.cube -o out/a.png", "not a Hald CLUT"),
        ("gone.cube in.png -o out/a.png", "no such file"),
        (". in.png -o out/a.png", "is a folder"),
        ("look.cube in.png -o in.png --force", "is an input"),
        ("look.cube in.png -o out/a.png --strength -1", "strength"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(capsys, line, said):
    save(Path("in.png"), levels(SCENE))
    assert main(["apply", *line.split()]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert said in error
    assert not Path("out").exists()


@pytest.mark.parametrize(("tint", "n_warnings"), [(1, 0), (2, 1)])
def test_a_grey_picture_is_told_of_a_tint_of_over_a_level_and_a_half(tmp_path, tint, n_warnings):
    lut = 0.9 * np.moveaxis(np.indices((2, 2, 2)), 0, -1) + (tint / 255, 0, 0)
    write_cube(tmp_path / "tint.cube", lut)
    grey = save(tmp_path / "grey.png", photo("chelsea")[..., :1])
    (result,) = apply_files(grey, tmp_path / "tint.cube", tmp_path / "out.png")
    assert len(result.warnings) == n_warnings
