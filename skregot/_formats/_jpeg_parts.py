"""What a camera adds to a JPEG: a gain map, a motion clip, a depth map or thermal data.

Those lie behind the picture or in segments of their own, and are copied as they are. They line up
with the stored pixels, so the copy keeps the original's orientation, and the XMP that lists them.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from skregot._formats._metadata import as_stored, byte_order, entries, without_thumbnail
from skregot._formats._still import Still
from skregot._formats._xmp import has_depth_map, without_thumbnails

PARTS = "gain map, motion clip or other data from its camera"
APP1, APP2, APP11, APP13, COMMENT, START_OF_SCAN = 0xE1, 0xE2, 0xEB, 0xED, 0xFE, 0xDA
EXTENSION = b"http://ns.adobe.com/xmp/extension/\0"
_MPF = b"MPF\0"  # of the further pictures, by CIPA DC-007
MP_ENTRIES = 0xB002
_PREVIEWS = 0x010001, 0x010002  # the types of picture that would show the old colours
# The marks of FLIR's and InfiRay's temperatures, and of a gain map.
_MARKS = re.compile(
    rb"\xff\xe1..FLIR\0|\xff\xe2..(.{,11}IJPEG|urn:iso:std:iso:ts:21496)", re.DOTALL
)
_PRIVATE = range(0xE3, 0xEB)  # segments of makers, as DJI's temperatures are
_MUCH = 2**12  # bytes of a maker's data, from which it is more than a few settings
_MOVIE = re.compile(rb"\0\0\0.ftyp", re.DOTALL)


class Parts(NamedTuple):
    """A JPEG's auxiliary data, with the shape and the metadata that it refers to."""

    shape: tuple[int, ...]  # of the stored pixels
    exif: bytes | None
    xmp: bytes | None
    segments: bytes
    mpf: bytes  # the MPF segment, whose offsets count from the trailer's start
    trailer: bytes

    def fitted_to(self, still: Still) -> Still | None:
        """Return a still in the original's orientation and metadata, or None if it was resized."""
        pixels = as_stored(still.pixels, still.orientation)
        if pixels.shape != self.shape:
            return None
        exif = without_thumbnail(self.exif) if self.exif and still.exif else None
        xmp = self.xmp and without_thumbnails(self.xmp, still.notes)
        return replace(still, pixels=pixels, exif=exif, xmp=xmp)

    def added_to(self, jpeg: bytes) -> bytes:
        """Return a newly encoded JPEG with these parts, which go after its own metadata."""
        at = 2 + sum(len(part) for code, part in segments_of(jpeg) if 0xE0 <= code <= 0xEF)
        rest = len(self.mpf) + len(jpeg) - at
        index = _moved(self.mpf, rest, at + len(self.segments) + rest)
        return b"".join([jpeg[:at], self.segments, index, jpeg[at:], self.trailer])


def parts_of(data: bytes, still: Still) -> Parts | None:
    """Return the parts in a file's bytes, if it has any. `still` is its picture as it is stored."""
    segments = []
    index = b""
    n_after_index = 0
    *heads, (_, scans) = segments_of(data)
    picture, end, trailer = scans.partition(b"\xff\xd9")
    for code, part in heads:
        if code == APP2 and part[4:].startswith(_MPF) and not index:
            index = part
        elif code in _PRIVATE or _MARKS.match(part) or part[4:].startswith(EXTENSION):
            segments.append(part)
        n_after_index += len(part) if index else 0
    kinds = [attribute & 0xFFFFFF for _, attribute, _ in _pictures(index)[1:]]
    n_private = sum(len(part.strip(b"\0")) for part in segments if part[1] in _PRIVATE)
    has_segments = n_private > _MUCH or any(map(_MARKS.match, segments))
    has_trailer = any(kind not in _PREVIEWS for kind in kinds) or bool(_MOVIE.search(trailer))
    has_trailer = has_trailer or (not kinds and len(trailer.strip(b"\0\xff")) > _MUCH)
    if not (has_segments or has_trailer or has_depth_map(b"".join(segments))):
        return None
    index = _moved(index, -(n_after_index + len(picture + end)), 0) if has_trailer else b""
    kept = trailer if has_trailer else b""
    return Parts(still.pixels.shape, still.exif, still.xmp, b"".join(segments), index, kept)


def segments_of(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the code and the whole of each segment. The last runs to the end of the file."""
    at = 2
    while data[at : at + 1] == b"\xff" and at + 4 < len(data) and data[at + 1] != START_OF_SCAN:
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        yield data[at + 1], data[at:end]
        at = end
    yield START_OF_SCAN, data[at:]


def _pictures(index: bytes) -> list[tuple[int, ...]]:
    """Return the place of each picture's entry in an MPF segment, its attribute and its offset."""
    tiff = index[8:]
    try:
        order = byte_order(tiff)
        place = dict(entries(tiff, struct.unpack_from(order + "I", tiff, 4)[0], order))[MP_ENTRIES]
        size, start = struct.unpack_from(order + "II", tiff, place.start + 4)
        places = range(8 + start, 8 + start + size, 16)
        return [(at, *struct.unpack_from(order + "I4xI", index, at)) for at in places]
    except (KeyError, struct.error):
        return []


def _moved(index: bytes, distance: int, first_size: int) -> bytes:
    """Return an MPF segment whose further pictures are moved, and whose first has a new size."""
    moved = bytearray(index)
    for number, (at, _, offset) in enumerate(_pictures(index)):
        field, value = (8, (offset + distance) % 2**32) if number else (4, first_size)
        struct.pack_into(byte_order(index[8:]) + "I", moved, at + field, value)
    return bytes(moved)
