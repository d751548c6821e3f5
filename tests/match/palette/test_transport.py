"""Alignment: right at any exposure, for transfer and normalisation."""

from itertools import permutations

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage.color import rgb2lab

from benchmarks.known import CHANGES, PEERS, psnr
from benchmarks.methods import METHODS
from skregot import OTBarycenterNormalizer as Normalizer
from skregot import RegularizedOTColorTransfer
from skregot import RegularizedOTColorTransfer as Transfer
from skregot._match.palette import _transport
from skregot._match.palette._transport import _with_spread_floor
from skregot.color._curves import match_quantiles
from skregot.color._gaussian_transport import (
    Moments,
    gaussian_barycenter,
    moments,
    monge_kantorovich_map,
)
from skregot.color._palette import Palette, weighted
from skregot.metrics import palette_distance
from tests.pictures import clouds, difference, exposed, levels, photo, pixels, spread
from tests.sweeps import sweep
from tests.transport.reference import Reference


def random_palette(seed, d=3):
    rng = np.random.default_rng(seed)
    return Palette(rng.random((200, d)) @ rng.random((d, d)), rng.dirichlet(np.full(200, 5)))


@pytest.mark.parametrize("d", [1, 3, 5])
def test_the_affine_map_and_the_mean_agree_with_pot(d):
    palette = random_palette(0, d)
    own, target = moments(palette), moments(random_palette(1, d))
    matrix, shift = ot.gaussian.bures_wasserstein_mapping(own[0], target[0], own[1], target[1])
    assert_allclose(
        monge_kantorovich_map(palette, target, 0), palette.colors @ matrix + shift, atol=1e-6
    )
    weights = np.array([0.3, 0.7])
    parts = map(np.array, zip(own, target, strict=True))
    expected = Moments(*ot.gaussian.bures_wasserstein_barycenter(*parts, weights))
    for ours, theirs in zip(gaussian_barycenter([own, target], weights), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


def test_curves_recover_a_gamma_in_each_channel():
    colors, masses = np.random.default_rng(0).random((500, 3)), np.full(500, 1 / 500)
    target = colors ** (0.7, 1, 1.8)
    assert (
        difference(match_quantiles(Palette(colors, masses), Palette(target, masses)), target).mean()
        < 0.003
    )


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_known_answers_are_level_with_the_best_peer(change):
    pictures = [photo(name, 160) for name in ("china", "astronaut", "coffee", "chelsea")]
    scores = {
        name: psnr(METHODS[name], CHANGES[change], pictures)
        for name in ("skregot", "skregot, strict", *PEERS)
    }
    best = max(scores[name] for name in PEERS)
    assert scores["skregot"] > best - (1 if change == "exposure" else 0.3), scores
    if change != "pan":  # where a strict match brings in what only the reference shows
        assert scores["skregot, strict"] >= best, scores


@pytest.mark.parametrize("interpolation", ["smooth", "nearest"])
def test_exposure_contrast_and_depth_do_not_matter(source, reference, interpolation):
    def result(X, Y):
        return Transfer(Y, interpolation=interpolation).fit_transform(X).clip(0, Y.max())

    expected = result(source / 255, reference / 255)
    for X in (source / 2550, source / 1000 + 0.6):
        assert difference(result(X, reference / 255), expected).mean() < 1 / 255
    twelve = result(16 * source.astype(np.uint16), 16 * reference.astype(np.uint16))
    assert difference(twelve / 4080, expected).mean() < 1 / 255


@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_a_gain_is_undone_in_any_number_of_channels_and_back(d):
    Y = pixels(clouds(0, (40, 50, d)))
    model = Transfer(Y, n_colors=100)
    assert difference(model.fit_transform(X := 0.1 * Y + 0.02), Y).max() < 1 / 255
    assert difference(model.inverse_transform(Y), X).max() < 1 / 255
    assert model.score(X) == pytest.approx(-4 * 4 * 9, rel=0.05)  # nudges of 4 grow to 40


def test_a_lut_holds_the_alignment():
    truth = photo("coffee")
    lut = Transfer(truth).fit(truth / 255 / 4).to_lut(65)
    assert_allclose(lut[12, 6, 3], (0.75, 0.375, 0.1875), atol=0.01)


def test_the_plan_is_certified_for_the_aligned_clouds(source, reference, monkeypatch):
    calls, transport = [], _transport.transport
    monkeypatch.setattr(
        _transport, "transport", lambda *a, **k: calls.append(a) or transport(*a, **k)
    )
    model = Transfer(reference, n_colors=25, tol=1e-3).fit(source // 4)
    X, Y, a, b, _ = calls[-1]
    assert_allclose(a @ X, b @ Y)
    optimum = Reference(X, Y, a, b, model.kappa_, (model.lam, 0)).optimum()
    assert model.lower_bound_ <= optimum <= model.energy_ <= optimum * 1.001


@pytest.mark.parametrize(
    ("parameters", "aligns"),
    [
        ({}, True),
        ({"kappa": 1.5, "lam": 0}, True),
        ({"kappa": 1, "lam": (0, 1e-4)}, True),
        ({"kappa": 1, "lam": 0}, False),
        ({"kappa": (1, 1, 1, 1), "lam": (0, 0)}, False),
        ({"mass": "uniform"}, False),
    ],
)
def test_auto_spares_plain_transport_and_the_papers_masses(source, reference, parameters, aligns):
    auto, same, other = (
        Transfer(reference, n_colors=20, align=align, **parameters).fit_transform(source)
        for align in ("auto", aligns, not aligns)
    )
    assert_array_equal(auto, same)
    assert (auto != other).any()


def test_a_borrowed_look_is_as_colourful_as_its_reference():
    def chroma(picture):
        return np.sqrt(rgb2lab(picture)[..., 1:].var(axis=(0, 1)).sum())

    for first, second in (("rocket", "china"), ("coffee", "astronaut"), ("china", "chelsea")):
        result = Transfer(photo(second)).fit_transform(photo(first))
        assert chroma(result) == pytest.approx(chroma(photo(second)), rel=0.2)


@pytest.mark.parametrize("gain", [1, 0.25])
def test_what_a_loose_plan_leaves_out_does_not_pull_the_alignment(gain):
    truth = photo("chelsea")
    blocked = truth.copy()
    blocked[:33, :48] = np.random.default_rng(0).normal((20, 70, 200), 5, (33, 48, 3))
    dim = exposed(truth, gain * np.array([0.9, 1, 1.05]), 1)
    loose = Transfer(blocked, kappa=1.15, lam=3e-3).fit_transform(dim)
    assert difference(loose, truth).mean() < 8
    assert difference(Transfer(blocked).fit_transform(dim), truth).mean() > 12


def night(name):
    """References that are mostly of one colour, with or without grain."""
    if name == "stars":
        return photo("hubble_deep_field", 450)[::3, ::3]
    picture = levels(np.random.default_rng(0).normal(0.06, 0.015, (100, 128, 3)))
    picture[:15] = photo("coffee")[40:55]
    return 255 - picture if name == "paper" else picture


@pytest.mark.parametrize("kappa", sweep([1.3, 3]))
@pytest.mark.parametrize("channels", [slice(3), slice(1, 2)], ids=["colour", "grey"])
@pytest.mark.parametrize("look", sweep(["stars", "street", "paper"]))
def test_a_loose_plan_does_not_shrink_a_picture_into_one_colour(look, channels, kappa):
    Y = night(look)[..., channels]
    for name in ("astronaut", "chelsea"):
        X = photo(name)[..., channels]
        loose = Transfer(Y, kappa=kappa, lam=3e-3, n_colors=100).fit_transform(X)
        assert loose.std() > 0.5 * Transfer(Y, n_colors=100).fit_transform(X).std()


def test_one_dim_scene_beside_a_bright_intruder_stays_dim():
    truth = exposed(photo("astronaut"), 0.3, 1)
    blocked = truth.copy()
    blocked[:40, :45] = np.random.default_rng(0).normal((245, 245, 120), 2, (40, 45, 3))
    result = Transfer(blocked, kappa=1.15, lam=3e-3).fit_transform(exposed(truth, 2, 1))
    assert difference(result, truth).mean() < 2


def test_the_order_of_the_images_does_not_matter():
    images = [photo("china", 48), exposed(photo("china", 48), 2.5, 1), photo("coffee", 40)]
    weights = np.array([0.1, 0.7, 0.7])
    expected = Normalizer(n_colors=40, weights=weights).fit_transform(images)
    for order in map(list, permutations(range(3))):
        model = Normalizer(n_colors=40, weights=weights[order])
        for k, result in zip(order, model.fit_transform([images[k] for k in order]), strict=True):
            assert_array_equal(result, expected[k])


@pytest.mark.parametrize("gains", [(16, 10, 1.4), (1, 0.5, 0.05)])
def test_a_list_a_stack_and_a_later_transform_share_one_range(source, gains):
    stack = np.array([source * np.float32(gain) for gain in gains])
    model = Normalizer(n_colors=40)
    expected = model.fit_transform(stack)
    assert expected[2].mean() == pytest.approx(stack.mean(), rel=0.01)
    assert_array_equal(model.transform(stack[2:])[0], expected[2])
    assert_array_equal(model.fit_transform(list(stack)), expected)
    assert_array_equal(model.transform([stack[2]])[0], expected[2])
    pooled = Transfer(source, n_colors=40)
    assert_array_equal(pooled.fit_transform(list(stack)), pooled.fit_transform(stack))


@pytest.mark.parametrize("kappa", [1, 1.3, 2])
def test_dark_frames_and_loose_kappas_are_normalised_without_fading(source, kappa):
    shots = [exposed(source, gain, 1) for gain in (1, 0.5, 0.15)]
    results = Normalizer(n_colors=60, kappa=kappa).fit_transform(shots)
    assert spread(results) < 0.05 * spread(shots)
    assert palette_distance(results[2], exposed(source, 0.55, 1)) < 2


@pytest.mark.parametrize(
    ("kept", "distance", "is_restored"),
    [(0.4, 0.15, False), (0.4, 0.3, True), (0.2, 0.15, True), (0.2, 0.06, False)],
)
def test_lost_contrast_is_restored_unless_the_match_is_close(kept, distance, is_restored):
    palette = weighted(np.random.default_rng(0).random((50, 3)), np.ones(50))
    ends = kept * palette.colors
    assert (
        _with_spread_floor(ends, palette.colors, palette, palette, distance) != ends
    ).any() == is_restored


def test_a_loose_kappa_refits_to_four_rough_plans(monkeypatch, source, reference):
    tols, solve = [], _transport.transport
    monkeypatch.setattr(
        _transport, "transport", lambda *a, **k: tols.append(a[4].tol) or solve(*a, **k)
    )
    RegularizedOTColorTransfer(reference, kappa=1.5, n_colors=30, tol=1e-3).fit(source)
    assert tols == [0.02] * 4 + [1e-3]
