"""Hald CLUTs, against FFmpeg's haldclut and haldclutsrc."""

import av
import numpy as np
import pytest
from PIL import Image

from skregot.io import apply_files, imread, imwrite
from tests.formats.files import save
from tests.pictures import difference, photo
from tests.sweeps import sweep


def ffmpegs_identity(level):
    graph = av.filter.Graph()
    nodes = graph.add("haldclutsrc", f"level={level}"), graph.add("format", "rgb48le")
    graph.link_nodes(*nodes, graph.add("buffersink")).configure()
    return graph.pull().to_ndarray() / 65535


def ffmpegs_result(picture, hald):
    with av.open(str(hald)) as file:
        table = next(file.decode(video=0))
    if table.format.name == "rgb24":  # FFmpeg's own widening is up to a level short
        table = av.VideoFrame.from_ndarray(table.to_ndarray() * np.uint16(257), "rgb48le")
    table = table.reformat(format="rgb48le")
    frames = av.VideoFrame.from_ndarray(picture * np.uint16(257), "rgb48le"), table
    graph = av.filter.Graph()
    lookup, sink = graph.add("haldclut"), graph.add("buffersink")
    inputs = [
        graph.add("buffer", f"video_size={f.width}x{f.height}:pix_fmt=rgb48le:time_base=1/25")
        for f in frames
    ]
    for index, node in enumerate(inputs):
        node.link_to(lookup, 0, index)
    lookup.link_to(sink)
    graph.configure()
    for node, frame in zip(inputs, frames, strict=True):
        frame.pts = 0
        node.push(frame)
        node.push(None)
    return sink.pull().to_ndarray(format="rgb48le") / 257


@pytest.mark.parametrize(
    ("level", "dtype", "name"),
    sweep([(8, "u1", "a.png"), (3, "u2", "a.png"), (12, "u1", "a.tif")], 2),
)
def test_a_hald_clut_gives_ffmpegs_result(tmp_path, source, level, dtype, name):
    look = (ffmpegs_identity(level) @ [[0.8, 0.1, 0], [0.2, 0.6, 0.3], [0, 0.3, 0.7]]) ** (
        0.8,
        1,
        1.3,
    )
    imwrite(hald := tmp_path / name, np.rint(look * np.iinfo(dtype).max).astype(dtype))
    (result,) = apply_files(save(tmp_path / "in.png", source), hald, tmp_path / "out.png")
    assert difference(imread(result.output), ffmpegs_result(source, hald)).max() <= 1


def test_a_grey_hald_clut_makes_a_picture_grey(tmp_path, source):
    Image.fromarray(np.rint(255 * ffmpegs_identity(4)[..., 1]).astype("u1")).save(
        tmp_path / "a.png"
    )
    (result,) = apply_files(
        save(tmp_path / "in.png", source), tmp_path / "a.png", tmp_path / "b.png"
    )
    assert difference(imread(result.output), source[..., [1, 1, 1]]).max() <= 1


@pytest.mark.parametrize(("options", "side"), sweep([({}, 512), ({"lut_size": 30}, 216)]))
def test_ffmpeg_applies_a_written_one(tmp_path, recolor, source, options, side):
    result = recolor(save(tmp_path / "in.png", source), lut=(hald := tmp_path / "a.png"), **options)
    assert (imread(hald).shape, imread(hald).dtype) == ((side, side, 3), np.uint16)
    assert difference(imread(result.output), ffmpegs_result(source, hald)).mean() < 0.5


def test_a_grey_map_is_written_for_every_channel(tmp_path, recolor, source):
    result = recolor(save(tmp_path / "in.png", source[..., 1:2]), lut=(hald := tmp_path / "a.png"))
    assert difference(imread(result.output), ffmpegs_result(source, hald)[..., 1:2]).mean() < 1


def test_other_pictures_are_not_taken_for_one_in_silence(tmp_path, source):
    path = save(tmp_path / "in.png", source)
    with pytest.raises(ValueError, match="not a Hald CLUT"):
        apply_files(path, path, tmp_path / "no.png")
    nodes = np.rint(255 * ffmpegs_identity(8)).astype("u1").reshape(8, 8, 64, 64, 3)
    squares = nodes.swapaxes(1, 2).reshape(512, 512, 3)  # the layout of OBS and GPUImage
    for pixels in squares, photo("astronaut", 512):
        with pytest.warns(UserWarning, match="too irregular"):
            apply_files(path, save(tmp_path / "a.png", pixels), tmp_path / "out.png", force=True)
