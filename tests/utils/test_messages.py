"""What reaches a terminal: causes in words, with no control codes, numbers or drafts."""

import errno
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile

from skregot._cli import main
from skregot._utils._messages import decoders_detail, error_message
from skregot.io import imread, imwrite, transfer_files
from tests.formats.clips import write
from tests.formats.files import save

INTERNALS = re.compile(r"Errno|\.skregot-|\.tmp|_[a-z]+\(|returned|<\w|Error|\x1b")
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX names and signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, source, reference):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in.png", source)
    save(tmp_path / "ref.png", reference)


@on_posix
@pytest.mark.parametrize(
    "line",
    [
        "NAME ref.png -o NAME",
        "in.png NAME -o NAME",
        "xNAME ref.png -o a",
        "in.png ref.png -o a NAME",
    ],
)
def test_control_codes_in_a_name_are_spelt_out(tmp_path, capsys, source, line):
    name = save(tmp_path / "\x1b[31m.png", source).name
    words = [word.replace("NAME", name) for word in line.split()]
    with pytest.raises(SystemExit, match=r"[12]"):
        sys.exit(main(["transfer", *words]))
    said = capsys.readouterr().err
    assert "\\x1b[31m" in said
    assert "\x1b" not in said


def test_a_full_disk_is_named_with_the_output_and_advice(tmp_path, monkeypatch, source):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    (result,) = transfer_files("in.png", "ref.png", "out.png", n_colors=9)
    assert "out.png could not be written: No space left on device. Free some" in result.error
    with pytest.raises(OSError, match=r"^out\.png could not be written") as caught:
        imwrite("out.png", source)
    assert caught.value.errno == errno.ENOSPC
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.png", "ref.png"]


@on_posix
@pytest.mark.slow
def test_a_video_that_does_not_fit_on_the_disk_is_told_in_words(tmp_path):
    import resource

    write(tmp_path / "in.mov", codec="png", pixel_format="rgb24")
    command = [sys.executable, "-m", "skregot", "transfer", "in.mov", "ref.png", "-o", "out/a.mov"]
    subprocess.run(command, check=True)  # which fills the cache of kernels

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    said = subprocess.run(
        [*command, "--force"], preexec_fn=limit, capture_output=True, text=True
    ).stderr
    assert "a.mov could not be written: File too large. Choose a disk" in said
    assert not INTERNALS.search(said)
    assert [path.name for path in Path("out").iterdir()] == ["a.mov"]


def test_the_systems_errors_come_without_their_number(capsys):
    assert main(["transfer", "in.png", "ref.png", "-o", 300 * "a" + ".png"]) == 1
    assert main(["transfer", "in.png", "ref.png", "-o", "in.png/a/b.png"]) == 1
    said = capsys.readouterr().err
    assert "Shorten the name" in said
    assert not INTERNALS.search(said)
    assert "bug: KeyError(3)" in error_message(KeyError(3))


def test_only_a_decoders_prose_is_passed_on():
    assert decoders_detail(OSError("image file is truncated")) == "image file is truncated"
    assert decoders_detail(ZeroDivisionError("division by zero")) == ""
    assert decoders_detail(av.error.PermissionError(1, "Operation not permitted")) == ""
    for text in ("imcd_lzw_decode returned IMCD_LZW_CORRUPT", "list index out of range", "259"):
        assert decoders_detail(RuntimeError(text)) == ""


@pytest.mark.parametrize("compression", ["zlib", "lzw", "zstd", "jpeg", "webp", "jpeg2000"])
def test_a_damaged_tiff_is_told_in_words(capsys, source, compression):
    tifffile.imwrite("in.tif", source, compression=compression, rowsperstrip=len(source))
    with tifffile.TiffFile("in.tif") as tiff:
        at = tiff.pages[0].dataoffsets[0]
    with Path("in.tif").open("r+b") as file:
        file.seek(at)
        file.write(b"\xf7" * 40)
    assert main(["transfer", "in.tif", "ref.png", "-o", "out.tif"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "may be damaged" in line
    assert not INTERNALS.search(line)


@pytest.mark.parametrize("brands", [b"msf1\0\0\0\0msf1hevciso8", b"msf1\0\0\0\0msf1iso8mp41"])
def test_a_heic_sequence_is_not_called_damaged(tmp_path, brands):
    (path := tmp_path / "a.heic").write_bytes(b"\0\0\0\x1cftyp" + brands + b"\0\0\0\x08moov")
    with pytest.raises(ValueError, match="It is a sequence with no still picture"):
        imread(path)


def test_a_heic_with_a_still_and_a_sequence_names_what_is_left_out(tmp_path, source):
    path = save(tmp_path / "a.heic", source)
    path.write_bytes(path.read_bytes() + b"\0\0\0\x08moov")
    with pytest.warns(UserWarning, match="also holds a sequence"):
        assert imread(path).shape == source.shape


@on_posix
@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM", "SIGINT"])
def test_a_signal_leaves_no_draft(tmp_path, name):
    noise = np.random.default_rng(0).integers(0, 256, (2000, 2000, 3), np.uint8)
    tifffile.imwrite(
        "in.tif", noise // 64, tile=(256, 256), compression="lzma", compressionargs={"level": 0}
    )
    command = [
        sys.executable,
        "-m",
        "skregot",
        *["transfer", "in.tif", "ref.png", "-o", "out/a.tif"],
    ]
    number = getattr(signal, name)
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
    ) as process:
        while not [*tmp_path.glob("out/.*")] and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
    assert (process.returncode, [*Path("out").iterdir()]) == (-number, [])
