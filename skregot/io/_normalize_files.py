"""The job behind ``skregot normalize``: one pass over the files to fit, and one to write them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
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
from skregot._utils._checks import LUT_SIZE, MAX_PIXELS, check_weights
from skregot._utils._messages import warn
from skregot._utils._parallel import thread_count
from skregot.color._data_range import DataRange, for_own_map
from skregot.color._map import ColorMap
from skregot.color._units import ranges_of
from skregot.color._value_stats import ValueStats
from skregot.io._bands import band_of
from skregot.io._batch import FileResult, JobBatch, configure, find_sources, report_remark
from skregot.io._color_spaces import tagged_for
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
_Opener = Callable[[Job], AbstractContextManager[FileSequence]]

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


class _FileFit(NamedTuple):
    """What one file takes from the fit."""

    target: Target
    maps: list[ColorMap]
    unmatched: str | None
    is_alone: bool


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
    quality: int | None = None,
    max_pixels: int = MAX_PIXELS,
    nodata: float | None = None,
    force: bool = False,
    skip_existing: bool = False,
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
    recursive, mask, fit_mask, lut, lut_size, preview, quality, max_pixels, nodata
        As in :func:`transfer_files`.
    force, skip_existing, progress
        As in :func:`transfer_files`. The pictures that are skipped still shape the palette.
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
    check_outputs(
        writes_of(jobs),
        [*pictures, *files_of(options.mask, options.fit_mask)],
        options.allows_existing,
    )
    create_folders(writes_of(jobs))
    batch = JobBatch(jobs, options)
    batch.copy_labels()
    by_band = defaultdict(list)
    for job in batch.remaining:
        by_band[band_of(job.source)].append(job)
    by_path = dict(zip(pictures, weights, strict=True))
    for band, of_band in by_band.items():
        if band and not any(by_path[job.source] for job in of_band):
            raise ValueError(
                f"Each band is evened out alone, so give some file of {band} a weight."
            )
    for of_band in by_band.values():
        _normalize(choose_strategy(config), batch.part(of_band), by_path, options)
    return batch.results


def _normalize(
    strategy: Strategy, batch: JobBatch, weights: dict[Path, float], options: Options
) -> None:
    parameters = strategy.config.parameters

    def own_ranges(all_stats: list[ValueStats]) -> list[DataRange]:
        return list(map(for_own_map, all_stats, ranges_of(all_stats, options.stated_range)))

    options = replace(options, channels=batch.share_ranges(own_ranges))
    space = None if parameters.window else _anchors_space(batch.remaining, weights, options)
    open_job = partial(_open, parameters, space, options)
    by_palette = not parameters.is_paired and not parameters.window
    notes = mosaic_hint_warnings(batch.remaining, options) if by_palette else []
    warn(notes)
    if notes or not by_palette or len(batch.jobs) == 1:
        options = replace(options, gives_hints=False)
    reading = {
        job: partial(
            _summarize, strategy, job, partial(_open, parameters, space, options.of_job(index))
        )
        for index, job in enumerate(batch.remaining)
    }
    views: list[SmallView] = []

    def read_members() -> Iterator[Member]:
        for job, (summaries, view) in batch.read(reading, partial(_check_beside, strategy)):
            views.extend([view] if view else [])
            yield Member(job, summaries, weights[job.source])

    members = read_members()
    first = next(members, None)
    if first is None:
        return
    fit = strategy.fit(chain([first], members), _FileLoader(batch, open_job, options.progress))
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
        )
        open_to_write = (
            partial(_open, parameters, None, options) if file_fit.unmatched else open_job
        )
        work[job] = partial(_recolor, strategy, job, open_to_write, file_fit)
    batch.write(work)


class _FileLoader:
    """The `Loader` of the files of a batch, whose keys are their jobs."""

    def __init__(self, batch: JobBatch, open_job: _Opener, shows_progress: bool) -> None:
        self._batch = batch
        self._open_job = open_job
        self.shows_progress = shows_progress

    def read_again(
        self, work: Mapping[Any, Callable[[FrameSequence], T]]
    ) -> Iterator[tuple[Job, T]]:
        jobs = [job for job in self._batch.remaining if job in work]
        return self._batch.run(
            {job: partial(_with_source, work[job], job, self._open_job) for job in jobs},
            "Comparing",
        )


def _with_source(work: Callable[[FrameSequence], T], job: Job, open_job: _Opener) -> T:
    with open_job(job) as source:
        return work(source)


def _summarize(strategy: Strategy, job: Job, open_job: _Opener) -> _Reading:
    with open_job(job) as source:
        check_output(source, job)
        if job.lut and source.is_sequence:
            raise ValueError("Each of its frames gets a map of its own, so leave out --lut.")
        kept = source.for_hints()
        view = view_for_hint(next(kept.frames())) if source.options.gives_hints else None
        return _Reading(strategy.summarize(kept), view)


def _check_beside(strategy: Strategy, reading: _Reading, first: _Reading) -> None:
    strategy.check_beside(reading.summaries, first.summaries)


def _anchors_space(
    jobs: list[Job], weights: dict[Path, float], options: Options
) -> ColorSpace | None:
    """Return the transfer function of the pictures that have weight, if others are to take it."""
    anchors = [job for job in jobs if weights[job.source]]
    codes = set()
    for job in anchors if len(anchors) < len(jobs) else ():
        # What is wrong with a file is told when it is read.
        with suppress(ValueError, OSError, ImportError), open_sequence(job.source, options) as file:
            codes.add(file.reader.still.space.hdr_codes)
    return ColorSpace(None, *codes) if len(codes) == 1 else None


@contextmanager
def _open(
    parameters: NormalizerParameters, space: ColorSpace | None, options: Options, job: Job
) -> Iterator[FileSequence]:
    with open_sequence(job.source, options, job.data_range) as file:
        yield tagged_for(file, job, space, parameters)


def _recolor(strategy: Strategy, job: Job, open_job: _Opener, file_fit: _FileFit) -> list[str]:
    target, known, note, is_alone = file_fit
    notes = [note] if note else []
    with open_job(job) as source:
        if not source.is_sequence:
            if is_alone and not note:
                notes.append(_ONE_VOLUME if source.reader.depths else _ONE_PICTURE)
            return notes + save(source, job, known)
        if not known and strategy.config.parameters.weights is not None:
            notes.append("weights has no effect on a clip, which a window steadies on its own.")
        # Counted here, so that a worker of a cluster does not share its frames out again.
        maps = strategy.maps_of_clip(source, target, known, thread_count(source.options.n_threads))
        changes: list[bool] = []

        def watched(color_map: ColorMap) -> ColorMap:
            changes.append(color_map.moves_anything)
            return color_map

        notes += save(source, job, map(watched, maps))
        if strategy.config.parameters.window and not any(changes):
            has_no_time = source.reader.n_positions == source.n_frames > 1
            notes.append(_NO_TIME if has_no_time else NO_FLICKER)
        return notes
