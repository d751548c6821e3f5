"""The barycenter of a set of images, as a population: what they show, under their mean camera.

A mixture fitted to the images of three cameras would have components for each camera, and so would
correct none. So the images are first aligned jointly, by congealing (Learned-Miller). Each is
fitted to a coarse mixture of them all, the mean change is taken out, and the next mixture is finer.

References
----------
E. G. Learned-Miller, "Data driven image models through continuous joint alignment", IEEE
Transactions on Pattern Analysis and Machine Intelligence 28(2), 236-250, 2006.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._match.population._camera import CameraEstimator
from skregot.color._log_affine import black_of, log_scale
from skregot.color._palette import weighted
from skregot.color._population import Population, fit_population
from skregot.transport._settings import Settings

_COLORS = 2**15  # of all the images together
_COMPONENTS = 1, 2, 3, 8  # in each round
_QUANTILES = np.linspace(0.05, 0.95, 10)
# The mean distance between the `_shape`s of two families, beyond which no camera relates them.
_UNRELATED = 0.45
# Of a reference's `mutual_information`.
_LITTLE_INFORMATION = 0.25  # in nats, below which the reference is not congealed
_INFORMATION_LEFT = 0.4  # the fraction that congealing may leave, if its result is to be used


def congealed(
    samples: Sequence[NDArray], weights: NDArray, settings: Settings
) -> tuple[Population, NDArray]:
    """Return the population of images with these samples (n, d), and each round's energy.

    Each sample is in the order of `spread_evenly`. The energy is the weighted variance of the
    images' mean colours, within each family of images.
    """
    samples = [sample[: _COLORS // len(samples)] for sample in samples]
    aligned = list(samples)
    energies = np.zeros(len(_COMPONENTS))
    families = _families_of(samples)
    for family in np.unique(families):
        members = np.flatnonzero(families == family).tolist()
        shares = weights[members] / weights[members].sum()
        for step, n_components in enumerate(_COMPONENTS if len(members) > 1 else ()):
            pool = fit_population([aligned[k] for k in members], shares, n_components)
            as_one = pool._replace(proportions=pool.masses[None], weights=np.ones(1))
            estimator = CameraEstimator(as_one, settings, tries_identity=False)
            changes = estimator.fit([samples[k] for k in members]).changes
            for k, change in zip(members, _about_their_mean(changes, shares), strict=True):
                (aligned[k],) = estimator.corrected(samples[k][None], change[None])
            means = np.array([aligned[k].mean(axis=0) for k in members])
            energies[step] += weights[members] @ ((means - shares @ means) ** 2).sum(axis=1)
    return fit_population(aligned, weights), energies


def reference_population(samples: Sequence[NDArray], settings: Settings) -> Population:
    """Return the population of a reference's images, from samples as `congealed` takes them.

    They stay as they are, unless most of what tells them apart is their cameras.
    """
    weights = np.full(len(samples), 1 / len(samples))
    as_given = fit_population(samples, weights)
    if as_given.mutual_information < _LITTLE_INFORMATION:
        return as_given
    aligned, _ = congealed(samples, weights, settings)
    if aligned.mutual_information < _INFORMATION_LEFT * as_given.mutual_information:
        return aligned
    return as_given


def _about_their_mean(changes: NDArray, shares: NDArray) -> NDArray:
    """Compose each of the changes (n, d, d + 1) with the inverse of their mean."""
    mean = np.average(changes, axis=0, weights=shares)
    return np.linalg.solve(np.eye(len(mean)) + mean[:, :-1], changes - mean)


def _families_of(samples: Sequence[NDArray]) -> NDArray:
    """Label the images, so that those on a dark and on a light background are congealed apart."""
    if len(samples) == 1:
        return np.zeros(1)
    shapes = np.array(list(map(_shape, samples)))
    return scipy.cluster.hierarchy.fclusterdata(shapes, _UNRELATED, "distance", method="average")


def _shape(sample: NDArray) -> NDArray:
    """Return a unit vector of a sample's log quantiles, which no gain and no gamma changes."""
    scale = log_scale(weighted(sample, np.ones(len(sample))), black_of(sample))
    quantiles = np.quantile(scale.logs(sample), _QUANTILES, axis=0)
    centred = (quantiles - quantiles.mean(axis=0)).ravel()
    return centred / (np.linalg.norm(centred) + 1e-9)
