"""How many threads to use, and how to run work on them."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`. None means every core, unless the caller is itself one of many workers."""
    if n_jobs is not None:
        return n_jobs if n_jobs > 0 else max(1, _cpu_count() + 1 + n_jobs)
    if threading.current_thread() is not threading.main_thread():
        return 1
    share = os.environ.get("OMP_NUM_THREADS", "")  # joblib gives its workers their share this way
    if share.isdigit():
        return max(1, min(int(share), _cpu_count()))
    return 1 if multiprocessing.parent_process() else _cpu_count()


def for_each(work: Callable[[T], Any], items: Sequence[T], n_jobs: int | None) -> list[Any]:
    """Map over items on threads that end with the call, so a later fork inherits none."""
    n_threads = min(thread_count(n_jobs), len(items))
    if n_threads <= 1:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def take_turns(take: Callable[[], tuple[int, T]]) -> None:
        try:
            while waiting:
                try:
                    index, item = take()
                except IndexError:
                    return
                results[index] = work(item)
        finally:
            waiting.clear()  # so that an error or Ctrl-C stops the others

    # The caller works too, from the front, since its memory is warm and a new thread's is not.
    with ThreadPoolExecutor(n_threads - 1) as pool:
        helpers = [pool.submit(take_turns, waiting.pop) for _ in range(n_threads - 1)]
        take_turns(waiting.popleft)
    for helper in helpers:
        helper.result()
    return results


def in_order(
    work: Callable[[T], Any], items: Iterable[T], n_jobs: int | None
) -> Generator[Any, None, None]:
    """As `for_each`, but yielding results, with only a few of them in memory at a time."""
    n_threads = thread_count(n_jobs)
    if n_threads <= 1:
        yield from map(work, items)
        return
    pool, pending = ThreadPoolExecutor(n_threads), deque[Future]()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > n_threads + 2:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def blas_on_one_thread() -> AbstractContextManager[Any]:
    """Stop BLAS's threads from spinning, which slows a solve many times over on a busy machine.

    The limit is global, so it is set only if no other thread exists that could notice.
    """
    if threading.active_count() > 1:
        return nullcontext()
    import scipy.linalg  # noqa: F401  Its own BLAS has to be loaded to be limited.
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def interruptibly(call: Callable[[], Any]) -> Any:
    """Wait for a call in another thread, for libraries that do not look for Ctrl-C."""
    # An executor's thread is joined at exit, where the library would abort if it were torn down.
    executor = ThreadPoolExecutor(1)
    future = executor.submit(call)
    executor.shutdown(wait=False)
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


@cache
def _cpu_count() -> int:
    from joblib import cpu_count  # which is a tenth of the command's time to import

    return int(cpu_count())
