"""Memoised functions, and grid searches that share work through them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from skregot import RegularizedOTColorTransfer
from skregot._utils._memo import MEMOS, digest, memoized
from tests.pictures import faded, photo, pixels


def test_arguments_that_differ_in_any_way_have_other_digests():
    row = np.arange(2000)
    changed = np.where(row == 1000, 0, row)  # where a repr has an ellipsis
    values = row, changed, row.view("u8"), row[None], (row,), (changed,), ((row,),), 1, 1.0, "1"
    assert len({digest(value) for value in (*values, None, (1, 2), (12,), ((1,), 2))}) == 14


def test_the_last_results_are_kept_and_callers_get_copies():
    calls = []

    @memoized(2)
    def doubled(values, shift=0):
        calls.append(values[0])
        return 2 * values + shift if values[0] else None

    for first in (1, 0, 1, 0, 2, 1):
        if (result := doubled(np.array([first]))) is not None:
            assert result == 2 * first
            result += 5
    assert calls == [1, 0, 2, 1]
    assert doubled(np.array([1]), shift=1) == 3


def forget():
    for memo in MEMOS:
        memo.clear()


@pytest.mark.filterwarnings("ignore:kappa has no effect")
@pytest.mark.parametrize("match", ["palette", "range", "pixels", "overlap", "content"])
def test_a_candidates_score_is_the_same_in_any_order_and_alone(match):
    truth, folds = photo("coffee", 160), KFold(2, shuffle=True, random_state=0)
    X, y, reference = pixels(faded(truth)), pixels(truth), None
    if match in ("overlap", "content"):
        X, y, reference = [faded(truth[:, :120]), faded(truth[:, 40:])], None, truth
    model = RegularizedOTColorTransfer(reference, match=match, n_colors=30)
    settings = [{"lam": [lam], "kappa": [kappa]} for lam, kappa in ((1e-3, 1), (0.1, 1.5), (0, 2))]

    def scores(grid):
        forget()
        search = GridSearchCV(model, grid, cv=folds, refit=False, error_score="raise").fit(X, y)
        return search.cv_results_["mean_test_score"]

    forward = scores(settings)
    assert_array_equal(scores(settings[::-1]), forward[::-1])
    forget()
    alone = cross_val_score(clone(model).set_params(lam=0.1, kappa=1.5), X, y, cv=folds)
    assert alone.mean() == forward[1]
