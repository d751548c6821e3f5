"""A clip's times, sound, subtitles, chapters, tags and alpha."""

import struct
from fractions import Fraction
from io import BytesIO

import av
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot.io import imread
from tests.formats.clips import CLIP, pitches, read, write
from tests.formats.files import save
from tests.pictures import difference, with_alpha
from tests.sweeps import sweep


def seconds(path):
    with av.open(str(path)) as file:
        return file.duration / av.time_base


@pytest.mark.parametrize(
    ("codec", "name"),
    sweep(
        [("libx264", "a.mp4"), ("libx265", "a.mov"), ("libx264", "a.mkv"), ("libvpx", "a.webm")], 2
    ),
)
def test_a_last_frame_that_is_held_stays_so(tmp_path, recolor, codec, name):
    source = write(tmp_path / name, codec=codec, held=3000, options={"bf": "0"})
    once = recolor(source, f"once{source.suffix}").output
    for path in (source, once, recolor(once, "twice.mp4").output, recolor(once, "b.mkv").output):
        assert seconds(path) == pytest.approx(3.44, abs=2e-3)


@pytest.mark.parametrize("n_frames", [1, 2, 3])
@pytest.mark.parametrize(
    ("codec", "pixel_format"),
    sweep([("libx265", "yuv420p10le"), ("libx265", "yuv420p"), ("libx264", "yuv420p")]),
)
def test_a_clip_may_be_very_short(tmp_path, recolor, codec, pixel_format, n_frames):
    source = write(
        tmp_path / "a.mp4", CLIP[:n_frames], codec, pixel_format, options={"bf": "0"}, held=40
    )
    output = recolor(source, "out.mp4").output
    assert read(output)[1] == read(source)[1]
    assert seconds(output) == pytest.approx(0.04 * n_frames)


def test_a_repeated_timestamp_loses_no_frame(tmp_path, recolor):
    source, last = tmp_path / "a.mkv", {}
    write(tmp_path / "even.mkv", codec="ffv1", sound="aac")
    with av.open(str(tmp_path / "even.mkv")) as even, av.open(str(source), "w") as file:
        streams = [file.add_stream_from_template(old, opaque=True) for old in even.streams]
        for count, packet in enumerate(packet for packet in even.demux() if packet.size):
            index = packet.stream.index
            last[index] = last[index] if count > 5 and count % 4 == 0 else packet.pts
            packet.pts = packet.dts = last[index]
            packet.stream = streams[index]
            file.mux(packet)
    before, after = (read(path)[1]["times"] for path in (source, recolor(source, "out.mp4").output))
    assert len(set(before)) < len(set(after)) == len(CLIP)
    assert difference(np.array(after), np.array(before)).max() < 0.003


@pytest.mark.parametrize(
    ("codec", "layout", "name"),
    [
        ("libopus", "stereo", "out.mov"),
        ("flac", "mono", "out.mov"),
        ("pcm_s24le", "4 channels", "out.mp4"),
        ("ac3", "5.1(side)", "out.webm"),
        ("pcm_s16le", "4 channels", "out.webm"),
        ("flac", "7.1", "out.mov"),
    ],
)
def test_sound_that_is_refused_is_encoded_anew_channel_for_channel(
    tmp_path, recolor, codec, layout, name
):
    source = write(tmp_path / "a.mkv", sound=codec, layout=layout)
    result = recolor(source, name)
    assert len(result.warnings) == 1
    assert "sound, which was encoded anew" in result.warnings[0]
    assert pitches(result.output) == pitches(source)
    assert seconds(result.output) == pytest.approx(0.5, abs=0.04)


def copying(demuxer, data):
    """Return a `prepare` that adds the subtitles in these bytes."""

    def prepare(file):
        with av.open(BytesIO(data), format=demuxer) as subtitles:
            stream = file.add_stream_from_template(subtitles.streams[0])
            stream.metadata["language"] = "fra"
            packets = [packet for packet in subtitles.demux() if packet.size]
            for packet in packets:
                packet.stream = stream
            return packets

    return prepare


def pgs(kind, body):
    return b"PG" + struct.pack(">IIBH", 9000, 0, kind, len(body)) + body


def subtitles_of(path):
    with av.open(str(path)) as file:
        (stream,) = file.streams.subtitles
        found = [(bytes(p), p.pts * p.time_base, p.duration) for p in file.demux(stream) if p.size]
        return stream.name, stream.language, found


@pytest.mark.parametrize(
    ("demuxer", "data"),
    [
        ("srt", b"1\n00:00:00,100 --> 00:00:00,300\nBonjour\n"),
        ("sup", pgs(0x16, struct.pack(">HHBHBBBB", 96, 72, 16, 0, 128, 0, 0, 0)) + pgs(0x80, b"")),
    ],
    ids=["text", "PGS"],
)
def test_subtitles_stay_in_mkv_and_are_named_elsewhere(tmp_path, recolor, demuxer, data):
    source = write(tmp_path / "a.mkv", prepare=copying(demuxer, data))
    result = recolor(source, "out.mkv")
    assert subtitles_of(source)[2]
    assert (subtitles_of(result.output), result.warnings) == (subtitles_of(source), ())
    lost = "Some tracks were left out: subtitles that MP4 cannot hold."
    assert recolor(source, "out.mp4").warnings == (lost,)


@pytest.mark.parametrize(
    ("old", "new"), sweep([("mp4", "mp4"), ("mkv", "mov"), ("mov", "mkv"), ("mkv", "mkv")], 3)
)
def test_tags_and_chapters_stay(tmp_path, recolor, old, new):
    tags = {"title": "Café", "comment": "Mine", "creation_time": "2023-09-22T16:34:05.000000Z"}
    chapters = [
        {
            "id": k + 1,
            "start": 200 * k,
            "end": 200 * k + 200,
            "time_base": Fraction(1, 1000),
            "metadata": {"title": title},
        }
        for k, title in enumerate(["One", "Two"])
    ]

    def prepare(file):
        file.metadata.update(tags)
        file.set_chapters(chapters)

    result = recolor(write(tmp_path / f"a.{old}", prepare=prepare), f"out.{new}")
    assert result.warnings == ()
    with av.open(str(result.output)) as file:
        assert tags.items() <= {key.lower(): text for key, text in file.metadata.items()}.items()
        found = [(c["metadata"]["title"], c["start"] * c["time_base"]) for c in file.chapters()]
    assert found == [("One", 0), ("Two", Fraction(1, 5))]


def test_fonts_stay_in_mkv_and_what_has_no_place_is_named(tmp_path, recolor):
    def prepare(file):
        file.add_attachment("a.ttf", "font/ttf", b"a font")
        file.metadata["lens"] = "35 mm"

    source = write(tmp_path / "a.mkv", prepare=prepare)
    with av.open(str(recolor(source, "out.mkv").output)) as file:
        assert (file.streams.attachments[0].data, file.metadata["LENS"]) == (b"a font", "35 mm")
    fonts, tags = recolor(source, "out.mp4").warnings
    assert "such as fonts" in fonts
    assert "no place for some of its tags: LENS" in tags


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format"),
    sweep(
        [
            ("a.mov", "qtrle", "argb"),
            ("a.webm", "libvpx-vp9", "yuva420p"),
            ("a.mov", "prores_ks", "yuva444p10le"),
            ("a.webm", "libvpx", "yuva420p"),
        ],
        2,
    ),
)
def test_transparent_pixels_shape_no_palette(tmp_path, recolor, name, codec, pixel_format):
    shown = np.indices((72, 96))[1] >= 48
    frame = with_alpha(CLIP[0] * shown[..., None], 255 * shown)
    expected = imread(recolor(save(tmp_path / "a.png", frame)).output)[shown, :3]
    source = write(
        tmp_path / name, np.array([frame] * 3), codec, pixel_format, options={"auto-alt-ref": "0"}
    )
    result = recolor(source, f"out{source.suffix}")
    assert "alpha" not in str(result.warnings)
    assert (
        difference(read(result.output)[0][0][shown].mean(axis=0), expected.mean(axis=0)).max() < 3
    )
    with av.open(str(result.output)) as file:
        # Only libvpx itself reads WebM's alpha.
        decoder = (
            file.streams[0].codec_context if name == "a.mov" else av.CodecContext.create(codec, "r")
        )
        frames = [frame for packet in file.demux() for frame in decoder.decode(packet)]
    assert difference(frames[0].to_ndarray(format="rgba")[..., 3], 255 * shown).mean() < 1
    assert "Its alpha was left out." in recolor(source, "out.mp4").warnings


def test_matroskas_stereo_mark_stays_in_matroska(tmp_path, recolor):
    source = write(
        tmp_path / "a.mkv",
        prepare=lambda file: file.streams[0].metadata.update(stereo_mode="left_right"),
    )
    result = recolor(source, "out.mkv")
    with av.open(str(result.output)) as file:
        assert (file.streams[0].metadata["stereo_mode"], result.warnings) == ("left_right", ())
    assert recolor(source, "out.mp4").warnings[0].startswith("Its stereo mark")


def test_a_name_ending_in_webm_gets_webms_codecs(tmp_path, recolor):
    source = write(tmp_path / "a.webm", muxer="matroska", sound="aac")
    with av.open(str(recolor(source, "out").output)) as file:
        assert [s.codec_context.codec.canonical_name for s in file.streams] == ["vp9", "opus"]


@pytest.mark.parametrize(("flags", "shown"), [({}, 4), ({"live": "1"}, 0)], ids=str)
def test_a_preview_is_written_when_the_sound_outlasts_the_picture(tmp_path, recolor, flags, shown):
    options = {"sound": "flac", "seconds": 5, "flags": flags}
    source = write(tmp_path / "a.mkv", CLIP, "ffv1", "bgr0", **options)
    recolor(source, "out.mkv", preview=tmp_path / "sheet.png")
    assert_array_equal(imread(tmp_path / "sheet.png")[:, :96], CLIP[shown])


def test_sound_that_is_encoded_anew_keeps_48_khz_and_gets_96_kbit_a_channel(tmp_path, recolor):
    source = write(tmp_path / "a.mkv", sound="flac", layout="stereo")
    with av.open(str(recolor(source, "out.mov").output)) as file:
        context = file.streams.audio[0].codec_context
        assert (context.name, context.sample_rate) == ("aac", 48_000)
        assert context.bit_rate == pytest.approx(2 * 96_000, rel=0.2)


@pytest.mark.parametrize(
    ("codec", "n_held", "name"),
    sweep([("libx264", 4, "a.mp4"), ("libx265", 2, "a.mp4"), ("libx264", 1, "a.mkv")]),
)
def test_reordered_frames_that_are_held_at_the_end_keep_their_length(
    tmp_path, recolor, codec, n_held, name
):
    lengths = [40] * (len(CLIP) - n_held) + [1600] * n_held
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    with av.open(str(source := tmp_path / "in.mp4"), "w") as file:
        options = {"x264-params": "b-adapt=0", "x265-params": "log-level=none:b-adapt=0"}
        stream = file.add_stream(codec, 25, options, width=CLIP.shape[2], height=CLIP.shape[1])
        stream.codec_context.time_base, packets = Fraction(1, 1000), []
        for pixels, start in zip(CLIP, starts, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = start, Fraction(1, 1000)
            packets += stream.encode(frame)
        for packet in [*packets, *stream.encode()]:
            packet.duration = lengths[starts.index(packet.pts)]
            file.mux(packet)
    output = recolor(source, name).output
    assert read(output)[1]["times"] == read(source)[1]["times"]
    assert seconds(output) == pytest.approx(sum(lengths) / 1000, abs=2e-3)


def track_width(path):
    data = path.read_bytes()
    return int.from_bytes(data[data.index(b"tkhd") + 80 :][:2])


def test_wide_pixels_keep_their_display_width(tmp_path, recolor):
    def widen(file):
        file.streams.video[0].codec_context.sample_aspect_ratio = 2

    once = recolor(write(tmp_path / "in.ts", prepare=widen), "once.mov").output
    assert track_width(once) == track_width(recolor(once, "twice.mp4").output) == 2 * CLIP.shape[2]


def test_colour_codes_that_are_partly_unspecified_keep_their_box(tmp_path, recolor):
    def mark(file):
        file.streams.video[0].codec_context.color_primaries = 1

    flags = {"movflags": "write_colr+write_gama", "mov_gamma": "2.2"}
    data = recolor(
        write(tmp_path / "in.mov", flags=flags, prepare=mark), "out.mov"
    ).output.read_bytes()
    assert data.count(b"colr") == data.count(b"colrnclc\0\1\0\2\0\1") == data.count(b"gama") == 1
