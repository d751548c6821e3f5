"""The estimators among scikit-learn's own tools."""

import inspect
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sklearn.base import clone
from sklearn.cluster import DBSCAN, KMeans
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skregot import ColorQuantizer, OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.color._map import _lattices
from skregot.color._palette import _palettes
from skregot.metrics import make_scorer
from tests.pictures import photo, pixels

ESTIMATORS = [RegularizedOTColorTransfer, OTBarycenterNormalizer, ColorQuantizer]
FOLDS = KFold(2, shuffle=True, random_state=0)


@parametrize_with_checks(
    [RegularizedOTColorTransfer("uniform"), OTBarycenterNormalizer(), ColorQuantizer()]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@parametrize_with_checks(
    [
        # Each row is one line of grey pixels, since the checks choose the number of columns.
        RegularizedOTColorTransfer("uniform", image_shape=(1, -1), n_colors=9),
        RegularizedOTColorTransfer("uniform", image_shape=(1, -1), n_colors=9, per_image=False),
        RegularizedOTColorTransfer(np.linspace(0, 3, 64).reshape(1, 8, 8), image_shape=(1, -1)),
        OTBarycenterNormalizer(image_shape=(1, -1)),
        OTBarycenterNormalizer(image_shape=(1, -1), match="palette", n_colors=9, subsample=3),
    ]
)
def test_estimator_checks_on_rows_of_images(estimator, check):
    check(estimator)


@parametrize_with_checks(
    [RegularizedOTColorTransfer("uniform", per_image=True, n_colors=20)],
    expected_failed_checks=lambda _: {
        "check_methods_subset_invariance": "A table is one image, and its rows share a map."
    },
)
def test_estimator_checks_on_a_table_with_a_map_of_its_own(estimator, check):
    check(estimator)


@pytest.fixture(params=["transfer", "normalizer"])
def model(request, reference):
    if request.param == "transfer":
        return RegularizedOTColorTransfer(reference, n_colors=30)
    return OTBarycenterNormalizer(n_colors=30)


@pytest.fixture
def grouped():
    tables = [pixels(photo(name, 48)) for name in ("chelsea", "china")]
    return np.vstack(tables), np.repeat([0, 1], [len(table) for table in tables])


def test_clone_and_pickle(model, source, reference):
    images = [source, reference[: len(source)] // 2]
    expected = np.vstack(model.fit_transform(images))
    assert_array_equal(np.vstack(clone(model).fit_transform(images)), expected)
    assert_array_equal(np.vstack(pickle.loads(pickle.dumps(model)).transform(images)), expected)


def test_feature_names_and_pandas_output(model, source):
    table = pd.DataFrame(pixels(source), columns=["r", "g", "b"]).iloc[::3]
    result = model.set_output(transform="pandas").fit_transform(table)
    assert result.columns.tolist() == model.get_feature_names_out().tolist() == ["r", "g", "b"]
    assert result.index.equals(table.index)
    assert (result.dtypes == np.uint8).all()
    with pytest.raises(ValueError, match="feature names"):
        model.transform(table[["b", "g", "r"]])


def test_repr_prints_no_image(reference):
    model = RegularizedOTColorTransfer(reference, lam=0.5)
    assert repr(model) == "RegularizedOTColorTransfer(lam=0.5, reference=<uint8 (85, 128, 3)>)"
    assert model.reference is reference


@pytest.mark.slow
@pytest.mark.parametrize("quantizer", [None, KMeans(12, n_init=1)])
def test_n_jobs_does_not_change_the_result(model, quantizer):
    images = [photo("coffee", 450), photo("chelsea", 450)]
    if quantizer is not None:
        model.set_params(quantizer=quantizer, n_colors=400)
    results = []
    for n_jobs in (1, 2, -1):
        _palettes.clear()
        _lattices.clear()
        model.set_params(n_jobs=n_jobs, random_state=5)
        results.append(np.vstack([pixels(x) for x in model.fit_transform(images)]))
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_the_signature_and_the_docstring_have_every_parameter_in_one_order(kind):
    parameters = kind().get_params()
    in_python_only = {"reference", *kind._array_defaults}
    shared = {name: value for name, value in parameters.items() if name not in in_python_only}
    left_open = {"match": None} if "match" in shared else {}
    assert shared == kind._declared.defaults() | left_open
    headings = re.findall(r"^ *([a-z_, ]+?)(?: : .*)?$", kind.__doc__, re.M)
    documented = [name for name in ", ".join(headings).split(", ") if name in parameters]
    assert documented == list(inspect.signature(kind).parameters)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_pandas_output_leaves_images_as_images(kind, source):
    model = kind(n_colors=9)
    with sklearn.config_context(transform_output="pandas"):
        for X in (source, [source, source], (source, source), Image.fromarray(source)):
            for result in (model.fit_transform(X, source), model.transform(X)):
                assert type(result) is type(X)
                assert np.shape(result) == np.shape(X)
        assert isinstance(model.fit_transform(pixels(source), source), pd.DataFrame)
        assert isinstance(model.transform(pixels(source)[:5].tolist()), pd.DataFrame)


def test_a_quantizer_that_cannot_be_pickled_is_simply_not_cached(source):
    def palette(first):
        quantizer = KMeans(3, init=lambda X, k, random_state: X[first::999][:k], max_iter=1)
        return ColorQuantizer(quantizer=quantizer).fit(source).palette_

    assert not np.allclose(palette(0), palette(500))


def _palette(model):
    return model.palette_ if isinstance(model, OTBarycenterNormalizer) else model.source_palette_


def test_nested_kmeans_is_cloned_and_searchable(model, source):
    model.set_params(quantizer=KMeans(n_init=1), n_colors=400)
    search = GridSearchCV(model, {"quantizer__n_clusters": [3, 20]}, cv=FOLDS, error_score="raise")
    best = search.fit(pixels(source)).best_estimator_
    assert len(_palette(best)) == search.best_params_["quantizer__n_clusters"]
    assert not hasattr(best.quantizer, "cluster_centers_")


def test_kmeans_after(model, source):
    pipeline = make_pipeline(model, KMeans(8, n_init=1, random_state=0))
    assert len(np.unique(pipeline.fit_predict(pixels(source)))) == 8


def test_a_quantizer_in_front_gives_the_palette(model, source):
    pipeline = make_pipeline(ColorQuantizer(quantizer=KMeans(25, n_init=1)), model)
    result = pipeline.fit_transform(pixels(source))
    quantized = np.unique(pipeline[0].transform(pixels(source)), axis=0)
    assert_allclose(np.unique((255 * _palette(model)).round(7), axis=0), quantized)
    assert len(np.unique(result, axis=0)) <= 25


@pytest.mark.parametrize("n_clusters", [8, 30, 100])
def test_a_bare_kmeans_in_front_is_explained(model, source, n_clusters):
    with pytest.raises(ValueError, match=r"distances.*ColorQuantizer"):
        make_pipeline(KMeans(n_clusters, n_init=1), model).fit(pixels(source)[::5])


def test_a_clusterer_without_centres_is_refused(source):
    with pytest.raises(ValueError, match="DBSCAN has no cluster_centers_"):
        ColorQuantizer(quantizer=DBSCAN()).fit(source[:10, :10])


def test_quantizer_returns_the_nearest_palette_colour(source):
    model = ColorQuantizer(16).fit(X := pixels(source) / 255)
    nearest = ((X[:, None] - model.palette_) ** 2).sum(axis=2).argmin(axis=1)
    assert_array_equal(model.transform(X), model.palette_[nearest])


@pytest.mark.slow
def test_grid_search_needs_no_scorer_and_picks_an_interior_lambda(source, reference):
    grid = {"lam": [0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1], "kappa": [1, 1.5]}
    search = GridSearchCV(RegularizedOTColorTransfer(reference, n_colors=100), grid, cv=FOLDS)
    assert 1e-5 < search.fit(pixels(source)).best_params_["lam"] < 1e-1


class CountingKMeans(KMeans):
    fits = 0

    def fit(self, X):
        CountingKMeans.fits += 1
        return super().fit(X)


def test_a_search_clusters_the_reference_and_each_fold_once(source, reference):
    model = RegularizedOTColorTransfer(reference, quantizer=CountingKMeans(9, n_init=1))
    GridSearchCV(model, {"lam": [0, 1e-3, 1e-2]}, cv=FOLDS, refit=False).fit(pixels(source))
    assert CountingKMeans.fits == 3


def test_a_pipeline_is_scored_with_routing_on(model, source):
    pipeline = make_pipeline(model).fit(X := pixels(source))
    with sklearn.config_context(enable_metadata_routing=True):
        assert pipeline.score(X) == model.score(X)


@pytest.mark.parametrize("scoring", [None, make_scorer()])
def test_groups_are_routed_through_pipeline_and_search(grouped, scoring):
    table, groups = grouped
    pipeline = make_pipeline(ColorQuantizer(50), OTBarycenterNormalizer(n_colors=50))
    with sklearn.config_context(enable_metadata_routing=True):
        grid = {"otbarycenternormalizer__kappa": [1, 3]}
        search = GridSearchCV(pipeline, grid, cv=FOLDS, scoring=scoring, error_score="raise")
        result = search.fit(table, groups=groups).best_estimator_.transform(table, groups=groups)
        assert_array_equal(clone(pipeline).fit_transform(table, groups=groups), result)
    assert search.best_params_ == {"otbarycenternormalizer__kappa": 1}
    assert_allclose(result[groups == 0].mean(axis=0), result[groups == 1].mean(axis=0), atol=2)
