"""The transfer with match="auto"."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.utils.estimator_checks import check_estimator

from skregot import OTBarycenterNormalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot._match.pairs import _fitters
from skregot._match.pairs._inliers import Inliers
from skregot._match.pairs._overlap import same_view
from tests.pictures import difference, faded, photo, pixels, vignetted

SCENE = photo("coffee", 300)
TRUTH = SCENE[:, :140]
SOURCE = faded(TRUTH)
REFERENCES = {"pixels": TRUTH, "overlap": SCENE[:, 50:200], "content": SCENE[:, 160:]}


@pytest.mark.parametrize("match", REFERENCES)
def test_it_takes_the_closest_match_and_says_which(match):
    auto, named = (Transfer(REFERENCES[match], match=m).fit(SOURCE) for m in ("auto", match))
    assert auto.match_ == named.match_ == match
    assert auto.overlap_ == named.overlap_
    assert difference(auto.transform(SOURCE), named.transform(SOURCE)).mean() < 0.05
    assert auto.score(SOURCE) == pytest.approx(named.score(SOURCE), abs=0.05)


@pytest.mark.parametrize(
    ("X", "reference"),
    [
        (pixels(SOURCE), TRUTH),
        ([pixels(SOURCE)], TRUTH),
        (SOURCE, pixels(TRUTH)),
        (SOURCE, "uniform"),
    ],
)
@pytest.mark.parametrize("per_image", [False, True])
def test_tables_are_matched_by_palette(X, reference, per_image):
    auto, plain = (
        Transfer(reference, match=m, per_image=per_image).fit(X) for m in ("auto", "palette")
    )
    assert auto.match_ == plain.match_ == "palette"
    assert_array_equal(auto.transform(X), plain.transform(X))
    assert auto.score(X) == plain.score(X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model", [Transfer("uniform", n_colors=20), OTBarycenterNormalizer(n_colors=20)]
)
def test_it_passes_the_estimator_checks_that_the_default_does(model):
    def failures(match):
        results = check_estimator(model.set_params(match=match), on_fail=None)
        return {result["check_name"] for result in results if result["status"] == "failed"}

    assert failures("auto") <= failures("palette")


def test_a_view_in_common_outranks_content_in_a_pooled_fit():
    model = Transfer(REFERENCES["overlap"], match="auto").fit([photo("china"), SOURCE])
    assert model.match_ == "overlap"
    assert difference(model.transform(SOURCE), TRUTH).mean() < 1.5


def test_with_per_image_each_image_chooses():
    images = [SOURCE, faded(SCENE[:, 60:200]), faded(SCENE[:, 160:])]
    model = Transfer(TRUTH, match="auto", per_image=True).fit(images)
    assert model.match_ == "auto"
    for image, result in zip(images, model.transform(images), strict=True):
        assert_array_equal(result, Transfer(TRUTH, match="auto").fit_transform(image))
    assert difference(model.transform(pixels(SOURCE)), pixels(TRUTH)).mean() < 3


def test_local_works_on_a_view_in_common_and_otherwise_warns_once():
    result = Transfer(TRUTH, match="auto", local=1).fit_transform(vignetted(TRUTH))
    assert difference(result, TRUTH).mean() < 1.5
    with pytest.warns(UserWarning, match="local has no effect, since no view") as said:
        Transfer(REFERENCES["content"], match="auto", local=1).fit_transform(SOURCE)
    assert len(said) == 1


@pytest.mark.parametrize(
    ("shift", "flow", "noise", "expected"),
    [
        (0, 0, 0.29, "overlap"),
        (0, 0, 0.31, "content"),
        (105, 0, 0.14, "overlap"),
        (105, 0, 0.16, "content"),
        (0, 2, 0.09, "overlap"),
        (0, 2, 0.11, "content"),
    ],
)
def test_a_thin_overlap_or_one_with_parallax_must_fit_better(
    monkeypatch, shift, flow, noise, expected
):
    overlap = same_view((140, 200), (140, 200))._replace(
        blur=1.0, flow=np.full((4, 4, 2), flow), is_consistent=np.ones((4, 4), bool)
    )
    overlap.matrix[0, 2] = shift
    monkeypatch.setattr(_fitters, "find_overlap", lambda *_: overlap)
    monkeypatch.setattr(
        _fitters,
        "find_inliers",
        lambda pairs, *_, **__: Inliers(np.ones(len(pairs.source), bool), noise, 0, 1),
    )
    assert Transfer(SCENE[:, 160:], match="auto", n_colors=20).fit(SOURCE).match_ == expected
