"""Every parameter of the estimators and commands, with its default, check and type.

The presets are here too. This module imports no NumPy, since --help reads it. A parameter with no
check here is checked elsewhere: the solver's in `transport._settings`, and the weights once the
images are counted.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any, ClassVar, Literal, Self, TypedDict, get_args

from skregot._utils._checks import (
    MAX_COLORS,
    SolverName,
    check_flag,
    check_integer,
    check_n_jobs,
    check_number,
    check_range,
    one_of,
    optional,
)

Check = Callable[[Any, str], Any]  # (value, name) to the value in plain form, or ValueError


def parameter(default: Any, check: Check | None = None) -> Any:
    """Declare a dataclass field with a default and, optionally, a check."""
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Declared:
    """A set of parameters, each of which is a field made by `parameter`."""

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {declared.name: declared.default for declared in fields(cls)}

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the values that `arguments` has for these parameters, and default the others."""
        values = {}
        for declared in fields(cls):
            value = arguments.get(declared.name, declared.default)
            check = declared.metadata["check"]
            values[declared.name] = check(value, declared.name) if check else value
        return cls(**values)


MatchName = Literal["palette", "auto", "content", "overlap", "pixels", "range", "population"]
MassName = Literal["counts", "uniform"]
InterpolationName = Literal["smooth", "nearest"]
Align = bool | Literal["auto"]
KappaOption = Literal["auto"] | float | Sequence[float]
RangeOption = Literal["auto"] | float | Sequence[float]
MATCHES, MASSES, INTERPOLATIONS = map(get_args, (MatchName, MassName, InterpolationName))
SpaceName = Literal["srgb", "rec709", "p3", "rec2020", "pq", "hlg"]
# The codes of ITU-T H.273 for the primaries and the transfer of each.
SPACE_CODES = dict(
    zip(get_args(SpaceName), [(1, 13), (1, 1), (12, 13), (9, 14), (9, 16), (9, 18)], strict=True)
)


def _check_quantizer(value: Any, name: str) -> Any:
    if isinstance(value, type) or not hasattr(value, "fit"):
        raise ValueError(f"{name} must be a clusterer, such as KMeans(400); got {value!r}.")
    return value


def _check_align(value: Any, name: str) -> bool | str:
    return check_flag(value, name, ("auto",))


def _check_reference_range(value: Any, name: str) -> tuple[float, float] | str:
    """None follows data_range, so "auto" has to stay distinct from it."""
    return check_range(value, name) or "auto"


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


@dataclass(frozen=True)
class PaletteParameters(Declared):
    """The parameters of `ColorQuantizer`, which every estimator has."""

    n_colors: int = parameter(400, check_integer)
    quantizer: Any = parameter(None, optional(_check_quantizer))
    data_range: Any = parameter("auto", check_range)
    n_jobs: int | None = parameter(None, check_n_jobs)
    random_state: Any = parameter(0)

    def __post_init__(self) -> None:
        name = "n_colors"
        size = self.n_colors
        if self.quantizer is not None:
            name = "The quantizer's n_clusters"
            size = getattr(self.quantizer, "n_clusters", 1) or 1
        if size > MAX_COLORS:
            raise ValueError(
                f"{name} is {size}, past the palette's limit of {MAX_COLORS}. Use fewer."
            )


@dataclass(frozen=True)
class Parameters(PaletteParameters):
    """The parameters that transfer and normalisation have in common."""

    palette_kappa: ClassVar[Any]  # what kappa="auto" means by palette

    match: MatchName = parameter("palette", one_of(MATCHES))
    strength: float = parameter(1.0, check_number)
    regrain: float = parameter(0, check_number)
    local: float = parameter(0, check_number)
    lightness: float = parameter(1, check_number)
    background: Any = parameter(None, optional(_check_background))
    align: Align = parameter("auto", _check_align)
    kappa: Any = parameter("auto")
    lam: Any = parameter(None)
    p: int = parameter(2)
    q: int = parameter(2)
    n_neighbors: int = parameter(4)
    mass: MassName = parameter("counts", one_of(MASSES))
    interpolation: InterpolationName = parameter("smooth", one_of(INTERPOLATIONS))
    solver: SolverName = parameter("auto")
    tol: float = parameter(1e-2)
    max_iter: int | None = parameter(None)
    verbose: int = parameter(0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.local and not self.compares_positions:
            raise ValueError(
                "local has to compare the same point in two pictures. Set match to 'pixels' or "
                "'overlap', or let 'auto' choose (--match auto). Otherwise give the normaliser a "
                "window, or leave local at 0."
            )

    @property
    def resolved_kappa(self) -> Any:
        """`kappa`, with "auto" resolved to `palette_kappa` or, by any other match, to no bound."""
        if not isinstance(self.kappa, str) or self.kappa != "auto":
            return self.kappa
        return self.palette_kappa if self.match == "palette" else math.inf

    @property
    def is_paired(self) -> bool:
        """Whether the fit uses correspondences."""
        return self.match not in ("palette", "range", "population")

    @property
    def seeks_overlaps(self) -> bool:
        """Whether images are registered, to find what part of a view they have in common."""
        return self.match in ("overlap", "auto")

    @property
    def may_use_content(self) -> bool:
        """Whether images with no view in common are paired by their content."""
        return self.match in ("content", "auto")

    @property
    def compares_positions(self) -> bool:
        """Whether images are compared position by position, as `local` requires."""
        return self.is_paired and self.match != "content"


@dataclass(frozen=True)
class TransferParameters(Parameters):
    """The parameters of `RegularizedOTColorTransfer` and `transfer_files`."""

    palette_kappa = 1, 1, 0.8, 1.08

    lam: Any = parameter(1e-2)
    reference_range: Any = parameter(None, optional(_check_reference_range))

    @property
    def range_beside_reference(self) -> tuple[float, float] | None:
        """The stated range that applies to the reference, or None if it is to be guessed."""
        if self.reference_range is None:
            return self.data_range
        return check_range(self.reference_range, "reference_range")


@dataclass(frozen=True)
class NormalizerParameters(Parameters):
    """The parameters of `OTBarycenterNormalizer` and `normalize_files`."""

    palette_kappa = 1.0

    lam: Any = parameter(1e-4)
    weights: Any = parameter(None)
    window: int | None = parameter(None, optional(check_integer))
    subsample: int | None = parameter(None, optional(check_integer))
    max_rounds: int = parameter(100, check_integer)

    @property
    def fine_tol(self) -> float:
        """The tolerance for rounds that converge slowly, where a small step proves little."""
        return max(self.tol / 10, min(self.tol, 1e-3))

    @property
    def is_paired(self) -> bool:
        return super().is_paired and self.window is None

    @property
    def maps_each_alone(self) -> bool:
        """Whether an image's map depends on the target alone, and not on its neighbours."""
        return not self.is_paired and self.window is None

    @property
    def compares_positions(self) -> bool:
        return super().compares_positions or self.window is not None


class _Keywords(TypedDict, total=False):
    """`Parameters` as keyword arguments, for type checkers. A test keeps the two in step."""

    n_colors: int
    quantizer: Any
    data_range: RangeOption
    n_jobs: int | None
    random_state: int
    match: MatchName
    strength: float
    regrain: float
    local: float
    lightness: float
    background: Any
    align: Align
    kappa: KappaOption
    lam: float | Sequence[float]
    p: int
    q: int
    n_neighbors: int
    mass: MassName
    interpolation: InterpolationName
    solver: SolverName
    tol: float
    max_iter: int | None
    verbose: int


class TransferKeywords(_Keywords, total=False):
    """The estimator's parameters that `transfer_files` takes."""

    reference_range: RangeOption | None


class NormalizerKeywords(_Keywords, total=False):
    """The estimator's parameters that `normalize_files` takes."""

    weights: Any
    window: int | None
    subsample: int | None
    max_rounds: int


def _read_only(**items: Any) -> Mapping[str, Any]:
    return MappingProxyType(items)


PRESETS: Mapping[str, Mapping[str, Any]] = _read_only(
    scene=_read_only(kappa=1, lam=1e-4),
    look=_read_only(kappa=(1, 1, 0.8, 1.08), lam=1e-2, regrain=1),
    partial=_read_only(kappa=1.3, lam=3e-3),
    slides=_read_only(match="range"),
)
