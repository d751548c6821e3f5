"""JPEG: pixels through Pillow, and the metadata segments that Pillow does not keep."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

from skregot._formats._format import PillowFormat, lossy_options
from skregot._formats._metadata import without_previews
from skregot._formats._still import COMMENTS, IPTC, LOST_CREDENTIALS, Still
from skregot._formats._xmp import (
    LOST_CLIP,
    LOST_DEPTH_MAP,
    LOST_GAIN_MAP,
    has_depth_map,
    without_extension,
)

_SEGMENT_LIMIT = 65_500
_MP_ENTRIES = 0xB002
_APP1, _APP2, _APP11, _APP13, _COMMENT, _START_OF_SCAN = 0xE1, 0xE2, 0xEB, 0xED, 0xFE, 0xDA
_PHOTOSHOP = b"Photoshop 3.0\0"
_EXTENSION = b"http://ns.adobe.com/xmp/extension/\0"
_EXTENDED_XMP = "extended XMP data"
_THERMAL = {"APP1": b"FLIR\0", "APP2": b"IJPEG"}  # the marks of FLIR's and InfiRay's temperatures
_PRIVATE = tuple(f"APP{k}" for k in range(3, 11))  # segments of makers, as DJI's temperatures are
_MUCH = 2**12  # bytes of a maker's data, from which it is more than a few settings
_MOVIE = re.compile(rb"\0\0\0.ftyp(mp4|iso|qt  |3gp)", re.DOTALL)


class Jpeg(PillowFormat):
    """The JPEG format, with its IPTC data, comments and extended XMP."""

    name = "JPEG"
    plugin = "Jpeg"
    extensions = ".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"
    signatures = (b"\xff\xd8\xff",)
    holds_alpha = False
    holds_extras = frozenset({IPTC, COMMENTS, _EXTENDED_XMP})

    def count_frames(self, image: Any) -> int:
        several = any(kind.startswith("Multi-Frame") for kind in _companions(image))
        return image.n_frames if several else 1

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        found = partial(_payloads, image)
        lost = [kind for kind in _companions(image) if not kind.startswith("Large Thumbnail")]
        if found("APP2", b"urn:iso:std:iso:ts:21496"):
            still.notes.append(LOST_GAIN_MAP)
        elif lost and self.count_frames(image) == 1:
            still.notes.append(
                "Only its main frame is used; the others, such as a gain map, are left out."
            )
        if found("APP11", b"JP"):
            still.notes.append(LOST_CREDENTIALS)
        extras: dict[str, Any] = {COMMENTS: found("COM"), _EXTENDED_XMP: found("APP1", _EXTENSION)}
        if has_depth_map(b"".join(extras[_EXTENDED_XMP])):  # its hash allows no editing
            del extras[_EXTENDED_XMP]
            still.notes.append(LOST_DEPTH_MAP)
            still.xmp = still.xmp and without_extension(still.xmp, still.notes)
        still.notes += _makers_data_warnings(image, file)
        try:
            parts = (data.removeprefix(_PHOTOSHOP) for data in found("APP13", _PHOTOSHOP))
            extras[IPTC] = without_previews(b"".join(parts))
        except ValueError:
            still.notes.append("Its IPTC data is damaged, and was left out.")
        still.extras |= {name: value for name, value in extras.items() if value}

    def without_metadata(self, data: bytes) -> bytes:
        metadata = _APP1, _APP2, _APP11, _APP13
        return data[:2] + b"".join(part for code, part in _segments(data) if code not in metadata)

    def options(self, still: Still, quality: int) -> dict[str, Any]:
        options = super().options(still, quality) | lossy_options(still, quality)
        for name in ("exif", "xmp"):
            if len(options.get(name, b"")) > _SEGMENT_LIMIT:
                del options[name]
                still.notes.append(
                    f"Its {name.upper()} data is too long for JPEG, and was left out."
                )
        extra = [_segment(_APP1, data) for data in still.extras.get(_EXTENDED_XMP, ())]
        extra += [_segment(_APP13, _PHOTOSHOP + part) for part in _cut(still.extras.get(IPTC, b""))]
        for comment in still.extras.get(COMMENTS, ()):
            extra += [_segment(_COMMENT, part) for part in _cut(comment)]
        return options | {"extra": b"".join(extra)}


def _payloads(image: Any, marker: str, start: bytes = b"") -> list[bytes]:
    """Return the data of each segment that has this marker and begins with `start`."""
    return [data for name, data in image.applist if name == marker and data.startswith(start)]


def _companions(image: Any) -> list[str]:
    """Return the kinds of the further pictures in the file."""
    entries = image.mpinfo[_MP_ENTRIES][1:] if image.format == "MPO" else []
    return [entry["Attribute"]["MPType"] for entry in entries]


def _makers_data_warnings(image: Any, file: BinaryIO) -> list[str]:
    """Name what a camera has put in segments of its own, or behind the picture."""
    notes = []
    is_thermal = any(
        _THERMAL[name] in data[:16] for name, data in image.applist if name in _THERMAL
    )
    n_private = sum(len(data.strip(b"\0")) for name, data in image.applist if name in _PRIVATE)
    if is_thermal or n_private > _MUCH:
        notes.append("Its maker's own data, such as a thermal camera's temperatures, was left out.")
    file.seek(0)
    *_, (_, scans) = _segments(file.read())
    trailer = scans.partition(b"\xff\xd9")[2] if scans.startswith(b"\xff\xda") else b""
    is_indexed = bool(_payloads(image, "APP2", b"MPF\0"))  # then `_companions` names what follows
    if _MOVIE.search(trailer):
        notes.append(LOST_CLIP)
    elif len(trailer.strip(b"\0\xff")) > _MUCH and not is_indexed:
        notes.append("What follows its picture in the file, such as a depth map, was left out.")
    return notes


def _segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the code and the whole of each segment. The last runs to the end of the file."""
    at = 2
    while data[at : at + 1] == b"\xff" and at + 4 < len(data) and data[at + 1] != _START_OF_SCAN:
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        yield data[at + 1], data[at:end]
        at = end
    yield _START_OF_SCAN, data[at:]


def _segment(code: int, data: bytes) -> bytes:
    return bytes([0xFF, code]) + (len(data) + 2).to_bytes(2) + data


def _cut(data: bytes) -> list[bytes]:
    return [data[at : at + _SEGMENT_LIMIT] for at in range(0, len(data), _SEGMENT_LIMIT)]
