"""Transfer with match="range": the stain changes, and the tissue does not."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import binary_dilation, gaussian_filter
from skimage import color, data
from sklearn.model_selection import GridSearchCV, KFold

from benchmarks.tissue import GLASS, blobs, psnr, restained, tissue
from skregot import PRESETS, RegularizedOTColorTransfer
from tests.pictures import difference, levels, pixels
from tests.sweeps import sweep

STROMA, LYMPHOCYTES = tissue(0, nuclei=0.04), tissue(1, nuclei=0.55, glass=0.05)
INKS = {"green": (0.15, 0.6, 0.45), "blue": (0.2, 0.35, 0.8), "black": (0.12, 0.12, 0.12)}


def model(reference, **parameters):
    return RegularizedOTColorTransfer(reference, match="range", **parameters)


def matched(source, reference, **parameters):
    return model(reference, **parameters).fit_transform(source)


def dark_fraction(tile):
    return (tile[..., 0] < 130).mean()


def blank(glass, noise=2):
    return levels(np.random.default_rng(0).normal(glass, noise, (64, 64, 3)) / 255)


@pytest.mark.parametrize("seed", sweep(range(4)))
@pytest.mark.parametrize("pair", [(STROMA, LYMPHOCYTES), (LYMPHOCYTES, STROMA)])
def test_the_stain_is_undone_and_the_dark_fraction_stays(pair, seed):
    truth, reference = pair
    source = restained(truth, seed)
    result = matched(source, reference)
    assert psnr(result, truth) > max(32, psnr(source, truth) + 8)
    assert dark_fraction(result) == pytest.approx(dark_fraction(truth), rel=0.2)


@pytest.mark.parametrize(
    "parameters",
    sweep([PRESETS["slides"], {"lam": 0}, {"lam": 1}, {"n_colors": 60}]),
    ids=str,
)
def test_the_preset_and_other_settings_leave_the_proportions_too(parameters):
    transfer = model(LYMPHOCYTES).set_params(**parameters)
    assert psnr(transfer.fit_transform(restained(STROMA, 0)), STROMA) > 32


def test_the_map_does_not_depend_on_either_pictures_proportions():
    def with_more(tile, is_wanted):
        return np.concatenate([pixels(tile), *[tile[is_wanted]] * 5])

    source, reference = restained(tissue(2), 0), tissue(3)
    expected = matched(source, reference)
    for fitted, target in [
        (with_more(source, tissue(2)[..., 0] < 130), pixels(reference)),
        (with_more(source, tissue(2).min(axis=2) > 230), pixels(reference)),
        (pixels(source), with_more(reference, reference[..., 0] < 130)),
    ]:
        assert difference(model(target).fit(fitted).transform(source), expected).mean() < 2


def test_one_field_of_real_tissue_is_restored():
    truth = data.immunohistochemistry()[::3, ::3]
    assert psnr(matched(restained(truth, 1), truth), truth) > 40


@pytest.mark.parametrize("ink", sweep(INKS))
def test_ink_stays_ink_and_does_not_move_the_tissue(ink):
    truth = data.immunohistochemistry()[:256, :256]
    marked = truth.copy()
    marked[110:146] = marked[110:146] * INKS[ink]
    errors = difference(matched(marked, truth), marked)
    assert errors[:110].mean() < 2
    assert errors[110:146].mean() < 3
    assert difference(matched(truth, marked), truth).mean() < 2


@pytest.mark.parametrize("is_in_source", [True, False])
@pytest.mark.parametrize("flaw", sweep(["fold", "dust", "saturated", "ink"]))
def test_flaws_do_not_throw_it(flaw, is_in_source):
    def flawed(tile):
        rng, tile = np.random.default_rng(0), tile.copy()
        if flaw == "fold":
            tile[60:70] = tile[60:70] * (tile[20:30] / 255)
        elif flaw == "dust":
            tile[blobs(rng, len(tile), 1.5, 0.01) > 0.4] = 20
        elif flaw == "saturated":
            tile[::11, ::13], tile[1::11, ::13] = 255, 0
        else:
            tile[60:76] = tile[60:76] * INKS["green"]
        return tile

    source, reference = restained(STROMA, 0), LYMPHOCYTES
    fitted, target = (flawed(source), reference) if is_in_source else (source, flawed(reference))
    assert psnr(model(target).fit(fitted).transform(source), STROMA) > 30


@pytest.mark.parametrize("fraction", sweep([0.9, 0.1, 0.98]))
def test_tinted_glass_becomes_the_references_evenly(fraction):
    truth = tissue(4, glass=fraction)
    is_glass = tissue(4, nuclei=0, glass=fraction, eosin=30)[..., 1] > 230
    result = matched(levels(truth * (0.9, 0.93, 0.99) / 255), LYMPHOCYTES)
    assert_allclose(result[is_glass].mean(axis=0), truth[is_glass].mean(axis=0), atol=1.5)
    assert (result[is_glass].std(axis=0) < 1.25 * truth[is_glass].std(axis=0)).all()


@pytest.mark.parametrize("noise", [0, 2])
def test_a_blank_tile_takes_the_references_glass_and_nothing_else(noise):
    source = blank((225, 232, 245), noise)
    result = matched(source, STROMA)
    assert_allclose(result.mean(axis=(0, 1)), GLASS, atol=1)
    assert result.std(axis=(0, 1)).max() <= 1.15 * noise
    assert_array_equal(matched(source, tissue(1, glass=0)), source)


def test_a_dark_blank_is_not_stretched_either():
    assert_array_equal(matched(blank(5), LYMPHOCYTES), blank(5))


@pytest.mark.parametrize(
    "parts", sweep([{"glass": 0.2}, {"glass": 0}, {"glass": 0.99}, {"glass": 0.9, "eosin": 0.15}])
)
def test_eosin_alone_grows_no_nuclei(parts):
    source = tissue(2, nuclei=0, **parts)
    result = matched(source, LYMPHOCYTES)
    assert dark_fraction(result) == 0
    assert difference(result, source).mean() < 5


def test_a_blank_reference_flattens_nothing_and_is_warned_of():
    with pytest.warns(UserWarning, match="reference is blank"):
        assert difference(matched(STROMA, blank(GLASS)), STROMA).max() <= 1


@pytest.mark.parametrize("depth", [0.8, 1.2])
@pytest.mark.parametrize("brown", [0, 0.1])
def test_an_immunostain_is_not_invented(brown, depth):
    def positive(tile):
        return (color.rgb2hed(tile)[..., 2] > 0.07).mean()

    truth, reference = tissue(5, 0.3, eosin=0, brown=brown), tissue(6, 0.3, eosin=0, brown=0.5)
    result = matched(levels((truth / 255) ** depth), reference)
    assert positive(reference) > 0.05
    assert positive(result) == pytest.approx(positive(truth), abs=0.005)


@pytest.mark.parametrize("depth", sweep([1.3, 0.7]))
def test_real_negative_tissue_does_not_turn_brown_beside_a_mostly_brown_reference(depth):
    slide = data.immunohistochemistry()
    is_brown = gaussian_filter(color.rgb2hed(slide)[..., 2], 2) > 0.035
    negative = slide[~binary_dilation(is_brown, iterations=3)]
    result = matched(levels((negative / 255) ** depth), slide[:256, :256])
    assert (color.rgb2hed(result)[..., 2] > 0.06).mean() < 0.01


@pytest.mark.parametrize("d", sweep([6, 2, 12]))
def test_any_number_of_channels_works(d):
    stain_vectors = np.random.default_rng(d).uniform(0.1, 1.3, (3, d))
    truth, reference = (
        pixels(tissue(k, n, stain_vectors=stain_vectors)) for k, n in enumerate([0.04, 0.5])
    )
    assert psnr(matched(restained(truth, 0), reference), truth) > 35


def test_grey_classes_keep_their_sizes_under_a_gain_and_an_offset():
    rng = np.random.default_rng(0)
    truth, reference = (
        levels(rng.normal(rng.choice([60, 130, 215], (96, 96), p=fractions), 8) / 255)
        for fractions in [(0.8, 0.15, 0.05), (0.05, 0.15, 0.8)]
    )
    result = matched(levels((0.7 * truth + 20) / 255), reference, channel_axis=None)
    assert psnr(result, truth) > 40


def test_bright_things_on_a_dark_ground_lose_their_gains():
    def glowing(tile):
        return 100 - 1200 * np.log(tile.clip(1) / 255)

    truth, reference = glowing(tissue(0, 0.04, 0.4)), glowing(tissue(1, 0.5, 0.4))
    source = (truth * (0.25, 0.4, 0.3)).astype(np.uint16)
    error = difference(matched(source, reference.astype(np.uint16)), truth).mean()
    assert error < 0.1 * difference(source, truth).mean()


@pytest.mark.filterwarnings("ignore:.*seems to run from -1 to 1")
def test_signed_values_work():
    source = (pixels(STROMA) - 150.0) / 400
    truth = 1.2 * source + 0.02
    assert_allclose(matched(source, truth), truth, atol=0.01)


def test_a_search_prefers_the_right_stain_whatever_the_proportions():
    transfer, folds = model(LYMPHOCYTES, n_colors=100), KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(transfer, {"strength": [0, 0.6, 1, 1.4]}, cv=folds)
    assert search.fit(pixels(restained(STROMA, 0))).best_params_ == {"strength": 1}
    assert search.best_score_ > -5


def test_a_pickle_and_the_inverse_work():
    source = restained(STROMA, 0)
    fitted = model(LYMPHOCYTES).fit(source)
    result = pickle.loads(pickle.dumps(fitted)).transform(source)
    assert_array_equal(result, fitted.transform(source))
    assert difference(fitted.inverse_transform(result), source).mean() < 1
    assert fitted.overlap_ is None


def test_mass_is_warned_of_and_local_refused():
    with pytest.warns(UserWarning, match="mass has no effect with match='range'"):
        result = matched(STROMA, LYMPHOCYTES, mass="uniform", n_colors=30)
    assert_array_equal(result, matched(STROMA, LYMPHOCYTES, n_colors=30))
    with pytest.raises(ValueError, match="local has to compare"):
        matched(STROMA, LYMPHOCYTES, local=1)
