"""The interfaces for streaming pixels from one file to another: `Reader`, `Raster` and `Writer`.

A reader yields a raster for each frame, which is read a window at a time. The caller recolours each
piece that the writer asks for, and hands it back.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._formats._still import ColorSpace, Still
from skregot._utils._atomic import atomic_write
from skregot._utils._checks import QUALITY
from skregot.color._value_stats import Range


class Window(NamedTuple):
    """A rectangle of pixels."""

    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def n_pixels(self) -> int:
        return len(self.rows) * len(self.columns)


class Block(NamedTuple):
    """The pixels that were read from a raster, with the file's mask of valid ones."""

    pixels: NDArray  # (rows, columns, channels)
    valid: NDArray | None  # (rows, columns), if the file says that some are not

    def at(self, index: tuple[Any, ...]) -> "Block":
        return Block(self.pixels[index], None if self.valid is None else self.valid[index])


class Raster:
    """One frame's pixels, in memory or in a file, which are read a window at a time."""

    height: int
    width: int
    nbytes: int
    position: int = 0  # of a microscope's stage. Each has a sequence of its own.
    band_names: Sequence[str] = ()  # if they are in another order than its file's first picture's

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
    """A window of a frame, or of one of its pyramid levels."""

    raster: Raster  # a frame, or a smaller copy of it
    window: Window


class ArrayRaster(Raster):
    """A raster of pixels (height, width, channels) in memory."""

    def __init__(self, pixels: NDArray, valid: NDArray | None = None) -> None:
        self._block = Block(pixels, valid)
        self.nbytes = pixels.nbytes
        self.height, self.width = pixels.shape[:2]

    def windows(self, n_pixels: int = 2**20) -> list[Window]:
        return [self.whole]

    def read(self, window: Window) -> Block:
        return self._block.at(tuple(slice(axis.start, axis.stop) for axis in window))

    def gather(self, rows: NDArray, columns: NDArray) -> Block:
        return self._block.at(np.ix_(rows, columns))


_GOLDEN = (5**0.5 - 1) / 2


class Volume(Raster):
    """The slices of one time point, which get one map. It reads as their maximum projection.

    A tone curve keeps the order of values, so it acts on that projection just as on the slices.
    """

    def __init__(self, slices: Sequence[Raster]) -> None:
        self._slices = slices
        self.position = slices[0].position
        self.band_names = slices[0].band_names
        self.height = slices[0].height
        self.width = slices[0].width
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
    """Return the only slice, or a `Volume` of several."""
    return slices[0] if len(slices) == 1 else Volume(slices)


def through_depth(raster: Raster, rows: NDArray, columns: NDArray) -> Block:
    """Gather as `Raster.gather` does, but each row from another slice, to sample all depths."""
    slices = raster.slices
    if len(slices) == 1:
        return raster.gather(rows, columns)
    depths = (np.arange(len(rows)) * _GOLDEN % 1 * len(slices)).astype(int)
    blocks = [slices[z].gather(rows[depths == z], columns) for z in np.unique(depths)]
    pixels = np.concatenate([block.pixels for block in blocks])
    valid = [np.ones(b.pixels.shape[:2], bool) if b.valid is None else b.valid for b in blocks]
    back = depths.argsort(kind="stable").argsort()
    return Block(pixels[back], np.concatenate(valid)[back])


class Reader:
    """A file that is open for reading, however many frames it has and however large they are."""

    still: Still  # what the file says of its frames. Its pixels may be none, of the right kind.
    n_frames = 1  # an estimate for video, and 0 if there is none
    n_pixels = 0  # in all that is written
    is_sequence = False
    n_positions = 1  # of a microscope's stage
    depths: Sequence[int] = ()  # the number of slices in each frame, if any has several
    is_streamed = False  # whether a frame comes in many windows
    is_video = False  # whose values fill their dtype, whatever data_range says

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        """Yield the frames. Turning a video's as they are shown is slower, so it is asked for."""
        raise NotImplementedError

    def check_is_one_still(self) -> None:
        """If a format of single pictures cannot hold it, say which format it needs."""

    def as_one_still(self) -> Still:
        """Return it whole, once `check_is_one_still` has passed."""
        raise NotImplementedError

    def close(self) -> None:
        pass


class StillReader(Reader):
    """The reader of one image that has been decoded whole."""

    def __init__(self, still: Still) -> None:
        self.still = still

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        yield ArrayRaster(self.still.pixels, self.still.valid)

    def as_one_still(self) -> Still:
        return self.still


class Destination(NamedTuple):
    """Where and how to write a file."""

    path: Path
    quality: int | None  # None keeps a lossless file lossless, and is otherwise the usual one
    overwrite: bool = True
    bounds: Range | None = None  # of the pixels, should they have to lose depth
    upright: bool = False  # as in `Reader.rasters`
    space: ColorSpace | None = None  # of the new values, if it is not the source's
    sources: Sequence[Path] = ()  # that it is made from, and is no more readable than

    @property
    def lossy_quality(self) -> int:
        return self.quality or QUALITY

    def opened(self) -> AbstractContextManager[BinaryIO]:
        """Start to write the file, atomically."""
        return atomic_write(self.path, self.overwrite, self.sources)


class Writer:
    """A copy of a file that is being written, piece by piece.

    It comes from `Format.open_writer`, and the file appears when that context ends without error.
    """

    notes: list[str]  # on what was lost, complete once the file is

    def frames(self) -> Iterator[Raster]:
        """Yield the source's frames. All of a frame's pieces are written before the next."""
        raise NotImplementedError

    def pieces(self, frame: Raster) -> list[Piece]:
        """Cover a slice of the latest frame, and its smaller copies, in the order of writing."""
        return [Piece(frame, frame.whole)]

    def encode(self, piece: Piece, pixels: NDArray) -> Any:
        """Do the part of writing that any thread may do, in any order."""
        return pixels

    def write(self, encoded: Any) -> None:
        raise NotImplementedError


class StillWriter(Writer):
    """Holds one picture, and any others of its kind in its file, which are encoded whole."""

    def __init__(self, still: Still) -> None:
        self.still = replace(still, others=list(map(replace, still.others)))
        self.notes = list(still.notes)
        kind = still.pixels.dtype, still.pixels.shape[2]
        self._stills: dict[Raster, Still] = {
            ArrayRaster(each.pixels, each.valid): each
            for each in (self.still, *self.still.others)
            if (each.pixels.dtype, each.pixels.shape[2]) == kind
        }

    def frames(self) -> Iterator[Raster]:
        yield next(iter(self._stills))

    def pieces(self, frame: Raster) -> list[Piece]:
        return [Piece(raster, raster.whole) for raster in self._stills]

    def encode(self, piece: Piece, pixels: NDArray) -> tuple[Raster, NDArray]:
        return piece.raster, pixels

    def write(self, encoded: tuple[Raster, NDArray]) -> None:
        raster, pixels = encoded
        self._stills[raster].pixels = pixels
