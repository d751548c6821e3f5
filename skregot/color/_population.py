"""A population of images: one Gaussian mixture in log colour, and each image's proportions of it.

The components are shared, and stand for the kinds of thing that the images show. They are fitted by
EM (Dempster, Laird and Rubin), from k-means. The effect of the tuned constants is measured by
benchmarks/datasets.py.

References
----------
A. P. Dempster, N. M. Laird and D. B. Rubin, "Maximum likelihood from incomplete data via the EM
algorithm", Journal of the Royal Statistical Society, Series B 39(1), 1-38, 1977.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._numba._jit import pixel_kernel
from skregot.color._kmeans import cluster
from skregot.color._log_affine import LogScale, black_of, log_scale
from skregot.color._palette import Palette, weighted

N_COMPONENTS = 24
MAX_IMAGES = 64  # that stand for a population
_FITTED_COLORS = 2**14  # of all those images together
_LEAST_IMAGE_COLORS = 512  # by which an image is fitted to it
_THINNING = 16  # from a larger sample to those colours
_EM_ROUNDS = 4
# As fractions of the population's spread: the blur of the k-means centres from which EM starts, and
# the least blur of a component.
_FIRST_BLUR = 0.2
LEAST_BLUR = 0.02
_LEAST_SPREAD = 0.05  # in logarithms
# The density of the colours that belong to no component, in a cube whose side is the spread.
_OUTLIER_DENSITY = np.float32(1e-4)
_FAR = np.float32(400)  # a squared Mahalanobis distance, at which a density is nearly denormal
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Densities(NamedTuple):
    """Components as the kernels read them, for colours in homogeneous coordinates ``(y, 1)``.

    The squared Mahalanobis distance is a quadratic form in those. Both it and the log of the height
    are scaled by the population's `tempering`.
    """

    forms: NDArray  # (k, (d + 1)²), float32
    heights: NDArray  # (k,): the density at each mean


class Population(NamedTuple):
    """A mixture of k components in log colour, with the proportions of m images."""

    black: float  # with `pedestal` (d,), its `LogScale`
    pedestal: NDArray
    means: NDArray  # (k, d)
    covariances: NDArray  # (k, d, d)
    proportions: NDArray  # (m, k), each row summing to 1
    weights: NDArray  # (m,), summing to 1

    @property
    def scale(self) -> LogScale:
        return LogScale(self.black, self.pedestal)

    @property
    def masses(self) -> NDArray:
        """The proportions (k,) of all the images together."""
        return self.weights @ self.proportions

    @property
    def palette(self) -> Palette:
        return Palette(self.scale.colors(self.means), self.masses)

    @property
    def centre(self) -> NDArray:
        return self.masses @ self.means

    @property
    def spread(self) -> float:
        """The standard deviation of a channel's logarithm."""
        squares = (self.means - self.centre) ** 2 + self.covariances.diagonal(0, 1, 2)
        return float(np.sqrt(max(self.masses @ squares.mean(axis=1), _LEAST_SPREAD**2)))

    @property
    def tempering(self) -> float:
        """The power of the likelihood. Bands are correlated, so many count as three channels."""
        return min(3 / len(self.pedestal), 1.0)

    @property
    def mutual_information(self) -> float:
        """Between image and component, in nats. It is 0 if all have the same proportions."""
        return float(
            self.weights @ scipy.special.rel_entr(self.proportions, self.masses).sum(axis=1)
        )

    def densities(self, blur: float) -> Densities:
        """Return the components about the `centre`, convolved with a Gaussian of `blur` spreads."""
        k, d = self.means.shape
        spread = self.spread
        variances, axes = np.linalg.eigh(self.covariances)
        variances = variances.clip(0) + (blur * spread) ** 2
        precisions = (axes / variances[:, None]) @ axes.swapaxes(1, 2)
        to_residual = np.zeros((k, d, d + 1))
        to_residual[..., :d] = np.eye(d)
        to_residual[..., d] = self.centre - self.means
        forms = to_residual.swapaxes(1, 2) @ precisions @ to_residual
        log_heights = np.log(spread**2 / variances).sum(axis=1) / 2
        forms = (self.tempering * forms).reshape(k, -1).astype(np.float32)
        return Densities(forms, np.exp(self.tempering * log_heights))

    def converted(self, convert: Callable[[NDArray], NDArray]) -> "Population":
        """Return it in other channels or another profile, by the unscented transform."""
        k, d = self.means.shape
        variances, axes = np.linalg.eigh(self.covariances)
        steps = (axes * np.sqrt(d * variances.clip(0))[:, None]).swapaxes(1, 2)
        sigma_points = self.means[:, None] + np.concatenate([steps, -steps], axis=1)
        colors = convert(self.scale.colors(sigma_points).reshape(-1, d))
        scale = log_scale(weighted(colors, self.masses.repeat(2 * d)), self.black)
        logs = scale.logs(colors).reshape(k, 2 * d, -1)
        means = logs.mean(axis=1)
        centred = logs - means[:, None]
        covariances = centred.swapaxes(1, 2) @ centred / (2 * d)
        return Population(*scale, means, covariances, self.proportions, self.weights)


def image_palette(sample: NDArray) -> Palette:
    """Return the colours of a sample (n, d) by which its image is fitted to a population."""
    size = max(len(sample) // _THINNING, _LEAST_IMAGE_COLORS)
    return Palette(spread_evenly(sample, size), np.broadcast_to(1 / size, size))


def spread_evenly(sample: NDArray, size: int) -> NDArray:
    """Return `size` rows of a sample, by the golden-ratio sequence.

    That has a low discrepancy, so the first few rows of the result are a fair sample too.
    """
    fractions = np.arange(size) * _GOLDEN_RATIO
    fractions -= np.floor(fractions)
    return sample.take((fractions * len(sample)).astype(np.intp), axis=0)


def fit_population(
    samples: Sequence[NDArray], weights: NDArray, n_components: int = N_COMPONENTS
) -> Population:
    """Fit the population of images, from their `spread_evenly` samples and positive weights."""
    weights = weights / weights.sum()
    size = min(_FITTED_COLORS // len(samples), max(map(len, samples)))
    colors = np.concatenate(
        [np.resize(sample, (size, sample.shape[1])) for sample in samples]
    ).astype(float)
    pixels = weighted(colors, weights.repeat(size))
    scale = log_scale(pixels, black_of(colors))
    logs = scale.logs(colors)
    by_image = logs.reshape(len(samples), size, -1)
    means, masses = cluster(logs, pixels.masses, n_components)
    k, d = means.shape
    proportions = np.tile(masses, (len(samples), 1))
    population = Population(*scale, means, np.zeros((k, d, d)), proportions, weights)
    for blur in [_FIRST_BLUR] + [LEAST_BLUR] * _EM_ROUNDS:
        population = _refitted(population, by_image, blur)
    return population


def _refitted(population: Population, logs: NDArray, blur: float) -> Population:
    """Take one step of EM, on the logarithms (m, n, d) of the images' colours."""
    m, n, d = logs.shape
    centre = population.centre
    forms, heights = population.densities(blur)
    heights = heights * population.masses
    points = np.ones((m, d + 1, n), np.float32)
    points[:, :d] = (logs - centre).swapaxes(1, 2)
    by_image = np.array([expected_moments(image, forms, heights)[0] for image in points], float)
    moments = (population.weights @ by_image.reshape(m, -1)).reshape(-1, d + 1, d + 1)
    moments /= moments[:, d:, d:]
    means = moments[:, d, :d]
    covariances = moments[:, :d, :d] - means[:, :, None] * means[:, None]
    proportions = by_image[..., -1] / by_image[..., -1].sum(axis=1, keepdims=True)
    return population._replace(
        means=means + centre, covariances=covariances, proportions=proportions
    )


@pixel_kernel
def expected_moments(points: NDArray, forms: NDArray, heights: NDArray) -> tuple[NDArray, NDArray]:
    """Share out points (d + 1, n) among the components of `Densities`, which is an E-step.

    Return each component's sum (k, (d + 1)²) of its points' outer products, over n, and the
    mixture's density (n,) at each point. The last of those sums is the component's mass.
    """
    size, n = points.shape
    products = np.empty((size * size, n), np.float32)
    for a in range(size):
        for b in range(size):
            for i in range(n):
                products[a * size + b, i] = points[a, i] * points[b, i]
    plan = forms @ products
    densities = np.full(n, _OUTLIER_DENSITY)
    one = np.float32(1)
    for k in range(len(plan)):
        height = np.float32(heights[k])
        for i in range(n):
            # (1 + q / 32)^-16 is close to exp(-q / 2), and unlike it, vectorises.
            kernel = one / (one + min(abs(plan[k, i]), _FAR) * np.float32(1 / 32))
            for _ in range(4):
                kernel *= kernel
            plan[k, i] = height * kernel
            densities[i] += height * kernel
    scalings = np.float32(1 / n) / densities
    for k in range(len(plan)):
        for i in range(n):
            plan[k, i] *= scalings[i]
    return plan @ products.T, densities
