"""Which pairs of tiles are registered."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from skregot import OTBarycenterNormalizer
from skregot._match.mosaic._overlap_graph import loop_inconsistent
from skregot._match.mosaic._shortlist import (
    georeferenced_scores,
    groups_of,
    keypoint_votes,
    search_tile_pairs,
)
from skregot._match.pairs._overlap import Overlap
from skregot._match.pairs._registration import Features, features_of, root_sift
from skregot.color._picture import Georeference
from tests.match.pairs.sources import image_of
from tests.pictures import clouds, photo
from tests.tiles import cut, spoilt


def searched(corners):
    """Search among unit squares, by scores that are only roughly their overlaps."""
    tile_weights = (1 - np.abs(corners[:, None] - corners)).clip(0).prod(axis=2)
    scores = tile_weights + 0.01 * np.random.default_rng(0).random(tile_weights.shape)
    tried, found = [], []

    def compare(tile_pairs):
        tried.extend(tile_pairs)
        found.extend(new := [tile_pair for tile_pair in tile_pairs if tile_weights[tile_pair]])
        return new

    search_tile_pairs(sparse.csr_array(scores), compare)
    assert len(set(tried)) == len(tried)
    return tried, found


def grid(n_rows, n_columns, steps):
    return np.indices((n_rows, n_columns)).reshape(2, -1).T * steps


@pytest.mark.parametrize("side", [6, 18])
def test_a_grid_is_joined_with_a_few_tries_for_each_picture(side):
    tried, found = searched(grid(side, side, 0.6))
    assert not groups_of(side**2, found).any()
    assert len(tried) < 3 * side**2


def test_strips_are_joined_side_to_side_although_each_frames_best_are_in_its_own():
    _, found = searched(grid(4, 40, (0.7, 0.1)))
    across = {
        k for tile_pair in found if tile_pair[0] // 40 != tile_pair[1] // 40 for k in tile_pair
    }
    assert len(across) > 0.9 * 160
    assert len(found) < 8 * 160


def test_bursts_are_joined():
    assert not groups_of(90, searched(grid(1, 3, 0.95).repeat(30, axis=0))[1]).any()


def scores_of_squares(corners, sides):
    tiles = [
        SimpleNamespace(
            georeference=Georeference(32633, np.array([(side, 0, x), (0, side, y), (0, 0, 1.0)])),
            descriptor=SimpleNamespace(size=(1, 1)),
        )
        for (x, y), side in zip(corners, np.broadcast_to(sides, len(corners)), strict=True)
    ]
    return georeferenced_scores(tiles)


def test_scattered_scenes_are_scored_by_all_their_overlaps():
    rng = np.random.default_rng(0)
    corners, sides = rng.uniform(0, 20, (60, 2)), rng.choice([1, 1.3, 4], 60)
    ends = corners + sides[:, None]
    lengths = np.minimum(ends[:, None], ends) - np.maximum(corners[:, None], corners)
    expected = lengths.clip(0).prod(axis=2) / np.minimum.outer(sides, sides) ** 2 - np.eye(60)
    np.testing.assert_allclose(scores_of_squares(corners, sides).toarray(), expected, atol=1e-6)


@pytest.mark.parametrize("jitter", [0, 0.01])
@pytest.mark.parametrize("n_footprints", [1, 3, 12, 40])
def test_time_series_are_joined_by_a_few_scores_for_each_scene(n_footprints, jitter):
    corners = grid(1, n_footprints, min(0.9, 8 / n_footprints)).repeat(240 // n_footprints, axis=0)
    scores = scores_of_squares(corners + np.random.default_rng(0).normal(0, jitter, (240, 2)), 1)
    assert scores.nnz < 24 * 240
    found = []
    search_tile_pairs(scores, lambda pairs: found.extend(pairs) or pairs)
    assert not groups_of(240, found).any()


def test_the_strips_of_a_dense_survey_are_joined_side_to_side():
    scores, found = scores_of_squares(grid(4, 60, (0.7, 0.05)), 1), []
    search_tile_pairs(scores, lambda pairs: found.extend(pairs) or pairs)
    assert len({k for pair in found if pair[0] // 60 != pair[1] // 60 for k in pair}) > 0.75 * 240


def test_every_small_scene_is_scored_with_a_large_one_that_covers_them():
    scores = scores_of_squares([(0, 0), *grid(10, 10, 1.5)], [15, *[1] * 100])
    np.testing.assert_allclose(scores[[0]].toarray()[0, 1:], 1)


def test_a_pieces_most_votes_go_to_its_neighbours():
    pieces, _ = cut(photo("astronaut", 512), 4, 4)
    votes = keypoint_votes([features_of(image_of(piece)) for piece in spoilt(pieces)]).toarray()
    positions = grid(4, 4, 1)
    for own, row in enumerate(votes):
        assert np.abs(positions[row.argsort()[-2:]] - positions[own]).max() == 1


def test_pictures_without_features_have_no_votes():
    blank = features_of(image_of(np.zeros((40, 40, 3))))
    assert keypoint_votes([blank] * 3).nnz == 0


def test_an_overlap_that_the_triangles_contradict_is_dropped_and_no_other():
    corners = 100 * grid(2, 4, 0.6)

    def overlap(shift):
        return Overlap(
            np.array([(1, 0, -shift[0]), (0, 1, -shift[1]), (0, 0, 1.0)]), (100, 100), (100, 100)
        )

    shifts = {(i, j): corners[j] - corners[i] for i, j in combinations(range(8), 2)}
    true = {
        tile_pair: overlap(shift) for tile_pair, shift in shifts.items() if abs(shift).max() < 100
    }
    assert loop_inconsistent(true) == set()
    assert loop_inconsistent(true | {(0, 2): overlap((5, 10))}) == {(0, 2)}
    row = {tile_pair: true[tile_pair] for tile_pair in ((0, 1), (1, 2))}
    assert loop_inconsistent(row | {(0, 2): overlap((5, 10))}) == set()  # there is no telling which


def rounds_of(scores, overlapping):
    rounds = []
    search_tile_pairs(
        sparse.csr_array(scores), lambda pairs: rounds.append(pairs) or overlapping(pairs)
    )
    return rounds


def test_a_tile_tries_its_best_four_and_then_two_more_in_each_of_eight_rounds():
    scores = np.zeros((40, 40))
    scores[0, 1:] = np.arange(39, 0, -1)
    rounds = rounds_of(scores, lambda pairs: pairs)
    assert [len(pairs) for pairs in rounds] == [4] + [2] * 8
    assert [other for pairs in rounds for _, other in pairs] == list(range(1, 21))


def test_a_poor_candidate_is_not_tried_once_a_chain_joins_it():
    def is_tried(score):
        scores = np.eye(8, k=1)
        scores[0, [2, 3, 4, 7]] = 0.9, 0.8, 0.7, score
        rounds = rounds_of(scores, lambda pairs: [(i, j) for i, j in pairs if j == i + 1])
        return (0, 7) in rounds[-1]

    assert is_tried(0.15)
    assert not is_tried(0.07)


def test_votes_are_those_of_a_ratio_test_against_the_25th_nearest():
    rng = np.random.default_rng(0)
    common = rng.gamma(1, 30, (100, 8))
    counts = [
        (common * rng.uniform(0.5, 1.5, common.shape)).clip(1, 255).astype("u1") for _ in range(3)
    ]
    features = [Features((1, 1), None, np.zeros((100, 2)), own) for own in counts]
    vectors, owners = root_sift(np.vstack(counts)), np.arange(300) // 100
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=2)
    matched = (distances <= 0.6 * np.sort(distances)[:, [24]]) & (owners[:, None] != owners)
    votes = (matched / np.maximum(matched.sum(axis=1, keepdims=True), 1)).reshape(3, 100, 3, 100)
    expected = votes.sum(axis=(1, 3))
    np.testing.assert_allclose(keypoint_votes(features).toarray(), expected + expected.T, rtol=0.02)


@pytest.mark.parametrize(("n_images", "n_links"), [(10, 45), (11, 19)])
def test_up_to_ten_images_are_all_compared(n_images, n_links):
    images = [gain * clouds(0, (12, 12, 1)) for gain in np.linspace(0.5, 1, n_images)]
    assert OTBarycenterNormalizer(match="pixels").fit(images).overlap_.nnz == 2 * n_links
