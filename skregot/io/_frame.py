"""One picture on its way through a job, read a window at a time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from skregot._formats._nodata import as_mask, missing
from skregot._formats._raster import Block, Raster, Window
from skregot._utils._threads import in_order
from skregot.color._background import Background
from skregot.color._extent import Extent, merged
from skregot.color._palette import SAMPLE_SIZE, sample_colors
from skregot.color._picture import Picture, Place
from skregot.color._ranges import extent_of
from skregot.color._scale import Range, Scale
from skregot.color._sketch import Sketch, sketch_axes
from skregot.io._selection import Selection

# A larger picture is sampled from some of its tiles, with about this many pixels in all.
_WHOLE_BYTES, _SAMPLED_PIXELS = 2**26, 2**24
_UNKNOWN = Scale(0, 1, False, "")


@dataclass(frozen=True)
class Reading:
    """How to understand the pixels of a file's frames."""

    name: str
    has_alpha: bool
    nodata: float | None
    selection: Selection | None
    n_jobs: int | None
    scale: Scale = _UNKNOWN
    background: Background | None = None


class Frame:
    def __init__(self, raster: Raster, reading: Reading) -> None:
        self.raster, self.reading = raster, reading
        if reading.selection:
            reading.selection.check_size(reading.name, raster)

    def extent(self, kind: str, stated: Range | None) -> Extent:
        """Measure the values that are to be recoloured."""
        n_jobs = self.reading.n_jobs

        def of_window(window: Window) -> Extent:
            return extent_of(self.picture(self.raster, window, 1)[0], stated, n_jobs)

        return merged(kind, in_order(of_window, self.raster.windows(), n_jobs))

    def sample(self, seed: int, size: int = SAMPLE_SIZE) -> NDArray:
        raster, scale, background = self.raster, self.reading.scale, self.reading.background
        windows = raster.windows(1)
        if raster.nbytes <= _WHOLE_BYTES or len(windows) == 1:
            picture = self.picture(raster, raster.whole, 128)[0]
            return sample_colors([picture], [scale], seed, size, background)
        count = max(_SAMPLED_PIXELS * len(windows) // (raster.height * raster.width), 16)
        while True:
            sample, n_useful = self._sample_of(windows, min(count, len(windows)), seed, size)
            if n_useful >= 64 or count >= len(windows):
                return sample
            count *= 8  # it is mostly glass or nodata

    def sketch(self) -> Sketch:
        reading, axes = self.reading, sketch_axes(self.raster.height, self.raster.width)
        selection = reading.selection.at(*axes) if reading.selection else None
        points = self._hiding(self.raster.gather(*axes), selection, 128)
        return Sketch(points, reading.scale, reading.background)

    def _sample_of(
        self, windows: list[Window], count: int, seed: int, size: int
    ) -> tuple[NDArray, int]:
        """Sample some of the windows, and also count those that had anything to give."""
        reading, rng = self.reading, np.random.default_rng(seed)
        picks = ((np.arange(count) + rng.random(count)) * (len(windows) / count)).astype(int)
        chosen = [windows[k] for k in picks]
        share = 4 * size / sum(window.shape[0] * window.shape[1] for window in chosen)

        def draw(window: Window) -> NDArray:
            picture = self.picture(self.raster, window, 128)[0]
            wanted = int(share * picture.visible_counts().sum() + 0.9)
            found = sample_colors([picture], [reading.scale], seed, wanted)
            return found[~reading.background.holds(found)] if reading.background else found

        parts = list(in_order(draw, chosen, reading.n_jobs))
        kept = np.concatenate(parts)
        kept = kept[np.linspace(0, len(kept) - 1, min(size, len(kept))).astype(int)]
        return kept[: len(kept) * (len(kept) >= 32)], sum(len(p) > 8 for p in parts)

    def picture(
        self, level: Raster, window: Window, least: int, d: int | None = None
    ) -> tuple[Picture, NDArray | None]:
        """Read a window, hiding what is selected below `least`. Return the selection too."""
        selection = self.reading.selection.within(level, window) if self.reading.selection else None
        picture = self._hiding(level.read(window), selection, least)
        place = Place(window.rows.start, window.columns.start, level.height, level.width)
        return replace(picture, place=place, n_spare=picture.n_channels - d if d else 0), selection

    def _hiding(self, block: Block, selection: NDArray | None, least: int) -> Picture:
        reading, pixels = self.reading, block.pixels
        hidden = missing(pixels, reading.nodata, block.valid)
        if selection is not None:
            hidden = selection < least if hidden is None else hidden | (selection < least)
        return Picture(pixels, as_mask(hidden, pixels), reading.has_alpha, reading.name)
