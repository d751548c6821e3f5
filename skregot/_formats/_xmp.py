"""XMP: turning its marked regions with the picture, and removing what new pixels make stale."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from skregot._formats._still import Still

_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))(\d)""")
_REGIONS = "http://www.metadataworkinggroup.com/schemas/regions/"
_AREA = "http://ns.adobe.com/xmp/sType/Area#"
_DIMENSIONS = "http://ns.adobe.com/xap/1.0/sType/Dimensions#"
_MICROSOFT_REGION = "http://ns.microsoft.com/photo/1.2/t/Region#"
_OTHER_REGIONS = ":RegionBoundary", "http://ns.acdsee.com/regions/"  # IPTC's and ACDSee's


class Orientation(NamedTuple):
    """An EXIF orientation, as the steps that turn a stored picture upright, in their order."""

    transposes: bool
    flips_x: bool
    flips_y: bool

    def of_box(self, x: float, y: float, w: float, h: float) -> tuple[float, float, float, float]:
        """Turn a box that is given by its centre and its size, as fractions of the picture's."""
        if self.transposes:
            x, y, w, h = y, x, h, w
        return 1 - x if self.flips_x else x, 1 - y if self.flips_y else y, w, h


def orientation_of(xmp: bytes | None) -> int:
    """Return the orientation code, 1 to 8, that an XMP packet states, or 1 if it states none."""
    found = _ORIENTATION.search(xmp or b"")
    return int(found[2]) if found else 1


def upright_xmp(still: Still, xmp: bytes, turn: Orientation | None) -> bytes | None:
    """Return the XMP of a still whose pixels have been turned, with its faces and orientation."""
    xmp = _ORIENTATION.sub(rb"\g<1>1", xmp)
    if turn and _contains(xmp, _OTHER_REGIONS):
        still.notes.append("It was turned upright, but its IPTC or ACDSee regions were not.")
    if not turn or not _contains(xmp, (_REGIONS, _MICROSOFT_REGION)):
        return xmp
    height, width = still.pixels.shape[:2]
    return _edited(xmp, partial(_turn_regions, turn, width - height), still.notes)


def _turn_regions(turn: Orientation, excess_width: int, root: Any) -> None:
    """Turn MWG's and Microsoft's regions. `excess_width` is the upright width less the height."""
    for regions in root.getElementsByTagNameNS(_REGIONS, "Regions"):
        sizes = [size for size in _structures(regions, _DIMENSIONS) if {"w", "h"} <= size.keys()]
        for size in sizes if turn.transposes else ():
            width = size["w"].nodeValue
            height = size["h"].nodeValue
            if (float(width) - float(height)) * excess_width > 0:
                return  # its writer has turned them already
            size["w"].nodeValue, size["h"].nodeValue = height, width
        for area in _structures(regions, _AREA):
            box = (float(area[name].nodeValue) if name in area else 0.0 for name in "xywh")
            for name, value in zip("xywh", turn.of_box(*box), strict=True):
                if name in area:  # a point or a circle has no w and h
                    area[name].nodeValue = f"{value:.6g}"
    for region in _structures(root, _MICROSOFT_REGION):
        if "Rectangle" in region:
            left, top, w, h = map(float, region["Rectangle"].nodeValue.split(","))
            x, y, w, h = turn.of_box(left + w / 2, top + h / 2, w, h)
            corner_and_size = x - w / 2, y - h / 2, w, h
            region["Rectangle"].nodeValue = ", ".join(f"{value:.6f}" for value in corner_and_size)


def _structures(root: Any, namespace: str) -> list[dict[str, Any]]:
    """Return each structure's fields in a namespace, be they attributes or elements, by name."""
    found = []
    for element in root.getElementsByTagName("*"):
        fields = {
            node.localName: node if node.nodeType == node.ATTRIBUTE_NODE else node.firstChild
            for node in (*element.attributes.values(), *element.childNodes)
            if node.namespaceURI == namespace and node.firstChild
        }
        found += [fields] if fields else []
    return found


_GAIN_MAPS = "http://ns.adobe.com/hdr-gain-map/1.0/", "http://ns.apple.com/HDRGainMap/1.0/"
# Depth maps, with the original picture or the other eye's, of Google's and Intel's cameras.
_DEPTH_MAPS = (
    "http://ns.google.com/photos/1.0/image/",
    "http://ns.google.com/photos/1.0/depthmap/",
    "http://ns.google.com/photos/dd/1.0/",
    "http://ns.xdm.org/photos/1.0/",
)
# The beginnings of stale namespaces. The last two list appended data, and hold thumbnails.
_STALE = (
    *_GAIN_MAPS,
    *_DEPTH_MAPS,
    "http://ns.google.com/photos/1.0/container/",
    "http://ns.adobe.com/xap/1.0/g/img/",
)
_CLIPS = "MotionPhoto", "MicroVideo"
LOST_GAIN_MAP = "Its HDR gain map would not fit the new colours, and was left out."
LOST_CLIP = "Its motion photo's clip was left out."
LOST_DEPTH_MAP = "Its depth map, or a further picture in the old colours, was left out."


def has_depth_map(xmp: bytes) -> bool:
    """Return True if XMP holds or points to a depth map or a further picture."""
    return _contains(xmp, _DEPTH_MAPS)


def without_stale_parts(xmp: bytes, notes: list[str]) -> bytes | None:
    """Remove gain maps, further pictures and lists of appended data from XMP, adding to `notes`.

    Returns None if the packet is damaged.
    """
    if not _contains(xmp, (*_STALE, *_CLIPS)):
        return xmp
    for words, note in (
        (_GAIN_MAPS, LOST_GAIN_MAP),
        (_DEPTH_MAPS, LOST_DEPTH_MAP),
        (_CLIPS, LOST_CLIP),
    ):
        if _contains(xmp, words) and note not in notes:
            notes.append(note)
    return _edited(xmp, partial(_prune, _is_stale), notes)


def without_thumbnails(xmp: bytes, notes: list[str]) -> bytes | None:
    """Remove only the thumbnails from XMP."""
    if b"Thumbnails" not in xmp:
        return xmp
    return _edited(xmp, partial(_prune, lambda node: node.localName == "Thumbnails"), notes)


def _contains(xmp: bytes, words: tuple[str, ...]) -> bool:
    return any(word.encode() in xmp for word in words)


def _edited(xmp: bytes, edit: Callable[[Any], None], notes: list[str]) -> bytes | None:
    try:
        document = minidom.parseString(xmp.rstrip(b"\0"))
        edit(document.documentElement)
        return b"".join(node.toxml().encode() for node in document.childNodes)
    except (ExpatError, ValueError, LookupError, RecursionError, AttributeError, TypeError):
        notes.append("Its XMP data is damaged, and was left out.")
        return None


def _prune(is_unwanted: Callable[[Any], bool], element: Any) -> None:
    for attribute in list(element.attributes.values()):
        if is_unwanted(attribute):
            element.removeAttributeNode(attribute)
    for child in list(element.childNodes):
        if child.nodeType == child.ELEMENT_NODE:
            if is_unwanted(child):
                element.removeChild(child)
            else:
                _prune(is_unwanted, child)


def _is_stale(node: Any) -> bool:
    namespace = node.value if node.prefix == "xmlns" else node.namespaceURI
    return bool(
        (namespace or "").startswith(_STALE) or node.localName.startswith((*_CLIPS, "Thumbnails"))
    )
