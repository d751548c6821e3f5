"""The interface of a `match`: a `Fitter` reads `Inputs`, and returns a `Transfer`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._config import Colors, FitConfig, Reference
from skregot._fit._frame import Frame
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.transport._solve import TransportResult


class Correspondences(NamedTuple):
    """Pairs of colours (n, d) on the unit scale, both in the source's channels and profile."""

    source: NDArray
    reference: NDArray
    patches: NDArray  # (n,): each pair's patch number, or -1 in a table
    positions: NDArray  # (n, 2), as fractions of the source's width and height
    size: tuple[int, int]  # the width and height of the source, or of the first of several
    match: str = "overlap"  # how they were found: "pixels", "overlap" or "content"
    is_unconfirmed: bool = False  # from georeferencing that neither detail nor keypoints confirm

    @property
    def is_table(self) -> bool:
        return bool((self.patches < 0).any())

    def only(self, index: NDArray | slice) -> "Correspondences":
        source, reference, patches, positions = (part[index] for part in self[:4])
        return Correspondences(source, reference, patches, positions, *self[4:])


class PairingOutcome(NamedTuple):
    """How a frame was paired with its reference, or why it was not."""

    match: str  # "pixels", "overlap" or "content", or "" if there are no pairs
    fraction: float = 0.0  # of the source's frame that the reference shows too
    failure: str = ""  # a message if there are no pairs and the source is not blank


class Pairing(NamedTuple):
    """The correspondences of one frame and its reference, with the outcome of the search."""

    pairs: Correspondences
    outcome: PairingOutcome


class Inputs(NamedTuple):
    """A source and its reference, in the two forms that fitters read. Each is made if asked for."""

    palettes: Callable[[], tuple[Colors, Reference]]
    pairings: Callable[[], Sequence[Pairing]]  # from `Fitter.pair`, for some of the source's frames


class Transfer(NamedTuple):
    """A fitted map, with what the estimator reports of its fit."""

    color_map: ColorMap
    match: str  # the one that gave the map, which is never "auto"
    target: Palette  # the reference's, in the source's channels and profile
    result: TransportResult  # the plan from the map's palette to `target`
    reference_sample: NDArray  # (n, d), against which results are scored
    notes: list[str]  # warnings for the user
    outcomes: Sequence[PairingOutcome] = ()  # of each frame, if pixels were paired


class Fitter:
    """One `match`: a method of fitting a colour map from a source to a reference."""

    def __init__(self, config: FitConfig) -> None:
        self.config = config

    def fit(self, inputs: Inputs) -> Transfer:
        """Fit one map. That of a source that is blank, or could not be paired, changes nothing."""
        raise NotImplementedError

    def pair(self, source: Frame, reference: Frame, seed: int, size: int) -> Pairing:
        """Find about `size` correspondences. Only a fitter that reads `pairings` has to."""
        raise NotImplementedError


def coupling(source: Palette, target: Palette, columns: NDArray) -> TransportResult:
    """Return the plan that sends all of the source colour i to the target colour ``columns[i]``.

    It stands in for the solver's result where no plan is solved, so it has a cost but no bound.
    """
    n = len(source.colors)
    sent = n * source.masses
    plan = sparse.csr_array((sent, columns, np.arange(n + 1)), shape=(n, len(target.colors)))
    cost = float(sent @ ((source.colors - target.colors[columns]) ** 2).sum(axis=1))
    return TransportResult(plan, cost, np.nan, 1, True, np.array([[1, cost, np.nan]]))
