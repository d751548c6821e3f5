"""The barycenter of a part of a large set."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.tissue import psnr
from skregot import OTBarycenterNormalizer as Normalizer
from skregot._fit._subsample import priority_sampled
from skregot._match.strategies import _barycenter
from skregot._match.strategies._stain import StainStrategy
from skregot.io import imread, normalize_files
from tests.formats.files import save
from tests.pictures import difference, exposed, photo, spread


def shots(n, name="coffee", size=40):
    gains = np.random.default_rng(0).uniform(0.5, 1, (n, 3))
    return np.stack([exposed(photo(name, size), gain, 1) for gain in gains])


@pytest.mark.parametrize("more", [{}, {"align": False}, {"match": "range"}])
def test_a_few_images_shape_the_barycenter_and_all_are_normalised(more, monkeypatch):
    strategy = StainStrategy if "match" in more else _barycenter.BarycenterStrategy
    find, sizes = strategy._barycenter, []
    monkeypatch.setattr(
        strategy, "_barycenter", lambda *args: sizes.append(len(args[1])) or find(*args)
    )
    X, model = shots(10), Normalizer(subsample=3, n_colors=80, **more)
    result = model.fit_transform(X)
    assert sizes == [3]
    assert len(model.source_palettes_) == len(model.to_lut(2)) == 10
    assert spread(result) < 0.2 * spread(X)
    assert_array_equal(model.transform(X), result)


def test_the_seed_picks_them_whatever_their_order():
    X = shots(8)
    first, backwards, other = (
        Normalizer(subsample=2, n_colors=30, random_state=seed).fit_transform(images)
        for seed, images in ((0, X), (0, X[::-1]), (1, X))
    )
    assert_array_equal(first, backwards[::-1])
    assert difference(first, other).mean() > 1


def test_a_subsample_that_holds_the_anchor_gives_its_barycenter():
    X, anchored = shots(6), {"weights": [1, 0, 0, 0, 0, 0]}
    whole, quick = Normalizer(**anchored), Normalizer(subsample=2, n_jobs=2, **anchored)
    scores = [np.mean([psnr(own, X[0]) for own in m.fit_transform(X)[1:]]) for m in (whole, quick)]
    assert max(map(len, quick.source_palettes_)) == 400
    assert_array_equal(quick.palette_, whole.palette_)
    assert scores[1] > scores[0] - 0.5
    assert_array_equal(quick.transform(X), quick.fit_transform(X))


def test_room_for_all_changes_nothing():
    X = shots(4)
    assert_array_equal(*(Normalizer(subsample=k, n_colors=30).fit_transform(X) for k in (None, 4)))


@pytest.mark.parametrize("seed", range(3))
def test_images_with_no_weight_or_no_colours_take_no_place(seed):
    X = np.ma.masked_array(shots(6))
    X[3:] = np.ma.masked
    model = Normalizer(subsample=1, weights=[0, 1, 0, 1, 1, 1], n_colors=30, random_state=seed)
    assert difference(model.fit_transform(X)[1].data, X[1].data).max() <= 1


@pytest.mark.parametrize("seed", range(3))
def test_nor_do_blank_slides(seed):
    glass = np.random.default_rng(0).integers(240, 243, (6, 40, 40, 3), np.uint8)
    X = [photo("immunohistochemistry", 40), *glass]
    model = Normalizer(subsample=1, match="range", n_colors=30, random_state=seed).fit(X)
    assert_array_equal(model.palette_, model.source_palettes_[0])


def test_the_weights_of_a_subsample_are_nearly_unbiased():
    weights = np.array([20, 4, 2, *[1] * 14]) / 40
    draws = np.random.default_rng(0).random((400, 17))
    drawn = np.array([priority_sampled(weights, own, 8) for own in draws])
    assert (np.count_nonzero(drawn, axis=1) == 8).all()
    assert_allclose(drawn.mean(axis=0), weights, atol=0.015)


@pytest.mark.parametrize("n_colors", [30, 400])
def test_files_get_the_results_of_arrays(tmp_path, n_colors):
    X, options = shots(5), {"subsample": 2, "n_colors": n_colors}
    for index, image in enumerate(X):
        save(tmp_path / f"{index}.png", image)
    results = [imread(r.output) for r in normalize_files(tmp_path, tmp_path / "out", **options)]
    assert_array_equal(results, Normalizer(**options).fit_transform(X))


@pytest.mark.parametrize("size", [0, 0.5, True])
def test_subsample_is_a_count(size):
    with pytest.raises(ValueError, match="subsample must be a whole number"):
        Normalizer(subsample=size).fit(shots(2))


@pytest.mark.slow
def test_each_further_image_costs_little_more_than_its_palette_and_displacements():
    X, peaks = shots(140, size=64), []
    for images in (X[:4], X[:40], X):  # the first loads the kernels
        tracemalloc.start()
        model = Normalizer(subsample=4).fit(images)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    stored = model.source_palettes_[0], model.source_masses_[0], model.displacements_[0]
    assert (peaks[2] - peaks[1]) / 100 < 1.6 * sum(part.nbytes for part in stored)


@pytest.mark.filterwarnings("error")
def test_a_large_set_is_told_of_subsample(monkeypatch):
    monkeypatch.setattr(_barycenter, "_LARGE_SET", 3)
    with pytest.warns(UserWarning, match="subsample=50"):
        Normalizer(n_colors=9).fit(shots(3))
    Normalizer(n_colors=9).fit(shots(2))
    Normalizer(n_colors=9, subsample=3).fit(shots(3))
