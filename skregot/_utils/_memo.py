"""Small caches keyed on the contents of arrays."""

import hashlib
from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def digest(*values: Any) -> str:
    """Return a SHA-256 hash of arrays' shapes, dtypes and entries, of scalars, and of tuples."""
    hasher = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            hasher.update(f"{value.shape}{value.dtype}".encode())
            hasher.update(np.ascontiguousarray(value).data)
        else:
            hasher.update(f"({digest(*value) if isinstance(value, tuple) else value!r})".encode())
    return hasher.hexdigest()


class Memo(Generic[T]):
    """Keeps the most recently used values. It has no lock, which a fork could leave held."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[object, T] = {}

    def get(self, key: object, compute: Callable[[], T]) -> T:
        value = self._values.get(key)
        if value is None:
            value = compute()
        self._values.pop(key, None)
        self._values[key] = value
        for stale in list(self._values)[: -self._size]:
            self._values.pop(stale, None)
        return value

    def clear(self) -> None:
        self._values.clear()


MEMOS: list[Memo[Any]] = []  # of the `memoized` functions, for a benchmark to clear


def memoized(size: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Keep the last results of a pure function, whose arguments are what `digest` takes.

    It is for the steps that the candidates of a grid search have in common, so `size` allows for
    each fold's fit and score. Callers get copies, so no result depends on what came before.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        MEMOS.append(memo := Memo[tuple[T]](size))

        @wraps(function)
        def remembered(*arguments: P.args, **options: P.kwargs) -> T:
            key = digest(*arguments, *options.items())
            return deepcopy(memo.get(key, lambda: (function(*arguments, **options),))[0])

        return remembered

    return decorate
