"""`normalize_files` with no window: every frame of every file goes to one barycenter."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._normalization import fit_normalization, fit_to_palette
from skregot._fit._recipe import Recipe
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.color._scale import Range, Scale
from skregot.io import _batch
from skregot.io._batch import Failure, FileResult
from skregot.io._colors import Profiled, common_ranges, displacements_in, on_unmatched_bands
from skregot.io._frame import Frame
from skregot.io._paths import Job
from skregot.io._progress import progress_bar
from skregot.io._save import save
from skregot.io._sequences import key_palettes
from skregot.io._source import Options, open_source

_Frames = dict[int, Profiled]  # a picture's palette, or those of some frames, by their index


class _Colors(NamedTuple):
    frames: _Frames
    scale: Scale


def to_common_palette(
    jobs: list[Job], mask: Path | None, options: Options, recipe: Recipe, weights: NDArray
) -> list[FileResult]:
    results: dict[Job, FileResult] = {}
    found: dict[Job, _Colors] = {}
    n_jobs, progress = recipe.parameters.n_jobs, options.progress
    calls: list[Any] = [(job, mask, options, recipe) for job in jobs]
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
        files, ranges = _comparable([*found.values()])
        target, maps = _fit(files, weights / weights.sum(), recipe, progress)
        calls = [
            (job, mask, _batch.with_range(options, own), recipe, target, known)
            for job, own, known in zip(found, ranges, maps, strict=True)
        ]
        results |= _batch.run_jobs(_recolor, calls, n_jobs, progress)
    return [results[job] for job in jobs]


def _quantize(job: Job, mask: Path | None, options: Options, recipe: Recipe) -> _Colors:
    with open_source(job.source, mask, options) as source:
        source.refuse_lut(job)
        palettes = key_palettes(source, recipe).items()
        return _Colors({k: Profiled(p, source.photo.icc) for k, p in palettes}, source.scale)


def _matched(job: Job, own: _Colors, first_job: Job, first: _Colors) -> _Colors | Failure:
    try:
        own.frames[0].beside(str(job.source), str(first_job.source), first.frames[0].n_channels)
    except ValueError as error:
        return Failure(_batch.one_line(str(error)))
    return own


def _comparable(found: list[_Colors]) -> tuple[list[_Frames], list[Range | None]]:
    """Put the palettes on one scale, with only the bands that all of them have."""
    counts = {colors.frames[0].n_channels for colors in found}
    common = counts.pop() if len(counts) == 1 else 3
    factors, ranges = zip(*common_ranges([colors.scale for colors in found]), strict=True)
    files = [
        {k: own.scaled(factor).beside("", "", common) for k, own in colors.frames.items()}
        for colors, factor in zip(found, factors, strict=True)
    ]
    return files, list(ranges)


def _fit(
    files: list[_Frames], weights: NDArray, recipe: Recipe, progress: bool
) -> tuple[Profiled, list[dict[int, ColorMap]]]:
    """Solve in the colour profile of the weightiest colour picture, and map in each one's own."""
    merits = weights + [frames[0].n_channels == 3 for frames in files]
    tied = [f[0].icc for f, merit in zip(files, merits, strict=True) if merit == merits.max()]
    icc = min(tied, key=lambda icc: icc or b"") if recipe.aligns else tied[0]
    sources = [own for frames in files for own in frames.values()]
    counts = [len(frames) for frames in files]
    common, shares = [source.seen_in(icc) for source in sources], (weights / counts).repeat(counts)
    with progress_bar("Finding the palette", None, progress, "round") as bar:
        result, all_shifts = fit_normalization(recipe, common, shares, bar.update)
    maps = (
        recipe.color_map(source.palette, displacements_in(source, icc, seen, shifts))
        for source, seen, shifts in zip(sources, common, all_shifts, strict=True)
    )
    target = Profiled(Palette(result.points, result.masses / len(result.masses)), icc)
    return target, [{k: next(maps) for k in frames} for frames in files]


def _recolor(
    job: Job,
    mask: Path | None,
    options: Options,
    recipe: Recipe,
    target: Profiled,
    known: dict[int, ColorMap],
) -> list[str]:
    with open_source(job.source, mask, options) as source:
        d, icc = known[0].colors.shape[1], source.photo.icc

        def map_of(index: int, frame: Frame) -> ColorMap:
            if index in known:
                return known[index]
            palette = recipe.palette(
                np.ascontiguousarray(frame.sample(recipe.seed, recipe.sample_size)[:, :d])
            )
            return recipe.color_map(
                palette, fit_to_palette(recipe, target.seen_in(icc), [palette])[0]
            )

        maps = (map_of(index, frame) for index, frame in enumerate(source.frames()))
        return on_unmatched_bands(source.photo.n_channels, d) + save(source, job, maps)
