"""Writes that leave either the old file or the whole new one."""

import atexit
import os
import secrets
import stat
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from skregot._utils._messages import reworded

# Workers are daemon threads, which die at exit without reaching their `finally`.
_drafts: set[Path] = set()
_exiting = threading.Event()


def discard_drafts(for_good: bool = False) -> None:
    """Remove the files that are being written, whose writers then fail."""
    if for_good:
        _exiting.set()
    for draft in list(_drafts):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def atomic_write(
    path: Path, overwrite: bool = True, sources: Sequence[Path] = ()
) -> Iterator[BinaryIO]:
    """Yield a temporary file beside `path`, which replaces it if the block ends without error.

    It has the permissions of the file that it replaces, or else the umask's. Its group and others
    lose theirs if they cannot read one of the `sources` that it is made from.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    # Not tempfile, whose files only their owner may read.
    draft = path.with_name(f".skregot-{secrets.token_hex(6)}.tmp")
    _drafts.add(draft)
    try:
        if _exiting.is_set():
            raise InterruptedError("The process is ending.")
        with open(draft, "x+b", opener=partial(os.open, mode=0o666 & _allowed(sources))) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(
                f"{path} was created while the job ran. Use --force to replace it."
            )
        usual = (path if path.exists() else draft).stat().st_mode
        if (mode := usual & _allowed(sources, draft.stat().st_gid)) != draft.stat().st_mode:
            draft.chmod(mode)
        draft.replace(path)
    except OSError as error:
        is_of_draft = error.filename is None or draft.name in str(error.filename)
        if error.strerror and is_of_draft:  # whose name would mean nothing to anyone
            raise reworded(error, f"{path} could not be written") from error
        raise
    finally:
        with suppress(OSError):
            draft.unlink()
        _drafts.discard(draft)


def _allowed(sources: Sequence[Path], group: int | None = None) -> int:
    """Return the permission bits that a file of this `group` may have, given its sources."""
    mask = ~0
    for status in map(Path.stat, sources):
        if not status.st_mode & stat.S_IROTH:
            mask &= ~stat.S_IRWXO
            if not status.st_mode & stat.S_IRGRP or group not in (None, status.st_gid):
                mask &= ~stat.S_IRWXG
    return mask


atexit.register(discard_drafts, for_good=True)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drafts.clear)
