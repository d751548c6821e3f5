"""Writing a TIFF from given directories, whose tiles arrive later and in any order.

tifffile's writer cannot serve a copy: it takes no EXIF directories, composes some tags itself, and
puts each directory beside its pixels, where a cloud-optimised file needs them all in front. The
base classes of the streaming TIFF writers are here too.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from skregot._formats._raster import Piece, Raster, Window, Writer, as_frame
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._level import Level
from skregot._formats._tiff._pages import CLASSIC_LIMIT

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, _LONG8 = 1, 2, 3, 4, 5, 7, 16
# The promises of a cloud-optimised file, in the words that GDAL looks for.
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)


class Entry(NamedTuple):
    """The value of a tag: its TIFF type, its count, and its bytes."""

    kind: int
    length: int
    data: bytes  # in the file's byte order


def entry_of(kind: int, value: str | bytes | Sequence[int], order: str = "<") -> Entry:
    """Encode text, bytes or integers as the value of a tag of this TIFF type."""
    if isinstance(value, str):
        value = value.encode() + b"\0"
    if isinstance(value, bytes):
        return Entry(kind, len(value), value)
    data = np.array(value, order + ("u2" if kind == SHORT else "u4")).tobytes()
    return Entry(kind, len(value) // 2 if kind == RATIONAL else len(value), data)


@dataclass(eq=False)
class Directory:
    """An image file directory to be written, with the offsets of its segments once they are."""

    entries: dict[int, Entry]
    repeats: list[tuple[int, Entry]] = field(default_factory=list)  # such as a second description
    children: dict[int, list["Directory"]] = field(default_factory=dict)
    segment_tags: tuple[int, ...] = ()  # of the offsets, and of the byte counts
    offsets: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    at: int = 0


class Layout:
    """Puts segments and directories in their places in the file."""

    def __init__(
        self, file: BinaryIO, pages: list[Directory], order: str, big: bool, cloud: bool
    ) -> None:
        self._file = file
        self._pages = pages
        self._order = order
        self._big = big
        self._cloud = cloud
        self._word = "Q" if big else "I"
        # Directories do not change size, so a draft of them finds where the pixels start.
        self._end = self._write_directories()

    def reserve(self, page: Directory, sizes: list[int]) -> None:
        """Keep a page's uncompressed segments in one run, as ImageJ and memory maps expect."""
        for index, size in enumerate(sizes):
            page.offsets[index] = self._end if size else 0
            self._end += size

    def put(self, page: Directory, index: int, data: bytes) -> None:
        page.counts[index] = len(data)
        if page.offsets[index]:
            self._file.seek(page.offsets[index])
            self._file.write(data)
        elif data:
            leader, trailer = (
                (struct.pack("<I", len(data)), data[-4:]) if self._cloud else (b"", b"")
            )
            page.offsets[index] = self._file.seek(self._end) + len(leader)
            self._end += sum(map(self._file.write, (leader, data, trailer)))
        if not self._big and self._end >= 2**32:
            raise ValueError(
                "The result is too large for a classic TIFF. Save the source as BigTIFF."
            )

    def finish(self) -> None:
        self._write_directories()

    def _write_directories(self) -> int:
        mark = b"II" if self._order == "<" else b"MM"
        head = mark + (self._pack("3H", 43, 8, 0) if self._big else self._pack("H", 42))
        self._file.seek(0)
        self._file.write(head + self._pack(self._word, self._pages[0].at))
        if self._cloud:
            self._file.write(b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(_LAYOUT) + _LAYOUT)
        self._write_chain(self._pages)
        return self._pad(16)

    def _write_chain(self, chain: list[Directory]) -> None:
        for directory, following in zip(chain, [*chain[1:], None], strict=True):
            self._write(directory, following.at if following else 0)
            for children in directory.children.values():
                self._write_chain(children)

    def _write(self, directory: Directory, following: int) -> None:
        arrays = {code: [c.at for c in found] for code, found in directory.children.items()}
        arrays |= zip(directory.segment_tags, (directory.offsets, directory.counts), strict=False)
        entries = dict(directory.entries)
        word = struct.calcsize(self._word)
        for code, numbers in arrays.items():
            data = np.array(numbers, f"{self._order}u{word}").tobytes()
            entries[code] = Entry(_LONG8 if self._big else LONG, len(numbers), data)
        directory.at = self._pad(2)
        listed = sorted([*entries.items(), *directory.repeats], key=lambda pair: pair[0])
        table = [self._pack("Q" if self._big else "H", len(listed))]
        values = bytearray()
        start = directory.at + len(table[0]) + len(listed) * (4 + 2 * word) + word
        for code, (kind, length, data) in listed:
            inline = data.ljust(word, b"\0")
            if len(data) > word:
                inline = self._pack(self._word, start + len(values))
                values += data + bytes(len(data) % 2)
            table.append(self._pack("HH" + self._word, code, kind, length) + inline)
        self._file.writelines([*table, self._pack(self._word, following), values])

    def _pad(self, multiple: int) -> int:
        self._file.write(bytes(-self._file.tell() % multiple))
        return self._file.tell()

    def _pack(self, layout: str, *numbers: int) -> bytes:
        return struct.pack(self._order + layout, *numbers)


STALE_THUMBNAIL = "Its thumbnail has other channels or another depth, and keeps the old colours."

Encoded = list[tuple[Directory, int, bytes]]  # segments, each with its page and its index there


class LevelWriter(Writer):
    """The base of the writers that copy a `Document`, one pyramid level after another."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.notes = []

    def frames(self) -> Iterator[Raster]:
        return map(as_frame, self.document.frames)

    def pieces(self, frame: Any) -> list[Piece]:
        levels = frame, *self.document.copies[frame]
        return [Piece(level, window) for level in levels for window in self.windows_of(level)]

    def windows_of(self, level: Level) -> list[Window]:
        return level.windows()

    def finish(self) -> None:
        """Write what has to wait for all the pixels."""


class LayoutWriter(LevelWriter):
    """Lays a file out anew. A subclass sets `layout`."""

    layout: Layout

    def write(self, encoded: Encoded) -> None:
        for directory, index, data in encoded:
            self.layout.put(directory, index, data)

    def finish(self) -> None:
        self.layout.finish()

    def may_be_large(self) -> bool:
        """Tell whether the result could outgrow a classic TIFF."""
        raw = sum(level.nbytes for level in self.document.levels)
        return min(1.5 * raw, 20 * self.document.tiff.filehandle.size) > CLASSIC_LIMIT
