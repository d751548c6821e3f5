"""`normalize_files`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._fit._normalization import fit_normalization
from skregot._fit._parameters import NormalizerParameters
from skregot._fit._recipe import Recipe
from skregot._formats._photo import StrPath
from skregot._formats._profiles import convert_colors, same_look
from skregot._utils._checks import check_shares
from skregot._utils._limits import LUT_SIZE, MAX_PIXELS, QUALITY
from skregot.color._channels import check_channels, with_channels
from skregot.color._map import ColorMap
from skregot.io import _batch
from skregot.io._batch import Failure, FileResult, Profiled
from skregot.io._frame import Frame, Options
from skregot.io._paths import Job, check_outputs, create_folders, plan_jobs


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
    mask, lut, lut_size, preview, quality, max_pixels, force, progress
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
    )
    pictures, _ = _batch.find_sources(images)
    weights = check_shares(recipe.parameters.weights, "weights", len(pictures), "pictures")
    mask_file = _batch.existing_file(mask, "mask")
    jobs = plan_jobs(pictures, Path(output), False, lut, preview)
    writes = _batch.writes_of(jobs)
    check_outputs(writes, [*pictures, *filter(None, [mask_file])], force)
    create_folders(writes)

    results: dict[Job, FileResult] = {}
    palettes: dict[Job, Profiled] = {}
    calls: list[Any] = [(job, mask_file, options, recipe) for job in jobs]
    outcomes = _batch.for_each_job(_quantize, calls, recipe.parameters.n_jobs, "Reading", progress)
    for job, outcome in zip(jobs, outcomes, strict=True):
        if not isinstance(outcome, Failure) and palettes:
            outcome = _matched(job, outcome, *next(iter(palettes.items())))
        if isinstance(outcome, Failure):
            results[job] = _batch.report(job, outcome)
        else:
            palettes[job] = outcome
    if palettes:
        weights = weights[[job in palettes for job in jobs]]
        if not weights.any():
            raise ValueError("No picture with a positive weight could be read. Change the weights.")
        maps = _fit([*palettes.values()], weights / weights.sum(), recipe, progress)
        calls = [(job, mask_file, options, m) for job, m in zip(palettes, maps, strict=True)]
        outcomes = _batch.for_each_job(
            _batch.apply_map, calls, recipe.parameters.n_jobs, "Recolouring", progress
        )
        for job, outcome in zip(palettes, outcomes, strict=True):
            results[job] = _batch.report(job, outcome)
    return [results[job] for job in jobs]


def _quantize(job: Job, mask: Path | None, options: Options, recipe: Recipe) -> Profiled:
    frame = Frame(job.source, mask, options)
    return Profiled(recipe.palette(frame.sample(recipe.seed)), frame.photo.icc)


def _matched(job: Job, own: Profiled, first_job: Job, first: Profiled) -> Profiled | Failure:
    try:
        check_channels(str(job.source), own.n_channels, str(first_job.source), first.n_channels)
    except ValueError as error:
        return Failure(_batch.one_line(str(error)))
    return own


def _fit(
    sources: list[Profiled], weights: NDArray, recipe: Recipe, progress: bool
) -> list[ColorMap]:
    """Solve in the colour profile of the weightiest colour picture, and map in each one's own."""
    icc = sources[int(np.argmax(weights + [source.n_channels == 3 for source in sources]))].icc
    common = [source.seen_in(icc) for source in sources]
    with _batch.progress_bar("Finding the palette", None, progress, "round") as bar:
        all_shifts = fit_normalization(recipe, common, weights, bar.update)[1]
    maps = []
    for source, palette, shifts in zip(sources, common, all_shifts, strict=True):
        if len(shifts) and not same_look(icc, source.icc):
            ends = palette.colors, palette.colors + shifts
            start, end = (convert_colors(colors, icc, source.icc) for colors in ends)
            shifts = with_channels(end - start, source.n_channels)
        maps.append(recipe.color_map(source.palette, shifts))
    return maps
