"""`normalize_files`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from skregot._fit._normalization import fit_normalization
from skregot._fit._parameters import NormalizerParameters
from skregot._fit._recipe import Recipe
from skregot._formats._photo import StrPath
from skregot._utils._checks import check_shares
from skregot._utils._limits import LUT_SIZE, MAX_PIXELS, QUALITY
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.color._scale import Range, Scale
from skregot.io import _batch
from skregot.io._batch import Failure, FileResult
from skregot.io._colors import Profiled, common_ranges, displacements_in
from skregot.io._paths import Job, check_outputs, create_folders, plan_jobs
from skregot.io._progress import progress_bar
from skregot.io._source import Options, open_source


def normalize_files(
    images: StrPath | Iterable[StrPath],
    output: StrPath,
    *,
    mask: StrPath | None = None,
    lut: StrPath | None = None,
    lut_size: int = LUT_SIZE,
    preview: StrPath | None = None,
    quality: int = QUALITY,
    max_pixels: int = MAX_PIXELS,
    nodata: float | None = None,
    force: bool = False,
    progress: bool = False,
    **parameters: Any,
) -> list[FileResult]:
    """Carry picture files to one common palette, as ``skregot normalize`` does.

    Each file is read twice, so that only palettes stay in memory. One that fails is logged to
    the "skregot" logger, and the rest go on without it.

    Parameters
    ----------
    images : path or list of paths
        Files and folders. A folder's pictures are taken in the order of their names.
    output : path
        The folder for the results.
    mask, lut, lut_size, preview, quality, max_pixels, nodata, force, progress
        As in :func:`transfer_files`.
    **parameters
        Those of :class:`~skregot.OTBarycenterNormalizer`.

    Returns
    -------
    list of FileResult
        One for each picture, in order.
    """
    recipe, options = _batch.configure(
        NormalizerParameters,
        parameters,
        max_pixels=max_pixels,
        lut_size=lut_size,
        quality=quality,
        force=force,
        nodata=nodata,
        progress=progress,
    )
    pictures, _ = _batch.find_sources(images)
    weights = check_shares(recipe.parameters.weights, "weights", len(pictures), "pictures")
    mask_file = _batch.existing_file(mask, "mask")
    jobs = plan_jobs(pictures, Path(output), False, lut, preview)
    writes = _batch.writes_of(jobs)
    check_outputs(writes, [*pictures, *filter(None, [mask_file])], force)
    create_folders(writes)

    results: dict[Job, FileResult] = {}
    found: dict[Job, _Colors] = {}
    n_jobs = recipe.parameters.n_jobs
    calls: list[Any] = [(job, mask_file, options, recipe) for job in jobs]
    outcomes = _batch.for_each_job(_quantize, calls, n_jobs, "Reading", progress)
    for job, outcome in zip(jobs, outcomes, strict=True):
        if not isinstance(outcome, Failure) and found:
            outcome = _matched(job, outcome, *next(iter(found.items())))
        if isinstance(outcome, Failure):
            results[job] = _batch.report(job, outcome)
        else:
            found[job] = outcome
    if found:
        weights = weights[[job in found for job in jobs]]
        if not weights.any():
            raise ValueError("No picture with a positive weight could be read. Change the weights.")
        palettes, ranges = _comparable([*found.values()])
        maps = _fit(palettes, weights / weights.sum(), recipe, progress)
        calls = [
            (job, mask_file, _batch.with_range(options, own), color_map)
            for job, own, color_map in zip(found, ranges, maps, strict=True)
        ]
        outcomes = _batch.for_each_job(_batch.apply_map, calls, n_jobs, "Recolouring", progress)
        for job, outcome in zip(found, outcomes, strict=True):
            results[job] = _batch.report(job, outcome)
    return [results[job] for job in jobs]


class _Colors(NamedTuple):
    profiled: Profiled
    scale: Scale


def _quantize(job: Job, mask: Path | None, options: Options, recipe: Recipe) -> _Colors:
    with open_source(job.source, mask, options) as source:
        palette = recipe.palette(next(source.frames()).sample(recipe.seed))
        return _Colors(Profiled(palette, source.photo.icc), source.scale)


def _matched(job: Job, own: _Colors, first_job: Job, first: _Colors) -> _Colors | Failure:
    try:
        own.profiled.beside(str(job.source), str(first_job.source), first.profiled.n_channels)
    except ValueError as error:
        return Failure(_batch.one_line(str(error)))
    return own


def _comparable(found: list[_Colors]) -> tuple[list[Profiled], list[Range | None]]:
    """Put the palettes on one scale, with only the bands that all of them have."""
    counts = {colors.profiled.n_channels for colors in found}
    common = counts.pop() if len(counts) == 1 else 3
    palettes, ranges = [], []
    for (own, _), (factor, new) in zip(found, common_ranges([c.scale for c in found]), strict=True):
        scaled = Palette(own.palette.colors * factor, own.palette.masses)
        palettes.append(own._replace(palette=scaled).beside("", "", common))
        ranges.append(new)
    return palettes, ranges


def _fit(
    sources: list[Profiled], weights: NDArray, recipe: Recipe, progress: bool
) -> list[ColorMap]:
    """Solve in the colour profile of the weightiest colour picture, and map in each one's own."""
    merits = weights + [source.n_channels == 3 for source in sources]
    tied = [s.icc for s, merit in zip(sources, merits, strict=True) if merit == merits.max()]
    icc = min(tied, key=lambda icc: icc or b"") if recipe.aligns else tied[0]
    common = [source.seen_in(icc) for source in sources]
    with progress_bar("Finding the palette", None, progress, "round") as bar:
        all_shifts = fit_normalization(recipe, common, weights, bar.update)[1]
    return [
        recipe.color_map(source.palette, displacements_in(source, icc, seen, shifts))
        for source, seen, shifts in zip(sources, common, all_shifts, strict=True)
    ]
