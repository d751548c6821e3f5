"""What a TIFF says of its channels, in the metadata of GDAL, OME, LSM or QPTIFF."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from html import unescape
from typing import Any
from xml.etree import ElementTree

from skregot._formats._tiff._tags import GDAL_METADATA
from skregot.color._value_stats import Scaling

_NO_MEANING = "undefined", "gray", "palette", "alpha"  # of GDAL's colour interpretations
_OME_ID = re.compile(r"Channel(:\d+)+")  # which some writers repeat as the name
_QPI_NAME = re.compile(r"<Name>([^<]*)</Name>")


def band_names(pages: Sequence[Any], alpha: int | None) -> list[str]:
    """Name the samples of a slice's tifffile pages, but for the one with the index `alpha`.

    One without a name gets an empty string, and a file that names none gets an empty list.
    """
    tiff = pages[0].parent
    count = sum(page.keyframe.samplesperpixel for page in pages)
    try:
        if tiff.is_ome:
            names = _ome_names(tiff.ome_metadata, count, pages[0].index)
        elif tiff.is_lsm:
            names = list(tiff.lsm_metadata["ChannelColors"]["ColorNames"])
        elif tiff.is_qpi:
            names = [name for page in pages for name in _QPI_NAME.findall(page.description)[:1]]
        else:
            names = _gdal_names(pages[0].keyframe.tags.valueof(GDAL_METADATA), count)
    except (ElementTree.ParseError, AttributeError, LookupError, TypeError, ValueError):
        return []
    return [name for k, name in enumerate(names) if k != alpha] if len(names) == count else []


def band_scaling(page: Any, n_channels: int) -> Scaling:
    """Return GDAL's scale and offset for each colour channel of a page, or none if it has none."""
    numbers = {"scale": [1.0] * n_channels, "offset": [0.0] * n_channels}
    with suppress(ElementTree.ParseError, LookupError, TypeError, ValueError):
        items = ElementTree.fromstring(page.tags.valueof(GDAL_METADATA))
        for role, values in numbers.items():
            for item in items.iterfind(f"Item[@role='{role}'][@sample]"):
                values[int(item.attrib["sample"])] = float(item.text or "")
    scaling = tuple(zip(*numbers.values(), strict=True))
    is_usable = all(0 < scale < math.inf and math.isfinite(offset) for scale, offset in scaling)
    return scaling if is_usable and set(scaling) != {(1, 0)} else ()


def _ome_names(description: str, count: int, index: int) -> list[str]:
    """Return the names in the image with this many channels that the page `index` belongs to."""
    starts = [start for start in _ome_starts(description) if len(start[1]) == count]
    earlier = [start for start in starts if start[0] <= index]
    return max(earlier or starts[:1], key=lambda start: start[0])[1]


@lru_cache(maxsize=1)
def _ome_starts(description: str) -> list[tuple[int, list[str]]]:
    """Return the first page of each run of an image's planes, with the image's names."""
    starts = []
    for pixels in ElementTree.fromstring(description).iterfind("{*}Image/{*}Pixels"):
        names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
        names = ["" if _OME_ID.fullmatch(name) else name for name in names]
        pages = [int(run.get("IFD", 0)) for run in pixels.iterfind("{*}TiffData")]
        starts += [(page, names) for page in pages or [0]]
    return starts


def _gdal_names(metadata: str | None, count: int) -> list[str]:
    """Return each band's description or, if it has none, its colour interpretation."""
    if not metadata:
        return []
    items = ElementTree.fromstring(metadata)
    names = [""] * count
    for role in ("colorinterp", "description"):
        for item in items.iterfind(f"Item[@role='{role}'][@sample]"):
            if item.text and item.text.lower() not in _NO_MEANING:
                names[int(item.attrib["sample"])] = unescape(item.text)  # GDAL escapes it twice
    return names
