"""A file that is open for a job: its frames and their scale."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from skregot._fit._advice import NO_REGRAIN_IN_LUT, on_range
from skregot._formats._cube import write_table
from skregot._formats._files import open_medium
from skregot._formats._medium import Medium
from skregot._formats._photo import Request
from skregot.color._background import find_background
from skregot.color._extent import Extent, kind_of, merged
from skregot.color._map import ColorMap
from skregot.color._mapping import lut_of
from skregot.color._ranges import VIDEO, depends_on_values, scales_of
from skregot.color._scale import Range
from skregot.io._frame import Frame, Reading
from skregot.io._paths import Job
from skregot.io._progress import progress_bar
from skregot.io._selection import Selection


@dataclass(frozen=True)
class Options:
    """How the files of a batch are read and written."""

    data_range: Range | None
    max_pixels: int
    lut_size: int
    quality: int
    force: bool
    n_jobs: int | None
    background: Any
    nodata: float | None
    progress: bool


@contextmanager
def open_source(path: Path, mask: Path | None, options: Options) -> Iterator["Source"]:
    request = Request(None, options.max_pixels)
    with ExitStack() as stack:
        medium = open_medium(path, replace(request, nodata=options.nodata))
        stack.callback(medium.close)
        selection = None
        if mask is not None:
            painted = stack.enter_context(closing(open_medium(mask, request)))
            if painted.is_sequence:
                raise ValueError(f"The mask {mask} has several frames. Give one picture.")
            selection = Selection(str(mask), next(painted.rasters()), painted.photo.has_alpha)
        yield Source(path, medium, selection, options)


class Source:
    def __init__(
        self, path: Path, medium: Medium, selection: Selection | None, options: Options
    ) -> None:
        self.path, self.medium, self.options = path, medium, options
        self.photo = photo = medium.photo
        dtype = photo.pixels.dtype
        self.reading = Reading(str(path), photo.has_alpha, photo.nodata, selection, options.n_jobs)
        kind, stated = VIDEO if medium.is_video else kind_of(dtype), options.data_range
        extent = Extent(kind)
        if depends_on_values(kind, stated):
            extent = merged(kind, (frame.extent(kind, stated) for frame in self.frames()))
        self.scale = scale = scales_of([extent], stated)[0]
        least, greatest = scale.to_unit(np.array([extent.least, extent.greatest]))
        self.domain = min(float(least), 0.0), max(float(greatest), 1.0)
        background = find_background(options.background, scale, photo.n_channels)
        self.reading = replace(self.reading, scale=scale, background=background)
        self.notes = photo.notes + on_range(scale, "It")

    def frames(self, label: str | None = None, upright: bool = False) -> Iterator[Frame]:
        shown = bool(label and self.options.progress and self.medium.is_sequence)
        with progress_bar(label, self.medium.n_frames or None, shown, "frame") as bar:
            for raster in self.medium.rasters(upright or bool(self.reading.selection)):
                yield Frame(raster, self.reading)
                bar.update()

    def refuse_lut(self, job: Job) -> None:
        if job.lut and self.medium.is_sequence:
            raise ValueError("Each of its frames gets a map of its own, so leave out --lut.")

    def write_lut(self, path: Path, color_map: ColorMap, overwrite: bool = True) -> list[str]:
        color_map = color_map._replace(background=self.reading.background)
        table = lut_of(color_map, self.options.lut_size, self.scale, self.domain)
        write_table(path, table, self.path.name, self.domain, overwrite)
        return [NO_REGRAIN_IN_LUT] * bool(color_map.regrain)
