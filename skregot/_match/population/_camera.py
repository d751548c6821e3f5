"""The MAP estimate of the change of camera that takes one image into a `Population`.

The change is affine in centred log colour, y = A z + b. With the image's proportions free, it
maximises

    N (mean of log p(A z + b) + log det A - stiffness |A - I|² / 2) + log prior(A, b),

which is constrained MLLR (Gales). The solver is EM. Its E-step is an entropic plan from the image's
colours to the components, with a relaxed marginal that `kappa` bounds. Its M-step is one
over-relaxed Newton step. Both the image and the mixture are blurred, less in each round, and
several starts are tried.

An image's pixels are far from independent, so N is an effective sample size, and not their number.
It is estimated from the residuals, as a quasi-likelihood's dispersion is (Wedderburn). If no camera
explains an image's colours, N is small and the prior prevails. The effect of the tuned constants is
measured by benchmarks/datasets.py.

References
----------
M. J. F. Gales, "Maximum likelihood linear transformations for HMM-based speech recognition",
Computer Speech and Language 12(2), 75-98, 1998.

R. W. M. Wedderburn, "Quasi-likelihood functions, generalized linear models, and the Gauss-Newton
method", Biometrika 61(3), 439-447, 1974.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, pixel_kernel
from skregot.color._kmeans import cluster
from skregot.color._log_affine import MAX_MIXED_CHANNELS, LogScale
from skregot.color._population import LEAST_BLUR, Population, expected_moments
from skregot.transport._settings import Settings

# The prior's standard deviations, in logarithms. The first two are shared by the channels.
_EXPOSURE = 0.5
_GAMMA = 0.35
_CHANNEL_GAIN = 0.2
_CHANNEL_GAMMA = 0.08
_CROSSTALK = 0.04
_STIFFNESS = 2000.0  # times lam², so that at lam=1 only gains are left

_BLURS = np.hypot(np.geomspace(0.3, 0.01, 10), LEAST_BLUR)  # in the population's `spread`
_SEARCH_ROUNDS = 7  # from every start. Only the best goes through the others.
_SEARCH_COLORS = 128
_OVER_RELAXATION = 1.7
_MAX_STEP = 0.5  # in any parameter
_MAX_SLOPE = 3.0
# Both are relative to the channel's slope, which is its entry on the diagonal of A.
_MAX_CROSSTALK = 0.3
_MAX_LOG_GAIN = 15.0
_N_KINDS = 3  # of image, by mean colour, each of which gives a start

# An image's proportions have a Dirichlet prior. Its centre is a convex combination of the
# proportions of the population's images, whose coefficients are the *blend*.
_BLEND_WEIGHT = 5.0  # the prior's concentration, where the image's own colours count as 1
_POOLED_SHARE = 0.05  # in each image's proportions, so that none lacks a component altogether
_OTHER_KINDS_SHARE = 0.1  # in the blend at a start
_SCALING_STEPS = 20  # of Sinkhorn's, at most, in one round
_SCALING_TOLERANCE = 0.02
_MAX_SCALING = 1e12

_SEARCH_N_EFFECTIVE = 30.0  # N before the residuals are known
# N falls as the square of the residuals' dispersion, since a poor fit also casts doubt on the plan.
_UNIT_DISPERSION = 0.03  # at which N is 1
_LEAST_N_EFFECTIVE = 0.15
# The most that one observation can favour a change by, in nats, since it may be an outlier.
_MOST_SUPPORT = 8.0


class _Model(NamedTuple):
    """What the kernels read. The parameters are entries of the matrix [A - I, b]."""

    black: float
    pedestal: NDArray
    centre: NDArray
    forms: NDArray  # (rounds, k, (d + 1)²), of the `Densities` in each round
    heights: NDArray  # (rounds, k)
    tempering: float
    noise: NDArray  # (d, length), with the variance of one spread
    proportions: NDArray  # (m, k)
    bounds: NDArray  # (2, k): the least and the greatest mass of each component
    rows: NDArray  # (p,): of each parameter
    columns: NDArray  # (p,)
    prior: NDArray  # (p, p): their precision
    stiffness: NDArray  # (p,)


class CameraFits(NamedTuple):
    """The `changes` [A - I, b] (n, d, d + 1) of n images, and their palettes of k components."""

    changes: NDArray
    colors: NDArray  # (n, k, d): the mean of an image's colours in each component
    masses: NDArray  # (n, k)


class CameraEstimator:
    """Estimates changes of camera into one population, under a `kappa` and a `lam`."""

    def __init__(
        self, population: Population, settings: Settings, tries_identity: bool = True
    ) -> None:
        """If it `tries_identity`, one more start leaves the image as it is."""
        self.population = population
        self.n_channels = d = len(population.pedestal)
        is_free = np.ones((d, d + 1), bool)
        if d > MAX_MIXED_CHANNELS:
            is_free[:, :d] = np.eye(d)
        rows, columns = np.argwhere(is_free).T.copy()
        forms, heights = zip(*map(population.densities, _BLURS), strict=True)
        proportions = (
            1 - _POOLED_SHARE
        ) * population.proportions + _POOLED_SHARE * population.masses
        self._model = _Model(
            float(population.black),
            population.pedestal,
            population.centre,
            np.array(forms),
            np.array(heights),
            population.tempering,
            (population.spread * _white_noise(d)).astype(np.float32),
            proportions,
            np.outer(settings.kappa[2:], population.masses),
            rows,
            columns,
            _prior_precision(rows, columns, d),
            _STIFFNESS * settings.lam[0] ** 2 * (columns < d),
        )
        self._blends, self._levels = _kinds_of(population)
        if tries_identity:
            self._blends = np.vstack([self._blends, population.weights])

    def fit(self, samples: Sequence[NDArray]) -> CameraFits:
        """Estimate each image's change from its colours (n, d), in the order of `spread_evenly`.

        No image affects another. They share one call, so that the GIL is released for longer.
        """
        model = self._model
        d = self.n_channels
        pooled = np.maximum(np.concatenate(samples) - model.black, 0).astype(np.float32)
        edges = np.cumsum([0, *map(len, samples)])
        changes = np.empty((len(samples), d, d + 1))
        sums = np.empty((len(samples), len(self.population.means), d + 1))
        _estimate_each(pooled, edges, self._blends, self._levels, model, changes, sums)
        masses = sums[..., d]
        corrected = sums[..., :d] / masses[..., None] - changes[:, None, :, d]
        logs = corrected @ np.linalg.inv(np.eye(d) + changes[..., :d]).swapaxes(1, 2)
        colors = self._image_scale(changes).colors(logs + model.centre).clip(model.black)
        return CameraFits(changes, colors, masses / masses.sum(axis=1, keepdims=True))

    def corrected(self, colors: NDArray, changes: NDArray) -> NDArray:
        """Return the colours (n, k, d) of n images after their changes."""
        logs = self._image_scale(changes).logs(colors)
        slopes = changes[..., :-1].swapaxes(1, 2)
        moved = logs + (logs - self._model.centre) @ slopes + changes[:, None, :, -1]
        return self.population.scale.colors(moved).clip(self._model.black)

    def _image_scale(self, changes: NDArray) -> LogScale:
        pedestals = [_image_pedestal(change, self._model.pedestal) for change in changes]
        return LogScale(self._model.black, np.array(pedestals)[:, None])


def _white_noise(d: int) -> NDArray:
    """Return noise (d, `_SEARCH_COLORS`) whose mean is exactly 0 and covariance the identity."""
    draws = np.random.default_rng(0).standard_normal((_SEARCH_COLORS, d))
    return np.linalg.qr(draws - draws.mean(axis=0))[0].T.copy() * _SEARCH_COLORS**0.5


def _prior_precision(rows: NDArray, columns: NDArray, d: int) -> NDArray:
    is_gain = columns == d
    is_gamma = columns == rows
    deviations = np.select([is_gain, is_gamma], [_CHANNEL_GAIN, _CHANNEL_GAMMA], _CROSSTALK)
    covariance = np.diag(deviations**2)
    covariance += _EXPOSURE**2 * np.outer(is_gain, is_gain)
    covariance += _GAMMA**2 * np.outer(is_gamma, is_gamma)
    return np.linalg.inv(covariance)


def _kinds_of(population: Population) -> tuple[NDArray, NDArray]:
    """Cluster the images by mean colour. Return each kind's blend (s, m) and mean above black."""
    image_means = population.proportions @ population.means
    centres, _ = cluster(image_means, population.weights, _N_KINDS)
    labels = ((image_means[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
    blends = (np.unique(labels)[:, None] == labels) * population.weights
    blends /= blends.sum(axis=1, keepdims=True)
    levels = blends @ population.proportions @ (population.palette.colors - population.black)
    blends = (1 - _OTHER_KINDS_SHARE) * blends + _OTHER_KINDS_SHARE * population.weights
    return blends, levels


@pixel_kernel
def _image_pedestal(change: NDArray, pedestal: NDArray) -> NDArray:
    """Return the pedestal (d,) that an image's gains take to the population's."""
    d = len(change)
    found = np.empty(d)
    for c in range(d):
        found[c] = pedestal[c] * np.exp(-change[c, d] / (1 + change[c, c]))
    return found


@pixel_kernel
def _estimate_each(
    pooled: NDArray,
    edges: NDArray,
    blends: NDArray,
    levels: NDArray,
    model: _Model,
    changes: NDArray,
    sums: NDArray,
) -> None:
    """Find the change of each image, whose colours above black lie between two `edges`.

    `sums` get the first moments of its corrected points in each component, and then the mass.
    """
    d = pooled.shape[1]
    for image in range(len(changes)):
        colors = pooled[edges[image] : edges[image + 1]]
        change, blend = _best_start(colors[:_SEARCH_COLORS], blends, levels, model)
        _, moments = _ascend(colors, change, blend, True, model)
        for b in range(d + 1):
            for a in range(d):
                changes[image, a, b] = change[a, b]
            for k in range(len(moments)):
                sums[image, k, b] = moments[k, d * (d + 1) + b]


@inlined
def _best_start(
    colors: NDArray, blends: NDArray, levels: NDArray, model: _Model
) -> tuple[NDArray, NDArray]:
    """Return the change and the blend that are best after the search's rounds.

    Each start has the gains that take the image's mean colour to one kind's `levels`. Any further
    start is the identity.
    """
    n, d = colors.shape
    changes = np.zeros((len(blends), d, d + 1))
    blends = blends.copy()
    best = 0
    best_posterior = -np.inf
    for start in range(len(blends)):
        for c in range(d if start < len(levels) else 0):
            level = floor = 0.1 * model.pedestal[c]
            for i in range(n):
                level += colors[i, c] / n
            changes[start, c, d] = np.log((levels[start, c] + floor) / level)
        posterior, _ = _ascend(colors, changes[start], blends[start], False, model)
        if posterior > best_posterior:
            best = start
            best_posterior = posterior
    return changes[best], blends[best]


@pixel_kernel
def _ascend(
    colors: NDArray, change: NDArray, blend: NDArray, is_final: bool, model: _Model
) -> tuple[float, NDArray]:
    """Improve a change and a blend (m,) in place, by the search's rounds of EM or the final ones.

    Return the log posterior for each observation, and the moments, as of the last E-step.
    """
    first, stop = (_SEARCH_ROUNDS, len(_BLURS)) if is_final else (0, _SEARCH_ROUNDS)
    proportions = blend @ model.proportions
    scalings = np.ones(len(proportions))
    n_effective = _SEARCH_N_EFFECTIVE
    for step in range(first, stop):
        forms = model.forms[step]
        points, log_jacobian = _corrected_points(colors, change, _BLURS[step], model)
        heights = model.heights[step]
        moments, densities = _bounded_plan(points, forms, heights, proportions, scalings, model)
        log_prior = _update_proportions(proportions, blend, moments, model.proportions)
        if step == _SEARCH_ROUNDS:
            n_effective = _effective_sample_size(moments, forms, len(change), len(colors))
        rate = _OVER_RELAXATION if first < step < stop - 1 else 1.0
        _newton_step(change, moments, forms, n_effective, rate, model)
    penalty = _penalty(change, model) / n_effective
    if is_final and penalty > _MOST_SUPPORT:
        change *= np.sqrt(_MOST_SUPPORT / penalty)
    log_posterior = log_prior + model.tempering * (log_jacobian - penalty)
    for density in densities:
        log_posterior += np.log(density) / len(colors)
    return log_posterior, moments


@pixel_kernel
def _update_proportions(
    proportions: NDArray, blend: NDArray, moments: NDArray, of_images: NDArray
) -> float:
    """Take a step of EM in the blend and the proportions, and return the latter's log prior."""
    total = _total_mass(moments)
    ratios = blend @ of_images
    for k in range(len(ratios)):
        ratios[k] = moments[k, -1] / total / ratios[k]
    factors = of_images @ ratios
    for image in range(len(blend)):
        blend[image] *= factors[image]
    expected = blend @ of_images
    log_prior = 0.0
    for k in range(len(expected)):
        counts = moments[k, -1] / total + _BLEND_WEIGHT * expected[k]
        proportions[k] = counts / (1 + _BLEND_WEIGHT)
        log_prior += _BLEND_WEIGHT * expected[k] * np.log(proportions[k] / expected[k])
    return log_prior


@pixel_kernel
def _corrected_points(
    colors: NDArray, change: NDArray, blur: float, model: _Model
) -> tuple[NDArray, float]:
    """Return the blurred points (d + 1, n) after a change, and the mean log of its Jacobian."""
    n, d = colors.shape
    pedestal = _image_pedestal(change, model.pedestal)
    points = np.ones((d + 1, n), np.float32)
    for a in range(d):
        for i in range(n):
            points[a, i] = change[a, d] + blur * model.noise[a, i % _SEARCH_COLORS]
    logs = np.empty(n, np.float32)
    log_jacobian = 0.0
    for c in range(d):
        log_jacobian += np.log(1 + change[c, c])
        for i in range(n):
            logs[i] = np.log(colors[i, c] + np.float32(pedestal[c])) - np.float32(model.centre[c])
            log_jacobian -= logs[i] / n
        for a in range(d):
            slope = np.float32(change[a, c] + (a == c))
            for i in range(n):
                points[a, i] += slope * logs[i]
    return points, log_jacobian


@inlined
def _bounded_plan(
    points: NDArray,
    forms: NDArray,
    heights: NDArray,
    proportions: NDArray,
    scalings: NDArray,
    model: _Model,
) -> tuple[NDArray, NDArray]:
    """Take an E-step, and update Sinkhorn's `scalings` until the masses are within bounds."""
    bounds = model.bounds
    for _ in range(_SCALING_STEPS):
        moments, densities = expected_moments(points, forms, heights * proportions * scalings)
        total = _total_mass(moments)
        largest_change = 0.0
        for k in range(len(scalings)):
            free_mass = moments[k, -1] / total / scalings[k]
            scaling = min(max(free_mass, bounds[0, k]), bounds[1, k]) / free_mass
            scaling = min(scaling, _MAX_SCALING)
            largest_change = max(largest_change, abs(scaling / scalings[k] - 1))
            scalings[k] = scaling
        if largest_change < _SCALING_TOLERANCE:
            break
    return moments, densities


@pixel_kernel
def _effective_sample_size(moments: NDArray, forms: NDArray, d: int, n: int) -> float:
    """Return N, from the Mahalanobis distance between each component and its points' mean."""
    size = d + 1
    misfit = 0.0
    n_shown = 0.0
    for k in range(len(moments)):
        sums = moments[k, d * size :]
        mass = sums[d]
        n_shown += mass / (mass + 1 / n)
        for a in range(size):
            for b in range(size):
                misfit += forms[k, a * size + b] * sums[a] * (sums[b] / mass)
    dispersion = max(misfit / (min(d, 3) * n_shown), 1 / n)  # which sampling alone would give
    # A blank image fits some component perfectly, and proves nothing.
    fraction_shown = n_shown / len(moments)
    return max((fraction_shown * _UNIT_DISPERSION / dispersion) ** 2, _LEAST_N_EFFECTIVE)


@pixel_kernel
def _newton_step(
    change: NDArray,
    moments: NDArray,
    forms: NDArray,
    n_effective: float,
    rate: float,
    model: _Model,
) -> None:
    """Compose the change with one Newton step, which is taken in the corrected colours."""
    d, size = change.shape
    rows = model.rows
    columns = model.columns
    count = len(rows)
    tempering = model.tempering
    of_jacobian = tempering * _total_mass(moments)
    hessian = np.empty((count, count))
    gradient = np.empty(count)
    for p in range(count):
        row = rows[p] * size
        column = columns[p] * size
        pull = tempering * model.stiffness[p] * change[rows[p], columns[p]]
        for q in range(count):
            precision = tempering * model.prior[p, q] / n_effective
            pull += precision * change[rows[q], columns[q]]
            if q >= p:
                hessian[p, q] = precision + _dot(forms, row + rows[q], moments, column + columns[q])
        hessian[p, p] += tempering * model.stiffness[p] + of_jacobian * (columns[p] < d)
        gradient[p] = of_jacobian * (rows[p] == columns[p]) - pull
        for b in range(size):
            gradient[p] -= _dot(forms, row + b, moments, column + b)
    step = _solve_in_place(hessian, gradient)
    for p in range(count):
        rate = min(rate, _MAX_STEP / abs(step[p]))
    before = change.copy()
    for p in range(count):
        change[rows[p], columns[p]] += rate * step[p]
        for b in range(size if columns[p] < d else 0):
            change[rows[p], b] += rate * step[p] * before[columns[p], b]
    _keep_invertible(change)


@inlined
def _keep_invertible(change: NDArray) -> None:
    """Clamp a change, so that A has a positive and dominant diagonal, and no gain overflows."""
    d = len(change)
    for a in range(d):
        slope = min(max(1 + change[a, a], 1 / _MAX_SLOPE), _MAX_SLOPE)
        for b in range(d + 1):
            limit = slope * (_MAX_CROSSTALK if b < d else _MAX_LOG_GAIN)
            change[a, b] = min(max(change[a, b], -limit), limit)
        change[a, a] = slope - 1


@pixel_kernel
def _penalty(change: NDArray, model: _Model) -> float:
    """Return the negative log prior of a change."""
    rows = model.rows
    columns = model.columns
    total = 0.0
    for p in range(len(rows)):
        for q in range(len(rows)):
            total += change[rows[p], columns[p]] * model.prior[p, q] * change[rows[q], columns[q]]
    return total / 2


@pixel_kernel
def _dot(forms: NDArray, i: int, moments: NDArray, j: int) -> float:
    total = np.float32(0)
    for k in range(len(forms)):
        total += forms[k, np.uintp(i)] * moments[k, np.uintp(j)]
    return float(total)


@pixel_kernel
def _total_mass(moments: NDArray) -> float:
    total = 0.0
    for k in range(len(moments)):
        total += moments[k, -1]
    return total


@pixel_kernel
def _solve_in_place(upper: NDArray, right: NDArray) -> NDArray:
    """Solve a positive definite system from its upper triangle. A call to LAPACK takes longer."""
    n = len(right)
    for p in range(n):
        for q in range(p + 1, n):
            factor = upper[p, q] / upper[p, p]
            right[q] -= factor * right[p]
            for r in range(q, n):
                upper[q, np.uintp(r)] -= factor * upper[p, np.uintp(r)]
    for p in range(n - 1, -1, -1):
        for q in range(p + 1, n):
            right[p] -= upper[p, q] * right[q]
        right[p] /= upper[p, p]
    return right
