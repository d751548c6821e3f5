"""The estimators' score: the distance of a result from its target, and the roughness of its map."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import FitConfig
from skregot._fit._fitter import Correspondences
from skregot._fit._frame import Frame
from skregot._fit._parameters import TransferParameters
from skregot._input._arrays import array_frames, array_pairings
from skregot._input._containers import PicturesWithRanges
from skregot._match._choice import choose_fitter
from skregot._match.pairs._fitters import check_any_shared, pooled_pairs
from skregot._match.pairs._inliers import find_inliers
from skregot._match.strategies._mosaic import FittedMosaic
from skregot._utils._memo import memoized
from skregot.color._background import Background
from skregot.color._data_range import UNIT
from skregot.color._gain_field import apply_gain_field
from skregot.color._kmeans import hashes_of
from skregot.color._map import ColorMap, map_colors
from skregot.color._modes import equalize_masses, mean_local_distance
from skregot.color._palette import Palette, find_palette
from skregot.color._picture import with_channels
from skregot.color._quantiles import sliced_distance, sliced_quantiles, unit_vectors

# Levels of palette distance that one level of added grain is worth.
TRADE_OFF = 4.0
SCORE_SAMPLE_SIZE = 2**13  # pixels of each image
_DESCRIBED = 100  # images at most, of a set that is subsampled
_SCORED_COLORS = 400  # in the palettes that match="range" compares
LEVELS = 255  # scores are in 8-bit levels
# About the size of grain and of JPEG's errors.
_PERTURBATION = 4 / LEVELS


class ScoreParts(NamedTuple):
    """The two parts of a score, in 8-bit levels; lower is better.

    Attributes
    ----------
    distance : float
        The sliced 2-Wasserstein distance from the result's colours to the target's. Where
        `match` pairs pixels, it is the root mean square error of the inlier pairs. With
        "range" and "population", it is the mean distance between the two palettes' local means.
    roughness : float
        The grain that the map adds to noise of four levels, through its slope and its curvature.
        It is 0 for pairs, whose error includes any grain.
    """

    distance: float
    roughness: float

    def score(self, trade_off: float = TRADE_OFF) -> float:
        """Return ``-hypot(distance, trade_off * roughness)``."""
        # In a plain sum the last trace of roughness would still count, and lam would run away.
        return -math.hypot(self.distance, trade_off * self.roughness)


def mean_parts(parts: Sequence[ScoreParts]) -> ScoreParts:
    """Return the mean distance and roughness of several images, or zeros if there are none."""
    return ScoreParts(*np.mean(parts or [ScoreParts(0.0, 0.0)], axis=0).tolist())


def thinned(sample: NDArray) -> NDArray:
    """Return evenly spaced rows of a sample (n, d), about `SCORE_SAMPLE_SIZE` of them."""
    return sample[:: len(sample) // SCORE_SAMPLE_SIZE or 1]


def unordered(sample: NDArray) -> NDArray:
    """Return a sample (n, d) in an order that keeps no trace of where its pixels were."""
    return np.random.default_rng(0).permutation(sample[np.argsort(hashes_of(sample))])


def describe(sample: NDArray, d: int) -> NDArray:
    """Return the sliced quantiles of a sample of colours, converted to d channels."""
    return sliced_quantiles(with_channels(thinned(sample), d))


describe_reference = memoized(2)(describe)


def describe_set(images: Sequence[Frame], weights: NDArray, config: FitConfig, d: int) -> NDArray:
    """Return the weighted mean of the sliced quantiles of the images that are not blank.

    With `subsample`, whatever its value, evenly spaced images stand for a large set.
    """
    total = describe(np.zeros((1, d)), d)
    total_weight = 0.0
    counted = np.flatnonzero(weights)
    for k in counted[:: len(counted) // _DESCRIBED + 1] if config.parameters.subsample else counted:
        if len(sample := config.sample(images[k])):
            total = total + weights[k] * describe(sample, d)
            total_weight = total_weight + weights[k]
    return total / (total_weight or 1.0)


def describe_pooled(image: Frame, d: int) -> NDArray:
    """Return the sliced quantiles of one image, or of several sampled together."""
    sample = image.sample(0, SCORE_SAMPLE_SIZE)
    return describe(sample if len(sample) else np.zeros((1, d)), d)


def inlier_pairs(
    parameters: TransferParameters,
    source: PicturesWithRanges,
    reference: PicturesWithRanges,
    background: Background | None,
) -> Correspondences:
    """Return the correspondences to score a map on, or raise ValueError if none can be found.

    Of the parameters, only `match` affects them, so that scores compare across a search.
    """
    plain = TransferParameters.checked({"match": parameters.match, "n_jobs": parameters.n_jobs})
    pairings = array_pairings(choose_fitter(FitConfig(plain, 0)), source, reference, background)
    check_any_shared([pairing.outcome for pairing in pairings])
    pairs = pooled_pairs(pairings)
    return find_inliers(pairs, 0, is_exact=False).kept(pairs)


def paired_score_parts(
    parameters: TransferParameters,
    source: PicturesWithRanges,
    reference: PicturesWithRanges,
    color_map: ColorMap,
) -> ScoreParts:
    """Return a map's RMS error over the `inlier_pairs`."""
    kept = inlier_pairs(parameters, source, reference, color_map.background)
    if not len(kept.source):
        return ScoreParts(0.0, 0.0)
    gain_field = None if kept.is_table else color_map.applied_gain_field
    errors = map_colors(
        color_map, apply_gain_field(gain_field, kept.source, kept.positions), source.ranges[0]
    )
    errors -= kept.reference
    return ScoreParts(LEVELS * float(np.sqrt(np.mean(errors**2))), 0.0)


def psnr(result: PicturesWithRanges, truth: PicturesWithRanges) -> float:
    """Return the PSNR in dB over the pixels that are visible and not NaN in both, pooled."""
    total = 0.0
    count = 0
    for picture, true_picture, *ranges in zip(
        result.pictures, truth.pictures, result.ranges, truth.ranges, strict=True
    ):
        for region in picture.regions():
            first = picture.chunk(region)
            second = true_picture.chunk(region)
            errors = ranges[0].to_unit(first.values[:, : picture.n_channels])
            for chunk in (first, second):
                if chunk.hidden is not None:
                    errors[chunk.hidden] = np.nan
            errors -= ranges[1].to_unit(second.values[:, : picture.n_channels])
            errors = errors[~np.isnan(errors).any(axis=1)]
            total = total + float(np.square(errors).sum())
            count = count + errors.size
    if not count:
        raise ValueError("No pixel is visible in both X and y, so there is nothing to compare.")
    return -10 * math.log10(total / count) if total else math.inf


def seam_score_parts(
    source: PicturesWithRanges, maps: Sequence[ColorMap], fitted: FittedMosaic
) -> ScoreParts:
    """Return the RMS seam of the images that overlap a fitted tile."""
    images = array_frames(source.pictures, source.ranges, maps[0].background)
    squares = [seam for seam in map(fitted.squared_seam, images, maps) if seam is not None]
    if not squares:
        raise ValueError(
            "No picture of X overlaps another that fit saw, so there is no seam to score. Score "
            "the fitted pictures, or others of the same scene."
        )
    return ScoreParts(LEVELS * float(np.sqrt(np.mean(squares))), 0.0)


def distance_to_palette(target: NDArray, d: int, sample: NDArray) -> float:
    """Return the sliced distance, in levels, from a sample to the `target` quantiles."""
    return LEVELS * sliced_distance(describe(sample, d), target)


def distance_to_range(target: Palette, sample: NDArray) -> float:
    """Return the mean local distance, in levels, from a sample to an equalised palette."""
    if not len(target.colors):
        return 0.0
    return LEVELS * mean_local_distance(range_of(sample, target.colors.shape[1]), target)


def range_of(sample: NDArray, d: int) -> Palette:
    """Return the equalised palette of a sample, in d channels."""
    return equalize_masses(find_palette(with_channels(sample, d), _SCORED_COLORS, None, 0))


def palette_score_parts(
    source: PicturesWithRanges, maps: Sequence[ColorMap], distance_of: Callable[[NDArray], float]
) -> ScoreParts:
    """Return the mean distance and roughness over the images that are not blank.

    `distance_of` takes a sample (n, d) of an image's result.
    """
    parts = []
    images = array_frames(source.pictures, source.ranges, maps[0].background)
    for image, color_map in zip(images, maps, strict=True):
        sample = image.sample(0, SCORE_SAMPLE_SIZE)
        if not len(sample):
            continue
        distance = distance_of(map_colors(color_map, sample, image.data_range))
        unclipped = partial(
            map_colors,
            color_map,
            data_range=UNIT._replace(used_fraction=image.data_range.used_fraction),
        )
        parts.append(ScoreParts(distance, map_roughness(unclipped, sample)))
    return mean_parts(parts)


def map_roughness(color_map: Callable[[NDArray], NDArray], colors: NDArray) -> float:
    """Return the noise, in 8-bit levels, that a map adds at these colours (n, d).

    Each colour is perturbed both ways along a random direction. The first difference gives the
    amplification of noise, and the second the curvature, which shows as blotches and seams.
    """
    steps = _PERTURBATION * unit_vectors(len(colors), colors.shape[1])
    middle = color_map(colors)
    ahead = color_map(colors + steps) - middle
    behind = color_map(colors - steps) - middle
    stretch = np.maximum(np.linalg.norm(ahead - behind, axis=1) / 2 - _PERTURBATION, 0)
    curvature = np.linalg.norm(ahead + behind, axis=1)
    return LEVELS * float(np.sqrt(np.mean(stretch**2 + curvature**2)))
