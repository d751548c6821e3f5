"""Warnings that point at the user's own line."""

import inspect
import warnings
from collections.abc import Iterable


def warn(messages: Iterable[str], category: type[Warning] = UserWarning) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, category, stacklevel=_callers_level())


def _callers_level() -> int:
    """Count the calls from `warn` out to the first that is neither ours nor scikit-learn's."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("skregot", "sklearn"):
        frame, level = frame.f_back, level + 1
    return level
