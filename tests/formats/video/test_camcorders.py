"""Containers that are only read, and clips that are damaged."""

import logging
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._formats._video._tracks import Clock
from skregot.io import _transfer_files, normalize_files, transfer_files
from tests.formats.clips import CLIP, pitches, read, write
from tests.formats.files import save
from tests.pictures import difference, resized
from tests.sweeps import sweep

FRAMES = {"tick": Fraction(1, 25), "matrix": 5}
MPEG_2 = FRAMES | {"codec": "mpeg2video", "options": {"bf": "2", "qmax": "2"}}
LONG = np.tile(CLIP, (4, 1, 1, 1))


@pytest.mark.parametrize(
    ("name", "copy", "options"),
    sweep(
        [
            (
                "a.avi",
                "a.mov",
                FRAMES
                | {"codec": "mjpeg", "pixel_format": "yuvj422p", "span": 2, "sound": "pcm_u8"},
            ),
            (
                "a.MTS",
                "a.mp4",
                {"sound": "ac3", "muxer": "mpegts", "flags": {"mpegts_m2ts_mode": "1"}},
            ),
            ("a.ts", "a.mp4", {"sound": "aac", "flags": {"output_ts_offset": "5000"}}),
            ("a.mxf", "a.mov", MPEG_2 | {"sound": "pcm_s24le"}),
            ("a.mpg", "a.mp4", MPEG_2 | {"sound": "mp2"}),
            ("a.flv", "a.mp4", {"sound": "aac"}),
            ("a.avi", "a.mov", FRAMES | {"codec": "rawvideo", "pixel_format": "bgr24"}),
            ("a.wmv", "a.mp4", FRAMES | {"codec": "wmv2", "options": {"qmax": "2"}}),
            ("a.m2v", "a.mp4", MPEG_2),
            ("ts.mp4", "ts.mp4", {"muxer": "mpegts"}),
            ("avi.mov", "avi.mov", FRAMES | {"muxer": "avi", "options": {"bf": "0"}}),
        ],
        6,
    ),
)
def test_a_camcorders_file_becomes_one_that_can_be_written(tmp_path, recolor, name, copy, options):
    result = recolor(write(tmp_path / name, **options), "out", strength=0)
    assert result.output.name == copy
    assert "is only read, so it became" in result.warnings[0]
    frames, facts = read(result.output)
    assert difference(frames, CLIP).mean() < 6
    assert difference(frames.mean(axis=(1, 2)), CLIP.mean(axis=(1, 2))).max() < 2
    assert facts["times"][0] < 0.05
    assert_allclose(np.diff(facts["times"]), 0.04, atol=1e-3)
    if "sound" in options:
        assert pitches(result.output) == [40]


@pytest.mark.slow
def test_dv_stays_interlaced_with_its_lower_field_first(tmp_path, recolor):
    frames = np.array([resized(frame, 720, 576) for frame in CLIP[:4]])
    source = write(tmp_path / "a.dv", frames, "dvvideo", **FRAMES)
    result = recolor(source, "out")
    assert len(result.warnings) == 1
    with av.open(str(result.output)) as file:
        assert file.streams.video[0].average_rate == 25
        graph = av.filter.Graph()  # which lets through only what has its lower field first
        chain = (
            graph.add_buffer(template=file.streams.video[0]),
            graph.add("select", "eq(interlace_type,BOTTOMFIRST)"),
        )
        graph.link_nodes(*chain, graph.add("buffersink")).configure()
        for frame in file.decode(video=0):
            graph.vpush(frame)
            assert graph.vpull().interlaced_frame


def test_the_date_that_avchd_keeps_with_its_frames_stays(tmp_path, recolor):
    source = write(tmp_path / "a.mts", muxer="mpegts")
    date = b"MDPM\2\x18\2\x20\x23\x09\x19\x22\x18\x34\x05"
    old = source.read_bytes()
    at = old.index(b"x264 - core")  # the encoder's own note has the same form
    source.write_bytes(old[:at] + date + old[at + len(date) :])
    assert date in recolor(source, "out").output.read_bytes()


def test_pieces_that_were_joined_or_begin_in_mid_frame_play_on(tmp_path, recolor):
    data = write(
        path := tmp_path / "a.ts", LONG, sound="aac", seconds=1.92, options={"g": "12"}
    ).read_bytes()
    path.write_bytes(data[188 * 8 :] + data)
    output = recolor(path, "out.mp4").output
    times = read(output)[1]["times"]
    assert len(times) == 2 * len(LONG) - 12
    assert_allclose(np.diff(times), 0.04, atol=1e-3)
    with av.open(str(output)) as file:
        audio = file.streams.audio[0]
        assert (audio.start_time + audio.duration) * audio.time_base == pytest.approx(
            times[-1], abs=0.12
        )


def test_a_folder_takes_them_or_names_them(tmp_path, reference_file, caplog):
    (folder := tmp_path / "in").mkdir()
    for name in ("a.avi", "a.flv", "a.mp4", "b.flv"):
        write(folder / name, CLIP[:3], **FRAMES)
    results = normalize_files(folder, tmp_path / "out", window=3)
    assert [r.output.name for r in results] == ["a.mov", "a.flv.mp4", "a.mp4", "b.mp4"]
    save(folder / "photo.png", CLIP[0])
    with caplog.at_level(logging.INFO, "skregot"):
        transfer_files(folder, reference_file, tmp_path / "out", n_colors=9)
    assert "as videos among pictures (name them to have them recoloured): a.avi" in caplog.text
    with pytest.raises(ValueError, match="AVI is only read"):
        transfer_files(folder / "a.mp4", reference_file, tmp_path / "b.avi")


def test_a_playlist_is_not_followed_whatever_it_is_taken_for(tmp_path, reference_file):
    write(tmp_path / "other.ts")
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", "#EXTINF:1,", "other.ts", "#EXT-X-ENDLIST"]
    for start in (
        b"",
        b"RIFF\0\0\0\0AVI \n",
        b"FLV\1\n",
        b"\0\0\1\xba\n",
        3 * b"G".ljust(188, b"\n"),
    ):
        (path := tmp_path / "list.mts").write_bytes(start + "\n".join(lines).encode())
        (result,) = transfer_files(path, reference_file, tmp_path / "out.mp4")
        assert result.output is None


@pytest.mark.parametrize("flags", [{}, {"live": "1"}, {"reserve_index_space": "600"}], ids=str)
def test_a_matroska_file_whose_second_half_is_zeros_is_refused(
    tmp_path, recolor, reference_file, flags
):
    data = write(path := tmp_path / "a.mkv", flags=flags, options={"g": "1"}).read_bytes()
    path.write_bytes(data + (b"" if "live" in flags else bytes(5000)))  # room to spare is no harm
    assert len(read(recolor(path, "whole.mkv").output)[0]) == len(CLIP)
    path.write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    assert "It is cut short" in transfer_files(path, reference_file, tmp_path / "out.mkv")[0].error


def test_a_live_recording_may_stop_anywhere(tmp_path, recolor):
    data = write(path := tmp_path / "a.mkv", flags={"live": "1"}, options={"g": "1"}).read_bytes()
    path.write_bytes(data[: len(data) // 2])
    assert 4 < len(read(recolor(path, "out.mkv").output)[0]) < 8


@pytest.mark.parametrize("suffix", sweep(["avi", "flv"]))
def test_a_camcorders_file_that_ends_early_is_named(tmp_path, recolor, suffix):
    data = write(path := tmp_path / f"a.{suffix}", LONG, options={"g": "1"}, **FRAMES).read_bytes()
    path.write_bytes(data[: len(data) // 3])
    assert "seconds, so it may be cut short" in recolor(path, "out").warnings[-1]


def test_what_cannot_work_is_refused_before_the_clip_is_read(tmp_path, reference_file, monkeypatch):
    monkeypatch.setattr(_transfer_files, "read_shots", None)
    many = write(tmp_path / "a.mkv", CLIP, sound="pcm_s16le", layout="10 channels")
    wide = write(tmp_path / "b.mkv", np.zeros((1, 2, 16400, 3), np.uint8), "ffv1")
    for source, name, cause in [
        (many, "out.webm", "which has 10 channels. End the output's name in .mkv"),
        (many, "out.png", "It is a video"),
        (wide, "out.mov", "would not take its frames of 16400 x 2 pixels"),
    ]:
        assert cause in transfer_files(source, reference_file, tmp_path / name, n_colors=9)[0].error


@pytest.mark.parametrize(
    ("jump", "is_joined"), [(-0.6, True), (-0.4, False), (9, False), (11, True)]
)
def test_a_broadcasts_time_starts_anew_half_a_second_back_or_ten_on(tmp_path, jump, is_joined):
    with av.open(str(write(tmp_path / "a.ts", CLIP[:2]))) as file:
        stream, origin = file.streams.video[0], SimpleNamespace(may_jump=True, is_only_read=False)
        clock = Clock(stream, origin, Fraction(1, 1000), least_step=1)
        times = [clock.place(round(seconds / stream.time_base), 1000) for seconds in (5, 6 + jump)]
    assert times == [5000, 6000 if is_joined else round(6000 + 1000 * jump)]


@pytest.mark.parametrize(
    ("record", "time"),
    sweep(
        [
            ("1802201201 1926091835", "2012-01-26T08:18:35"),  # an hour east of Greenwich
            ("182b201201 1926000003 01", "2012-01-26T05:30:01"),  # with H.264's escape
            ("18ffffffff 19ffffffff", None),
        ]
    ),
)
def test_an_avchd_date_becomes_the_creation_time(tmp_path, recolor, record, time):
    note = bytes.fromhex(f"17ee8c60f84d11d98cd60800200c9a66 4d44504d 03 00ffffffff {record}")
    sei = b"\0\0\0\1\6\5" + bytes([len(note.replace(b"\0\0\3", b"\0\0"))]) + note + b"\x80"
    with (
        av.open(str(write(tmp_path / "plain.ts"))) as plain,
        av.open(str(source := tmp_path / "in.mts"), "w", "mpegts") as file,
    ):
        stream = file.add_stream_from_template(plain.streams.video[0])
        for old in filter(lambda packet: packet.size, plain.demux()):
            new = av.Packet(bytes(old).replace(b"\0\0\1\6", sei + b"\0\0\1\6", 1))
            new.stream, new.time_base, new.pts, new.dts = stream, old.time_base, old.pts, old.dts
            file.mux(new)
    with av.open(str(recolor(source, "out.mp4").output)) as file:
        assert file.metadata.get("creation_time") == (time and f"{time}.000000Z")
