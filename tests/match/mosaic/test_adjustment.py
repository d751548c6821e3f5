"""The joint solve on links that are made up, against dense least squares and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skregot._match.mosaic._adjustment import JointAdjustment, solve_graph
from skregot._match.mosaic._tiles import Link


@pytest.mark.parametrize("n_far", [1, 4])
@pytest.mark.parametrize("seed", range(3))
def test_the_graph_solve_is_that_of_dense_least_squares(seed, n_far):
    rng, n, size = np.random.default_rng(seed), 7, 4
    ends = np.array([*[(k, k + 1) for k in range(n - 1)], (0, 4), (0, 4), (5, 2)])
    terms, gaps = rng.normal(size=(len(ends), 9, size)), rng.normal(size=(len(ends), 9))
    ridge, start = rng.uniform(0.1, 1, size), rng.normal(size=(n, size))
    roots = np.tile(ridge**0.5, n)
    rows = [
        np.kron(np.eye(n)[i] - np.eye(n)[j], own) for (i, j), own in zip(ends, terms, strict=True)
    ]
    matrix, target = np.vstack([*rows, np.diag(roots)]), np.r_[gaps.ravel(), -roots * start.ravel()]
    grams, pulls = terms.swapaxes(1, 2) @ terms, np.einsum("lpk,lp->lk", terms, gaps)
    found = solve_graph(ends, grams, pulls, ridge, start, n_far)
    assert_allclose(found.ravel(), np.linalg.lstsq(matrix, target, rcond=None)[0], atol=2e-3)


def chain(changes, noise=0.0, n=1500, d=3):
    """Each picture shares colours of their own with the next."""
    rng, links = np.random.default_rng(0), []
    for k in range(len(changes) - 1):
        scene = rng.uniform(0.15, 0.8, (n, d))
        colors = np.array(
            [changes[k + side](scene + rng.normal(0, noise, (n, d))) for side in (0, 1)]
        )
        positions, patches = np.zeros((2, n, 2)), np.arange(n) // 16
        links.append(
            Link((k, k + 1), colors.astype("f4"), positions, patches, np.ones(n, "f4"), 0.3)
        )
    return links


def solved(links, tile_weights, n_rounds=6):
    maps = JointAdjustment(links, np.array(tile_weights, float), 1.0, False)
    for _ in range(n_rounds):
        maps.step_once()
    return maps


SCENE = np.random.default_rng(1).uniform(0.2, 0.75, (500, 3))


def test_an_anchor_reaches_the_far_end_of_a_long_chain():
    rng = np.random.default_rng(0)
    lights = [(1, 1), *zip(rng.uniform(0.6, 1.2, (59, 3)), rng.uniform(0.8, 1.25, 59), strict=True)]
    changes = [lambda x, gain=gain, gamma=gamma: gain * x**gamma for gain, gamma in lights]
    maps = solved(chain(changes, n=400), np.eye(60)[0], 4)
    assert (maps.mapped(0, SCENE) == SCENE).all()
    for k in (1, 30, 59):
        assert np.abs(maps.mapped(k, changes[k](SCENE)) - SCENE).mean() < 0.5 / 255


def test_noise_fades_no_picture_of_a_chain():
    """Regressing each on its neighbour would leave the last with 0.43 of its contrast."""
    maps = solved(chain([lambda x: x] * 13, noise=0.05, n=4000), np.eye(13)[0])
    assert maps.mapped(12, SCENE).std() == pytest.approx(SCENE.std(), rel=0.05)


@pytest.mark.parametrize("fraction", [0.5, 0.2])
def test_two_gains_meet_at_their_weighted_geometric_mean(fraction):
    maps = solved(chain([lambda x: x, lambda x: 0.25 * x]), (1 - fraction, fraction))
    assert_allclose(maps.mapped(0, SCENE), 0.25**fraction * SCENE, atol=1e-4)
    assert_allclose(maps.mapped(1, 0.25 * SCENE), 0.25**fraction * SCENE, atol=1e-4)


CHANGES = {
    "haze": (lambda x: x, lambda x: 0.35 * x + 0.55),
    "mixed channels": (lambda x: x, lambda x: x @ (0.7 * np.eye(3) + 0.1)),
    "values about zero": (lambda x: x - 0.5, lambda x: 2 * x - 0.3),
    "a faint signal on a high level": (lambda x: 0.5 + x / 100, lambda x: 0.45 + x / 40),
    "dark data": (lambda x: x / 300, lambda x: x**1.3 / 200),
    "a black channel": (lambda x: x * (1, 1, 0), lambda x: x**1.2 * (0.8, 0.7, 0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_other_kinds_of_change_are_undone(name):
    first, second = CHANGES[name]
    maps = solved(chain([first, second]), (1, 0), 10)
    errors = maps.mapped(1, second(SCENE)) - first(SCENE)
    assert np.abs(errors).mean() < 0.02 * first(SCENE)[:, 0].std()


def test_a_link_that_contradicts_the_rest_is_overruled():
    links = chain([lambda x: x] * 5)
    links += [link._replace(ends=(k, k + 2)) for k, link in enumerate(links[:3])]
    false = links[0]._replace(ends=(0, 4), colors=links[0].colors * np.float32([[[1]], [[0.8]]]))
    maps = solved([*links, false], np.eye(5)[0], 10)
    assert np.abs(maps.mapped(4, SCENE) - SCENE).mean() < 1 / 255
