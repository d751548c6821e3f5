"""`transfer_files`."""

from bisect import bisect
from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._advice import on_flat_reference
from skregot._fit._parameters import TransferParameters
from skregot._fit._recipe import Recipe
from skregot._fit._transfer import fit_transfer
from skregot._formats._photo import StrPath
from skregot._utils._limits import LUT_SIZE, MAX_PIXELS, QUALITY
from skregot.color._icc import same_look
from skregot.color._map import ColorMap
from skregot.color._palette import SAMPLE_SIZE, require_colors
from skregot.color._scale import Scale
from skregot.io import _batch
from skregot.io._batch import Failure, FileResult
from skregot.io._colors import Profiled, common_ranges, on_unmatched_bands, sample_in
from skregot.io._paths import (
    Job,
    check_outputs,
    create_folders,
    names_a_file,
    plan_jobs,
    side_files,
)
from skregot.io._preview import Thumbnail
from skregot.io._save import save
from skregot.io._sequences import pooled_sample, shot_palettes
from skregot.io._source import Options, open_source


class _Target(NamedTuple):
    name: str
    colors: Profiled
    sample: NDArray
    thumbnail: NDArray | None


def transfer_files(
    sources: StrPath | Iterable[StrPath],
    reference: StrPath,
    output: StrPath,
    *,
    one_map: bool = False,
    mask: StrPath | None = None,
    reference_mask: StrPath | None = None,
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
    """Give picture files the colours of a reference, as ``skregot transfer`` does.

    Files are shared out through joblib. One that fails is logged to the "skregot" logger, and
    the rest go on.

    Parameters
    ----------
    sources : path or list of paths
        Files and folders. A video, an animation or a stack gets one map for each of its shots.
    reference : path
        The picture or video whose colours to reach.
    output : path
        A folder, or a file name if the source is one file.
    one_map : bool, default=False
        Fit one map to all the sources together, as for the frames of a shot.
    mask, reference_mask : path, default=None
        A picture of the same size, white where pixels count. Grey in `mask` blends.
    lut, preview : path, default=None
        Where to write each map as a .cube file, and each source, reference and result side by
        side: a folder, or a file name, to which the name of each of several sources is added.
    lut_size : int, default=33
        The LUT's nodes along each axis.
    quality : int, default=95
        As in :func:`imwrite`.
    max_pixels : int, default=1_000_000_000
        As in :func:`imread`. A TIFF that stays a TIFF is read in pieces, and may be larger.
    nodata : float, default=None
        The value of pixels that hold no data, for files that do not state one.
    force : bool, default=False
        Overwrite existing outputs. Inputs are never overwritten.
    progress : bool, default=False
        Show a progress bar on a terminal.
    **parameters
        Those of :class:`~skregot.RegularizedOTColorTransfer`. `n_jobs` counts files at once.

    Returns
    -------
    list of FileResult
        One for each picture, in order.
    """
    recipe, options = _batch.configure(
        TransferParameters,
        parameters,
        max_pixels=max_pixels,
        lut_size=lut_size,
        quality=quality,
        force=force,
        nodata=nodata,
        progress=progress,
    )
    pictures, single = _batch.find_sources(sources)
    roles = {"reference": reference, "mask": mask, "reference mask": reference_mask}
    others = [_batch.existing_file(path, role) for role, path in roles.items()]
    to_file = single and names_a_file(output)
    jobs = plan_jobs(pictures, Path(output), to_file, None if one_map else lut, preview)
    (shot_lut,) = side_files(pictures[:1], lut if one_map else None, ".cube")
    writes = [*_batch.writes_of(jobs), (pictures[0], shot_lut)]
    inputs = [*pictures, *filter(None, others)]
    check_outputs(writes, inputs, force)

    for_reference = replace(options, data_range=recipe.parameters.range_beside_reference)
    target = _read_target(Path(reference), others[2], for_reference, recipe, bool(preview))
    create_folders(writes)

    if one_map:
        return _transfer_shot(jobs, others[1], options, recipe, target, shot_lut)
    calls = [(job, others[1], options, recipe, target) for job in jobs]
    return [*_batch.run_jobs(_transfer, calls, recipe.parameters.n_jobs, progress).values()]


def _read_target(
    path: Path, mask: Path | None, options: Options, recipe: Recipe, shown: bool
) -> _Target:
    with open_source(path, mask, options) as source:
        sample = require_colors(pooled_sample(source, recipe.seed, recipe.sample_size), str(path))
        _batch.report_notes(path, source.notes)
        small = Thumbnail(next(source.frames(upright=True)), source.photo) if shown else None
        colors = Profiled(recipe.palette(sample), source.photo.icc)
        return _Target(str(path), colors, sample, small.before if small else None)


def _fit(
    recipe: Recipe, name: str, source: Profiled, target: _Target
) -> tuple[ColorMap, list[str]]:
    own = source.beside(name, target.name, target.colors.n_channels)
    other = target.colors
    if recipe.aligns and other.n_channels == 3 and not same_look(other.icc, own.icc):
        # Clustered as the source would see it, the palette does not depend on how it was stored.
        other = Profiled(recipe.palette(sample_in(target.sample, other.icc, own.icc)), own.icc)
    other = other.beside(target.name, name, source.n_channels)
    fit = fit_transfer(recipe, own.palette, other.seen_in(own.icc))
    notes = on_flat_reference(own.palette, other.palette) + recipe.shortfalls([fit.result])
    notes += on_unmatched_bands(source.n_channels, own.n_channels)
    return recipe.color_map(own.palette, fit.displacements), notes


def _transfer(
    job: Job, mask: Path | None, options: Options, recipe: Recipe, target: _Target
) -> list[str]:
    with open_source(job.source, mask, options) as source:
        ends, palettes = shot_palettes(source, recipe)
        maps, notes = [], []
        for palette in palettes:
            color_map, more = _fit(
                recipe, str(job.source), Profiled(palette, source.photo.icc), target
            )
            maps.append(color_map)
            notes += more
        if job.lut and len(maps) > 1:
            for number, color_map in enumerate(maps, 1):
                path = job.lut.with_stem(f"{job.lut.stem}-{number:03}")
                notes += source.write_lut(path, color_map, options.force)
            notes.append(f"It has {len(maps)} shots, so a numbered LUT was written for each.")
            job = job._replace(lut=None)
        notes += save(source, job, (maps[bisect(ends[:-1], k)] for k in count()), target.thumbnail)
        return list(dict.fromkeys(notes))


class _Sample(NamedTuple):
    colors: NDArray
    icc: bytes | None
    scale: Scale


def _sample(job: Job, mask: Path | None, options: Options, seed: int, size: int) -> _Sample:
    with open_source(job.source, mask, options) as source:
        return _Sample(pooled_sample(source, seed, size), source.photo.icc, source.scale)


def _transfer_shot(
    jobs: list[Job],
    mask: Path | None,
    options: Options,
    recipe: Recipe,
    target: _Target,
    lut: Path | None,
) -> list[FileResult]:
    """Fit one map to a sample of all the frames, which must be stored as the first one is."""
    size, n_jobs = max(SAMPLE_SIZE // len(jobs), 64), recipe.parameters.n_jobs
    calls: list[Any] = [(job, mask, options, recipe.seed + k, size) for k, job in enumerate(jobs)]
    results, samples = {}, dict[Job, _Sample]()
    outcomes = _batch.for_each_job(_sample, calls, n_jobs, "Reading", options.progress)
    for job, outcome in zip(jobs, outcomes, strict=True):
        if not isinstance(outcome, Failure):
            first, model = next(iter(samples.items()), (job, outcome))
            if outcome.colors.shape[1] == model.colors.shape[1] and same_look(
                outcome.icc, model.icc
            ):
                samples[job] = outcome
                continue
            outcome = Failure(
                f"{job.source}: Its channels or colour profile are not those of {first.source}, "
                "so one map cannot serve both. Convert it, or recolour it on its own."
            )
        results[job] = _batch.report(job, outcome)
    if samples:
        factors, ranges = zip(*common_ranges([s.scale for s in samples.values()]), strict=True)
        pooled = np.concatenate(
            [s.colors * f for s, f in zip(samples.values(), factors, strict=True)]
        )
        source = Profiled(recipe.palette(pooled), model.icc)
        color_map, notes = _fit(recipe, str(first.source), source, target)
        shared = color_map, target.thumbnail, notes
        calls = [
            (job._replace(lut=None if k else lut), mask, _batch.with_range(options, own), *shared)
            for k, (job, own) in enumerate(zip(samples, ranges, strict=True))
        ]
        written = _batch.run_jobs(_batch.apply_map, calls, n_jobs, options.progress)
        results |= zip(samples, written.values(), strict=True)
    return [results[job] for job in jobs]
