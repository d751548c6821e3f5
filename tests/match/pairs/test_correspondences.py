"""The geometry of an overlap, and the pairs of colours that are drawn from it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage.transform import ProjectiveTransform

from skregot._match.pairs._correspondences import concatenate_pairs, sample_pairs
from skregot._match.pairs._overlap import Overlap, same_view
from tests.match.pairs.sources import image_of


def noise(*shape):
    return np.random.default_rng(0).random(shape)


def pairs_of(source, reference, overlap=None, size=4096):
    first, second = image_of(source), image_of(reference)
    return sample_pairs(first, second, overlap or same_view(first.size, second.size), 0, size)


@pytest.mark.parametrize("seed", range(20))
def test_the_fractions_are_those_of_the_pixels_that_land_in_the_other_picture(seed):
    rng = np.random.default_rng(seed)
    matrix = np.eye(3) + rng.normal(size=(3, 3)) * [(0.4, 0.4, 80), (0.4, 0.4, 80), (2e-3, 2e-3, 0)]
    sizes = (300, 200), (240, 260)
    fractions = Overlap(matrix, *sizes).fractions()
    for fraction, way, own, other in zip(
        fractions, (matrix, np.linalg.inv(matrix)), sizes, sizes[::-1], strict=True
    ):
        centres = np.indices(own).reshape(2, -1).T + 0.5
        there = ProjectiveTransform(way)(centres)
        assert fraction == pytest.approx(
            ((there > 0) & (there < other)).all(axis=1).mean(), abs=0.005
        )


@pytest.mark.parametrize("shape", [(30, 40), (300, 400), (1, 9000), (9000, 1), (1, 1)])
def test_pairs_of_one_size_are_the_pixels_themselves_each_once(shape):
    picture = noise(*shape, 3)
    pairs = pairs_of(picture, picture / 2)
    assert_allclose(pairs.source, 2 * pairs.reference, atol=1e-6)
    assert len(np.unique(pairs.source, axis=0)) == len(pairs.source)
    assert 0.95 * min(np.prod(shape), 4096) <= len(pairs.source) <= 4096


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_finer_picture_is_averaged_over_the_pixels_of_the_coarser(factor):
    fine = noise(20 * factor, 30 * factor, 2)
    coarse = fine.reshape(20, factor, 30, factor, 2).mean(axis=(1, 3))
    for pairs in (pairs_of(fine, coarse), pairs_of(coarse, fine)):
        assert len(pairs.source) == 600
        assert_allclose(pairs.source, pairs.reference, atol=1e-6)


def test_only_the_overlap_is_sampled():
    scene = noise(50, 100, 3)
    shift = np.array([[1, 0, -40], [0, 1, 0], [0, 0, 1.0]])
    pairs = pairs_of(scene[:, :60], scene[:, 40:], Overlap(shift, (60, 50), (60, 50)))
    assert_allclose(pairs.source, scene[:, 40:60].reshape(-1, 3), atol=1e-6)
    assert_allclose(pairs.source, pairs.reference)


def test_the_patches_of_pooled_pictures_stay_apart():
    part = pairs_of(noise(8, 8, 3), noise(8, 8, 3))
    assert (
        np.unique(concatenate_pairs([part, part]).patches, return_counts=True)[1].tolist()
        == [16] * 8
    )
