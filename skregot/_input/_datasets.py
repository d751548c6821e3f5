"""What several images are to each other: a dataset, groups, or exposures of one scene."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._fit._subsample import priority_sampled, some_of
from skregot._input._arrays import ArrayFrame
from skregot._input._containers import Batch, PicturesWithRanges
from skregot._input._reference import looks_like_targets
from skregot.color._curves import corresponding_knots, knots_of
from skregot.color._picture import Picture

GroupKey = tuple[Hashable, int, bytes | None]  # a label, a number of channels and a profile

_MOST_READ = 64  # images of a dataset, in `fit`
_MOST_POOLED = 64  # images of a group, that shape its map

_PAIRS_COMPARED = 5
_SAME_VIEW = 0.25  # the greatest dissimilarity between two thumbnails of one view
_OTHER_TONES = 0.15  # the relative change in tone, which is more than a fade or flicker makes


def is_dataset(batch: Batch, y: Any, groups: Any, image_shape: Any) -> bool:
    """Return True for images that have labels, groups or an `image_shape`."""
    if batch.is_table:
        return False
    has_labels = y is not None and looks_like_targets(y, batch, per_image=False)
    return has_labels or groups is not None or image_shape is not None


def check_groups(groups: Any, n_images: int) -> NDArray:
    """Return the label (n,) of each image."""
    labels = np.asarray(groups)
    if labels.shape != (n_images,):
        raise ValueError(
            f"groups must hold one label for each of the {n_images} images, but has the shape "
            f"{labels.shape}."
        )
    if any(label is None or label != label for label in labels.tolist()):
        raise ValueError("groups has a missing label. Give each such image a label of its own.")
    return labels


def members_of_groups(labels: NDArray, pictures: Sequence[Picture]) -> dict[GroupKey, list[int]]:
    """Return the indices of the images that share a map, in the sorted order of their labels."""
    members = defaultdict(list)
    names = labels.tolist()
    for index in labels.argsort(kind="stable").tolist():
        members[names[index], pictures[index].n_channels, pictures[index].icc].append(index)
    return members


def pooled_members(members: list[int], seed: int) -> list[int]:
    """Return those of a group's images to which its map is fitted."""
    return [members[k] for k in some_of(len(members), _MOST_POOLED, seed)]


def images_to_read(
    batch: Batch, weights: NDArray, labels: NDArray | None, seed: int, size: int | None = None
) -> tuple[NDArray, NDArray]:
    """Return the indices of the images that stand for a dataset in `fit`, and their new weights.

    At most `size` have a positive weight. Also read, with a weight of 0, are the images to which
    each group's map is fitted, and all the images of a small dataset.
    """
    n = len(weights)
    weights = priority_sampled(weights, np.random.default_rng(seed).random(n), size or _MOST_READ)
    is_read = (weights > 0) | (n <= _MOST_READ)
    if labels is not None:
        for members in members_of_groups(labels, batch.pictures).values():
            is_read[pooled_members(members, seed)] = True
    return np.flatnonzero(is_read), weights[is_read]


def need_own_maps(images: PicturesWithRanges) -> bool:
    """Return True if most neighbours in a list show one view, in evidently different tones.

    Tiles of one picture show different views, and the frames of one shot have nearly one tone.
    """
    if len(images.pictures) < 2 or any(picture.data.ndim == 2 for picture in images.pictures):
        return False
    firsts = some_of(len(images.pictures) - 1, _PAIRS_COMPARED, 0)
    return 2 * sum(_are_exposures(images.only([k, k + 1])) for k in firsts) >= len(firsts)


def _are_exposures(pair: PicturesWithRanges) -> bool:
    first, second = (ArrayFrame(*image[:2], None).thumbnail() for image in pair.one_by_one())
    if first.is_flat or second.is_flat or first.dissimilarity(second) > _SAME_VIEW:
        return False
    knots = knots_of(first)
    moved = corresponding_knots(second, first, knots)
    if moved is None:
        return False
    return bool(np.abs(moved - knots).mean() > _OTHER_TONES * np.abs(moved + knots).mean() / 2)
