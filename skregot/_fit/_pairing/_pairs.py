"""Pairs of colours, each taken from one place that both pictures show."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._pairing._overlap import Overlap, Size
from skregot._fit._subject import Subject
from skregot.color._channels import check_bands, has_spare_band, with_channels
from skregot.color._icc import convert_colors, same_look
from skregot.color._nearest import check_magnitude
from skregot.color._palette import snapped
from skregot.color._sketch import counted_colors

_PATCH = 4  # cells along each side
_MOST_POINTS = 4  # that are averaged along each side of a cell
_MOST_READ, _POINTS_AT_ONCE = 2**19, 2**16
# A larger overlap is sampled in clumps, so that most tiles of a file are never decoded.
_CLUMPED_FROM = 2**24  # pixels
_CLUMPS, _CLUMP_SPACING = 16, 4  # along each side, and the pixels between a clump's cells
_CLOSER_LOOK = 16


class Pairs(NamedTuple):
    """Colours on the unit scale, both in the source's channels and profile."""

    source: NDArray
    reference: NDArray
    patches: NDArray  # pairs that lie together in a picture share a number. A table's have -1.
    places: NDArray  # in the source, as shares of its width and height
    size: Size  # of the source, or of the first of several

    @property
    def is_table(self) -> bool:
        return bool((self.patches < 0).any())

    def only(self, index: NDArray | slice) -> "Pairs":
        source, reference, patches, places = (part[index] for part in self[:4])
        return Pairs(source, reference, patches, places, self.size)


class _Cells(NamedTuple):
    """Small rectangles of the source, which hold at least one pixel of each picture."""

    centres: NDArray
    patches: NDArray

    def only(self, index: NDArray) -> "_Cells":
        return _Cells(self.centres[index], self.patches[index])


def sample_pairs(
    source: Subject, reference: Subject, overlap: Overlap, seed: int, size: int
) -> Pairs:
    """Return about `size` pairs at most, of which neither colour is hidden or background.

    Each is a mean over the same patch of the scene, whatever the size of each picture's pixels.
    """
    pixel = overlap.reference_pixel()
    cell = np.maximum(pixel, max(overlap.blur, 1))
    n_points = np.floor(cell / np.minimum(pixel, 1) + 0.25).clip(1, _MOST_POINTS)
    across, down = ((np.arange(count) + 0.5) / count - 0.5 for count in n_points)
    offsets = cell * np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)

    size = min(size, _MOST_READ // len(offsets))  # means of many points are surer, and dearer
    is_tiled = source.is_tiled or reference.is_tiled
    cells = _spread_cells(overlap, cell, is_tiled, seed, size)
    own, twins, used = _colors_in(source, reference, overlap, cells.centres, offsets)
    if 8 * used.sum() < len(used):  # a small mask, or little tissue on much glass
        closer = _spread_cells(overlap, cell, False, seed, _CLOSER_LOOK * size)
        shown = _shown(source, reference, overlap, closer.centres)
        if len(shown):
            cells = closer.only(shown[:: math.ceil(len(shown) / size)])
            own, twins, used = _colors_in(source, reference, overlap, cells.centres, offsets)
    own, twins = own[used], twins[used]
    check_bands(source.name, own.shape[1], reference.name, twins.shape[1])
    if len(own):
        check_magnitude(own, source.name)
        check_magnitude(twins, reference.name)
    patches = np.full(len(own), -1) if source.is_table else cells.patches[used]
    places = cells.centres[used] / source.size
    return Pairs(*_comparable(own, twins, source.icc, reference.icc), patches, places, source.size)


def joined(parts: Sequence[Pairs]) -> Pairs:
    """Pool the pairs of several pictures, whose patches stay apart."""
    d = max(part.source.shape[1] for part in parts)
    patches, first = [], 0
    for part in parts:
        patches.append(np.where(part.patches < 0, -1, part.patches + first))
        first += part.patches.max(initial=-1) + 1
    return Pairs(
        np.concatenate([with_channels(part.source, d) for part in parts]),
        np.concatenate([with_channels(part.reference, d) for part in parts]),
        np.concatenate(patches),
        np.concatenate([part.places for part in parts]),
        parts[0].size,
    )


def _spread_cells(overlap: Overlap, cell: NDArray, may_clump: bool, seed: int, size: int) -> _Cells:
    outline = overlap.outline() / cell
    first = np.floor(outline.min(axis=0) + 1e-6)
    available = np.maximum(np.ceil(outline.max(axis=0) - 1e-6) - first, 1)
    n_across = int(np.clip(np.sqrt(size * available[0] / available[1]), 1, min(available[0], size)))
    n_down = int(min(size // n_across, available[1]))
    finest = np.minimum(overlap.reference_pixel(), 1)
    is_clumped = may_clump and np.prod(available * cell / finest) > _CLUMPED_FROM
    spacings = np.ceil(_CLUMP_SPACING * finest / cell) if is_clumped else (None, None)
    rng = np.random.default_rng(seed)
    columns = first[0] + _spread(available[0], n_across, spacings[0], rng)
    rows = first[1] + _spread(available[1], n_down, spacings[1], rng)
    centres = cell * (np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2) + 0.5)
    patches = np.arange(n_down)[:, None] // _PATCH * n_across + np.arange(n_across) // _PATCH
    return _Cells(centres, patches.ravel())


def _spread(
    available: float, count: int, spacing: float | None, rng: np.random.Generator
) -> NDArray:
    """Choose cells along one axis: one from each equal stretch, or a few clumps of them."""
    if spacing is None or spacing * count >= available:
        edges = np.floor(np.arange(count + 1) * (available / count))
        return edges[:-1] + np.floor(rng.random(count) * np.diff(edges))
    length = _PATCH * math.ceil(count / _CLUMPS / _PATCH)
    clumps, places = np.divmod(np.arange(count), length)
    stretch = available / (clumps[-1] + 1)
    starts = (np.arange(clumps[-1] + 1) * stretch) + max(stretch - length * spacing, 0) / 2
    return np.minimum(np.floor(starts[clumps]) + places * spacing, available - 1)


def _shown(source: Subject, reference: Subject, overlap: Overlap, places: NDArray) -> NDArray:
    """Return the indices of the places that count in both pictures."""
    counts = [
        _colors_at(source, part)[1] & _colors_at(reference, overlap.in_reference(part))[1]
        for part in np.array_split(places, len(places) // _POINTS_AT_ONCE + 1)
    ]
    return np.flatnonzero(np.concatenate(counts))


def _colors_in(
    source: Subject, reference: Subject, overlap: Overlap, centres: NDArray, offsets: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each cell's mean colour in both pictures, and whether all its points count."""
    own, twins, used = [], [], []
    for part in np.array_split(centres, len(centres) * len(offsets) // _POINTS_AT_ONCE + 1):
        places = (offsets[:, None] + part).reshape(-1, 2)
        here, counts_here = _colors_at(source, places)
        there, counts_there = _colors_at(reference, overlap.in_reference(places))
        own.append(here.reshape(len(offsets), len(part), here.shape[1]).mean(axis=0))
        twins.append(there.reshape(len(offsets), len(part), there.shape[1]).mean(axis=0))
        used.append((counts_here & counts_there).reshape(len(offsets), len(part)).all(axis=0))
    return np.concatenate(own), np.concatenate(twins), np.concatenate(used)


def _colors_at(subject: Subject, places: NDArray) -> tuple[NDArray, NDArray]:
    x, y = places.T
    inside = (x >= 0) & (x < subject.width) & (y >= 0) & (y < subject.height)
    # Those outside go to a place that is read anyway, so that no further tile is decoded.
    spare = places[inside.argmax()] if inside.any() else (0, 0)
    columns, rows = np.where(inside[:, None], places, spare).astype(np.intp).T
    colors, used = counted_colors(subject.pick(rows, columns), subject.scale, subject.background)
    return colors, used & inside


def _comparable(
    own: NDArray, twins: NDArray, icc: bytes | None, twins_icc: bytes | None
) -> tuple[NDArray, NDArray]:
    """Leave out a second or fourth band that has no counterpart, and convert the reference."""
    n_own, n_twins = own.shape[1], twins.shape[1]
    if has_spare_band(n_own, n_twins):
        own = own[:, :-1]
    if has_spare_band(n_twins, n_own):
        twins = twins[:, :-1]
    if not same_look(twins_icc, icc):
        twins = convert_colors(twins, twins_icc, icc)
    return snapped(own), snapped(with_channels(twins, own.shape[1]))
