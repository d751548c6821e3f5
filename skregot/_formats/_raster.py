"""Pixels that are read a window at a time, whether they are in memory or in a file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Window(NamedTuple):
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def n_pixels(self) -> int:
        return len(self.rows) * len(self.columns)


class Block(NamedTuple):
    pixels: NDArray  # (rows, columns, channels)
    valid: NDArray | None  # (rows, columns), if the file says that some are not

    def at(self, index: tuple[Any, ...]) -> "Block":
        return Block(self.pixels[index], None if self.valid is None else self.valid[index])


class Raster:
    height: int
    width: int
    nbytes: int
    position: int = 0  # of a microscope's stage. Each has a sequence of its own.

    @property
    def slices(self) -> Sequence["Raster"]:
        """The pictures that it is made of: itself, unless it is a volume."""
        return [self]

    @property
    def whole(self) -> Window:
        return Window(range(self.height), range(self.width))

    def windows(self, n_pixels: int = 2**20) -> list[Window]:
        """Cover the picture, in raster order, with windows that are cheap to read."""
        raise NotImplementedError

    def read(self, window: Window) -> Block:
        raise NotImplementedError

    def gather(self, rows: NDArray, columns: NDArray) -> Block:
        """Return the pixels where these ascending rows and columns cross."""
        raise NotImplementedError

    def pick(self, rows: NDArray, columns: NDArray) -> Block:
        """Return the pixel at each row and column, in any order, as a picture one pixel wide."""
        return self.read(self.whole).at((rows[:, None], columns[:, None]))


class Piece(NamedTuple):
    raster: Raster  # a frame, or a smaller copy of it
    window: Window


class ArrayRaster(Raster):
    def __init__(self, pixels: NDArray, valid: NDArray | None = None) -> None:
        self._block, self.nbytes = Block(pixels, valid), pixels.nbytes
        self.height, self.width = pixels.shape[:2]

    def windows(self, n_pixels: int = 2**20) -> list[Window]:
        return [self.whole]

    def read(self, window: Window) -> Block:
        return self._block.at(tuple(slice(axis.start, axis.stop) for axis in window))

    def gather(self, rows: NDArray, columns: NDArray) -> Block:
        return self._block.at(np.ix_(rows, columns))
