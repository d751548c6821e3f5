"""Colour transfer from correspondences: they align the palettes, and the plan transports the rest.

With `local`, a gain field is fitted first, in alternation with an approximate colour map.

The effect of the tuned constants is measured by benchmarks/views.py and benchmarks/uneven.py.
"""

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import FitConfig
from skregot._fit._warnings import LOCAL_NEEDS_IMAGES, LOCAL_WITHOUT_A_VIEW, flat_reference_warnings
from skregot._match.pairs._correspondences import (
    Correspondences,
    patch_correlations,
    patch_variances,
    show_the_same,
)
from skregot._match.pairs._inliers import (
    RbfFeatures,
    balancing_weights,
    find_inliers,
    lengths,
    ridge_regression,
    tukey_weights,
)
from skregot._match.pairs._selective import refine_selective
from skregot._match.pairs._thin_plate import MAX_SMOOTHING, MIN_SMOOTHING, GainFieldFit
from skregot._match.palette._transport import Transfer, match_aligned, match_palettes
from skregot._utils._memo import memoized
from skregot.color._curves import apply_curves, curve_knots
from skregot.color._gain_field import apply_gain_field
from skregot.color._gaussian_transport import regression_matrix
from skregot.color._kmeans import NearestColor
from skregot.color._map import ColorMap
from skregot.color._modes import gaussian_affinity
from skregot.color._palette import Palette
from skregot.transport._penalties import sum_by

# The IRLS steps of each palette colour's robust mean, and the Cauchy scale in median residuals.
_REWEIGHTINGS, _CAUCHY_SCALE = 2, 3.0
# The Gaussian process's noise for unlimited pairs. For few, it grows with their residual over this
# prior deviation of the map, which is a fraction of the reference's spread.
_MIN_PAIR_NOISE, _PRIOR_DEVIATION = 3e-6, 0.08
_BLUR = 1.75  # the width over which the map is smoothed, over the source's noise
_MAX_MASS_LOST = 0.99  # by a palette colour that the reference lacks
_UNREGISTERED = 0.3  # the `detail_correlation` below which match="pixels" warns
# It warns too for a region under this fraction of the frame, with more detail than this over its
# level, whose patches have a mean correlation under this.
_SMALL_REGION, _PLAIN, _OUT_OF_LINE = 0.5, 0.06, 0.6
_GRID = 16  # squares along a side, on which that fraction is measured
_NOT_THE_SAME_VIEW = (
    "The source and the reference do not seem to show the same things at the same positions. If "
    "the view has moved, use match='overlap', and if they are unrelated, match='palette'."
)
_NOT_THE_SAME_GROUND = (
    "By their georeferencing the source and the reference overlap, but that ground does not look "
    "alike in them, so the colours may be wrong. Check the georeferencing, or use match='auto'."
)


def fit_pairs(config: FitConfig, pairs: Correspondences) -> tuple[Transfer, Correspondences]:
    """Fit a transfer to correspondences. Return it, with the inliers that it was fitted to."""
    is_exact = config.parameters.match == "pixels"  # which "auto" can only infer
    gain_field, notes = None, []
    if config.parameters.local and pairs.match == "content":
        notes.append(LOCAL_WITHOUT_A_VIEW)
    elif config.parameters.local and len(pairs.source):
        if pairs.is_table:
            raise ValueError(LOCAL_NEEDS_IMAGES)
        gain_field = fit_gain_field(pairs, config.seed)
        pairs = pairs._replace(source=apply_gain_field(gain_field, pairs.source, pairs.positions))
    inliers = find_inliers(pairs, config.seed, is_exact)
    kept = inliers.kept(pairs)
    source = config.palette(kept.source)
    if config.aligns and len(kept.source):
        aligned, target = _aligned_and_target(source, kept, inliers.source_noise)
        match = match_aligned(config, source, aligned, target)
        pair_noise = _MIN_PAIR_NOISE + (inliers.noise / _PRIOR_DEVIATION) ** 2 / len(kept.source)
        given = config.parameters
        first = ColorMap(*source, match.displacements, "smooth", pair_noise=pair_noise)
        has_own_palette = given.quantizer is None and given.mass == "counts"
        if has_own_palette and (fine := refine_selective(first, pairs, inliers, given.n_colors)):
            source, kept = Palette(*fine.color_map[:2]), pairs.only(fine.is_inlier)
            ends = Palette(source.colors + fine.color_map.displacements, source.masses)
            target = _reference_palette(ends, fine.mapped, kept.reference)
            match = match_aligned(config, source, ends.colors, target)
            pair_noise = fine.color_map.pair_noise
    else:
        match, pair_noise = match_palettes(config, source, config.palette(kept.reference)), 0.0
    color_map = config.color_map(source, match.displacements)
    color_map = color_map._replace(pair_noise=pair_noise, gain_field=gain_field)
    notes += flat_reference_warnings(source, match.target)
    if is_exact and (inliers.correlation < _UNREGISTERED or _is_masked_out_of_line(pairs)):
        notes.append(_NOT_THE_SAME_VIEW)
    if pairs.is_unconfirmed and not show_the_same(*pairs[:2], inliers.correlation):
        notes.append(_NOT_THE_SAME_GROUND)
    return Transfer(color_map, match.target, match.result, notes), kept


def _is_masked_out_of_line(pairs: Correspondences) -> bool:
    """Return True if masks leave a small region, whose detail in one image is not in the other.

    A colour map can often be fitted to such a region all the same, since it has few colours.
    """
    grid = np.minimum(pairs.size, _GRID)
    covered = len(np.unique((pairs.positions * grid).astype(int) @ (1, _GRID))) / grid.prod()
    if pairs.is_table or not 0 < covered < _SMALL_REGION:
        return False
    details = np.zeros(len(pairs.source))
    for colors in (pairs.source, pairs.reference):
        details += patch_variances(colors, pairs.patches) / (np.mean(lengths(colors) ** 2) + 1e-12)
    correlations = np.abs(patch_correlations(pairs.source, pairs.reference, pairs.patches))
    return bool(
        details.mean() > _PLAIN**2 and correlations @ details < _OUT_OF_LINE * details.sum()
    )


@memoized(16)
def _aligned_and_target(
    source: Palette, pairs: Correspondences, source_noise: float
) -> tuple[NDArray, Palette]:
    """Return where the pairs take each palette colour (n, d), and the reference's palette."""
    labels = NearestColor(source.colors)(pairs.source)
    even = np.full(len(labels), 1 / len(labels))
    # A pixel's offset from its palette colour is carried to the reference by the global affine fit.
    trend = regression_matrix(Palette(pairs.source, even), pairs.reference)
    offsets = (pairs.source - source.colors[labels]) @ trend
    by_trend = pairs.reference.mean(axis=0) + (source.colors - pairs.source.mean(axis=0)) @ trend
    deviations = _robust_means(pairs.reference - offsets - by_trend[labels], labels, len(by_trend))
    aligned = by_trend + _smoothed(deviations, source, _BLUR * source_noise)
    own = aligned[labels] + offsets
    # Regression shrinks towards the mean, so quantile curves restore the darkest and brightest
    # tones.
    knots, levels = (curve_knots(Palette(colors, even)) for colors in (own, pairs.reference))
    aligned, own = apply_curves(aligned, knots, levels), apply_curves(own, knots, levels)
    return aligned, _reference_palette(Palette(aligned, source.masses), own, pairs.reference)


def _robust_means(values: NDArray, labels: NDArray, count: int) -> NDArray:
    means = _means(values, labels, np.ones(len(labels)), count)
    for _ in range(_REWEIGHTINGS):
        residuals = np.linalg.norm(values - means[labels], axis=1)
        weights = 1 / (1 + (residuals / (_CAUCHY_SCALE * np.median(residuals) + 1e-9)) ** 2)
        means = _means(values, labels, weights, count)
    return means


def _smoothed(values: NDArray, source: Palette, width: float) -> NDArray:
    """Smooth values (n, d) over the palette, by a Gaussian as wide as the source's noise.

    On a plain wall the two images' noise is independent. All its colours then have the same mean in
    the reference, and without smoothing the wall would come out flat.
    """
    if not width:
        return values
    closeness = gaussian_affinity(source.colors, source.colors, width) * source.masses
    return closeness @ values / closeness.sum(axis=1, keepdims=True)


def _reference_palette(aligned: Palette, own: NDArray, reference: NDArray) -> Palette:
    """Return the aligned palette, moved and reweighted to describe the `reference` colours.

    The aligned source pixels `own` and the reference's are both assigned to it, and it takes the
    differences. Two palettes clustered apart would differ by chance, and the plan would follow
    that.
    """
    nearest, n = NearestColor(aligned.colors), len(aligned.colors)
    fractions, moments = [], []
    for colors in (own, reference):
        labels = nearest(colors)
        fractions.append(np.bincount(labels, minlength=n) / len(labels))
        offsets = _means(colors - aligned.colors[labels], labels, np.ones(len(labels)), n)
        moments.append(fractions[-1][:, None] * offsets)
    losses = np.clip(fractions[0] - fractions[1], 0, _MAX_MASS_LOST * aligned.masses)
    gains = np.maximum(fractions[1] - fractions[0], 0)
    masses = aligned.masses - losses + gains * (losses.sum() / (gains.sum() or 1.0))
    moves = (moments[1] - moments[0]) / np.max([masses, *fractions], axis=0)[:, None]
    return Palette(aligned.colors + moves, masses)


def _means(values: NDArray, labels: NDArray, weights: NDArray, count: int) -> NDArray:
    sums = sum_by(labels, weights[:, None] * values, count)
    return sums / np.maximum(np.bincount(labels, weights, count), 1e-300)[:, None]


# The gain field's smoothing length in each iteration.
_SMOOTHING_LENGTHS = (
    MAX_SMOOTHING,
    MAX_SMOOTHING / 2,
    MAX_SMOOTHING / 2,
    MAX_SMOOTHING / 4,
    MAX_SMOOTHING / 4,
    MIN_SMOOTHING,
    MIN_SMOOTHING,
    MIN_SMOOTHING,
)
# The iteration from which the colour map has tone curves. Earlier, they would absorb a sky's uneven
# light. Without them, the gain field would make up for their absence.
_CURVES_FROM = 4
_KNOT_QUANTILES = 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98  # of each channel, for those curves
_KNOT_WEIGHT = 10.0  # scales their features, so that the ridge hardly acts on them


def fit_gain_field(pairs: Correspondences, seed: int) -> NDArray:
    """Fit the source's gain field, in alternation with an approximate colour map.

    That map goes from the reference to the source. A regression in the other direction would take
    the uneven light for noise, and lose contrast.
    """
    field = GainFieldFit(pairs.size, pairs.source.shape[1], pairs.positions, pairs.patches)
    centres, balance = balancing_weights(pairs.reference)
    features = RbfFeatures(pairs.reference, balance / balance.sum(), centres)(pairs.reference)
    corrected = pairs.source
    weights = find_inliers(pairs, seed, is_exact=False).counted.astype(float)
    for iteration, width in enumerate(_SMOOTHING_LENGTHS):
        if iteration == _CURVES_FROM:
            features = np.hstack([features, _ramps(pairs.reference)])
        wanted = features @ ridge_regression(features, corrected, weights / weights.sum())[0]
        if iteration:
            weights = tukey_weights(corrected, wanted, pairs.patches, weights)
        field.refit(corrected, wanted, weights, width)
        corrected = field.corrected(pairs.source)
    return field.gain_field


def _ramps(colors: NDArray) -> NDArray:
    """Return the hinge features (n, 7 d) of a piecewise linear tone curve for each channel."""
    knots = np.quantile(colors, _KNOT_QUANTILES, axis=0)
    ramps = np.maximum(colors[:, None] - knots, 0) / (colors.std(axis=0) + 1e-12)
    return _KNOT_WEIGHT * ramps.reshape(len(colors), -1)
