"""The parts of match="content": views, descriptors, the dual softmax and the midpoint map."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import softmax

from skregot._match.pairs import _content
from skregot._match.pairs._content import describe_content, match_content
from skregot._match.pairs._content_map import MidpointMap
from skregot._match.pairs._view import Rectangle, bounding_box, color_view
from tests.match.pairs.sources import image_of
from tests.pictures import exposed, faded, photo


def test_a_view_is_the_mean_of_the_visible_pixels_in_each_box():
    rng = np.random.default_rng(0)
    data, hidden = rng.random((20, 30, 3)), rng.random((20, 30, 1)) < 0.5
    view = color_view(image_of(data, hidden.repeat(3, 2)), Rectangle(4, 2, 24, 16), (12, 8))
    boxes = np.ma.array(data, mask=hidden.repeat(3, 2))[2:18, 4:28].reshape(8, 2, 12, 2, 3)
    expected = boxes.mean(axis=(1, 3))
    assert_allclose(view.colors, expected.filled(0), atol=1e-6)
    assert_array_equal(view.usable, ~expected.mask[..., 0])


def test_a_bounding_box_is_scaled_to_the_image():
    mask = np.zeros((10, 20), bool)
    mask[2:5, 7:9] = True
    assert bounding_box(mask, (200, 50)) == (70, 10, 20, 15)


def test_the_dual_softmax_agrees_with_scipy():
    rng = np.random.default_rng(0)
    first, second = rng.random((30, 5)), rng.random((40, 5))
    costs = cdist(first, second, "sqeuclidean")
    found = _content._dual_softmax(_content.pairwise_squares(first, second))
    assert_allclose(found, softmax(-costs, axis=0) * softmax(-costs, axis=1), rtol=1e-4)


def test_texture_does_not_depend_on_exposure():
    bright, dark = (describe_content(image_of(photo("coffee") * k / 255)) for k in (1, 0.2))
    assert_allclose(dark.texture, bright.texture, atol=0.02)
    assert_allclose(dark.colors, 0.2 * bright.colors, atol=0.01)


def test_most_cells_of_a_recoloured_copy_find_themselves():
    truth = photo("astronaut", 256)
    found = match_content(*(describe_content(image_of(p)) for p in (faded(truth), truth)))
    assert np.mean(found.best_matches == np.arange(len(found.best_matches))) > 0.8
    unrelated = match_content(*(describe_content(image_of(p)) for p in (photo("china"), truth)))
    assert found.confidence > 3 * unrelated.confidence


def test_cells_are_laid_over_what_a_small_mask_leaves():
    picture, hidden = exposed(photo("china", 300), 1, 1), np.ones((200, 300, 3), bool)
    hidden[50:110, 150:240] = False
    content = describe_content(image_of(picture, hidden))
    assert len(content.colors) > 500
    assert_allclose(content.positions.mean(axis=0), (0.65, 0.4), atol=0.01)


def _fitted(source, reference, n_observations=300.0):
    weights = np.full(len(source), n_observations / len(source))
    return MidpointMap(source, reference, weights, source * reference.mean() / source.mean())


@pytest.mark.parametrize("d", [1, 2, 3, 5, 20])
def test_exact_pairs_give_their_gains_and_gammas(d):
    rng = np.random.default_rng(d)
    colors = rng.uniform(0.1, 0.9, (2000, 1)) + rng.normal(0, 0.03, (2000, d)).clip(-0.09, 0.09)
    wanted = rng.uniform(0.4, 0.6, d) * colors ** rng.uniform(0.85, 1.2, d)
    assert np.abs(_fitted(colors, wanted)(colors) - wanted).mean() < 0.002


def test_noise_on_both_sides_costs_no_contrast_where_a_regression_loses_a_fifth():
    rng = np.random.default_rng(0)
    clean = rng.normal(0.5, 0.1, (8000, 1))
    first, second = clean + rng.normal(0, 0.05, (2, 8000, 1))
    assert np.polyfit(first[:, 0], second[:, 0], 1)[0] == pytest.approx(0.8, abs=0.02)
    assert _fitted(first, second)(clean).std() == pytest.approx(0.1, rel=0.03)


def test_swapping_the_images_gives_the_inverse_map():
    rng = np.random.default_rng(0)
    first = rng.uniform(0.1, 0.9, (3000, 3))
    second = 0.7 * first ** (1.2, 1, 0.9) + rng.normal(0, 0.02, first.shape)
    assert np.abs(_fitted(second, first)(_fitted(first, second)(first)) - first).mean() < 0.002


def test_the_change_grows_with_the_evidence():
    rng = np.random.default_rng(0)
    first = rng.uniform(0.1, 0.9, (3000, 3))
    second = first * (0.7, 1, 1.2) + rng.normal(0, 0.05, first.shape)
    moves = [np.abs(_fitted(first, second, n)(first) - first).mean() for n in (1e-3, 0.3, 100)]
    assert moves[0] < 0.002 < moves[1] < 0.9 * moves[2]
    assert moves[2] == pytest.approx(np.abs(first * (0.3, 0, 0.2)).mean(), rel=0.1)
