"""The compiled loops against plain NumPy."""

import pickle
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skregot import RegularizedOTColorTransfer
from skregot.color._data_range import DataRange
from skregot.color._gaussian_process import GaussianProcess
from skregot.color._kmeans import NearestColor
from skregot.color._map import (
    _TABULATE_FROM,
    ColorMap,
    MapApplier,
    _lattices,
    map_colors,
    map_picture,
)
from skregot.color._picture import Picture
from tests.pictures import clouds, levels
from tests.sweeps import sweep


def tetrahedral(lattice, colors):
    shape = np.array(lattice.table.shape[:3])
    positions = ((colors - lattice.origin) @ lattice.axes + lattice.offset).clip(0, shape - 1)
    cells = np.minimum(positions.astype(int), shape - 2)
    shifts = []
    for cell, fraction in zip(cells, positions - cells, strict=True):
        shifts.append(lattice.table[tuple(cell)].astype(float))
        for axis in np.argsort(-fraction):
            before = lattice.table[tuple(cell)]
            cell[axis] += 1
            shifts[-1] += fraction[axis] * (lattice.table[tuple(cell)] - before)
    trend = (colors - lattice.origin) @ lattice.trend if len(lattice.trend) else 0
    return (np.array(shifts) + trend)[:, : colors.shape[1]]


@pytest.mark.parametrize("d", sweep([3, 1, 2, 4, 5, 9], 2))
def test_the_lookup_is_tetrahedral_interpolation(d):
    rng = np.random.default_rng(d)
    anchors = rng.random((30, d)), rng.dirichlet(np.ones(30)), rng.normal(0, 0.1, (30, d))
    colors = rng.uniform(-0.5, 1.5, (700, d))
    result = map_colors(ColorMap(*anchors, "smooth"), colors)
    (process := GaussianProcess(*anchors)).fill()
    assert_allclose(result - colors, tetrahedral(process.lattice, colors), atol=1e-5)


@pytest.mark.parametrize(
    ("d", "dtype"), sweep([(3, "u1"), (1, "f8"), (3, "f4"), (2, "u2"), (6, "f8")], 2)
)
def test_a_few_pixels_get_the_bits_of_the_whole_lattice_from_a_part_of_it(d, dtype):
    rng, high = np.random.default_rng(d), 255
    anchors = rng.random((30, d)), rng.dirichlet(np.ones(30)), rng.normal(0, 0.1, (30, d))
    color_map, data_range = ColorMap(*anchors, "smooth"), DataRange(0, high, False, "float")
    pixels = rng.uniform(-20, 275, (4, 12, d)).clip(0, 255 if "u" in dtype else None).astype(dtype)
    pixels[0] = 100 + rng.random((12, d))
    parts, filled = np.empty_like(pixels), []
    _lattices.clear()
    for part, out in zip(pixels, parts, strict=True):
        map_picture(color_map, Picture(part, None, False, ""), data_range, out, 1)
        filled.append(np.mean(color_map.process(False).lattice.table[..., 0] != 0))
    assert filled[0] < 0.01 < 0.999 < filled[2]
    map_picture(color_map, Picture(pixels, None, False, ""), data_range, pixels_out := 0 * parts, 1)
    assert_array_equal(parts, pixels_out)


def test_a_model_keeps_its_lattice_among_a_hundred_others_but_not_in_its_pickle(monkeypatch):
    tiles = np.random.default_rng(0).integers(0, 256, (101, 3, 3, 3), np.uint8)
    models = [RegularizedOTColorTransfer(tiles[0], lam=0).fit(tile) for tile in tiles]
    stored = pickle.dumps(models[1])
    first = [model.transform(tiles[0]) for model in models]
    assert pickle.dumps(models[1]) == stored
    with monkeypatch.context() as patched:
        patched.setattr(GaussianProcess, "__init__", None)
        assert_array_equal([model.transform(tiles[0]) for model in models], first)
    assert_array_equal(models[1].fit(tiles[2]).transform(tiles[0]), first[2])
    lattice = weakref.ref(models[3]._map().process(False))
    del models
    _lattices.clear()
    assert lattice() is None


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_large_grey_picture_is_recoloured_as_its_parts_are(dtype):
    grey = levels(clouds(0, (600, 500, 1)), dtype)
    model = RegularizedOTColorTransfer("uniform", n_colors=20).fit(grey)
    assert grey.size > _TABULATE_FROM > grey.size / 2
    assert_array_equal(model.transform(grey), np.vstack(model.transform(np.split(grey, 2))))


@pytest.mark.slow
@pytest.mark.parametrize(("d", "n_spare"), [(1, 1), (3, 2), (4, 1), (5, 4), (8, 1)])
def test_channels_that_pass_through_do_not_disturb_the_others(d, n_spare):
    rng = np.random.default_rng(d)
    anchors = rng.random((30, d)), np.full(30, 1 / 30), rng.normal(0, 0.1, (30, d))
    color_map, pixels = ColorMap(*anchors, "smooth"), rng.random((500, d + n_spare))
    picture = Picture(pixels, None, False, "", n_spare=n_spare)
    map_picture(
        color_map, picture, DataRange(0, 1, False, "float"), out := np.empty_like(pixels), 1
    )
    expected = np.hstack([map_colors(color_map, pixels[:, :d]), pixels[:, d:]])
    assert_allclose(out, expected, atol=1e-6)


@pytest.mark.slow
def test_the_table_of_all_colours_changes_no_result(source):
    color_map = RegularizedOTColorTransfer("uniform", n_colors=20).fit(source)._map()
    picture, data_range = Picture(source, None, False, ""), DataRange(0, 255, True, "uint8")
    applier, (expected, out) = (
        MapApplier(color_map, picture, data_range, 0),
        np.empty((2, *source.shape), "u1"),
    )
    applier.apply(picture, expected, 1)
    applier.tabulate(10**9, 1)
    applier.apply(picture, out, 1)
    assert_array_equal(out, expected)


@pytest.mark.parametrize("d", [1, 3, 6])
def test_the_smooth_map_follows_a_smooth_field_between_its_anchors(d):
    def field(colors):
        return 0.1 * np.sin(3 * colors[:, :1]) + 0.3 * colors

    anchors, others = np.random.default_rng(0).random((2, 400, d)) * np.linspace(1, 0.3, d)
    color_map = ColorMap(anchors, np.full(400, 1 / 400), field(anchors), "smooth")
    assert np.abs(map_colors(color_map, others) - others - field(others)).mean() < 0.5 / 255


@pytest.mark.parametrize("d", [1, 3, 8])
@pytest.mark.parametrize("n_colors", [1, 5, 300])
def test_nearest_colour_is_exact_even_with_ties(d, n_colors):
    rng = np.random.default_rng(0)
    colors, points = rng.integers(0, 9, (n_colors, d)), rng.integers(-3, 12, (500, d))
    assert_array_equal(NearestColor(colors)(points), cdist(points, colors).argmin(axis=1))
