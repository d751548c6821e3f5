"""The masses, the data term and the stain model behind match="range"."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime

from skregot._match.palette._stain import StainModel, _thickness, stain_weight, white_point
from skregot.color._modes import (
    LocalMeanDistance,
    equalize_masses,
    mean_local_distance,
)
from skregot.color._palette import Palette, weighted

CENTRES = np.array([[0.2, 0.1, 0.5], [0.9, 0.4, 0.6], [0.95, 0.95, 0.95]])


def three_kinds(fractions, centres=CENTRES):
    offsets = np.random.default_rng(0).normal(0, 0.01, (20, 3))
    return weighted(
        np.concatenate([centre + offsets for centre in centres]), np.repeat(fractions, 20)
    )


def by_kind(masses):
    return masses.reshape(-1, 20).sum(axis=1)


def random_palette(seed, d):
    rng = np.random.default_rng(seed)
    return weighted(rng.uniform(0.1, 0.9, (15, d)), rng.uniform(0.2, 1, 15))


@pytest.mark.parametrize("fractions", [(1, 1, 1), (8, 1, 1), (1, 2, 7)])
def test_equalised_modes_weigh_the_same(fractions):
    assert_allclose(by_kind(equalize_masses(three_kinds(fractions)).masses), 1 / 3, atol=0.025)


def test_specks_are_not_a_kind():
    assert by_kind(equalize_masses(three_kinds((1, 1000, 1000))).masses)[0] < 0.03


def test_the_data_term_sees_a_shift_and_no_change_of_proportions():
    source, reference = three_kinds((8, 1, 1)), three_kinds((1, 2, 7))
    data_term = LocalMeanDistance(source, reference)
    assert data_term.with_gradient(source.colors)[0] < 1e-3
    assert data_term.with_gradient(source.colors + 0.03)[0] > 1
    assert mean_local_distance(source, reference) < 1e-4
    shifted = Palette(np.add(source.colors, (0.03, 0, 0)), source.masses)
    assert mean_local_distance(shifted, reference) == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_the_gradients_are_those_of_finite_differences(d):
    source, reference = random_palette(0, d), random_palette(1, d)
    model, data_term = StainModel(source, reference), LocalMeanDistance(source, reference)
    change = np.random.default_rng(d).normal(0, 0.5, len(model.starts()[0]))

    def data_term_of(change):
        return data_term.with_gradient(model.applied(change, source.colors))

    gradient = model.gradient(change, model.applied(change, source.colors), data_term_of(change)[1])
    assert_allclose(gradient, approx_fprime(change, lambda x: data_term_of(x)[0]), atol=1e-4)
    expected = approx_fprime(change, lambda x: model.penalty(x)[0])
    assert_allclose(model.penalty(change)[1], expected, atol=1e-5)


def test_the_penalty_of_a_depth_is_students():
    model = StainModel(random_palette(0, 3), random_palette(1, 3))
    change = np.eye(len(model.starts()[0]))[0] * 2.5
    expected = stats.t(10).logpdf(0) - stats.t(10).logpdf(2.5)
    assert model.penalty(change)[0] == pytest.approx(expected)


@pytest.mark.parametrize("d", [1, 3, 6])
def test_the_starts_are_no_change_and_one_that_undoes_a_gain_and_a_gamma(d):
    reference = random_palette(0, d)
    source = Palette(0.6 * reference.colors**1.3, reference.masses)
    model = StainModel(source, reference)
    unmoved, _, by_moments = (model.applied(start, source.colors) for start in model.starts())
    assert_allclose(unmoved, source.colors, atol=0.005)
    assert_allclose(by_moments, reference.colors, atol=0.01)


@pytest.mark.parametrize(
    ("level", "mass", "is_found"), [(0.95, 0.03, True), (0.95, 0.015, False), (0.55, 0.3, False)]
)
def test_a_white_point_is_a_bright_peak_of_at_least_2_percent(level, mass, is_found):
    tissue = np.random.default_rng(0).uniform((0.5, 0.05, 0.3), (0.95, 0.25, 0.95), (200, 3))
    tissue[:100] = tissue[:100, [1, 0, 2]]  # so that every channel has bright values
    colors = np.vstack([tissue, np.full(3, level)])
    found = white_point(weighted(colors, np.r_[np.full(200, (1 - mass) / 200), mass]))
    assert (found is not None) == is_found


def test_two_thin_palettes_count_in_full_unless_one_is_much_thinner():
    def palette(thickness):
        along, across = np.random.default_rng(0).normal(size=(2, 400, 1))
        return weighted(0.5 * np.exp(0.1 * (along + thickness * across * (1, -1))), np.ones(400))

    ratio = _thickness(palette(0.0135)) / _thickness(palette(0.03))
    assert ratio == pytest.approx(0.45, abs=0.02)
    assert stain_weight(palette(0.0135), palette(0.03)) == pytest.approx(0.6, abs=0.06)
    assert stain_weight(palette(0.025), palette(0.03)) == 1
