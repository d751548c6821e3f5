"""What batches of files share: their set-up, their workers and their reports."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed
from numpy.typing import NDArray
from tqdm import tqdm

from skregot._fit._recipe import P, Recipe
from skregot._formats._photo import StrPath
from skregot._formats._profiles import convert_colors, same_look
from skregot._utils._checks import check_integer, check_lut_size
from skregot.color._channels import with_channels
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.io._frame import Frame, Options
from skregot.io._paths import Job, check_exists, list_pictures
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


class Profiled(NamedTuple):
    """A palette, and the colour profile that gives its numbers their look."""

    palette: Palette
    icc: bytes | None

    @property
    def n_channels(self) -> int:
        return self.palette.colors.shape[1]

    def seen_in(self, icc: bytes | None) -> Palette:
        if same_look(self.icc, icc) or not len(self.palette.colors):
            return self.palette
        colors = convert_colors(self.palette.colors, self.icc, icc)
        return Palette(with_channels(colors, self.n_channels), self.palette.masses)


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
    # In a worker, None is one thread. With one worker, it lets the pixels use every core.
    n_threads = 1 if parameters.n_jobs == 1 else None
    return recipe, Options(
        parameters.data_range, n_jobs=n_threads, background=parameters.background, **files
    )


def find_sources(sources: StrPath | Iterable[StrPath]) -> tuple[list[Path], bool]:
    """Return the pictures, and whether they were given as a single file."""
    given = [
        Path(path) for path in ([sources] if isinstance(sources, str | os.PathLike) else sources)
    ]
    pictures, skipped = list_pictures(given)
    if skipped:
        names = ", ".join(path.name for path in skipped[:3]) + ", ..." * (len(skipped) > 3)
        _log.info("Skipped, as not pictures in a known format: %s", one_line(names))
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


def progress_bar(label: str, total: int | None, shown: bool, unit: str = "picture") -> Any:
    # With disable=None, tqdm shows the bar on terminals only.
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=None if shown else True)


def for_each_job(
    work: Callable[..., Any],
    calls: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    shown: bool,
) -> Iterator[Any]:
    """Yield, in order, ``work(job, ...)`` or the `Failure` that it met."""
    n_jobs = n_jobs if len(calls) > 1 else 1
    try:
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # some backends, such as "multiprocessing", return only whole lists
        parallel = Parallel(n_jobs, prefer="threads")
    with progress_bar(label, len(calls), shown and len(calls) > 1) as bar:
        for outcome in parallel(delayed(_guarded)(work, *call) for call in calls):
            bar.update()
            yield outcome


def report(job: Job, outcome: list[str] | Failure) -> FileResult:
    if isinstance(outcome, Failure):
        _log.error("%s", outcome.message)
        return FileResult(job.source, None, outcome.message, ())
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
) -> list[str]:
    return Frame(job.source, mask, options).save(job, color_map, reference)


def one_line(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _guarded(work: Callable[..., Any], job: Job, *arguments: Any) -> Any:
    try:
        return work(job, *arguments)
    except MemoryError:
        message = "There is not enough memory for it. Try --jobs 1."
    except Exception as error:  # whatever one file does, the others go on
        message = str(error).strip() or type(error).__name__
    return Failure(one_line(message if str(job.source) in message else f"{job.source}: {message}"))
