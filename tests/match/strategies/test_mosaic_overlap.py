"""The normaliser with match="overlap"."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from skregot import OTBarycenterNormalizer
from skregot._match.mosaic import _overlap_graph
from skregot._match.pairs import _registration
from tests.pictures import difference, faded, pasted, photo, pixels, resized, vignetted
from tests.tiles import contrast, cut, seam, spoilt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENE = photo("coffee", 400)
TRUTH, CORNERS = cut(SCENE, 2, 3)
PIECES = spoilt(TRUTH, kept=[0])


def normalizer(**options):
    return OTBarycenterNormalizer(**{"match": "overlap", "n_colors": 100} | options)


@pytest.fixture(scope="module")
def even():
    model = normalizer()
    return model, model.fit_transform(PIECES)


@pytest.fixture(scope="module")
def anchored():
    return normalizer(weights=np.eye(6)[0]).fit(PIECES)


def test_seams_go_and_the_set_keeps_its_mean_colour_and_contrast(even):
    _, results = even
    assert seam(results, CORNERS) < 0.8 < 10 < seam(PIECES, CORNERS)
    assert_allclose(np.mean(results, axis=(0, 1, 2)), np.mean(PIECES, axis=(0, 1, 2)), atol=0.5)
    assert contrast(results) == pytest.approx(contrast(PIECES), rel=0.02)


def test_an_anchor_stays_and_the_rest_come_to_it(anchored):
    results = anchored.transform(PIECES)
    assert_array_equal(results[0], PIECES[0])
    assert difference(results, TRUTH).mean(axis=(1, 2, 3)).max() < 1


def test_weights_set_the_mean_colour():
    weights = np.array([3, 0, 1, 0, 0, 2])
    results = normalizer(weights=weights).fit_transform(PIECES)
    before, after = (weights @ np.mean(side, axis=(1, 2)) / 6 for side in (PIECES, results))
    assert_allclose(after, before, atol=0.7)


def test_order_threads_and_pickling_change_nothing(even):
    model, results = even
    order = [4, 0, 5, 2, 1, 3]
    other = normalizer(n_jobs=2)
    assert_array_equal(other.fit_transform([PIECES[k] for k in order]), [results[k] for k in order])
    assert_array_equal(other.overlap_.toarray(), model.overlap_.toarray()[order][:, order])
    stored = pickle.dumps(model)
    assert b"skregot._fit" not in stored
    assert_array_equal(pickle.loads(stored).transform(PIECES[::-1]), results[::-1])


def test_the_fitted_attributes(even):
    model, results = even
    assert model.overlap_.toarray()[4] == pytest.approx(
        [1 / 9, 1 / 3, 1 / 9, 1 / 3, 0, 1 / 3], abs=0.02
    )
    mean = model.masses_ @ model.palette_ / len(model.masses_)
    assert_allclose(255 * mean, np.mean(results, axis=(0, 1, 2)), atol=1)
    ends = model.source_palettes_[3] + model.displacements_[3]
    own_mean = np.average(ends, axis=0, weights=model.source_masses_[3])
    assert_allclose(255 * own_mean, results[3].mean(axis=(0, 1)), atol=1)
    assert model.converged_
    assert model.n_iter_ == len(model.energies_) > 1
    assert model.energies_[-1] < model.energies_[0]


def test_groups_are_solved_apart_and_a_lone_picture_is_unchanged():
    cats, lone = spoilt(cut(photo("chelsea", 300), 1, 2)[0]), photo("china", 200)
    mixed = [cats[0], PIECES[0], lone, PIECES[1], cats[1]]
    with pytest.warns(UserWarning, match="No overlap|groups") as caught:
        results = normalizer(weights=(0, 1, 0, 0, 0)).fit_transform(mixed)
    of_groups, of_lone = (str(warning.message) for warning in caught)
    assert "2 groups" in of_groups
    assert "(X[0] and X[4]) and (X[1] and X[3])" in of_groups
    assert of_lone.startswith("X[2]: No overlap")
    assert_array_equal(results[2], lone)
    assert_array_equal(results[::4], normalizer().fit_transform(cats))
    assert_array_equal(results[1::2], normalizer(weights=(1, 0)).fit_transform(PIECES[:2]))


def test_something_in_one_picture_alone_moves_nothing():
    cloud = np.full((70, 50, 3), 240, np.uint8)
    cloudy = [PIECES[3], pasted(PIECES[4], cloud, 10, 0), PIECES[5]]
    results = normalizer(weights=(1, 0, 0)).fit_transform([TRUTH[3], *cloudy[1:]])
    assert difference(results[2], TRUTH[5]).mean() < 1.5
    assert difference(results[1], TRUTH[4])[80:].mean() < 1


def test_a_new_picture_is_matched_to_the_fitted_ones(anchored):
    truth = resized(SCENE[60:230, 130:330], 260, 221)
    (result,) = anchored.transform([faded(truth)])
    assert difference(result, truth).mean() < 2
    with pytest.warns(UserWarning, match=r"^X\[1\]: No overlap with a fitted picture"):
        _, unrelated = anchored.transform([PIECES[2], photo("china", 200)])
    assert_array_equal(unrelated, photo("china", 200))


@pytest.mark.slow
def test_the_score_is_minus_the_seam_and_a_search_can_use_it(even):
    model = pickle.loads(pickle.dumps(even[0]))
    assert -1.5 < model.score(PIECES[:1]) < 0
    assert -1.5 < model.score([faded(SCENE[60:230, 130:330])]) < 0
    untouched = normalizer(strength=0).fit(PIECES[:2]).score(PIECES[:2])
    assert untouched == pytest.approx(-seam(PIECES[:2], CORNERS, power=2), rel=0.05)
    with pytest.warns(UserWarning, match="No overlap"), pytest.raises(ValueError, match="no seam"):
        model.score([photo("china", 200)])
    search_tile_pairs = GridSearchCV(
        normalizer(), {"lam": [100, 1e-4]}, cv=[([3, 4], [3, 4])], refit=False
    )
    assert search_tile_pairs.fit(PIECES).best_params_ == {"lam": 1e-4}


def test_local_takes_out_vignetting_and_leaves_an_anchor_alone():
    dark_corners = [vignetted(piece, 0.25) for piece in PIECES]
    plain = normalizer().fit_transform(dark_corners)
    results = normalizer(local=1).fit_transform(dark_corners)
    assert seam(results, CORNERS) < seam(plain, CORNERS) / 3
    assert contrast(results) == pytest.approx(contrast(dark_corners), rel=0.03)

    model = normalizer(local=1, weights=(1, 0)).fit([TRUTH[0], dark_corners[1]])
    first, second, new = model.transform([TRUTH[0], dark_corners[1], dark_corners[3]])
    assert_array_equal(first, TRUTH[0])
    assert seam([first, second, new], [CORNERS[k] for k in (0, 1, 3)]) < 1.5
    with pytest.warns(UserWarning, match="A LUT cannot hold local"):
        model.to_lut(3)


@pytest.mark.slow
def test_many_pictures_are_not_all_compared(monkeypatch):
    truth, _ = cut(photo("astronaut", 512), 4, 4)
    calls, compare = [], _overlap_graph.overlap_by_features
    monkeypatch.setattr(
        _overlap_graph, "overlap_by_features", lambda *two: calls.append(1) or compare(*two)
    )
    model = normalizer(weights=np.eye(16)[5])
    assert difference(model.fit_transform(spoilt(truth, kept=[5])), truth).mean() < 1
    assert len(calls) < 3 * 16
    new = photo("astronaut", 512)[300:450, 50:200]
    assert difference(model.transform([faded(new)])[0], new).mean() < 1.5


def test_fine_keypoints_join_what_coarse_ones_cannot(monkeypatch):
    monkeypatch.setattr(_registration, "_COARSE_PIXELS", 36)  # which leaves none
    turned = [np.rot90(piece, k) for k, piece in enumerate(PIECES[:3])]  # or a shift would do
    model = normalizer(weights=(1, 0)).fit(turned[:2])
    for k, result in enumerate(model.transform(turned)):
        assert difference(np.rot90(result, -k), TRUTH[k]).mean() < 1.5


def test_a_solve_that_stops_short_says_so():
    with pytest.warns(ConvergenceWarning, match="max_rounds=1"):
        assert not normalizer(max_rounds=1).fit(PIECES[:2]).converged_


def test_tables_are_refused_and_grey_is_not_compared_with_colour():
    with pytest.raises(ValueError, match="needs images"):
        normalizer().fit(pixels(SCENE))
    with pytest.warns(UserWarning, match=r"^X\[2\].*Grey is not compared"):
        normalizer().fit([*PIECES[:2], PIECES[1][..., :1]])
