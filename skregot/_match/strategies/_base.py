"""The interface of a normalisation strategy: summarise images, fit a target, and map them to it."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._config import FitConfig
from skregot._fit._frame import Frame, FrameSequence, Loader
from skregot._fit._parameters import NormalizerParameters
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.color._population import Population

T = TypeVar("T")
Maps = Sequence[ColorMap]
Summary = TypeVar("Summary")  # of one frame: small, and picklable for other processes


class Member(NamedTuple, Generic[Summary]):
    """A still or a clip that takes part in a fit, under a `key` that its loader knows."""

    key: Hashable
    summaries: list[Summary]  # of the frames that represent it
    weight: float


class MosaicState(NamedTuple):
    """What a fitted mosaic keeps in order to match further images, as plain data."""

    descriptors: list[dict[str, Any]]
    overlaps: sparse.csr_array  # the fraction of each row's frame that each column's image shows


class Target(NamedTuple):
    """What images are normalised to: a palette (m, d) in the profile `icc`, and any more state."""

    colors: NDArray
    masses: NDArray  # summing to their number
    icc: bytes | None = None
    mosaic: MosaicState | None = None
    population: Population | None = None

    @property
    def palette(self) -> Palette:
        return Palette(self.colors, self.masses / len(self.masses))


class Normalization(NamedTuple):
    """The result of a fit: the target, the members' maps, and the energy of each round."""

    target: Target
    maps: dict[Hashable, list[ColorMap]]  # by a member's key, one for each of its summaries
    energies: NDArray
    converged: bool
    unmatched: Mapping[Hashable, str] = {}  # why a member was left as it is
    mosaic: MosaicState | None = None  # not in `target`, which is sent to every file's worker
    chosen: Sequence[str] = ()  # the methods that match="auto" used, the closest first


class Strategy(Generic[Summary]):
    """One method of normalisation. It reduces each frame to a `Summary`, and fits to those."""

    def __init__(self, config: FitConfig[NormalizerParameters]) -> None:
        self.config = config

    def summarize(self, sequence: FrameSequence) -> list[Summary]:
        """Summarise a still, or those frames of a clip that shape the target."""
        raise NotImplementedError

    def summarize_each(self, images: Iterable[Frame], n_jobs: int | None) -> Iterator[Summary]:
        """Yield the summary of each image, in order."""
        raise NotImplementedError

    def check_beside(self, summaries: list[Summary], first: list[Summary]) -> None:
        """Raise a ValueError if a member cannot be in one fit with the first."""

    def fit(self, members: Iterable[Member[Summary]], loader: Loader) -> Normalization:
        """Find the target, and a map for each summary. `loader` can read the members again."""
        raise NotImplementedError

    def maps_for(
        self, images: Iterable[Frame], target: Target, known: Maps, n_jobs: int | None
    ) -> Iterable[ColorMap]:
        """Return a map for each image. Those that the fit saw get theirs from `known`."""
        raise NotImplementedError

    def maps_of_clip(
        self, clip: FrameSequence, target: Target, known: Maps, n_jobs: int | None
    ) -> Iterable[ColorMap]:
        """Return a map for every frame of a member, whose summaries got the `known` ones."""
        return self.maps_for(clip.frames(), target, known, n_jobs)

    def color_map(self, palette: Palette, displacements: NDArray) -> ColorMap:
        """Rebuild a map of this strategy from a stored palette and its displacements (n, d)."""
        return self.config.color_map(palette, displacements)


def summary_weights(members: Sequence[Member]) -> NDArray:
    """Return the weight of each summary. A clip's weight is divided among its frames."""
    if not any(member.weight for member in members):
        raise ValueError("No picture with a positive weight could be read. Change the weights.")
    counts = [len(member.summaries) for member in members]
    return np.repeat(np.divide([member.weight for member in members], counts), counts)


def by_member(members: Sequence[Member], items: Iterable[T]) -> dict[Hashable, list[T]]:
    """Group items, one for each summary, by the key of their member."""
    items = iter(items)
    return {member.key: list(islice(items, len(member.summaries))) for member in members}
