"""The default quantizer: weighted k-means on distinct colours, with no random start."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import kernel, unrolled
from skregot.color._nearest import NearestColor

_LLOYD_STEPS = 4
_LLOYD_NEIGHBORS = 10


def distinct_colors(pixels: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct rows and their counts, in an order that ignores the rows' own."""
    plain = np.ascontiguousarray(pixels + 0.0)  # adding 0 turns -0 into 0
    colors, counts = np.empty_like(plain), np.empty(len(plain))
    found = _sort_by_hash(plain, plain.view(np.uint64), colors, counts)
    return colors[:found], counts[:found]


def cluster(colors: NDArray, counts: NDArray, n_clusters: int) -> tuple[NDArray, NDArray]:
    """Return the centres and the total counts of at most `n_clusters` clusters."""
    colors, counts = colors.copy(), counts.copy()
    labels = np.zeros(len(colors), np.intp)
    boxes = np.zeros((n_clusters, 3), np.intp)
    moments = np.zeros((n_clusters, 2))
    _split_boxes(colors, counts, labels, boxes, moments, unrolled(colors.shape[1]))
    for step in range(_LLOYD_STEPS + 1):
        sums, totals = np.zeros((n_clusters, colors.shape[1])), np.zeros(n_clusters)
        _add_by_label(colors, counts, labels, sums, totals)
        used = totals > 0
        centres = sums[used] / totals[used, None]
        if step < _LLOYD_STEPS:
            labels = labels if used[: len(centres)].all() else (np.cumsum(used) - 1)[labels]
            NearestColor(centres, _LLOYD_NEIGHBORS).improve(colors, labels)
    return centres, totals[used]


@kernel
def _sort_by_hash(pixels: NDArray, bits: NDArray, colors: NDArray, counts: NDArray) -> int:
    """Hashes are spread evenly, so their top bits nearly sort them. Return how many differ."""
    n, width = len(pixels), 1
    while 1 << width < n:
        width += 1
    shift = np.uint64(64 - width)
    keys, starts = np.empty(n, np.uint64), np.zeros((1 << width) + 1, np.int32)
    for i in range(n):
        key = np.uint64(0)
        for c in range(bits.shape[1]):
            key ^= bits[i, c]
            for _ in range(2):
                key = (key ^ (key >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        keys[i] = key
        starts[np.intp(key >> shift) + 1] += 1
    for bucket in range(1 << width):
        starts[bucket + 1] += starts[bucket]
    order = np.empty(n, np.int32)
    for i in range(n):
        order[starts[keys[i] >> shift]] = i
        starts[keys[i] >> shift] += 1
    found, ranked, firsts = 0, np.empty(n, np.uint64), np.empty(n, np.int32)
    for position in range(n):
        i, place = int(order[position]), found
        while place and ranked[place - 1] > keys[i]:
            place -= 1
        if place and ranked[place - 1] == keys[i]:
            counts[place - 1] += 1
            continue
        for k in range(found, place, -1):
            ranked[k], firsts[k], counts[k] = ranked[k - 1], firsts[k - 1], counts[k - 1]
        ranked[place], firsts[place], counts[place] = keys[i], i, 1
        found += 1
    for k in range(found):
        for c in range(pixels.shape[1]):
            colors[k, c] = pixels[firsts[k], c]
    return found


# A stored normaliser knows its images by their palettes, so these sums must never change a bit.
@partial(kernel, fast_math=False)
def _add_by_label(
    colors: NDArray, counts: NDArray, labels: NDArray, sums: NDArray, totals: NDArray
) -> None:
    for i in range(len(labels)):
        label = np.uintp(labels[i])
        totals[label] += counts[i]
        for c in range(colors.shape[1]):
            sums[label, c] += colors[i, c] * counts[i]


@kernel
def _split_boxes(
    colors: NDArray,
    counts: NDArray,
    labels: NDArray,
    boxes: NDArray,
    moments: NDArray,
    unroll: tuple[int, ...],
) -> None:
    """Cut the box with the most squared error at its mean, until there are enough boxes.

    Reorders `colors` and `counts`. A row of `boxes` is (start, stop, widest channel), and one
    of `moments` is that channel's (squared error, mean).
    """
    d = len(unroll) or colors.shape[1]
    boxes[0, 1] = len(colors)
    parent = 0
    for newest in range(len(boxes)):
        if newest:
            for box in range(newest):
                if moments[box, 0] > moments[parent, 0]:
                    parent = box
            if moments[parent, 0] <= 0:
                break
            middle, stop, channel = boxes[parent, 0], boxes[parent, 1], boxes[parent, 2]
            for i in range(boxes[parent, 0], stop):
                below = colors[i, channel] <= moments[parent, 1]
                for c in range(d):  # swapping every time is faster than a branch
                    colors[i, c], colors[middle, c] = colors[middle, c], colors[i, c]
                counts[i], counts[middle] = counts[middle], counts[i]
                middle += below
            boxes[parent, 1], boxes[newest, 0], boxes[newest, 1] = middle, middle, stop
            for i in range(middle, stop):
                labels[i] = newest
        for box in (parent, newest):
            start, stop = boxes[box, 0], boxes[box, 1]
            moments[box, 0] = 0.0
            for c in range(d if stop > start else 0):
                origin, total, first, second = colors[start, c], 0.0, 0.0, 0.0
                for i in range(np.uintp(start), np.uintp(stop)):
                    offset = colors[i, c] - origin
                    total += counts[i]
                    first += counts[i] * offset
                    second += counts[i] * offset * offset
                error = second - first * first / total
                if error > moments[box, 0]:
                    moments[box, 0], moments[box, 1] = error, origin + first / total
                    boxes[box, 2] = c
