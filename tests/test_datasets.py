"""What a dataset gets by default, what other sets of images get, and groups."""

import os
import pickle
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline

from benchmarks.tissue import tissue
from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from tests.datasets import fruits, photographed
from tests.pictures import difference, exposed, flickering, levels, photo, slow_pan

CLEAN, LABELS = fruits(90)
SITES = np.arange(90) // 15
CAST = photographed(CLEAN, SITES)
SHAPE = CLEAN.shape[1:]
REFERENCE = fruits(12, seed=5)[0]


@pytest.fixture(params=["transfer", "normalizer"])
def model(request):
    return Transfer(REFERENCE) if request.param == "transfer" else Normalizer()


def rows(images):
    return images.reshape(len(images), -1)


def test_a_classifier_keeps_its_classes_under_new_cameras(model):
    forest = ExtraTreesClassifier(100, random_state=0)
    clean, labels = fruits(90, seed=2)
    test = rows(photographed(clean, seed=2))
    pipeline = make_pipeline(model.set_params(image_shape=SHAPE), forest)
    assert pipeline.fit(rows(CAST), LABELS).score(test, labels) > 0.88
    assert forest.fit(rows(CAST), LABELS).score(test, labels) < 0.7


def test_labels_rows_or_groups_make_a_dataset(model):
    for fitted in (
        clone(model).fit(CAST, LABELS),
        clone(model).fit(list(CAST), np.eye(3)[LABELS]),
        clone(model).fit(CAST, groups=SITES),
        clone(model).set_params(image_shape=SHAPE).fit(rows(CAST)),
        clone(model).set_params(match="auto").fit(CAST, LABELS),
    ):
        assert (fitted.match_, fitted.kappa_) == ("population", (1, 1, 0, np.inf))
        assert getattr(fitted, "per_image_", True)
    model.set_params(n_colors=20)
    for fitted in (
        clone(model).fit(CAST[:3]),
        clone(model).fit(CAST[:3], CLEAN[:3]),
        clone(model).fit(CAST[0, 0], np.arange(32) % 2),
        clone(model).set_params(match="palette").fit(CAST[:3], LABELS[:3]),
    ):
        assert fitted.match_ == "palette"
        assert fitted.kappa_ in [(1, 1, 0.8, 1.08), (1, 1, 0, 1)]


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_a_result_depends_on_no_batch_and_no_worker(model, backend):
    images = [*(CAST[:40] / 255), CAST[0, :9], CAST[1, ..., :1], 30.0 * (CAST[2] / 255) ** 9]
    model = pickle.loads(pickle.dumps(model.fit(CAST / 255, LABELS)))
    alone = [model.transform(image) for image in images]
    order = np.random.default_rng(0).permutation(len(images))
    with joblib.parallel_config(backend, n_jobs=2):
        results = model.transform([images[k] for k in order])
    for k, result in zip(order, results, strict=True):
        assert_array_equal(result, alone[k])


JOB = """
import sys, numpy as np
from skregot import OTBarycenterNormalizer
np.save(sys.argv[1], OTBarycenterNormalizer().fit_transform(np.load("X.npy"), np.arange(90)))
"""


@pytest.mark.slow
def test_the_run_that_compiles_gives_what_later_runs_do(tmp_path):
    np.save(tmp_path / "X.npy", CAST / 255)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for run in ("cold", "warm"):
        subprocess.run([sys.executable, "-c", JOB, run], env=environment, cwd=tmp_path, check=True)
    assert_array_equal(np.load(tmp_path / "cold.npy"), np.load(tmp_path / "warm.npy"))


def test_the_normalisers_fit_does_not_grow_with_the_dataset():
    sizes, peaks = [], []
    for n in (900, 4500):
        X = np.tile(CAST, (n // 90, 1, 1, 1))
        Normalizer().fit(X[:9], LABELS[:9])
        tracemalloc.start()
        model = Normalizer().fit(X, np.arange(n))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(len(pickle.dumps(model)))
    assert sizes[1] < 1.1 * sizes[0] and peaks[1] < 1.2 * peaks[0]
    with pytest.raises(ValueError, match="only some images"):
        model.to_lut()
    assert len(model.to_lut(2, X[:3])) == 3


def test_one_weight_among_many_anchors_a_dataset():
    model = Normalizer(weights=np.arange(90) == 77).fit(CAST, LABELS)
    assert difference(model.transform(CAST[77]), CAST[77]).mean() < 1


@pytest.mark.parametrize("arrange", [list, np.array])
def test_exposures_of_one_scene_each_get_a_map(arrange):
    truth = photo("astronaut")
    shots = arrange([truth // 4, np.roll(truth, 2, 1) // 2, exposed(truth, 1.4, 1)])
    model = Transfer(truth, n_colors=50)
    for result in model.fit_transform(shots):
        assert result.mean() == pytest.approx(truth.mean(), abs=2)
    assert (model.per_image_, model.match_) == (True, "palette")


def tiles_of(picture, side):
    corners = np.ndindex(*np.floor_divide(picture.shape[:2], side))
    return [picture[y * side :, x * side :][:side, :side] for y, x in corners]


PAN = slow_pan("chelsea", 12, 4)
ONE_MAP = {
    "tiles of a slide": [tissue(k, nuclei=share) for k, share in enumerate((0.04, 0.5, 0, 0.3))],
    "tiles of a photograph": tiles_of(photo("china", 400), 64),
    "tiles of a sky": tiles_of(photo("rocket", 400)[:100, 100:], 48),
    "a pan": levels(PAN / 255),
    "a fade": levels(PAN / 255 * np.linspace(1, 0.4, 12)[:, None, None, None]),
    "slight flicker": flickering(0.8 * PAN),
}


@pytest.mark.parametrize("name", ONE_MAP)
def test_tiles_and_frames_keep_one_map(name):
    model = Transfer(REFERENCE, n_colors=20).fit(ONE_MAP[name])
    assert not model.per_image_
    assert model.to_lut(2).shape == (2, 2, 2, 3)


def test_images_with_references_of_their_own_keep_one_map():
    dim = exposed(CLEAN[:3], 0.5, 1)
    model = Transfer(match="pixels", image_shape=SHAPE).fit(rows(dim), rows(CLEAN[:3]))
    assert not model.per_image_
    assert difference(model.transform(dim), CLEAN[:3]).mean() < 1


@pytest.mark.parametrize("match", [None, "palette", "range"])
def test_a_group_has_one_map_whether_or_not_fit_saw_it(model, match):
    names = np.array(list("abcdef"))[SITES]
    X = CAST.copy()
    X[:, 0, 0] = 90, 110, 70
    model.set_params(match=match, **{"n_colors": 40} if match else {})
    seen = model.fit_transform(X[:45:3], groups=names[:45:3])
    results = pickle.loads(pickle.dumps(model)).transform(X, groups=names)
    assert_array_equal(results[:45:3], seen)
    assert_array_equal(model.transform(X[20:21], groups=["b"]), results[20:21])
    assert len({(site, *color) for site, color in zip(SITES, results[:, 0, 0], strict=True)}) == 6
    site_means = results.reshape(6, -1, 3).mean(axis=1)
    assert site_means.std(axis=0).max() < CAST.reshape(6, -1, 3).mean(axis=1).std(axis=0).min() / 4


def test_groups_keep_what_differs_within_a_site():
    brightness = np.where(LABELS, 1, 0.8)[:, None, None, None]
    truth = exposed(CLEAN, brightness, 1)
    model = Transfer(truth[:15]).fit(CAST, groups=SITES)
    results = model.transform(photographed(truth, SITES, seed=4), groups=SITES + 10)
    assert results[LABELS == 0].mean() / results[LABELS > 0].mean() == pytest.approx(0.8, abs=0.04)


def test_the_normaliser_weighs_groups_and_has_a_lut_for_each():
    model = Normalizer(weights=(0, 1, 0, 0, 0, 0)).fit(CAST, groups=SITES)
    assert difference(model.transform(CAST, SITES)[15:30], CAST[15:30]).mean() < 1
    assert len(model.to_lut(2)) == len(model.displacements_) == 6


def test_groups_go_through_a_pipeline_and_a_search(model):
    forest = ExtraTreesClassifier(100, random_state=0)
    pipeline = Pipeline([("color", model.set_params(image_shape=SHAPE)), ("forest", forest)])
    clean, labels = fruits(90, seed=2)
    test = rows(photographed(clean, SITES, seed=2))
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, {"color__lam": [1e-2, 1]}, cv=GroupKFold(2))
        best = search.fit(rows(CAST), LABELS, groups=SITES).best_estimator_
        assert best.score(test, labels, groups=SITES + 6) > 0.9
    by_hand = clone(best["color"]).fit_transform(rows(CAST), groups=SITES)
    assert_array_equal(best["color"].transform(rows(CAST), groups=SITES), by_hand)
    assert best["color"].score(test, groups=SITES + 6) < 0


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (SITES[1:], "each of the 90 images"),
        ([None, *SITES[1:]], "missing"),
        (SITES * np.nan, "miss"),
    ],
)
def test_bad_groups_are_refused(model, groups, message):
    with pytest.raises(ValueError, match=message):
        model.fit(CAST, groups=groups)


def test_groups_that_cannot_count_are_named():
    with pytest.warns(UserWarning, match="groups has no effect"):
        Transfer(REFERENCE, per_image=False).fit(CAST, groups=SITES)
    with pytest.warns(UserWarning, match="groups has no effect"):
        Normalizer(match="pixels").fit([CAST[0], CAST[0] // 2], groups=[0, 1])
