"""Weighted quantiles and order statistics, against NumPy's quantiles and sorting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot.color._palette import weighted
from skregot.color._quantiles import (
    bin_means,
    channel_quantiles,
    weighted_quantile_index,
)


@pytest.mark.parametrize("seed", range(5))
def test_weights_count_as_repeats(seed):
    rng = np.random.default_rng(seed)
    values, counts, level = rng.normal(size=40), rng.integers(1, 9, 40), rng.random()
    repeated = np.sort(values.repeat(4 * counts))
    index = weighted_quantile_index(values, counts, level * counts.sum())
    assert values[index] == np.quantile(repeated, level, method="inverted_cdf")
    means = bin_means(values[:, None], counts / counts.sum(), np.linspace(0, 1, 5))
    assert_allclose(means[0], repeated.reshape(4, -1).mean(axis=1))


def test_with_equal_masses_a_channels_quantile_is_hazens():
    colors = np.random.default_rng(0).random((30, 3))
    found = channel_quantiles(weighted(colors, np.ones(30)), 0.9)
    assert_allclose(found, np.quantile(colors, 0.9, axis=0, method="hazen"))


ROWS = {
    "normal": lambda rng: rng.normal(size=(5, 1000)),
    "few levels": lambda rng: rng.integers(0, 4, (5, 300)).astype(float),
    "heavy tails": lambda rng: rng.standard_cauchy((5, 500)) ** 5,
    "sorted": lambda rng: np.sort(rng.random((2, 200))) ** 40,
    "flat": lambda rng: np.full((2, 50), 0.3),
    "one value": lambda rng: rng.random((3, 1)),
}
