"""metrics.correspondence_scorer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skregot import OTBarycenterNormalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.metrics import correspondence_scorer
from tests.pictures import difference, faded, photo, pixels, vignetted
from tests.shots import halves
from tests.sweeps import sweep

SOURCE, REFERENCE, TRUTH = halves()
TABLE = pixels(SOURCE[::3, ::3])


@pytest.fixture(scope="module")
def scorer():
    return correspondence_scorer(SOURCE, REFERENCE)


def test_on_one_view_it_is_minus_the_rms_error():
    model = Transfer(TRUTH, strength=0.6).fit(SOURCE)
    expected = np.sqrt(np.mean(difference(model.transform(SOURCE), TRUTH) ** 2))
    assert correspondence_scorer(SOURCE, TRUTH)(model, None) == pytest.approx(-expected, rel=0.04)


def test_for_tables_it_is_the_chamfer_distance():
    X, y = pixels(SOURCE[::9, ::9]) / 255, pixels(REFERENCE[::7, ::7]) / 255
    model = Transfer(y, n_colors=30, strength=0.5).fit(X)
    squares = cdist(model.transform(X), y, "sqeuclidean")
    expected = 255 * np.sqrt((squares.min(axis=0).mean() + squares.min(axis=1).mean()) / 6)
    assert correspondence_scorer(X, y)(model, X) == pytest.approx(-expected, rel=1e-3)


@pytest.mark.parametrize("name", sweep(["coffee", "chelsea", "rocket"]))
def test_its_pick_beats_the_default(name):
    source, reference, truth = halves(name)
    model, folds = Transfer(reference, n_colors=80), KFold(2, shuffle=True, random_state=0)
    grid = {"kappa": [(1, 1, 0.8, 1.08), 1, 3], "lam": [1e-2, 1e-1]}
    scorer = pickle.loads(pickle.dumps(correspondence_scorer(source, reference)))
    table = pixels(source[::3, ::3])
    search = GridSearchCV(model, grid, cv=folds, scoring=scorer).fit(table)
    picked, default = (
        difference(m.transform(source), truth).mean() for m in (search, model.fit(table))
    )
    assert picked < default


@pytest.mark.slow
def test_it_works_in_other_processes(scorer):
    search = GridSearchCV(Transfer(REFERENCE), {"strength": [0.3, 1]}, cv=2, scoring=scorer)
    serial = search.fit(TABLE).cv_results_["mean_test_score"]
    assert search.set_params(n_jobs=2).fit(TABLE).cv_results_["mean_test_score"] == pytest.approx(
        serial
    )


def test_pipelines_dataframes_and_other_scales_get_the_same_score(scorer):
    expected = scorer(Transfer(REFERENCE, n_colors=30).fit(TABLE), TABLE)
    frame = pd.DataFrame(TABLE, columns=list("rgb"))
    scale = FunctionTransformer(lambda table: table[list("rgb")] / 255)
    for steps, X in (([], TABLE / 255), ([], frame), ([scale], frame)):
        pipeline = make_pipeline(*steps, Transfer(REFERENCE, n_colors=30), KMeans(2, n_init=1))
        assert scorer(pipeline.fit(X), X) == pytest.approx(expected, abs=0.01)


def test_a_stated_range_and_grey_images_are_read_as_the_transfer_reads_them():
    source, truth = (16 * picture[..., 1].astype(np.uint16) for picture in (SOURCE, TRUTH))
    model = Transfer(truth, data_range=4080, channel_axis=None, strength=0.5).fit(source)
    expected = np.sqrt(np.mean(difference(model.transform(source), truth) ** 2)) / 16
    found = correspondence_scorer(source, truth, channel_axis=None)(model, source)
    assert found == pytest.approx(-expected, rel=0.04)


def test_it_sees_local_and_per_image(scorer):
    dim = vignetted(TRUTH, 0.25)
    model, own = (
        Transfer(TRUTH, match="pixels", local=1).fit(dim),
        correspondence_scorer(dim, TRUTH),
    )
    assert own(model, dim) > 0.4 * own(model.set_params(local=0), dim)
    each = Transfer(REFERENCE, n_colors=401, per_image=True).fit([faded(photo("china"))])
    alone = Transfer(REFERENCE, n_colors=401).fit(SOURCE)
    assert scorer(each, None) == pytest.approx(scorer(alone, None))


def test_mistakes_are_named(scorer):
    with pytest.raises(NotFittedError):
        scorer(Transfer(REFERENCE), TABLE)
    with pytest.raises(ValueError, match="For a normaliser, use score"):
        scorer(OTBarycenterNormalizer(n_colors=9).fit(TABLE), TABLE)
    with pytest.raises(ValueError, match="has 3 colour channels, but the transfer was fitted on 1"):
        scorer(Transfer(REFERENCE).fit(TABLE[:, :1]), TABLE)
    with pytest.raises(ValueError, match="source has no pixels"):
        correspondence_scorer(np.ma.array(SOURCE, mask=True), REFERENCE)
