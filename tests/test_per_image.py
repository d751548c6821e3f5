"""A map for each image, in batches, Pipelines, pickles and workers."""

import multiprocessing
import pickle
import tracemalloc
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

from benchmarks.tissue import psnr
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.metrics import score_parts
from skregot.plot import ConvergenceDisplay, PlanDisplay
from tests.pictures import difference, exposed, faded, photo, pixels, with_alpha
from tests.sweeps import sweep
from tests.test_volumes import TISSUES, head, medians

TRUTH = photo("coffee", 200)
SHOTS = np.stack([faded(TRUTH), exposed(TRUTH, 0.5, 1), exposed(TRUTH, (1, 0.8, 0.6), 0.8)])
SMALL = SHOTS[:, ::5, ::5]


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"regrain": 1, "strength": 0.7, "lightness": 0.5, "background": "black"},
        {"align": False, "interpolation": "nearest", "n_colors": 50, "random_state": 3},
        {"match": "range"},
        {"match": "pixels"},
        pytest.param({"match": "pixels", "local": 1}, marks=pytest.mark.slow),
        pytest.param({"match": "overlap"}, marks=pytest.mark.slow),
        pytest.param({"match": "content"}, marks=pytest.mark.slow),
        {"reference": "uniform"},
    ],
    ids=str,
)
def test_each_image_gets_the_result_of_a_fit_of_its_own(more):
    plain = Transfer(**{"reference": TRUTH} | more)
    model = clone(plain).set_params(per_image=True).fit(SHOTS[:1])
    model = pickle.loads(pickle.dumps(model))
    fits = [clone(plain).fit(shot) for shot in SHOTS]
    assert_array_equal(model.transform(SHOTS), list(map(Transfer.transform, fits, SHOTS)))
    parts = np.mean(list(map(score_parts, fits, SHOTS)), axis=0)
    assert_allclose(score_parts(model, SHOTS), parts, rtol=1e-5)


@pytest.mark.parametrize("side", sweep([32, 100, 224]))
def test_small_images_are_within_half_a_decibel_of_fits_of_their_own(side):
    losses = []
    for name in ("coffee", "astronaut", "chelsea", "china"):
        truth = photo(name, side)
        shots = [faded(truth), exposed(truth, 0.5, 1), exposed(truth, (1, 0.8, 0.6), 0.8)]
        for shot, result in zip(
            shots, Transfer(truth, per_image=True).fit_transform(shots), strict=True
        ):
            losses.append(psnr(Transfer(truth).fit_transform(shot), truth) - psnr(result, truth))
    assert np.mean(losses) < 0.5


def test_a_long_batch_keeps_its_order_and_its_results_on_threads():
    X = np.random.default_rng(0).integers(0, 256, (40, 6, 6, 3), np.uint8)
    model = Transfer(SMALL[0], per_image=True, n_jobs=2).fit(X)
    assert_array_equal(model.transform(X), [model.transform(image) for image in X])


def test_an_images_result_does_not_depend_on_its_batch():
    rng = np.random.default_rng(0)
    plain = SMALL[0] / 255
    sunny, holed = plain.copy(), plain.copy()
    sunny[:3, :3], holed[5:9] = 40, np.nan
    images = [plain, sunny, holed, plain - 0.1, 255 * plain, rng.exponential(0.4, plain.shape)]
    images += [0 * plain, plain[..., :1], SMALL[1], with_alpha(SMALL[2], 255)]
    model = Transfer(TRUTH, per_image=True, n_colors=40, strength=1.2).fit([plain])
    alone = [model.transform(image) for image in images]
    for n_jobs in (None, 2):
        order = rng.permutation(len(images))
        results = model.set_params(n_jobs=n_jobs).transform([images[k] for k in order])
        for k, result in zip(order, results, strict=True):
            assert_array_equal(result, alone[k])
    assert_array_equal(clone(model).fit_transform(images[:4])[0], alone[0])


def test_a_dark_image_keeps_the_datasets_scale():
    model = Transfer(TRUTH, per_image=True).fit(SHOTS.astype(float))
    assert difference(model.transform(TRUTH / 40), TRUTH).mean() < 1


def test_containers_layouts_and_out():
    model = Transfer(TRUTH, per_image=True, n_colors=30).fit(SMALL)
    expected = model.transform(SMALL)
    out = np.zeros_like(SMALL)
    assert model.transform(SMALL, out=out) is out
    assert_array_equal(out, expected)
    assert_array_equal(model.transform(Image.fromarray(SMALL[1])), expected[1])
    assert_array_equal(model.transform(pixels(SMALL[1])), pixels(expected[1]))
    with pytest.warns(UserWarning, match="regrain is not applied to a table"):
        model.set_params(regrain=1).transform(pixels(SMALL[1]))


@pytest.mark.parametrize("match", ["palette", "pixels"])
def test_a_loader_may_pass_single_images_with_their_channels_first(match):
    stack, truth = SMALL.transpose(0, 3, 1, 2), TRUTH[::5, ::5].transpose(2, 0, 1)
    model = Transfer(truth, per_image=True, channel_axis=1, match=match).fit(stack)
    assert_array_equal(model.transform(stack[1]), model.transform(stack)[1])


@pytest.mark.parametrize("match", ["palette", "pixels"])
def test_each_volume_gets_one_map(match):
    (reference, tissue), grey = head(0.9, 1), {"channel_axis": None, "background": 0}
    model = Transfer(reference, per_image=True, match=match, **grey)
    for result in model.fit_transform([reference * gain for gain in (0.1, 1.8, 30)]):
        assert_allclose(medians(result, tissue), TISSUES, rtol=0.02)


def test_a_classifier_survives_another_camera():
    rng, y = np.random.default_rng(0), np.arange(12) % 2
    look = photo("astronaut", 16)
    scenes = np.array([look[:, ::-1] if label else look for label in y])
    train, test = (
        (scenes * rng.uniform(*gains, (12, 1, 1, 3))).astype(np.uint8).reshape(12, -1)
        for gains in ((0.9, 1), (0.3, 0.7))
    )
    step = Transfer(look, per_image=True, image_shape=look.shape, n_colors=100)
    pipeline = make_pipeline(step, RidgeClassifier()).fit(train, y)
    assert difference(step.transform(test), scenes.reshape(12, -1)).mean() < 1.5
    assert pipeline.score(test, y) == 1


LABELS = {
    "numbers": [0, 1, 1],
    "words": np.array(["cat", "dog", "cat"]),
    "series": pd.Series([0.5, 1, 2]),
    "column": np.array([[0], [200], [1]]),
    "one-hot": np.eye(3),
    "sparse": sparse.csr_array(np.eye(3)),
    "frame": pd.DataFrame(np.eye(3, 2)),
    "tags": [[1], [2, 3], []],
}


@pytest.mark.parametrize("per_image", [False, True])
@pytest.mark.parametrize("y", [None, *LABELS.values()], ids=["none", *LABELS])
@pytest.mark.parametrize(
    ("X", "layout"),
    [
        (SMALL, {}),
        (list(SMALL[..., 0]), {"channel_axis": None}),
        (SMALL.reshape(3, -1), {"image_shape": SMALL.shape[1:]}),
    ],
)
def test_labels_are_never_a_reference(X, layout, y, per_image):
    with pytest.raises(ValueError, match=r"no reference.*OTBarycenterNormalizer"):
        Transfer(per_image=per_image, **layout).fit(X, y)


@pytest.mark.parametrize("y", [SMALL[..., 0] // 99, list(SMALL[..., :1]), SMALL])
def test_nor_are_masks_or_right_answers_with_a_map_for_each(y):
    with pytest.raises(ValueError, match="as labels do"):
        Transfer(per_image=True).fit(SMALL, y)


@pytest.mark.parametrize("match", ["palette", "pixels"])
def test_one_image_as_y_is_the_reference_even_if_it_is_as_high_as_x_is_long(match):
    y = TRUTH[::5, ::5]
    X = SMALL[np.arange(len(y)) % 3]
    result = Transfer(per_image=True, match=match).fit(X, y).transform(X[:2])
    assert difference(result, [y, y]).mean() < 2


def test_there_is_no_one_map_and_a_refit_leaves_nothing_behind():
    model = Transfer(TRUTH, per_image=True)
    for method in (model.transform, model.score, model.inverse_transform):
        with pytest.raises(NotFittedError):
            method(SMALL)
    pooled = Transfer(TRUTH, per_image=False).fit(SMALL)
    model.set_params(per_image=False).fit(SMALL).set_params(per_image=np.True_).fit(SMALL)
    assert vars(model).keys() == vars(pooled).keys()
    assert model.plan_ is model.source_palette_ is model.converged_ is None
    assert_array_equal(model.reference_palette_, pooled.reference_palette_)
    assert model.reference_masses_.sum() == pytest.approx(len(model.reference_palette_))
    for call in (
        model.to_lut,
        lambda: model.inverse_transform(TRUTH),
        lambda: PlanDisplay.from_estimator(model),
        lambda: ConvergenceDisplay.from_estimator(model),
    ):
        with pytest.raises(ValueError, match="per_image"):
            call()
    assert_array_equal(model.set_params(per_image=False).fit(SMALL).to_lut(), pooled.to_lut())


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"per_image": "yes"}, "per_image must be"),
        ({"reference": SMALL, "match": "pixels"}, "one reference, but there are 3"),
        ({"reference": np.ma.masked_all((4, 3))}, "no pixels"),
    ],
)
def test_fit_refuses_what_transform_could_not_do(more, message):
    with pytest.raises(ValueError, match=message):
        Transfer(**{"reference": TRUTH, "per_image": True} | more).fit(SMALL)


def test_an_image_that_overlaps_nothing_stops_no_other():
    stranger = photo("astronaut", 200)
    model = Transfer(TRUTH, per_image=True, match="overlap").fit(SHOTS)
    with pytest.warns(UserWarning, match=r"1 of 2 pictures were left.*X\[0\] shares nothing"):
        same, matched = model.transform([stranger, SHOTS[0]])
    assert_array_equal(same, stranger)
    assert difference(matched, TRUTH).mean() < 2
    with warnings.catch_warnings(action="ignore"):
        assert model.score([stranger, SHOTS[0]]) == model.score(SHOTS[0])
        with pytest.raises(ValueError, match="nothing to score"):
            model.score(stranger)


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_workers_give_the_same_results_and_one_warning_for_all(backend):
    model = Transfer(photo("china"), per_image=True, max_iter=2).fit(SMALL)
    with warnings.catch_warnings(action="ignore"):
        expected = model.transform(SMALL)
    with joblib.parallel_config(backend, n_jobs=2), pytest.warns(ConvergenceWarning) as caught:
        assert_array_equal(model.transform(SMALL), expected)
    (warning,) = caught
    assert str(warning.message).startswith("3 of 3 maps did not converge")
    assert warning.filename == __file__


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
def test_in_the_daemon_workers_of_a_loader(start):
    model = Transfer(TRUTH, per_image=True, n_jobs=2).fit(SMALL)
    expected = model.transform(SMALL)
    with multiprocessing.get_context(start).Pool(2) as pool:
        batch, single = pool.map(model.transform, [SMALL, SMALL[1]])
    assert_array_equal(batch, expected)
    assert_array_equal(single, expected[1])


@pytest.mark.parametrize("verbose", [0, 1, 2])
def test_verbose_shows_a_bar_and_only_then_the_solver(verbose, capsys):
    Transfer(TRUTH, per_image=True, n_colors=30, verbose=verbose).fit_transform(SMALL)
    out, err = capsys.readouterr()
    assert ("Recolouring" in err, "iteration" in out) == (verbose > 0, verbose > 1)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_batch():
    X = np.random.default_rng(0).integers(0, 256, (90, 12, 12, 3), np.uint8)
    model, peaks = Transfer(TRUTH, per_image=True, n_colors=50).fit(X), []
    for part in (X[:45], X):  # more than the caches hold
        tracemalloc.start()
        model.transform(part)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 45 * 4000
