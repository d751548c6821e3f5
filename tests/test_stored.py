"""What each release pickled, with the results that it gave then."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from skregot import solve_transport
from skregot._base import _STATE_FORMAT
from tests.pictures import difference


def load(name):
    return pickle.loads(Path(__file__).with_name("stored").joinpath(name).read_bytes())


def stored(number):
    return load(f"format-{number}.pickle")


@pytest.mark.parametrize("name", ["transfer", "normalizer", "quantizer"])
@pytest.mark.parametrize("number", range(1, _STATE_FORMAT + 1))
def test_a_stored_estimator_gives_its_old_results(number, name):
    saved = stored(number)
    model, image = saved["models"][name], saved["image"]
    assert difference(model.transform(image), saved["transformed"][name]).max() <= 1
    if name in saved["scores"]:
        assert model.score(image) == pytest.approx(saved["scores"][name], rel=1e-2)
    if name != "quantizer":
        assert model.align == (False if number == 1 else "auto")
    fresh = type(model)(**model.get_params()).fit(image)
    assert vars(model).keys() == vars(fresh).keys()


def test_stored_presets_ranges_and_windows_give_their_old_results():
    for name, saved in load("models-2.pickle").items():
        model, X = saved["model"], saved["X"]
        result = model.transform(X)
        level = model.data_range_[1] / 255
        assert result.dtype == saved["result"].dtype
        assert difference(result, saved["result"]).mean() <= 0.5 * level, name
        assert model.score(X) == pytest.approx(saved["score"], rel=2e-2), name


@pytest.mark.filterwarnings("ignore:tol has no effect")
def test_stored_pairs_mosaics_and_gain_fields_give_their_old_results():
    for name, saved in load("models-3.pickle").items():
        model = saved["model"]
        assert vars(model).keys() == vars(clone(model).fit(saved["inputs"][0])).keys()
        for X, result in zip(saved["inputs"], saved["results"], strict=True):
            assert difference(model.transform(X), result).mean() <= 0.5, name


def test_stored_stains_and_views_give_their_old_results_and_scores():
    for name, saved in load("release-3.pickle")["models"].items():
        model, X = saved["model"], saved["X"]
        error = difference(model.transform(X), saved["result"]).mean()
        if name == "slides, normaliser":  # X is new to it, so it is fitted by today's rules
            assert error < 0.1 * difference(X, saved["result"]).mean()
        else:
            assert error <= 0.5, name
            assert model.score(X) == pytest.approx(saved["score"], rel=2e-2), name


def test_a_stored_background_keeps_its_tolerance_in_deep_pictures():
    for name, saved in load("backgrounds-3.pickle").items():
        model, X = saved["model"], saved["inputs"][0]
        for own, result in zip(saved["inputs"], saved["results"], strict=True):
            assert difference(model.transform(own), result).mean() <= 0.1 * 257, name
        refitted = clone(model).fit([X, X[::-1] + X // 2])
        assert (refitted.transform(X) != X).sum() > (saved["results"][0] != X).sum()


RELEASE_4 = load("release-4.pickle")


@pytest.mark.parametrize("name", RELEASE_4["models"])
def test_every_kind_of_fit_keeps_its_results_and_its_score(name):
    saved = RELEASE_4["models"][name]
    model, X = saved["model"], saved["X"]
    for before, after in ((X, saved["result"]), (saved["new"], saved["new result"])):
        result = np.concatenate(model.transform(before), axis=None)
        error = difference(result, np.concatenate(after, axis=None))
        if "inverse" in saved:  # one stored map
            assert error.max() <= 1
        elif after is saved["result"] and name.startswith("normaliser") and not model.subsample:
            assert error.max() <= 1  # the stored maps of its own images
        else:  # maps that are fitted now, by today's rules
            assert error.mean() <= 1
    if "inverse" in saved:
        assert difference(model.inverse_transform(saved["result"]), saved["inverse"]).max() <= 1
    if "inverse" in saved and model.match_ != "content":  # whose pairs are today's own estimates
        assert model.score(X) == pytest.approx(saved["score"], rel=2e-2)


@pytest.mark.parametrize("name", ["transfer", "normalizer"])
def test_a_stored_dataset_keeps_its_groups_maps_and_its_population(name):
    saved = load("datasets-7.pickle")
    model, X = saved["models"][name], saved["X"]
    by_group = model.transform(X, groups=saved["groups"])
    assert difference(by_group, saved["by group"][name]).max() <= 1
    # Without groups, the maps are fitted now, by today's rules.
    alone = saved["each alone"][name]
    assert difference(model.transform(X), alone).mean() < 0.25 * difference(X, alone).mean()


def test_a_stored_correspondence_scorer_still_rates_a_map():
    saved = RELEASE_4["models"]["auto, pixels"]
    assert RELEASE_4["scorer"](saved["model"]) == pytest.approx(saved["score"], abs=0.1)


@pytest.mark.parametrize("name", ["results-1.pickle", "release-3.pickle", "release-4.pickle"])
def test_stored_solver_results_keep_their_data(name):
    saved = load(name)
    X, Y = saved["clouds"]
    for lam, result in saved["transports"].items():
        assert result.converged and result.gap <= 1e-3
        assert result.history[-1].tolist() == [result.n_iter, result.energy, result.lower_bound]
        np.testing.assert_allclose(result.plan.sum(axis=1), 1)
        again = solve_transport(X, Y, lam=lam, warm_start=result)
        assert again.energy == pytest.approx(result.energy, rel=1e-3)
    barycenter = saved["barycenter"]
    assert barycenter.points.shape == X.shape
    assert [plan.shape for plan in barycenter.plans] == [(len(X), len(X)), (len(Y), len(X))]


def test_stored_scores_and_file_results_load_whole():
    saved = load("results-1.pickle")
    assert saved["parts"].score() == pytest.approx(saved["score"])
    assert saved["scorer"].trade_off == 2
    assert saved["file"].warnings == ("a note",)


def test_a_newer_format_is_refused():
    model = stored(1)["models"]["quantizer"]
    model._state_format = _STATE_FORMAT + 1
    with pytest.raises(ValueError, match="newer skregot"):
        pickle.loads(pickle.dumps(model))
