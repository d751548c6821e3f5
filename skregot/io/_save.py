"""Writing a job's results: the recoloured file, piece by piece, and any LUT and preview."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from skregot._fit._warnings import lut_warnings
from skregot._formats._cube import write_table
from skregot._formats._cube_origin import Origin
from skregot._formats._format import Format
from skregot._formats._hald import hald_pixels, hald_size
from skregot._formats._profiles import convert_pixels, linear_profile
from skregot._formats._raster import Destination, Piece, Window, Writer
from skregot._formats._still import ColorSpace, Still, flattened, keep_nodata
from skregot._utils._messages import listed
from skregot._utils._parallel import thread_imap
from skregot._utils._progress import progress_bar
from skregot.color._channels import red_first
from skregot.color._map import ColorMap, MapApplier, lut_of
from skregot.color._regrain import CellSums, Regrain
from skregot.io._copies import copy_file, copy_sidecars
from skregot.io._file_frame import FileFrame
from skregot.io._paths import Job
from skregot.io._registry import FORMATS, format_of_content, output_format, write_still
from skregot.io._sequence import FileSequence


class FrameApplier:
    """Recolours the pieces of a frame and of its pyramid, under its mask, from any thread."""

    def __init__(self, frame: FileFrame, color_map: ColorMap, progress: bool) -> None:
        self._frame = frame
        self._d = color_map.colors.shape[1]
        self._applier: MapApplier | None = None
        self.has_changed = False  # any pixel so far
        if color_map.is_identity:
            return
        raster = frame.raster
        interpretation = frame.interpretation
        color_map = color_map._replace(background=interpretation.background)
        corner, _ = frame.to_recolor(raster, Window(range(1), range(1)), self._d)
        self._applier = MapApplier(
            color_map, corner, interpretation.data_range, raster.whole.n_pixels
        )
        self._applier.tabulate(raster.whole.n_pixels, interpretation.n_jobs)
        if self._applier.regrains:
            self._fit_regrain(self._applier, progress)

    def apply(self, piece: Piece) -> NDArray:
        if self._applier is None:
            return piece.raster.read(piece.window).pixels
        interpretation = self._frame.interpretation
        nodata = self._frame.interpretation.still.nodata
        picture, selection = self._frame.to_recolor(piece.raster, piece.window, self._d)
        pixels = picture.data
        out = np.empty(picture.data.shape, picture.data.dtype)
        self._applier.apply_to_piece(picture, out, interpretation.n_jobs)
        for region in picture.regions():
            if selection is not None:
                _blend(pixels[region], out[region], selection[region])
            if nodata is not None:
                span = interpretation.data_range.span
                keep_nodata(pixels[region], out[region], nodata, span)
        if not self.has_changed and any(_differ(pixels[at], out[at]) for at in picture.regions()):
            self.has_changed = True
        return out.take(np.argsort(interpretation.whole_order), -1) if interpretation.order else out

    def _fit_regrain(self, applier: MapApplier, progress: bool) -> None:
        raster = self._frame.raster
        n_jobs = self._frame.interpretation.n_jobs
        whole = Regrain(raster.height, raster.width, self._d)
        windows = raster.windows()

        def cell_sums(window: Window) -> list[CellSums]:
            picture, _ = self._frame.to_recolor(raster, window, self._d)
            return applier.cell_sums(whole, picture, n_jobs)

        shown = progress and len(windows) > 1
        with progress_bar("Finding the grain", raster.whole.n_pixels, shown, "pixel") as advance:
            for window, sums in zip(windows, thread_imap(cell_sums, windows, n_jobs), strict=True):
                whole.add(sums)
                advance(window.n_pixels)
        applier.fit_filter(whole)


def _differ(before: NDArray, after: NDArray) -> bool:
    return not np.array_equal(before, after, equal_nan=before.dtype.kind == "f")


def _blend(before: NDArray, after: NDArray, selection: NDArray) -> None:
    edge = (selection > 0) & (selection < 255)
    old = before[edge].astype(float)
    new = after[edge]
    with np.errstate(invalid="ignore"):  # infinities, which are left as they are
        mixed = np.where(old == new, old, old + selection[edge][:, None] / 255 * (new - old))
    after[edge] = mixed if before.dtype.kind == "f" else np.rint(mixed)


# A table that spanned more, in ranges, would leave the whole picture in its first cells.
_WIDEST = 16


def write_lut(
    source: FileSequence, path: Path, color_map: ColorMap, overwrite: bool = True
) -> list[str]:
    """Write a table that spans the file's values, and return notes on what it lacks."""
    notes = lut_warnings(color_map)
    data_range = source.data_range
    stats = source.stats()
    least, greatest = (
        (end - data_range.low) / data_range.span for end in (stats.least, stats.greatest)
    )
    is_hald = path.suffix.lower() == ".png"
    size = source.options.lut_size
    if is_hald:
        if least < 0 or greatest > 1:
            notes.append("A Hald CLUT runs from 0 to 1, and clips the values beyond. Use .cube.")
        least = 0.0
        greatest = 1.0
        size = hald_size(size)
    elif max(greatest, -least) > _WIDEST and len(color_map.colors):
        least = float(color_map.colors.min())
        greatest = float(color_map.colors.max())
        notes.append(f"The LUT stops at {max(greatest, 1):.3g}, and clips the highlights beyond.")
    domain = min(least, 0.0), max(greatest, 1.0)
    interpretation = source.interpretation
    color_map = color_map._replace(background=interpretation.background)
    table = lut_of(color_map, size, data_range, domain, interpretation.rgb)
    if table.ndim == 4 and not red_first(source.channels):  # to the file's own order of channels
        back = np.argsort(interpretation.whole_order[:3])
        table = table.transpose(*back, 3)[..., back]
    to = Destination(path, None, overwrite, sources=[source.path])
    if is_hald:
        return notes + write_still(Still(hald_pixels(table), "PNG"), to)
    space = ColorSpace(linear_profile()) if interpretation.is_linear else source.reader.still.space
    origin = Origin(space, source.new_space or space, data_range.kind, data_range.bounds)
    write_table(to, table, source.path.name, domain, origin)
    return notes


_HEIGHT = 600  # of a preview, in pixels
_MAX_WIDTH = 3 * _HEIGHT
_GAP = 8


class PreviewPanel:
    """A small sRGB copy of a frame, before and, once `update` has seen every window, after.

    A volume is shown by its middle slice, which is `raster`.
    """

    def __init__(self, frame: FileFrame) -> None:
        frame = frame.slices[len(frame.raster.slices) // 2]
        self.raster = frame.raster
        self._still = frame.interpretation.still
        self._data_range = frame.data_range._replace(of_channels=())
        step = max(1, frame.height // (2 * _HEIGHT), frame.width // (2 * _MAX_WIDTH))
        self._axes = np.arange(0, frame.height, step), np.arange(0, frame.width, step)
        self._pixels = frame.raster.gather(*self._axes).pixels
        self.before = self.after()

    def update(self, window: Window, recolored: NDArray) -> None:
        (down, rows), (across, columns) = map(_inside, self._axes, window)
        self._pixels[down, across] = recolored[np.ix_(rows, columns)]

    def after(self) -> NDArray:
        still = self._still
        shown = [*(still.rgb or range(3))][:3] if still.n_channels >= 3 else [0]
        if still.has_alpha:
            shown.append(-1)
        unit = np.nan_to_num(self._data_range.to_unit(self._pixels[..., shown])).clip(0, 1)
        levels = np.rint(unit * 255).astype(np.uint8)
        levels = convert_pixels(replace(still, pixels=levels, nodata=None, valid=None), None)
        levels = flattened(levels) if still.has_alpha else levels
        image = Image.fromarray(np.broadcast_to(levels, (*levels.shape[:2], 3)))
        image.thumbnail((_MAX_WIDTH, _HEIGHT))
        return np.asarray(image)


def outlined(panel: NDArray, corners: NDArray) -> NDArray:
    """Draw a polygon on an image. Its corners (k, 2) are fractions of the width and the height."""
    image = Image.fromarray(panel)
    points = [tuple(point) for point in (corners * np.subtract(image.size, 1)).tolist()]
    width = 1 + image.height // 300
    for color, thickness in (("black", width + 2), ("yellow", width)):  # to show on any ground
        ImageDraw.Draw(image).line(points + points[:2], color, thickness, joint="curve")
    return np.asarray(image)


def side_by_side(panels: Sequence[NDArray], path: Path) -> Still:
    """Join images at the first one's height, in the format that `path` names."""
    height = len(panels[0])
    parts = []
    for levels in panels:
        width = int(np.clip(round(levels.shape[1] * height / len(levels)), 1, _MAX_WIDTH))
        parts.append(np.asarray(Image.fromarray(levels).resize((width, height))))
        parts.append(np.full((height, _GAP, 3), 255, np.uint8))
    return Still(np.hstack(parts[:-1]), output_format(path))


def _inside(axis: NDArray, span: range) -> tuple[slice, NDArray]:
    """Return which of these rows or columns lie in a span, and where in it."""
    part = slice(*np.searchsorted(axis, (span.start, span.stop)))
    return part, axis[part] - span.start


class Shown(Protocol):
    """A reference, as a preview shows it."""

    path: Path

    def panels(self, frame: FileFrame, before: NDArray) -> list[NDArray]:
        """Take a frame and its small copy, and return the images to show before the result."""


class _Unchanged(Exception):
    """Abandons the encoding of a file that is better copied."""


_BLANK = (
    "It was left as it is, since it has nothing to match: all of it is one colour, background, "
    "nodata, transparent or masked."
)


def check_output(source: FileSequence, job: Job) -> None:
    """Refuse at once what `save` could refuse only after the fit."""
    format_for(source, job).check_holds(
        source.reader, Destination(job.output, source.options.quality)
    )


def format_for(source: FileSequence, job: Job) -> Format:
    """Return the format in which a source's result is written."""
    format = FORMATS[job.format or source.reader.still.format]
    return format if format.is_written else FORMATS[output_format(job.output)]


def save(
    source: FileSequence, job: Job, maps: Iterable[ColorMap], reference: Shown | None = None
) -> list[str]:
    """Write the job's files, with a map for each frame, and return notes on what was lost.

    The job has passed `check_output`.
    """
    options = source.options
    reader = source.reader
    maps = iter(maps)
    format = format_for(source, job)
    to = _destination(source, job)
    notes = list(source.job_notes)
    preview = None
    inputs = []
    is_blank = True
    is_copied = _may_be_copied(source, job)
    shown = options.progress and (reader.is_streamed or reader.is_sequence)
    with (
        progress_bar("Recolouring", reader.n_pixels or None, shown, "pixel") as advance,
        suppress(_Unchanged),
        format.open_writer(reader, to) as writer,
    ):
        for index, frame in enumerate(source.frames_of(writer.frames())):
            color_map = next(maps)
            is_blank &= not (len(color_map.colors) or color_map.lut)
            if index == 0:
                notes[:0] = _spare_band_warnings(frame, color_map.colors.shape[1])
            if index == 0 and job.lut:
                notes += write_lut(source, job.lut, color_map)
            panel = None
            # A video may be shorter than it seemed, so its first frame stands by.
            is_shown = index == source.n_frames // 3 or (index == 0 and reader.is_video)
            if job.preview and is_shown:
                preview = panel = PreviewPanel(frame)
                inputs = reference.panels(frame, preview.before) if reference else [preview.before]
            for part in frame.slices:
                applier = FrameApplier(part, color_map, options.progress)
                _write_frame(writer, part, applier, panel, advance)
                is_copied &= not applier.has_changed
        next(maps, None)  # their last checks, while the file can still be withheld
        if is_copied:
            raise _Unchanged
    if is_copied:
        copy_file(source.path, job.output, options.force)
        notes += [note for note in source.notes if note not in reader.still.notes]
    else:
        notes += [*source.notes, *writer.notes]
    if job.preview and preview:
        sheet = side_by_side([*inputs, preview.after()], job.preview)
        sources = [source.path, reference.path] if reference else [source.path]
        to_preview = Destination(
            job.preview, options.quality, options.allows_existing, sources=sources
        )
        write_still(sheet, to_preview)
    if is_blank and not source.has_blank_mask:
        notes.append(_BLANK)
    if options.nodata is not None and reader.still.nodata is None and reader.still.valid is None:
        notes.append(f"nodata has no effect, since none of its values can be {options.nodata:g}.")
    is_turned = reader.still.orientation != 1 and not is_copied
    return notes + copy_sidecars(source.path, job.output, options.force, is_turned)


def _destination(source: FileSequence, job: Job) -> Destination:
    options = source.options
    space = source.new_space
    if source.interpretation.is_linear and format_for(source, job) is not FORMATS["TIFF"]:
        space = space or ColorSpace(linear_profile())
    upright = bool(job.preview or source.is_upright)
    bounds = source.data_range.bounds
    return Destination(
        job.output, options.quality, options.force, bounds, upright, space, [source.path]
    )


def _may_be_copied(source: FileSequence, job: Job) -> bool:
    """Return True if nothing but new pixels was asked for."""
    options = source.options
    format = format_for(source, job)
    if options.quality is not None or options.nodata is not None or source.new_space:
        return False
    if format.name == "TIFF" and job.output.suffix.lower() != source.path.suffix.lower():
        return False  # another kind of TIFF, as a .tif is of an .ndpi
    return format is format_of_content(source.path)


def _write_frame(
    writer: Writer,
    frame: FileFrame,
    applier: FrameApplier,
    panel: PreviewPanel | None,
    advance: Callable[..., object],
) -> None:
    def prepare(piece: Piece) -> Any:
        pixels = applier.apply(piece)
        if panel and piece.raster is panel.raster:
            panel.update(piece.window, pixels)
        return writer.encode(piece, pixels)

    pieces = writer.pieces(frame.raster)
    # A single piece is threaded inside the applier.
    n_jobs = frame.interpretation.n_jobs if len(pieces) > 1 else 1
    with closing(thread_imap(prepare, pieces, n_jobs)) as prepared:
        for piece, encoded in zip(pieces, prepared, strict=True):
            writer.write(encoded)
            advance(piece.window.n_pixels)


def _spare_band_warnings(frame: FileFrame, n_matched: int) -> list[str]:
    still = frame.interpretation.still
    spare = frame.interpretation.whole_order[n_matched : still.n_channels]
    if not spare:
        return []
    numbers = listed([str(k + 1) for k in spare])
    names = [name for k, name in enumerate(still.band_names) if name and k in spare]
    note = f"Band {numbers} has no counterpart to be matched with, and was left as it is"
    if len(spare) > 1:
        note = f"Bands {numbers} have no counterparts, and were left as they are"
    return [f"{note}: {listed(names)}." if names else f"{note}."]
