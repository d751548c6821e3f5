"""The job behind ``skregot apply``: a .cube LUT or a Hald CLUT on files and folders."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path

import numpy as np

from skregot._fit._parameters import SPACE_CODES, RangeOption, SpaceName, TransferParameters
from skregot._formats._cube import read_cube, read_origin
from skregot._formats._cube_origin import Origin
from skregot._formats._hald import lut_of_hald
from skregot._formats._profiles import profile_of, space_of_codes
from skregot._formats._still import ColorSpace, Request, StrPath
from skregot._numba._scope import compute_scope
from skregot._utils._checks import MAX_PIXELS, one_of
from skregot._utils._messages import warn
from skregot.color._channels import RGB, Channels
from skregot.color._data_range import DataRange, has_highlights
from skregot.color._icc import convert_colors, same_look
from skregot.color._lut import Lut, Table
from skregot.color._map import ColorMap
from skregot.color._units import ranges_after_fit, ranges_of
from skregot.color._value_stats import Range, ValueStats
from skregot.io._batch import FileResult, JobBatch, configure, find_sources
from skregot.io._paths import (
    Job,
    check_exists,
    check_outputs,
    create_folders,
    files_of,
    names_a_file,
    paths_of,
    plan_jobs,
    writes_of,
)
from skregot.io._registry import format_of_content, read_still
from skregot.io._save import check_output, format_for, save
from skregot.io._sequence import FileSequence, Options, open_sequence

_CONVERTED_SIZE = 52  # nodes along each axis of a table for another colour space
_TINT = 1.5 / 255  # between the channels of what a grey becomes, beyond which it is not grey
_STAYS_HDR = (
    "Its result stays tagged as HDR. If the LUT's output is SDR, say so with --output-space rec709 "
    "(output_space='rec709')."
)


@compute_scope()
def apply_files(
    sources: StrPath | Iterable[StrPath],
    lut: StrPath,
    output: StrPath,
    *,
    strength: float = 1.0,
    output_space: SpaceName | None = None,
    recursive: bool = False,
    mask: StrPath | None = None,
    preview: StrPath | None = None,
    data_range: RangeOption = "auto",
    quality: int | None = None,
    max_pixels: int = MAX_PIXELS,
    nodata: float | None = None,
    force: bool = False,
    skip_existing: bool = False,
    progress: bool = False,
    n_jobs: int | None = None,
) -> list[FileResult]:
    """Apply a look-up table to picture files, as ``skregot apply`` does.

    A .cube file from skregot records its colour spaces, and files in others are converted. Any
    other table maps the stored values. A file that fails is logged to the "skregot" logger, and
    the rest go on.

    Parameters
    ----------
    sources : path or list of paths
        Files and folders of pictures, slides and clips, in grey or RGB.
    lut : path
        A .cube file, with a 1-D table, a 3-D one or both, or a picture of a Hald CLUT.
    output : path
        A folder, or a file name if the source is one file.
    strength : float, default=1.0
        The fraction of the change to apply.
    output_space : {"srgb", "rec709", "p3", "rec2020", "pq", "hlg"}, default=None
        The colour space of the table's output, with which the results are tagged. None is what the
        table records or else each source's own, which is wrong for a table from HDR to SDR.
    data_range : "auto", float or pair of floats, default="auto"
        The values of the sources that are the table's 0 and 1.
    recursive, mask, preview, quality, max_pixels, nodata, force, skip_existing, progress, n_jobs
        As in :func:`transfer_files`.

    Returns
    -------
    list of FileResult
        One for each picture, in order.

    Raises
    ------
    ValueError
        If the table is broken or too large. The message names the line of a .cube file.
    """
    arguments = {"strength": strength, "data_range": data_range, "n_jobs": n_jobs}
    paths = paths_of(sources)
    config, options = configure(TransferParameters, arguments, locals(), paths)
    space = None
    if output_space is not None:
        one_of(tuple(SPACE_CODES))(output_space, "output_space")
        space = space_of_codes(SPACE_CODES[output_space])
    options = replace(options, finds_borders=False, channels=Channels("A LUT", RGB, True))
    table, origin = _read_lut(Path(lut), max_pixels)
    pictures, single = find_sources(paths, options, [output, preview])
    to_file = single and names_a_file(output)
    jobs = plan_jobs(pictures, Path(output), to_file, None, preview, options.root)
    check_outputs(
        writes_of(jobs), [*pictures, Path(lut), *files_of(options.mask)], options.allows_existing
    )
    create_folders(writes_of(jobs))
    batch = JobBatch(jobs, options)
    batch.copy_labels()
    batch.share_ranges(partial(_ranges, origin, options.stated_range), reads_depth=bool(origin))
    strength = config.parameters.strength  # as a checked float
    return batch.write(
        {
            job: partial(_apply, table, origin, strength, space, job, options)
            for job in batch.remaining
        }
    )


def _ranges(
    origin: Origin | None, stated: Range | None, all_stats: list[ValueStats]
) -> list[DataRange]:
    """Read files as an estimator would after the table's fit or, with no record of one, alone."""
    all_stats = [replace(stats, scaling=()) for stats in all_stats]
    if origin is None or stated:
        return ranges_of(all_stats, stated, reads_depth=False)
    of_kind = (stats for stats in all_stats if stats.kind == origin.kind)
    is_wider = any(
        has_highlights(stats, origin.bounds) for stats in of_kind if origin.kind != "float"
    )
    fitted = [] if is_wider else [DataRange(*origin.bounds, True, origin.kind)]
    return ranges_after_fit(all_stats, fitted, None)


def _read_lut(path: Path, max_pixels: int) -> tuple[Lut, Origin | None]:
    check_exists(path)
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder, but the LUT must be one .cube file or picture."
        )
    format = format_of_content(path)
    if format is None:
        return read_cube(path), read_origin(path)
    if format.is_video:
        raise ValueError(f"{path} is a video, not a LUT. Give the LUT first.")
    still = read_still(path, Request(0, max_pixels))
    lut, notes = lut_of_hald(str(path), still.pixels[..., : still.n_channels])
    warn(notes)
    return lut, None


def _apply(
    lut: Lut,
    origin: Origin | None,
    strength: float,
    space: ColorSpace | None,
    job: Job,
    options: Options,
) -> list[str]:
    with open_sequence(job.source, options, job.data_range) as source:
        check_output(source, job)
        still = source.reader.still
        notes = []
        if source.interpretation.n_channels > 4:
            raise ValueError(
                f"It has {still.n_channels} bands, and a LUT is for grey or RGB. To recolour them "
                "all, use transfer with --one-map."
            )
        d = 3 if still.n_channels >= 3 else 1
        greys = np.linspace(0, 1, 33)[:, None].repeat(3, axis=1)
        if d == 1 and np.ptp(lut.results(greys), axis=1).max() > _TINT:
            notes.append("It is grey, and stays so. Convert it to RGB to take the LUT's tint.")
        if origin and not space and d == 3:
            lut, space = _for_source(lut, origin, source, job, strength)
        if space is not None:
            source = source.retagged(space)
        elif still.is_hdr and not origin:
            notes.append(_STAYS_HDR)
        if still.pixels.dtype.kind == "f":  # a LUT from log to linear light goes far beyond 1
            source = source.with_data_range(source.data_range._replace(clip=False))
        no_colors = np.empty((0, d))
        color_map = ColorMap(no_colors, np.empty(0), no_colors, "lut", strength, lut=lut)
        return notes + save(source, job, repeat(color_map))


def _for_source(
    lut: Lut, origin: Origin, source: FileSequence, job: Job, strength: float
) -> tuple[Lut, ColorSpace | None]:
    """Return a table for the source's values, and the space of its results if that is new."""
    before = profile_of(origin.input)
    after = profile_of(origin.output)
    icc = source.icc
    if same_look(icc, before):
        if before == after:
            return lut, None
        can_tag = format_for(source, job).holds_hdr or not origin.output.hdr_codes
        if can_tag and strength == 1 and not source.options.mask:
            return lut, origin.output
    grid = np.indices((_CONVERTED_SIZE,) * 3).reshape(3, -1).T / (_CONVERTED_SIZE - 1)
    inputs = convert_colors(grid, icc, before)
    # Only the change is converted back, so colours outside the table's gamut are not clipped.
    change = convert_colors(lut.results(inputs), after, icc) - convert_colors(inputs, before, icc)
    values = (grid + change).reshape(*(_CONVERTED_SIZE,) * 3, 3)
    return Lut(None, Table(values, np.zeros(3), np.ones(3))), None
