"""Finding the label pictures among a tree's photographs, such as the masks of a training set."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from skregot._formats._still import Request
from skregot.io._registry import FORMATS, format_of_content, read_still

_WORDS = re.compile(r"mask|label|annot|seg|truth|(?<![a-z])gt", re.IGNORECASE)
_LOSSLESS = [FORMATS[name] for name in ("PNG", "TIFF", "BMP", "GIF", "WEBP")]
_MAX_PIXELS = 2**26
_ROWS = 128  # that are examined
_MAX_CLASSES = 1024
_SOLID = 0.5  # of a class's pixels, at least this fraction has a neighbour of that class


def find_labels(pictures: Sequence[Path]) -> set[Path]:
    """Return the pictures that label others.

    A label map has solid regions of few colours. It must also have a name such as "mask", or share
    its stem with a photograph, so that few files are decoded to find out.
    """
    n_namesakes = Counter(path.stem for path in pictures)
    named = {path for path in pictures if _WORDS.search(" ".join(path.parts[-3:]))}
    labels = {
        path
        for path in pictures
        if (path in named or n_namesakes[path.stem] > 1) and _is_label(path)
    }
    photographs = {path.stem for path in pictures if path not in labels}
    return {path for path in labels if path.stem in photographs or (photographs and path in named)}


def _is_label(path: Path) -> bool:
    with suppress(ValueError, OSError):  # what is wrong with a file is told when its job reads it
        if format_of_content(path) in _LOSSLESS:
            return _has_solid_classes(read_still(path, Request(None, _MAX_PIXELS)).pixels)
    return False


def _has_solid_classes(pixels: NDArray) -> bool:
    """Return True if there are few colours, and most of them fill regions rather than edges."""
    rows = pixels[:: len(pixels) // _ROWS + 1].astype(float)
    codes = rows @ np.pi ** np.arange(rows.shape[2])  # one number for each distinct colour
    classes, which = np.unique(codes[:, 1:].ravel(), return_inverse=True)
    if not 0 < len(classes) <= _MAX_CLASSES:
        return False
    is_continued = (codes[:, 1:] == codes[:, :-1]).ravel()
    return bool(np.median(np.bincount(which, is_continued) / np.bincount(which)) >= _SOLID)
