"""The lightings of a group, which take each picture to the mean of its neighbours at each place."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from skregot._fit._local._field import Field
from skregot._fit._mosaic._links import Link
from skregot._fit._pairing._overlap import Size
from skregot._fit._pairing._patches import kept_apart
from skregot._utils._threads import for_each
from skregot.color._lighting import lit_colors


class Lightings:
    def __init__(self, sizes: Sequence[Size], links: Sequence[Link], shares: NDArray) -> None:
        self._sizes, self._unlit, self._shares = sizes, links, shares
        self.each: list[NDArray | None] = [None] * len(sizes)
        # For each picture, the numbers of its links and which end of them it is.
        self._sides: list[list[tuple[int, int]]] = [[] for _ in sizes]
        for number, link in enumerate(links):
            for side, picture in enumerate(link.ends):
                self._sides[picture].append((number, side))

    def refit(
        self, lit: Sequence[Link], mapped: Sequence[Link], width: float, n_jobs: int | None
    ) -> list[Link]:
        """Take the links before and after the colour maps. Return them as they are lit now."""
        self.each = for_each(
            lambda picture: self._refitted(picture, lit, mapped, width),
            range(len(self.each)),
            n_jobs,
        )
        relit = []
        for link, judged in zip(self._unlit, mapped, strict=True):
            lightings = (self.each[picture] for picture in link.ends)
            colors = np.array(
                list(map(lit_colors, lightings, link.colors, link.places)), np.float32
            )
            relit.append(link._replace(colors=colors, weights=judged.weights))
        return relit

    def _refitted(
        self, picture: int, lit: Sequence[Link], mapped: Sequence[Link], width: float
    ) -> NDArray | None:
        parts, patches = [], []
        for number, side in self._sides[picture]:
            link = mapped[number]
            own, other = self._shares[[link.ends[side], link.ends[1 - side]]]
            part_of_way = other / (own + other) if own + other else 0.5
            gaps = part_of_way * (link.colors[1 - side] - link.colors[side])
            parts.append(
                (link.places[side], lit[number].colors[side], link.colors[side], gaps, link.weights)
            )
            patches.append(link.patches)
        places, before, after, gaps, weights = (
            np.concatenate(p, dtype=float) for p in zip(*parts, strict=True)
        )
        if not gaps.any():  # as for a picture that anchors the rest
            return self.each[picture]
        # A gap is measured after the colour map, and the lighting acts before it.
        sizes_before, sizes_after = (
            np.hypot(x.std(axis=0), 0.05 * x.mean(axis=0)) for x in (before, after)
        )
        wanted = before + gaps * (sizes_before + 1e-9) / (sizes_after + 1e-9)
        field = Field(self._sizes[picture], before.shape[1], places, kept_apart(patches))
        if (so_far := self.each[picture]) is not None:
            field.lighting = so_far
        field.refit(before, wanted, weights, width)
        return field.lighting
