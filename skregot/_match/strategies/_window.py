"""The normalisation of a sequence: each frame goes to the barycenter of its neighbours in time."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, repeat, tee
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import FitConfig
from skregot._fit._frame import Frame, FrameSequence, Loader
from skregot._fit._parameters import NormalizerParameters
from skregot._fit._warnings import LOCAL_NEEDS_IMAGES, NO_FLICKER
from skregot._match.strategies._base import Maps, Member, Normalization, Strategy, Target
from skregot._match.video._deflicker import deflicker
from skregot._match.video._local_flicker import FlowThumbnail, deflicker_locally, flow_thumbnail_of
from skregot._utils._messages import warn
from skregot.color._curves import KNOT_MASSES
from skregot.color._map import ColorMap
from skregot.color._palette import Palette
from skregot.color._picture import with_channels
from skregot.color._thumbnail import Thumbnail


class FrameSummary(NamedTuple):
    """The thumbnails by which a frame is compared with its neighbours."""

    thumbnail: Thumbnail
    flow_thumbnail: FlowThumbnail | None  # for `local`


class WindowStrategy(Strategy[FrameSummary]):
    """Deflickers sequences. The stills of a fit are one sequence, and each clip is another."""

    def __init__(self, config: FitConfig[NormalizerParameters], window: int) -> None:
        super().__init__(config)
        self._window = window

    def summarize(self, sequence: FrameSequence) -> list[FrameSummary]:
        return [] if sequence.is_sequence else [self._summary(next(sequence.frames()))]

    def summarize_each(self, images: Iterable[Frame], n_jobs: int | None) -> Iterator[FrameSummary]:
        return map(self._summary, images)

    def fit(self, members: Iterable[Member[FrameSummary]], loader: Loader) -> Normalization:
        # Thumbnails are streamed, and only those near the current frame stay in memory.
        stills, for_weights, for_keys = tee((member for member in members if member.summaries), 3)
        frames = (still.summaries[0] for still in stills)
        weights = (s.weight for s in for_weights)
        found = self._maps(frames, weights, self.config.parameters.n_jobs)
        maps = {still.key: [color_map] for color_map, still in zip(found, for_keys, strict=True)}
        in_order = [color_map for (color_map,) in maps.values()]
        if not any(fitted.moves_anything for fitted in in_order) and _tones_jump(in_order):
            warn([NO_FLICKER])
        target, energy = _mean_curves(in_order)
        # The curves have a closed form, so there is nothing to converge.
        return Normalization(target, maps, np.array([energy]), converged=True)

    def maps_for(
        self, images: Iterable[Frame], target: Target, known: Maps, n_jobs: int | None
    ) -> Sequence[ColorMap]:
        maps = list(self._maps(map(self._summary, images), repeat(1.0), n_jobs))
        # Weights belong to the frames that they were given for, and to no others.
        is_fitted = len(maps) == len(known) and all(map(_is_of_same_frame, maps, known))
        return known if is_fitted else maps

    def maps_of_clip(
        self, clip: FrameSequence, target: Target, known: Maps, n_jobs: int | None
    ) -> Iterable[ColorMap]:
        maps = self._maps(map(self._summary, clip.frames()), repeat(1.0), n_jobs)
        # A long clip's gain fields would fill the memory, so they are found as it is written.
        return maps if self.config.parameters.local else list(maps)

    def color_map(self, palette: Palette, displacements: NDArray) -> ColorMap:
        return super().color_map(palette, displacements)._replace(interpolation="curves")

    def _summary(self, image: Frame) -> FrameSummary:
        if not self.config.parameters.local:
            return FrameSummary(image.thumbnail(), None)
        if image.is_table:
            raise ValueError(LOCAL_NEEDS_IMAGES)
        return FrameSummary(image.thumbnail(), flow_thumbnail_of(image))

    def _maps(
        self, frames: Iterable[FrameSummary], weights: Iterable[float], n_jobs: int | None
    ) -> Iterator[ColorMap]:
        """Yield each frame's map.

        Any gain field is found first, and the curves correct the rest.
        """
        corrected: Iterable[tuple[Thumbnail, NDArray | None]] = (
            (thumbnail, None) for thumbnail, _ in frames
        )
        if self.config.parameters.local:
            corrected = deflicker_locally(frames, self._window, n_jobs)
        for_curves, for_maps = tee(corrected)
        thumbnails = (thumbnail for thumbnail, _ in for_curves)
        curves = deflicker(zip(thumbnails, weights, strict=False), self._window, n_jobs)
        for frame, (_, gain_field) in zip(curves, for_maps, strict=True):
            yield self.color_map(frame.knots, frame.moves)._replace(gain_field=gain_field)


_JUMP = 0.05  # the mean change in a frame's knots, over their largest, that no pan or fade makes


def _tones_jump(maps: list[ColorMap]) -> bool:
    """Return True if most frames' tones are far from the next one's, unlike steady footage's."""
    jumps = [
        knots.shape != next_knots.shape
        or np.abs(knots - next_knots).mean() > _JUMP * np.abs(knots).max()
        for knots, next_knots in pairwise(
            color_map.colors for color_map in maps if len(color_map.colors)
        )
    ]
    return 2 * sum(jumps) > len(jumps)


def _is_of_same_frame(first: ColorMap, second: ColorMap) -> bool:
    same_shape = first.colors.shape == second.colors.shape
    return same_shape and np.allclose(first.colors, second.colors, rtol=1e-6, atol=0)


def _mean_curves(maps: list[ColorMap]) -> tuple[Target, float]:
    """Return the mean of the frames' knots, and the mean of their squared moves."""
    d = max((color_map.colors.shape[1] for color_map in maps), default=0)
    shown = [color_map for color_map in maps if len(color_map.colors)]
    # Files with other bands than the rest are shots of their own, and are left out of the mean.
    shown = [m for m in shown if m.colors.shape[1] in (1, d)]
    if not shown:
        return Target(np.empty((0, d)), np.empty(0)), 0.0
    knots = np.mean([with_channels(color_map.colors, d) for color_map in shown], axis=0)
    masses = KNOT_MASSES * len(knots)
    energy = np.mean([masses @ (color_map.displacements**2).sum(axis=1) for color_map in shown])
    return Target(knots, masses), float(energy)
