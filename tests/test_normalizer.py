from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skregot import OTBarycenterNormalizer as Normalizer
from skregot._match.palette import _transport
from skregot.metrics import palette_distance
from tests.pictures import clouds, difference, exposed, photo, pixels, spread, with_alpha
from tests.sweeps import sweep

EXPOSURES = [(1, 1), (0.7, 1.2), (0.85, 0.75), (0.6, 0.9)]


@pytest.fixture
def images():
    return [photo("chelsea", 64), photo("china", 80), photo("coffee", 48)]


@pytest.mark.parametrize("name", sweep(["astronaut", "china", "coffee"]))
def test_defaults_normalise_exposures_seen_and_unseen(name):
    shots = [exposed(photo(name, 200), *exposure) for exposure in EXPOSURES]
    model = Normalizer().fit(shots[:3])
    assert spread(model.transform(shots)) < 0.06 * spread(shots)
    assert model.converged_
    assert (np.diff(model.energies_) <= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q"), [(2, 2), (1, 1), (1, 2), (2, 1)])
def test_different_scenes_end_with_one_palette(images, p, q):
    results = Normalizer(n_colors=60, p=p, q=q).fit_transform(images)
    assert [result.shape for result in results] == [image.shape for image in images]
    assert palette_distance(*results[:2]) < 0.3 * palette_distance(*images[:2])


def test_list_stack_and_grouped_table_agree(images):
    stack = np.array([image[:30, :40] for image in images])
    expected = np.array(Normalizer(n_colors=30).fit_transform(list(stack)))
    assert_array_equal(Normalizer(n_colors=30).fit_transform(stack), expected)
    order = np.random.default_rng(0).permutation(3 * 1200)
    table, groups = pixels(stack)[order], np.repeat(["a", "b", "c"], 1200)[order]
    model = Normalizer(n_colors=30)
    assert_array_equal(model.fit_transform(table, groups=groups), pixels(expected)[order])
    assert_array_equal(model.transform(table, groups=groups), pixels(expected)[order])


def test_a_table_without_groups_is_one_image(images):
    model = Normalizer(n_colors=30).fit(images)
    new = photo("rocket", 50)
    assert_array_equal(model.transform(pixels(new)), pixels(model.transform([new])[0]))


def test_after_one_image_a_table_is_mapped_row_by_row(images):
    table = pixels(images[0])
    model = Normalizer(n_colors=30).fit(table)
    assert_array_equal(model.transform(table), table)
    assert_array_equal(model.transform(table[:7]), table[:7])
    assert palette_distance(model.transform([images[1]])[0], table) < 10


@pytest.mark.parametrize("align", [True, False])
def test_fitted_images_are_not_solved_again(images, align, monkeypatch):
    model = Normalizer(n_colors=30, align=align)
    results = model.fit_transform(images)
    monkeypatch.setattr(_transport, "transport", lambda *_, **__: pytest.fail("solved again"))
    for first, again in zip(results, model.transform(images), strict=True):
        assert_array_equal(first, again)


def test_weights_run_from_one_image_to_the_other(images):
    pair, fractions = images[:2], np.linspace(0, 1, 6)
    results = [Normalizer(weights=(1 - t, t), n_colors=100).fit_transform(pair) for t in fractions]
    assert_array_equal(results[0][0], pair[0])
    assert_array_equal(results[-1][1], pair[1])
    whole = palette_distance(*pair)
    assert palette_distance(results[0][1], pair[0]) < 0.2 * whole
    steps = [palette_distance(before[0], after[0]) for before, after in pairwise(results)]
    assert_allclose(steps, whole / 5, rtol=0.3)


def test_the_last_step_uses_all_of_kappa_and_lam(images):
    plain = Normalizer(kappa=1.2, lam=1e-3, n_colors=30).fit(images)
    both = Normalizer(kappa=(0.1, 1.2, 0.1, 1.2), lam=(1e-3, 1e-3), n_colors=30).fit(images)
    assert_array_equal(both.palette_, plain.palette_)
    assert difference(both.displacements_[0], plain.displacements_[0]).max() > 1e-3


def test_grey_alpha_and_mixed_dtypes_share_a_list(images):
    mixed = [images[0] / 255, with_alpha(images[1], 200), images[2][..., :1] * np.uint16(257)]
    results = Normalizer(n_colors=30).fit_transform(mixed)
    assert [(r.shape, r.dtype) for r in results] == [(x.shape, x.dtype) for x in mixed]
    assert (results[1][..., 3] == 200).all()
    assert results[0].mean() == pytest.approx(results[1][..., :3].mean() / 255, abs=0.01)


def test_a_blank_first_frame_does_not_flatten_the_rest(images):
    results = Normalizer(n_colors=30).fit_transform([np.zeros_like(images[0]), *images])
    assert results[2].std() > 0.4 * images[1].std()


def test_to_lut_gives_one_table_an_image(images):
    model = Normalizer(n_colors=30).fit(images)
    luts = model.to_lut(5)
    assert [lut.shape for lut in luts] == [(5, 5, 5, 3)] * 3
    assert_array_equal(model.to_lut(5, [images[1]])[0], luts[1])


@pytest.mark.parametrize(
    ("parameters", "X", "groups", "message"),
    [
        ({"weights": [1]}, None, None, "each of the 2 images"),
        ({"weights": [1, -1]}, None, None, "not negative"),
        ({"weights": [0, 0]}, None, None, "all zero"),
        ({"kappa": 0.9}, None, None, "at least 1"),
        ({}, [], None, "empty list"),
        ({}, [clouds(0), clouds(1), clouds(2, (9, 9, 5))], None, r"X\[2\] has 5 colour channels"),
        ({}, np.zeros((5, 3)), [0, 1], "one label for each row"),
    ],
)
def test_bad_input(parameters, X, groups, message):
    with pytest.raises(ValueError, match=message):
        Normalizer(**parameters).fit([clouds(0), clouds(1)] if X is None else X, groups=groups)


@pytest.mark.parametrize("settings", [{"align": False}, {"kappa": 1.3}], ids=str)
def test_rounds_that_creep_are_not_cut_short_by_the_default_tolerance(settings):
    pictures = [photo(name, 64) for name in ("coffee", "chelsea", "astronaut")]
    default, fine, rough = (
        Normalizer(n_colors=60, **settings, **given).fit(pictures)
        for given in ({}, {"tol": 1e-3}, {"tol": 0.5})
    )
    assert_array_equal(default.palette_, fine.palette_)
    assert rough.energies_[-1] > fine.energies_[-1]
