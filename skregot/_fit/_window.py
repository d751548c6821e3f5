"""The way in which each frame goes to the barycenter of its neighbours in time."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import tee

import numpy as np
from numpy.typing import NDArray

from skregot._fit._flicker import Steadied, steadied
from skregot._fit._parameters import NormalizerParameters
from skregot._fit._recipe import Recipe
from skregot._fit._subject import Footage, Subject
from skregot._fit._way import Door, Goal, Member, Normalization, Way
from skregot.color._channels import with_channels
from skregot.color._curves import KNOT_MASSES
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.color._sketch import Sketch


class Window(Way[Sketch]):
    """The stills of a fit are one sequence. A clip is another, which `maps_for` steadies."""

    def __init__(self, recipe: Recipe[NormalizerParameters], window: int) -> None:
        super().__init__(recipe)
        self._window = window

    def summarize(self, footage: Footage) -> list[Sketch]:
        return [] if footage.is_sequence else [next(footage.frames()).sketch()]

    def summarize_each(self, subjects: Iterable[Subject], n_jobs: int | None) -> Iterator[Sketch]:
        return (subject.sketch() for subject in subjects)

    def fit(self, members: Iterable[Member[Sketch]], door: Door) -> Normalization:
        # Sketches stream through, and only those near the frame in hand stay in memory.
        stills, labels = tee(member for member in members if member.summaries)
        frames = ((still.summaries[0], still.weight) for still in stills)
        curves = steadied(frames, self._window, self.recipe.parameters.n_jobs)
        maps: dict[Hashable, list[ColorMap]] = {
            still.key: [self._map_of(curve)] for curve, still in zip(curves, labels, strict=True)
        }
        goal, energy = _mean_curves([color_map for (color_map,) in maps.values()])
        return Normalization(goal, maps, np.array([energy]), converged=True)  # it is a closed form

    def maps_for(
        self, subjects: Iterable[Subject], goal: Goal, known: Sequence[ColorMap], n_jobs: int | None
    ) -> Sequence[ColorMap]:
        frames = ((subject.sketch(), 1.0) for subject in subjects)
        maps = [self._map_of(curve) for curve in steadied(frames, self._window, n_jobs)]
        # Weights belong to the frames that they were given for, and to no others.
        is_fitted = len(maps) == len(known) and all(map(_is_of_same_frame, maps, known))
        return known if is_fitted else maps

    def color_map(self, palette: Palette, displacements: NDArray) -> ColorMap:
        return super().color_map(palette, displacements)._replace(interpolation="curves")

    def _map_of(self, frame: Steadied) -> ColorMap:
        return self.color_map(frame.knots, frame.moves)


def _is_of_same_frame(first: ColorMap, second: ColorMap) -> bool:
    same_shape = first.colors.shape == second.colors.shape
    return same_shape and np.allclose(first.colors, second.colors, rtol=1e-6, atol=0)


def _mean_curves(maps: list[ColorMap]) -> tuple[Goal, float]:
    """Return the mean of the frames' knots, and the mean of their squared moves."""
    d = max((color_map.colors.shape[1] for color_map in maps), default=0)
    shown = [color_map for color_map in maps if len(color_map.colors)]
    # Files with other bands than the rest are shots of their own, and have no place in a mean.
    shown = [m for m in shown if m.colors.shape[1] in (1, d)]
    if not shown:
        return Goal(np.empty((0, d)), np.empty(0)), 0.0
    knots = np.mean([with_channels(color_map.colors, d) for color_map in shown], axis=0)
    masses = KNOT_MASSES * len(knots)
    energy = np.mean([masses @ (color_map.displacements**2).sum(axis=1) for color_map in shown])
    return Goal(knots, masses), float(energy)
