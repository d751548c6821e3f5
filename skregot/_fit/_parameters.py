"""Every parameter of the estimators and the commands. Quick to import, for --help.

Those with no check here are checked with others: the solver's by its `Settings`, and the weights
once the pictures are counted.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from skregot._fit._declare import Declared, Flag, parameter
from skregot._utils._checks import (
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    check_range,
    one_of,
    optional,
)
from skregot._utils._limits import MAX_COLORS

_MASSES = "counts", "uniform"
_INTERPOLATIONS = "smooth", "nearest"
_KAPPA = Flag(
    "k, or kx Kx ky Ky: 1 is strict, and more keeps things their own hue", nargs="+", metavar="K"
)
_LAM = Flag("lambda, or one for each side: more is smoother", nargs="+", metavar="L")


def _check_quantizer(value: Any, name: str) -> Any:
    if isinstance(value, type) or not hasattr(value, "fit"):
        raise ValueError(f"{name} must be a clusterer, such as KMeans(400); got {value!r}.")
    return value


def _check_align(value: Any, name: str) -> bool | str:
    plain = value.item() if getattr(value, "shape", None) == () else value
    return check_choice(plain, name, ("auto", True, False))


def _check_background(value: Any, name: str) -> tuple[str | tuple[float, ...], ...]:
    """Return names, hexadecimal colours, and tuples of numbers."""

    def color(item: Any) -> str | tuple[float, ...]:
        if isinstance(item, str):
            if re.fullmatch("white|black|#[0-9a-f]{6}", word := item.strip().lower()):
                return word
            item = word.strip("()[]").replace(",", " ").split()
        numbers = tuple(map(float, item if isinstance(item, Iterable) else [item]))
        if not numbers or not all(map(math.isfinite, numbers)):
            raise ValueError
        return numbers

    plain = value.tolist() if hasattr(value, "tolist") else value
    if plain in ("none", ["none"]) or plain in ([], ()):
        return ()
    for items in ([plain], plain):  # one colour, or a list of them
        with suppress(TypeError, ValueError):
            return tuple(map(color, items if isinstance(items, list | tuple) else [items]))
    raise ValueError(
        f"{name} must be 'white', 'black', a colour such as (244, 244, 244) or '#f4f4f4', or a "
        f"list of them; got {value!r}."
    )


def _truth(word: str) -> bool | str:
    known = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    return (known | {"1": True, "0": False}).get(word.lower(), word.lower())


@dataclass(frozen=True)
class PaletteParameters(Declared):
    n_colors: int = parameter(
        400, check_integer, Flag("the size of each palette", type=int, metavar="N")
    )
    quantizer: Any = parameter(None, optional(_check_quantizer))
    data_range: Any = parameter(
        "auto",
        check_range,
        Flag("[minimum] maximum of files deeper than 8 bits", nargs="+", metavar="VALUE"),
    )
    n_jobs: int | None = parameter(None, check_n_jobs)
    random_state: Any = parameter(
        0, flag=Flag("picks the sample of pixels", "--seed", type=int, metavar="N")
    )

    def __post_init__(self) -> None:
        name, size = "n_colors", self.n_colors
        if self.quantizer is not None:
            name, size = "The quantizer's n_clusters", getattr(self.quantizer, "n_clusters", 1) or 1
        if size > MAX_COLORS:
            raise ValueError(
                f"{name} is {size}, past the palette's limit of {MAX_COLORS}. Use fewer."
            )


@dataclass(frozen=True)
class Parameters(PaletteParameters):
    """What transfer and normalisation share."""

    strength: float = parameter(
        1.0,
        check_number,
        Flag("the share of the change to apply", everyday=True, type=float, metavar="S"),
    )
    regrain: float = parameter(
        0,
        check_number,
        Flag(
            "restore the source's own fine detail; 1 is the usual amount",
            everyday=True,
            type=float,
            metavar="AMOUNT",
        ),
    )
    lightness: float = parameter(
        1,
        check_number,
        Flag(
            "the share of the change in lightness; 0 changes colour only",
            everyday=True,
            type=float,
            metavar="S",
        ),
    )
    background: Any = parameter(
        None,
        optional(_check_background),
        Flag(
            "white, black, R,G,B or '#RRGGBB': colours to leave as they are",
            everyday=True,
            action="extend",
            nargs="+",
            metavar="COLOUR",
        ),
    )
    align: bool | str = parameter(
        "auto",
        _check_align,
        Flag(
            "auto, true or false: take out the global change first",
            type=_truth,
            nargs="?",
            const=True,
            metavar="WHEN",
        ),
    )
    kappa: Any = parameter(None)
    lam: Any = parameter(None)
    p: int = parameter(
        2, flag=Flag("the penalty's power; 1 is total variation", type=int, choices=(1, 2))
    )
    q: int = parameter(2, flag=Flag("the penalty's norm", type=int, choices=(1, 2)))
    n_neighbors: int = parameter(4, flag=Flag("the edges from each colour", type=int, metavar="N"))
    mass: str = parameter(
        "counts", one_of(_MASSES), Flag("uniform is the paper's", choices=_MASSES)
    )
    interpolation: str = parameter(
        "smooth", one_of(_INTERPOLATIONS), Flag("nearest is the paper's", choices=_INTERPOLATIONS)
    )
    solver: str = parameter(
        "auto", flag=Flag("auto, primal-dual, interior-point, frank-wolfe or lp", metavar="NAME")
    )
    tol: float = parameter(1e-3, flag=Flag("the relative gap at which to stop", type=float))
    max_iter: int | None = parameter(
        None, flag=Flag("the solver's most iterations", type=int, metavar="N")
    )
    verbose: int = parameter(
        0, flag=Flag("show the solver's progress", "-v", "--verbose", action="count")
    )


@dataclass(frozen=True)
class TransferParameters(Parameters):
    kappa: Any = parameter((1, 1, 0.8, 1.08), flag=_KAPPA)
    lam: Any = parameter(1e-2, flag=_LAM)
    # None follows data_range, so "auto" has to stay distinct from it.
    reference_range: Any = parameter(
        None,
        optional(lambda value, name: check_range(value, name) or "auto"),
        Flag("--data-range for the reference alone", nargs="+", metavar="VALUE"),
    )

    @property
    def range_beside_reference(self) -> tuple[float, float] | None:
        """The stated range that the reference's values are measured against."""
        if self.reference_range is None:
            return self.data_range
        return check_range(self.reference_range, "reference_range")


@dataclass(frozen=True)
class NormalizerParameters(Parameters):
    kappa: Any = parameter(1.0, flag=_KAPPA)
    lam: Any = parameter(1e-4, flag=_LAM)
    weights: Any = parameter(
        None,
        flag=Flag(
            "how much each picture shapes the palette", everyday=True, nargs="+", metavar="W"
        ),
    )
    window: int | None = parameter(
        None,
        optional(check_integer),
        Flag("even out flicker over this many frames", everyday=True, type=int, metavar="N"),
    )
    max_rounds: int = parameter(
        100, check_integer, Flag("the barycenter's most rounds", type=int, metavar="N")
    )
