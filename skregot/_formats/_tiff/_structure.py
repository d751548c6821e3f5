"""What each page of a TIFF is: a slice of some time point, a smaller copy of one, or neither."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skregot._formats._photo import Refusal
from skregot._formats._tiff._labels import (
    could_be_copy,
    is_label,
    is_label_page,
    looks_alike,
    size_of_page,
)
from skregot._formats._tiff._pages import ONLY_A_PREVIEW
from skregot._formats._tiff._series import PLAIN_KINDS, Image, Plane, read_images

_SCANNERS = "svs", "qpi", "ndpi", "bif", "philips"


@dataclass
class Slice:
    planes: list[Plane]  # its channels
    copies: list[list[Plane]] = field(default_factory=list)


class TimePoint(NamedTuple):
    position: int
    slices: list[Slice]


class Structure(NamedTuple):
    time_points: list[TimePoint]  # position by position
    labels: list[Image]  # and whatever else is not of the scene
    notes: list[str]

    @property
    def planes(self) -> list[Plane]:
        """Those of the scenes at their full size."""
        return [plane for _, slices in self.time_points for part in slices for plane in part.planes]


def read_structure(path: Path, tiff: Any) -> Structure:
    notes: list[str] = []
    images = read_images(path, tiff, is_label_page, notes)
    labels = list(filter(is_label, images))
    if len(labels) == len(images):  # then it is the very thing to be recoloured
        labels = []
    copies, others = _sorted_out([image for image in images if image not in labels], tiff)
    if not copies:
        raise Refusal(ONLY_A_PREVIEW)
    if others:
        notes.append(
            f"{pages_named([image.planes[0] for image in others])} taken for a label or the like, "
            "and not recoloured."
        )
    scenes = [image for image in images if image in copies]
    return Structure(_time_points(scenes, copies), labels + others, notes)


def pages_named(planes: list[Plane]) -> str:
    """Begin a sentence on some pages, which are counted from 1."""
    first = min(plane.page.index for plane in planes) + 1
    return f"Page {first} and {len(planes) - 1} more were" if planes[1:] else f"Page {first} was"


def _sorted_out(images: list[Image], tiff: Any) -> tuple[dict[Image, list[Image]], list[Image]]:
    """Return each scene with its smaller copies, and the images that are neither."""
    is_scan = any(getattr(tiff, f"is_{scanner}") for scanner in _SCANNERS)
    copies: dict[Image, list[Image]] = {}
    others = []
    largest: list[Image] = []  # the scenes that are larger than the image in hand
    for image in sorted(images, key=lambda image: (-_area(image), image.page.is_reduced)):
        if len(largest) < len(copies) and _is_lesser(image, next(reversed(copies))):
            largest = list(copies)
        if scene := _scene_of(image, largest, copies, is_scan):
            copies[scene].append(image)
        elif image.page.is_reduced or (largest and _is_beside(image, largest[0], copies, images)):
            others.append(image)
        else:
            copies[image] = []
    return copies, others


def _area(image: Image) -> int:
    return prod(size_of_page(image.page))


def _is_lesser(image: Image, other: Image) -> bool:
    return _area(image) < _area(other) or image.page.is_reduced


def _scene_of(
    image: Image, larger: list[Image], copies: dict[Image, list[Image]], is_scan: bool
) -> Image | None:
    """Return the scene of which an image is a smaller copy."""
    if image.level_of in copies and image.kind not in PLAIN_KINDS:
        return image.level_of
    index = image.planes[0].page.index
    fitting = [scene for scene in larger if could_be_copy(image, scene)]
    before = [scene for scene in fitting if scene.planes[0].page.index < index]
    if not fitting:
        return None
    scene = max(before, key=lambda s: s.planes[0].page.index) if before else fitting[0]
    is_stated = is_scan or image.page.is_reduced or "thumbnail" in image.name.lower()
    nearest = [scene, *copies[scene]][-1]
    return scene if is_stated or looks_alike(image.page, nearest.page) else None


def _is_beside(
    image: Image, slide: Image, copies: dict[Image, list[Image]], images: list[Image]
) -> bool:
    """A label that has no name is known by lacking the tiles, or the pyramid, of its slide."""
    if not slide.page.is_tiled or image.page.subifds or any(x.level_of is image for x in images):
        return False
    has_pyramid = bool(slide.page.subifds or copies[slide])
    return has_pyramid or not (image.page.is_tiled or slide.kind in PLAIN_KINDS)


def _time_points(scenes: list[Image], copies: dict[Image, list[Image]]) -> list[TimePoint]:
    """Plain pages with no axis of time are one sequence, however they were written."""
    sequences: dict[Any, list[list[Slice]]] = defaultdict(list)
    for scene in scenes:
        volumes = list(_volumes_of(scene))
        _attach([part for _, volume in volumes for part in volume], scene, copies[scene])
        is_plain = scene.kind in PLAIN_KINDS and not scene.has_time and len(scene.grid) == 1
        for position, volume in volumes:
            sequences[None if is_plain else (scene, position)].append(volume)
    sequences.get(None, []).sort(key=lambda volume: volume[0].planes[0].page.index)
    return [
        TimePoint(position, volume)
        for position, sequence in enumerate(sequences.values())
        for volume in sequence
    ]


def _volumes_of(image: Image) -> Iterator[tuple[int, list[Slice]]]:
    """Planes may be missing, where a recording was stopped or goes on in another file."""
    for position, time in np.ndindex(image.grid.shape[:2]):
        channels = (list(filter(None, planes)) for planes in image.grid[position, time])
        if volume := [Slice(planes) for planes in channels if planes]:
            yield position, volume


def _attach(slices: list[Slice], scene: Image, copies: list[Image]) -> None:
    """Deal out the pages of each size among a scene's slices."""
    by_size: dict[Any, list[list[Plane]]] = defaultdict(list)
    for copy in copies:
        for _, volume in _volumes_of(copy):
            by_size[copy.page.shape, copy.page.dtype] += [part.planes for part in volume]
    for groups in by_size.values():
        if len(groups) == len(scene.planes) > len(slices):  # a page for each, with no axes
            own = sorted((group[0] for group in groups), key=lambda plane: plane.page.index)
            twins = dict(zip(sorted(scene.planes, key=lambda p: p.page.index), own, strict=True))
            groups = [[twins[plane] for plane in part.planes] for part in slices]
        for index, group in enumerate(groups):
            slices[index * len(slices) // len(groups)].copies.append(group)
