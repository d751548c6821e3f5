"""The page's previews, messages and code, with no server."""

import shlex
import subprocess
import sys
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from skregot._cli import main
from skregot._page import _jobs
from skregot._page._jobs import (
    InputFile,
    captured_messages,
    command_line,
    plan_figure,
    preview_transfer,
    python_call,
    read_still,
    thumbnail,
)
from skregot.io import transfer_files
from tests.formats.clips import write as write_video
from tests.formats.files import adobe_profile, exif, in_adobe_rgb, save
from tests.formats.tiff.test_geotiff import write
from tests.pictures import faded, photo, with_alpha

SOURCE, REFERENCE = photo("chelsea"), photo("china")
ODD_NAME = """-<img src=x onerror=alert(1)> it's "$(touch made)" `b`;é.png"""


def named(*paths):
    return [InputFile(path, path.name) for path in paths]


def scene(path, pixels, names=None, **options):
    with rasterio.open(write(path, pixels, **options), "r+") as file:
        file.descriptions = names or [""] * file.count
    return path


def bands(picture, order=(0, 1, 2)):
    more = np.dstack([picture, picture[..., ::-1] // 2])
    return more[..., order].astype(np.uint16) * 257


def with_hole(pixels, value=0):
    pixels = pixels.copy()
    pixels[:40, :60] = value
    return pixels


CUT_OUT = with_hole(with_alpha(SOURCE, 255))
SOURCES = {
    "turned JPEG": lambda at: save(at / "a.jpg", SOURCE, exif=exif(6)),
    "HEIC": lambda at: save(at / "a.heic", SOURCE),
    "CMYK": lambda at: save(at / "a.tif", SOURCE, "CMYK"),
    "indexed": lambda at: save(at / "a.png", SOURCE, "P"),
    "grey": lambda at: save(at / "a.png", SOURCE, "L"),
    "grey with alpha": lambda at: save(at / "a.png", CUT_OUT, "LA"),
    "alpha": lambda at: save(at / "a.png", CUT_OUT),
    "profile": lambda at: save(at / "a.png", in_adobe_rgb(SOURCE), icc_profile=adobe_profile()),
    "nodata": lambda at: scene(at / "a.tif", with_hole(bands(SOURCE)), nodata=0, tiled=True),
    "NaN": lambda at: scene(at / "a.tif", with_hole(SOURCE / np.float32(255), np.nan)),
    "a spare band": lambda at: scene(at / "a.tif", bands(SOURCE, (0, 1, 2, 3))),
    "blue first": lambda at: scene(at / "a.tif", bands(SOURCE, (2, 1, 0)), ["b", "g", "r"]),
}


def distance_from_the_command(files, **parameters):
    """Return the mean difference in 8-bit levels between a preview and the written file."""
    preview = preview_transfer(files, parameters)
    output = files[0].path.with_name("written.tif")
    (result,) = transfer_files(files[0].path, files[1].path, output, **parameters)
    assert result.error is None
    written = read_still(output).pixels[..., : preview.after.shape[2]]
    levels = written * (255 / {"f": 1, "u": 256**written.itemsize - 1}[written.dtype.kind])
    assert np.abs(preview.after - preview.before.astype(float)).mean() > 10
    return np.abs(preview.after - levels)[preview.before.any(axis=2)].mean()


@pytest.mark.parametrize("kind", SOURCES)
def test_the_preview_is_the_commands_result(kind, tmp_path):
    files = named(SOURCES[kind](tmp_path), save(tmp_path / "b.png", REFERENCE))
    assert distance_from_the_command(files, kappa=1.3, strength=0.9) < 1
    assert thumbnail(files[0].path).dtype == np.uint8


@pytest.mark.parametrize(("count", "limit"), [(4, 3), (6, 1)])
def test_scenes_of_many_bands_are_previewed(count, limit, tmp_path):
    pair = [bands(picture, range(count)) for picture in (SOURCE, REFERENCE)]
    files = named(scene(tmp_path / "a.tif", pair[0]), scene(tmp_path / "b.tif", pair[1]))
    assert distance_from_the_command(files) < limit
    assert Image.open(BytesIO(plan_figure(preview_transfer(files, {}).model))).format == "PNG"


def test_a_large_picture_is_fitted_whole_and_shown_subsampled(tmp_path):
    large = np.asarray(Image.fromarray(photo("china", 640)).resize((2600, 900)))
    files = named(save(tmp_path / "a.bmp", faded(large)), save(tmp_path / "b.bmp", large))
    preview = preview_transfer(files, {"match": "auto"})
    transfer_files(files[0].path, files[1].path, tmp_path / "c.bmp", match="auto")
    written = read_still(tmp_path / "c.bmp").pixels[::3, ::3]
    assert np.abs(preview.after - written.astype(int)).max() <= 1
    assert preview.notes == ["Matched by pixels (the same view)."]


def test_dim_deep_data_is_stretched_to_be_seen(tmp_path):
    assert thumbnail(scene(tmp_path / "a.tif", bands(REFERENCE) // 16)).mean() > 100


def test_strength_needs_no_new_fit_and_the_fits_warnings_stay(tmp_path):
    flat = np.full_like(REFERENCE, 90)
    files = named(save(tmp_path / "a.png", SOURCE), save(tmp_path / "b.png", flat))
    with captured_messages(files):
        whole, none = preview_transfer(files, {}), preview_transfer(files, {"strength": 0})
        again = preview_transfer(files, {})
    assert whole.model is none.model
    assert np.array_equal(none.after, SOURCE)
    assert np.array_equal(again.after, whole.after)
    assert "one flat colour" in whole.notes[0]
    assert none.notes == whole.notes


def test_what_a_reader_remarks_on_is_shown_before_any_download(tmp_path):
    files = named(SOURCES["CMYK"](tmp_path), save(tmp_path / "b.png", REFERENCE))
    with captured_messages(files) as messages:
        messages.notes += preview_transfer(files, {}).notes
    assert messages.notes == ["a.tif: It is CMYK, and was converted to sRGB."]


def bad_file(kind, path):
    if kind == "clip or a stack":
        tifffile.imwrite(path, np.zeros((3, 8, 8), np.uint8), imagej=True, metadata={"axes": "ZYX"})
    elif kind == "clip":
        write_video(path.with_suffix(".mp4"))
        path.with_suffix(".mp4").rename(path)
    elif kind == "16000 x 16000 pixels":
        Image.new("1", (16000, 16000)).save(path, "PNG")
    elif kind == "page takes 250,000,000":
        tifffile.imwrite(path, shape=(16384, 16384), dtype=np.uint8, tile=(1024, 1024))
    elif kind == "channels":
        scene(path, bands(SOURCE, range(6)))
    else:
        data = save(path.with_suffix(".png"), SOURCE).read_bytes()
        path.write_bytes({"empty": b"", "not a picture": b"text", "cut short": data[:999]}[kind])
    return path


@pytest.mark.parametrize(
    "cause",
    [
        *("empty", "not a picture", "cut short", "clip", "clip or a stack", "channels"),
        *("16000 x 16000 pixels", "page takes 250,000,000"),
    ],
)
def test_a_bad_file_is_one_message_with_its_own_name(cause, tmp_path):
    files = named(bad_file(cause, tmp_path / "bad.tif"), save(tmp_path / "b.png", REFERENCE))
    with captured_messages(files) as messages:
        preview_transfer(files, {})
    (error,) = messages.errors
    assert cause in error
    assert error.startswith("bad.tif: ") or cause == "channels"
    assert str(tmp_path) not in error


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("transfer", {"kappa": (1, 1, 0.5, 1.2), "lam": 1e-5, "align": False, "n_colors": 30}),
        ("transfer", {"match": "auto", "background": "#00b140", "data_range": 255, "lut": "out"}),
        ("normalize", {"weights": (2, 0.5), "strength": 0.5}),
    ],
)
def test_the_command_and_the_python_write_the_same_files(command, options, tmp_path, monkeypatch):
    names, written = [ODD_NAME, "b c.png"], []
    for folder in ("shell", "python"):
        (tmp_path / folder).mkdir()
        monkeypatch.chdir(tmp_path / folder)
        for name, picture in zip(names, (SOURCE, REFERENCE), strict=True):
            save(Path(name), picture)
        if folder == "shell":
            assert (
                main(shlex.split(command_line(command, names, {"output": "out"} | options))[1:])
                == 0
            )
        else:
            exec(python_call(command, names, {"output": "out"} | options))
        written.append({path.name: path.read_bytes() for path in Path("out").iterdir()})
    assert ODD_NAME in written[0]
    assert written[0] == written[1]


@pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
def test_a_shell_takes_names_as_they_are(tmp_path):
    line = command_line("transfer", [ODD_NAME, "a\nb"], {}).replace("skregot", r"printf '%s\0'", 1)
    printed = subprocess.check_output(["sh", "-c", line], cwd=tmp_path).decode()
    assert printed.split("\0") == ["transfer", f"./{ODD_NAME}", "a\nb", ""]
    assert not any(tmp_path.iterdir())


def test_powershells_quotes_are_doubled():
    assert _jobs._powershell_quoted(r"C:\photos\a-1.jpg") == r"C:\photos\a-1.jpg"
    assert _jobs._powershell_quoted("it's $a\u2019") == "'it''s $a\u2019\u2019'"
