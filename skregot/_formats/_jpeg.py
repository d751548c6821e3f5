"""JPEG: pixels through Pillow, and the metadata segments that Pillow does not keep."""

import struct
import threading
from functools import partial
from io import BytesIO
from typing import Any, BinaryIO

from PIL import Image

from skregot._formats._format import PillowFormat, lossy_options
from skregot._formats._jpeg_parts import (
    APP1,
    APP2,
    APP11,
    APP13,
    COMMENT,
    EXTENSION,
    MP_ENTRIES,
    PARTS,
    parts_of,
    segments_of,
)
from skregot._formats._metadata import without_previews
from skregot._formats._still import COMMENTS, IPTC, LOST_CREDENTIALS, Request, Still

_SEGMENT_LIMIT = 65_500
_PHOTOSHOP = b"Photoshop 3.0\0"
_EXTENDED_XMP = "extended XMP data"
_FRAME_HEADERS = 0xC0, 0xC1, 0xC2  # baseline, extended and progressive
_limit_lock = threading.Lock()


class Jpeg(PillowFormat):
    """The JPEG format, with its IPTC data, comments and extended XMP."""

    name = "JPEG"
    plugin = "Jpeg"
    extensions = ".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"
    signatures = (b"\xff\xd8\xff",)
    holds_alpha = False
    holds_extras = frozenset({IPTC, COMMENTS, _EXTENDED_XMP, PARTS})

    def image(self, file: BinaryIO, request: Request) -> Any:
        """Parse the header. For a picture past Pillow's global limit, raise that meanwhile."""
        width, height = _size_of(file.read())
        request.check_size(width, height)
        file.seek(0)
        with _limit_lock:
            limit = Image.MAX_IMAGE_PIXELS
            Image.MAX_IMAGE_PIXELS = limit and max(limit, width * height)
            try:
                return super().image(file, request)
            finally:
                Image.MAX_IMAGE_PIXELS = limit

    def count_frames(self, image: Any) -> int:
        several = any(kind.startswith("Multi-Frame") for kind in _companions(image))
        return image.n_frames if several else 1

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        found = partial(_payloads, image)
        if found("APP11", b"JP"):
            still.notes.append(LOST_CREDENTIALS)
        file.seek(0)
        camera_parts = parts_of(file.read(), still) if self.count_frames(image) == 1 else None
        extras: dict[str, Any] = {COMMENTS: found("COM"), PARTS: camera_parts}
        if not camera_parts:
            extras[_EXTENDED_XMP] = found("APP1", EXTENSION)
        try:
            parts = (data.removeprefix(_PHOTOSHOP) for data in found("APP13", _PHOTOSHOP))
            extras[IPTC] = without_previews(b"".join(parts))
        except ValueError:
            still.notes.append("Its IPTC data is damaged, and was left out.")
        still.extras |= {name: value for name, value in extras.items() if value}

    def without_metadata(self, data: bytes) -> bytes:
        metadata = APP1, APP2, APP11, APP13
        return data[:2] + b"".join(part for code, part in segments_of(data) if code not in metadata)

    def write(self, file: BinaryIO, still: Still, quality: int) -> None:
        parts = still.extras.get(PARTS)
        stored = parts and parts.fitted_to(still)
        if parts and stored:
            super().write(encoded := BytesIO(), stored, quality)
            file.write(parts.added_to(encoded.getvalue()))
            return
        if parts:
            still.notes.append(f"Its {PARTS} is for another size of picture, and was left out.")
        super().write(file, still, quality)

    def options(self, still: Still, quality: int) -> dict[str, Any]:
        options = super().options(still, quality) | lossy_options(still, quality)
        for name in ("exif", "xmp"):
            if len(options.get(name, b"")) > _SEGMENT_LIMIT:
                del options[name]
                still.notes.append(
                    f"Its {name.upper()} data is too long for JPEG, and was left out."
                )
        extra = [_segment(APP1, data) for data in still.extras.get(_EXTENDED_XMP, ())]
        extra += [_segment(APP13, _PHOTOSHOP + part) for part in _cut(still.extras.get(IPTC, b""))]
        for comment in still.extras.get(COMMENTS, ()):
            extra += [_segment(COMMENT, part) for part in _cut(comment)]
        return options | {"extra": b"".join(extra)}


def _size_of(data: bytes) -> tuple[int, int]:
    for code, segment in segments_of(data):
        if code in _FRAME_HEADERS:
            height, width = struct.unpack_from(">HH", segment, 5)
            return width, height
    return 0, 0


def _payloads(image: Any, marker: str, start: bytes = b"") -> list[bytes]:
    """Return the data of each segment that has this marker and begins with `start`."""
    return [data for name, data in image.applist if name == marker and data.startswith(start)]


def _companions(image: Any) -> list[str]:
    """Return the kinds of the further pictures in the file."""
    entries = image.mpinfo[MP_ENTRIES][1:] if image.format == "MPO" else []
    return [entry["Attribute"]["MPType"] for entry in entries]


def _segment(code: int, data: bytes) -> bytes:
    return bytes([0xFF, code]) + (len(data) + 2).to_bytes(2) + data


def _cut(data: bytes) -> list[bytes]:
    return [data[at : at + _SEGMENT_LIMIT] for at in range(0, len(data), _SEGMENT_LIMIT)]
