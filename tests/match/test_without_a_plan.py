"""The matches that solve no plan: their `lam`, their warnings, and their fitted attributes."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from benchmarks.tissue import restained, tissue
from skregot import PRESETS, OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.io import imwrite, transfer_files
from skregot.plot import ConvergenceDisplay, PlanDisplay
from skregot.transport import _solve
from tests.pictures import difference, exposed, photo, pixels
from tests.sweeps import sweep

SCENE = photo("coffee", 240)
DARK = exposed(SCENE, 0.9, 1.6)
CASES = {  # the source, the reference and the right result
    "pixels": (DARK, SCENE, SCENE),
    "overlap": (DARK[:, :170], SCENE[:, 50:], SCENE[:, :170]),
    "content": (DARK, SCENE[:, ::-1], SCENE),
    "auto": (DARK, SCENE, SCENE),
    "range": (restained(tissue(1), 3, depth=2.2), tissue(2), tissue(1)),
}
OF_THE_PLAN = {
    "kappa": 1.5,
    "align": False,
    "mass": "uniform",
    "p": 1,
    "q": 1,
    "n_neighbors": 8,
    "solver": "primal-dual",
    "tol": 1e-3,
    "max_iter": 5,
}


def fitted(match, **parameters):
    source, reference, _ = CASES[match]
    return RegularizedOTColorTransfer(reference, match=match, **parameters).fit(source)


def bend(source, result):
    """The RMS distance of a result from the best affine map of its source."""
    features = np.column_stack([pixels(source), np.ones(len(pixels(source)))])
    squares = np.linalg.lstsq(features, pixels(result).astype(float), rcond=None)[1]
    return np.sqrt(squares.mean() / len(features))


@pytest.mark.parametrize("match", CASES)
def test_lam_straightens_the_map_visibly_and_keeps_the_correction(match):
    source, _, truth = CASES[match]
    results = [fitted(match, lam=lam).transform(source) for lam in (1e-2, 0.1, 1e200)]
    default, smoother, straight = (bend(source, result) for result in results)
    assert default > 1.1 * smoother > 1.2 * straight
    assert straight < 0.3 * default
    assert difference(results[0], results[2]).mean() > 1.5
    assert difference(results[2], truth).mean() < 0.3 * difference(source, truth).mean()


@pytest.mark.parametrize("match", sweep(["range", "pixels", "overlap", "content"], 2))
def test_lam_straightens_a_normalisers_maps_too(match):
    images = list(CASES[match][:2])
    normalizer = OTBarycenterNormalizer(match=match, weights=(0, 1))
    results, bends = [], []
    for lam in (normalizer.lam, 10):
        results.append(normalizer.set_params(lam=lam).fit_transform(images)[0])
        bends.append(bend(normalizer.source_palettes_[0], normalizer.displacements_[0]))
    assert bends[1] < 0.1 * bends[0]
    assert difference(*results).mean() > 1.5


@pytest.mark.parametrize("name", OF_THE_PLAN)
@pytest.mark.parametrize("match", sweep(["range", "pixels", "auto", "content", "overlap"], 2))
def test_a_parameter_of_the_plan_is_named_and_changes_nothing(match, name):
    with pytest.warns(UserWarning, match=f"^{name} has no effect with match='{match}'"):
        model = fitted(match, **{name: OF_THE_PLAN[name]})
    assert_array_equal(model.displacements_, fitted(match).displacements_)


def test_no_warning_is_given_where_a_parameter_is_used(tmp_path):
    source, reference, _ = CASES["range"]
    (tmp_path / "pool").mkdir()
    imwrite(tmp_path / "pool/a.png", reference)
    imwrite(tmp_path / "in.png", source)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        OTBarycenterNormalizer(**PRESETS["slides"]).fit([source, reference])
        RegularizedOTColorTransfer(reference, **PRESETS["slides"], lam=1).fit(source)
        table = RegularizedOTColorTransfer(reference, match="auto", kappa=1.5).fit(pixels(source))
        paths = tmp_path / "in.png", tmp_path / "pool", tmp_path / "out.png"
        (result,) = transfer_files(*paths, match="auto", kappa=1.5, pool_reference=True)
    assert (table.match_, result.warnings) == ("palette", ())


@pytest.mark.parametrize("match", CASES)
def test_the_attributes_describe_a_coupling_with_no_certificate(match, monkeypatch):
    monkeypatch.setattr(_solve, "run_solver", lambda *_: pytest.fail("A plan was solved."))
    model = fitted(match)
    assert isinstance(model.plan_, sparse.csr_array)
    assert_allclose(model.plan_.sum(axis=1), model.source_masses_)
    costs = cdist(model.source_palette_, model.reference_palette_, "sqeuclidean")
    assert model.energy_ == pytest.approx((costs * model.plan_.toarray()).sum())
    assert np.isnan([model.lower_bound_, model.gap_]).all()
    assert (model.converged_, model.n_iter_, model.history_.shape) == (True, 1, (1, 3))
    projected = model.plan_ @ model.reference_palette_ / model.source_masses_[:, None]
    errors = np.abs(projected - model.source_palette_ - model.displacements_).mean(axis=1)
    assert np.average(errors, weights=model.source_masses_) < 3 / 255


@pytest.mark.parametrize("match", CASES)
def test_the_inverse_and_the_displays_need_no_plan(match):
    source = CASES[match][0]
    model = fitted(match)
    assert difference(model.inverse_transform(model.transform(source)), source).mean() < 1
    plan_axes, convergence_axes = Figure().subplots(2)
    PlanDisplay.from_estimator(model, ax=plan_axes)
    assert len(plan_axes.collections[0].get_segments()) == len(model.source_palette_)
    ConvergenceDisplay.from_estimator(model, ax=convergence_axes)
    assert convergence_axes.lines[0].get_ydata() == [model.energy_]
    assert "nan" not in convergence_axes.get_title()
