import pickle

import numpy as np
import ot
import pytest
import sklearn
from skimage.metrics import peak_signal_noise_ratio
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from skregot import OTBarycenterNormalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.metrics import make_scorer, palette_distance, psnr_scorer, score_parts
from tests.pictures import clouds, pixels, with_alpha


def test_palette_distance_is_the_sliced_wasserstein_distance(source, reference):
    first, second = (pixels(picture)[::3].astype(float) for picture in (source, reference))
    expected = ot.sliced_wasserstein_distance(first, second, n_projections=500, seed=0)
    assert palette_distance(source, reference / 255) == pytest.approx(expected, rel=0.1)
    assert palette_distance(source, source * np.uint16(257)) == 0


@pytest.mark.parametrize(("gain", "roughness"), [(0.5, 0), (1, 0), (1.5, 2), (2, 4)])
def test_roughness_is_the_grain_that_a_gain_adds(gain, roughness):
    X = clouds(0, low=0.3, high=0.5)
    parts = score_parts(Transfer(gain * X - 0.1, kappa=1, lam=0).fit(X), X)
    assert parts.distance < 0.1
    assert parts.roughness == pytest.approx(roughness, abs=0.05)


def test_lambda_trades_distance_for_roughness(source, reference):
    models = [Transfer(reference, lam=lam, n_colors=60).fit(source) for lam in (0, 3e-3, 0.1)]
    distances, roughnesses = np.transpose([score_parts(model, source) for model in models])
    assert (np.diff(distances) > 0).all()
    assert (np.diff(roughnesses) < 0).all()
    assert max(models, key=lambda model: make_scorer(0)(model, source)) is models[0]
    assert max(models, key=lambda model: make_scorer(1000)(model, source)) is models[-1]


def test_seams_count_as_roughness(source, reference):
    model = Transfer(reference, n_colors=60).fit(source)
    smooth = score_parts(model, source).roughness
    assert score_parts(model.set_params(interpolation="nearest"), source).roughness > 1.5 * smooth


def test_the_score_depends_on_the_map_alone(source, reference):
    grid = [{"lam": 0, "n_colors": 5}, {"kappa": 3, "mass": "uniform", "n_colors": 50}]
    scores = {Transfer(reference, strength=0, **more).fit(source).score(source) for more in grid}
    assert len(scores) == 1
    assert scores.pop() == pytest.approx(-palette_distance(source, reference), rel=0.02)


def test_the_scorer_finds_the_transfer_in_a_pipeline(source, reference):
    X = pixels(source)
    pipeline = make_pipeline(Transfer(reference, n_colors=20), KMeans(3, n_init=1)).fit(X)
    assert make_scorer()(pipeline, X) == pipeline[0].score(X)
    with pytest.raises(ValueError, match="got KMeans"):
        score_parts(pipeline[1], X)


@pytest.mark.parametrize(
    ("encode", "more", "peak"),
    [
        (np.asarray, {}, 255),
        (lambda x: x / 255, {}, 1),
        (lambda x: x.astype("u2") * 16, {"data_range": 4095}, 4095),
        (lambda x: x / 127.5 - 1, {"data_range": (-1, 1)}, 2),
        (lambda x: x.transpose(0, 3, 1, 2), {"channel_axis": 1}, 255),
        (lambda x: x.reshape(2, -1), {"image_shape": (-1, 128, 3)}, 255),
    ],
)
def test_psnr_agrees_with_scikit_image(source, encode, more, peak):
    X, y = encode(np.stack([source // 2, source // 3])), encode(np.stack([source, source]))
    transfer = Transfer(y[:1], per_image=True, **more)
    for model in (transfer.fit(X), OTBarycenterNormalizer(**more).fit(X)):
        expected = peak_signal_noise_ratio(y, model.transform(X), data_range=peak)
        assert psnr_scorer(model, X, y) == pytest.approx(expected)


def test_psnr_reads_y_in_its_own_range_and_leaves_out_what_is_missing(source):
    X = source // 2
    model = Transfer(source, n_colors=30).fit(X)
    expected = psnr_scorer(model, X[9:], source[9:])
    holed, alpha = source / 255, 255 * (np.arange(len(X)) >= 9)[:, None]
    holed[:9, :, 1] = np.nan
    for y in (holed, np.ma.masked_invalid(holed), with_alpha(source, alpha)):
        assert psnr_scorer(model, X, y) == pytest.approx(expected)
    assert psnr_scorer(model, holed / 2, source) == psnr_scorer(model, holed[9:] / 2, source[9:])
    assert psnr_scorer(model, [X], [model.transform(X)]) == np.inf
    for y, message in [
        (None, "right pictures as y"),
        (np.arange(2), "class labels"),
        (source[1:], r"has \(84, 128, 3\) where X has \(85, 128, 3\)"),
        ([source, source], "where X has none"),
        (holed * np.nan, "No pixel is visible"),
    ]:
        with pytest.raises(ValueError, match=message):
            psnr_scorer(model, X, y)


def test_psnr_supervises_a_search_through_a_pipeline(source):
    truth = pixels(source)[::4]
    pipeline = make_pipeline(Transfer(source, n_colors=30), KMeans(2, n_init=1))
    grid = {"regularizedotcolortransfer__strength": [0, 0.5, 1]}
    scoring = pickle.loads(pickle.dumps(psnr_scorer))
    search = GridSearchCV(
        pipeline, grid, scoring=scoring, cv=KFold(2, shuffle=True, random_state=0)
    )
    for y, rank in ((truth, [3, 2, 1]), (truth // 2, [1, 2, 3])):
        assert search.fit(truth // 2 + 1, y).cv_results_["rank_test_score"].tolist() == rank


def test_psnr_is_routed_its_groups(source):
    truth = pixels(source)[::4]
    X, y = np.vstack([truth, truth // 2]), np.vstack([truth, truth])
    groups, model = np.repeat([0, 1], len(truth)), OTBarycenterNormalizer(weights=(1, 0))
    options = {"scoring": psnr_scorer, "cv": KFold(2, shuffle=True, random_state=0)}
    with sklearn.config_context(enable_metadata_routing=True):
        assert cross_val_score(model, X, y, params={"groups": groups}, **options).min() > 35
