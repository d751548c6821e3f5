"""EXIF orientation, and the tags that recolouring and rotating make stale."""

import re
import struct
from collections.abc import Iterator

from PIL import ExifTags, Image

from skregot._formats._photo import Photo

PREFIX = b"Exif\0\0"
_ENTRY_SIZE = 12
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))\d""")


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
    orientation = 1
    if photo.exif:
        try:
            photo.exif, orientation = _reset(photo.exif.removeprefix(PREFIX))
        except (KeyError, struct.error):
            photo.exif = None
            photo.notes.append("Its EXIF data is damaged, and was left out.")
    if photo.xmp:
        photo.xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", photo.xmp)
    if rotate and 2 <= orientation <= 8:
        pixels = photo.pixels.swapaxes(0, 1) if orientation >= 5 else photo.pixels
        down = -1 if orientation in (3, 4, 7, 8) else 1
        across = -1 if orientation in (2, 3, 6, 7) else 1
        photo.pixels = pixels[::down, ::across].copy()


def says_adobe_rgb(exif: bytes) -> bool:
    """Cameras set to Adobe RGB embed no profile, and say so by this code."""
    tags = parsed(exif)
    if ExifTags.IFD.Interop not in tags.get_ifd(ExifTags.IFD.Exif):
        return False
    return tags.get_ifd(ExifTags.IFD.Interop).get(ExifTags.Interop.InteropIndex) == "R03"


def _reset(exif: bytes) -> tuple[bytes, int]:
    """Return the EXIF with no rotation and no thumbnail, and the orientation that it had.

    The bytes are patched, not rewritten, because maker notes hold absolute offsets.
    """
    data, order, orientation = bytearray(exif), byte_order(exif), 1

    def directory(pointer: int) -> dict[int, slice]:
        return dict(entries(data, struct.unpack_from(order + "I", data, pointer)[0], order))

    main = directory(4)
    if main:
        end = max(place.stop for place in main.values())
        data[end : end + 4] = bytes(4)  # the link to the thumbnail, which has the old colours
    if place := main.get(ExifTags.Base.Orientation):
        (kind,) = struct.unpack_from(order + "H", data, place.start + 2)
        layout = order + ("H" if kind == 3 else "I")
        (orientation,) = struct.unpack_from(layout, data, place.start + 8)
        struct.pack_into(layout, data, place.start + 8, 1)
    if orientation >= 5 and ExifTags.IFD.Exif in main:
        details = directory(main[ExifTags.IFD.Exif].start + 8)
        sides = ExifTags.Base.ExifImageWidth, ExifTags.Base.ExifImageHeight
        if all(side in details for side in sides):
            width, height = (slice(details[side].start + 2, details[side].stop) for side in sides)
            data[width], data[height] = data[height], data[width]
    return bytes(data), orientation
