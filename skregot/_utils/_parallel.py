"""Parallel maps, and how many threads they use.

`thread_imap` is for the parts of one image or clip, such as chunks, tiles and frames. `joblib_map`
is for whole images or files, and follows the backend that a user chose in joblib.
"""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import joblib

T = TypeVar("T")
R = TypeVar("R")

_cpu_count = cache(joblib.cpu_count)  # which reads the container's limits from files


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`. None means every core, unless the caller is itself one of many workers."""
    if n_jobs is not None:
        return n_jobs if n_jobs > 0 else max(1, _cpu_count() + 1 + n_jobs)
    if threading.current_thread() is not threading.main_thread():
        return 1
    # joblib gives its workers their number of threads this way.
    allotted = os.environ.get("OMP_NUM_THREADS", "")
    if allotted.isdigit():
        return max(1, min(int(allotted), _cpu_count()))
    return 1 if multiprocessing.parent_process() else _cpu_count()


def thread_map(work: Callable[[T], R], items: Sequence[T], n_jobs: int | None) -> list[R]:
    """Return all of `thread_imap`'s results. One item is done on the caller's thread."""
    return list(thread_imap(work, items, n_jobs if len(items) > 1 else 1))


def thread_imap(
    work: Callable[[T], R], items: Iterable[T], n_jobs: int | None
) -> Generator[R, None, None]:
    """Yield ``work(item)`` in order, from threads that run only a few items ahead."""
    n_threads = thread_count(n_jobs)
    if n_threads <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(n_threads)
    pending = deque[Future]()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > n_threads + 2:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def interruptibly(call: Callable[[], Any]) -> Any:
    """Wait for a call in another thread, for libraries that do not look for Ctrl-C."""
    # An executor's thread is joined at exit, where the library would abort if it were torn down.
    executor = ThreadPoolExecutor(1)
    future = executor.submit(call)
    executor.shutdown(wait=False)
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def joblib_map(work: Callable[[T], R], items: Iterable[T], n_jobs: int | None) -> Iterator[R]:
    """Yield ``work(item)`` in order. `n_jobs` is as in joblib, where None is usually one."""
    backend, configured = joblib.parallel.get_active_backend(prefer="threads")
    if (n_jobs or configured or 1) == 1:
        return map(work, items)
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as=return_as)
    return iter(parallel(map(joblib.delayed(work), items)))
