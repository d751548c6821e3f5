"""match="population", against the true pictures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer
from skregot.color._icc import with_profile
from tests.datasets import fruits, on_backgrounds, photographed
from tests.formats.files import adobe_profile, in_adobe_rgb
from tests.pictures import difference, exposed, photo, spread
from tests.sweeps import sweep
from tests.test_volumes import TISSUES, head, medians

CLEAN, LABELS = fruits(36)
CAST = photographed(CLEAN)
REFERENCE = fruits(12, seed=5)[0]


def transfer(reference=REFERENCE, **more):
    return RegularizedOTColorTransfer(reference, match="population", per_image=True, **more)


def test_cameras_are_removed_and_clean_images_stay():
    assert difference(CAST, CLEAN).mean() > 15
    assert difference(transfer().fit_transform(CAST), CLEAN).mean() < 2
    assert difference(transfer().fit_transform(CLEAN), CLEAN).mean() < 1


def test_the_normaliser_gives_every_camera_one_result_at_the_sets_level():
    model = Normalizer(match="population").fit(CAST)
    assert difference(model.transform(CAST), model.transform(CLEAN)).mean() < 2
    assert model.transform(CAST).mean() == pytest.approx(CAST.mean(), rel=0.05)
    assert model.energies_[-1] < CAST.mean(axis=(1, 2)).var(axis=0).sum() / 255**2 / 10


def bands(count):
    return lambda x: x @ np.random.default_rng(0).dirichlet([0.3] * 3, count).T


def with_holes(images):
    holed = images.astype(float)
    holed[:, 3:9, :20] = np.nan
    return holed


ENCODINGS = {
    "float32": lambda x: (x / 255).astype(np.float32),
    "ImageNet": lambda x: (x / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225),
    "grey": lambda x: x[..., 1:2],
    "13 bands": bands(13),
    "NaN": with_holes,
    "masked": lambda x: np.ma.masked_invalid(with_holes(x)),
    "float16": lambda x: (x / 255).astype(np.float16),
    "12 bits": lambda x: x * np.uint16(16),
    "int16": lambda x: x.astype(np.int16) * 8 - 1000,
    "int64": lambda x: x.astype(np.int64),
    "signed": lambda x: x / 127.5 - 1,
    "tiny": lambda x: x * 1e-9,
    "kelvin": lambda x: 280 + x / 10,
    "2 bands": lambda x: x[..., :2],
    "4 bands": bands(4),
    "64 bands": bands(64),
}


@pytest.mark.parametrize("name", sweep(list(ENCODINGS), 6))
@pytest.mark.parametrize("kind", ["transfer", "normalizer"])
def test_any_dtype_channels_and_missing_values(kind, name):
    reference, clean, cast = map(ENCODINGS[name], (REFERENCE, CLEAN[:12], CAST[:12]))
    model = transfer(reference) if kind == "transfer" else Normalizer(match="population")
    result = model.set_params(channel_axis=3).fit(reference).transform(cast)
    assert result.dtype == cast.dtype
    assert_array_equal(np.isnan(np.asarray(result, float)), np.isnan(np.asarray(cast, float)))
    assert np.nanmean(difference(result, clean)) < np.nanmean(difference(cast, clean)) / 3


def test_grey_and_colour_mix_and_keep_their_kind():
    luma = [0.299, 0.587, 0.114]
    grey, dim = (np.rint(gain * CLEAN @ luma).astype(np.uint8)[..., None] for gain in (1, 0.6))
    assert difference(transfer().fit(CLEAN).transform(dim), grey).mean() < 2.5
    assert difference(transfer(grey).fit_transform(exposed(CLEAN, 0.6, 1)), CLEAN).mean() < 3


def test_a_reference_counts_in_its_own_profile():
    truth = photo("coffee")
    reference = with_profile(in_adobe_rgb(truth), adobe_profile())
    assert difference(reference, truth).mean() > 5
    assert difference(transfer(reference).fit_transform(exposed(truth, 0.6, 1)), truth).mean() < 2.5


@pytest.mark.parametrize("name", sweep(["astronaut", "coffee", "chelsea", "rocket"]))
def test_one_reference_restores_its_own_exposures(name):
    truth = photo(name, 200)
    for shot in truth // 4, exposed(truth, (1, 0.8, 0.6), 1.2):
        error = difference(transfer(truth).fit_transform(shot), truth).mean()
        assert error < difference(shot, truth).mean() / 5


def test_a_large_reference_from_many_cameras_gives_one_look():
    model = transfer(np.tile(photographed(fruits(90, 7)[0], seed=3), (25, 1, 1, 1))).fit(CAST)
    assert difference(model.transform(CAST), model.transform(CLEAN)).mean() < 2


@pytest.mark.parametrize("colors", [[(0.1,) * 3, (0.8,) * 3], [(0.25, 0.5, 0.2), (0.5, 0.4, 0.3)]])
def test_two_kinds_of_background_stay_two(colors):
    reference, clean = (on_backgrounds(np.array(colors), 12, seed) for seed in (0, 1))
    cast = exposed(clean, np.random.default_rng(0).uniform(0.7, 1, (12, 1, 1, 3)), 1)
    for model in transfer(reference), Normalizer(match="population"):
        assert difference(model.fit(reference).transform(cast), clean).mean() < 3


def test_a_new_thing_does_not_pull_the_map():
    clean = CLEAN[:9].copy()
    clean[:, :8] = 40, 30, 200
    results = transfer().fit_transform(exposed(clean, (0.7, 0.8, 0.9), 1))
    assert difference(results, clean).mean() < 4


def test_blank_images_stay_blank():
    dark = np.random.default_rng(0).integers(0, 4, CLEAN[0].shape, np.uint8)
    images = [0 * dark, dark, dark + 120, np.ma.masked_all_like(dark)]
    black, still_dark, flat, _ = transfer().fit(CLEAN).transform(images)
    assert not black.any()
    assert still_dark.mean() < 12
    assert flat.std(axis=(0, 1)).max() < 2


def test_digits_keep_their_black():
    X, y = (part[:200] for part in load_digits(return_X_y=True))
    faint = X * np.random.default_rng(0).uniform(0.3, 1, (len(X), 1))
    result = Normalizer(image_shape=(8, 8)).fit(X, y).transform(faint)
    assert difference(result, X).mean() < 0.3
    assert result[X == 0].max() < 0.1


def test_each_volume_is_brought_to_the_references_tissues():
    reference, tissue = head(0.9, 1)
    model = transfer(reference, channel_axis=None, background=0)
    for result in model.fit_transform([reference * gain for gain in (0.1, 1.8, 30)]):
        assert_allclose(medians(result, tissue), TISSUES, rtol=0.02)


def test_kappa_bounds_the_proportions():
    def largest_ratio(kappa):
        model = transfer(kappa=kappa).set_params(per_image=False).fit(CLEAN[0, 8:24, 8:24])
        assert model.kappa_[3] == (np.inf if kappa == "auto" else kappa)
        return (model.plan_.sum(axis=0) / model.reference_masses_).max()

    assert largest_ratio("auto") > 4
    assert largest_ratio(2) < 2.3


def test_lam_stiffens_the_map_to_gains():
    def gamma(lam):
        model = transfer(lam=lam).set_params(per_image=False).fit(exposed(CLEAN[0], 1, 1.3))
        low, high = model.transform(np.array([[0.2] * 3, [0.6] * 3]))[:, 1]
        return np.log(high / low) / np.log(3)

    assert gamma(1e-2) == pytest.approx(1 / 1.3, abs=0.04)
    assert gamma(1e-2) < gamma(0.1) < gamma(1) == pytest.approx(1, abs=0.02)


def test_one_map_has_a_lut_an_inverse_and_a_score():
    cast = exposed(CLEAN, (0.9, 0.7, 0.6), 1.2)
    model = transfer().set_params(per_image=False).fit(cast)
    assert difference(model.transform(cast), CLEAN).mean() < 1.5
    assert difference(model.inverse_transform(CLEAN), cast).mean() < 1.5
    assert_allclose(model.to_lut(6)[2, 3, 1], model.transform([[0.4, 0.6, 0.2]])[0], atol=1e-6)
    assert model.score(cast) > model.set_params(strength=0).score(cast)


def test_weights_anchor_a_set_and_its_order_does_not_matter():
    truth = photo("coffee")
    shots = [truth, truth // 2, exposed(truth, (1, 0.8, 0.6), 0.9)]
    for result in Normalizer(match="population", weights=(1, 0, 0)).fit_transform(shots):
        assert difference(result, truth).mean() < 2
    results = Normalizer(match="population").fit_transform(shots)
    assert spread(results) < 1
    assert_array_equal(Normalizer(match="population").fit_transform(shots[::-1]), results[::-1])


def test_what_cannot_apply_is_named():
    with pytest.warns(UserWarning, match="p and n_colors have no effect with match='population'"):
        transfer(n_colors=64, p=1, kappa=2, lam=0.1).fit(CAST)
    with pytest.raises(ValueError, match="uniform"):
        transfer("uniform").fit(CAST)
    with pytest.raises(ValueError, match="no pixels"):
        transfer(np.ma.masked_all((4, 3))).fit(CAST)
