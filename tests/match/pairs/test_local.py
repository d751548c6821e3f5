"""`local` on the transfer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter

from skregot import RegularizedOTColorTransfer as Transfer
from tests.pictures import (
    difference,
    faded,
    levels,
    pasted,
    patchy,
    photo,
    pixels,
    resized,
    vignetted,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRUTH = photo("coffee", 200)


def corrected_like(reference, **options):
    return Transfer(reference, **{"match": "pixels", "local": 1, "n_colors": 100} | options)


def hazy(picture):
    clear = np.linspace(0.6, 1, len(picture))[:, None, None]
    return levels(clear * picture / 255 + 0.85 * (1 - clear))


@pytest.fixture(scope="module")
def fitted():
    return corrected_like(TRUTH).fit(vignetted(TRUTH))


@pytest.mark.parametrize(
    "spoil",
    [lambda x: vignetted(faded(x)), lambda x: patchy(x, 1, 0.15), hazy],
    ids=["vignette", "casts", "haze"],
)
def test_light_that_varies_is_taken_out(spoil):
    source = spoil(TRUTH)
    left = difference(corrected_like(TRUTH).fit_transform(source), TRUTH).mean()
    assert left < 1
    assert left < difference(corrected_like(TRUTH, local=0).fit_transform(source), TRUTH).mean() / 4


def test_even_light_loses_nothing():
    errors = [
        difference(corrected_like(TRUTH, local=local).fit_transform(faded(TRUTH)), TRUTH).mean()
        for local in (0, 1)
    ]
    assert errors[1] < errors[0] + 0.05


@pytest.mark.parametrize("thing", [photo("chelsea", 70), np.full((40, 60, 3), (150, 70, 30), "u1")])
def test_something_that_moved_leaves_no_halo(thing):
    source, reference = vignetted(pasted(TRUTH, thing, 20, 20)), pasted(TRUTH, thing, 70, 110)
    errors = difference(
        corrected_like(reference).fit_transform(source), pasted(TRUTH, thing, 20, 20)
    )
    inside = np.zeros(TRUTH.shape[:2], bool)  # where there are colours that no pair had
    for corner in ((20, 20), (70, 110)):
        inside = pasted(inside, np.ones(thing.shape[:2], bool), *corner)
    assert gaussian_filter(errors.mean(axis=2) * ~inside, 4).max() < 1.5


def detail(picture):
    return picture - gaussian_filter(picture.astype(float), (2, 2, 0))


@pytest.mark.slow
def test_each_pictures_detail_stays_its_own():
    scene = 0.8 * photo("astronaut", 400) + 20
    own, others = np.random.default_rng(0).normal(0, 5, (2, 400, 400, 1))
    truth = levels((scene + own) / 255)
    half_blurred = pasted(scene, gaussian_filter(scene, (1.5, 1.5, 0))[:, :200], 0, 0) + others
    result = detail(corrected_like(levels(half_blurred / 255)).fit_transform(vignetted(truth)))
    assert abs(np.corrcoef((result - detail(truth))[..., 1].ravel(), others.ravel())[0, 1]) < 0.03
    for half in (np.s_[:, :190], np.s_[:, 210:]):
        assert result[half].std() == pytest.approx(detail(truth)[half].std(), rel=0.08)


@pytest.mark.slow
def test_it_fades_out_beyond_an_overlap():
    whole = photo("china", 480)
    source = whole[:, :320]
    reference = levels(whole[:, 220:] / 255 * np.linspace(0.6, 1, len(whole))[:, None, None])
    model = corrected_like(reference, match="overlap").fit(source)
    result = model.transform(source)
    assert difference(result[:, 220:], reference[:, :100]).mean() < 1.5
    far = difference(result, model.set_params(local=0).transform(source))[:, :50]
    assert far.mean() < 1


def test_it_is_stored_small_and_fits_any_size(fitted):
    assert fitted._gain_field.nbytes < 25_000
    large = resized(TRUTH, 900, 600)
    result = pickle.loads(pickle.dumps(fitted)).transform(vignetted(large))
    assert difference(result, large).mean() < 1


def test_local_and_strength_are_fractions(fitted):
    source, model = vignetted(TRUTH), pickle.loads(pickle.dumps(fitted))
    none, half, full = (model.set_params(local=s).transform(source) * 1.0 for s in (0, 0.5, 1))
    assert difference(half, (none + full) / 2).mean() < 0.1 * difference(none, full).mean()
    assert (
        difference(model.set_params(strength=0.5).transform(source), (source + full) / 2).mean() < 1
    )
    assert_array_equal(model.set_params(strength=0).transform(source), source)


@pytest.mark.slow
def test_the_score_the_inverse_and_regrain_know_of_it(fitted):
    source = vignetted(TRUTH)
    assert (
        fitted.score(source) > -1.5 > -5 > corrected_like(TRUTH, local=0).fit(source).score(source)
    )
    assert difference(fitted.inverse_transform(TRUTH), source).mean() < 1
    assert difference(corrected_like(TRUTH, regrain=1).fit_transform(source), TRUTH).mean() < 1.5


def test_a_lut_and_a_table_say_that_they_go_without_it(fitted):
    with pytest.warns(UserWarning, match="A LUT cannot hold local"):
        fitted.to_lut(5)
    with pytest.warns(UserWarning, match="local is not applied to a table"):
        fitted.transform(pixels(TRUTH))


def test_what_cannot_have_it_says_so():
    with pytest.raises(ValueError, match="Set match to 'pixels' or 'overlap'"):
        corrected_like(TRUTH, match="palette").fit(TRUTH)
    with pytest.raises(ValueError, match="local needs images"):
        corrected_like(pixels(TRUTH)).fit(pixels(TRUTH))
    with pytest.raises(ValueError, match="local must be a finite number"):
        corrected_like(TRUTH, local=-1).fit(TRUTH)
    with pytest.warns(UserWarning, match="it was 0 in fit"):
        corrected_like(TRUTH, local=0).fit(TRUTH).set_params(local=1).transform(TRUTH)


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 40, 3), (3, 2, 1), (30, 30, 6)])
@pytest.mark.parametrize("top", [1, 256])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tiny_and_black_pictures_come_back_as_they_are(shape, top):
    picture = np.random.default_rng(0).integers(top, size=shape, dtype="u1")
    assert difference(corrected_like(picture).fit_transform(picture), picture).max() <= 1
