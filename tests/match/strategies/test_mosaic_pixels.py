"""The normaliser with match="pixels"."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import KMeans

from skregot import OTBarycenterNormalizer
from tests.pictures import clouds, difference, faded, pasted, photo, pixels, resized, spread
from tests.sweeps import sweep
from tests.tiles import spoilt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENE = photo("coffee", 64)
SHOTS = spoilt([SCENE] * 3, kept=[0])


def normalizer(**options):
    return OTBarycenterNormalizer(**{"match": "pixels"} | options)


def test_what_differs_between_shots_keeps_its_difference():
    scene = photo("coffee")
    truths = [pasted(scene, photo("china", 50), 25 * k, 35 * k) for k in range(3)]
    results = normalizer(weights=(1, 0, 0)).fit_transform(spoilt(truths, kept=[0]))
    assert difference(results, truths).mean() < 1


@pytest.mark.parametrize("top", sweep([4095, 255]))
def test_far_exposures_keep_their_tones_in_order(top):
    """12-bit data clips far below the range's end, where nothing says that it has."""
    light = (photo("rocket")[..., 1:2] / 255.0) ** 3
    curves = [np.minimum(1.2 * (x := light * 4.0**stops) / (x + 0.2), 1) for stops in range(-2, 4)]
    shots = [np.rint(top * curve).astype("u1" if top == 255 else "u2") for curve in curves]
    for shot, result in zip(shots, normalizer().fit_transform(shots), strict=True):
        rising = result.ravel()[shot.ravel().argsort()].astype(float)
        assert (np.maximum.accumulate(rising) - rising).max() < 0.02 * top


def test_shots_of_any_size_and_a_new_one_come_together():
    large = resized(SCENE, 400, 290)
    model = normalizer(weights=(1, 0)).fit([SCENE, faded(large)])
    for result in model.transform([faded(large), *spoilt([large])]):
        assert difference(result, large).mean() < 1.5


@pytest.mark.slow
def test_a_long_stack_is_linked_sparsely_and_in_any_order():
    stack = np.array(spoilt([SCENE[:32, 16:48]] * 20))
    model = normalizer(n_colors=50)
    results = model.fit_transform(stack)
    assert spread(results) < 0.03 * spread(stack) + 0.3
    assert model.overlap_.nnz <= 8 * 20
    assert difference(model.transform(faded(stack[:1]))[0], results[0]).mean() < 1


def test_tables_are_paired_row_by_row():
    rows = np.stack([pixels(shot) for shot in SHOTS], axis=1).reshape(-1, 3)
    groups = np.arange(len(rows)) % 3
    model = normalizer(weights=(1, 0, 0))
    assert (
        difference(model.fit_transform(rows, groups=groups), pixels(SCENE).repeat(3, 0)).mean()
        < 0.6
    )
    assert difference(model.transform(pixels(faded(SCENE))), pixels(SCENE)).mean() < 0.6
    assert model.score(rows, groups=groups) > -1
    with pytest.raises(ValueError, match="equally long tables"):
        model.transform(pixels(SCENE)[:100])
    with pytest.raises(ValueError, match="equally long tables"):
        normalizer().fit(rows[1:], groups=groups[1:])
    with pytest.raises(ValueError, match="local needs images"):
        normalizer(local=1).fit(rows, groups=groups)


@pytest.mark.parametrize(("dtype", "top", "d"), [("u2", 4000, 1), ("f4", 1, 7), ("i2", 9000, 2)])
def test_any_bands_and_depths(dtype, top, d):
    truth = top * clouds(0, (40, 56, d))
    shots = [truth.astype(dtype), (np.linspace(0.6, 0.9, d) * truth + top / 20).astype(dtype)]
    first, second = normalizer(weights=(1, 0), data_range=top).fit_transform(shots)
    assert_array_equal(first, shots[0])
    assert difference(second, truth).mean() < top / 1000


def test_an_unrelated_picture_is_left_alone_and_a_hidden_one_passes():
    scene = photo("coffee")
    other = resized(photo("china"), *scene.shape[1::-1])
    hidden = np.ma.masked_all(scene.shape, np.uint8)
    with pytest.warns(UserWarning, match=r"^X\[2\]: No view in common"):
        results = normalizer(weights=(1, 0, 0, 0)).fit_transform(
            [scene, faded(scene), other, hidden]
        )
    assert difference(results[1], scene).mean() < 0.6
    assert_array_equal(results[2], other)


def test_plain_pictures_meet_by_their_levels():
    rng = np.random.default_rng(0)
    walls = [(level + rng.normal(0, 2, (40, 40, 3))).astype("u1") for level in (100, 160)]
    results = normalizer().fit_transform(walls)
    assert np.mean(results, axis=(1, 2, 3)) == pytest.approx([129.5, 129.5], abs=0.7)


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 30, 3), (4, 3, 1)])
@pytest.mark.parametrize("top", [1, 256])
@pytest.mark.parametrize("local", [0, 1])
def test_tiny_and_black_copies_stay_as_they_are(shape, top, local):
    picture = np.random.default_rng(0).integers(top, size=shape, dtype="u1")
    assert_array_equal(normalizer(local=local).fit_transform([picture] * 2), [picture] * 2)


IDLE = {"kappa": 2, "align": False, "mass": "uniform", "p": 1, "q": 1, "n_neighbors": 2}
IDLE |= {"solver": "primal-dual", "max_iter": 5}
ACTIVE = {"lam": 10, "n_colors": 5, "quantizer": KMeans(4, n_init=1), "interpolation": "nearest"}


def test_a_parameter_is_warned_of_exactly_if_it_changes_nothing():
    expected = np.array(normalizer().fit_transform(SHOTS[:2]))
    with pytest.warns(UserWarning, match="have no effect with match='pixels'") as caught:
        assert_array_equal(normalizer(**IDLE).fit_transform(SHOTS[:2]), expected)
    assert all(name in str(caught[0].message) for name in IDLE)
    for name, value in (ACTIVE | {"tol": 10}).items():
        assert (normalizer(**{name: value}).fit_transform(SHOTS[:2]) != expected).any(), name
