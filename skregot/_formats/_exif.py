"""EXIF orientation, and the tags that recolouring and rotating make stale."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress

from numpy.typing import NDArray
from PIL import ExifTags, Image

from skregot._formats._photo import DAMAGED_EXIF, GEO, Photo

PREFIX = b"Exif\0\0"
_ENTRY_SIZE = 12
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))(\d)""")


def parsed(exif: bytes) -> Image.Exif:
    tags = Image.Exif()
    tags.load(exif)
    return tags


def byte_order(tiff: bytes | bytearray) -> str:
    return {b"II": "<", b"MM": ">"}[bytes(tiff[:2])]


def entries(tiff: bytes | bytearray, start: int, order: str) -> Iterator[tuple[int, slice]]:
    """Yield the tag and the place of each entry in the directory at `start`."""
    for index in range(struct.unpack_from(order + "H", tiff, start)[0]):
        at = start + 2 + index * _ENTRY_SIZE
        yield struct.unpack_from(order + "H", tiff, at)[0], slice(at, at + _ENTRY_SIZE)


def make_upright(photo: Photo, rotate: bool) -> None:
    """Mark the photo as upright and, unless its decoder has done so, turn its pixels."""
    orientation = None
    if photo.exif:
        try:
            photo.exif, orientation = _reset(photo.exif.removeprefix(PREFIX))
        except (KeyError, ValueError, struct.error):
            photo.exif = None
            photo.notes.append(DAMAGED_EXIF)
    orientation = orientation or orientation_of(photo.xmp)
    if photo.xmp:
        photo.xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", photo.xmp)
    if rotate and 2 <= orientation <= 8:
        down = -1 if orientation in (3, 4, 7, 8) else 1
        across = -1 if orientation in (2, 3, 6, 7) else 1

        def turned(plane: NDArray) -> NDArray:
            return (plane.swapaxes(0, 1) if orientation >= 5 else plane)[::down, ::across].copy()

        photo.pixels = turned(photo.pixels)
        photo.valid = None if photo.valid is None else turned(photo.valid)
        if photo.extras.pop(GEO, None):
            photo.notes.append("It was turned upright, so its georeferencing was left out.")


def orientation_of(xmp: bytes | None) -> int:
    found = _XMP_ORIENTATION.search(xmp or b"")
    return int(found[2]) if found else 1


def says_adobe_rgb(exif: bytes) -> bool:
    """Cameras set to Adobe RGB embed no profile, and say so by this code."""
    try:
        return parsed(exif).get_ifd(ExifTags.IFD.Interop)[ExifTags.Interop.InteropIndex] == "R03"
    except Exception:  # it is missing, or damaged in one of many ways
        return False


def _reset(exif: bytes) -> tuple[bytes, int | None]:
    """Return the EXIF with no rotation and no thumbnail, and the orientation that it had.

    The bytes are patched, not rewritten, because maker notes hold absolute offsets.
    """
    data, order, orientation = bytearray(exif), byte_order(exif), None

    def directory(pointer: int) -> dict[int, slice]:
        return dict(entries(data, struct.unpack_from(order + "I", data, pointer)[0], order))

    main = directory(4)
    if main:
        end = max(place.stop for place in main.values())
        if end + 4 > len(data):
            raise ValueError
        if any(data[end : end + 4]):  # the link to the thumbnail, which has the old colours
            with suppress(struct.error):
                _erase_thumbnail(data, order, directory(end))
            data[end : end + 4] = bytes(4)
    if place := main.get(ExifTags.Base.Orientation):
        orientation = _number(data, order, place)
        struct.pack_into(_layout(data, order, place), data, place.start + 8, 1)
    if (orientation or 1) >= 5 and ExifTags.IFD.Exif in main:
        details = directory(main[ExifTags.IFD.Exif].start + 8)
        sides = ExifTags.Base.ExifImageWidth, ExifTags.Base.ExifImageHeight
        if all(side in details for side in sides):
            width, height = (slice(details[side].start + 2, details[side].stop) for side in sides)
            data[width], data[height] = data[height], data[width]
    return bytes(data), orientation


def _layout(data: bytearray, order: str, entry: slice) -> str:
    return order + ("H" if struct.unpack_from(order + "H", data, entry.start + 2) == (3,) else "I")


def _number(data: bytearray, order: str, entry: slice) -> int:
    return struct.unpack_from(_layout(data, order, entry), data, entry.start + 8)[0]


def _erase_thumbnail(data: bytearray, order: str, tags: dict[int, slice]) -> None:
    base = ExifTags.Base
    for pair in (
        (base.JpegIFOffset, base.JpegIFByteCount),
        (base.StripOffsets, base.StripByteCounts),
    ):
        if all(tag in tags for tag in pair):
            start, length = (_number(data, order, tags[tag]) for tag in pair)
            if start >= max(entry.stop for entry in tags.values()):
                # What follows it must stay where it is.
                data[start : start + length] = bytes(length * (start + length < len(data)))
