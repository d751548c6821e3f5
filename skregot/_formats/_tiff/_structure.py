"""What each page of a TIFF is: a slice of a time point, a pyramid level of one, or a label.

It starts from tifffile's series, and corrects them where makers' files depart from their format.
"""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from PIL import Image as PillowImage

from skregot._formats._still import Refusal
from skregot._formats._tiff._pages import (
    LABELS,
    ONLY_A_PREVIEW,
    directory,
    has_same_shape,
    names_a_label,
)

_POSITION, _TIME, _DEPTH, _CHANNEL = range(4)
_UNNAMED_AXES = "IQ"
# Series that tifffile made up from the pages' shapes, or from the calls that wrote them.
PLAIN_KINDS = "generic", "uniform", "shaped"
_DESCRIBED_KINDS = "ome", "imagej", "lsm", "micromanager"
_MOST_PLANES = 2**22  # in a set of files. A damaged index can claim any number.
_AXES_UNREAD = (
    "Its axes are described in another file, or in a way that could not be read, so its pages "
    "were taken as points in time."
)


@dataclass(frozen=True)
class Plane:
    """One 2-D image of a TIFF, by its tifffile page."""

    page: Any
    number: int = 0  # some stacks store their later planes behind the first, with no directory


@dataclass(eq=False)
class Image:
    """A series, or one of its levels."""

    grid: NDArray  # of a Plane or None, for each position, time, depth and channel
    name: str = ""
    kind: str = "generic"  # tifffile's word for the convention that it follows
    has_time: bool = False  # as an axis that the file names so
    level_of: "Image | None" = None

    @cached_property
    def planes(self) -> list[Plane]:
        return [plane for plane in self.grid.flat if plane]

    @property
    def page(self) -> Any:
        """The page whose tags speak for all of them."""
        return self.planes[0].page.keyframe


class _Alone(io.BufferedReader):
    """tifffile opens the other files of a set only beside a file that has a descriptor."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


def open_tiff(path: Path) -> Any:
    """Open a file with all the tags of all its pages at hand."""
    import tifffile

    tiff = tifffile.TiffFile(path, name=_name_of(path), is_scanimage=False)
    tiff.pages.useframes = False
    tiff.pages.cache = True
    return tiff


def read_images(
    path: Path, tiff: Any, stands_alone: Callable[[Any], bool], notes: list[str]
) -> list[Image]:
    """Return every page that is no mask in some image, in the order of the file.

    tifffile would group a page that `stands_alone` with any others of its size.
    """
    _check_chain(path, tiff)
    pages = {page.offset: page for page in tiff.pages if not page.keyframe.is_mask}
    grouped = {offset: page for offset, page in pages.items() if not stands_alone(page.keyframe)}
    # Working out the series makes tifffile drop tags, so it gets a file of its own.
    with _Alone(io.FileIO(path)) as file:
        try:
            with type(tiff)(file, name=_name_of(path)) as scratch_tiff:
                images = list(_images_of(scratch_tiff.series, grouped))
        except Refusal:
            raise
        except Exception:  # each convention has its own ways to be broken
            images = []
    is_described = any(getattr(tiff, f"is_{kind}") for kind in _DESCRIBED_KINDS)
    if len(grouped) > 1 and is_described and all(x.kind in PLAIN_KINDS for x in images):
        notes.append(_AXES_UNREAD)
    placed = {plane.page.offset for image in images for plane in image.planes}
    for offset in pages.keys() - placed:
        images.append(Image(np.full((1, 1, 1, 1), Plane(pages[offset]))))
    stated = tiff.imagej_metadata.get("images", 1) if tiff.is_imagej else 1
    if sum(len(image.planes) * image.page.samplesperpixel for image in images) < stated:
        raise ValueError("it ends before its pixels do")
    return sorted(images, key=lambda image: image.planes[0].page.index)


def _check_chain(path: Path, tiff: Any) -> None:
    """tifffile takes a file that is cut short for one with fewer pages."""
    if not tiff.pages or not tiff.pages.first.shape:
        raise ValueError("it has no image directory")
    if not tiff.is_ndpi:
        with path.open("rb") as file:
            following = directory(file, tiff.pages[-1].offset).next
        if following and all(page.offset != following for page in tiff.pages):
            raise ValueError("its chain of pages is broken")


def _name_of(path: Path) -> str:
    """By its extension tifffile would expect NDPI's long offsets, which only large files need."""
    is_short = path.suffix.lower() == ".ndpi" and path.stat().st_size < 2**32
    return path.stem if is_short else path.name


def _images_of(all_series: list[Any], pages: dict[int, Any]) -> Iterator[Image]:
    for series in all_series:
        full = None
        for level in series.levels:
            # Inner pages go with the page that holds them.
            if not level.keyframe.is_subifd and (image := _image_of(level, pages)).planes:
                image.level_of, full = full, full or image
                yield image


def _image_of(series: Any, pages: dict[int, Any]) -> Image:
    if series.keyframe.imagedepth > 1 or (series.is_truncated and not series.keyframe.is_final):
        raise Refusal("It holds several frames on one page. Split it into a file for each.")
    if series.size > _MOST_PLANES * series.keyframe.size:
        raise ValueError("it claims too many planes")
    if series.is_truncated:
        count = series.size // series.keyframe.size
        first = pages.get(series.keyframe.offset)
        planes = [None if first is None else Plane(first, k) for k in range(count)]
    else:
        found = (None if page is None else pages.get(page.offset) for page in series)
        planes = [None if page is None else Plane(page) for page in found]
    axes = series.axes
    shape = list(series.shape)
    while shape and prod(shape) > len(planes):  # the last axes lie within a page
        axes = axes[:-1]
        shape = shape[:-1]
    if prod(shape) != len(planes):
        axes = "I"
        shape = [len(planes)]
    meanings = [_meaning(axis, axes, series.kind) for axis in axes]
    grid = np.array(planes, object).reshape(shape).transpose(np.argsort(meanings, kind="stable"))
    sizes = [prod(n for n, m in zip(shape, meanings, strict=True) if m == k) for k in range(4)]
    return Image(grid.reshape(sizes), str(series.name), series.kind, "T" in axes)


def _meaning(axis: str, axes: str, kind: str) -> int:
    """Angles, wavelengths and the like count as depth: their differences are to be kept."""
    if axis in _UNNAMED_AXES:
        return _POSITION if "T" in axes else _TIME
    if axis in "RMJK" or (axis == "P" and kind != "ome"):  # OME's P is a phase
        return _POSITION
    return {"T": _TIME, "V": _TIME, "C": _CHANNEL, "S": _CHANNEL}.get(axis, _DEPTH)


NDPI_LENS = 65421  # negative for the photograph of the glass, and for the map of it
_QPI_TYPE = re.compile(r"<ImageType>\s*(\w+)")
_DECODED_BYTES = 2**26
_ALIKE = 0.8  # a correlation
_COARSE = 16  # a side, in pixels


def is_label_page(page: Any) -> bool:
    """Tell whether a page calls itself a label, or a view of the whole glass."""
    if page.is_ndpi:
        return bool(page.tags.valueof(NDPI_LENS, 0) < 0)
    if page.is_qpi and (stated := _QPI_TYPE.search(page.description)):
        return stated[1].lower() in LABELS
    if page.parent.is_scn:
        return page.index in _leica_overviews(page.parent.pages.first.description)
    if not names_a_label(page.description):
        return False
    # Anyone may have written that word, so the page has to stand out as well.
    pages = page.parent.pages
    if page.index == 0:
        return any(other.keyframe.imagewidth > page.imagewidth for other in pages)
    return bool(page.is_reduced or size_of_page(page) != size_of_page(pages.first))


def is_label(image: Image) -> bool:
    """Return True if an image is a slide's label, macro or overview, and not a scene."""
    page = image.page
    if image.level_of and image.kind not in PLAIN_KINDS:
        return is_label(image.level_of)
    # tifffile names these formats' last pages by their place, whatever they are.
    knows_better = page.is_tiled or _QPI_TYPE.search(page.description)
    is_misnamed = image.kind in ("svs", "qpi") and knows_better
    words = re.findall("[a-z]+", image.name.lower())
    is_named = words[-2:] in [[word, "image"] for word in LABELS] or " ".join(words) in LABELS
    return is_label_page(page) or (is_named and not is_misnamed)


def could_be_copy(image: Image, scene: Image) -> bool:
    """Return True if an image's size and shape are those of a pyramid level of the scene."""
    small = size_of_page(image.page)
    large = size_of_page(scene.page)
    is_smaller = small[0] < large[0] and small[1] < large[1]
    return (is_smaller or image.page.is_reduced) and has_same_shape(small, large)


def looks_alike(small: Any, large: Any) -> bool:
    """Compare the pixels of two pages. If that cannot be done, their shapes have to suffice."""
    if large.nbytes > _DECODED_BYTES or min(size_of_page(small)) < _COARSE:
        return True
    try:
        first = _grey(small)
        second = _grey(large)
    except Exception:  # it is told when the page is read
        return True
    rows, columns = (np.arange(n) * m // n for n, m in zip(first.shape, second.shape, strict=True))
    pairs = (first, second[np.ix_(rows, columns)]), (_coarse(first), _coarse(second))
    return any(_is_correlated(*pair) for pair in pairs)


def size_of_page(page: Any) -> tuple[int, int]:
    """Return the (width, height) of a tifffile page."""
    return page.imagewidth, page.imagelength


@lru_cache(maxsize=1)
def _leica_overviews(description: str) -> set[int]:
    """Return the pages of the images whose view is all of their collection's."""
    return {
        int(level.get("ifd", -1))
        for collection in ElementTree.fromstring(description)
        for image in collection
        for view in image.iterfind("{*}view")
        if all(view.get(side) == collection.get(side) for side in ("sizeX", "sizeY"))
        for level in image.iterfind("{*}pixels/{*}dimension")
    }


def _grey(page: Any) -> NDArray:
    pixels = page.asarray(maxworkers=1).reshape(page.shaped)
    return np.nan_to_num(pixels.mean(axis=(0, 1, 4), dtype=np.float32))


def _coarse(grey: NDArray) -> NDArray:
    size = _COARSE, _COARSE
    return np.asarray(PillowImage.fromarray(grey).resize(size, PillowImage.Resampling.BOX))


def _is_correlated(first: NDArray, second: NDArray) -> bool:
    first, second = (values.ravel() - values.mean(dtype=float) for values in (first, second))
    return bool(abs(first @ second) >= _ALIKE * np.linalg.norm(first) * np.linalg.norm(second))


_SCANNERS = "svs", "qpi", "ndpi", "bif", "philips"


@dataclass
class Slice:
    """One depth of a time point: its channels, and those of each pyramid level."""

    planes: list[Plane]  # its channels
    copies: list[list[Plane]] = field(default_factory=list)


class TimePoint(NamedTuple):
    """The slices of one frame, at one position of the microscope's stage."""

    position: int
    slices: list[Slice]


class Structure(NamedTuple):
    """The scenes and the labels of a TIFF, with notes for the user on how they were told apart."""

    time_points: list[TimePoint]  # position by position
    labels: list[Image]  # and whatever else is not of the scene
    notes: list[str]

    @property
    def planes(self) -> list[Plane]:
        """Those of the scenes at their full size."""
        return [plane for _, slices in self.time_points for part in slices for plane in part.planes]


def read_structure(path: Path, tiff: Any) -> Structure:
    """Sort the pages of an open tifffile TIFF into time points, pyramid levels and labels."""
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
            copy_planes = sorted((group[0] for group in groups), key=lambda plane: plane.page.index)
            by_plane = dict(
                zip(sorted(scene.planes, key=lambda p: p.page.index), copy_planes, strict=True)
            )
            groups = [[by_plane[plane] for plane in part.planes] for part in slices]
        for index, group in enumerate(groups):
            slices[index * len(slices) // len(groups)].copies.append(group)
