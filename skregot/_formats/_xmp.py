"""The parts of XMP that speak of things a recoloured file no longer has."""

from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

_GAIN_MAPS = (
    "http://ns.adobe.com/hdr-gain-map/1.0/",
    "http://ns.apple.com/HDRGainMap/1.0/",
)
# Lists of what is appended to the file, and thumbnails.
_STALE = (
    *_GAIN_MAPS,
    "http://ns.google.com/photos/1.0/container/",
    "http://ns.google.com/photos/1.0/container/item/",
    "http://ns.adobe.com/xap/1.0/g/img/",
)
_CLIPS = "MotionPhoto", "MicroVideo"
LOST_GAIN_MAP = "Its HDR gain map would not fit the new colours, and was left out."


def without_stale_parts(xmp: bytes, notes: list[str]) -> bytes | None:
    if not any(word.encode() in xmp for word in (*_STALE, *_CLIPS)):
        return xmp
    if any(uri.encode() in xmp for uri in _GAIN_MAPS) and LOST_GAIN_MAP not in notes:
        notes.append(LOST_GAIN_MAP)
    if any(word.encode() in xmp for word in _CLIPS):
        notes.append("Its motion photo's clip was left out.")
    try:
        document = minidom.parseString(xmp.rstrip(b"\0"))
        _prune(document.documentElement)
        return b"".join(node.toxml().encode() for node in document.childNodes)
    except (ExpatError, ValueError, LookupError, RecursionError):
        notes.append("Its XMP data is damaged, and was left out.")
        return None


def _prune(element: Any) -> None:
    for attribute in list(element.attributes.values()):
        if _is_stale(attribute) or attribute.value in _STALE:
            element.removeAttributeNode(attribute)
    for child in list(element.childNodes):
        if child.nodeType == child.ELEMENT_NODE:
            if _is_stale(child) or child.localName == "Thumbnails":
                element.removeChild(child)
            else:
                _prune(child)


def _is_stale(node: Any) -> bool:
    return node.namespaceURI in _STALE or (node.localName or "").startswith(_CLIPS)
