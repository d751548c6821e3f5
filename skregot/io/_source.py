"""A file that is open for a job: its frames, their scale, and the writing of its results."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._fit._advice import NO_REGRAIN_IN_LUT, on_range
from skregot._formats._cube import write_table
from skregot._formats._files import open_medium, write_photo
from skregot._formats._medium import Medium, Output
from skregot._formats._nodata import representable
from skregot._formats._photo import Request
from skregot._formats._raster import Paint, Raster
from skregot._formats._registry import FORMATS
from skregot.color._background import find_background
from skregot.color._map import ColorMap
from skregot.color._mapping import lut_of
from skregot.color._picture import Picture
from skregot.color._scale import Range, find_scale
from skregot.io._frame import Frame, Reading
from skregot.io._paths import Job
from skregot.io._preview import Thumbnail, side_by_side
from skregot.io._progress import progress_bar
from skregot.io._selection import Selection

Maps = Callable[[int, Frame], ColorMap]
_SIDECARS = ".tfw", ".jgw", ".pgw", ".wld", ".aux.xml", ".ovr", ".msk"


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
        medium, selection = stack.enter_context(closing(open_medium(path, request))), None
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
        dtype, medium.upright = photo.pixels.dtype, selection is not None
        photo.nodata = representable(
            options.nodata if photo.nodata is None else photo.nodata, dtype
        )
        self._reading = Reading(str(path), photo.has_alpha, photo.nodata, selection, options.n_jobs)
        # So that a 12-bit range does not darken an ordinary JPEG in the same batch.
        given = None if dtype == np.uint8 or medium.has_full_range else options.data_range
        values = np.zeros((1, 1), dtype)
        if given or dtype not in (np.uint8, np.uint16):
            found = np.concatenate([part for frame in self.frames() for part in frame.extremes()])
            values = found[:, None].astype(dtype) if len(found) else values
        self.scale = scale = find_scale([Picture(values, None, False, str(path))], given, 1)
        extent = scale.to_unit(values)
        self.domain = min(float(extent.min()), 0.0), max(float(extent.max()), 1.0)
        background = find_background(options.background, scale, photo.n_channels)
        self._reading = replace(self._reading, scale=scale, background=background)
        photo.notes += on_range(scale, "It")

    def frames(self, label: str | None = None) -> Iterator[Frame]:
        shown = bool(label and self.options.progress and self.medium.is_sequence)
        with progress_bar(label, self.medium.n_frames or None, shown, "frame") as bar:
            for raster in self.medium.rasters():
                yield Frame(raster, self._reading)
                bar.update()

    def save(self, job: Job, maps: Maps, reference: NDArray | None = None) -> list[str]:
        """Write the job's files, and return notes on what was lost. `reference` is a thumbnail."""
        options, medium, previews = self.options, self.medium, list[Thumbnail]()
        notes = []
        medium.upright |= bool(job.preview)

        def paint_for(index: int, raster: Raster) -> Paint:
            frame = Frame(raster, self._reading)
            color_map = maps(index, frame)
            if job.lut and not index:
                notes.extend(self.write_lut(job.lut, color_map))
            surveyed = options.progress and medium.is_streamed and bool(color_map.regrain)
            with progress_bar("Finding the grain", medium.n_pixels, surveyed, "pixel") as bar:
                paint = frame.painter(color_map, bar.update)
            if job.preview and not previews and index >= medium.n_frames // 3:
                previews.append(Thumbnail(raster, self.photo, self.scale))
                return previews[0].watching(paint)
            return paint

        shown = options.progress and (medium.is_streamed or medium.is_sequence)
        with progress_bar("Recolouring", medium.n_pixels or None, shown, "pixel") as bar:
            output = Output(
                job.output,
                FORMATS[job.format or self.photo.format],
                options.quality,
                options.force,
                options.data_range,
                options.n_jobs,
                bar.update,
            )
            notes += medium.write(output, paint_for)
        if job.preview and previews:
            panels = [previews[0].before, reference, previews[0].after()]
            sheet = side_by_side([panel for panel in panels if panel is not None], job.preview)
            write_photo(job.preview, sheet, options.quality, options.force)
        return list(dict.fromkeys([*self.photo.notes, *notes, *_on_sidecars(self.path)]))

    def refuse_lut(self, job: Job) -> None:
        if job.lut and self.medium.is_sequence:
            raise ValueError("Each of its frames gets a map of its own, so leave out --lut.")

    def write_lut(self, path: Path, color_map: ColorMap, overwrite: bool = True) -> list[str]:
        color_map = color_map._replace(background=self._reading.background)
        table = lut_of(color_map, self.options.lut_size, self.scale, self.domain)
        write_table(path, table, self.path.name, self.domain, overwrite)
        return [NO_REGRAIN_IN_LUT] * bool(color_map.regrain)


def _on_sidecars(path: Path) -> list[str]:
    near = (
        name
        for end in _SIDECARS
        for name in (path.with_name(path.stem + end), Path(f"{path}{end}"))
    )
    found = [sidecar.name for sidecar in near if sidecar.exists()]
    return [f"What {', '.join(found)} says of it was not read or copied."] if found else []
