"""Selection, against sorting."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot._utils._ranks import values_at_ranks

ROWS = {
    "normal": lambda rng: rng.normal(size=(5, 1000)),
    "few levels": lambda rng: rng.integers(0, 4, (5, 300)).astype(float),
    "heavy tails": lambda rng: rng.standard_cauchy((5, 500)) ** 5,
    "sorted": lambda rng: np.sort(rng.random((2, 200))) ** 40,
    "flat": lambda rng: np.full((2, 50), 0.3),
    "one value": lambda rng: rng.random((3, 1)),
}


@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.parametrize("n_ranks", [3, 128, 2000])
def test_values_are_those_of_the_sorted_rows(kind, n_ranks):
    rows = ROWS[kind](np.random.default_rng(n_ranks))
    ranks = np.linspace(0, rows.shape[1] - 1, n_ranks).astype(int)
    assert_array_equal(values_at_ranks(rows, ranks), np.sort(rows)[:, ranks])
