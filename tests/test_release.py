"""What each release promised: its names, its flags, its pixels and its stored results.

At the default `tol`, pixels are held to half a level, so that the solver is free to take other
steps. tests/pins.py holds the rest of the method far more tightly.
"""

import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest

from skregot import PRESETS, OTBarycenterNormalizer, RegularizedOTColorTransfer, solve_transport
from tests import interface, pins
from tests.pictures import difference

STORED = Path(__file__).with_name("stored")
RELEASES = {n: json.loads((STORED / f"interface-{n}.json").read_text()) for n in (1, 2, 3)}


@pytest.mark.parametrize(
    ("release", "path"), [(n, path) for n in RELEASES for path in RELEASES[n]["signatures"]]
)
def test_every_released_call_is_still_accepted(release, path):
    old = RELEASES[release]["signatures"][path]
    if path in ("skregot.RegularizedOTColorTransfer", "skregot.OTBarycenterNormalizer"):
        # The one default that differs, as docs/upgrading.md says. The pictures are held below.
        old = [[name, kind, "0.01" if name == "tol" else default] for name, kind, default in old]
    new = interface.arguments(pkgutil.resolve_name(path))
    positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert [argument for argument in old if argument not in new] == []
    assert all(added[2] is not None or "VAR" in added[1] for added in new if added not in old)


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_attribute_keeps_its_type(release):
    for name, now in interface.attributes().items():
        assert RELEASES[release]["attributes"][name].items() <= now.items()


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_is_still_offered(release):
    now = interface.flags()
    for command, old in RELEASES[release]["flags"].items():
        assert set(old) <= set(now[command])


def test_the_presets_keep_their_parameters():
    for name, old in RELEASES[3]["presets"].items():
        assert json.loads(json.dumps(dict(PRESETS[name]))) == old


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("," in name)) for name in pins.PINS]
)
def test_the_third_releases_results_are_kept(name):
    """The variations, whose names have a comma, are slow tests."""
    tolerance, _ = pins.PINS[name]
    result, stored = pins.result_of(name), np.load(STORED / "pixels-3.npz")[name]
    assert result[-1] == stored[-1], "the number of warnings has changed"
    assert np.sqrt(np.mean(difference(result[:-1], stored[:-1]) ** 2)) <= tolerance


def test_the_default_the_presets_and_the_window_keep_their_pictures():
    stored = np.load(STORED / "pixels-2.npz")
    inputs = stored["source"], stored["reference"], stored["frames"]
    results = interface.pictures(*inputs, RELEASES[2]["presets"])
    assert results.keys() == stored.keys() - {"source", "reference", "frames"}
    for name, result in results.items():
        assert difference(result, stored[name]).mean() <= 0.5, name


def fitted_as_in_the_first_release(name, settings):
    """Return the estimator, and how far each of its pixels is from the release's."""
    stored = np.load(STORED / "pixels-1.npz")
    source, reference = stored["source"], stored["reference"]
    earlier = {"align": False} if settings == "default" else {}
    if name == "transfer":
        model = RegularizedOTColorTransfer(reference, **interface.TRANSFERS[settings], **earlier)
        result = model.fit_transform(source)
    else:
        model = OTBarycenterNormalizer(**interface.NORMALIZATIONS[settings], **earlier)
        result = model.fit_transform([source, reference])[1]
    return model, difference(result, stored[f"{name} {settings}"])


@pytest.mark.parametrize("name", ["transfer", "normalizer"])
def test_the_first_releases_plain_transport_keeps_its_pictures(name):
    _, error = fitted_as_in_the_first_release(name, "plain")  # solved exactly, by any steps
    assert error.max() <= 1
    assert error.mean() < 0.02


@pytest.mark.parametrize(
    ("name", "settings"),
    [("transfer", "default"), ("transfer", "paper"), ("normalizer", "default")],
)
def test_the_first_releases_settings_keep_their_pictures(name, settings):
    _, error = fitted_as_in_the_first_release(name, settings)
    assert error.mean() <= 0.5


@pytest.mark.xfail(
    raises=AssertionError,
    reason="With k > 1 the first, rough plans pick one of many minima. Only the release's own "
    "steps pick this one, and today's end 0.8 levels away. See docs/upgrading.md.",
)
def test_the_first_releases_relaxed_barycenter_keeps_its_picture():
    _, error = fitted_as_in_the_first_release("normalizer", "paper")
    assert error.mean() < 0.6


def test_the_relaxed_barycenter_is_as_good_and_as_near_as_the_releases_other_solvers():
    # They end 0.88 and 0.94 levels from the stored pixels, and neither above this energy.
    model, error = fitted_as_in_the_first_release("normalizer", "paper")
    assert error.mean() < 0.94
    assert model.energies_[-1] < 1.635


@pytest.mark.parametrize("name", ["results-1.pickle", "release-3.pickle"])
def test_stored_results_load_whole_and_start_a_solve(name):
    saved = pickle.loads((STORED / name).read_bytes())
    X, Y = saved["clouds"]
    for lam, result in saved["transports"].items():
        again = solve_transport(X, Y, lam=lam, warm_start=result)
        assert again.n_iter <= 1
        assert again.energy == pytest.approx(result.energy, rel=1e-3)
        assert result.gap <= 1e-3
    assert saved["barycenter"].points.shape == X.shape


def test_stored_scores_and_file_results_load_whole():
    saved = pickle.loads((STORED / "results-1.pickle").read_bytes())
    assert saved["parts"].score() == pytest.approx(saved["score"])
    assert saved["scorer"].trade_off == 2
    assert saved["file"].warnings == ("a note",)
