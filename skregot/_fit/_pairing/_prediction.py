"""A rough map from one side of some pairs to the other, and how far each pair misses it."""

import numpy as np
from numpy.typing import NDArray

_START_PAIRS, _STARTS, _START_STEPS = 2**10, 24, 4
_EXACT = 0.01  # of the twins' spread. Misses below this are all as good.
_BUMP_WIDTH = 0.8  # in the spread of the given colours
_LEVEL_WEIGHT, _SLOPE_WEIGHT = 100.0, 10.0  # beside a bump's 1, so the ridge spares them
_RIDGE = 1e-4
# Where few colours are known, a pair may miss by this many of the map's own standard errors more,
# up to this share of the spread.
_ERRORS, _MOST_ADDED = 10.0, 0.5
# Across a gap in the colours, it may miss by this share of the gap. Something new, whose twin is
# among the known colours, misses by all of it.
_SLOPE_ERROR = 0.4
_WHITE = 0.98


class Terms:
    """What a map is a weighted sum of: a constant, each channel, and bumps about some colours."""

    def __init__(self, colors: NDArray, weights: NDArray, centres: NDArray) -> None:
        self._mean, self._spread = weights @ colors, spread_of(colors, weights) or 1.0
        self._centres = (centres - self._mean) / self._spread

    def __call__(self, colors: NDArray) -> NDArray:
        points, centres = (colors - self._mean) / self._spread, self._centres
        squares = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
        exponents = (points @ centres.T - squares / 2) / _BUMP_WIDTH**2
        bumps = np.exp(exponents.clip(-30, 0).astype(np.float32))
        return np.hstack([np.full((len(points), 1), _LEVEL_WEIGHT), _SLOPE_WEIGHT * points, bumps])


class BentMap:
    """A ridge regression, which knows how unsure it is of each colour."""

    def __init__(self, terms: NDArray, targets: NDArray, weights: NDArray) -> None:
        self.mean = weights @ targets / weights.sum()
        self.spread = spread_of(targets, weights / weights.sum())
        self._factors, normal = regression(terms, targets, weights)
        self._root = np.linalg.inv(np.linalg.cholesky(normal)).T
        # A map that has had to bend where it is known will bend elsewhere too.
        n_affine = 1 + targets.shape[1]
        self._bend = np.sqrt(_RIDGE * np.mean(self._factors[n_affine:] ** 2))
        nearest = n_affine + terms[weights > 0, n_affine:].argmax(axis=1)
        self._known_bumps = np.unique(nearest)
        points = terms[:, 1:n_affine] / _SLOPE_WEIGHT
        self._gain = self.spread / (spread_of(points, weights / weights.sum()) or 1.0)
        self._affine = np.zeros_like(self._factors)
        self._affine[:n_affine], _ = regression(terms[:, :n_affine], targets, weights)
        self._furthest = lengths(terms @ (self._factors - self._affine))[weights > 0].max()

    def expected(self, terms: NDArray) -> NDArray:
        """Beyond the colours that it knows, it bends no further than it does among them."""
        bends = terms @ (self._factors - self._affine)
        excess = np.maximum(lengths(bends) / (self._furthest + 1e-12), 1)
        return terms @ self._affine + bends / excess[:, None]

    def doubt(self, terms: NDArray) -> NDArray:
        errors = self._bend * lengths(terms @ self._root)
        among_known = np.minimum(_ERRORS * errors, _MOST_ADDED * self.spread)
        return np.maximum(among_known, _SLOPE_ERROR * self.gaps(terms))

    def gaps(self, terms: NDArray) -> NDArray:
        """Return how far each colour is from those that are known, on the twins' scale."""
        closeness = terms[:, self._known_bumps].max(axis=1)
        return _BUMP_WIDTH * np.sqrt(-2 * np.log(closeness)) * self._gain


def affine_start(
    given: NDArray, twins: NDArray, terms: NDArray, weights: NDArray, rng: np.random.Generator
) -> NDArray:
    """Return the twins that the affine map of least median miss expects, from several starts."""
    all_terms = terms[:, : 1 + given.shape[1]]
    drawn = rng.choice(len(terms), _START_PAIRS, p=weights)
    x, y, terms = given[drawn], twins[drawn], all_terms[drawn]
    even = np.full(len(drawn), 1 / len(drawn))
    whole_contrast = spread_of(y, even)
    best, least = np.empty(0), np.inf
    for start in range(_STARTS):
        kept = np.full(len(terms), start == 0)
        if start % 2:
            kept[rng.choice(len(terms), terms.shape[1] + 1)] = True
        elif start:  # in many channels, a plain gain through two pairs is likelier to be clean
            i, j = start, start + 1
            gain = np.linalg.norm(y[i] - y[j]) / (np.linalg.norm(x[i] - x[j]) or 1.0)
            misses = lengths(y - y[i] - gain * (x - x[i]))
            kept = misses <= np.median(misses)
        for _ in range(_START_STEPS):
            factors, _ = regression(terms, y, kept / kept.sum())
            expected = terms @ factors
            misses = lengths(y - expected)
            kept = misses <= (median := np.median(misses))
            # A map to one colour fits a plain majority perfectly, so contrast counts too.
            contrast = min(spread_of(expected, even), whole_contrast)
            badness = (median + _EXACT * whole_contrast) / (contrast + 1e-12)
            if badness < least:
                best, least = factors, badness
    return all_terms @ best


def misses_of(given: NDArray, twins: NDArray, expected: NDArray) -> NDArray:
    """A clipped value may stand for anything beyond it, on either side of a pair."""
    errors = twins - expected
    may_exceed = is_white(given) | (twins == 0)
    may_lack = (given == 0) | is_white(twins)
    return lengths(errors * ~np.where(errors > 0, may_exceed, may_lack))


def is_white(colors: NDArray) -> NDArray:
    return (colors > _WHITE) & (colors <= 1)


def spread_of(colors: NDArray, weights: NDArray) -> float:
    return float(np.sqrt(weights @ lengths(colors - weights @ colors) ** 2))


def lengths(vectors: NDArray) -> NDArray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def regression(terms: NDArray, targets: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    weighted = terms.T * weights
    normal = weighted @ terms + _RIDGE * np.eye(terms.shape[1])
    return np.linalg.solve(normal, weighted @ targets), normal
