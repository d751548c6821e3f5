"""regrain, lightness, background and channel_axis, and the warnings on likely mistakes."""

import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage.color import rgb2lab

from benchmarks.known import poor_jpeg
from benchmarks.quality import grain_gain
from skregot import ColorQuantizer
from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot.color._picture import Placement
from skregot.color._regrain import Regrain
from skregot.metrics import palette_distance
from tests.pictures import clouds, difference, levels, photo, pixels, with_alpha

STRICT = {"kappa": 1, "lam": 1e-4, "n_colors": 100}


def test_regrain_calms_grain_and_keeps_the_palette(reference):
    source = photo("rocket", 512)
    model = Transfer(reference, **STRICT).fit(source)
    plain, half, full = (model.set_params(regrain=x).transform(source) for x in (0, 0.5, 1))
    gains = [grain_gain(source, result) for result in (plain, half, full)]
    assert gains[0] > gains[1] > gains[2] < 0.75 * gains[0]
    assert palette_distance(full, reference) < palette_distance(plain, reference) + 5


def test_regrain_brings_a_poor_jpeg_nearer_the_truth():
    source, truth, _ = poor_jpeg(photo("astronaut", 512))
    model = Transfer(truth, **STRICT).fit(source)
    before = difference(model.transform(source), truth).mean()
    assert difference(model.set_params(regrain=1).transform(source), truth).mean() < before


@pytest.mark.parametrize("d", [1, 3, 5])
def test_regrain_leaves_an_affine_change_alone_and_does_not_care_for_pieces(d):
    before = np.kron(clouds(0, (30, 40, d)), np.ones((12, 12, 1))).astype(np.float32)
    before[:120] = 0.5 + np.random.default_rng(0).normal(0, 1e-3, before[:120].shape)
    results = []
    for step in (480, 100):
        after, regrain = 1.5 * before - 0.1, Regrain(*before.shape)
        parts = [(np.s_[:, x : x + step], Placement(0, x, 360, 480)) for x in range(0, 480, step)]
        for part, place in parts:
            weights = np.ones(before[part].shape[:2], bool)
            regrain.add(
                [regrain.cell_sums(before[part].copy(), after[part].copy(), weights, place)]
            )
        regrain.fit_filter(1)
        for part, place in parts:
            regrain.apply(before[part].copy(), piece := after[part].copy(), place)
            after[part] = piece
        results.append(after)
    assert_allclose(*results, atol=1e-5)
    assert difference(results[0], 1.5 * before - 0.1).mean() < 1e-3
    assert results[0][:100].std() < 1.3e-3  # the grain no longer grows by half


def test_regrain_looks_alike_at_any_size(reference):
    small = photo("coffee", 300)
    large = np.asarray(Image.fromarray(small).resize((1500, 1000)))
    model = Transfer(reference, regrain=1, **STRICT).fit(small)
    reduced = Image.fromarray(model.transform(large)).resize((300, 200), Image.Resampling.BOX)
    assert difference(reduced, model.transform(small)).mean() < 3


def test_regrain_ignores_hidden_pixels(source, reference):
    hidden = np.zeros(source.shape, bool)
    hidden[20:50, 30:70] = True
    model, results = Transfer(reference, regrain=1, **STRICT), []
    for filling in (np.nan, 1.0):
        X = np.ma.masked_array(np.where(hidden, filling, source / 255), hidden)
        results.append(model.fit_transform(X).data)
        assert_array_equal(results[-1][hidden], X.data[hidden])
    assert_array_equal(results[0][~hidden], results[1][~hidden])
    clear = model.fit_transform(with_alpha(source / 255, ~hidden[..., 0]))
    assert_allclose(clear[..., :3][~hidden], results[0][~hidden], atol=1e-6)
    assert_array_equal(clear[..., 3], ~hidden[..., 0])


def test_overlapping_tiles_of_regrain_show_no_seam(reference):
    image = photo("astronaut", 512)
    model = Transfer(reference, regrain=1, **STRICT).fit(image)
    tiles = da.from_array(image, chunks=(256, 256, -1))
    tiled = tiles.map_overlap(model.transform, (16, 16, 0), "reflect", dtype="u1").compute()
    error = tiled - model.transform(image).astype(float)
    steps = np.abs(np.diff(error, axis=1)).mean(axis=(0, 2))
    assert steps[255] < 1.5 * np.median(steps[245:265]) + 0.2


def test_tables_and_luts_say_that_they_go_without_regrain(source, reference):
    model = Transfer(reference, regrain=1, n_colors=20).fit(source)
    with pytest.warns(UserWarning, match="no neighbours"):
        table = model.transform(pixels(source))
    with pytest.warns(UserWarning, match="LUT cannot hold"):
        lut = model.to_lut(5)
    assert_array_equal(table, model.set_params(regrain=0).transform(pixels(source)))
    assert_array_equal(lut, model.to_lut(5))


@pytest.mark.parametrize("more", [{}, {"regrain": 1}, {"interpolation": "nearest"}], ids=str)
@pytest.mark.parametrize("fraction", [0, 0.5])
def test_lightness_scales_the_change_in_l_star(source, more, fraction):
    model = Transfer(photo("flower"), n_colors=50, **more).fit(source)
    old, full = rgb2lab(source), rgb2lab(model.transform(source))
    new = rgb2lab(model.set_params(lightness=fraction).transform(source))
    assert difference(new, old + fraction * (full - old))[..., 0].max() < 0.6
    assert np.median(difference(new, full)[..., 1:]) < 1


@pytest.mark.parametrize("align", [True, False])
def test_inverse_transform_undoes_a_partial_change_in_lightness(align):
    X = clouds(0, low=0.2, high=0.5)
    model = Transfer(1.3 * X + 0.2, lightness=0.5, align=align, **STRICT)
    assert difference(model.inverse_transform(model.fit_transform(X)), X).mean() < 0.5 / 255


def test_lightness_goes_into_luts_and_gives_up_chroma_at_the_gamut(source):
    lut = Transfer(photo("flower"), n_colors=50, lightness=0).fit(source).to_lut(9)
    nodes = np.moveaxis(np.indices((9, 9, 9)), 0, -1) / 8
    assert difference(rgb2lab(lut), rgb2lab(nodes))[..., 0].max() < 0.05
    assert_allclose(lut[-1, -1, -1], 1, atol=1e-5)


def test_lightness_of_grey_and_of_bands():
    grey, bands = levels(clouds(0, (20, 20, 1))), clouds(0, (20, 20, 5))
    assert_array_equal(Transfer("uniform", lightness=0).fit_transform(grey), grey)
    with pytest.raises(ValueError, match="lightness needs grey or RGB"):
        Transfer("uniform", lightness=0, n_colors=9).fit_transform(bands)


def on_glass(picture, level, seed=0):
    glass = np.random.default_rng(seed).normal(level, 3, (60, *picture.shape[1:]))
    return np.vstack([picture, glass.clip(0, 255).astype(np.uint8)])


@pytest.mark.parametrize("more", [{}, {"regrain": 1, "lightness": 0.5}], ids=str)
@pytest.mark.parametrize(
    ("background", "level"),
    [("white", 244), ("black", 3), ([(0, 255, 0), "black"], (0, 252, 0)), ("#00ff00", (0, 252, 0))],
)
def test_backgrounds_shape_nothing_and_come_back_as_they_were(background, level, more):
    X, Y = levels(clouds(0, low=0.25, high=0.7)), levels(clouds(1, low=0.2, high=0.6))
    model = Transfer(on_glass(Y, level, 1), background=background, n_colors=40, **more)
    result = model.fit_transform(on_glass(X, level))
    assert_array_equal(result[40:], on_glass(X, level)[40:])
    bare = Transfer(Y, n_colors=40, **more).fit(X)
    assert_array_equal(model.displacements_, bare.displacements_)
    assert difference(result[:40], bare.transform(X)).mean() < 1


def test_tissue_fades_into_glass_with_no_seam():
    tissue = photo("immunohistochemistry")
    model = Transfer(tissue // 2, background="white", n_colors=50).fit(tissue / 255)
    ramp = np.linspace(tissue.mean(axis=(0, 1)) / 255, 1, 300)
    steps = np.diff(model.transform(ramp), axis=0) / np.diff(ramp, axis=0)
    assert 0 < steps.min() < steps.max() < 4
    assert_allclose(model.to_lut(33)[30:, 30:, 31, 2], 31 / 32)


@pytest.mark.parametrize("full", [1, 255, 65535])
def test_a_background_colour_serves_any_depth(source, reference, full):
    X = on_glass(source, (20, 200, 90)) * (full / 255)
    result = Transfer(reference, background=(20, 200, 90), n_colors=20).fit_transform(X)
    assert np.median(difference(result, X)[-60:]) == 0


@pytest.mark.parametrize("kind", ["glass", "masked", "transparent"])
def test_a_blank_tile_is_unchanged_and_shapes_no_barycenter(source, reference, kind):
    blank = {
        "glass": on_glass(source[:0], 240),
        "masked": np.ma.masked_array(source, True),
        "transparent": with_alpha(source, 0),
    }[kind]
    options = {"background": "white", "n_colors": 20}
    model = Transfer(reference, **options)
    assert_array_equal(np.asarray(model.fit_transform(blank)), np.asarray(blank))
    assert (model.converged_, model.score(blank)) == (True, 0)
    expected = (model := Normalizer(**options)).fit_transform([source, reference])
    results = [model.transform([blank])[0], Normalizer(**options).fit_transform([blank])[0]]
    first, *others = Normalizer(**options).fit_transform([blank, source, reference])
    assert_array_equal(others[0], expected[0])
    for result in (first, *results):
        assert_array_equal(np.asarray(result), np.asarray(blank))


@pytest.mark.parametrize("background", ["grey", (1, 2), "#fff", {"a": 1}, (np.nan, 0, 0)])
def test_a_bad_background_is_named(source, background):
    with pytest.raises(ValueError, match="background"):
        Transfer(source, background=background).fit(source)


@pytest.mark.parametrize("kind", [Transfer, Normalizer, ColorQuantizer])
def test_channel_axis_gives_the_result_of_channels_last(source, reference, kind):
    def run(X, Y, **more):
        return kind(n_colors=20, **more).fit_transform(X, Y)

    stack = np.array([source, source // 2])
    first = run(stack.transpose(0, 3, 1, 2), reference.transpose(2, 0, 1), channel_axis=1)
    assert_array_equal(first.transpose(0, 2, 3, 1), run(stack, reference))
    listed = run(list(stack.transpose(0, 3, 1, 2)), reference.transpose(2, 0, 1), channel_axis=0)
    assert_array_equal(listed, first)
    for X in (source, stack):
        grey = run(X[..., 0], reference[..., 0], channel_axis=None)
        assert_array_equal(grey, run(X[..., :1], reference[..., :1])[..., 0])
    assert_array_equal(
        run(pixels(source).T, pixels(reference).T, channel_axis=0).T, run(pixels(source), reference)
    )


def test_channel_axis_holds_for_masks_and_out(source, reference):
    X = np.ma.masked_greater(source.transpose(2, 0, 1), 170)
    model = Transfer(reference.transpose(2, 0, 1), channel_axis=0, n_colors=20).fit(X)
    result = model.transform(X, out=np.empty(X.shape, X.dtype))
    hidden = X.mask.any(axis=0)
    assert_array_equal(result.data[:, hidden], X.data[:, hidden])
    assert (result.data[:, ~hidden] != X.data[:, ~hidden]).any()
    with pytest.raises(ValueError, match="no channel_axis=3"):
        model.set_params(channel_axis=3).transform(X)


def test_torch_tensors_are_array_likes(source, reference):
    torch = pytest.importorskip("torch")
    X, Y = (torch.tensor(picture).permute(2, 0, 1) for picture in (source, reference))
    result = Transfer(Y, channel_axis=1, n_colors=20).fit_transform(X[None])
    assert_array_equal(
        result[0].transpose(1, 2, 0), Transfer(reference, n_colors=20).fit_transform(source)
    )


def test_a_flat_reference_is_warned_of():
    with pytest.warns(UserWarning, match="one flat colour.*strength"):
        Transfer(np.full((9, 9, 3), (200, 20, 20), np.uint8), n_colors=9).fit(clouds(0))


def test_sound_input_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        for X in (clouds(0, (40, 40, 30)), pixels(clouds(0, (20, 20, 30))), clouds(0) - 0.15):
            assert Transfer(X, n_colors=9).fit(X).converged_
        assert Transfer("uniform", data_range=(-1, 1), n_colors=9).fit(2 * clouds(0) - 1).converged_
