"""A JPEG's gain map, motion clip, depth map and thermal data are carried over."""

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageOps

from skregot.io import imread, imwrite
from tests.formats.clips import write
from tests.formats.files import exif, save
from tests.formats.test_metadata import segment, xmp
from tests.pictures import difference, photo

PICTURE = photo("coffee")[:80]
DEPTH = 'xmlns:GDepth="http://ns.google.com/photos/1.0/depthmap/" GDepth:Data="PAYLOAD"'
DATA = b"PAYLOAD" * 700


def test_a_gain_map_still_brightens_the_new_picture(tmp_path, recolor):
    light = np.dstack([4 * (PICTURE / 255) ** 2.2, np.ones(PICTURE.shape[:2])]).astype("f2")
    (source := tmp_path / "in.jpg").write_bytes(imagecodecs.ultrahdr_encode(light))
    darker = save(
        tmp_path / "dark.png",
        (0.7 * imread(source, like=save(tmp_path / "s.png", PICTURE))).astype("u1"),
    )
    result = recolor(source, "out.jpg", darker, match="pixels")
    assert not result.warnings
    before, after = (
        imagecodecs.ultrahdr_decode(path.read_bytes())[..., :3].astype(float)
        for path in (source, result.output)
    )
    assert after.mean() / before.mean() == pytest.approx(0.7**2.2, rel=0.15)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_further_picture_is_found_and_still_lines_up(tmp_path, recolor, orientation):
    grey = Image.fromarray(PICTURE).convert("L")
    more = {"save_all": True, "append_images": [grey], "exif": exif(orientation), "quality": 95}
    source = save(tmp_path / "in.jpg", PICTURE // 2, format="MPO", **more)
    result = recolor(source, "out.jpg", save(tmp_path / "bright.png", PICTURE))
    with Image.open(source) as old, Image.open(result.output) as new:
        assert difference(new, PICTURE).mean() < 5
        assert difference(ImageOps.exif_transpose(new), 2.0 * imread(source)).mean() < 5
        old.seek(1), new.seek(1)
        assert not difference(new, old).any()


@pytest.mark.parametrize(
    ("extra", "trailer", "is_kept"),
    [
        (
            segment(0xE1, b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + xmp(DEPTH)),
            b"",
            True,
        ),
        (segment(0xE1, b"FLIR\0\1\0\0FFF\0PAYLOAD"), b"", True),
        (segment(0xE3, DATA), b"", True),
        (b"", DATA, True),
        (segment(0xE3, DATA[:200]), bytes(9000), False),
    ],
    ids=["depth", "FLIR", "DJI", "trailer", "settings and padding"],
)
def test_a_cameras_data_is_kept_in_a_jpeg_and_named_elsewhere(
    tmp_path, recolor, extra, trailer, is_kept
):
    path = save(tmp_path / "in.jpg", PICTURE, extra=extra, progressive=True)
    path.write_bytes(path.read_bytes() + trailer)
    result = recolor(path, "out.jpg")
    assert not result.warnings
    assert result.output.read_bytes().count(b"PAYLOAD") == is_kept * path.read_bytes().count(
        b"PAYLOAD"
    )
    assert len(recolor(path, "out.png").warnings) == is_kept


def test_a_motion_clip_stays_at_the_end_with_the_xmp_that_finds_it(tmp_path, recolor):
    clip = write(tmp_path / "a.mp4").read_bytes()
    claim = f'xmlns:G="http://ns.google.com/photos/1.0/camera/" G:MicroVideoOffset="{len(clip)}"'
    path = save(tmp_path / "in.jpg", PICTURE, xmp=xmp(claim))
    path.write_bytes(path.read_bytes() + clip)
    result = recolor(path, "out.jpg")
    assert result.output.read_bytes().endswith(b"\xff\xd9" + clip)
    assert (b"MicroVideoOffset" in result.output.read_bytes(), result.warnings) == (True, ())

    with pytest.warns(UserWarning, match="another size"):
        imwrite(cropped := tmp_path / "cropped.jpg", PICTURE[:40], like=path)
    assert b"MicroVideoOffset" not in cropped.read_bytes()
