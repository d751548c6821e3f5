"""The geometry of the region that two images have in common.

Positions are (x, y) in pixels from an image's corner, so the first pixel's centre is (0.5, 0.5).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.color._picture import Georeference

Size = tuple[int, int]  # width, height
_NEARLY_ALL = 0.9  # the fraction of a frame from which an overlap is not partial


class Overlap(NamedTuple):
    """The warp from a source image to a reference: a homography, and optionally a residual flow."""

    matrix: NDArray  # (3, 3): the homography from the source to the reference
    source_size: Size
    reference_size: Size
    blur: float = 0.0  # the registration's uncertainty in the source's pixels, if it was estimated
    # Low-resolution maps over the source: the offset in pixels that is added before the homography,
    # and a mask of where both images show the same detail.
    flow: NDArray | None = None
    is_consistent: NDArray | None = None
    region: NDArray | None = None  # the corners of the only part of the source that it holds for
    is_assumed: bool = False  # from the coordinates of two CRSs, so that only pixels can confirm it

    def in_reference(self, positions: NDArray) -> NDArray:
        """Warp positions (n, 2) to the reference. Those that it does not show land outside it."""
        if self.flow is None or self.is_consistent is None:
            return projected(self.matrix, positions)
        there = projected(self.matrix, positions + self._at(self.flow, positions))
        return np.where(self._at(self.is_consistent, positions)[:, None], there, -1)

    def parallax(self, positions: NDArray) -> float:
        """Return the fraction of positions (n, 2) that the flow moves by more than the blur."""
        if self.flow is None:
            return 0.0
        return float(np.mean(np.linalg.norm(self._at(self.flow, positions), axis=1) > self.blur))

    def _at(self, values: NDArray, positions: NDArray) -> NDArray:
        shape = np.array(values.shape[1::-1])
        x, y = (positions * (shape / self.source_size)).astype(np.intp).clip(0, shape - 1).T
        return values[y, x]

    def outline(self) -> NDArray:
        """Return the corners (k, 2) of the overlap in the source, and none if it is empty."""
        width, height = self.reference_size
        x, y, w = self.matrix
        corners = corners_of(self.source_size) if self.region is None else self.region
        for edge in (x, y, width * w - x, height * w - y):
            corners = _on_inner_side(corners, edge)
        return corners

    def fractions(self) -> tuple[float, float]:
        """Return the overlap's area as fractions of the source's frame and of the reference's."""
        here = self.outline()
        there = projected(self.matrix, here)
        return _area_fraction(here, self.source_size), _area_fraction(there, self.reference_size)

    @property
    def is_partial(self) -> bool:
        return 0 < min(self.fractions()) < _NEARLY_ALL

    def reference_pixel(self) -> NDArray:
        """Return the width and the height that a pixel of the reference has in the source."""
        middle = self.outline().mean(axis=0)
        steps = projected(self.matrix, middle + np.eye(2)) - projected(self.matrix, middle[None])
        return 1 / np.linalg.norm(steps, axis=1)


def same_view(source_size: Size, reference_size: Size) -> Overlap:
    """Return the overlap of two images that show one view, at any sizes."""
    return Overlap(scaling(source_size, reference_size), source_size, reference_size)


def georeferenced_overlap(
    source: Georeference | None,
    reference: Georeference | None,
    source_size: Size,
    reference_size: Size,
) -> Overlap | None:
    """Return the overlap that georeferencing implies, or None.

    Scenes that lie apart in one CRS have an empty overlap. Two CRSs that differ only by their datum
    or their spelling give nearly the same coordinates, so where those overlap, that is assumed.
    """
    if source is None or reference is None or source.period != reference.period:
        return None
    to_ground = source.matrix.copy()
    if period := source.period:  # take the longitudes that are nearest to the reference's
        here, there = (
            georeference.matrix[0] @ (width / 2, height / 2, 1)
            for georeference, (width, height) in (
                (source, source_size),
                (reference, reference_size),
            )
        )
        to_ground[0, 2] += period * np.rint((there - here) / period)
    overlap = Overlap(np.linalg.solve(reference.matrix, to_ground), source_size, reference_size)
    if source.crs == reference.crs:
        return overlap
    return overlap._replace(is_assumed=True) if overlap.fractions()[0] else None


def corners_of(size: Size) -> NDArray:
    """Return the corners (4, 2) of an image of this size."""
    return np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float) * size


def scaling(size: Size, new_size: Size) -> NDArray:
    """Return the homography (3, 3) that resizes an image."""
    return np.diag([new_size[0] / size[0], new_size[1] / size[1], 1.0])


def projected(matrix: NDArray, positions: NDArray) -> NDArray:
    """Apply a homography to positions (n, 2). Those beyond its horizon go far outside any image."""
    x, y, w = (row[0] * positions[:, 0] + row[1] * positions[:, 1] + row[2] for row in matrix)
    w = np.maximum(w, 1e-12)
    return np.column_stack([x / w, y / w])


def _on_inner_side(corners: NDArray, line: NDArray) -> NDArray:
    """Clip a polygon to the half-plane ``line @ (x, y, 1) >= 0``: a Sutherland-Hodgman step."""
    depths = corners @ line[:2] + line[2]
    kept = []
    for k in range(len(corners)):
        if depths[k - 1] * depths[k] < 0:
            along = depths[k - 1] / (depths[k - 1] - depths[k])
            kept.append(corners[k - 1] + along * (corners[k] - corners[k - 1]))
        if depths[k] >= 0:
            kept.append(corners[k])
    return np.reshape(kept, (-1, 2))


def _area_fraction(corners: NDArray, size: Size) -> float:
    """Return a polygon's area as a fraction of the frame, by the shoelace formula."""
    x, y = (corners / size).T
    return min(float(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2), 1.0)
