"""Registration of the regions that two masks mark, such as a colour chart that has moved.

A chart is small and repetitive, so keypoints fail on it. Instead, each region's outline is taken
for a quadrilateral and rectified to a square. The squares are aligned from several orientations, by
maximising the enhanced correlation coefficient (ECC).

References
----------
G. D. Evangelidis and E. Z. Psarakis, "Parametric image alignment using enhanced correlation
coefficient maximization", IEEE Transactions on Pattern Analysis and Machine Intelligence 30(10),
1858-1865, 2008.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._frame import Frame
from skregot._match.pairs._overlap import Size, corners_of, projected
from skregot._match.pairs._view import block_sums, channel_sums, equalized

SQUARE = 96  # the side of a rectified region
_MAX_AREA = 0.5  # the fraction of the frame, above which a mask marks no one thing
_MIN_SIDE = 6  # pixels of a view
_CORNER_TOLERANCE = 0.03  # of the outline's length, within which it is a quadrilateral
_MARGIN = 12  # of the source's square, which is not aligned, since a mask may be loose
MIDDLE = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
_TILTS = -15, 0, 15  # degrees, that are tried about each orientation
_STAGES = (5.0, 5), (2.5, 3), (1.2, 1)  # from coarse to fine: a Gaussian width, and the starts kept
_ECC_STEPS = 40
_ECC_TOL = 1e-4
_MIN_ECC = 0.8


class Region(NamedTuple):
    """A quadrilateral of an image, and its brightness rectified to a square and equalised."""

    corners: NDArray  # (4, 2), in pixels, clockwise
    square: NDArray


def marked_region(image: Frame, visible: NDArray) -> Region | None:
    """Return the region that is `visible` in a view of an image, or None if that is most of it."""
    import cv2

    if not _MIN_SIDE**2 <= np.count_nonzero(visible) <= _MAX_AREA * visible.size:
        return None
    hull = cv2.convexHull(np.argwhere(visible)[:, ::-1].astype(np.float32) + 0.5)
    rectangle = cv2.minAreaRect(hull)
    if min(rectangle[1]) < _MIN_SIDE or cv2.contourArea(hull) > _MAX_AREA * visible.size:
        return None
    corners = cv2.approxPolyDP(hull, _CORNER_TOLERANCE * cv2.arcLength(hull, True), True)[:, 0]
    if len(corners) != 4:
        corners = cv2.boxPoints(rectangle)
    x, y = (corners - corners.mean(axis=0)).T
    corners = corners[np.arctan2(y, x).argsort()] * np.divide(image.size, visible.shape[::-1])
    grid = (np.indices((2 * SQUARE,) * 2)[::-1].reshape(2, -1).T + 0.5) / 2
    positions = projected(_from_square(corners), grid).clip(0, np.subtract(image.size, 1))
    columns, rows = positions.astype(np.intp).T
    grey = channel_sums(image.pick(rows, columns)).reshape(2 * SQUARE, -1)
    with np.errstate(over="ignore", invalid="ignore"):  # nodata may be huge, or NaN
        return Region(corners, equalized(np.nan_to_num(block_sums(grey, 2))))


def whole_region(size: Size, view: NDArray) -> Region:
    """Return all of an image as a region, given its equalised view."""
    import cv2

    return Region(corners_of(size), cv2.resize(view, (SQUARE,) * 2, interpolation=cv2.INTER_AREA))


def align_squares(source: Region, reference: Region) -> NDArray | None:
    """Return the homography from one region's square to the other's, or None if they differ."""
    import cv2

    criteria = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, _ECC_STEPS, _ECC_TOL

    def refined(matrix: NDArray, blur: float, motion: int) -> tuple[float, NDArray]:
        source_detail, reference_detail = (
            cv2.GaussianBlur(r.square.astype("f4"), (0, 0), blur) for r in (source, reference)
        )
        middle = source_detail[MIDDLE].copy()
        start = matrix[: 2 if motion == cv2.MOTION_AFFINE else 3].astype(np.float32)
        try:
            ecc, found = cv2.findTransformECC(
                middle, reference_detail, start, motion, criteria, None, 1
            )
        except cv2.error:  # the iteration diverged
            return -1.0, matrix
        return ecc, np.vstack([found, matrix[len(found) :]])

    # OpenCV counts from the first pixel's centre, in the source from that of its middle part.
    to_middle = _translation(-_MARGIN - 0.5)
    to_centres = _translation(-0.5)
    found = []
    for angle in (90 * quarter + tilt for quarter in range(4) for tilt in _TILTS):
        rotation = np.vstack([cv2.getRotationMatrix2D((SQUARE / 2,) * 2, angle, 1), (0, 0, 1)])
        found.append((0.0, to_centres @ rotation @ np.linalg.inv(to_middle)))
    for blur, n_kept in _STAGES:
        motion = cv2.MOTION_AFFINE if n_kept > 1 else cv2.MOTION_HOMOGRAPHY
        found = sorted((refined(matrix, blur, motion) for _, matrix in found), key=lambda x: -x[0])
        found = found[:n_kept]
    ((ecc, matrix),) = found
    is_sound = ecc > _MIN_ECC and np.linalg.det(matrix) > 0
    return np.linalg.inv(to_centres) @ matrix @ to_middle if is_sound else None


def between_images(source: Region, reference: Region, between_squares: NDArray) -> NDArray:
    """Return the homography between two images, given that between their regions' squares."""
    inverse = np.linalg.inv(_from_square(source.corners))
    return _from_square(reference.corners) @ between_squares @ inverse


def _from_square(corners: NDArray) -> NDArray:
    import cv2

    start = corners_of((SQUARE, SQUARE)).astype(np.float32)
    return cv2.getPerspectiveTransform(start, corners.astype(np.float32))


def _translation(step: float) -> NDArray:
    return np.array([[1, 0, step], [0, 1, step], [0, 0, 1]])
