"""The ``skregot`` command. Heavy imports wait until the arguments are parsed."""

import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from skregot._cli._arguments import parse_arguments
from skregot._utils._atomic import discard_drafts
from skregot._utils._messages import error_message, one_line

_log = logging.getLogger("skregot")
# Each job holds a picture and its result in memory.
_MAX_DEFAULT_JOBS = 4


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if anything failed, and 130 after Ctrl-C. Bad usage exits with 2."""
    arguments = parse_arguments(argv)
    with _one_line_messages():
        try:
            return _run(arguments.pop("command"), arguments)
        except (ValueError, OSError, ImportError) as error:
            _log.error("%s", error_message(error))
        except MemoryError:
            _log.error("There is not enough memory. Close other programs, or use fewer colours.")
        except KeyboardInterrupt:
            discard_drafts()
            _log.error("Interrupted. The files written so far are complete.")
            return 130
    return 1


class _Interrupt:
    """A signal handler that acts as Ctrl-C does, and keeps the `number` of its signal."""

    number: int = signal.SIGINT

    def __call__(self, number: int, frame: object) -> None:
        self.number = number
        raise KeyboardInterrupt


def run_and_exit() -> NoReturn:
    """Be the whole process, sparing the collector's passes over freshly imported libraries."""
    gc.set_threshold(50_000)
    os.environ.setdefault("SVT_LOG", "1")  # or the AV1 encoder prints a page of its settings
    interrupt = _Interrupt()
    signal.signal(signal.SIGTERM, interrupt)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # by nohup
        signal.signal(signal.SIGHUP, interrupt)
    status = main()
    if status == 130:  # an orderly exit would wait for encoders that cannot be stopped
        discard_drafts(for_good=True)
        with suppress(OSError):  # the terminal may have gone
            sys.stdout.flush()
        if os.name == "posix":  # a shell leaves its loop only if the command dies of the signal
            signal.signal(interrupt.number, signal.SIG_DFL)
            signal.raise_signal(interrupt.number)
        os._exit(status)
    gc.freeze()
    sys.exit(status)


def _run(command: str, arguments: dict[str, Any]) -> int:
    if command == "demo":
        from skregot.io._demo import demo

        print(demo(**arguments))
        return 0
    if command == "gui":
        from skregot._page._server import gui

        with suppress(KeyboardInterrupt):  # the usual way to stop it, and no error
            gui(**arguments)
        return 130
    from skregot import io

    arguments.setdefault("n_jobs", min(os.cpu_count() or 1, _MAX_DEFAULT_JOBS))
    results = getattr(io, f"{command}_files")(progress=True, **arguments)
    n_failed = sum(result.error is not None for result in results)
    if len(results) > 1:
        _log.info(
            "Wrote %d of %d pictures to %s",
            len(results) - n_failed,
            len(results),
            arguments["output"],
        )
    return 1 if n_failed else 0


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        text = record.getMessage().removeprefix("skregot: ")
        plain = record.levelno <= logging.INFO or text != record.getMessage()
        label = "" if plain else f"{record.levelname.lower()}: "
        with suppress(OSError):  # the terminal may have gone
            tqdm.write(one_line(f"skregot: {label}{text}"), file=sys.stderr)  # clear of any bar


@contextmanager
def _one_line_messages() -> Iterator[None]:
    handler = _Console()
    level = _log.level
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    # With no handler, tifffile's remarks on a file's quirks would be printed.
    tifffile_log = logging.getLogger("tifffile")
    silence = logging.NullHandler()
    tifffile_log.addHandler(silence)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _log.warning("%s", message)
            yield
    finally:
        tifffile_log.removeHandler(silence)
        _log.removeHandler(handler)
        _log.setLevel(level)
