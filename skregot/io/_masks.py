"""A mask file, read as levels from 0 for "leave alone" to 255 for "recolour"."""

from collections.abc import Iterator, Sequence
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._formats._raster import Raster, Reader, Window, as_frame, through_depth

# A codec leaves a video's black and white a few levels off.
_VIDEO_BLACK = 0.04 * 65535
_VIDEO_WHITE = 0.96 * 65535


class _Levels(NamedTuple):
    by_alpha: bool
    n_spare: int
    none: float  # the values that select nothing, and in full
    full: float


class Mask:
    """An open mask file, which may be a still or a clip."""

    def __init__(self, name: str, reader: Reader) -> None:
        self.name = name
        self.reader = reader
        self._levels = _levels_of(reader)
        self.is_blank = not self._levels.full > 0

    def selections(self) -> Iterator["Selection"]:
        """Yield one for each frame of a clip. A still serves any number of frames."""
        frames = (Selection(self.name, x, self._levels) for x in self.reader.rasters(upright=True))
        return frames if self.reader.is_sequence else repeat(next(frames))


class Selection:
    """One frame of a mask."""

    def __init__(self, name: str, raster: Raster, levels: _Levels) -> None:
        self._name = name
        self._raster = raster
        self._coding = levels

    def check_size(self, name: str, picture: Raster) -> None:
        sizes = [f"{raster.width} x {raster.height}" for raster in (picture, self._raster)]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"{name} is {sizes[0]}, but the mask {self._name} is {sizes[1]}. Resize the mask."
            )
        depth = len(picture.slices)
        own_depth = len(self._raster.slices)
        if own_depth not in (1, depth):
            raise ValueError(
                f"The mask {self._name} has {own_depth} slices, but {name} has {depth}. Give one "
                "picture, or a slice for each."
            )

    def of_slice(self, z: int) -> "Selection":
        slices = self._raster.slices
        return self if len(slices) == 1 else Selection(self._name, slices[z], self._coding)

    def within(self, picture: Raster, window: Window) -> NDArray:
        """Return the levels in a window of the picture, or of a smaller copy of it."""
        mask = self._raster
        if (picture.height, picture.width) == (mask.height, mask.width):
            return self._levels(mask.read(window).pixels)
        rows = (np.array(window.rows) + 0.5) * (mask.height / picture.height)
        columns = (np.array(window.columns) + 0.5) * (mask.width / picture.width)
        return self.at(rows.astype(np.intp), columns.astype(np.intp))

    def at(self, rows: NDArray, columns: NDArray) -> NDArray:
        return self._levels(self._raster.gather(rows, columns).pixels)

    def through_depth(self, rows: NDArray, columns: NDArray) -> NDArray:
        return self._levels(through_depth(self._raster, rows, columns).pixels)

    def pick(self, rows: NDArray, columns: NDArray) -> NDArray:
        return self._levels(self._raster.pick(rows, columns).pixels)

    def _levels(self, pixels: NDArray) -> NDArray:
        by_alpha, n_spare, none, full = self._coding
        bands = list(np.moveaxis(pixels, 2, 0))
        values = bands[-1] if by_alpha else np.maximum.reduce(bands[: len(bands) - n_spare])
        if values.dtype == np.uint8 and full == 255:
            return values
        fractions = (values - np.float32(none)) / np.float32(full - none or 1)
        return np.rint(255 * fractions.clip(0, 1)).astype(np.uint8)


class _Regrouped(Reader):
    def __init__(self, mask: Reader, depths: Sequence[int]) -> None:
        self._mask = mask
        self.depths = depths
        self.still = mask.still
        self.n_frames = len(depths)
        self.is_sequence = len(depths) > 1

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        slices = _slices_of(self._mask, upright)
        return (as_frame(list(islice(slices, depth))) for depth in self.depths)


def grouped_like(source: Reader, mask: Reader) -> Reader:
    """Regroup a mask's pages as the source's frames and slices, if it has one for each page."""
    if mask.is_video or not (mask.depths or source.depths):
        return mask
    n_pages = sum(mask.depths) or mask.n_frames
    if source.depths:
        return _Regrouped(mask, source.depths) if n_pages == sum(source.depths) else mask
    return _Regrouped(mask, [1] * n_pages) if source.is_sequence else mask


def _slices_of(reader: Reader, upright: bool = False) -> Iterator[Raster]:
    return (part for frame in reader.rasters(upright) for part in frame.slices)


def _levels_of(reader: Reader) -> _Levels:
    if reader.is_video:
        return _Levels(False, 0, _VIDEO_BLACK, _VIDEO_WHITE)
    has_alpha = reader.still.has_alpha
    brightest = 0.0
    alphas = []
    for raster in _slices_of(reader):
        for window in raster.windows():
            pixels = raster.read(window).pixels
            brightest = max(brightest, float(pixels[..., : pixels.shape[2] - has_alpha].max()))
            alphas += [pixels[..., -1].min(), pixels[..., -1].max()] if has_alpha else []
    by_alpha = has_alpha and min(alphas) < max(alphas)
    # Labelling tools save 0 and 1, which should select as 0 and 255 do.
    return _Levels(by_alpha, int(has_alpha), 0.0, float(max(alphas)) if by_alpha else brightest)
