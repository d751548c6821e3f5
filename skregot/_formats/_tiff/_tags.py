"""A TIFF's metadata: EXIF, XMP, IPTC, nodata, GeoTIFF's tags, and makers' own data.

Some makers' data is reached by offsets into the file, and so cannot be moved.
"""

import re
import struct
from io import SEEK_END
from typing import Any, BinaryIO, NamedTuple

from PIL import ExifTags, Image

from skregot._formats._metadata import (
    PREFIX,
    byte_order,
    captions_in,
    entries,
    parsed,
    resource_of,
    without_previews,
)
from skregot._formats._still import GEO, IPTC, STACK, Still
from skregot._formats._tiff._pages import Tag, directory

GDAL_METADATA = 42112
GDAL_NODATA = 42113
RAW_IPTC, PHOTOSHOP, LAYERS = 33723, 34377, 37724
LOST_LAYERS = "Its Photoshop layers would show the old colours, and were left out."
ALPHAS = PREMULTIPLIED, STRAIGHT = 1, 2

_SUB_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_DESCRIPTIVE = (
    *(Tag.DocumentName, Tag.ImageDescription, Tag.Make, Tag.Model, Tag.Orientation),
    *(Tag.Software, Tag.DateTime, Tag.Artist, Tag.Copyright, Tag.Rating),
)
# Pixel scale, tie points, transformation, the three key tables, RPCs and GDAL's own.
_GEO = 33550, 33922, 34264, 34735, 34736, 34737, 50844, GDAL_METADATA
_STATISTICS = re.compile(r'[ \t]*<Item name="STATISTICS_[^>]*>[^<]*</Item>\n?')


class Bound(NamedTuple):
    """Something that holds only for pixels of the shape that it was read with."""

    shape: tuple[int, ...]
    value: Any


def read_metadata(still: Still, file: BinaryIO, tags: Any, shape: tuple[int, ...]) -> None:
    """Fill in a still from its page's tags. One that is flawed costs a note."""
    for name, read in _READERS.items():
        try:
            read(still, file, tags, shape)
        except Exception:  # Pillow has no one error for a tag of the wrong type or length
            still.notes.append(f"Its {name} is damaged, and was left out.")


def xmp_in(tags: Any) -> bytes | None:
    """Return the XMP packet in a page's tags, whichever type it was stored as."""
    xmp = tags.get(Tag.XMLPacket)
    xmp = xmp[0] if isinstance(xmp, tuple) and len(xmp) == 1 else xmp
    return xmp.encode("latin-1") if isinstance(xmp, str) else xmp and bytes(xmp)


def without_statistics(metadata: str) -> str:
    """Remove the band statistics, which new pixels make stale, from GDAL's XML metadata."""
    return _STATISTICS.sub("", metadata)


def extra_tags(still: Still) -> list[tuple[int, int, Any]]:
    """Return the code, the type and the value of each tag that a new TIFF takes from a still."""
    tags = list(still.extras[GEO].value) if GEO in still.extras else []
    if still.nodata is not None:
        tags.append((GDAL_NODATA, 2, nodata_text(still.nodata)))
    if still.xmp:
        tags.append((Tag.XMLPacket, 1, still.xmp))
    if resources := still.extras.get(IPTC):
        tags += [(PHOTOSHOP, 1, resources), (RAW_IPTC, 7, captions_in(resources))]
    if STACK in still.extras:
        tags.append((Tag.ImageDescription, 2, still.extras[STACK].value))
    return [tag for tag in tags if tag[2]]


def nodata_text(value: float) -> str:
    """Format a nodata value for the GDAL_NODATA tag."""
    return repr(float(value)).removesuffix(".0")


def append_exif(file: BinaryIO, exif: bytes, notes: list[str]) -> None:
    """Give a finished TIFF a new main directory, with its old entries and those of the EXIF.

    tifffile writes no EXIF directories, and Pillow writes them only without compression.
    """
    file.seek(0)
    head = file.read(8)
    order = byte_order(head)
    file.seek(struct.unpack(order + "I", head[4:])[0])
    stored = file.read(4096)
    end = file.seek(0, SEEK_END)
    end += file.write(bytes(end % 2))
    tags = parsed(exif)
    added = _described(tags, lambda code, _: tags.get_ifd(code), order, notes).tobytes(end)
    added = added[len(PREFIX) + 8 :]
    added += bytes(len(added) % 2)
    merged = {tag: part[at] for part in (added, stored) for tag, at in entries(part, 0, order)}
    link = max(at.stop for _, at in entries(stored, 0, order))
    file.writelines([added, struct.pack(order + "H", len(merged))])
    file.writelines([*(merged[tag] for tag in sorted(merged)), stored[link : link + 4]])
    file.seek(4)
    file.write(struct.pack(order + "I", end + len(added)))


def _described(tags: Any, follow: Any, order: str, notes: list[str]) -> Image.Exif:
    kept = Image.Exif()
    kept.endian = order
    for code in filter(tags.__contains__, _DESCRIPTIVE):
        kept[code] = tags[code]
    for code in filter(tags.__contains__, _SUB_DIRECTORIES):
        kept[code] = inner = dict(follow(code, tags[code]))
        if (interop := ExifTags.IFD.Interop) in inner:
            inner[interop] = dict(follow(interop, inner[interop]))
        if MAKER_NOTE in inner and not is_movable_note(inner[MAKER_NOTE]):
            del inner[MAKER_NOTE]
            notes.append(LOST_MAKER_NOTE)
    return kept


def _read_exif(still: Still, file: BinaryIO, tags: Any, shape: tuple[int, ...]) -> None:
    order = byte_order(tags.prefix)
    kept = _described(tags, lambda code, at: directory(file, at, code), order, still.notes)
    text = str(kept.get(Tag.ImageDescription))
    if text.startswith(("{", "ImageJ=", "<?xml", "Aperio")):  # these describe the layout too
        del kept[Tag.ImageDescription]
        if not text.startswith("{"):
            still.extras[STACK] = Bound(shape, text.encode("latin-1", "replace"))
    if kept.get(Tag.Software) == "tifffile.py":
        del kept[Tag.Software]
    still.exif = kept.tobytes() if kept else None


def _read_packets(still: Still, file: BinaryIO, tags: Any, shape: tuple[int, ...]) -> None:
    still.xmp = xmp_in(tags)
    resources = without_previews(_as_bytes(tags, PHOTOSHOP))
    if not captions_in(resources) and (raw := _as_bytes(tags, RAW_IPTC)):
        resources += resource_of(raw)
    if resources:
        still.extras[IPTC] = resources


def _read_geography(still: Still, file: BinaryIO, tags: Any, shape: tuple[int, ...]) -> None:
    found = {code: tags[code] for code in _GEO if code in tags}
    if GDAL_METADATA in found:
        found[GDAL_METADATA] = without_statistics(found[GDAL_METADATA])
    kept = [(code, tags.tagtype[code], _as_sequence(value)) for code, value in found.items()]
    if kept:
        still.extras[GEO] = Bound(shape[:2], kept)


def _read_nodata(still: Still, file: BinaryIO, tags: Any, shape: tuple[int, ...]) -> None:
    if GDAL_NODATA in tags:
        still.nodata = float(tags[GDAL_NODATA].strip("\0 ").replace(",", "."))


def _read_resolution(still: Still, file: BinaryIO, tags: Any, shape: tuple[int, ...]) -> None:
    per_inch = {2: 1.0, 3: 2.54}.get(tags.get(Tag.ResolutionUnit, 2), 0.0)
    x, y = (float(tags.get(code, 0)) for code in (Tag.XResolution, Tag.YResolution))
    if x > 0 and y > 0 and per_inch:
        still.dpi = per_inch * x, per_inch * y
    elif x > 0 and y > 0:  # ImageJ keeps the unit in its description
        still.pixels_per_unit = x, y


def _as_sequence(value: Any) -> Any:
    if isinstance(value, str):
        return value.encode("latin-1")
    return value if isinstance(value, tuple | bytes) else (value,)


def _as_bytes(tags: Any, code: int) -> bytes:
    value = tags.get(code, b"")
    parts = value if isinstance(value, tuple) else (value,)
    if tags.tagtype.get(code) == 4:  # Photoshop stores captions as if they were long integers
        return struct.pack(f"{byte_order(tags.prefix)}{len(parts)}I", *parts)
    return b"".join(parts)


_READERS = {
    "EXIF data": _read_exif,
    "XMP or IPTC data": _read_packets,
    "georeferencing": _read_geography,
    "nodata value": _read_nodata,
    "resolution": _read_resolution,
}


MAKER_NOTE = 37500
LOST_MAKER_NOTE = "Its camera maker's notes cannot be moved within a TIFF, and were left out."
MAKERS_BY_TAG = {
    **dict.fromkeys((33628, 33629, 33630, 33631), "MetaMorph"),
    **dict.fromkeys((33471, 33560), "Olympus SIS"),
    **dict.fromkeys((34361, 34362, 34363, 34386), "FluoView"),
    34412: "Zeiss LSM",
    37706: "TVIPS",
    50740: "DNG",
}
# These keep an index or their settings right behind the file's header: its place, and its mark.
_MAKERS_BY_HEADER = {
    (8, 54773648): "Micro-Manager",
    (8, 483729): "Micro-Manager",
    (16, 0x07030301): "ScanImage",
}
# The notes of these count their offsets from their own start.
_MOVABLE_NOTES = b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM", b"FUJIFILM", b"Apple iOS", b"PENTAX "


def maker_in_header(tiff: Any) -> str | None:
    """Return the name of the maker whose data follows a tifffile TIFF's header, or None."""
    tiff.filehandle.seek(0)
    head = tiff.filehandle.read(20)
    for (at, mark), maker in _MAKERS_BY_HEADER.items():
        if head[at : at + 4] == mark.to_bytes(4, "little" if tiff.byteorder == "<" else "big"):
            return maker
    return None


def holds_offsets(tiff: Any) -> bool:
    """Return True if a tifffile TIFF has a maker's data that points to places in the file."""
    has_tag = any(code in tiff.pages.first.tags for code in MAKERS_BY_TAG)
    return has_tag or maker_in_header(tiff) is not None


def lost_metadata_warning(maker: str) -> str:
    """Return the note that such a maker's data was left out."""
    return f"Its {maker} metadata points to places in the old file, and was left out."


def is_movable_note(note: Any) -> bool:
    """Return True if an EXIF maker note counts its offsets from its own start."""
    return isinstance(note, bytes) and note.startswith(_MOVABLE_NOTES)
