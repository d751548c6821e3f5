"""Correspondences between images that show the same kinds of thing, with no view in common.

Each image is cut into about 600 cells. A cell is described by its texture, which does not depend on
the colour change, and by its mean colour in each quartile of brightness. Cells are matched softly,
by the dual softmax of their distances (Rocco et al.), and a colour map is fitted to the matches.
The two steps alternate, and colour counts for more as the map improves.

The effect of the tuned constants is measured by benchmarks/shots.py.

References
----------
J. Bigün and G. H. Granlund, "Optimal orientation detection of linear symmetry", ICCV, 1987.

I. Rocco et al., "Neighbourhood consensus networks", NeurIPS 31, 2018.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._fit._frame import Frame
from skregot._fit._regression import rms_level
from skregot._match.pairs._content_map import MidpointMap
from skregot._match.pairs._view import ColorView, Rectangle, bounding_box, color_view
from skregot._utils._memo import memoized
from skregot.color._gaussian_process import extrapolated, pairwise_squares
from skregot.color._gaussian_transport import matrix_power

_N_CELLS = 600  # in an image
_CELL = 12  # pixels along a cell's side
_N_BINS = 4  # of a cell's brightness
_MIN_USABLE = 12  # pixels that a cell needs
_SCALES = 0.6, 1.2, 2.4, 4.8  # the Gaussian widths at which texture is measured
# The weights of the structure tensor's log energy, coherence and direction, of the sparsity of the
# gradients, and of the skew of the difference of Gaussians, which tells dark lines from bright
# ones.
_TEXTURE_WEIGHTS = 0.35, 3.5, 0.7, 1.0, 0.75
_BLACK = 0.1  # of the highlights' level. It is added before the logarithm, to quieten shadows.
_MIN_ENERGY = 1e-5  # below which a cell has no texture


class Content(NamedTuple):
    """The cells of an image that are not masked or background."""

    texture: NDArray  # (n, features)
    colors: NDArray  # (n, bins, d), on the unit scale
    positions: NDArray  # (n, 2), as fractions of the image's size

    def with_colors(self, colors: NDArray) -> "Content":
        """Return the same cells with other colours (n * bins, any d)."""
        return self._replace(colors=colors.reshape(-1, _N_BINS, colors.shape[1]))

    @property
    def flat_colors(self) -> NDArray:
        return self.colors.reshape(-1, self.colors.shape[2]).astype(float)


def describe_content(image: Frame) -> Content:
    """Describe an image's cells. If masks leave only a part of it, the cells are laid over that."""
    box = Rectangle(0, 0, *image.size)
    view = _view_of(image, box)
    if view.usable.any():
        shown = bounding_box(view.usable, image.size)
        if 2 * shown.width * shown.height < box.width * box.height:
            box = shown
            view = _view_of(image, shown)
    height, width = view.usable.shape
    is_kept = _by_cell(view.usable).sum(axis=1) >= _MIN_USABLE
    enlargement = (width * height / (box.width * box.height)) ** 0.5
    centres = np.indices((height // _CELL, width // _CELL))[::-1].reshape(2, -1).T + 0.5
    positions = (box[:2] + centres * _CELL / (width, height) * box.size) / image.size
    parts = _texture(view, enlargement), _quartile_colors(view), positions
    return Content(*(part[is_kept].astype(np.float32) for part in parts))


def _view_of(image: Frame, box: Rectangle) -> ColorView:
    across = int(np.clip(round((_N_CELLS * box.width / box.height) ** 0.5), 1, _N_CELLS))
    return color_view(image, box, (_CELL * across, _CELL * round(_N_CELLS / across)))


def _by_cell(values: NDArray) -> NDArray:
    """Rearrange an array (height, width, ...) as (cells, pixels of a cell, ...)."""
    rows = len(values) // _CELL
    rest = values.shape[2:]
    return values.reshape(rows, _CELL, -1, _CELL, *rest).swapaxes(1, 2).reshape(-1, _CELL**2, *rest)


def _quartile_colors(view: ColorView) -> NDArray:
    """Return each cell's mean colours (cells, bins, d) in the quartiles of its brightness."""
    colors = _by_cell(view.colors)
    usable = _by_cell(view.usable)
    ranks = np.where(usable, colors.mean(axis=2), np.inf).argsort(axis=1, kind="stable").argsort(1)
    bins = ranks * _N_BINS // np.maximum(usable.sum(axis=1, keepdims=True), 1)
    members = (bins[:, None] == np.arange(_N_BINS)[:, None]).astype(np.float32)
    return members @ colors / np.maximum(members.sum(axis=2, keepdims=True), 1)


@memoized(8)
def _texture(view: ColorView, enlargement: float) -> NDArray:
    """Return each cell's texture (cells, features), from the log of its brightness."""
    usable = view.usable
    grey = view.colors.mean(axis=2)
    if not usable.any():
        return np.zeros((usable.size // _CELL**2, len(_SCALES) * len(_TEXTURE_WEIGHTS)))
    low, high = np.quantile(grey[usable][::5], (0.01, 0.99))
    grey = (grey - min(low, 0)).clip(0) / max(high - min(low, 0), 1e-12)
    grey = np.log(grey + _BLACK, dtype=np.float32)
    grey /= 0.5 * grey[usable].std() + 0.25  # which undoes part of a change in contrast
    mask = usable.astype(np.float32)

    def cell_sums(values: NDArray) -> NDArray:
        strips = values.reshape(-1, _CELL, values.shape[1]).sum(axis=1)
        return strips.reshape(-1, _CELL).sum(axis=1)

    counts = np.maximum(cell_sums(mask), 1)

    def cell_means(values: NDArray) -> NDArray:
        return cell_sums(values * mask) / counts

    def blurred(width: float) -> NDArray:
        """Blur by normalised convolution, and enough to hide the pixels of an enlarged image."""
        width = max(width, enlargement / 2)
        smooth = scipy.ndimage.gaussian_filter(grey * mask, width)
        if usable.all():
            return smooth
        return smooth / (scipy.ndimage.gaussian_filter(mask, width) + 1e-9)

    features = []
    fine = blurred(_SCALES[0])
    for scale in _SCALES:
        coarse = blurred(2 * scale)
        dy, dx = scale * np.array(np.gradient(fine))
        band_pass = fine - coarse
        xx, yy, xy = map(cell_means, (dx * dx, dy * dy, dx * dy))
        energy = xx + yy + _MIN_ENERGY
        coherence = np.hypot(xx - yy, 2 * xy) / energy
        direction = (xx - yy) / energy
        sparsity = cell_means(np.sqrt(dx * dx + dy * dy + _MIN_ENERGY)) ** 2 / energy
        skew = cell_means(band_pass * np.abs(band_pass)) / (cell_means(band_pass**2) + _MIN_ENERGY)
        features.append([np.log(energy), coherence, direction, np.log(sparsity + 1e-9), skew])
        fine = coarse
    return (np.transpose(features, (2, 0, 1)) * _TEXTURE_WEIGHTS).reshape(counts.size, -1)


_TEXTURE_COST = 13.0  # of two cells whose textures are at the median distance
_MIN_TEXTURE_DISTANCE = 1.0  # for that median, so that the noise of plain images is not matched
_COLOR_COSTS = 0.12, 0.6, 1.05, 1.5  # of a whitened squared distance in colour, in each round
_CONTRAST_WEIGHT = 6.0  # of the differences between a cell's bins, over that of their mean
_WHITENING_RIDGE = 0.05  # as a fraction of the total variance
_FIRST_CAST = 0.35  # the fraction of the grey-world white balance that the first round assumes
_N_MATCHES = 1000  # that the map is fitted to
_OBSERVATIONS_PER_MATCH = 0.35  # for a certain match, since neighbouring cells are not independent
# Up to the first confidence, a picture keeps this fraction of its contrast, and from the second
# there is no limit. Nor is there for one whose contrast is under this fraction of its level.
_LOW_CONFIDENCES = 0.02, 0.05
_KEPT_CONTRAST = 0.8
_PLAIN = 0.1


class ContentMatch(NamedTuple):
    """The colour map between two images' cells, and what it was fitted to."""

    color_map: Callable[[NDArray], NDArray]
    # (n * bins, d): each source colour's expected counterpart. It is that of its matches where
    # those are certain and are inliers, and elsewhere the map's prediction.
    counterparts: NDArray
    best_matches: NDArray  # (n,): the likeliest reference cell for each of the source's
    confidence: float  # the expected fraction of the cells that have a mutual match


def match_content(source: Content, reference: Content) -> ContentMatch:
    """Match the cells of two images, which have the same channels and at least one cell each."""
    source_colors = source.flat_colors
    reference_colors = reference.flat_colors
    texture = pairwise_squares(source.texture, reference.texture)
    texture *= _TEXTURE_COST / max(np.median(texture[::5, ::5]), _MIN_TEXTURE_DISTANCE)
    mapped = _first_guess(source_colors, reference_colors)
    for color_cost in _COLOR_COSTS:
        costs = pairwise_squares(*_whitened(mapped, reference_colors))
        costs *= color_cost
        costs += texture
        mutual = _dual_softmax(costs)
        rows, columns = _largest(mutual)
        bins = [(_N_BINS * k[:, None] + np.arange(_N_BINS)).ravel() for k in (rows, columns)]
        probabilities = mutual[rows, columns].astype(float).repeat(_N_BINS)
        weights = probabilities * (_OBSERVATIONS_PER_MATCH / _N_BINS)
        color_map = MidpointMap(
            source_colors[bins[0]], reference_colors[bins[1]], weights, mapped[bins[0]]
        )
        mapped = color_map(source_colors)
    confidence = probabilities.sum() / _N_BINS / _N_CELLS
    extended = partial(extrapolated, color_map, support=source_colors[bins[0]])
    mapped = extended(source_colors)
    fraction = _fraction_that_keeps_contrast(source_colors, mapped, confidence)
    residuals = reference_colors[bins[1]] - mapped[bins[0]]
    np.add.at(mapped, bins[0], (probabilities * color_map.inlier_weights)[:, None] * residuals)
    return ContentMatch(
        lambda colors: colors + fraction * (extended(colors) - colors),
        source_colors + fraction * (mapped - source_colors),
        mutual.argmax(axis=1),
        confidence,
    )


def _fraction_that_keeps_contrast(colors: NDArray, mapped: NDArray, confidence: float) -> float:
    """Return how much of a change to apply. A plain, dark reference would otherwise flatten."""
    before, after = (np.sqrt(x.var(axis=0).mean()) for x in (colors, mapped))
    least = before * np.interp(confidence, _LOW_CONFIDENCES, (_KEPT_CONTRAST, 0))
    if after >= least or before <= _PLAIN * rms_level(colors):
        return 1.0
    return float((before - least) / (before - after))


def _first_guess(colors: NDArray, reference: NDArray) -> NDArray:
    """Give colours (n, d) the reference's level and contrast, and part of its cast."""
    gain = rms_level(reference) / rms_level(colors)
    levels, reference_levels = (
        np.abs(x).mean(axis=0) + 0.01 * rms_level(x) for x in (colors, reference)
    )
    guess = colors * gain * (reference_levels / levels / gain) ** _FIRST_CAST
    guess += reference.mean() - guess.mean()
    middle = guess.mean(axis=0)
    return middle + (guess - middle) * (reference.std() / (guess.std() + 1e-12))


def _whitened(first: NDArray, second: NDArray) -> list[NDArray]:
    """Return descriptors (cells, bins * d) of two images' colours (cells * bins, d)."""
    d = first.shape[1]
    covariance = sum(np.cov(x.T, bias=True).reshape(d, d) for x in (first, second)) / 2
    ridge = _WHITENING_RIDGE * np.trace(covariance) + (0.01 * rms_level(second)) ** 2
    whitening = matrix_power(covariance + ridge * np.eye(d), -0.5)
    descriptors = []
    for colors in (first, second):
        cells = ((colors - second.mean(axis=0)) @ whitening).reshape(-1, _N_BINS, d)
        means = cells.mean(axis=1, keepdims=True)
        descriptors.append((means + _CONTRAST_WEIGHT * (cells - means)).reshape(len(cells), -1))
    return [descriptor.astype(np.float32) for descriptor in descriptors]


def _dual_softmax(costs: NDArray) -> NDArray:
    """Return the product of the softmaxes of -costs (n, m) along both axes, in their place."""
    np.subtract(costs.min(), costs, out=costs)
    kernel = np.exp(np.maximum(costs, -30, out=costs), out=costs)
    row_sums = kernel.sum(axis=1, keepdims=True)
    column_sums = kernel.sum(axis=0)
    kernel *= kernel
    kernel /= row_sums
    kernel /= column_sums
    return kernel


def _largest(values: NDArray) -> tuple[NDArray, NDArray]:
    """Return the rows and columns of about `_N_MATCHES` of the largest values (n, m)."""
    stride = 7 if values.size > 49 * _N_MATCHES else 1
    sample = values.ravel()[::stride]
    rank = max(len(sample) - _N_MATCHES // stride, 0)
    found = np.flatnonzero(values >= np.partition(sample, rank)[rank])
    if len(found) > 2 * _N_MATCHES:  # ties, as in plain images
        found = np.random.default_rng(0).choice(found, 2 * _N_MATCHES, replace=False)
    return np.divmod(found, values.shape[1])
