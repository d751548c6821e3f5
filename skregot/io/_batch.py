"""What batches of files share: their set-up, their workers and their reports."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from skregot._fit._recipe import P, Recipe
from skregot._formats._photo import StrPath
from skregot._utils._checks import check_integer, check_lut_size
from skregot._utils._workers import shared_out
from skregot.color._map import ColorMap
from skregot.color._scale import Range
from skregot.io._colors import on_unmatched_bands
from skregot.io._paths import Job, check_exists, is_video, list_pictures
from skregot.io._progress import progress_bar
from skregot.io._save import save
from skregot.io._source import Options, open_source
from skregot.io._write import check_quality

_log = logging.getLogger("skregot")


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


class Failure(NamedTuple):
    message: str


def configure(
    declared: type[P], given: Mapping[str, Any], **files: Any
) -> tuple[Recipe[P], Options]:
    """Check the estimator's parameters in `given`, and the options for files."""
    known = declared.defaults()
    if unknown := sorted(given.keys() - known.keys()):
        raise TypeError(f"There is no parameter {unknown[0]!r}. There are: {', '.join(known)}.")
    parameters = declared.checked(given)
    recipe = Recipe(parameters, check_integer(parameters.random_state, "random_state", 0))
    check_quality(files["quality"])
    check_integer(files["max_pixels"], "max_pixels")
    check_lut_size(files["lut_size"])
    if not isinstance(files["nodata"], Real | None):
        raise ValueError(f"nodata must be a number, such as 0 or -9999; got {files['nodata']!r}.")
    # In a worker, None is one thread. With one worker, it lets the pixels use every core.
    n_threads = 1 if parameters.n_jobs == 1 else None
    return recipe, Options(
        parameters.data_range, n_jobs=n_threads, background=parameters.background, **files
    )


def find_sources(
    sources: StrPath | Iterable[StrPath], natural: bool = False
) -> tuple[list[Path], bool]:
    """Return the pictures, and whether they were given as a single file."""
    given = [
        Path(path) for path in ([sources] if isinstance(sources, str | os.PathLike) else sources)
    ]
    pictures, skipped = list_pictures(given, natural)
    videos = [path for path in skipped if is_video(path)]
    reasons = {
        "as not pictures in a known format": [path for path in skipped if path not in videos],
        "as videos among pictures (name them to have them recoloured)": videos,
    }
    for reason, paths in reasons.items():
        if paths:
            names = ", ".join(path.name for path in paths[:3]) + ", ..." * (len(paths) > 3)
            _log.info("Skipped, %s: %s", reason, one_line(names))
    return pictures, len(given) == 1 and given[0].is_file()


def existing_file(path: StrPath | None, role: str) -> Path | None:
    if path is None:
        return None
    check_exists(Path(path))
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder, but the {role} must be one picture.")
    return Path(path)


def writes_of(jobs: Sequence[Job]) -> list[tuple[Path, Path | None]]:
    return [(job.source, path) for job in jobs for path in (job.output, job.lut, job.preview)]


def for_each_job(
    work: Callable[..., Any],
    calls: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    shown: bool,
) -> Iterator[Any]:
    """Yield, in order, ``work(job, ...)`` or the `Failure` that it met."""
    n_jobs = n_jobs if len(calls) > 1 else 1
    alone = n_jobs in (None, 1)
    with progress_bar(label, len(calls), shown and len(calls) > 1) as bar:
        for outcome in shared_out(partial(_guarded, alone, work), calls, n_jobs):
            bar.update()
            yield outcome


def run_jobs(
    work: Callable[..., list[str]],
    calls: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    shown: bool,
) -> dict[Job, FileResult]:
    """Write each job's files by ``work(job, ...)``, which returns notes, and report on them."""
    outcomes = for_each_job(work, calls, n_jobs, "Recolouring", shown)
    return {
        call[0]: report(call[0], outcome) for call, outcome in zip(calls, outcomes, strict=True)
    }


def report(job: Job, outcome: list[str] | Failure) -> FileResult:
    if isinstance(outcome, Failure):
        _log.error("%s", outcome.message)
        return FileResult(job.source, None, outcome.message, ())
    outcome = list(dict.fromkeys(outcome))
    report_notes(job.source, outcome)
    return FileResult(job.source, job.output, None, tuple(outcome))


def report_notes(path: Path, notes: Iterable[str]) -> None:
    for note in notes:
        _log.warning("%s", one_line(f"{path}: {note}"))


def apply_map(
    job: Job,
    mask: Path | None,
    options: Options,
    color_map: ColorMap,
    reference: NDArray | None = None,
    notes: Sequence[str] = (),
) -> list[str]:
    with open_source(job.source, mask, options) as source:
        unmatched = on_unmatched_bands(source.photo.n_channels, color_map.colors.shape[1])
        return [
            *dict.fromkeys([*notes, *unmatched, *save(source, job, repeat(color_map), reference)])
        ]


def with_range(options: Options, data_range: Range | None) -> Options:
    return replace(options, data_range=data_range) if data_range else options


def one_line(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _guarded(alone: bool, work: Callable[..., Any], call: tuple[Any, ...]) -> Any:
    job, *arguments = call
    try:
        return work(job, *arguments)
    except MemoryError:
        message = "There is not enough memory for it. " + (
            "Close other programs, or save it as a tiled TIFF." if alone else "Try --jobs 1."
        )
    except Exception as error:  # whatever one file does, the others go on
        message = str(error).strip() or type(error).__name__
    return Failure(one_line(message if str(job.source) in message else f"{job.source}: {message}"))
