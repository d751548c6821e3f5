"""``match="range"``: a MAP estimate of the change in stain, light and scanner.

Stains add in optical density (the Beer-Lambert law), so a change is an affine map of the logarithms
of the values. Its parameters minimise a weighted data term, `LocalMeanDistance`, plus the negative
log of a Student-t prior, by BFGS. Before that, white points are matched if both images show
background.

The effect of the tuned constants is measured by benchmarks/stains.py.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._fit._fitter import coupling
from skregot._fit._regression import smoothed, smoothing_width
from skregot._fit._warnings import is_flat
from skregot._match.palette._base import PaletteFitter, PaletteMatch
from skregot._utils._memo import memoized
from skregot.color._data_range import true_black
from skregot.color._gaussian_transport import moments, monge_kantorovich_matrix
from skregot.color._kmeans import NearestColor
from skregot.color._modes import (
    LocalMeanDistance,
    brightest_level,
    gaussian_affinity,
    highlight_quantile,
    reduce_palette,
)
from skregot.color._palette import Palette
from skregot.transport._progress import WarmStart

_FLARE = 0.01  # of the brightest level, added so that the logarithm of black is finite
_MAX_MIXED_AXES = 3  # principal axes, so that the parameters grow linearly with the channels
_MAX_LOG = 10.0  # keeps a line search that goes far from overflowing


class StainParameters(NamedTuple):
    """The parameters of a change, all of which are 0 for the identity."""

    depth: NDArray  # (1,): the logarithm of the gain in density
    gains: NDArray  # (d,): each channel's further gain in density
    saturation: NDArray  # (1,): the logarithm of the further gain in chroma
    mixing: NDArray  # (axes, d)
    exposure: NDArray  # (1,): the shift of the white point's logarithm
    cast: NDArray  # (d,): each channel's further shift


# The Student-t prior of each field of `StainParameters`: its scale, and its degrees of freedom.
_PRIOR_SCALES = 0.35, 0.08, 0.2, 0.1, 0.05, 0.015
_PRIOR_DEGREES = 10, 4, 1, 3, 4, 4
# In radians. A larger rotation would turn one stain into another. It was added for real, negative
# tissue beside a mostly brown reference, 30% of which came out positive without it.
_MAX_HUE_ROTATION = 0.22


class StainModel:
    """The affine maps in optical density of a source palette, and their prior.

    A `change` is a flat vector of `StainParameters`, each divided by its prior's scale.
    """

    def __init__(self, source: Palette, reference: Palette) -> None:
        self._tops = brightest_level(source), brightest_level(reference)
        lowest = min(source.colors.min() / self._tops[0], reference.colors.min() / self._tops[1])
        self._offset = _FLARE - min(lowest, 0.0)
        self._source = Palette(self._logs(source.colors, self._tops[0]), source.masses)
        self._reference = Palette(self._logs(reference.colors, self._tops[1]), reference.masses)
        self._white = highlight_quantile(self._source)
        self._mean_stain = moments(self._source).mean - self._white
        self._axes = np.linalg.eigh(moments(self._source).covariance)[1][:, -_MAX_MIXED_AXES:]

        d, k = self._axes.shape
        counts = 1, d, 1, k * d, 1, d
        self._part = np.repeat(np.arange(len(counts)), counts)
        self._cuts = np.cumsum(counts)[:-1]
        self._sizes = np.repeat(_PRIOR_SCALES, counts)
        # The fields are partly redundant, so each has fewer dimensions than entries.
        self._directions = np.array([1, d - 1, 1, k * (d - 1), 1, max(d - 1, 1)])

    def starts(self) -> list[NDArray]:
        """Return three starts: the identity, matched highlights, and the Monge-Kantorovich map."""
        same = np.eye(len(self._white))
        unmoved = self._white + np.log(self._tops[0] / self._tops[1])
        source = moments(self._source)
        target = moments(self._reference)
        # The floor keeps the noise of a plain backdrop from being amplified.
        matrix = monge_kantorovich_matrix(
            *(side.widened(0.005) + 1e-4 * same for side in (source, target))
        )
        return [
            self._nearest_to(same, unmoved),
            self._nearest_to(same, highlight_quantile(self._reference)),
            self._nearest_to(matrix, target.mean + (self._white - source.mean) @ matrix),
        ]

    def applied(self, change: NDArray, colors: NDArray) -> NDArray:
        """Return `colors` (n, d), on the unit scale, after a change."""
        terms = self._terms(change)
        densities = self._logs(colors, self._tops[0]) - self._white
        white = self._white + terms.exposure + terms.cast
        logs = self._stained(terms, densities) + white
        return self._tops[0] * _safe_exp(logs) - self._offset * self._tops[1]

    def gradient(self, change: NDArray, moved: NDArray, by_color: NDArray) -> NDArray:
        """Backpropagate a gradient (n, d) at the source's `moved` colours to the change."""
        by_log = by_color * (moved + self._offset * self._tops[1])
        parts = self._by_terms(self._terms(change), self._source.colors - self._white, by_log)
        return _flat(parts._replace(exposure=by_log.sum(), cast=by_log.sum(axis=0))) * self._sizes

    def penalty(self, change: NDArray) -> tuple[float, NDArray]:
        """Return the negative log prior of a change, and its gradient."""
        squares = np.bincount(self._part, change**2)
        degrees = np.array(_PRIOR_DEGREES)
        value = (degrees + self._directions) @ np.log1p(squares / degrees) / 2
        stiffness = (degrees + self._directions) / (degrees + squares)
        hue_penalty, by_hue = self._hue_penalty(self._terms(change))
        return float(value + hue_penalty), stiffness[self._part] * change + by_hue

    def _hue_penalty(self, terms: StainParameters) -> tuple[float, NDArray]:
        """Return the sixth power of the mean stain's relative hue rotation, and its gradient."""
        before = self._mean_stain
        (after,) = self._stained(terms, self._mean_stain[None])
        length = np.linalg.norm(after) + 1e-12
        before = before / (np.linalg.norm(before) + 1e-12)
        after = after / length
        rotation = np.sum((after - before) ** 2) / _MAX_HUE_ROTATION**2
        by_after = (
            6 * rotation**2 * (after * (after @ before) - before) / (length * _MAX_HUE_ROTATION**2)
        )
        parts = self._by_terms(terms, self._mean_stain[None], by_after[None])
        return rotation**3, _flat(parts) * self._sizes

    def _by_terms(
        self, terms: StainParameters, densities: NDArray, by_stained: NDArray
    ) -> StainParameters:
        """Backpropagate a gradient in the result of `_stained` to the parameters."""
        by_mixed = by_stained * _safe_exp(terms.depth)
        return StainParameters(
            depth=np.sum(by_stained * self._stained(terms, densities)),
            gains=np.sum(by_mixed * densities, axis=0),
            saturation=np.sum(by_mixed * _chroma(densities)) * _safe_exp(terms.saturation),
            mixing=(densities @ self._axes).T @ by_mixed,
            exposure=np.zeros_like(terms.exposure),
            cast=np.zeros_like(terms.cast),
        )

    def _logs(self, colors: NDArray, top: float) -> NDArray:
        return np.log(np.maximum(colors / top + self._offset, _FLARE / 2))

    def _terms(self, change: NDArray) -> StainParameters:
        terms = StainParameters(*np.split(change * self._sizes, self._cuts))
        return terms._replace(mixing=terms.mixing.reshape(-1, len(self._white)))

    def _stained(self, terms: StainParameters, densities: NDArray) -> NDArray:
        mixed = densities * (1 + terms.gains) + densities @ self._axes @ terms.mixing
        mixed += (_safe_exp(terms.saturation) - 1) * _chroma(densities)
        return _safe_exp(terms.depth) * mixed

    def _nearest_to(self, matrix: NDArray, white: NDArray) -> NDArray:
        """Return the change that multiplies densities by `matrix` and has this log white point."""
        d = len(matrix)
        amount = np.clip(matrix.sum() / d, 0.2, 5)
        rest = matrix / amount - np.eye(d)
        gains = rest.sum(axis=0)
        rest -= np.diag(gains)
        chroma = max(1 + np.trace(rest) / max(d - 1, 1), 0.1)
        rest -= (chroma - 1) * _chroma(np.eye(d))
        move = white - self._white + np.log(self._tops[1] / self._tops[0])
        mixing = self._axes.T @ rest
        cast = move - move.mean()
        terms = StainParameters(np.log(amount), gains, np.log(chroma), mixing, move.mean(), cast)
        return _flat(terms) / self._sizes


def _safe_exp(log: NDArray) -> NDArray:
    return np.exp(np.minimum(log, _MAX_LOG))


def _chroma(densities: NDArray) -> NDArray:
    return densities - densities.mean(axis=1, keepdims=True)


def _flat(terms: StainParameters) -> NDArray:
    return np.concatenate([np.ravel(part) for part in terms])


# Ratios of two palettes' spreads. Below the first the lesser is blank, and above the second it
# counts in full.
_BLANK = 0.05, 0.2
# A palette shows one stain if its `_thickness` is below the first range, and its ratio to the other
# palette's is below the second.
_THIN = 0.04, 0.08
_THINNER = 0.3, 0.6
_ONE_STAIN_WEIGHT = 0.2  # of the data term then

_WHITE_RADIUS = 0.025  # of the background's peak in each channel, over the brightest level
_MIN_WHITE_MASS = 0.02  # of that peak, in an equalised palette
_MIN_WHITE_LEVEL = 0.8  # of that peak, over the 98th percentile
_MAX_WHITE_RATIO = 1.3  # between two white points in any channel, beyond which neither is used


def detail_weight(first: Palette, second: Palette) -> float:
    """Return a weight from 0, if either palette is blank beside the other, to 1."""
    small, large = sorted(moments(side).spread for side in (first, second))
    return float(np.interp(small / large, _BLANK, (0, 1))) if large else 0.0


def stain_weight(first: Palette, second: Palette) -> float:
    """Return the data term's weight for the number of stains: 1, or less if only one side has two.

    A single stain is a line in density, which fits anywhere in the plane of two stains.
    """
    if first.colors.shape[1] == 1:
        return 1.0
    thin, thick = sorted(map(_thickness, (first, second)))
    weights = (_ONE_STAIN_WEIGHT, 1)
    return float(max(np.interp(thin, _THIN, weights), np.interp(thin / thick, _THINNER, weights)))


def white_balance(source: Palette, reference: Palette) -> NDArray:
    """Return the gains (d,) from one white point to the other, or ones unless both have one."""
    white = white_point(source)
    target = white_point(reference)
    if (
        white is None
        or target is None
        or np.abs(np.log(target / white)).max() > np.log(_MAX_WHITE_RATIO)
    ):
        return np.ones(source.colors.shape[1])
    return target / white


def _thickness(palette: Palette) -> float:
    """Return the second principal deviation of the densities, over the first."""
    logs = np.log(palette.colors.clip(0) / brightest_level(palette) + 0.05)
    variances = np.linalg.eigvalsh(moments(Palette(logs, palette.masses)).covariance).clip(1e-12)
    return float(np.sqrt(variances[-2] / variances[-1]))


def white_point(palette: Palette) -> NDArray | None:
    """Return the colour (d,) of a slide's background, or None if the palette shows none.

    Background is a sharp peak of bright colours, whereas even pale tissue is spread out.
    """
    colors, masses = palette
    is_bright = (colors > 0) & (colors >= _MIN_WHITE_LEVEL * highlight_quantile(palette))
    candidates = colors[is_bright.all(axis=1)]
    if not len(candidates):
        return None
    radius = _WHITE_RADIUS * brightest_level(palette) * colors.shape[1] ** 0.5
    distances = scipy.spatial.distance.cdist(candidates, colors) / radius
    to_peak = distances[np.argmax((distances < 1) @ masses)]
    inner = masses * (to_peak < 1)
    outer = masses * (to_peak < 3)
    if inner.sum() < max(_MIN_WHITE_MASS, outer.sum() / 2):
        return None
    white = np.average(colors, axis=0, weights=inner)
    for _ in range(3):  # mean shift, away from any pale tissue beside the peak
        near = gaussian_affinity(white[None], colors, radius / 3)[0]
        white = np.average(colors, axis=0, weights=inner * near)
    return white if white.min() > 0 else None


_N_POINTS = 160  # colours of each palette during the optimisation
_DATA_WEIGHT = 5.0  # of the data term against the prior, for each channel
_BFGS_OPTIONS = {"gtol": 0.3}  # at this gradient, the error is small beside the prior's scale


class StainFit(NamedTuple):
    """The source's `colors` (n, d) after the fitted change, and the `data_term` that is left."""

    colors: NDArray
    data_term: float


@memoized(16)
def fit_stain_change(source: Palette, reference: Palette) -> StainFit:
    """Fit the change of stain from one equalised palette to another, and apply it to the first."""
    from scipy.optimize import minimize  # slow to import, and most runs do without it

    source = Palette(source.colors * white_balance(source, reference), source.masses)
    reduced = reduce_palette(source, _N_POINTS)
    target = reduce_palette(reference, _N_POINTS)
    model = StainModel(reduced, target)
    data_term = LocalMeanDistance(reduced, target)
    data_weight = _DATA_WEIGHT * source.colors.shape[1]
    data_weight *= detail_weight(reduced, target) * stain_weight(reduced, target)
    if not data_weight:
        return StainFit(source.colors, 0.0)

    def cost(change: NDArray) -> tuple[float, NDArray]:
        moved = model.applied(change, reduced.colors)
        value, by_color = data_term.with_gradient(moved)
        penalty, by_penalty = model.penalty(change)
        by_data_term = model.gradient(change, moved, by_color)
        return data_weight * value + penalty, data_weight * by_data_term + by_penalty

    ends = [
        minimize(cost, x, jac=True, method="BFGS", options=_BFGS_OPTIONS) for x in model.starts()
    ]
    best = min(ends, key=lambda end: end.fun).x
    value, _ = data_term.with_gradient(model.applied(best, reduced.colors))
    return StainFit(model.applied(best, source.colors), value)


class StainFitter(PaletteFitter):
    """Fits the change of stain between two equalised palettes. No plan is solved."""

    def _match(self, source: Palette, target: Palette, start: WarmStart | None) -> PaletteMatch:
        black = true_black(self.config.parameters.data_range)
        ends = black + fit_stain_change(source.shifted(-black), target.shifted(-black)).colors
        ends = smoothed(source, ends, smoothing_width(source, self.config.settings.lam[0]))
        nearest = NearestColor(target.colors)(ends)
        return PaletteMatch(ends - source.colors, coupling(source, target, nearest))

    def _warnings(self, source: Palette, target: Palette) -> list[str]:
        if not len(source.colors) or is_flat(source) or detail_weight(source, target):
            return []
        if moments(target).spread >= moments(source).spread:
            return []
        return [
            "The reference is blank, or has far less contrast than the source, so it shows no "
            "stains to match. Use one with every kind of tissue."
        ]
