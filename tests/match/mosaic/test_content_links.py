"""The normaliser with match="content" and "auto"."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregot import OTBarycenterNormalizer as Normalizer
from skregot._match.mosaic._content_links import _pairs_to_link
from skregot._match.mosaic._shortlist import groups_of
from skregot._match.pairs._content import Content
from tests.pictures import difference, exposed, faded, photo, pixels, vignetted
from tests.sweeps import sweep

SCENE = photo("coffee", 400)
STRIPS = [SCENE[:, 133 * k : 133 * k + 133] for k in range(3)]
SHOTS = [STRIPS[0], faded(STRIPS[1]), exposed(STRIPS[2], 0.6, 0.9)]


def error(results, truths):
    return np.mean([difference(*pair).mean() for pair in zip(results, truths, strict=True)])


@pytest.fixture(scope="module")
def anchored():
    return Normalizer(match="content", weights=(1, 0, 0)).fit(SHOTS)


def test_strips_that_only_abut_come_to_the_first(anchored):
    results = anchored.transform(SHOTS)
    assert_array_equal(results[0], STRIPS[0])
    by_palette = Normalizer(weights=(1, 0, 0)).fit_transform(SHOTS)
    assert error(results, STRIPS) < 0.4 * min(error(by_palette, STRIPS), error(SHOTS, STRIPS))
    assert (anchored.match_, anchored.overlap_.nnz) == ("content", 0)


def test_local_is_said_to_have_no_effect_if_no_view_is_shared():
    with pytest.warns(UserWarning, match="local has no effect"):
        results = Normalizer(match="auto", local=1).fit_transform(SHOTS)
    assert error(results, Normalizer(match="auto").fit_transform(SHOTS)) < 0.1


def test_a_stored_fit_matches_and_scores_new_pictures(anchored):
    stored = pickle.dumps(anchored)
    assert b"skregot._fit" not in stored
    model, truth = pickle.loads(stored), SCENE[:, 60:200][:, ::-1]
    assert difference(model.transform([faded(truth)])[0], truth).mean() < 5
    assert model.score(SHOTS) > model.set_params(strength=0.3).score(SHOTS) + 5


def test_the_order_does_not_matter_and_the_set_keeps_its_contrast():
    forward, backward = (Normalizer(match="content").fit_transform(SHOTS[::k]) for k in (1, -1))
    assert error(forward, backward[::-1]) == 0
    before, after = (np.mean([p.std() for p in pictures]) for pictures in (SHOTS, forward))
    assert after == pytest.approx(before, rel=0.06)


@pytest.mark.parametrize("local", sweep([0, 1]))
def test_auto_joins_groups_and_lone_pictures_without_opening_their_seams(local):
    top, bottom = SCENE[:130], SCENE[136:]
    truths = [top[:, :170], top[:, 90:260], bottom[:, :230], bottom[:, 150:], top[:, 270:]]
    shots = [
        exposed(truth, gain, 1) for truth, gain in zip(truths, (1, 0.8, 0.5, 0.6, 0.7), strict=True)
    ]
    model = Normalizer(match="auto", weights=np.eye(5)[0], local=local)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = model.fit_transform(shots)
    assert (model.match_, model.overlap_.nnz) == ("overlap", 4)
    assert error(results[2:], truths[2:]) < 0.3 * error(shots[2:], truths[2:])
    assert difference(results[0][:, 90:], results[1][:, :80]).mean() < 1
    assert difference(results[2][:, 150:], results[3][:, :80]).mean() < 1


@pytest.mark.parametrize("n", sweep([2, 12]))
def test_auto_finds_one_view(n):
    shots = [exposed(photo("coffee"), gain, 1) for gain in np.linspace(1, 0.5, n)]
    model = Normalizer(match="auto", weights=np.eye(n)[0], n_colors=50)
    assert error(model.fit_transform(shots), [shots[0]] * n) < 1
    assert model.match_ == "pixels"
    assert Normalizer(match="auto").fit(SHOTS[:2]).match_ == "content"


def test_auto_evens_out_the_light_in_one_view():
    model = Normalizer(match="auto", weights=(1, 0), local=1)
    assert (
        difference(model.fit_transform([STRIPS[0], vignetted(STRIPS[0])])[1], STRIPS[0]).mean() < 2
    )


def test_tables_take_the_palette_with_auto_and_are_refused_by_content():
    tables = [pixels(shot)[::9] for shot in SHOTS]
    auto, plain = (
        Normalizer(match=match, n_colors=30).fit(tables) for match in ("auto", "palette")
    )
    assert auto.match_ == "palette"
    assert error(auto.transform(tables), plain.transform(tables)) == 0
    with pytest.raises(ValueError, match="match='content' needs images"):
        Normalizer(match="content").fit(tables)


def test_a_grey_picture_among_colour_is_left_with_a_warning():
    with pytest.warns(UserWarning, match="Grey is not compared with colour"):
        results = Normalizer(match="content").fit_transform([*SHOTS[:2], SHOTS[2][..., :1]])
    assert_array_equal(results[2], SHOTS[2][..., :1])


@pytest.mark.parametrize("seed", range(5))
def test_the_links_are_few_and_connect_all_the_groups(seed):
    rng, n = np.random.default_rng(seed), 200
    clusters = 10 * rng.integers(4, size=n)  # so that nearest neighbours alone would not connect
    contents = [Content(k + rng.random((5, 3)), None, None) for k in clusters]
    labels = np.unique(rng.integers(1 + 40 * seed, size=n), return_inverse=True)[1]
    pairs = _pairs_to_link(contents, labels, rng.random(n))
    n_groups = labels.max() + 1
    assert len(pairs) <= 4 * n_groups
    assert all(labels[i] != labels[j] for i, j in pairs)
    assert groups_of(n_groups, [(labels[i], labels[j]) for i, j in pairs]).max() == 0
