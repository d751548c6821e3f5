"""The limits that the manual and the messages state, from both sides."""

import struct

import numpy as np
import pytest
import tifffile
from PIL import PngImagePlugin

from skregot import RegularizedOTColorTransfer, solve_transport
from skregot._formats._still import Request
from skregot._formats._tiff._document import Document
from skregot._utils._checks import check_lut_size
from skregot.io import imread
from skregot.transport._problem import build_problem
from skregot.transport._settings import Settings, check_settings
from skregot.transport._solve import _fits_in_memory

SETTINGS = Settings((1, 1, 1, 1), (1, 0), 2, 2, 4, "auto", 0, 1, 0)


def cloud(*shape):
    return np.random.default_rng(0).random(shape)


def test_an_image_has_up_to_64_channels():
    def fit(d):
        return RegularizedOTColorTransfer(cloud(4, 4, d) / 2, n_colors=4).fit(cloud(4, 4, d))

    assert fit(64).displacements_.shape == (4, 64)
    with pytest.raises(ValueError, match="limit of 64"):
        fit(65)


def test_a_lut_has_up_to_256_nodes_a_side():
    assert check_lut_size(256) == 256
    with pytest.raises(ValueError, match="limit of 256"):
        check_lut_size(257)


@pytest.mark.parametrize(("height", "said"), [(10_000, "damaged"), (10_001, "1,000,000,000")])
def test_a_header_may_claim_up_to_a_billion_pixels(tmp_path, height, said):
    with (path := tmp_path / "a.png").open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        header = struct.pack(">IIBBBBB", 100_000, height, 1, 0, 0, 0, 0)
        for name, content in ((b"IHDR", header), (b"IDAT", b"not Deflate"), (b"IEND", b"")):
            PngImagePlugin.putchunk(file, name, content)
    with pytest.raises(ValueError, match=said):
        imread(path)


def test_a_tiled_tiff_has_up_to_500_billion_pixels(tmp_path):
    def opened(height):
        shape, path = (height, 10**6), tmp_path / f"{height}.tif"
        empty = (b"" for _ in range(245 * 489))
        tifffile.imwrite(path, empty, shape=shape, dtype="u1", tile=(2048, 2048), compression=8)
        return Document.open(path, Request(None, 1))

    with opened(500_000).tiff as tiff:
        assert tiff.pages[0].size == 500 * 10**9
    with pytest.raises(ValueError, match="limit of 500,000,000,000"):
        opened(500_001)


@pytest.mark.parametrize(
    ("n", "m", "d", "fits"),
    [(1500, 2000, 1, True), (1500, 2001, 1, False), (1900, 400, 3, True), (1900, 401, 3, False)],
)
def test_the_dense_solver_takes_3_million_entries_and_an_order_of_8000(n, m, d, fits):
    # The order is n + m, and d more for each point of the side that has a penalty.
    problem = build_problem(cloud(n, d), cloud(m, d), np.ones(n), np.full(m, n / m), n, SETTINGS)
    assert _fits_in_memory(problem) == fits


@pytest.mark.parametrize(("solver", "stated"), [("auto", 200_000), ("frank-wolfe", 10_000)])
def test_the_default_number_of_iterations_is_the_docstrings(solver, stated):
    assert f"{stated:,}" in solve_transport.__doc__
    assert check_settings(vars(SETTINGS) | {"solver": solver, "max_iter": None}).max_iter == stated


def test_coordinates_of_up_to_1e30_do_not_overflow():
    X, Y = cloud(2, 12, 3)
    X[0] = 1
    assert solve_transport(1e30 * X, 1e30 * Y, lam=0).energy == pytest.approx(
        1e60 * solve_transport(X, Y, lam=0).energy
    )
    with pytest.raises(ValueError, match="would overflow"):
        solve_transport(2e30 * X, Y)


@pytest.mark.parametrize(("relative_energy", "is_zero"), [(0.8e-10, True), (1.2e-10, False)])
def test_an_energy_under_1e_10_of_the_scale_is_negligible(relative_energy, is_zero):
    X = np.linspace(0, 1, 50)[:, None]
    problem = build_problem(X, X, np.ones(50), np.ones(50), 50, SETTINGS)
    assert problem.is_negligible(relative_energy * 50 * problem.point_scale) == is_zero
