"""Optimal transport between Gaussians: the linear Monge-Kantorovich map, and the barycenter.

The same Gaussians impute missing channels.

References
----------
F. Pitié and A. Kokaram, "The linear Monge-Kantorovitch linear colour mapping for example-based
colour transfer", European Conference on Visual Media Production, 2007.

P. C. Álvarez-Esteban, E. del Barrio, J. A. Cuesta-Albertos and C. Matrán, "A fixed-point approach
to barycenters in Wasserstein space", Journal of Mathematical Analysis and Applications 441(2),
744-762, 2016.

S. F. Buck, "A method of estimation of missing values in multivariate data suitable for use with an
electronic computer", Journal of the Royal Statistical Society, Series B 22(2), 302-306, 1960.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.color._palette import Palette

# The fraction of the total variance that is added in every direction, so that no direction is
# stretched from nothing.
RIDGE = 0.02
_FLAT = 1e-14  # the total variance up to which a palette is one colour


class Moments(NamedTuple):
    """The mean (d,) and the covariance (d, d) of a palette."""

    mean: NDArray
    covariance: NDArray

    @property
    def spread(self) -> float:
        """The root mean square distance from the mean, and 0 for a flat palette."""
        variance = float(self.covariance.trace())
        return variance**0.5 if variance > _FLAT else 0.0

    def widened(self, ridge: float) -> NDArray:
        """Return the covariance with this fraction of its trace added to the diagonal."""
        return self.covariance + ridge * self.covariance.trace() * np.eye(len(self.mean))


def moments(palette: Palette) -> Moments:
    """Return a palette's mean and covariance, weighted by its masses."""
    mean = palette.masses @ palette.colors
    centred = palette.colors - mean
    return Moments(mean, (centred.T * palette.masses) @ centred)


def conditional_means(colors: NDArray, gaussian: Moments) -> NDArray:
    """Return colours (n, d) with each NaN filled in by conditional mean imputation (Buck).

    That is the Gaussian's linear regression of the missing channels on those that are present.
    """
    missing = np.isnan(colors)
    covariance = gaussian.covariance
    centred = np.where(missing, 0, colors - gaussian.mean)
    patterns, which = np.unique(missing, axis=0, return_inverse=True)
    members = np.split(which.ravel().argsort(), np.cumsum(np.bincount(which.ravel()))[:-1])
    for unknown, rows in zip(patterns, members, strict=True):
        known = covariance[~unknown]
        slopes = np.linalg.lstsq(known[:, ~unknown], known[:, unknown], rcond=1e-6)[0]
        centred[np.ix_(rows, unknown)] = centred[np.ix_(rows, ~unknown)] @ slopes
    return centred + gaussian.mean


def monge_kantorovich_map(palette: Palette, target: Moments, ridge: float = RIDGE) -> NDArray:
    """Return a palette's colours (n, d) under the affine map that gives it the target moments."""
    source = moments(palette)
    centred = palette.colors - source.mean
    if not source.spread:
        return centred + target.mean
    matrix = monge_kantorovich_matrix(source.widened(ridge), target.widened(ridge))
    return centred @ matrix + target.mean


def monge_kantorovich_matrix(covariance: NDArray, target: NDArray) -> NDArray:
    """Return the symmetric T (d, d) for which ``T @ covariance @ T`` is the target covariance."""
    values, vectors = np.linalg.eigh(covariance)
    root, inverse_root = (vectors * np.maximum(values, 0) ** k @ vectors.T for k in (0.5, -0.5))
    return np.asarray(inverse_root @ matrix_power(root @ target @ root, 0.5) @ inverse_root)


def regression_matrix(palette: Palette, values: NDArray) -> NDArray:
    """Return the linear part (d, k) of the affine least-squares fit to `values` (n, k)."""
    gaussian = moments(palette)
    crossed = ((palette.colors - gaussian.mean).T * palette.masses) @ values
    return np.linalg.solve(gaussian.widened(1e-6), crossed) if gaussian.spread else 0 * crossed


def gaussian_barycenter(parts: Sequence[Moments], weights: NDArray) -> Moments:
    """Return the Wasserstein barycenter of Gaussians, by eight steps of the fixed-point iteration.

    The `weights` sum to 1.
    """
    covariances = np.array([part.covariance for part in parts])
    middle = np.tensordot(weights, matrix_power(covariances, 0.5), 1)
    middle = middle @ middle
    for _ in range(8):
        root = matrix_power(middle, 0.5)
        mean_root = np.tensordot(weights, matrix_power(root @ covariances @ root, 0.5), 1)
        half = np.linalg.pinv(root, 1e-6, hermitian=True) @ mean_root
        middle = half @ half.T
    return Moments(weights @ [part.mean for part in parts], middle)


def matrix_power(matrices: NDArray, exponent: float) -> NDArray:
    """Raise symmetric positive semidefinite matrices (..., d, d) to a real power."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 0)[..., None, :] ** exponent @ vectors.swapaxes(-1, -2)
