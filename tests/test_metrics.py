import numpy as np
import ot
import pytest
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline

from skregot import RegularizedOTColorTransfer as Transfer
from skregot.metrics import make_scorer, palette_distance, score_parts
from tests.pictures import clouds, pixels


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
