"""`transfer_files`."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._advice import on_flat_reference
from skregot._fit._parameters import TransferParameters
from skregot._fit._recipe import Recipe
from skregot._fit._transfer import fit_transfer
from skregot._formats._cube import write_cube
from skregot._formats._photo import StrPath
from skregot._formats._profiles import same_look
from skregot._utils._limits import LUT_SIZE, MAX_PIXELS, QUALITY
from skregot.color._channels import check_channels
from skregot.color._map import ColorMap
from skregot.color._palette import SAMPLE_SIZE, require_colors
from skregot.io import _batch
from skregot.io._batch import Failure, FileResult, Profiled
from skregot.io._frame import Frame, Options
from skregot.io._paths import (
    Job,
    check_outputs,
    create_folders,
    names_a_file,
    plan_jobs,
    side_files,
)
from skregot.io._preview import thumbnail


class _Target(NamedTuple):
    name: str
    colors: Profiled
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
        Files and folders.
    reference : path
        The picture whose colours to reach.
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
        As in :func:`imread`.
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

    for_reference = replace(options, data_range=recipe.parameters.range_of_reference(True))
    frame = Frame(Path(reference), others[2], for_reference)
    _batch.report_notes(Path(reference), frame.photo.notes)
    palette = Profiled(
        recipe.palette(require_colors(frame.sample(recipe.seed), str(reference))), frame.photo.icc
    )
    target = _Target(
        str(reference), palette, thumbnail(frame.photo, frame.scale) if preview else None
    )
    del frame
    create_folders(writes)

    if one_map:
        return _transfer_shot(jobs, others[1], options, recipe, target, shot_lut, progress)
    calls = [(job, others[1], options, recipe, target) for job in jobs]
    outcomes = _batch.for_each_job(
        _transfer, calls, recipe.parameters.n_jobs, "Recolouring", progress
    )
    return [_batch.report(job, outcome) for job, outcome in zip(jobs, outcomes, strict=True)]


def _fit(
    recipe: Recipe, name: str, source: Profiled, target: _Target
) -> tuple[ColorMap, list[str]]:
    check_channels(name, source.n_channels, target.name, target.colors.n_channels)
    fit = fit_transfer(recipe, source.palette, target.colors.seen_in(source.icc))
    notes = on_flat_reference(source.palette, target.colors.palette) + recipe.shortfalls(
        [fit.result]
    )
    return recipe.color_map(source.palette, fit.displacements), notes


def _transfer(
    job: Job, mask: Path | None, options: Options, recipe: Recipe, target: _Target
) -> list[str]:
    frame = Frame(job.source, mask, options)
    source = Profiled(recipe.palette(frame.sample(recipe.seed)), frame.photo.icc)
    color_map, notes = _fit(recipe, str(job.source), source, target)
    return notes + frame.save(job, color_map, target.thumbnail)


def _sample(
    job: Job, mask: Path | None, options: Options, seed: int, size: int
) -> tuple[NDArray, bytes | None, bool]:
    frame = Frame(job.source, mask, options)
    return frame.sample(seed, size), frame.photo.icc, frame.scale.clip


def _transfer_shot(
    jobs: list[Job],
    mask: Path | None,
    options: Options,
    recipe: Recipe,
    target: _Target,
    lut: Path | None,
    progress: bool,
) -> list[FileResult]:
    """Fit one map to a sample of all the frames, which must be stored as the first one is."""
    size = max(SAMPLE_SIZE // len(jobs), 64)
    calls: list[Any] = [(job, mask, options, recipe.seed + k, size) for k, job in enumerate(jobs)]
    results, samples = {}, {}
    icc, clip, first = None, True, None
    outcomes = _batch.for_each_job(_sample, calls, recipe.parameters.n_jobs, "Reading", progress)
    for job, outcome in zip(jobs, outcomes, strict=True):
        if not isinstance(outcome, Failure):
            if first is None:
                first, (_, icc, clip) = job, outcome
            samples[job] = outcome[0]
            if outcome[0].shape[1] == samples[first].shape[1] and same_look(outcome[1], icc):
                continue
            del samples[job]
            outcome = Failure(
                f"{job.source}: Its channels or colour profile are not those of {first.source}, "
                "so one map cannot serve both. Convert it, or recolour it on its own."
            )
        results[job] = _batch.report(job, outcome)
    if first is not None:
        source = Profiled(recipe.palette(np.concatenate([*samples.values()])), icc)
        color_map, notes = _fit(recipe, str(first.source), source, target)
        if lut:
            write_cube(lut, color_map.to_lut(options.lut_size, clip))
        calls = [(job, mask, options, color_map, target.thumbnail) for job in samples]
        outcomes = _batch.for_each_job(
            _batch.apply_map, calls, recipe.parameters.n_jobs, "Recolouring", progress
        )
        for job, outcome in zip(samples, outcomes, strict=True):
            results[job] = _batch.report(
                job, outcome if isinstance(outcome, Failure) else notes + outcome
            )
    return [results[job] for job in jobs]
