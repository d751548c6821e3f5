"""Small generated datasets, whose true colours are known."""

import numpy as np

from benchmarks.datasets import SHAPE, camera, fruit, offsets, regions
from tests.pictures import levels


def noisy(rng, scenes):
    return levels(np.add(scenes, rng.normal(0, 0.008, np.shape(scenes))))


def fruits(n, seed=0):
    """Return pictures of fruit, whose class is its hue, and their labels."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 3
    return noisy(rng, [fruit(rng, label) for label in labels]), labels


def photographed(images, groups=None, seed=1):
    """Give each image, or each group of them, a random camera."""
    groups = np.arange(len(images)) if groups is None else groups
    rng = np.random.default_rng(seed)
    cameras = [camera(rng) for _ in range(max(groups) + 1)]
    return levels([cameras[k](image / 255) for image, k in zip(images, groups, strict=True)])


def on_backgrounds(backgrounds, n, seed=0):
    """Return pictures of a red disc, on each of these colours in turn."""
    rng = np.random.default_rng(seed)
    scenes = np.empty((n, *SHAPE))
    for k, scene in enumerate(scenes):
        scene[...] = backgrounds[k % len(backgrounds)] * (0.85 + 0.3 * regions(rng, 1.5, 0.5))
        scene[np.hypot(*offsets(rng)) < 7] = 0.7, 0.25, 0.2
    return noisy(rng, scenes)
