"""A copy of a TIFF with new pixels, and everything else as it was."""

import struct
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags

from skregot._formats._iptc import without_previews
from skregot._formats._photo import DAMAGED_EXIF
from skregot._formats._raster import Paint, Window
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._format import CLASSIC_LIMIT
from skregot._formats._tiff._level import Level
from skregot._formats._tiff._pages import Tag
from skregot._formats._tiff._segments import NONE, Encoder, Segments
from skregot._formats._tiff._tags import (
    GDAL_METADATA,
    GDAL_NODATA,
    LAYERS,
    LOST_LAYERS,
    PHOTOSHOP,
    nodata_text,
    without_statistics,
)
from skregot._formats._tiff._writer import Directory, Entry, Writer
from skregot._formats._xmp import without_stale_parts
from skregot._utils._extras import required
from skregot._utils._threads import in_order

_STRIPS, _TILES = (Tag.StripOffsets, Tag.StripByteCounts), (Tag.TileOffsets, Tag.TileByteCounts)
_POINTERS = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo, ExifTags.IFD.Interop
# Offsets into the old file: of segments, free space, inner pages and an old JPEG thumbnail.
_OFFSETS = {*_STRIPS, *_TILES, 288, 289, Tag.SubIFDs, 513, 514}
_EXTREMES = Tag.MinSampleValue, Tag.MaxSampleValue, Tag.SMinSampleValue, Tag.SMaxSampleValue
_BYTE, _ASCII, _SHORT, _LONG, _IFD, _IFD8 = 1, 2, 3, 4, 13, 18


class Rewrite:
    def __init__(self, document: Document, quality: int, nodata: float | None) -> None:
        self._document, self._order = document, document.tiff.byteorder
        self._levels = [level for levels in document.frames for level in levels]
        self._encoders = {
            segments.page.offset: (segments, Encoder(segments, quality, nodata is not None))
            for level in self._levels
            for segments in level.pages
        }
        self._nodata, self._directories = nodata, dict[int, tuple[Any, Directory]]()
        self.notes = [encoder.note for _, encoder in self._encoders.values() if encoder.note]
        self._pages = [self._page(page, inner) for page, inner in document.pages]
        self.notes = list(dict.fromkeys(self.notes))

    def write(
        self,
        file: BinaryIO,
        paints: Iterable[Paint],
        n_jobs: int | None,
        advance: Callable[[int], object],
    ) -> None:
        """Take a `Paint` for each frame. `advance` is told of the pixels as they are written."""
        tiff = self._document.tiff
        raw = sum(level.nbytes for level in self._levels)
        big = tiff.is_bigtiff or min(1.5 * raw, 20 * tiff.filehandle.size) > CLASSIC_LIMIT
        cloud = b"LAYOUT=IFDS_BEFORE_DATA" in self._bytes(0, 256)
        writer = Writer(file, self._pages, self._order, big, cloud)
        for offset, (page, directory) in self._directories.items():
            if offset not in self._encoders:
                for index, place in enumerate(
                    zip(page.dataoffsets, page.databytecounts, strict=True)
                ):
                    writer.put(directory, index, self._bytes(*place))
            elif self._encoders[offset][1].compression == NONE and not cloud:
                writer.reserve(directory, _raw_sizes(self._encoders[offset][0]))
        for levels, paint in zip(self._document.frames, paints, strict=True):
            for level in levels[::-1] if cloud else levels:
                windows = level.windows()
                with closing(
                    in_order(partial(self._encode, level, paint), windows, n_jobs)
                ) as done:
                    for window, parts in zip(windows, done, strict=True):
                        for part in parts:
                            writer.put(*part)
                        advance(window.shape[0] * window.shape[1])
        writer.finish()

    def _encode(
        self, level: Level, paint: Paint, window: Window
    ) -> list[tuple[Directory, int, bytes]]:
        return [
            (self._directories[at := segments.page.offset][1], index, self._encoders[at][1](part))
            for segments, index, part in level.split(window, paint(level, window))
        ]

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
