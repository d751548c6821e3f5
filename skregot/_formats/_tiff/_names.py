"""The names that a TIFF gives its channels, in the metadata of GDAL, OME, LSM or QPTIFF."""

import re
from collections.abc import Sequence
from html import unescape
from typing import Any
from xml.etree import ElementTree

from skregot._formats._tiff._tags import GDAL_METADATA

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
            names = _ome_names(tiff.ome_metadata, count)
        elif tiff.is_lsm:
            names = list(tiff.lsm_metadata["ChannelColors"]["ColorNames"])
        elif tiff.is_qpi:
            names = [name for page in pages for name in _QPI_NAME.findall(page.description)[:1]]
        else:
            names = _gdal_names(pages[0].keyframe.tags.valueof(GDAL_METADATA), count)
    except (ElementTree.ParseError, AttributeError, LookupError, TypeError, ValueError):
        return []
    return [name for k, name in enumerate(names) if k != alpha] if len(names) == count else []


def _ome_names(description: str, count: int) -> list[str]:
    """Return the names in the first image that has this many channels."""
    for pixels in ElementTree.fromstring(description).iterfind("{*}Image/{*}Pixels"):
        names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
        if len(names) == count:
            return ["" if _OME_ID.fullmatch(name) else name for name in names]
    return []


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
