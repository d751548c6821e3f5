"""The default quantizer, a weighted k-means, and the search for each pixel's nearest colour.

It clusters the distinct colours of a sample. The start is deterministic: the box with the largest
squared error is split at its mean until there are enough. A few Lloyd iterations follow.
"""

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, kernel, unrolled
from skregot._numba._linalg import nearest_neighbors, squared_distances
from skregot._numba._simd import WIDE_LANES, aligned_zeros, lanes_over, load_wide, lowest_bit

# The neighbours of each palette colour that the exact search tries, and that a Lloyd iteration
# does.
_N_NEIGHBORS = 32
_N_LOCAL_NEIGHBORS = 10
_LARGEST = 1e15  # on the unit scale, so that squared distances fit in single precision
_NEARLY_MIDWAY = np.float32(0.999)  # allows for rounding in the test against a bisector


def check_magnitude(colors: NDArray, name: str) -> None:
    """Raise ValueError, naming the image, if the colours' squared distances would overflow."""
    if not (colors.min() > -_LARGEST and colors.max() < _LARGEST):
        raise ValueError(
            f"{name} has values that are not finite, or over {_LARGEST:g} times the data range. "
            "Mask them, or set data_range to fit them."
        )


class NearestColor:
    """Exact nearest-neighbour search in a palette (k, d), starting from the previous pixel's."""

    def __init__(self, colors: NDArray) -> None:
        self.colors = np.array(colors, dtype=np.float64, order="C")
        check_magnitude(self.colors, "The palette")
        neighbors = nearest_neighbors(self.colors, min(_N_NEIGHBORS, len(colors)))
        squares = squared_distances(self.colors, neighbors)
        order = squares.argsort(axis=1)
        self._neighbors = np.take_along_axis(neighbors, order, axis=1)
        self._midway = np.take_along_axis(squares, order, axis=1) / 4

    def __call__(self, points: NDArray) -> NDArray:
        """Return the index of each point's nearest colour, the lowest one among ties."""
        points = np.require(points, np.float64, ["C", "W"])
        if points.shape[1:] != self.colors.shape[1:]:
            raise ValueError(
                f"The palette has {self.colors.shape[1]} channels and the pixels have "
                f"{points.shape[-1]}. Fit again."
            )
        labels = np.empty(len(points), np.intp)
        _search(
            points, self.colors, self._neighbors, self._midway, labels, unrolled(points.shape[1])
        )
        return labels


def improve_labels(points: NDArray, colors: NDArray, labels: NDArray) -> None:
    """Reassign points (n, d) in place, by greedy descent over neighbouring `colors` (k, d)."""
    neighbors = nearest_neighbors(colors, min(_N_LOCAL_NEIGHBORS, len(colors)))
    bisectors = aligned_zeros((*colors.shape, WIDE_LANES), np.float32)
    _descend(points, colors, neighbors, bisectors, labels, unrolled(colors.shape[1]))


@inlined
def _squared_distance(points: NDArray, i: int, colors: NDArray, j: int, d: int) -> float:
    total = 0.0
    for c in range(d):
        step = points[i, c] - colors[np.uintp(j), c]
        total += step * step
    return total


@kernel
def _search(
    points: NDArray,
    colors: NDArray,
    neighbors: NDArray,
    midway: NDArray,
    labels: NDArray,
    unroll: tuple[int, ...],
) -> None:
    d = len(unroll) or points.shape[1]
    best = 0
    for i in range(len(points)):
        least = _squared_distance(points, i, colors, best, d)
        while True:
            guess = best
            reach = least * (1 + 1e-9)
            proven = False
            for rank in range(neighbors.shape[1]):
                # By the triangle inequality, no colour from this rank on can be nearer.
                if midway[guess, rank] > reach:
                    proven = True
                    break
                j = neighbors[guess, rank]
                distance = _squared_distance(points, i, colors, j, d)
                if distance < least or (distance == least and j < best):
                    best = j
                    least = distance
            if proven or best == guess:
                break
        if not proven:
            least = np.inf
            for j in range(len(colors)):
                distance = _squared_distance(points, i, colors, j, d)
                if distance < least:
                    best = j
                    least = distance
        labels[i] = best


@kernel
def _descend(
    points: NDArray,
    colors: NDArray,
    neighbors: NDArray,
    bisectors: NDArray,
    labels: NDArray,
    unroll: tuple[int, ...],
) -> None:
    d = len(unroll) or points.shape[1]
    # An offset from a colour, dotted with a bisector's normal, is 1 midway to that neighbour. A
    # neighbour that coincides with the colour gives NaN, which has every point checked exactly.
    for i in range(len(colors)):
        for rank in range(neighbors.shape[1]):
            j = np.uintp(neighbors[i, rank])
            factor = (
                0.0 if neighbors[i, rank] == i else 2 / _squared_distance(colors, i, colors, j, d)
            )
            for c in range(d):
                bisectors[i, c, rank] = factor * (colors[j, c] - colors[i, c])
    real_bisectors = (1 << neighbors.shape[1]) - 1
    for i in range(len(points)):
        guess = -1
        best = labels[i]
        while best != guess:
            guess = best
            projections = np.float32(0) * load_wide(bisectors, guess * d * WIDE_LANES)
            for c in range(d):
                offset = np.float32(points[i, c] - colors[np.uintp(guess), c])
                projections += offset * load_wide(bisectors, (guess * d + c) * WIDE_LANES)
            crossed = lanes_over(projections, _NEARLY_MIDWAY) & real_bisectors
            if not crossed:  # as for most points
                break
            least = _squared_distance(points, i, colors, guess, d)
            while crossed:
                j = neighbors[np.uintp(guess), np.uintp(lowest_bit(crossed))]
                crossed &= crossed - 1
                distance = _squared_distance(points, i, colors, j, d)
                best = j if (distance < least) | ((distance == least) & (j < best)) else best
                least = distance if distance < least else least
        labels[i] = best


_LLOYD_STEPS = 4  # after the splitting, whether or not they converge
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_MINUS_ZERO = np.uint64(2**63)


def hashes_of(pixels: NDArray) -> NDArray:
    """Return a 64-bit hash (n,) of each row of `pixels` (n, d)."""
    hashes = np.empty(len(pixels), np.uint64)
    _hash_rows(
        np.require(pixels, float, ["C", "W"]).view(np.uint64), hashes, unrolled(pixels.shape[1])
    )
    return hashes


def distinct_colors(pixels: NDArray, hashes: NDArray | None = None) -> tuple[NDArray, NDArray]:
    """Return the distinct rows (k, d) and their counts (k,), whatever the order of the rows."""
    hashes = hashes_of(pixels) if hashes is None else hashes
    width = max((len(pixels) - 1).bit_length(), 1)
    starts = np.zeros((1 << width) + 1, np.uint32)
    order, firsts, counts = np.empty((3, len(pixels)), np.uint32)
    found = _sort_by_hash(hashes, np.uint64(64 - width), starts, order, firsts, counts)
    colors = pixels.take(firsts[:found], axis=0)
    colors += 0.0  # which turns -0 into 0
    return colors, counts[:found].astype(float)


def cluster(colors: NDArray, counts: NDArray, n_clusters: int) -> tuple[NDArray, NDArray]:
    """Run k-means on colours (n, d) with weights `counts`. Return the centres and their weights.

    There are at most `n_clusters`, and none is empty.
    """
    colors = colors.copy()
    counts = counts.copy()
    labels = np.zeros(len(colors), np.intp)
    unroll = unrolled(colors.shape[1])
    boxes = np.zeros((n_clusters, 3), np.uintp)
    moments = np.zeros((n_clusters, 2))
    _split_boxes(colors, counts, labels, boxes, moments, unroll)
    for step in range(_LLOYD_STEPS + 1):
        sums = np.zeros((n_clusters, colors.shape[1]))
        totals = np.zeros(n_clusters)
        _add_by_label(colors, counts, labels, sums, totals, unroll)
        used = totals > 0
        centres = sums[used] / totals[used, None]
        if step < _LLOYD_STEPS:
            labels = labels if used[: len(centres)].all() else (np.cumsum(used) - 1)[labels]
            improve_labels(colors, centres, labels)
    return centres, totals[used]


@kernel
def _hash_rows(bits: NDArray, hashes: NDArray, unroll: tuple[int, ...]) -> None:
    for i in range(len(bits)):
        key = np.uint64(0)
        for c in range(len(unroll) or bits.shape[1]):
            key ^= bits[i, c] if bits[i, c] != _MINUS_ZERO else np.uint64(0)
            key = (key ^ (key >> _HALF)) * _MIXER
            key = (key ^ (key >> _HALF)) * _MIXER
        hashes[i] = key


@kernel
def _sort_by_hash(
    hashes: NDArray, shift: int, starts: NDArray, order: NDArray, firsts: NDArray, counts: NDArray
) -> int:
    """List the first row and the count of each hash, in ascending order. Return how many differ.

    Hashes are spread evenly, so their top bits nearly sort them.
    """
    for i in range(len(hashes)):
        starts[(hashes[i] >> shift) + np.uint64(1)] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for i in range(len(hashes)):
        order[starts[hashes[i] >> shift]] = i
        starts[hashes[i] >> shift] += 1
    found = 0
    for i in order:
        place = found
        while place and hashes[firsts[place - 1]] > hashes[i]:
            place -= 1
        if place and hashes[firsts[place - 1]] == hashes[i]:
            counts[place - 1] += 1
            continue
        for k in range(found, place, -1):
            firsts[k] = firsts[k - 1]
            counts[k] = counts[k - 1]
        firsts[place] = i
        counts[place] = 1
        found += 1
    return found


@kernel
def _add_by_label(
    colors: NDArray,
    counts: NDArray,
    labels: NDArray,
    sums: NDArray,
    totals: NDArray,
    unroll: tuple[int, ...],
) -> None:
    for i in range(len(labels)):
        label = np.uintp(labels[i])
        count = counts[i]
        totals[label] += count
        for c in range(len(unroll) or colors.shape[1]):
            sums[label, c] += colors[i, c] * count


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
            largest = moments[parent, 0]
            for box in range(newest):
                if moments[box, 0] > largest:
                    parent = box
                    largest = moments[box, 0]
            if largest <= 0:
                break
            middle = boxes[parent, 0]
            stop = boxes[parent, 1]
            channel = boxes[parent, 2]
            mean = moments[parent, 1]
            for i in range(middle, stop):
                below = np.uintp(colors[i, channel] <= mean)
                for c in range(d):  # swapping every time is faster than a branch
                    colors[i, c], colors[middle, c] = colors[middle, c], colors[i, c]
                counts[i], counts[middle] = counts[middle], counts[i]
                middle += below
            boxes[parent, 1] = middle
            boxes[newest, 0] = middle
            boxes[newest, 1] = stop
        for box in (parent, newest):
            start = boxes[box, 0]
            stop = boxes[box, 1]
            moments[box, 0] = 0.0
            # Three channels at a time, since each sum has to wait for its last term.
            for a in range(0, d if stop > start else 0, 3):
                b = a + 1 if a + 1 < d else a
                c = a + 2 if a + 2 < d else a
                origins = colors[start, a], colors[start, b], colors[start, c]
                total = x = y = z = xx = yy = zz = 0.0
                for i in range(start, stop):
                    count = counts[i]
                    dx = colors[i, a] - origins[0]
                    dy = colors[i, b] - origins[1]
                    dz = colors[i, c] - origins[2]
                    total += count
                    x, y, z = x + count * dx, y + count * dy, z + count * dz
                    xx, yy, zz = xx + count * dx * dx, yy + count * dy * dy, zz + count * dz * dz
                for k, first, second in ((a, x, xx), (b, y, yy), (c, z, zz)):
                    error = second - first * first / total
                    if error > moments[box, 0]:
                        moments[box, 0] = error
                        moments[box, 1] = colors[start, k] + first / total
                        boxes[box, 2] = k
    for box in range(len(boxes)):
        for i in range(boxes[box, 0], boxes[box, 1]):
            labels[i] = box
