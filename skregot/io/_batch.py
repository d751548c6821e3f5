"""A batch of files: checking its options, and running its jobs so that no failure stops another."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from skregot.color._data_range import ValueStats, ranges_of
from skregot.io._hints import Remark
from skregot.io._images import check_quality
from skregot.io._paths import Companion, Job, common_root, is_video, list_pictures
from skregot.io._registry import FORMATS, format_of_content
from skregot.io._sequence import Options, open_sequence

_log = logging.getLogger("skregot")
_PLAIN_OPTIONS = "max_pixels", "lut_size", "quality", "force", "nodata", "progress"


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
    reasons = [_why_skipped(path, bool(options.root)) for path in skipped]
    for reason in dict.fromkeys(reasons):
        names = [path.name for path, why in zip(skipped, reasons, strict=True) if why == reason]
        _log.info("Skipped, %s: %s", reason, one_line(listed(names, 4)))
    return pictures, len(paths) == 1 and paths[0].is_file()


def _why_skipped(path: Path, is_recursive: bool) -> str:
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

    @property
    def remaining(self) -> list[Job]:
        return [job for job in self.jobs if job.source not in self._results]

    def share_ranges(self, for_own_maps: bool = False) -> Channels | None:
        """Give the files the data ranges that they would have as the arrays of one list.

        Returns the names that most of them give their channels, if any.
        """
        work = {job: partial(_measure, job, self._options) for job in self.jobs}
        measured = {job: found for job, found in self.run(work, "Measuring") if found}
        all_stats = {job: stats for job, (stats, _) in measured.items()}
        ranges = ranges_of(list(all_stats.values()), self._options.stated_range, for_own_maps)
        range_by_job = dict(zip(all_stats, ranges, strict=True))
        self.jobs = [job._replace(data_range=range_by_job.get(job)) for job in self.jobs]
        return commonest_channels(channels for _, channels in measured.values())

    def warn_of_unused_range(self) -> None:
        """Warn, after `share_ranges`, if no file has taken the stated range."""
        if ranges := [job.data_range for job in self.remaining if job.data_range]:
            warn(unused_range_warnings(ranges, self._options.stated_range))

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
        remarks: dict[str, list[str]] = {}
        for job, notes in self.run(work, "Recolouring"):
            for remark in dict.fromkeys(note for note in notes if isinstance(note, Remark)):
                remarks.setdefault(remark, []).append(job.source.name)
            distinct = tuple(dict.fromkeys(note for note in notes if note not in remarks))
            report_notes(job.source, distinct)
            self._results[job.source] = FileResult(job.source, job.output, None, distinct)
        for text, names in remarks.items():
            report_remark(f"{listed(names)}: {text}" if len(self.jobs) > 1 else text)
        return [self._results[job.source] for job in self.jobs]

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


def _measure(job: Job, options: Options) -> tuple[ValueStats, Channels | None] | None:
    """Return None for a file that need not be decoded, since its range can only be its depth's."""
    format = format_of_content(job.source)
    may_be_deep = bool(options.background) and format is not FORMATS["JPEG"]
    if options.stated_range is None and format is not FORMATS["TIFF"] and not may_be_deep:
        return None
    with open_sequence(job.source, options) as source:
        return source.stats, source.channels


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
