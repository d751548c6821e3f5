"""Copying a TIFF with new pixels and everything else as it was.

`Rewrite` lays the file out anew. `Patch` overwrites uncompressed pixels in a byte-for-byte copy,
which suits files whose makers keep offsets where only they can find them.
"""

import shutil
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, BinaryIO

from numpy.typing import NDArray
from PIL import ExifTags

from skregot._formats._metadata import without_previews
from skregot._formats._raster import Piece
from skregot._formats._still import DAMAGED_EXIF, decoding
from skregot._formats._tiff._document import Document, inner_pages
from skregot._formats._tiff._layout import (
    ASCII,
    BYTE,
    LONG,
    SHORT,
    STALE_THUMBNAIL,
    Directory,
    Encoded,
    Entry,
    Layout,
    LayoutWriter,
    LevelWriter,
    entry_of,
)
from skregot._formats._tiff._level import Level
from skregot._formats._tiff._pages import NONE, Tag
from skregot._formats._tiff._segments import Encoder, Segments
from skregot._formats._tiff._tags import (
    GDAL_METADATA,
    GDAL_NODATA,
    LAYERS,
    LOST_LAYERS,
    LOST_MAKER_NOTE,
    MAKER_NOTE,
    MAKERS_BY_TAG,
    PHOTOSHOP,
    holds_offsets,
    is_movable_note,
    lost_metadata_warning,
    maker_in_header,
    nodata_text,
    without_statistics,
)
from skregot._formats._xmp import without_stale_parts

_STRIPS = Tag.StripOffsets, Tag.StripByteCounts
_TILES = Tag.TileOffsets, Tag.TileByteCounts
_POINTERS = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo, ExifTags.IFD.Interop
# Offsets into the old file: of segments, free space, inner pages, a fax profile and old JPEG.
_OFFSETS = {*_STRIPS, *_TILES, 288, 289, Tag.SubIFDs, 400, 513, 514, 519, 520, 521}
_EXTREMES = Tag.MinSampleValue, Tag.MaxSampleValue, Tag.SMinSampleValue, Tag.SMaxSampleValue
_IFD = 13
_IFD8 = 18


class Rewrite(LayoutWriter):
    """Writes a copy with the same pages, tags, tiling and compression."""

    def __init__(self, document: Document, file: BinaryIO, quality: int) -> None:
        super().__init__(document)
        tiff = document.tiff
        levels = document.levels
        nodata = document.still.nodata
        self._order = tiff.byteorder
        self._nodata = None if nodata is None else levels[0].samples.stored(nodata)
        self._encoders = {
            segments.page.offset: (segments, Encoder(segments, quality, nodata is not None))
            for level in levels
            for segments in level.pages
        }
        self._directories: dict[int, tuple[Any, Directory]] = {}
        self.notes += [encoder.note for _, encoder in self._encoders.values() if encoder.note]
        if maker := maker_in_header(tiff):
            self.notes.append(lost_metadata_warning(maker))
        if document.has_stale_copies:
            self.notes.append(STALE_THUMBNAIL)
        pages = [self._page(page, inner_pages(page)) for page in tiff.pages]

        big = tiff.is_bigtiff or self.may_be_large()
        self._is_cloud_optimised = b"LAYOUT=IFDS_BEFORE_DATA" in self._bytes(0, 256)
        self.layout = Layout(file, pages, self._order, big, self._is_cloud_optimised)
        self._start_pages()

    def pieces(self, frame: Any) -> list[Piece]:
        pieces = super().pieces(frame)
        if self._is_cloud_optimised:  # whose smallest level comes first
            pieces.sort(key=lambda piece: piece.raster.nbytes)
        return pieces

    def encode(self, piece: Piece, pixels: NDArray) -> Encoded:
        assert isinstance(piece.raster, Level)
        encoded = []
        for segments, index, part in piece.raster.split(piece.window, pixels):
            _, directory = self._directories[segments.page.offset]
            _, encoder = self._encoders[segments.page.offset]
            encoded.append((directory, index, encoder(part)))
        return encoded

    def _start_pages(self) -> None:
        """Copy the pages that keep their pixels, and keep room for those with no compression."""
        for offset, (page, directory) in self._directories.items():
            if offset in self._encoders:
                segments, encoder = self._encoders[offset]
                if encoder.compression == NONE and not self._is_cloud_optimised:
                    self.layout.reserve(directory, _raw_sizes(segments))
                continue
            with decoding(self.document.name, "TIFF"):
                places = list(zip(page.dataoffsets, page.databytecounts, strict=True))
            for index, (at, count) in enumerate(places):
                self.layout.put(directory, index, self._bytes(at, count))

    def _page(self, page: Any, inner: list[Any]) -> Directory:
        directory = self._copy(page.tags.values())
        directory.segment_tags = _TILES if page.is_tiled else _STRIPS
        count = len(page.dataoffsets)
        if page.offset in self._encoders:
            segments, encoder = self._encoders[page.offset]
            self._refresh(directory.entries, segments, encoder)
            count = len(segments)
        directory.offsets = [0] * count
        directory.counts = [0] * count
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
            elif tag.code in MAKERS_BY_TAG:
                self.notes.append(lost_metadata_warning(MAKERS_BY_TAG[tag.code]))
            elif tag.code == MAKER_NOTE and not is_movable_note(data):
                self.notes.append(LOST_MAKER_NOTE)
            elif tag.code not in _OFFSETS and tag.dtype in (_IFD, _IFD8):
                self.notes.append(f"Its private directory, tag {tag.code}, was left out.")
            elif tag.code == Tag.ImageDescription and tag.code in directory.entries:
                directory.repeats.append((tag.code, Entry(int(tag.dtype), tag.count, data)))
            elif tag.code not in _OFFSETS:
                directory.entries[tag.code] = Entry(int(tag.dtype), tag.count, data)
        return directory

    def _follow(self, pointer: Any, depth: int) -> list[Any]:
        """Return the tags of the directory to which a tag points."""
        import tifffile

        if depth > 1:
            raise ValueError
        tiff = self.document.tiff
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
                entries[code] = entry_of(SHORT, [value], self._order)
        if not segments.page.is_tiled:
            entries[Tag.RowsPerStrip] = entry_of(LONG, [segments.rows], self._order)
        if self._nodata is not None and GDAL_NODATA not in entries:
            entries[GDAL_NODATA] = entry_of(ASCII, nodata_text(self._nodata))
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
                    entries[code] = Entry(ASCII if kind == ASCII else BYTE, len(data), data)

    def _bytes(self, offset: int, count: int) -> bytes:
        file = self.document.tiff.filehandle
        with self.document.lock:
            file.seek(offset)
            return file.read(count)


def _raw_sizes(segments: Segments) -> list[int]:
    return [0 if segments.is_empty(k) else segments.raw_size(k) for k in range(len(segments))]


_Encoded = list[tuple[int, bytes]]  # each with its offset


def needs_patch(document: Document) -> bool:
    """Return True if a document is uncompressed, and would lose data if anything in it moved."""
    pages = [segments for level in document.levels for segments in level.pages]
    if any(segments.page.compression != NONE or segments.page.predictor != 1 for segments in pages):
        return False
    return holds_offsets(document.tiff) or any(segments.plane.number for segments in pages)


class Patch(LevelWriter):
    """Writes new pixels over the old ones, in a copy of an uncompressed file."""

    def __init__(self, document: Document, file: BinaryIO, quality: int) -> None:
        super().__init__(document)
        self._file = file
        self._encoder = Encoder(document.levels[0].pages[0], quality, exact=True)
        if document.has_stale_copies:
            self.notes.append(STALE_THUMBNAIL)
        document.tiff.filehandle.seek(0)
        shutil.copyfileobj(document.tiff.filehandle, file, 2**22)

    def encode(self, piece: Piece, pixels: NDArray) -> _Encoded:
        assert isinstance(piece.raster, Level)
        encoded = []
        for segments, index, part in piece.raster.split(piece.window, pixels):
            data = self._encoder(part)
            for offset, count in segments.spans(index):
                encoded.append((offset, data[:count]))
                data = data[count:]
        return encoded

    def write(self, encoded: _Encoded) -> None:
        for offset, data in encoded:
            self._file.seek(offset)
            self._file.write(data)
