"""Lossless stays lossless, HDR10's data is kept, and a file that is not changed is copied."""

import av
import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot.io import apply_files, imread, transfer_files, write_cube
from tests.formats.clips import CLIP, write
from tests.formats.files import save
from tests.pictures import photo
from tests.sweeps import sweep

PICTURE = photo("coffee", 64)


@pytest.fixture
def negative(tmp_path):
    write_cube(path := tmp_path / "negative.cube", np.array([[1.0], [0.0]]))
    return path


@pytest.fixture
def identity(tmp_path):
    write_cube(path := tmp_path / "identity.cube", np.indices((2, 2, 2)).transpose(1, 2, 3, 0))
    return path


@pytest.mark.parametrize("suffix", ["avif", "heic", "webp"])
def test_a_lossless_still_stays_so_unless_a_quality_is_given(tmp_path, negative, suffix):
    source = tmp_path / f"in.{suffix}"
    if suffix == "avif":
        source.write_bytes(imagecodecs.avif_encode(PICTURE, 100))
    else:
        exact = {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
        save(source, PICTURE, **exact if suffix == "heic" else {"lossless": True})
    (kept,) = apply_files(source, negative, tmp_path / "kept")
    assert_array_equal(imread(kept.output), 255 - PICTURE)
    (small,) = apply_files(source, negative, tmp_path / "small", quality=50)
    assert small.output.stat().st_size < kept.output.stat().st_size / 2


def planes_of(path, pixel_format):
    with av.open(str(path)) as file:
        frames = [frame.reformat(format=pixel_format) for frame in file.decode(video=0)]
    return [
        np.frombuffer(plane, "u1").reshape(plane.height, -1)[:, : plane.width]
        for frame in frames
        for plane in frame.planes
    ]


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format", "options"),
    sweep(
        [
            ("a.mp4", "libx264", "yuv420p", {"qp": "0", "crf": "-1"}),
            ("a.avi", "ffv1", "gray16le", {}),
            ("a.avi", "rawvideo", "bgr24", {}),
            ("a.avi", "huffyuv", "yuv422p", {}),
            ("a.mkv", "ffv1", "gray", {}),
            ("a.mov", "v210", "yuv422p10le", {}),
            ("a.mp4", "libx265", "yuv420p", {"x265-params": "log-level=none:lossless=1"}),
        ],
        2,
    ),
)
def test_a_lossless_clip_stays_so(tmp_path, recolor, name, codec, pixel_format, options):
    source = write(tmp_path / name, CLIP[:4], codec, pixel_format, options=options)
    output = recolor(source, "out", strength=0).output
    assert output.read_bytes() != source.read_bytes()
    for new, old in zip(
        planes_of(output, pixel_format), planes_of(source, pixel_format), strict=True
    ):
        assert_array_equal(new, old)
    if name == "a.mp4":
        lossy = recolor(source, "lossy", strength=0, quality=60).output
        assert lossy.stat().st_size < output.stat().st_size / 2


def hdr10_of(path):
    with av.open(str(path)) as file:
        frame = next(file.decode(video=0))
    attached = {kind.name: bytes(frame.side_data[kind]) for kind in frame.side_data}
    display = np.frombuffer(attached["MASTERING_DISPLAY_METADATA"], "i4", 20)
    return [*display[::2] / display[1::2], *np.frombuffer(attached["CONTENT_LIGHT_LEVEL"], "u4")]


@pytest.mark.parametrize("name", sweep(["out.mp4", "out.mkv"]))
def test_hdr10_data_is_kept(tmp_path, negative, name):
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    options = {"x265-params": f"log-level=none:master-display={display}:max-cll=1000,400"}
    source = write(tmp_path / "a.mp4", CLIP[:4], "libx265", "yuv420p10le", options=options)
    (result,) = apply_files(source, negative, tmp_path / name)
    assert hdr10_of(result.output) == pytest.approx(hdr10_of(source))
    assert not result.warnings


@pytest.mark.parametrize("name", ["a.jpg", "a.heic", "a.mp4"])
def test_a_file_that_the_job_does_not_change_is_copied(tmp_path, identity, reference_file, name):
    source = write(tmp_path / name) if name == "a.mp4" else save(tmp_path / name, PICTURE)
    results = apply_files(source, identity, tmp_path / "same")
    results += transfer_files(source, reference_file, tmp_path / "weak", strength=0, n_colors=9)
    for result in results:
        assert (result.output.read_bytes(), result.warnings) == (source.read_bytes(), ())
        assert [*result.output.parent.iterdir()] == [result.output]
    (encoded,) = apply_files(source, identity, tmp_path / "small", quality=30)
    assert encoded.output.read_bytes() != source.read_bytes()
