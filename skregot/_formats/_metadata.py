"""EXIF and IPTC metadata: keeping it, and removing the orientation and thumbnails.

JPEG and TIFF keep their IPTC captions and credits in Photoshop's resource blocks.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress

from numpy.typing import NDArray
from PIL import ExifTags, Image

from skregot._formats._still import DAMAGED_EXIF, GEO, Still
from skregot._formats._xmp import Orientation, orientation_of, upright_xmp

PREFIX = b"Exif\0\0"
_ENTRY_SIZE = 12


def parsed(exif: bytes) -> Image.Exif:
    """Parse EXIF bytes into Pillow's mapping of tags."""
    tags = Image.Exif()
    tags.load(exif)
    return tags


def byte_order(tiff: bytes | bytearray) -> str:
    """Return "<" or ">", the struct prefix for the byte order of a TIFF header."""
    return {b"II": "<", b"MM": ">"}[bytes(tiff[:2])]


def entries(tiff: bytes | bytearray, start: int, order: str) -> Iterator[tuple[int, slice]]:
    """Yield the tag and the place of each entry in the directory at `start`."""
    for index in range(struct.unpack_from(order + "H", tiff, start)[0]):
        at = start + 2 + index * _ENTRY_SIZE
        yield struct.unpack_from(order + "H", tiff, at)[0], slice(at, at + _ENTRY_SIZE)


def make_upright(still: Still, rotate: bool) -> None:
    """Mark the still as upright and, unless its decoder has done so, turn its pixels."""
    orientation = None
    if still.exif:
        try:
            still.exif, orientation = _reset(still.exif.removeprefix(PREFIX))
        except (KeyError, ValueError, struct.error):
            still.exif = None
            still.notes.append(DAMAGED_EXIF)
    orientation = orientation or orientation_of(still.xmp)
    turn = _turn_of(orientation)
    is_turned = 2 <= orientation <= 8
    if rotate and is_turned:
        still.orientation = orientation
        down = -1 if turn.flips_y else 1
        across = -1 if turn.flips_x else 1

        def turned(plane: NDArray) -> NDArray:
            return (plane.swapaxes(0, 1) if turn.transposes else plane)[::down, ::across].copy()

        still.pixels = turned(still.pixels)
        still.valid = None if still.valid is None else turned(still.valid)
        if still.extras.pop(GEO, None):
            still.notes.append("It was turned upright, so its georeferencing was left out.")
    if still.xmp:
        still.xmp = upright_xmp(still, still.xmp, turn if is_turned else None)


def as_stored(pixels: NDArray, orientation: int) -> NDArray:
    """Undo the turn that made pixels of this EXIF orientation upright."""
    turn = _turn_of(orientation)
    flipped = pixels[:: -1 if turn.flips_y else 1, :: -1 if turn.flips_x else 1]
    return flipped.swapaxes(0, 1) if turn.transposes else flipped


def without_thumbnail(exif: bytes) -> bytes:
    """Return sound EXIF with no thumbnail, and with the orientation that it has."""
    return _reset(exif.removeprefix(PREFIX), is_turned=False)[0]


def _turn_of(orientation: int) -> Orientation:
    return Orientation(orientation >= 5, orientation in (2, 3, 6, 7), orientation in (3, 4, 7, 8))


def is_adobe_rgb(exif: bytes) -> bool:
    """Cameras set to Adobe RGB embed no profile, and say so by this code."""
    try:
        return parsed(exif).get_ifd(ExifTags.IFD.Interop)[ExifTags.Interop.InteropIndex] == "R03"
    except Exception:  # it is missing, or damaged in one of many ways
        return False


def _reset(exif: bytes, is_turned: bool = True) -> tuple[bytes, int | None]:
    """Return the EXIF with no rotation and no thumbnail, and the orientation that it had.

    The bytes are patched, not rewritten, because maker notes hold absolute offsets.
    """
    data = bytearray(exif)
    order = byte_order(exif)
    orientation = None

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
    if is_turned and (place := main.get(ExifTags.Base.Orientation)):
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


_CAPTIONS = 0x0404
_PREVIEWS = 0x0409, 0x040C


def without_previews(resources: bytes) -> bytes:
    """Remove the thumbnails from Photoshop's resource blocks. Raise ValueError if damaged."""
    return b"".join(whole for code, _, whole in _blocks(resources) if code not in _PREVIEWS)


def captions_in(resources: bytes) -> bytes:
    """Return the IPTC data in Photoshop's resource blocks, or no bytes."""
    return next((data for code, data, _ in _blocks(resources) if code == _CAPTIONS), b"")


def resource_of(captions: bytes) -> bytes:
    """Wrap IPTC data in a Photoshop resource block."""
    head = b"8BIM" + _CAPTIONS.to_bytes(2) + bytes(2) + len(captions).to_bytes(4)
    return head + captions + bytes(len(captions) % 2)


def _blocks(resources: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each block's code, its data, and all of it padded to an even length."""
    at = 0
    last = len(resources.rstrip(b"\0"))
    while at < last:
        name_length = int.from_bytes(resources[at + 6 : at + 7])
        start = at + 6 + (name_length + 2) // 2 * 2 + 4
        end = start + int.from_bytes(resources[start - 4 : start])
        if not resources[at : at + 4].isalnum() or end > len(resources):
            raise ValueError("damaged resource block")
        padding = bytes((end - start) % 2)
        yield (
            int.from_bytes(resources[at + 4 : at + 6]),
            resources[start:end],
            resources[at:end] + padding,
        )
        at = end + len(padding)
