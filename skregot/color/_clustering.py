"""The default quantizer: weighted k-means on distinct colours, with no random start."""

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import kernel, unrolled
from skregot.color._nearest import NearestColor

_LLOYD_STEPS = 4
_LLOYD_NEIGHBORS = 10


def distinct_colors(pixels: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct rows and their counts, in an order that ignores the rows' own."""
    bits = np.ascontiguousarray(pixels + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
    keys = np.zeros(len(pixels), np.uint64)
    for channel in bits.T:
        keys ^= channel
        for _ in range(2):
            keys ^= keys >> np.uint64(32)
            keys *= np.uint64(0x9E3779B97F4A7C15)
    order = keys.argsort()
    keys = keys[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return pixels.take(order[starts], axis=0), np.diff(starts, append=len(keys)).astype(float)


def cluster(colors: NDArray, counts: NDArray, n_clusters: int) -> tuple[NDArray, NDArray]:
    """Return the centres and the total counts of at most `n_clusters` clusters."""
    colors, counts = colors.copy(), counts.copy()
    labels = np.zeros(len(colors), np.intp)
    boxes = np.zeros((n_clusters, 3), np.intp)
    moments = np.zeros((n_clusters, 2))
    _split_boxes(colors, counts, labels, boxes, moments, unrolled(colors.shape[1]))
    weighted = colors.T * counts
    for step in range(_LLOYD_STEPS + 1):
        totals = np.bincount(labels, counts)
        used = totals > 0
        sums = np.column_stack([np.bincount(labels, channel) for channel in weighted])
        centres = sums[used] / totals[used, None]
        if step < _LLOYD_STEPS:
            labels = (np.cumsum(used) - 1)[labels]
            NearestColor(centres, _LLOYD_NEIGHBORS).improve(colors, labels)
    return centres, totals[used]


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
