"""A lock between processes, for work that is only wasteful to do twice."""

import errno
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

_PATIENCE, _PAUSE = 60.0, 0.02  # seconds


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """Wait for other processes, but go ahead if locks do not work there or the holder is stuck.

    The system frees the lock if its holder dies, and a forked child does not inherit it.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            file = stack.enter_context(path.open("ab"))
            deadline = time.monotonic() + _PATIENCE
            while _is_taken(file) and time.monotonic() < deadline:
                time.sleep(_PAUSE)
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
