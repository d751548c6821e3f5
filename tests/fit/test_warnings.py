"""Presets, and warnings of parameters that do nothing."""

import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import KMeans

from skregot import PRESETS, ColorQuantizer
from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from tests.pictures import flickering, photo, slow_pan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAMES = flickering(0.8 * slow_pan("china", 3)[:, ::3, ::3])
# A value other than the default, for each parameter of the normaliser.
CHANGED = {
    **{"match": "pixels", "subsample": 2},
    **{"kappa": 2, "lam": 0.1, "align": False, "p": 1, "q": 1, "n_neighbors": 2, "n_colors": 9},
    **{"quantizer": KMeans(3), "mass": "uniform", "interpolation": "nearest", "random_state": 1},
    **{"solver": "primal-dual", "tol": 0.1, "max_iter": 5, "max_rounds": 1, "verbose": 1},
}
ACTIVE = {"weights": [1, 0, 0], "strength": 0.5, "regrain": 1, "lightness": 0, "background": 0}


def test_presets_are_read_only_and_suit_both_estimators():
    assert list(PRESETS) == ["scene", "look", "partial", "slides"]
    for name, parameters in PRESETS.items():
        for kind in (Transfer, Normalizer):
            assert parameters.items() <= kind(**parameters).get_params().items()
        with pytest.raises(TypeError):
            PRESETS[name] = {}
        with pytest.raises(TypeError):
            parameters["lam"] = 0


def test_with_a_window_a_parameter_is_warned_of_exactly_if_it_changes_nothing():
    expected = Normalizer(window=3).fit_transform(FRAMES)
    of_input = "local", "window", "n_jobs", "channel_axis", "image_shape", "data_range"
    assert {*CHANGED, *ACTIVE, *of_input} == set(Normalizer().get_params())
    for name, value in CHANGED.items():
        with pytest.warns(UserWarning, match=f"^{name} has no effect with a window"):
            result = Normalizer(window=3, **{name: value}).fit_transform(FRAMES)
        assert_array_equal(result, expected)
    for name, value in ACTIVE.items():
        assert (Normalizer(window=3, **{name: value}).fit_transform(FRAMES) != expected).any(), name


@pytest.mark.parametrize(
    ("kind", "given", "idle"),
    [
        (Transfer, {"lam": 0, "n_colors": 20}, {"p": 1, "q": 1, "n_neighbors": 2}),
        (Transfer, {"lam": (0, 0), "n_colors": 20}, {"solver": "frank-wolfe", "max_iter": 1}),
        (Normalizer, {"match": "pixels", "n_colors": 20}, {"subsample": 2}),
        (Normalizer, {"lam": 0, "n_colors": 20}, {"p": 1}),
        (Transfer, {"quantizer": KMeans(5, n_init=1)}, {"n_colors": 9}),
        (ColorQuantizer, {"quantizer": KMeans(5, n_init=1)}, {"n_colors": 9}),
        (Transfer, {"reference": "uniform", "n_colors": 20}, {"reference_range": 100}),
        (Transfer, {"n_colors": 20}, {"data_range": 4095}),
    ],
)
def test_other_parameters_that_change_nothing_are_named(kind, given, idle):
    expected = kind(**given).fit_transform(FRAMES, photo("coffee", 32))
    with pytest.warns(UserWarning, match="no effect") as caught:
        result = kind(**given, **idle).fit_transform(FRAMES, photo("coffee", 32))
    (warning,) = caught
    assert all(name in str(warning.message) for name in idle)
    assert_array_equal(result, expected)
