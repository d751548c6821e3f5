"""Progress messages, deferred Ctrl-C and a lock between processes, for compiling kernels.

It is not in `_numba`, since the command sets its hook before anything heavy is imported.
"""

import errno
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

_IN_A_FIRST_FIT = 23  # kernels
_SECONDS_BETWEEN_REPORTS = 1.5


class Compiling:
    """Counts and reports compiled kernels. numba's compiler lock guards it."""

    def __init__(self) -> None:
        self.n_ready = 0
        self.on_compile: Callable[[str], None] | None = None  # is given the kernel's module
        self._reported: float | None = None

    def begin(self) -> None:
        """Report that a kernel is about to be compiled, or waited for."""
        if self._reported is None:
            self._report("compiling for this machine; later runs reuse the result.")
        elif time.monotonic() - self._reported >= _SECONDS_BETWEEN_REPORTS:
            whole = f" of about {_IN_A_FIRST_FIT}" if self.n_ready < _IN_A_FIRST_FIT else ""
            self._report(f"compiling: {self.n_ready}{whole} routines are ready.")

    def _report(self, text: str) -> None:
        self._reported = time.monotonic()
        logging.getLogger("skregot").warning("skregot: %s", text)


compiling = Compiling()


class _Interrupt:
    """A signal handler that acts as Ctrl-C does, and keeps the `number` of its signal."""

    number: int = signal.SIGINT

    def __call__(self, number: int, frame: object) -> None:
        self.number = number
        raise KeyboardInterrupt


interrupt = _Interrupt()


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Raise the KeyboardInterrupt of a signal at the end of the block, and not inside it.

    LLVM calls back into Python through ctypes, which discards exceptions. An interrupt there is
    lost if the kernel is being compiled, and crashes the process if it is being loaded.
    """
    is_main = threading.current_thread() is threading.main_thread()  # the only one that gets them
    numbers = signal.valid_signals() if is_main else ()
    ours = signal.default_int_handler, interrupt
    deferred = {int(n): own for n in numbers for own in ours if signal.getsignal(n) is own}
    received = []
    try:
        for number in deferred:
            signal.signal(number, lambda number, _: received.append(number))
        yield
    finally:
        for number, handler in deferred.items():
            signal.signal(number, handler)
        if received:
            deferred[received[0]](received[0], None)


_LOCK_TIMEOUT, _LOCK_POLL = 60.0, 0.02  # seconds


@contextmanager
def file_lock(path: Path) -> Iterator[None]:
    """Hold an advisory lock on a file, or go ahead if locks do not work or the holder is stuck.

    The system frees the lock if its holder dies, and a forked child does not inherit it.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            file = stack.enter_context(path.open("ab"))
            deadline = time.monotonic() + _LOCK_TIMEOUT
            while _is_taken(file) and time.monotonic() < deadline:
                time.sleep(_LOCK_POLL)
        yield


def _is_taken(file: IO[bytes]) -> bool:
    """Lock the file until it is closed, unless another process has."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return False
