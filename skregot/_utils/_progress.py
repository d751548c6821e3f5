"""Progress bars. One that is not shown is never made, since tqdm starts a thread for it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


@contextmanager
def progress_bar(
    label: str, total: int | None, shown: bool, unit: str = "picture", anywhere: bool = False
) -> Iterator[Callable[..., object]]:
    """Yield the function that advances a bar, by 1 or by its argument.

    The bar is drawn if it is `shown` and standard error is a terminal. With `anywhere`, it is drawn
    in notebooks and logs too.
    """
    if not shown:
        yield lambda count=1: None
        return
    with tqdm(
        desc=label,
        total=total,
        unit=unit,
        unit_scale=unit == "pixel",
        leave=False,
        disable=False if anywhere else None,
    ) as bar:
        yield bar.update


def with_progress(
    items: Iterable[T],
    label: str,
    total: int | None,
    shown: bool,
    unit: str = "picture",
    anywhere: bool = False,
) -> Iterator[T]:
    """Yield the items, and count them in a `progress_bar`."""
    with progress_bar(label, total, shown, unit, anywhere) as advance:
        for item in items:
            yield item
            advance()
