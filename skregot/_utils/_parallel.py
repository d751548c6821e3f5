"""The package's parallel maps, and how many threads they use.

- `thread_map` is for short, equal tasks, such as the chunks of an image. The caller works too.
- `thread_imap` is for a stream, such as tiles or frames. Few results are in memory at a time.
- `joblib_map` is for whole images or files. It follows the backend that a user chose in joblib.
"""

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import cache, partial
from itertools import chain, count, islice, takewhile
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

T = TypeVar("T")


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


def thread_map(work: Callable[[T], Any], items: Sequence[T], n_jobs: int | None) -> list[Any]:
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


def thread_imap(
    work: Callable[[T], Any], items: Iterable[T], n_jobs: int | None
) -> Generator[Any, None, None]:
    """Yield ``work(item)`` in order, from threads that run only a few items ahead."""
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


R = TypeVar("R")


def joblib_map(work: Callable[[T], R], items: Iterable[T], n_jobs: int | None) -> Iterator[R]:
    """Yield ``work(item)`` in order. `n_jobs` is as in joblib, where None is usually one.

    joblib is called only for a backend of processes or machines. Merely making a `Parallel` fixes
    multiprocessing's start method, which is for the host program to choose.
    """
    if n_jobs == 1:
        return map(work, items)
    if n_jobs and n_jobs > 1 and "joblib" not in sys.modules:  # so nobody can have chosen one
        return _on_threads(work, items, n_jobs)
    from joblib import Parallel, delayed
    from joblib.parallel import SequentialBackend, ThreadingBackend, get_active_backend

    backend, configured = get_active_backend(prefer="threads")
    if type(backend) in (ThreadingBackend, SequentialBackend):
        n_threads = backend.effective_n_jobs(n_jobs or configured or 1)
        return map(work, items) if n_threads == 1 else _on_threads(work, items, n_threads)
    can_stream = backend.supports_return_generator
    parallel = Parallel(n_jobs, return_as="generator" if can_stream else "list")
    return iter(parallel(delayed(work)(item) for item in items))


def joblib_map_quick(
    work: Callable[[T], R], items: Iterable[T], n_jobs: int | None, most: int = 8
) -> Iterator[R]:
    """As `joblib_map`, for items of a few milliseconds each, of which a task takes up to `most`.

    The first tasks are smaller, so that a short list is shared out too.
    """
    items = iter(items)
    chunks = takewhile(bool, (list(islice(items, min(1 + k // 8, most))) for k in count()))
    return chain.from_iterable(joblib_map(partial(_map_chunk, work), chunks, n_jobs))


def _map_chunk(work: Callable[[T], R], items: list[T]) -> list[R]:
    return [work(item) for item in items]


def _on_threads(work: Callable[[T], R], items: Iterable[T], n_threads: int) -> Iterator[R]:
    """Map on daemon threads, so that Ctrl-C waits for none. One slow item blocks no other."""
    tasks: SimpleQueue[tuple[Future[R], T] | None] = SimpleQueue()
    threads: list[Thread] = []
    pending: deque[Future[R]] = deque()
    unfinished: set[Future[R]] = set()
    try:
        for item in items:
            future: Future[R] = Future()
            tasks.put((future, item))
            pending.append(future)
            unfinished.add(future)
            if len(threads) < n_threads:
                threads.append(Thread(target=_serve, args=(work, tasks), daemon=True))
                threads[-1].start()
            if len(unfinished) >= 2 * n_threads:  # items may be large, so few are taken ahead
                unfinished = wait(unfinished, return_when=FIRST_COMPLETED).not_done
            while pending and pending[0].done():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
        for _ in threads:
            tasks.put(None)
    for thread in threads:
        thread.join()


def _serve(work: Callable[[T], R], tasks: SimpleQueue[tuple[Future[R], T] | None]) -> None:
    for future, item in iter(tasks.get, None):
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work(item))
            except BaseException as error:  # it is raised again in the caller's thread
                future.set_exception(error)
