"""TIFFs of many layouts give the values that were written."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from skregot.io import imread

RGB, UNNAMED, ALPHA = {"photometric": "rgb"}, {"extrasamples": [0]}, {"extrasamples": [2]}
LAYOUTS = [
    *[(1, dtype, {}) for dtype in ("u1", "u2", ">u2", "f4")],
    *[(1, dtype, {"compression": "zlib"}) for dtype in ("u2", ">u2", "f4")],
    (2, "u1", ALPHA),
    (4, "u1", RGB | ALPHA),
    (3, "u1", RGB | {"planarconfig": "separate"}),
    (4, "u1", RGB | ALPHA | {"planarconfig": "separate", "compression": "lzw"}),
    *[(3, "u1", RGB | {"compression": name}) for name in ("lzw", "zlib", "packbits")],
    *[(1, dtype, {}) for dtype in ("i1", "i2", "u4", "f2", "f8")],
    (1, ">f4", {"compression": "zlib"}),
    *[(channels, "u1", {}) for channels in (2, 3, 6)],
    (2, "u1", ALPHA | {"planarconfig": "separate"}),
    (4, "u1", RGB | UNNAMED),
    (4, "u1", RGB | {"extrasamples": [1], "planarconfig": "separate"}),
    (5, "u1", RGB),
    (3, "i1", RGB),
    *[(3, "u1", RGB | {"compression": name}) for name in ("zstd", "png")],
]


@pytest.mark.parametrize(("channels", "dtype", "options"), LAYOUTS, ids=str)
def test_a_layout_gives_its_values(tmp_path, channels, dtype, options):
    pixels = np.random.default_rng(0).uniform(0, 100, (16, 18, channels)).astype(dtype)
    if options.get("extrasamples") == [1]:  # premultiplied, which changes no opaque pixel
        pixels[..., 3] = 255
    stored = np.moveaxis(pixels, 2, 0) if options.get("planarconfig") == "separate" else pixels
    defaults = {"photometric": "minisblack", "planarconfig": "contig" if channels > 1 else None}
    tifffile.imwrite(path := tmp_path / "in.tif", stored.squeeze(), **(defaults | options))
    is_grey_with_alpha = channels == 2 and "extrasamples" in options
    assert_array_equal(imread(path), pixels[..., [0, 0, 0, 1]] if is_grey_with_alpha else pixels)


def test_twelve_bits_fill_the_range(tmp_path):
    tifffile.imwrite(path := tmp_path / "in.tif", np.full((4, 4), 65535, np.uint16))
    with tifffile.TiffFile(path, mode="r+") as tiff:  # not every imagecodecs can pack bits
        tiff.pages[0].tags["BitsPerSample"].overwrite(12)
        tiff.pages[0].tags["StripByteCounts"].overwrite(4 * 4 * 12 // 8)
    assert_array_equal(imread(path), np.full((4, 4, 1), 65535))
