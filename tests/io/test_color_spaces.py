"""A result's tags describe its values, from HDR to SDR and back."""

import av
import numpy as np
import pillow_heif
import pytest
from PIL import Image

from skregot._cli import main
from skregot.color._hdr import from_light, to_light
from skregot.io import apply_files, imread, normalize_files, write_cube
from tests.formats.files import save
from tests.pictures import difference, photo
from tests.sweeps import sweep

SDR = photo("coffee", 160)[:96, :128]
TO_2020 = [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]]
_LIGHT = np.where(SDR <= 10, SDR / 255 / 12.92, ((SDR / 255 + 0.055) / 1.055) ** 2.4)
_POWER = (_LIGHT @ np.transpose(TO_2020) * 203 / 1e4) ** 0.1593017578
PQ = (65535 * ((0.8359375 + 18.8515625 * _POWER) / (1 + 18.6875 * _POWER)) ** 78.84375).astype("u2")


def clip(path, pixels, codes, codec="ffv1"):
    with av.open(str(path), "w") as file:
        options = {"crf": "4", "x265-params": "log-level=none"}
        stream = file.add_stream(codec, 24, options, width=128, height=96, pix_fmt="yuv444p10le")
        context = stream.codec_context
        context.color_primaries, context.color_trc, context.colorspace = codes
        frame = av.VideoFrame.from_ndarray(pixels, "rgb48le" if pixels.itemsize == 2 else "rgb24")
        frame = frame.reformat(format="yuv444p10le", dst_colorspace=codes[2])
        frame.color_primaries, frame.color_trc = codes[:2]
        for frame.pts in range(3):
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def read(path):
    """Return a clip's codes, and its first frame as FFmpeg converts it by them."""
    with av.open(str(path)) as file:
        frame = next(file.decode(video=0))
        codes = frame.color_primaries, frame.color_trc, frame.colorspace
        return codes, frame.to_ndarray(format="rgb48le") / 257


def pq_still(path):
    picture = pillow_heif.from_bytes("RGB;16", (128, 96), PQ.tobytes())
    picture.save(path, quality=95, chroma=444, color_primaries=9, transfer_characteristics=16)
    return path


@pytest.fixture
def sdr(tmp_path):
    return save(tmp_path / "sdr.png", SDR)


@pytest.mark.parametrize(
    ("name", "codec"), sweep([("a.mkv", "ffv1"), ("a.mp4", "libx265"), ("a.mov", "prores_ks")])
)
def test_hdr_that_is_matched_to_sdr_is_tagged_as_sdr(tmp_path, recolor, sdr, name, codec):
    source = clip(tmp_path / name, PQ, (9, 16, 9), codec)
    result = recolor(source, f"out{source.suffix}", sdr, match="pixels", n_colors=200)
    codes, frame = read(result.output)
    assert codes == (1, 1, 1)
    assert difference(frame, SDR).mean() < 3
    assert result.warnings[0] == "Its values became SDR, and are tagged so."


def test_sdr_takes_an_hdr_references_tags(tmp_path, recolor):
    source, hdr = clip(tmp_path / "a.mkv", SDR, (1, 1, 1)), clip(tmp_path / "b.mkv", PQ, (9, 16, 9))
    codes, frame = read(recolor(source, "out.mkv", hdr, match="pixels").output)
    assert codes == (9, 16, 9)
    assert difference(frame, PQ / 257).mean() < 2


def test_a_still_takes_the_references_tags_too(tmp_path, recolor, sdr):
    hdr = pq_still(tmp_path / "a.heic")
    assert b"cICP" not in recolor(hdr, "out.png", sdr).output.read_bytes()
    assert b"cICP\x09\x10" in recolor(sdr, "out.png", hdr).output.read_bytes()


@pytest.mark.parametrize("options", sweep([{"strength": 0.8}, {"lightness": 0}]), ids=str)
def test_part_of_the_way_stays_hdr_and_is_matched_by_how_it_looks(tmp_path, recolor, sdr, options):
    source = clip(tmp_path / "a.mkv", PQ, (9, 16, 9))
    result = recolor(source, "out.mkv", sdr, n_colors=200, **options)
    codes, frame = read(result.output)
    assert codes == (9, 16, 9)
    assert difference(frame, PQ / 257).mean() < 2.5
    assert not result.warnings


def test_a_set_takes_its_anchors_tags_or_else_each_keeps_its_own(tmp_path, sdr):
    paths = [sdr, clip(tmp_path / "a.mkv", PQ, (9, 16, 9))]
    _, anchored = normalize_files(paths, tmp_path / "anchored", weights=(1, 0))
    codes, frame = read(anchored.output)
    assert codes == (1, 1, 1)
    assert difference(frame, SDR).mean() < 4
    still, video = normalize_files(paths, tmp_path / "even")
    assert difference(imread(still.output), SDR).mean() < 2.5
    assert difference(read(video.output)[1], PQ / 257).mean() < 2


def test_a_format_without_hdr_gets_sdr_values(tmp_path, recolor, sdr):
    hdr = pq_still(tmp_path / "a.heic")
    for source, reference in (sdr, hdr), (hdr, hdr):
        result = recolor(source, "out.tif", reference, n_colors=200)
        assert (
            difference(imread(result.output, like=sdr) / (257 if source == hdr else 1), SDR).mean()
            < 3
        )


def test_the_transfer_functions_put_white_where_bt_2408_does():
    for transfer, signal in (16, 0.58), (18, 0.75):
        assert from_light(np.ones((1, 3)), transfer) == pytest.approx(signal, abs=2e-3)
        light = np.random.default_rng(0).uniform(0, 3, (50, 3))
        assert to_light(from_light(light, transfer), transfer) == pytest.approx(light, abs=1e-6)


def test_our_own_lut_from_hdr_to_sdr_tags_its_results(tmp_path, recolor, sdr):
    source = clip(tmp_path / "a.mkv", PQ, (9, 16, 9))
    recolor(source, "out.mkv", sdr, match="pixels", n_colors=200, lut=tmp_path / "a.cube")
    (result,) = apply_files(source, tmp_path / "a.cube", tmp_path / "applied.mkv")
    codes, frame = read(result.output)
    assert codes == (1, 1, 1)
    assert difference(frame, SDR).mean() < 3
    assert not result.warnings


def test_apply_names_the_flag_for_the_luts_output(tmp_path, sdr):
    write_cube(lut := tmp_path / "a.cube", np.array([[0.0], [1.0]]))
    source, out = clip(tmp_path / "a.mkv", PQ, (9, 16, 9)), tmp_path / "out.mkv"
    (result,) = apply_files(source, lut, out)
    assert read(out)[0] == (9, 16, 9)
    assert any("--output-space" in warning for warning in result.warnings)
    assert not main(f"apply {lut} {source} -o {out} --force --output-space rec709".split())
    codes, frame = read(out)
    assert codes == (1, 1, 1)
    assert difference(frame, PQ / 257).mean() < 0.5

    (result,) = apply_files(sdr, lut, tmp_path / "wide.png", output_space="p3")
    assert Image.open(result.output).info["icc_profile"]
    assert (imread(result.output) == SDR).all()
    (result,) = apply_files(
        save(tmp_path / "a.tif", SDR), lut, tmp_path / "b.tif", output_space="p3"
    )
    assert "keeps its colour profile" in result.warnings[0]
    with pytest.raises(ValueError, match="output_space"):
        apply_files(sdr, lut, tmp_path / "no.png", output_space="sdr")
