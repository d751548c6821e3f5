import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer, plot, solve_transport

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture
def model(source, reference):
    return RegularizedOTColorTransfer(reference, n_colors=20).fit(source)


def test_transfer_display_shows_the_three_pictures(model, source, reference):
    axes = plot.TransferDisplay.from_estimator(model, source).axes_
    for ax, picture in zip(axes, [source, reference, model.transform(source)], strict=True):
        assert_allclose(ax.images[0].get_array() * 255, picture)


def test_a_reference_that_is_no_image_is_shown_as_a_swatch(source):
    model = RegularizedOTColorTransfer("uniform", n_colors=20).fit(grey := source[..., :1])
    swatch = plot.TransferDisplay.from_estimator(model, grey).axes_[1].images[0].get_array()
    assert swatch.mean() == pytest.approx(0.5, abs=0.03)


def test_the_grid_has_a_row_for_each_kappa_and_a_column_for_each_lambda(model, source):
    grid = {"kappa": [1, 2], "lam": [0, 1e-3, 1]}
    axes = plot.ParameterGridDisplay.from_estimator(model, source, **grid).axes_
    expected = model.set_params(kappa=2, lam=0).fit_transform(source)
    assert axes.shape == (2, 3)
    assert_allclose(axes[1, 0].images[0].get_array() * 255, expected)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_plan_display_draws_each_entry_and_each_edge(d):
    X, Y = np.random.default_rng(0).random((2, 12, d))
    plan, ax = solve_transport(X, Y).plan, pyplot.subplots()[1]
    lines, graph, *_ = plot.PlanDisplay(X, Y, plan).plot(ax).ax_.collections
    assert (len(lines.get_segments()), len(graph.get_segments())) == (plan.nnz, 4 * 12)


def test_plan_display_paints_a_palette_in_its_colours(model):
    points = plot.PlanDisplay.from_estimator(model).ax_.collections[2]
    assert_allclose(points.get_facecolor()[:, :3], model.source_palette_)


def test_convergence_display_ends_at_the_certificate(model, source):
    energy, bound = plot.ConvergenceDisplay.from_estimator(model).ax_.lines
    assert (energy.get_ydata()[-1], bound.get_ydata()[-1]) == (model.energy_, model.lower_bound_)
    normalizer = OTBarycenterNormalizer(n_colors=20).fit([source, source // 2])
    (line,) = plot.ConvergenceDisplay.from_estimator(normalizer).ax_.lines
    assert_array_equal(line.get_ydata(), normalizer.energies_)


def test_without_matplotlib_it_says_what_to_install(model, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.PlanDisplay.from_estimator(model)
