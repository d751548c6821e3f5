"""A batch of files: checking its options, and running its jobs so that no failure stops another."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from skregot._fit._config import FitConfig, P
from skregot._fit._warnings import (
    percentage_warnings,
    unused_parameter_warnings,
    unused_range_warnings,
)
from skregot._formats._still import StrPath
from skregot._utils._checks import LUT_SIZE, check_integer, check_lut_size
from skregot._utils._messages import error_message, listed, one_line, warn
from skregot._utils._parallel import joblib_map
from skregot._utils._progress import with_progress
from skregot.color._channels import Channels, commonest_channels
from skregot.color._data_range import DataRange
from skregot.color._units import is_mixed
from skregot.color._value_stats import ValueStats, merge_stats
from skregot.io._copies import copy_file
from skregot.io._hints import Remark
from skregot.io._images import check_quality
from skregot.io._labels import find_labels
from skregot.io._paths import (
    Companion,
    Job,
    common_root,
    is_readable_folder,
    is_video,
    list_pictures,
)
from skregot.io._registry import FORMATS, format_of_content
from skregot.io._sequence import Options, open_sequence

_log = logging.getLogger("skregot")
_PLAIN_OPTIONS = "max_pixels", "lut_size", "quality", "force", "skip_existing", "nodata", "progress"


def configure(
    declared: type[P],
    keywords: Mapping[str, Any],
    arguments: Mapping[str, Any],
    sources: Sequence[Path],
) -> tuple[FitConfig[P], Options]:
    """Check an estimator's parameters in `keywords` and the options for files, and return both.

    `arguments` are all those of a file function, such as `transfer_files`, by name.
    """
    files = {"lut": None, "lut_size": LUT_SIZE, "fit_mask": None, **arguments}
    known = declared.defaults()
    if unknown := sorted(keywords.keys() - known.keys()):
        raise TypeError(f"There is no parameter {unknown[0]!r}. There are: {', '.join(known)}.")
    parameters = declared.checked(keywords)
    config = FitConfig(parameters, check_integer(parameters.random_state, "random_state", 0))
    check_quality(files["quality"])
    check_integer(files["max_pixels"], "max_pixels")
    check_lut_size(files["lut_size"])
    if not isinstance(files["nodata"], Real | None):
        raise ValueError(f"nodata must be a number, such as 0 or -9999; got {files['nodata']!r}.")
    if files["force"] and files["skip_existing"]:
        raise ValueError("--force overwrites what --skip-existing keeps. Leave out one of them.")
    notes = unused_parameter_warnings(parameters) + percentage_warnings(parameters)
    if files["lut"] is None and files["lut_size"] != LUT_SIZE:
        notes.append("lut_size has no effect without lut. Give --lut, or leave it out.")
    warn(notes)
    root = common_root(sources) if files["recursive"] else None
    return config, Options(
        stated_range=parameters.data_range,
        background=parameters.background,
        n_jobs=parameters.n_jobs,
        mask=Companion.optional(files["mask"], "mask", root),
        fit_mask=Companion.optional(files["fit_mask"], "fit mask", root),
        root=root,
        gives_hints="match" not in keywords and _log.isEnabledFor(logging.INFO),
        **{name: files[name] for name in _PLAIN_OPTIONS},
    )


def find_sources(
    paths: Sequence[Path],
    options: Options,
    job_paths: Iterable[StrPath | None],
    natural: bool = False,
) -> tuple[list[Path], bool]:
    """Return the pictures, and whether they were given as a single file.

    A recursive search leaves out the masks, and the `job_paths`, such as outputs.
    """
    masks = (mask.path for mask in (options.mask, options.fit_mask) if mask)
    excluded = [*masks, *(Path(path) for path in job_paths if path is not None)]
    pictures, skipped = list_pictures(paths, natural, bool(options.root), excluded)
    reasons = []
    for path in skipped:
        try:
            reasons.append(_why_skipped(path, bool(options.root)))
        except PermissionError:
            report_notes(path, ["It cannot be read, so any pictures in it were left out."])
            reasons.append("")
    for reason in filter(None, dict.fromkeys(reasons)):
        names = [path.name for path, why in zip(skipped, reasons, strict=True) if why == reason]
        _log.info("Skipped, %s: %s", reason, one_line(listed(names, 4)))
    return pictures, len(paths) == 1 and paths[0].is_file()


def _why_skipped(path: Path, is_recursive: bool) -> str:
    if path.is_dir() and not is_readable_folder(path):
        raise PermissionError
    if path.is_dir() and is_recursive:
        return "as folders of results, masks or references, or as links that repeat a folder"
    if path.is_dir():
        return "as folders (--recursive searches them)"
    if is_video(path):
        return "as videos among pictures (name them to have them recoloured)"
    return "as not pictures in a known format"


T = TypeVar("T")


class FileResult(NamedTuple):
    """What became of one picture of a batch.

    Attributes
    ----------
    source : pathlib.Path
        The picture that was read.
    output : pathlib.Path or None
        The picture that was written, or None after an error.
    error : str or None
        One line that names the file and the cause.
    warnings : tuple of str
        What the output could not keep, and whether the solver stopped short.
    """

    source: Path
    output: Path | None
    error: str | None
    warnings: tuple[str, ...]


class _Failure(NamedTuple):
    message: str


class JobBatch:
    """Jobs that go through the steps of a command together. One that fails drops out."""

    def __init__(self, jobs: list[Job], options: Options) -> None:
        self.jobs = jobs
        self._options = options
        self._results: dict[Path, FileResult] = {}  # by source
        self._unmeasured: list[ValueStats] = []  # stand for the files that `measure` need not read

    @property
    def remaining(self) -> list[Job]:
        return [job for job in self.jobs if job.source not in self._results]

    @property
    def results(self) -> list[FileResult]:
        """What became of every job, once none remains."""
        return [self._results[job.source] for job in self.jobs]

    def part(self, jobs: list[Job]) -> "JobBatch":
        """Return a batch of some of the jobs, whose results count for this one too."""
        batch = JobBatch(jobs, self._options)
        batch._results = self._results
        return batch

    def copy_labels(self) -> None:
        """Finish the jobs of label pictures, whose values are no colours, by copying them."""
        labels = find_labels([job.source for job in self.jobs]) if len(self.jobs) > 1 else set()
        self._write(
            {job: partial(_copy, job, self._options) for job in self.jobs if job.source in labels}
        )

    def measure(self, reads_depth: bool = False) -> tuple[dict[Job, ValueStats], Channels | None]:
        """Return the statistics of the files whose range may depend on others, or on their values.

        Their bit depths are read if the files differ in kind, or with `reads_depth`. Also returns
        the names that most of them give their channels, if any.
        """
        jobs = [job for job in self.remaining if _may_be_deep(job.source, self._options)]
        has_8_bit_files = len(jobs) < len(self.remaining) or any(job.loses_depth for job in jobs)
        reads_depth |= has_8_bit_files
        work = {job: partial(_measure, job, self._options, reads_depth) for job in jobs}
        measured = dict(self.run(work, "Measuring"))
        if not reads_depth and is_mixed([stats for stats, _ in measured.values()]):
            return self.measure(reads_depth=True)
        self._unmeasured = [ValueStats("uint8")] * has_8_bit_files
        all_stats = {job: stats for job, (stats, _) in measured.items()}
        return all_stats, commonest_channels(channels for _, channels in measured.values())

    def share_ranges(
        self, choose: Callable[[list[ValueStats]], Sequence[DataRange]], reads_depth: bool = False
    ) -> Channels | None:
        """Give the files the data ranges that `choose` gives the arrays of one list.

        Returns the names that most of them give their channels, if any.
        """
        all_stats, channels = self.measure(reads_depth)
        ranges = choose([*all_stats.values(), *self._unmeasured]) if all_stats else []
        range_by_job = dict(zip(all_stats, ranges, strict=False))
        self.jobs = [job._replace(data_range=range_by_job.get(job)) for job in self.jobs]
        if ranges and not self._unmeasured:
            warn(unused_range_warnings(ranges, self._options.stated_range))
        return channels

    def share_stats(self) -> Channels | None:
        """As `share_ranges`, for files whose ranges depend on their references too."""
        all_stats, channels = self.measure(reads_depth=True)
        groups = defaultdict(list)
        for stats in (*all_stats.values(), *self._unmeasured):
            groups[stats.kind, stats.scaling].append(stats)
        peers = tuple(
            replace(merge_stats(kind, group), scaling=scaling)
            for (kind, scaling), group in groups.items()
        )
        self.jobs = [job._replace(peers=peers) for job in self.jobs]
        return channels

    def read(
        self, work: Mapping[Job, Callable[[], T]], check: Callable[[T, T], None]
    ) -> Iterator[tuple[Job, T]]:
        """Yield what each job's work returns, unless ``check(it, the first one's)`` refuses it."""
        first = None
        for job, outcome in self.run(work, "Reading"):
            first = outcome if first is None else first
            try:
                check(outcome, first)
            except ValueError as error:
                self._fail(job, str(error))
            else:
                yield job, outcome

    def write(self, work: Mapping[Job, Callable[[], list[str]]]) -> list[FileResult]:
        """Run the last step, whose work returns notes, and say what became of every job."""
        self._write(work)
        return self.results

    def _write(self, work: Mapping[Job, Callable[[], list[str]]]) -> None:
        if self._options.skip_existing:
            work = {job: _skip if job.output.exists() else write for job, write in work.items()}
        remarks: dict[str, list[str]] = {}
        for job, notes in self.run(work, "Recolouring"):
            for remark in dict.fromkeys(note for note in notes if isinstance(note, Remark)):
                remarks.setdefault(remark, []).append(job.source.name)
            distinct = tuple(dict.fromkeys(note for note in notes if note not in remarks))
            report_notes(job.source, distinct)
            self._results[job.source] = FileResult(job.source, job.output, None, distinct)
        for text, names in remarks.items():
            report_remark(f"{listed(names)}: {text}" if len(self.jobs) > 1 else text)

    def run(self, work: Mapping[Job, Callable[[], T]], label: str) -> Iterator[tuple[Job, T]]:
        """Yield what each job's work returns, unless it fails."""
        n_jobs = self._options.n_jobs if len(work) > 1 else 1
        outcomes = joblib_map(partial(_guarded, n_jobs in (None, 1)), work.values(), n_jobs)
        shown = self._options.progress and len(work) > 1
        outcomes = with_progress(outcomes, label, len(work), shown)
        for job, outcome in zip(work, outcomes, strict=True):
            if isinstance(outcome, _Failure):
                self._fail(job, outcome.message)
            else:
                yield job, outcome

    def _fail(self, job: Job, message: str) -> None:
        message = one_line(message if str(job.source) in message else f"{job.source}: {message}")
        _log.error("%s", message)
        self._results[job.source] = FileResult(job.source, None, message, ())


def report_notes(path: Path, notes: Iterable[str]) -> None:
    """Log each warning about a file, on one line."""
    for note in notes:
        _log.warning("%s", one_line(f"{path}: {note}"))


def report_remark(text: str) -> None:
    """Log a line that is no warning."""
    _log.info("%s", one_line(text))


def _skip() -> list[str]:
    return [Remark("Skipped, since the result exists.")]


def _copy(job: Job, options: Options) -> list[str]:
    copy_file(job.source, job.output, options.force)
    return [Remark("Copied unchanged, as labels.")]


def _may_be_deep(path: Path, options: Options) -> bool:
    """Return False for a file whose format settles its range, so that it need not be decoded."""
    with suppress(OSError), path.open("rb") as file:
        format = format_of_content(path)
        is_deep_png = format is FORMATS["PNG"] and file.read(25)[24:] == b"\x10"
        return format is FORMATS["TIFF"] or is_deep_png or bool(options.stated_range)
    return True  # so that it is reported


def _measure(job: Job, options: Options, reads_depth: bool) -> tuple[ValueStats, Channels | None]:
    with open_sequence(job.source, options) as source:
        return source.stats(reads_depth), source.channels


def _guarded(is_alone: bool, work: Callable[[], T]) -> T | _Failure:
    try:
        return work()
    except MemoryError:
        advice = (
            "Close other programs, or save it as a tiled TIFF." if is_alone else "Try --jobs 1."
        )
        return _Failure(f"There is not enough memory for it. {advice}")
    except Exception as error:  # whatever one file does, the others go on
        return _Failure(error_message(error))
