"""A page with a colour table: measurements with a way to show them, or numbers of colours."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._formats._photo import Photo
from skregot._formats._tiff._pages import Tag, bits_of

_MICROSCOPE_TAGS = 33628, 34361, 34412, 51123  # MetaMorph, FluoView, LSM and Micro-Manager
_GEO_KEYS = 34735
_SMOOTH = 0.03 * 65535  # the mean step between the entries of a ramp


def has_display_lut(first: Any, tags: Any) -> bool:
    """Tell from Pillow's tags, of a file's first page and of this one, that its values are data."""
    bits = bits_of(tags)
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
    return bool(is_ramp and (is_microscopy or bits > 8))


def table_of(colormap: Any) -> NDArray:
    return np.array(colormap, np.uint16).reshape(3, -1)


def is_table_for(colormap: Any, pixels: NDArray) -> bool:
    is_grey = pixels.shape[2] == 1 and pixels.dtype.kind == "u"
    return is_grey and len(colormap) == 3 * 256**pixels.itemsize


def expand(photo: Photo, colormap: Any) -> None:
    """Turn a photo's numbers into their colours, and keep any alpha."""
    numbers, table = photo.pixels[..., 0], table_of(colormap)
    if photo.pixels.dtype == np.uint8:
        table = (table >> 8).astype(np.uint8)
    photo.pixels = np.dstack([table.T.take(numbers, axis=0, mode="clip"), photo.pixels[..., 1:]])
    photo.is_rgb = True
    if photo.nodata is not None:  # it is a number too, whose colour other pixels may share
        photo.valid, photo.nodata = numbers != photo.nodata, None
