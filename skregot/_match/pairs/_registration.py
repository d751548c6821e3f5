"""Feature-based registration of two images whose colours differ.

Each image is reduced to a view: a small grey copy, histogram-equalised so that exposure and tone
curves do not matter. RootSIFT matches that pass Lowe's ratio test give a similarity or a
homography, by RANSAC. If that fails, as for the thin overlaps of a scanner's tiles, a translation
is sought by cross-correlation. Either result is verified by local normalised cross-correlation
(NCC), and refined for parallax by DIS optical flow.

Lengths are in pixels of a view. The effect of the tuned constants is measured by
benchmarks/views.py.

References
----------
D. G. Lowe, "Distinctive image features from scale-invariant keypoints", International Journal of
Computer Vision 60(2), 91-110, 2004.

R. Arandjelović and A. Zisserman, "Three things everyone should know to improve object retrieval",
CVPR, 2012.

T. Kroeger, R. Timofte, D. Dai and L. Van Gool, "Fast optical flow using dense inverse search",
ECCV, 2016.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._fit._frame import Frame
from skregot._match.pairs._marked import (
    MIDDLE,
    SQUARE,
    Region,
    align_squares,
    between_images,
    marked_region,
    whole_region,
)
from skregot._match.pairs._overlap import Overlap, Size, projected, scaling
from skregot._match.pairs._view import equalized, grey_view, is_sparse
from skregot._utils._memo import memoized
from skregot.color._shift import distinct_shift

_MAX_KEYPOINTS = 3000  # in a view
_KEYPOINTS_AT_ONCE = 256  # in one block of the matching
# A twentieth of SIFT's default, or sky, sand and water would have no keypoints.
_CONTRAST_THRESHOLD = 0.002
_RATIO_TEST = 0.8  # Lowe's limit on the nearest distance over the second nearest
_MIN_MATCHES = 8  # inliers that a model needs
_COARSE_PIXELS = 224 * 168  # a sixth of a full view, and so of the time that SIFT takes
_RANSAC_THRESHOLD = 2.5  # the largest reprojection error of an inlier
_RANSAC_ITERATIONS = 5000  # at most
_MOVED = 0.03  # the fraction of its side by which a marked region may differ from the scene's warp
_SIFT_OFFSET = 0.25  # OpenCV counts from a pixel's centre, and its doubled view adds a quarter
_MIN_VOTES = 6  # for one shift, among all pairs of keypoints
_MIN_MATCHED_VOTES = 3  # among the pairs whose descriptors match
_SAME_SHIFT = 1.5  # pixels of a view
_MAX_SHIFTS = 10**6
_FROM_CENTRES = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])
_ECC_STOP = 3, 30, 1e-5  # OpenCV's code for both limits, the iterations, and the least gain


class Features(NamedTuple):
    """An image's view, with its SIFT keypoints and their descriptors."""

    size: Size  # of the full image
    view: NDArray  # equalised
    positions: NDArray  # (n, 2), in the view
    histograms: NDArray  # (n, 128): SIFT's descriptors, as uint8
    marked: Region | None = None  # if a mask leaves only a part of the image
    is_coarse: bool = False  # the keypoints are from a reduced view, as for a mosaic's first try

    @property
    def to_view(self) -> NDArray:
        return scaling(self.size, (self.view.shape[1], self.view.shape[0]))

    def fine(self) -> "Features":
        """Return it with the keypoints of the full view."""
        return features_in(self.size, self.view, self.marked) if self.is_coarse else self


def features_of(image: Frame, is_coarse: bool = False) -> Features:
    """Read an image's view, and find its keypoints."""
    return features_in(image.size, *read_view(image), is_coarse)


def read_view(image: Frame) -> tuple[NDArray, Region | None]:
    """Return an image's equalised view, and any region that its mask marks."""
    grey, visible = grey_view(image)
    return equalized(grey), marked_region(image, visible)


def features_in(
    size: Size, view: NDArray, marked: Region | None = None, is_coarse: bool = False
) -> Features:
    """Find the keypoints in the equalised `view` of an image of this size."""
    import cv2

    searched = view
    is_coarse = is_coarse and not is_sparse(view)  # whose spots a reduction would lose
    if is_coarse and (scale := (_COARSE_PIXELS / view.size) ** 0.5) < 1:
        reduced = np.ceil(scale * np.array(view.shape[::-1])).astype(int)
        searched = cv2.resize(view, reduced, interpolation=cv2.INTER_AREA)
    positions, histograms = _describe(searched)
    positions = positions * np.divide(view.shape, searched.shape)[::-1]
    return Features(size, view, positions, histograms, marked, is_coarse)


def root_sift(histograms: NDArray) -> NDArray:
    """Return RootSIFT descriptors (n, 128): the square roots of L1-normalised SIFT descriptors."""
    counts = histograms.astype(np.float32)
    counts /= np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return np.sqrt(counts, out=counts)


def overlap_by_features(source: Features, reference: Features) -> Overlap | None:
    """Register two images, and return their overlap, or None if none can be verified.

    Coarse keypoints are used only if both images have them.
    """
    if source.is_coarse != reference.is_coarse:
        source = source.fine()
        reference = reference.fine()
    found = _checked(source, reference, _best_homography(*match_keypoints(source, reference)))
    found = found or _checked(
        source, reference, cross_correlation_shift(source.view, reference.view)
    )
    if not found and is_sparse(source.view):
        found = _checked(source, reference, _shift_of_spots(source, reference))
    if found and not (source.marked and reference.marked):
        return found
    marked = _marked_overlap(source, reference)
    if found and marked and marked.region is not None:
        # The marked thing may have moved within a scene that has not.
        here, there = (projected(overlap.matrix, marked.region) for overlap in (found, marked))
        if np.abs(here - there).max() < _MOVED * np.ptp(there, axis=0).max():
            return found
    return marked or found


def unverified_overlap(source: Features, reference: Features) -> Overlap | None:
    """Return the overlap that keypoints alone suggest, for a caller with no views to compare."""
    between_views = _shift_of_spots(source, reference) if is_sparse(reference.view) else None
    if between_views is None:
        here, there = match_keypoints(source, reference)
        between_views = _best_homography(here, there)
        if between_views is None:  # as in a thin overlap
            between_views = _commonest_shift(there - here, _MIN_MATCHED_VOTES)
    if between_views is None:
        return None
    matrix = _at_full_size(source, reference, between_views)
    return Overlap(matrix, source.size, reference.size)


def _at_full_size(source: Features, reference: Features, between_views: NDArray) -> NDArray:
    return np.linalg.inv(reference.to_view) @ between_views @ source.to_view


def _shift_of_spots(source: Features, reference: Features) -> NDArray | None:
    """Return the translation (3, 3) found by Hough voting among all pairs of keypoints, or None.

    It needs no descriptors, and so suits stars and beads, which all look alike.
    """
    here, there = (np.unique(side.positions.round(), axis=0) for side in (source, reference))
    if len(here) * len(there) > _MAX_SHIFTS:
        return None
    return _commonest_shift((there[:, None] - here).reshape(-1, 2), _MIN_VOTES)


def _commonest_shift(shifts: NDArray, min_votes: int) -> NDArray | None:
    """Return the translation (3, 3) on which clearly the most `shifts` (n, 2) agree, or None."""
    if len(shifts) < min_votes:
        return None
    votes = scipy.spatial.KDTree(shifts).query_ball_point(shifts, _SAME_SHIFT, return_length=True)
    distances = np.linalg.norm(shifts - shifts[votes.argmax()], axis=1)
    if votes.max() < max(min_votes, 1.5 * votes[distances > 4 * _SAME_SHIFT].max(initial=0)):
        return None
    x, y = shifts[distances <= _SAME_SHIFT].mean(axis=0)
    return np.array([(1, 0, x), (0, 1, y), (0, 0, 1)])


def _marked_overlap(source: Features, reference: Features) -> Overlap | None:
    """Register the regions that masks mark. An image with no such mask is taken whole."""
    if not source.marked and not reference.marked:
        return None
    regions = [side.marked or whole_region(side.size, side.view) for side in (source, reference)]
    matrix = align_squares(*regions)
    if matrix is None:
        return None
    square, reference_square = (region.square for region in regions)
    correlation, has_detail = _correlation(square, _warped(reference_square, matrix, square))
    judged = correlation[MIDDLE][has_detail[MIDDLE]]
    if not len(judged) or np.median(judged) < _NCC_ALIGNED:
        return None
    corners = regions[0].corners
    blur = max(np.ptp(corners, axis=0).max() / SQUARE, 1)
    matrix = between_images(regions[0], regions[1], matrix)
    return Overlap(matrix, source.size, reference.size, blur, region=corners)


def _checked(
    source: Features, reference: Features, between_views: NDArray | None
) -> Overlap | None:
    if between_views is None:
        return None
    if is_sparse(source.view) and is_sparse(reference.view):
        between_views = _refined(source.view, reference.view, between_views)
    verify = _verify_quickly if source.is_coarse else verify_overlap
    detail = verify(source.view, reference.view, between_views)
    if detail is None:
        return None
    matrix = _at_full_size(source, reference, between_views)
    step = 1 / source.to_view[0, 0]
    return Overlap(
        matrix, source.size, reference.size, step, step * detail.flow, detail.is_consistent
    )


def _refined(source: NDArray, reference: NDArray, matrix: NDArray) -> NDArray:
    """Refine a warp by ECC maximisation, since spots have to meet to a fraction of a pixel."""
    import cv2

    seen = _warped(reference, matrix, source)
    inside = _warped(np.ones_like(reference), matrix, source)
    rest = np.eye(2, 3, dtype=np.float32)
    with suppress(cv2.error):  # it does not converge
        cv2.findTransformECC(source * inside, seen, rest, cv2.MOTION_AFFINE, _ECC_STOP, inside, 3)
        return matrix @ _FROM_CENTRES @ np.vstack([rest, (0, 0, 1)]) @ np.linalg.inv(_FROM_CENTRES)
    return matrix


@memoized(8)
def _describe(view: NDArray) -> tuple[NDArray, NDArray]:
    import cv2

    sift = cv2.SIFT_create(_MAX_KEYPOINTS, contrastThreshold=_CONTRAST_THRESHOLD)
    points, counts = sift.detectAndCompute(view, None)
    if not len(points):
        return np.empty((0, 2)), np.empty((0, 128), np.uint8)
    return np.array([point.pt for point in points]) + _SIFT_OFFSET, counts.astype(np.uint8)


def match_keypoints(source: Features, reference: Features) -> tuple[NDArray, NDArray]:
    """Return the positions (k, 2), in each view, of the matches that pass the ratio test."""
    found: list[tuple[float, int, int]] = []
    if len(reference.positions) >= _MIN_MATCHES:
        others = root_sift(reference.histograms)
        for start in range(0, len(source.positions), _KEYPOINTS_AT_ONCE):
            part = root_sift(source.histograms[start : start + _KEYPOINTS_AT_ONCE])
            cosines = part @ others.T
            rows = np.arange(len(part))
            best = cosines.argmax(axis=1)
            least = 1 - cosines[rows, best]  # half the squared distance
            cosines[rows, best] = -np.inf
            clear = np.maximum(least, 1e-6) < _RATIO_TEST**2 * (1 - cosines.max(axis=1))
            found += zip(least[clear], start + rows[clear], best[clear], strict=True)
    # Matches are made one-to-one, or RANSAC could map the whole image to a point.
    closest = {
        tuple(reference.positions[j]): source.positions[i] for _, i, j in sorted(found)[::-1]
    }
    return np.reshape([*closest.values()], (-1, 2)), np.reshape([*closest], (-1, 2))


def _best_homography(here: NDArray, there: NDArray) -> NDArray | None:
    """Fit a similarity and a homography, and take the latter only if it has clearly more support.

    A homography extrapolates badly away from its matches.
    """
    import cv2

    if len(here) < _MIN_MATCHES:
        return None
    similarity, _ = cv2.estimateAffinePartial2D(
        here, there, ransacReprojThreshold=_RANSAC_THRESHOLD, maxIters=_RANSAC_ITERATIONS
    )
    homography, _ = cv2.findHomography(
        here, there, cv2.USAC_MAGSAC, _RANSAC_THRESHOLD, maxIters=_RANSAC_ITERATIONS
    )
    best = None
    to_beat = 0.0
    for matrix in (None if similarity is None else np.vstack([similarity, (0, 0, 1)]), homography):
        if matrix is None:
            continue
        matrix = matrix * np.sign(matrix[2] @ (*np.median(here, axis=0), 1))  # in front
        residuals = np.linalg.norm(projected(matrix, here) - there, axis=1)
        support = np.maximum(1 - residuals / _RANSAC_THRESHOLD, 0).sum()
        is_sound = (
            np.linalg.det(matrix) > 0 and (residuals < _RANSAC_THRESHOLD).sum() >= _MIN_MATCHES
        )
        if is_sound and support > to_beat:
            best = matrix
            to_beat = 1.05 * support + 3
    return best


_NCC_WINDOW = 15  # the side of the window
_FLAT_VARIANCE = 16.0  # in squared levels, up to which a window has no detail
# The NCC from which two windows show the same thing, and that from which they need no flow.
_NCC_SIMILAR = 0.6
_NCC_ALIGNED = 0.9
_NCC_AFTER_FLOW = 0.75  # is needed to accept the flow, which raises the NCC by chance too
# The fraction of the detailed windows that must be similar, before the flow or after it. A logo or
# a caption on two unrelated images gives less.
_MIN_SIMILAR = 0.25
_MIN_SIMILAR_AFTER_FLOW = 0.4
_MIN_WINDOWS = 200  # with detail, that a verification needs
# A pixel is rejected if, in a square of this side, more than this fraction differs.
_SURROUNDINGS = 45
_MOSTLY = 0.4
_MOSTLY_ALIGNED = 0.9  # the fraction of the detail from which a first try goes without the flow
_FLOW_FROM = 32  # the shortest side of a view for which flow is computed


class Verification(NamedTuple):
    """The residual flow (height, width, 2) and the consistency mask, over the source's view."""

    flow: NDArray  # is added to a position before the homography
    is_consistent: NDArray  # false where the pictures show different details


def verify_overlap(
    source: NDArray, reference: NDArray, matrix: NDArray, most_aligned: float = 1.0
) -> Verification | None:
    """Compare two views under a homography, and return None if too little detail correlates.

    No flow is computed if more than the fraction `most_aligned` of the detail needs none.
    """
    import cv2

    inside = _warped(np.ones_like(reference), matrix, source) > 0
    # The source fills the rest, or the flow would chase the reference's edge.
    seen = np.where(inside, _warped(reference, matrix, source), source)
    correlation, has_detail = _correlation(source, seen)
    judged = has_detail & (_box(inside.astype(np.float32)) > 0.99)
    if judged.sum() < _MIN_WINDOWS:
        return None

    flow = np.zeros((*source.shape, 2), np.float32)
    after_flow = correlation
    is_aligned = np.mean(correlation[judged] >= _NCC_ALIGNED) > most_aligned
    if min(source.shape) >= _FLOW_FROM and not is_aligned:
        flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(source, seen, None)
        rows, columns = np.indices(source.shape, np.float32)
        positions = columns + flow[..., 0], rows + flow[..., 1]
        followed = cv2.remap(seen, *positions, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        after_flow, _ = _correlation(source, followed)
    alike_before, alike_after = (
        np.mean(c[judged] > _NCC_SIMILAR) for c in (correlation, after_flow)
    )
    if alike_before < _MIN_SIMILAR and alike_after < _MIN_SIMILAR_AFTER_FLOW:
        return None

    helps = (
        has_detail
        & (correlation < _NCC_ALIGNED)
        & (after_flow > np.maximum(correlation, _NCC_AFTER_FLOW))
    )
    differs = has_detail & ~helps & (correlation <= _NCC_SIMILAR)
    # Among details that differ, a flat or a similar window is probably so by chance.
    differs |= cv2.blur(differs.astype(np.float32), (_SURROUNDINGS,) * 2) > _MOSTLY
    return Verification(flow * helps[..., None], ~differs)


def _verify_quickly(source: NDArray, reference: NDArray, matrix: NDArray) -> Verification | None:
    """As `verify_overlap`, in the overlap's bounding box, and with a flow only if much needs it."""
    corners = Overlap(matrix, source.shape[::-1], reference.shape[::-1]).outline()
    if not len(corners):
        return None
    left, top = (corners.min(axis=0) - _FLOW_FROM).clip(0).astype(int)
    right, bottom = (corners.max(axis=0) + _FLOW_FROM).astype(int)
    box = np.s_[top:bottom, left:right]
    moved = matrix @ [(1, 0, left), (0, 1, top), (0, 0, 1)]
    part = verify_overlap(source[box].copy(), reference, moved, _MOSTLY_ALIGNED)
    if part is None:
        return None
    whole = Verification(np.zeros((*source.shape, 2), np.float32), np.ones(source.shape, bool))
    whole.flow[box], whole.is_consistent[box] = part
    return whole


def _warped(reference: NDArray, matrix: NDArray, source: NDArray) -> NDArray:
    import cv2

    matrix = np.linalg.inv(_FROM_CENTRES) @ matrix @ _FROM_CENTRES
    flags = cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
    return cv2.warpPerspective(reference, matrix, source.shape[::-1], flags=flags)


def _correlation(first: NDArray, second: NDArray) -> tuple[NDArray, NDArray]:
    """Return the NCC of the window round each pixel, and whether either view has detail there."""
    import cv2

    a, b = (cv2.GaussianBlur(view.astype(np.float32), (0, 0), 1) for view in (first, second))
    mean_a = _box(a)
    mean_b = _box(b)
    variance_a = _box(a * a) - mean_a**2
    variance_b = _box(b * b) - mean_b**2
    correlation = (_box(a * b) - mean_a * mean_b) / np.sqrt(np.abs(variance_a * variance_b) + 1)
    return correlation, np.maximum(variance_a, variance_b) > _FLAT_VARIANCE


def _box(values: NDArray) -> NDArray:
    import cv2

    return cv2.blur(values, (_NCC_WINDOW, _NCC_WINDOW))


# Gaussian widths: the two of a band-pass filter, and that of its local normalisation.
_FINE = 0.7
_COARSE = 1.75
_AROUND = 3.5


def cross_correlation_shift(source: NDArray, reference: NDArray) -> NDArray | None:
    """Return the translation (3, 3) from one view to the other, or None if no peak stands out."""
    shift = distinct_shift(_normalized_detail(source), _normalized_detail(reference))
    return np.array([(1, 0, shift[1]), (0, 1, shift[0]), (0, 0, 1)], float) if shift else None


def _normalized_detail(view: NDArray) -> NDArray:
    """Band-pass a view and normalise its local contrast, so that no single edge decides."""
    import cv2

    def blurred(values: NDArray, width: float) -> NDArray:
        return cv2.GaussianBlur(values.astype(np.float32), (0, 0), width)

    detail = blurred(view, _FINE) - blurred(view, _COARSE)
    return detail / np.sqrt(blurred(detail**2, _AROUND) + 0.25)
