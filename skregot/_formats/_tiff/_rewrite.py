"""A copy of a TIFF with new pixels, and everything else as it was."""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags

from skregot._formats._iptc import without_previews
from skregot._formats._photo import DAMAGED_EXIF
from skregot._formats._raster import Piece, Raster
from skregot._formats._tiff._codes import CLASSIC_LIMIT, NONE
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._encoder import Encoder
from skregot._formats._tiff._layout import Directory, Entry, Layout
from skregot._formats._tiff._level import Level
from skregot._formats._tiff._pages import Tag
from skregot._formats._tiff._segments import Segments
from skregot._formats._tiff._tags import (
    GDAL_METADATA,
    GDAL_NODATA,
    LAYERS,
    LOST_LAYERS,
    PHOTOSHOP,
    nodata_text,
    without_statistics,
)
from skregot._formats._writer import Destination, Writer
from skregot._formats._xmp import without_stale_parts
from skregot._utils._atomic import atomic_write
from skregot._utils._extras import required

_STRIPS, _TILES = (Tag.StripOffsets, Tag.StripByteCounts), (Tag.TileOffsets, Tag.TileByteCounts)
_POINTERS = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo, ExifTags.IFD.Interop
# Offsets into the old file: of segments, free space, inner pages and an old JPEG thumbnail.
_OFFSETS = {*_STRIPS, *_TILES, 288, 289, Tag.SubIFDs, 513, 514}
_EXTREMES = Tag.MinSampleValue, Tag.MaxSampleValue, Tag.SMinSampleValue, Tag.SMaxSampleValue
_BYTE, _ASCII, _SHORT, _LONG, _IFD, _IFD8 = 1, 2, 3, 4, 13, 18

_Encoded = list[tuple[Directory, int, bytes]]  # segments, each with its page and its index there


@contextmanager
def rewriting(document: Document, to: Destination) -> Iterator[Writer]:
    with atomic_write(to.path, to.overwrite) as file:
        rewrite = _Rewrite(document, file, to.quality)
        yield rewrite
        rewrite.layout.finish()


class _Rewrite(Writer):
    def __init__(self, document: Document, file: BinaryIO, quality: int) -> None:
        self._document, self._order = document, document.tiff.byteorder
        self._nodata = document.photo.nodata
        self._levels_of = {levels[0]: levels for levels in document.frames}
        levels = [level for levels in document.frames for level in levels]
        self._encoders = {
            segments.page.offset: (segments, Encoder(segments, quality, self._nodata is not None))
            for level in levels
            for segments in level.pages
        }
        self._directories: dict[int, tuple[Any, Directory]] = {}
        self.notes = [encoder.note for _, encoder in self._encoders.values() if encoder.note]
        pages = [self._page(page, inner) for page, inner in document.pages]

        tiff, raw = document.tiff, sum(level.nbytes for level in levels)
        big = tiff.is_bigtiff or min(1.5 * raw, 20 * tiff.filehandle.size) > CLASSIC_LIMIT
        self._is_cloud_optimised = b"LAYOUT=IFDS_BEFORE_DATA" in self._bytes(0, 256)
        self.layout = Layout(file, pages, self._order, big, self._is_cloud_optimised)
        self._start_pages()

    def frames(self) -> Iterator[Raster]:
        return iter(self._levels_of)

    def pieces(self, frame: Any) -> list[Piece]:
        levels = self._levels_of[frame]
        if self._is_cloud_optimised:
            levels = levels[::-1]
        return [Piece(level, window) for level in levels for window in level.windows()]

    def encode(self, piece: Piece, pixels: NDArray) -> _Encoded:
        assert isinstance(piece.raster, Level)
        encoded = []
        for segments, index, part in piece.raster.split(piece.window, pixels):
            _, directory = self._directories[segments.page.offset]
            _, encoder = self._encoders[segments.page.offset]
            encoded.append((directory, index, encoder(part)))
        return encoded

    def write(self, encoded: _Encoded) -> None:
        for directory, index, data in encoded:
            self.layout.put(directory, index, data)

    def _start_pages(self) -> None:
        """Copy the pages that keep their pixels, and keep room for those with no compression."""
        for offset, (page, directory) in self._directories.items():
            if offset in self._encoders:
                segments, encoder = self._encoders[offset]
                if encoder.compression == NONE and not self._is_cloud_optimised:
                    self.layout.reserve(directory, _raw_sizes(segments))
                continue
            places = zip(page.dataoffsets, page.databytecounts, strict=True)
            for index, (at, count) in enumerate(places):
                self.layout.put(directory, index, self._bytes(at, count))

    def _page(self, page: Any, inner: list[Any]) -> Directory:
        directory = self._copy(page.tags.values())
        directory.segment_tags, count = _TILES if page.is_tiled else _STRIPS, len(page.dataoffsets)
        if page.offset in self._encoders:
            segments, encoder = self._encoders[page.offset]
            self._refresh(directory.entries, segments, encoder)
            count = len(segments)
        directory.offsets, directory.counts = [0] * count, [0] * count
        self._directories[page.offset] = page, directory
        if inner:
            directory.children[Tag.SubIFDs] = [self._page(part, []) for part in inner]
        return directory

    def _copy(self, tags: Iterable[Any], depth: int = 0) -> Directory:
        directory = Directory({})
        for tag in tags:
            data = self._bytes(tag.valueoffset, tag.valuebytecount)
            if tag.code in _POINTERS:
                try:
                    directory.children[tag.code] = [self._copy(self._follow(tag, depth), depth + 1)]
                except (ValueError, struct.error):
                    self.notes.append(DAMAGED_EXIF)
            elif tag.code not in _OFFSETS and tag.dtype in (_IFD, _IFD8):
                self.notes.append(f"Its private directory, tag {tag.code}, was left out.")
            elif tag.code == Tag.ImageDescription and tag.code in directory.entries:
                directory.repeats.append((tag.code, Entry(int(tag.dtype), tag.count, data)))
            elif tag.code not in _OFFSETS:
                directory.entries[tag.code] = Entry(int(tag.dtype), tag.count, data)
        return directory

    def _follow(self, pointer: Any, depth: int) -> list[Any]:
        """Return the tags of the directory to which a tag points."""
        if depth > 1:
            raise ValueError
        tiff, tifffile = self._document.tiff, required("tifffile", "TIFF")
        layout = tiff.tiff
        raw = self._bytes(pointer.offset + layout.tagsize - layout.offsetsize, layout.offsetsize)
        (at,) = struct.unpack_from(self._order + ("Q" if pointer.dtype > _IFD else "I"), raw)
        (count,) = struct.unpack(layout.tagnoformat, self._bytes(at, layout.tagnosize))
        places = (at + layout.tagnosize + k * layout.tagsize for k in range(min(count, 4096)))
        return [tifffile.TiffTag.fromfile(tiff, offset=place) for place in places]

    def _refresh(self, entries: dict[int, Entry], segments: Segments, encoder: Encoder) -> None:
        """Change the tags that new pixels make untrue."""
        if LAYERS in entries:
            self.notes.append(LOST_LAYERS)
        for code, value in (dict.fromkeys([*_EXTREMES, LAYERS]) | encoder.changes).items():
            entries.pop(code, None)
            if value is not None:
                entries[code] = Entry(_SHORT, 1, struct.pack(self._order + "H", value))
        if not segments.page.is_tiled:
            entries[Tag.RowsPerStrip] = Entry(
                _LONG, 1, struct.pack(self._order + "I", segments.rows)
            )
        if self._nodata is not None and GDAL_NODATA not in entries:
            text = nodata_text(self._nodata).encode() + b"\0"
            entries[GDAL_NODATA] = Entry(_ASCII, len(text), text)
        cleaners: dict[int, Callable[[bytes], bytes]] = {
            GDAL_METADATA: lambda data: without_statistics(data.decode("latin-1")).encode(
                "latin-1"
            ),
            PHOTOSHOP: without_previews,
            Tag.XMLPacket: lambda data: without_stale_parts(data, self.notes) or b"",
        }
        for code in cleaners.keys() & entries.keys():
            kind, _, data = entries.pop(code)
            with suppress(ValueError):  # reading it has left a note
                if data := cleaners[code](data):
                    entries[code] = Entry(_ASCII if kind == _ASCII else _BYTE, len(data), data)

    def _bytes(self, offset: int, count: int) -> bytes:
        file = self._document.tiff.filehandle
        with self._document.lock:
            file.seek(offset)
            return file.read(count)


def _raw_sizes(segments: Segments) -> list[int]:
    itemsize = segments.page.dtype.itemsize
    rows = np.arange(len(segments)) // segments.across % segments.down
    return [
        0 if segments.is_empty(index) else itemsize * int(np.prod(segments.shape(row)))
        for index, row in enumerate(rows.tolist())
    ]
