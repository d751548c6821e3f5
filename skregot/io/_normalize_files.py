"""The job behind ``skregot normalize``: one pass over the files to fit, and one to write them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, Unpack

from skregot._fit._frame import FrameSequence
from skregot._fit._parameters import NormalizerKeywords, NormalizerParameters
from skregot._fit._warnings import NO_FLICKER
from skregot._formats._still import ColorSpace, StrPath
from skregot._match._choice import choose_strategy
from skregot._match.pairs._same_view import SmallView
from skregot._match.strategies._base import Member, Strategy, Target
from skregot._numba._scope import compute_scope
from skregot._utils._checks import LUT_SIZE, MAX_PIXELS, QUALITY, check_weights
from skregot._utils._messages import warn
from skregot._utils._parallel import thread_count
from skregot.color._map import ColorMap
from skregot.io._batch import FileResult, JobBatch, configure, find_sources, report_remark
from skregot.io._color_spaces import tagged_for, with_mixture_warning
from skregot.io._hints import (
    TRY_AUTO,
    Remark,
    match_remark,
    mosaic_hint_warnings,
    mostly_share_a_view,
    view_for_hint,
)
from skregot.io._paths import (
    Job,
    check_outputs,
    create_folders,
    files_of,
    names_a_file,
    paths_of,
    plan_jobs,
    writes_of,
)
from skregot.io._registry import format_of_name
from skregot.io._save import check_output, save
from skregot.io._sequence import FileSequence, Options, open_sequence

T = TypeVar("T")

_ONE_VOLUME = (
    "Its pages are slices in depth, which share one map, so there was nothing to even out. If "
    "they are points in time, call them frames, as in ImageJ's Image > Properties. To match each "
    "slice to a reference, use transfer with --each-frame."
)
_ONE_PICTURE = Remark(
    "It is the only picture, so there was nothing to even out. Give several, or use transfer to "
    "match it to a reference."
)
_NO_TIME = (
    "Each of its images has one point in time, so a window has no flicker to remove. To match "
    "them to each other, leave out --window."
)


class _Reading(NamedTuple):
    """What the first pass takes from one file."""

    summaries: list[Any]
    view: SmallView | None  # if it is examined for a hint
    space: ColorSpace


class _FileFit(NamedTuple):
    """What one file takes from the fit."""

    target: Target
    maps: list[ColorMap]
    unmatched: str | None
    is_alone: bool
    anchors: set[tuple[int, int] | None]  # the HDR codes of the pictures that have weight


@compute_scope()
def normalize_files(
    images: StrPath | Iterable[StrPath],
    output: StrPath,
    *,
    recursive: bool = False,
    mask: StrPath | None = None,
    fit_mask: StrPath | None = None,
    lut: StrPath | None = None,
    lut_size: int = LUT_SIZE,
    preview: StrPath | None = None,
    quality: int = QUALITY,
    max_pixels: int = MAX_PIXELS,
    nodata: float | None = None,
    force: bool = False,
    progress: bool = False,
    **parameters: Unpack[NormalizerKeywords],
) -> list[FileResult]:
    """Map picture files to one common palette, as ``skregot normalize`` does.

    Each file is read twice, or three times if `match` pairs pixels, so that only small descriptions
    stay in memory. One that fails is logged to the "skregot" logger, and the rest go on without it.

    Parameters
    ----------
    images : path or list of paths
        Files and folders. A folder's pictures are taken in the order of their names or, with
        `window`, in natural order. A video, an animation or a stack counts with all its frames.
    output : path
        The folder for the results, or a file name if the input is one file.
    recursive, mask, fit_mask, lut, lut_size, preview, quality, max_pixels, nodata, force, progress
        As in :func:`transfer_files`.
    **parameters
        Those of :class:`~skregot.OTBarycenterNormalizer`.

    Returns
    -------
    list of FileResult
        One for each picture, in order.
    """
    paths = paths_of(images)
    config, options = configure(NormalizerParameters, parameters, locals(), paths)
    is_sequence = bool(config.parameters.window)
    pictures, single = find_sources(paths, options, [output, lut, preview], natural=is_sequence)
    # A gain field belongs to a frame as it was read, so every pass must rotate it the same way.
    options = replace(options, upright=config.parameters.is_paired or bool(config.parameters.local))
    weights = check_weights(config.parameters.weights, "weights", len(pictures), "pictures")
    to_file = single and names_a_file(output) and format_of_name(Path(output)) is not None
    jobs = plan_jobs(pictures, Path(output), to_file, lut, preview, options.root)
    check_outputs(writes_of(jobs), [*pictures, *files_of(options.mask, options.fit_mask)], force)
    create_folders(writes_of(jobs))
    return _normalize(
        choose_strategy(config), jobs, dict(zip(pictures, weights, strict=True)), options
    )


def _normalize(
    strategy: Strategy, jobs: list[Job], weights: dict[Path, float], options: Options
) -> list[FileResult]:
    batch = JobBatch(jobs, options)
    options = replace(options, channels=batch.share_ranges(for_own_maps=True))
    batch.warn_of_unused_range()
    parameters = strategy.config.parameters
    by_palette = not parameters.is_paired and not parameters.window
    notes = mosaic_hint_warnings(batch.remaining, options) if by_palette else []
    warn(notes)
    if notes or not by_palette or len(jobs) == 1:
        options = replace(options, gives_hints=False)
    reading = {
        job: partial(_summarize, strategy, job, options.of_job(index))
        for index, job in enumerate(batch.remaining)
    }
    views: list[SmallView] = []
    anchors: set[tuple[int, int] | None] = set()

    def read_members() -> Iterator[Member]:
        for job, (summaries, view, space) in batch.read(reading, partial(_check_beside, strategy)):
            views.extend([view] if view else [])
            anchors.update([space.hdr_codes] if weights[job.source] else [])
            yield Member(job, summaries, weights[job.source])

    members = read_members()
    first = next(members, None)
    if first is None:
        return batch.write({})
    fit = strategy.fit(chain([first], members), _FileLoader(batch, options))
    if fit.chosen and len(fit.unmatched) < len(batch.remaining):
        report_remark(match_remark(fit.chosen))
    if mostly_share_a_view(views):
        report_remark(TRY_AUTO)
    work = {}
    for job in batch.remaining:
        file_fit = _FileFit(
            fit.target,
            fit.maps.get(job, []),
            fit.unmatched.get(job),
            len(batch.remaining) == 1,
            anchors,
        )
        work[job] = partial(_recolor, strategy, job, options, file_fit)
    return batch.write(work)


class _FileLoader:
    """The `Loader` of the files of a batch, whose keys are their jobs."""

    def __init__(self, batch: JobBatch, options: Options) -> None:
        self._batch = batch
        self._options = options
        self.shows_progress = options.progress

    def read_again(
        self, work: Mapping[Any, Callable[[FrameSequence], T]]
    ) -> Iterator[tuple[Job, T]]:
        jobs = [job for job in self._batch.remaining if job in work]
        return self._batch.run(
            {job: partial(_with_source, work[job], job, self._options) for job in jobs}, "Comparing"
        )


def _with_source(work: Callable[[FrameSequence], T], job: Job, options: Options) -> T:
    with open_sequence(job.source, options, job.data_range) as source:
        return work(source)


def _summarize(strategy: Strategy, job: Job, options: Options) -> _Reading:
    with open_sequence(job.source, options, job.data_range) as source:
        check_output(source, job)
        if job.lut and source.is_sequence:
            raise ValueError("Each of its frames gets a map of its own, so leave out --lut.")
        kept = source.for_hints()
        view = view_for_hint(next(kept.frames())) if options.gives_hints else None
        return _Reading(strategy.summarize(kept), view, source.reader.still.space)


def _check_beside(strategy: Strategy, reading: _Reading, first: _Reading) -> None:
    strategy.check_beside(reading.summaries, first.summaries)


def _tagged(
    source: FileSequence, parameters: NormalizerParameters, anchors: set[tuple[int, int] | None]
) -> FileSequence:
    source_space = source.reader.still.space
    if anchors == {source_space.hdr_codes} or (parameters.window and source.is_sequence):
        return source
    if len(anchors) > 1 or source_space.icc or parameters.window:
        return with_mixture_warning(source)
    return tagged_for(source, ColorSpace(None, *anchors), parameters)


def _recolor(strategy: Strategy, job: Job, options: Options, file_fit: _FileFit) -> list[str]:
    target, known, note, is_alone, anchors = file_fit
    notes = [note] if note else []
    with open_sequence(job.source, options, job.data_range) as file:
        source = file if note else _tagged(file, strategy.config.parameters, anchors)
        if not source.is_sequence:
            if is_alone and not note:
                notes.append(_ONE_VOLUME if source.reader.depths else _ONE_PICTURE)
            return notes + save(source, job, known)
        if not known and strategy.config.parameters.weights is not None:
            notes.append("weights has no effect on a clip, which a window steadies on its own.")
        # Counted here, so that a worker of a cluster does not share its frames out again.
        maps = strategy.maps_of_clip(source, target, known, thread_count(options.n_threads))
        changes: list[bool] = []

        def watched(color_map: ColorMap) -> ColorMap:
            changes.append(color_map.moves_anything)
            return color_map

        notes += save(source, job, map(watched, maps))
        if strategy.config.parameters.window and not any(changes):
            has_no_time = source.reader.n_positions == source.n_frames > 1
            notes.append(_NO_TIME if has_no_time else NO_FLICKER)
        return notes
