"""A copy of an uncompressed TIFF, byte for byte, with new pixels in the old ones' places.

Nothing moves, so it suits files whose makers keep offsets where only they can find them.
"""

import shutil
from typing import BinaryIO

from numpy.typing import NDArray

from skregot._formats._raster import Piece
from skregot._formats._tiff._codes import NONE
from skregot._formats._tiff._document import Document
from skregot._formats._tiff._encoder import Encoder
from skregot._formats._tiff._level import Level
from skregot._formats._tiff._level_writer import STALE_THUMBNAIL, LevelWriter
from skregot._formats._tiff._offsets import holds_offsets

_Encoded = list[tuple[int, bytes]]  # each with its offset


def needs_patch(document: Document) -> bool:
    pages = [segments for level in document.levels for segments in level.pages]
    if any(segments.page.compression != NONE or segments.page.predictor != 1 for segments in pages):
        return False
    return holds_offsets(document.tiff) or any(segments.plane.number for segments in pages)


class Patch(LevelWriter):
    def __init__(self, document: Document, file: BinaryIO, quality: int) -> None:
        super().__init__(document)
        self._file, self._encoder = file, Encoder(document.levels[0].pages[0], quality, exact=True)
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
