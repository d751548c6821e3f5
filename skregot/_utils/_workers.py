"""Sharing out whole pictures or files, on threads or on the backend that a user chose in joblib."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from queue import SimpleQueue
from threading import Thread
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def shared_out(work: Callable[[T], R], items: Iterable[T], n_jobs: int | None) -> Iterator[R]:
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


def _on_threads(work: Callable[[T], R], items: Iterable[T], n_threads: int) -> Iterator[R]:
    """One slow item holds up no others. The threads are daemons, so Ctrl-C waits for none."""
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
