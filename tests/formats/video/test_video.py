"""Video files, written and read back by PyAV and its own conversions."""

import socket
import sys

import av
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot import RegularizedOTColorTransfer
from skregot._cli import main
from skregot._formats._video._format import Mp4
from skregot.io import imread, normalize_files, transfer_files
from tests.formats.clips import CLIP, read, sound, write
from tests.formats.files import save
from tests.pictures import difference, flicker, flickering, levels, patchy, slow_pan
from tests.sweeps import sweep


@pytest.mark.parametrize(
    ("name", "options"),
    sweep(
        [
            (
                "a.mp4",
                {
                    "sound": "aac",
                    "rotation": 90,
                    "times": np.arange(12) ** 2 * 7 + np.arange(12) * 20,
                },
            ),
            ("a.mp4", {"matrix": 5, "span": 2}),
            ("a.mp4", {"codec": "libx265", "pixel_format": "yuv420p10le", "matrix": 9}),
            ("a.mp4", {"codec": "mpeg4", "matrix": 5}),
            ("a.mov", {"codec": "prores_ks", "pixel_format": "yuv422p10le", "sound": "pcm_s16le"}),
            ("a.mkv", {"sound": "flac", "times": np.arange(12) ** 2 * 9 + np.arange(12) * 20}),
            ("a.mkv", {"codec": "ffv1", "pixel_format": "bgr0"}),
            ("a.webm", {"codec": "libvpx-vp9", "sound": "libopus"}),
            ("a.webm", {"codec": "libvpx", "matrix": 5}),
        ],
        3,
    ),
)
def test_a_clip_is_recoloured_and_the_rest_survives(tmp_path, recolor, reference, name, options):
    source = write(tmp_path / name, **options)
    result = recolor(source, f"out{source.suffix}")
    (before, old), (after, new) = read(source), read(result.output)
    assert (new, result.warnings) == (old, ())
    expected = RegularizedOTColorTransfer(reference, n_colors=30).fit_transform(before)
    assert difference(after.mean(axis=(1, 2)), expected.mean(axis=(1, 2))).max() < 3
    assert difference(after, expected).mean() < 8
    if "sound" in options:
        assert sound(result.output) == sound(source)
    unchanged = read(recolor(source, f"same{source.suffix}", strength=0).output)[0]
    assert difference(unchanged.mean(axis=(0, 1, 2)), before.mean(axis=(0, 1, 2))).max() < 0.5


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv444p10le", "bgr0"])
def test_strength_zero_keeps_every_code_even_at_an_odd_size(tmp_path, recolor, pixel_format):
    source = write(tmp_path / "a.mkv", CLIP[:, :71, :95].copy(), "ffv1", pixel_format)
    assert_array_equal(read(recolor(source, "out.mkv", strength=0).output)[0], read(source)[0])
    result = recolor(source, "out.mp4", strength=0, quality=95)
    assert difference(read(result.output)[0], read(source)[0]).mean() < 4
    assert ("4:4:4" in str(result.warnings)) == ("444" not in pixel_format)


def test_another_container_gets_codecs_that_it_can_hold(tmp_path, recolor):
    result = recolor(write(tmp_path / "a.mp4", sound="aac"), "out.webm")
    assert read(result.output)[1]["codec"] == "vp9"
    assert "encoded anew" in result.warnings[0]
    assert sound(result.output)[-1][1] == pytest.approx(0.5, abs=0.06)


def test_quality_sets_the_size(tmp_path, recolor):
    source = write(tmp_path / "a.mp4")
    low, high = (recolor(source, f"{q}.mp4", quality=q).output.stat().st_size for q in (40, 95))
    assert 1.5 * low < high


def test_each_shot_gets_a_map_that_fades_do_not_skew(tmp_path, recolor, reference):
    first, second = slow_pan("coffee", 10) / 255, slow_pan("chelsea", 10) / 400
    fade = [first[-1] * (1 - t) + t for t in (0.3, 0.6, 0.9, 1, 1, 1)]
    frames = levels(np.array([*np.zeros_like(first[:3]), *first, *fade, *second]))
    source = write(tmp_path / "a.mkv", frames, "ffv1", "bgr0")
    result = read(recolor(source, "out.mkv", lut=tmp_path / "look.cube", n_colors=100).output)[0]
    for shot in (slice(3, 13), slice(19, 29)):
        expected = RegularizedOTColorTransfer(reference, n_colors=100).fit_transform(frames[shot])
        assert difference(result[shot], expected).mean() < 3
    assert sorted(path.name for path in tmp_path.glob("*.cube")) == [
        "look-001.cube",
        "look-002.cube",
    ]


def test_a_video_can_be_the_reference(tmp_path, recolor, source):
    clip = write(tmp_path / "a.mp4", np.vstack([0 * CLIP[:5], CLIP]))
    result = imread(recolor(save(tmp_path / "in.png", source), reference=clip).output)
    assert difference(result.mean(axis=(0, 1)), CLIP.mean(axis=(0, 1, 2))).max() < 5


def test_a_mask_and_a_preview_go_by_the_turned_frame(tmp_path, recolor):
    source = write(tmp_path / "a.mov", codec="png", pixel_format="rgb24", rotation=90)
    mask = save(tmp_path / "mask.png", (np.indices((96, 72, 1))[0] < 48).astype(np.uint8))
    result = recolor(source, "out.mov", mask=mask, preview=tmp_path / "sheet.png")
    changed = np.rot90(difference(read(result.output)[0][0], CLIP[0]))
    assert changed[48:].max() == 0 < 10 < changed[:48].mean()
    assert_array_equal(imread(tmp_path / "sheet.png")[:, :72], np.rot90(CLIP[4]))


def test_the_command_takes_the_flicker_out_of_a_clip(tmp_path):
    truth = slow_pan("coffee", 40) * np.linspace(0.85, 0.4, 40)[:, None, None, None]
    source, out = write(tmp_path / "a.mov", flickering(truth)), tmp_path / "out.mp4"
    assert main(["normalize", str(source), "--window", "15", "-o", str(out)]) == 0
    assert flicker(read(out)[0], truth) < 0.08 * flicker(read(source)[0], truth)


def test_uneven_flicker_goes_from_a_turned_clip_with_a_preview(tmp_path):
    truth = levels(0.85 * slow_pan("coffee", 16) / 255)
    frames = np.array([patchy(frame / 0.85, seed) for seed, frame in enumerate(truth)])
    source = write(tmp_path / "a.mov", frames, codec="png", pixel_format="rgb24", rotation=90)
    flags = "--window", 15, "--local", 1, "--preview", tmp_path / "sheet.png"
    assert main(["normalize", *map(str, (source, "-o", out := tmp_path / "out.mov", *flags))]) == 0
    assert difference(read(out)[0], truth).mean() < 0.45 * difference(frames, truth).mean()


def test_without_a_window_every_frame_gets_one_palette(tmp_path):
    source = write(tmp_path / "a.mp4", flickering(slow_pan("coffee", 30)))
    (result,) = normalize_files(source, tmp_path / "out", n_colors=20)
    assert np.ptp(read(result.output)[0].mean(axis=(1, 2)), axis=0).max() < 2


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.webm", "libvpx-vp9")])
@pytest.mark.parametrize("fraction", [0.5, 0.97])
def test_a_clip_cut_short_is_named(tmp_path, reference_file, name, codec, fraction):
    data = write(path := tmp_path / name, codec=codec).read_bytes()
    path.write_bytes(data[: int(fraction * len(data))])
    (result,) = transfer_files(path, reference_file, tmp_path / "out" / name)
    assert f"{name}: It is cut short" in result.error
    assert not [*(tmp_path / "out").iterdir()]


def test_a_missing_extra_is_named(tmp_path, reference_file, monkeypatch):
    source = write(tmp_path / "a.mp4")
    monkeypatch.setitem(sys.modules, "av", None)
    assert (
        "pip install '.[video]'" in transfer_files(source, reference_file, tmp_path / "o")[0].error
    )


def test_folders_of_photographs_skip_their_videos(tmp_path, reference_file):
    (folder := tmp_path / "in").mkdir()
    clip = write(folder / "clip.mp4")
    options = {"n_colors": 9, "force": True}
    assert [
        r.source for r in transfer_files(folder, reference_file, tmp_path / "o", **options)
    ] == [clip]
    photo = save(folder / "photo.png", CLIP[0])
    assert [
        r.source for r in transfer_files(folder, reference_file, tmp_path / "o", **options)
    ] == [photo]
    named = transfer_files([photo, clip], reference_file, tmp_path / "o", **options)
    assert [result.error for result in named] == [None, None]


def test_a_playlist_that_reaches_ffmpeg_is_not_followed(tmp_path, reference_file, monkeypatch):
    write(tmp_path / "other.mp4")
    (playlist := tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with av.open(str(playlist)) as file:  # left to itself, FFmpeg opens what the list names
        assert len(list(file.decode(video=0))) == len(CLIP)

    def error():
        return transfer_files(playlist, reference_file, tmp_path / "out.mp4")[0].error

    assert "not a picture" in error()
    monkeypatch.setattr(Mp4, "recognizes", lambda *_: True)
    monkeypatch.setattr(Mp4, "is_whole", lambda *_: True)
    assert "cannot be decoded as MP4" in error()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a colon in a file's name")
def test_a_name_that_looks_like_an_address_is_a_local_file(tmp_path, reference_file, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        address = f"127.0.0.1:{server.getsockname()[1]}"
        write(tmp_path / "plain.mp4").rename(name := f"tcp:{address}.mp4")
        (result,) = transfer_files(name, reference_file, f"http:{address}.mp4", n_colors=9)
        assert result.output.stat().st_size
        with pytest.raises(BlockingIOError):
            server.accept()
