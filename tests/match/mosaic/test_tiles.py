"""How many cells an overlap gets, and which overlaps become links."""

import numpy as np
import pytest

from skregot._match.mosaic._overlap_graph import loop_inconsistent
from skregot._match.mosaic._tiles import CellSamples, SamplingPattern, link_of, patterns_of
from skregot._match.pairs._overlap import Overlap

SIZE = 2000, 2000


def shifted(x, y=0, blur=0.0):
    return Overlap(np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]]), SIZE, SIZE, blur)


@pytest.mark.parametrize(("blur", "count", "side"), [(0, 4096, 4), (2, 1024, 11)])
def test_a_thin_overlap_gets_a_minimum_of_cells_and_more_if_it_is_exact(blur, count, side):
    pattern, _ = patterns_of(shifted(-1850, blur=blur), False, False, 0)
    assert 0.85 * count <= len(pattern.positions) <= count
    np.testing.assert_allclose(pattern.cell * SIZE, side)


def link(first, second, n_valid=None):
    n = len(first)
    pattern = SamplingPattern(np.zeros((n, 2)), np.arange(n) // 16, np.ones(2))
    valid = np.arange(n) < (n_valid or n)
    return link_of(0, (0, 1), *(CellSamples(pattern, c, valid) for c in (first, second)), 0.5)


def noise(seed, n=4096):
    return np.random.default_rng(seed).normal(size=(n, 1))


@pytest.mark.parametrize(("n_valid", "is_linked"), [(24, False), (40, True)])
def test_a_masked_overlap_needs_32_pairs(n_valid, is_linked):
    colors = 0.5 + 0.1 * noise(0, 256)
    assert (link(colors, 0.8 * colors, n_valid) is not None) == is_linked


@pytest.mark.parametrize(("spread", "is_linked"), [(0.045, True), (0.08, False)])
def test_a_flat_overlap_needs_no_correlated_detail(spread, is_linked):
    assert (link(*(0.5 * (1 + spread * noise(k)) for k in (0, 1))) is not None) == is_linked


@pytest.mark.parametrize(("gain", "is_linked"), [(0.007, False), (0.015, True)])
def test_a_tile_with_under_a_hundredth_of_the_contrast_is_blank(gain, is_linked):
    colors = 0.5 + 0.1 * noise(0)
    assert (link(colors, gain * colors) is not None) == is_linked


@pytest.mark.parametrize(("correlation", "is_linked"), [(0.11, False), (0.25, True)])
def test_a_textured_overlap_needs_correlated_detail(correlation, is_linked):
    # A level that whole patches share gives the regression its slope.
    levels = 0.5 + 0.1 * noise(2, 256).repeat(16, axis=0)
    other = correlation * noise(0) + (1 - correlation**2) ** 0.5 * noise(1)
    assert (link(levels + 0.02 * noise(0), levels + 0.02 * other) is not None) == is_linked


@pytest.mark.parametrize(("error", "rejected"), [(220, set()), (400, {(0, 1)})])
def test_a_loop_may_miss_closing_by_15_percent_of_a_side(error, rejected):
    overlaps = {(i, j): shifted(-100 * (j - i)) for i in range(4) for j in range(i + 1, 4)}
    overlaps[0, 1] = shifted(-100, error)
    assert loop_inconsistent(overlaps) == rejected
