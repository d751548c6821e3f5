"""The slices of one time point, which are one frame and get one map."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from skregot._formats._raster import Block, Raster, Window

_GOLDEN = (5**0.5 - 1) / 2


class Volume(Raster):
    """Read as one picture, it is the brightest of its slices at each place.

    A tone curve keeps the order of values, so it acts on that picture just as on the slices.
    """

    def __init__(self, slices: Sequence[Raster]) -> None:
        self._slices, self.position = slices, slices[0].position
        self.height, self.width = slices[0].height, slices[0].width
        self.nbytes = sum(part.nbytes for part in slices)

    @property
    def slices(self) -> Sequence[Raster]:
        return self._slices

    def windows(self, n_pixels: int = 2**20) -> list[Window]:
        return self._slices[0].windows(n_pixels)

    def read(self, window: Window) -> Block:
        return self._brightest(lambda part: part.read(window))

    def gather(self, rows: NDArray, columns: NDArray) -> Block:
        return self._brightest(lambda part: part.gather(rows, columns))

    def pick(self, rows: NDArray, columns: NDArray) -> Block:
        return self._brightest(lambda part: part.pick(rows, columns))

    def _brightest(self, read: Callable[[Raster], Block]) -> Block:
        pixels, valid = read(self._slices[0])
        for more, also_valid in map(read, self._slices[1:]):
            pixels = np.fmax(pixels, more)
            valid = None if valid is None or also_valid is None else valid | also_valid
        return Block(pixels, valid)


def as_frame(slices: Sequence[Raster]) -> Raster:
    return slices[0] if len(slices) == 1 else Volume(slices)


def through_depth(raster: Raster, rows: NDArray, columns: NDArray) -> Block:
    """Gather as a raster does, but each row from another slice, so that all depths have a say."""
    slices = raster.slices
    if len(slices) == 1:
        return raster.gather(rows, columns)
    depths = (np.arange(len(rows)) * _GOLDEN % 1 * len(slices)).astype(int)
    blocks = [slices[z].gather(rows[depths == z], columns) for z in np.unique(depths)]
    pixels = np.concatenate([block.pixels for block in blocks])
    valid = [np.ones(b.pixels.shape[:2], bool) if b.valid is None else b.valid for b in blocks]
    back = depths.argsort(kind="stable").argsort()
    return Block(pixels[back], np.concatenate(valid)[back])
