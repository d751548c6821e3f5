"""match="pixels" on the transfer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skregot import RegularizedOTColorTransfer
from skregot.metrics import make_scorer, score_parts
from tests.pictures import clouds, difference, faded, levels, pasted, photo, pixels, resized

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def paired(reference=None, **parameters):
    return RegularizedOTColorTransfer(
        reference, **{"match": "pixels", "n_colors": 100} | parameters
    )


def test_swapped_channels_are_undone_though_no_palette_could_tell():
    scene = clouds(0, (64, 64, 3))
    model = paired(scene).fit(scene[..., [1, 2, 0]])
    assert difference(model.transform(scene[..., [1, 2, 0]]), scene).max() < 1 / 255
    assert model.converged_
    assert model.overlap_ == 1


def test_an_inpainted_hole_loses_its_cast_and_shapes_no_palette():
    old = photo("china", 200)
    right = pasted(old, photo("flower", 200)[40:100, 70:130], 30, 60)
    model = paired(old, n_colors=400).fit(new := faded(right))
    assert difference(model.transform(new), right)[30:90, 60:120].mean() < 2.5
    petal = np.median(pixels(new[30:90, 60:120]), axis=0) / 255
    assert np.linalg.norm(model.source_palette_ - petal, axis=1).min() > 0.03


@pytest.mark.parametrize(
    ("gain", "noise", "enhancement", "softness"),
    [(1.4, 15, 600, 0), (0.6, 25, 600, 0), (1, 2, 600, 0), (1.2, 15, 250, 0), (1.2, 10, 600, 1)],
)
def test_a_lesion_keeps_its_enhancement_and_tissue_its_grain(gain, noise, enhancement, softness):
    rng = np.random.default_rng(0)
    z, y, x = np.mgrid[-1:1:24j, -1:1:48j, -1:1:44j]
    radius = np.sqrt(z**2 + y**2 + x**2)
    tissue = np.select([radius < 0.3, radius < 0.65, radius < 0.9], [300, 900, 600.0], 0)
    lesion = z**2 + (y + 0.3) ** 2 + x**2 < 0.28**2
    added = enhancement * gaussian_filter(lesion.astype(float), softness)
    before, after = (
        (v + rng.normal(0, noise, z.shape)) * (tissue > 0) for v in (tissue, tissue + added)
    )
    result = paired(before, channel_axis=None).fit_transform(gain * after)
    assert (result - before)[lesion].mean() == pytest.approx(added[lesion].mean(), rel=0.1)
    assert result[(tissue == 600) & ~lesion].std() > 0.6 * noise


def test_an_upscale_and_its_original_match_either_way():
    large = photo("astronaut", 240)
    small = resized(large, 75, 75)
    assert difference(paired(small).fit_transform(faded(large)), large).mean() < 2
    assert difference(paired(large).fit_transform(faded(small)), small).mean() < 2


def test_a_volume_may_be_resampled_in_depth_too():
    coarse = clouds(0, (10, 30, 30))
    fine = coarse.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    assert difference(paired(coarse, channel_axis=None).fit_transform(fine / 2), fine).max() < 0.01


@pytest.mark.parametrize("d", [1, 2, 6, 12])
def test_any_number_of_channels_with_a_cloud(d):
    scene = clouds(d, (60, 80, d))
    source = scene * np.linspace(0.5, 0.9, d) + 0.05
    reference = pasted(scene, np.full((25, 30, d), 0.95), 10, 10)
    assert difference(paired(reference).fit_transform(source), scene).mean() < 0.5 / 255


def test_grey_and_colour_match_each_other():
    grey = photo("camera")[..., None]
    colour = grey.repeat(3, axis=2)
    assert difference(paired(grey).fit_transform(faded(colour)), colour).mean() < 1
    assert difference(paired(colour).fit_transform(grey // 2), grey).mean() < 1


def test_what_either_mask_hides_has_no_weight_however_much_it_is():
    scene = clouds(0, (300, 400, 3))
    hidden = np.ones(scene.shape, bool)
    hidden[100:150, 100:160] = False
    source, reference = scene / 2, np.where(hidden, scene / 4, scene)
    by_reference = paired(np.ma.array(reference, mask=hidden)).fit(source)
    by_source = paired(reference).fit(np.ma.array(np.where(hidden, np.nan, source), mask=hidden))
    for model in (by_reference, by_source):
        assert difference(model.transform(source), scene).mean() < 1 / 255


def test_a_blank_source_is_left_alone_and_masks_that_never_meet_are_refused():
    scene, glass = photo("coffee"), np.full_like(photo("coffee"), 250)
    assert_array_equal(paired(scene, background="white").fit_transform(glass), glass)
    left = np.broadcast_to(np.arange(scene.shape[1])[:, None] < 60, scene.shape)
    with pytest.raises(ValueError, match=r"shares nothing.*masked"):
        paired(np.ma.array(scene, mask=left)).fit(np.ma.array(scene, mask=~left))


def test_a_colour_chart_is_met_and_a_small_noisy_table_is_not_overfitted():
    rng = np.random.default_rng(0)
    colors = rng.uniform(0.1, 0.9, (2000, 3))
    right = colors**1.3 @ (0.7 * np.eye(3) + 0.1)
    chart = paired().fit(colors[:24], right[:24])
    assert difference(chart.transform(colors[:24]), right[:24]).max() < 1 / 255
    noisy = paired(n_colors=400).fit(colors[:400], right[:400] + rng.normal(0, 0.03, (400, 3)))
    assert difference(noisy.transform(colors[400:]), right[400:]).mean() < 0.01


def test_the_score_is_the_error_against_y():
    y = pixels(clouds(0))
    model = paired(strength=0).fit(y / 2, y)
    assert model.score(y / 2, y) == pytest.approx(-255 * np.sqrt(np.mean((y / 2) ** 2)), rel=1e-4)
    assert score_parts(model, y / 2, y=y) == (pytest.approx(-model.score(y / 2, y)), 0)
    model.set_params(strength=1)
    assert model.score(y / 2, y) > -0.5
    assert model.score(y / 2, y[::-1]) < -15
    with pytest.raises(ValueError, match="as y"):
        model.score(y / 2)


@pytest.mark.slow
def test_cross_validation_splits_both_tables():
    y = pixels(photo("coffee", 64))
    X, folds = faded(y), KFold(3, shuffle=True, random_state=0)
    pipeline = make_pipeline(
        FunctionTransformer(), paired(quantizer=KMeans(40, n_init=1), n_colors=400)
    )
    assert cross_val_score(pipeline, X, y, cv=folds, scoring=make_scorer()).min() > -2.5
    search = GridSearchCV(paired(), {"strength": [0.8, 1, 1.2]}, cv=folds).fit(X, y)
    assert search.best_params_ == {"strength": 1}
    with pytest.raises(ValueError, match="pass the reference as y"):
        paired(y).fit(X[:100])


def test_a_table_pairs_with_an_image_of_as_many_pixels():
    scene = photo("coffee", 64)
    assert difference(paired(scene).fit_transform(pixels(faded(scene))), pixels(scene)).mean() < 1


def test_several_pictures_pair_in_order_or_with_one_reference():
    scenes = [photo("coffee", 64), photo("china", 80)]
    sources = [faded(scene) for scene in scenes]
    for result, scene in zip(paired(scenes).fit_transform(sources), scenes, strict=True):
        assert difference(result, scene).mean() < 1
    assert difference(paired(scenes[0]).fit_transform([sources[0]] * 3)[2], scenes[0]).mean() < 1
    with pytest.raises(ValueError, match="X has 4 pictures and the reference has 2"):
        paired(scenes).fit(sources * 2)


@pytest.mark.parametrize("other", [photo("china"), np.roll(photo("coffee"), 20, axis=1)])
def test_pictures_that_are_not_registered_get_a_warning(other):
    with pytest.warns(UserWarning, match="match='overlap'"):
        paired(other).fit(photo("coffee"))


def test_a_flat_picture_takes_the_references_colour():
    flat = np.full((20, 20, 3), 100, np.uint8)
    assert (paired(flat + 30).fit_transform(flat) == 130).all()


def test_the_map_pickles_and_reverses():
    scene = photo("coffee")
    model = paired(scene).fit(source := faded(scene))
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(source), model.transform(source))
    assert difference(model.inverse_transform(scene), source).mean() < 1


def test_an_unknown_match_and_a_uniform_reference_are_refused():
    with pytest.raises(ValueError, match=r"match must be.*overlap"):
        paired(photo("china"), match="pixel").fit(photo("china"))
    with pytest.raises(ValueError, match="no pixels to pair"):
        paired("uniform").fit(photo("china"))


def test_pixels_that_are_a_little_out_of_line_keep_the_darkest_and_the_brightest():
    scene = photo("china", 200)
    model = paired(scene[1:, 1:], n_colors=400).fit(faded(scene)[:-1, :-1])
    ends = [np.percentile(x, (2, 98)) for x in (model.transform(faded(scene)), scene)]
    assert difference(*ends).max() < 4


@pytest.mark.parametrize("seed", range(30))
def test_a_picture_beside_itself_stays_as_it_is_however_odd(seed):
    rng = np.random.default_rng(seed)
    shape = *rng.choice([1, 2, 5, 40], 2), rng.choice([1, 2, 3, 5])
    picture = (rng.integers(0, rng.choice([1, 2, 5, 256]), shape) * 85 % 256).astype(np.uint8)
    assert difference(paired(picture).fit_transform(picture), picture).max() <= 1


@pytest.mark.parametrize("name", ["china", "astronaut"])
def test_a_reference_that_clips_is_met_and_does_not_stall_the_solver(name):
    scene = photo(name, 200)
    model = paired(burnt := levels(scene / 115), n_colors=400).fit(scene)
    assert difference(model.transform(scene), burnt).mean() < 1
    assert model.n_iter_ < 5000


def test_a_chart_of_pure_black_and_white_is_not_flattened():
    rng = np.random.default_rng(0)
    ink = np.kron(rng.random((6, 8)) < 0.3, np.ones((12, 12)))[..., None]
    scan = levels(np.array([0.75, 0.7, 0.6]) - 0.45 * ink + rng.normal(0, 0.015, (72, 96, 3)))
    chart = levels(1 - ink).repeat(3, axis=2)
    assert difference(paired(chart).fit_transform(scan), chart).mean() < 3
    assert difference(paired(scan).fit_transform(chart), scan).mean() < 4
