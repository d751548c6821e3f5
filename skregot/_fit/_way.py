"""What every way of normalising does: summarise pictures, find their goal, and map them to it."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from numpy.typing import NDArray

from skregot._fit._parameters import NormalizerParameters
from skregot._fit._recipe import Recipe
from skregot._fit._subject import Footage, Subject
from skregot.color._map import ColorMap
from skregot.color._palette import Palette

Summary = TypeVar("Summary")  # of one frame: small, and fit to be sent between processes


class Member(NamedTuple, Generic[Summary]):
    """A still or a clip that takes part in a fit."""

    key: Hashable
    summaries: list[Summary]  # of the frames that speak for it
    weight: float


class Goal(NamedTuple):
    colors: NDArray
    masses: NDArray  # summing to their number
    icc: bytes | None = None

    @property
    def palette(self) -> Palette:
        return Palette(self.colors, self.masses / len(self.masses))


class Normalization(NamedTuple):
    goal: Goal
    maps: dict[Hashable, list[ColorMap]]  # by a member's key, one for each of its summaries
    energies: NDArray
    converged: bool


class Way(Generic[Summary]):
    def __init__(self, recipe: Recipe[NormalizerParameters]) -> None:
        self.recipe = recipe

    def summarize(self, footage: Footage) -> list[Summary]:
        """Summarise a still, or those frames of a clip that shape the goal."""
        raise NotImplementedError

    def summarize_each(self, subjects: Iterable[Subject], n_jobs: int | None) -> Iterator[Summary]:
        raise NotImplementedError

    def check_beside(self, summaries: list[Summary], first: list[Summary]) -> None:
        """Raise a ValueError if a member cannot be in one fit with the first."""

    def fit(
        self, members: Iterable[Member[Summary]], on_round: Callable[[], object] | None = None
    ) -> Normalization:
        """`on_round` is called after each round of a search, if the way has any."""
        raise NotImplementedError

    def maps_for(
        self, subjects: Iterable[Subject], goal: Goal, known: Sequence[ColorMap], n_jobs: int | None
    ) -> Iterable[ColorMap]:
        """Return a map for each subject. Those that the fit saw get theirs from `known`."""
        raise NotImplementedError

    def color_map(self, palette: Palette, displacements: NDArray) -> ColorMap:
        return self.recipe.color_map(palette, displacements)
