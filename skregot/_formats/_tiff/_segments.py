"""The tiles or strips of one page: where they lie, and how to decode each."""

import threading
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._formats._errors import decoding
from skregot._formats._tiff._codes import NONE

_STRIP_BYTES = 2**20


class Segments:
    """Safe to read from several threads."""

    def __init__(self, page: Any, lock: threading.Lock, name: str) -> None:
        self.page, self._lock, self._name = page, lock, name
        self.n_planes, _, self.height, self.width, self.n_samples = page.shaped
        self.rows = page.tilelength or min(page.rowsperstrip or self.height, self.height)
        self.columns = page.tilewidth or self.width
        self._offsets, self._counts = page.dataoffsets, page.databytecounts
        self._decode = partial(page.decode, jpegtables=page.jpegtables)
        self._row_bytes = self.columns * self.n_samples * page.bitspersample // 8
        # Plain strips can be cut anywhere, so that even a file of one strip comes in pieces.
        self._stored_rows = 0
        plain = page.compression == NONE and page.predictor == 1 and page.bitspersample % 8 == 0
        if plain and not page.is_tiled and self.rows * self._row_bytes > 4 * _STRIP_BYTES:
            self._stored_rows, self.rows = self.rows, max(_STRIP_BYTES // self._row_bytes, 1)
        self.down, self.across = -(-self.height // self.rows), -(-self.width // self.columns)
        stored = self.n_planes * -(-self.height // (self._stored_rows or self.rows)) * self.across
        if min(len(self._offsets), len(self._counts)) < stored:
            raise ValueError("some of its tiles or strips are missing")
        if np.add(self._offsets, self._counts).max() > page.parent.filehandle.size:
            raise ValueError("it ends before its pixels do")

    def __len__(self) -> int:
        return self.n_planes * self.down * self.across

    def index(self, plane: int, row: int, column: int) -> int:
        return (plane * self.down + row) * self.across + column

    def shape(self, row: int) -> tuple[int, int, int]:
        """Tiles are padded to their full size, and the last strip is not."""
        rows = self.rows if self.page.is_tiled else min(self.rows, self.height - row * self.rows)
        return rows, self.columns, self.n_samples

    def is_empty(self, index: int) -> bool:
        return not self._stored_rows and not self._counts[index]

    def stored(self, index: int) -> bytes:
        return self._read(self._offsets[index], self._counts[index])

    def decoded(self, plane: int, row: int, column: int) -> NDArray | None:
        """Return (rows, columns, samples), or None for a segment that a sparse file leaves out."""
        if self._stored_rows:
            return self._cut(plane, row)
        index = self.index(plane, row, column)
        if self.is_empty(index):
            return None
        with decoding(self._name, "TIFF"):
            return self._decode(self.stored(index), index)[0][0]

    def _cut(self, plane: int, row: int) -> NDArray:
        y, stop, parts = row * self.rows, row * self.rows + self.shape(row)[0], []
        while y < stop:
            strip, inside = divmod(y, self._stored_rows)
            count = min(self._stored_rows - inside, stop - y)
            at = self._offsets[plane * -(-self.height // self._stored_rows) + strip]
            parts.append(self._read(at + inside * self._row_bytes, count * self._row_bytes))
            y += count
        dtype = self.page.dtype.newbyteorder(self.page.parent.byteorder)
        return np.frombuffer(b"".join(parts), dtype).reshape(self.shape(row))

    def _read(self, offset: int, count: int) -> bytes:
        file = self.page.parent.filehandle
        with self._lock:
            file.seek(offset)
            return file.read(count)
