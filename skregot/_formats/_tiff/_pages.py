"""TIFF's codes, the tags of a page as Pillow parses them, and colour tables.

A page with a colour table holds either measurements with a display LUT, or indexed colours.
"""

import re
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, TiffImagePlugin

from skregot._formats._still import Refusal, Still

NONE, LZW, OLD_JPEG, JPEG, DEFLATE, OLD_DEFLATE, PACKBITS = 1, 5, 6, 7, 8, 32946, 32773
APERIO_YCBCR, APERIO_RGB, WEBP = 33003, 33005, 50001
JPEG_2000 = 33004, 34712
JPEG_XL = 50002, 52546

INVERTED, GREY, RGB, PALETTE, YCBCR, CIELAB, ICCLAB = 0, 1, 2, 3, 6, 8, 9

CLASSIC_LIMIT = 2**32 - 2**26  # bytes, past which a file has to be a BigTIFF


Tag = ExifTags.Base
REDUCED = 1
MASK = 4
LABELS = "label", "macro", "overview"
_NOT_THE_SCENE = re.compile(f"^({'|'.join(LABELS)})(?![a-z])", re.I | re.M)
ONLY_A_PREVIEW = "It is a camera's raw file, or only a preview. Export it as TIFF first."


def directory(file: BinaryIO, at: int | None = None, group: int | None = None) -> Any:
    """Read the directory at an offset. With none, return one whose `next` is the first.

    A tag's value is read when it is first asked for, so the file must still be open then.
    """
    file.seek(0)
    head = file.read(16)
    # Pillow looks for BigTIFF's mark only where a little-endian file has it.
    header = b"II+\0" + head[4:] if b"+" in head[2:4] else head[:8]
    tags = TiffImagePlugin.ImageFileDirectory_v2(header, head[:2], group)
    if at is not None:
        file.seek(at)
        tags.load(file)
    return tags


def check_not_raw(file: BinaryIO, tags: Any) -> None:
    """Raise `Refusal` for a camera's raw file, whose readable page is only a preview."""
    file.seek(8)
    if file.read(2) == b"CR" or Tag.DNGVersion in tags:
        raise Refusal(ONLY_A_PREVIEW)


def size_of(tags: Any) -> tuple[int, int]:
    """Return a page's (width, height), from Pillow's tags."""
    return tags.get(Tag.ImageWidth, 0), tags.get(Tag.ImageLength, 0)


def bits_per_sample(tags: Any) -> int:
    """Return the depth of a page's deepest sample, from Pillow's tags."""
    return max(tags.get(Tag.BitsPerSample, (1,)))


def names_a_label(description: str) -> bool:
    """Return True if a line of a description begins with "label", "macro" or "overview"."""
    return bool(_NOT_THE_SCENE.search(description))


def has_same_shape(small: tuple[int, int], large: tuple[int, int]) -> bool:
    """Tell whether one size could be the other, reduced and rounded."""
    width, height = small
    full_width, full_height = large
    skew = abs(width * full_height - height * full_width)
    return skew <= 2 * (full_width + full_height) + 0.01 * width * full_height


_MICROSCOPE_TAGS = 33628, 34361, 34412, 51123  # MetaMorph, FluoView, LSM and Micro-Manager
_GEO_KEYS = 34735
_SMOOTH = 0.03 * 65535  # the mean step between the entries of a ramp


def has_display_lut(first: Any, tags: Any, n_planes: int) -> bool:
    """Tell from Pillow's tags, of a file's first page and of this one, that its values are data.

    `n_planes` is the number of the file's pictures at full size.
    """
    bits = bits_per_sample(tags)
    if _GEO_KEYS in tags or Tag.ColorMap not in tags or bits < 8:
        return False
    description = str(first.get(Tag.ImageDescription, ""))
    is_described = description.startswith("ImageJ=") or description.rstrip().endswith("OME>")
    is_microscopy = is_described or any(code in first for code in _MICROSCOPE_TAGS)
    is_stack = first.next or re.search(r"\nimages=(?!1\n)", description)
    if is_microscopy and (is_stack or bits > 8):
        return True
    # ImageJ saves a picture of 256 colours in the same way, but its table is in no order.
    is_ramp = np.abs(np.diff(table_of(tags[Tag.ColorMap]).astype(int))).mean() < _SMOOTH
    return bool(is_ramp and (is_microscopy or bits > 8 or n_planes > 1))


def table_of(colormap: Any) -> NDArray:
    """Return a ColorMap tag as uint16 of shape (3, n_entries)."""
    return np.array(colormap, np.uint16).reshape(3, -1)


def is_table_for(colormap: Any, pixels: NDArray) -> bool:
    """Return True if a ColorMap tag has an entry for every value that these pixels can have."""
    is_grey = pixels.shape[2] == 1 and pixels.dtype.kind == "u"
    return is_grey and len(colormap) == 3 * 256**pixels.itemsize


def expand(still: Still, colormap: Any) -> None:
    """Turn a still's numbers into their colours, and keep any alpha."""
    numbers = still.pixels[..., 0]
    table = table_of(colormap)
    if still.pixels.dtype == np.uint8:
        table = (table >> 8).astype(np.uint8)
    still.pixels = np.dstack([table.T.take(numbers, axis=0, mode="clip"), still.pixels[..., 1:]])
    still.is_rgb = True
    if still.nodata is not None:  # it is a number too, whose colour other pixels may share
        still.valid = numbers != still.nodata
        still.nodata = None
