"""Parameters that were set, but that the others leave with nothing to do."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skregot._fit._parameters import NormalizerParameters, PaletteParameters, Parameters

_OF_PENALTY = "p", "q", "n_neighbors"
_OF_PLANS = "kappa", "lam", "align", "mass", "interpolation", "max_rounds", *_OF_PENALTY
_OF_SOLVER = "solver", "tol", "max_iter", "verbose"
_OF_PALETTES = "n_colors", "quantizer", "random_state"


def on_idle_parameters(given: PaletteParameters, is_uniform: bool = False) -> list[str]:
    """`is_uniform` says that the reference is "uniform". What has its default was not set."""
    defaults = type(given).checked({})
    notes = []
    for names, reason in _idle(given, is_uniform):
        changed = [n for n in names if _differs(getattr(given, n), getattr(defaults, n))]
        if len(changed) == 1:
            notes.append(f"{changed[0]} has no effect {reason}. Leave it out.")
        elif changed:
            listed = f"{', '.join(changed[:-1])} and {changed[-1]}"
            notes.append(f"{listed} have no effect {reason}. Leave them out.")
    return notes


def _idle(given: PaletteParameters, is_uniform: bool) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(given, NormalizerParameters) and given.window is not None:
        names = "match", *_OF_PLANS, *_OF_SOLVER, *_OF_PALETTES
        yield names, "with a window, which finds no palette and solves no plan"
        return
    if is_uniform:
        yield ("reference_range",), "with reference='uniform', which fills the range of X"
    elif given.quantizer is not None:
        yield ("n_colors",), "with a quantizer, which has its own number of clusters"
    if isinstance(given, Parameters) and given.match == "range":
        yield ("mass",), "with match='range', which gives every kind of colour one mass"
        if isinstance(given, NormalizerParameters) and given.align:
            yield ("max_rounds",), "with match='range', whose barycenter takes two rounds"
    if isinstance(given, NormalizerParameters) and given.is_paired:
        of_plans = "kappa", "align", "mass", *_OF_PENALTY, "solver", "max_iter"
        yield of_plans, f"with match={given.match!r}, whose pairs leave no plan to be solved"
    elif isinstance(given, Parameters) and not np.any(given.lam):
        yield (*_OF_PENALTY, "solver", "max_iter"), "with lam=0, which is solved exactly"


def _differs(value: Any, default: Any) -> bool:
    if default is None:
        return value is not None
    return not np.array_equal(value, default)
