"""What the writers of a TIFF that is read in pieces have in common."""

from collections.abc import Iterator
from typing import Any

from skregot._formats._raster import Piece, Raster, Window
from skregot._formats._tiff._codes import CLASSIC_LIMIT
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._layout import Directory, Layout
from skregot._formats._tiff._level import Level
from skregot._formats._volume import as_frame
from skregot._formats._writer import Writer

STALE_THUMBNAIL = "Its thumbnail has other channels or another depth, and keeps the old colours."

Encoded = list[tuple[Directory, int, bytes]]  # segments, each with its page and its index there


class LevelWriter(Writer):
    def __init__(self, document: Document) -> None:
        self.document, self.notes = document, []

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
