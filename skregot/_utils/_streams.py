"""Iterating over a long sequence with only a few of its items in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


def with_neighbors(items: Iterable[T], radius: int) -> Iterator[tuple[list[T], int]]:
    """Yield, for each item, the list of those within `radius` of it, and its index in that."""
    held: deque[T] = deque(maxlen=2 * radius + 1)
    waiting = 0
    for item in items:
        held.append(item)
        if waiting == radius:
            yield list(held), len(held) - 1 - radius
        else:
            waiting += 1
    for behind in range(waiting, 0, -1):
        rest = list(held)[-behind - radius :]
        yield rest, len(rest) - behind


def zip_strict(first: Iterable[T], second: Iterable[U], message: str) -> Iterator[tuple[T, U]]:
    """Zip two iterables, and raise a ValueError with this message if their lengths differ."""
    others = iter(second)
    for item in first:
        other = next(others, None)
        if other is None:
            raise ValueError(message)
        yield item, other
    if next(others, None) is not None:
        raise ValueError(message)


class StridedSample(Generic[T]):
    """At most `most` evenly spaced `items` of a stream whose length is not known in advance.

    Whenever there are too many, every other one is dropped and the stride doubles.
    """

    def __init__(self, most: int, stride: int = 1) -> None:
        self.items: list[T] = []
        self._most = most
        self._stride = stride
        self._n_offered = 0

    def offer(self, make: Callable[[], T]) -> None:
        """Count the stream's next item. `make` is called at once if it is to be kept."""
        if self._n_offered % self._stride == 0:
            self.items.append(make())
            if len(self.items) > self._most:
                self.items, self._stride = self.items[::2], 2 * self._stride
        self._n_offered += 1


def in_lists(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Yield the items in lists of `size`, of which the last may be shorter."""
    items = iter(items)
    while some := list(islice(items, size)):
        yield some
