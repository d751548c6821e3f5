"""A frame seen at a fixed grid of points, by which it is compared with its neighbours in time."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skregot.color._background import Background
from skregot.color._highlights import are_highlights
from skregot.color._picture import Picture
from skregot.color._scale import Scale

SIDE = 96
# Off the regular grid, which stripes could lock on to.
_PLACES = (np.arange(SIDE) + np.random.default_rng(0).random((2, SIDE))) / SIDE
_FLAT = 1e-3  # the spread, over the mean, below which a frame shows nothing


def sketch_axes(height: int, width: int) -> tuple[NDArray, NDArray]:
    return (_PLACES[0] * height).astype(np.intp), (_PLACES[1] * width).astype(np.intp)


class Sketch:
    def __init__(self, points: Picture, scale: Scale, background: Background | None) -> None:
        values, _, hidden = points.chunk((slice(None),))
        colors = scale.to_unit(values[:, : points.n_channels])
        self.used = np.ones(len(colors), bool) if hidden is None else ~hidden
        colors[~self.used] = 0
        if background:
            self.used &= ~background.holds(colors)
        if scale.highlights:
            self.used[self.used] = ~are_highlights(colors[self.used], scale.highlights)
        self.channels = np.ascontiguousarray(colors.T, np.float32)  # (d, SIDE²)
        shown = self.channels[:, self.used].astype(float)
        self.spread = float(np.sqrt(shown.var(axis=1).mean())) if shown.shape[1] >= 32 else 0.0
        self.is_flat = not self.spread or self.spread <= _FLAT * np.abs(shown).mean()

    @property
    def colors(self) -> NDArray:
        return self.channels.T[self.used]

    @cached_property
    def order(self) -> NDArray:
        return self.channels.argsort(axis=1).astype(np.uint16)

    def unlikeness(self, other: "Sketch") -> float:
        """Return about 0 for one view in any light, and about 1 for unrelated ones."""
        if self.channels.shape != other.channels.shape:
            return 2.0
        return 1 - float(np.mean(self._layout * other._layout))

    @cached_property
    def _layout(self) -> NDArray:
        """Coarse shapes, which bear motion, and finer ones, which tell two landscapes apart."""
        fine = self.channels.reshape(-1, 8, 3, SIDE // 24, 8, 3, SIDE // 24).mean(axis=(3, 6))
        coarse = fine.mean(axis=(2, 4), keepdims=True)
        parts = [np.broadcast_to(coarse, fine.shape), fine - coarse]
        flat = np.array([part.reshape(len(fine), -1) for part in parts])
        flat -= flat.mean(axis=2, keepdims=True)
        # A channel that shows nothing, as a blown one does, should not count against the others.
        flat /= (
            flat.std(axis=2, keepdims=True) + 0.05 * flat.std(axis=(1, 2), keepdims=True) + 1e-12
        )
        return flat / (np.sqrt(np.mean(flat**2)) + 1e-12)
