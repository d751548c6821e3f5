"""A file that is open for recolouring, however many frames it has and however large they are."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from skregot._formats._photo import Photo
from skregot._formats._raster import Paint, Raster
from skregot.color._scale import Range

if TYPE_CHECKING:
    from skregot._formats._format import Format

PaintFor = Callable[[int, Raster], Paint]  # is asked for each frame in turn


class Output(NamedTuple):
    path: Path
    format: "Format"
    quality: int
    overwrite: bool
    data_range: Range | None
    n_jobs: int | None
    advance: Callable[[int], object]  # is told of the pixels as they are written


class Medium:
    photo: Photo  # what the file says of its frames. Its pixels may be none, of the right kind.
    n_frames = 1  # an estimate for video, and 0 if there is none
    n_pixels = 0  # in all that is written
    is_sequence = False
    is_streamed = False  # whether a frame comes in many windows
    has_full_range = False  # whether the values fill their dtype, whatever data_range says
    upright = False  # set to have a video's frames turned as they are shown, which is slower

    def rasters(self) -> Iterator[Raster]:
        raise NotImplementedError

    def write(self, output: Output, paint_for: PaintFor) -> list[str]:
        """Write a recoloured copy atomically, and return notes on what was lost."""
        raise NotImplementedError

    def close(self) -> None:
        pass
