"""Finding the overlap of two pictures from their features."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._pairing._detail import compare_detail
from skregot._fit._pairing._overlap import Overlap, Size, projected, scaling
from skregot._fit._pairing._shift import shift_between
from skregot._fit._pairing._view import equalized, grey_view, opencv
from skregot._fit._subject import Subject
from skregot._utils._memo import Memo, digest

_MOST_FEATURES, _FEATURES_AT_ONCE = 3000, 256
_FAINTEST = 0.002  # a twentieth of SIFT's usual, or sky, sand and water would have no features
_DISTINCT = 0.8  # a feature's distance to its match, over that to the next best
_FEWEST_MATCHES = 8
_MISS = 2.5  # pixels of a view by which a match may be off
_TRIES = 5000
_SIFT_OFFSET = 0.25  # OpenCV counts from a pixel's centre, and its doubled view adds a quarter

# A folder or a grid search meets the same reference again and again.
_described: Memo[tuple[NDArray, NDArray]] = Memo(4)


class Features(NamedTuple):
    size: Size  # of the picture
    view: NDArray  # equalised
    places: NDArray  # in the view
    histograms: NDArray  # SIFT's, in bytes

    @property
    def to_view(self) -> NDArray:
        return scaling(self.size, (self.view.shape[1], self.view.shape[0]))


def features_of(subject: Subject) -> Features:
    opencv()  # if it is missing, say so before reading anything
    return features_in(subject.size, equalized(grey_view(subject)))


def features_in(size: Size, view: NDArray) -> Features:
    return Features(size, view, *_described.get(digest(view), lambda: _describe(view)))


def rooted(histograms: NDArray) -> NDArray:
    """Return rows of unit length, which tell matches apart better than the histograms do."""
    counts = histograms.astype(np.float32)
    return np.sqrt(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def overlap_by_features(source: Features, reference: Features) -> Overlap | None:
    found = _checked(source, reference, _best_matrix(*matches(source, reference)))
    return found or _checked(source, reference, shift_between(source.view, reference.view))


def _checked(
    source: Features, reference: Features, between_views: NDArray | None
) -> Overlap | None:
    if between_views is None:
        return None
    detail = compare_detail(source.view, reference.view, between_views)
    if detail is None:
        return None
    matrix = np.linalg.inv(reference.to_view) @ between_views @ source.to_view
    step = 1 / source.to_view[0, 0]
    return Overlap(matrix, source.size, reference.size, step, step * detail.flow, detail.is_alike)


def _describe(view: NDArray) -> tuple[NDArray, NDArray]:
    sift = opencv().SIFT_create(_MOST_FEATURES, contrastThreshold=_FAINTEST)
    points, counts = sift.detectAndCompute(view, None)
    if counts is None:
        return np.empty((0, 2)), np.empty((0, 128), np.uint8)
    return np.array([point.pt for point in points]) + _SIFT_OFFSET, counts.astype(np.uint8)


def matches(source: Features, reference: Features) -> tuple[NDArray, NDArray]:
    """Return the places, in each view, of the features that have one clear counterpart."""
    found: list[tuple[float, int, int]] = []
    if len(reference.places) >= _FEWEST_MATCHES:
        others = rooted(reference.histograms)
        for start in range(0, len(source.places), _FEATURES_AT_ONCE):
            part = rooted(source.histograms[start : start + _FEATURES_AT_ONCE])
            squares = 1 - part @ others.T  # half the squared distances
            rows, best = np.arange(len(part)), squares.argmin(axis=1)
            least = squares[rows, best]
            squares[rows, best] = np.inf
            clear = np.maximum(least, 1e-6) < _DISTINCT**2 * squares.min(axis=1)
            found += zip(least[clear], start + rows[clear], best[clear], strict=True)
    # Many features with one counterpart would all fit a matrix that shrinks a picture to a point.
    closest = {tuple(reference.places[j]): source.places[i] for _, i, j in sorted(found)[::-1]}
    return np.reshape([*closest.values()], (-1, 2)), np.reshape([*closest], (-1, 2))


def _best_matrix(here: NDArray, there: NDArray) -> NDArray | None:
    """Prefer a shift, turn and zoom, since a homography can go astray away from its matches."""
    if len(here) < _FEWEST_MATCHES:
        return None
    cv2 = opencv()
    turn, _ = cv2.estimateAffinePartial2D(here, there, ransacReprojThreshold=_MISS, maxIters=_TRIES)
    homography, _ = cv2.findHomography(here, there, cv2.USAC_MAGSAC, _MISS, maxIters=_TRIES)
    best, to_beat = None, 0.0
    for matrix in (None if turn is None else np.vstack([turn, (0, 0, 1)]), homography):
        if matrix is None:
            continue
        matrix = matrix * np.sign(matrix[2] @ (*np.median(here, axis=0), 1))  # in front
        misses = np.linalg.norm(projected(matrix, here) - there, axis=1)
        support = np.maximum(1 - misses / _MISS, 0).sum()
        is_sound = np.linalg.det(matrix) > 0 and (misses < _MISS).sum() >= _FEWEST_MATCHES
        if is_sound and support > to_beat:
            best, to_beat = matrix, 1.05 * support + 3
    return best
