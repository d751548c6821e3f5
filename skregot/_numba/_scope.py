"""What holds for the length of a public call: BLAS has one thread, and compiling is announced."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which is limited only if loaded.
from numba.core import event
from threadpoolctl import ThreadpoolController

_blas_owner = threading.Lock()
_thread_pools = cache(ThreadpoolController)  # finding the libraries takes milliseconds


@contextmanager
def compute_scope() -> Iterator[None]:
    """Limit BLAS to one thread, and say so if a kernel has to be compiled. It also decorates.

    Our matrices are small, and on a busy machine BLAS's threads only spin. The limit belongs to the
    whole process, so of calls that overlap, only the first sets it, and that one restores it. It
    cannot be left to the last, since threadpoolctl ignores a thread that did not set the limit.
    """
    with ExitStack() as stack:
        if _blas_owner.acquire(blocking=False):
            stack.callback(_blas_owner.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            stack.enter_context(event.install_listener("numba:compile", _CompileListener()))
        yield


class _CompileListener(event.Listener):
    def on_start(self, compilation: event.Event) -> None:
        if str(compilation.data["dispatcher"].py_func.__module__).startswith("skregot."):
            _announce_compiling()

    def on_end(self, compilation: event.Event) -> None:
        pass


@cache  # so that it is said once
def _announce_compiling() -> None:
    logging.getLogger("skregot").warning(
        "skregot: compiling for this machine; later runs reuse the result."
    )
