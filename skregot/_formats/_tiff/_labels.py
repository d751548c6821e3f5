"""Telling a slide's label, and a smaller copy of a scene, from a scene in its own right."""

import re
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from PIL import Image as PillowImage

from skregot._formats._tiff._pages import LABELS, has_same_shape, says_label
from skregot._formats._tiff._series import PLAIN_KINDS, Image

NDPI_LENS = 65421  # negative for the photograph of the glass, and for the map of it
_QPI_TYPE = re.compile(r"<ImageType>\s*(\w+)")
_DECODED_BYTES = 2**26
_ALIKE, _COARSE = 0.8, 16  # a correlation, and a side in pixels


def is_label_page(page: Any) -> bool:
    """Tell whether a page calls itself a label, or a view of the whole glass."""
    if page.is_ndpi:
        return bool(page.tags.valueof(NDPI_LENS, 0) < 0)
    if page.is_qpi and (stated := _QPI_TYPE.search(page.description)):
        return stated[1].lower() in LABELS
    if page.parent.is_scn:
        return page.index in _leica_overviews(page.parent.pages.first.description)
    if not says_label(page.description):
        return False
    # Anyone may have written that word, so the page has to stand out as well.
    pages = page.parent.pages
    if page.index == 0:
        return any(other.keyframe.imagewidth > page.imagewidth for other in pages)
    return bool(page.is_reduced or size_of_page(page) != size_of_page(pages.first))


def is_label(image: Image) -> bool:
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
    small, large = size_of_page(image.page), size_of_page(scene.page)
    is_smaller = small[0] < large[0] and small[1] < large[1]
    return (is_smaller or image.page.is_reduced) and has_same_shape(small, large)


def looks_alike(small: Any, large: Any) -> bool:
    """Compare the pixels of two pages. If that cannot be done, their shapes have to suffice."""
    if large.nbytes > _DECODED_BYTES or min(size_of_page(small)) < _COARSE:
        return True
    try:
        first, second = _grey(small), _grey(large)
    except Exception:  # it is told when the page is read
        return True
    rows, columns = (np.arange(n) * m // n for n, m in zip(first.shape, second.shape, strict=True))
    pairs = (first, second[np.ix_(rows, columns)]), (_coarse(first), _coarse(second))
    return any(_is_correlated(*pair) for pair in pairs)


def size_of_page(page: Any) -> tuple[int, int]:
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
