"""Pictures side by side, small and in sRGB."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from skregot._formats._levels import flattened
from skregot._formats._photo import Photo
from skregot._formats._profiles import convert_pixels
from skregot._formats._registry import output_format
from skregot.color._scale import Scale

_HEIGHT = 600
_MAX_WIDTH = 3 * _HEIGHT
_GAP = 8


def thumbnail(photo: Photo, scale: Scale) -> NDArray:
    height, width, channels = photo.pixels.shape
    step = max(1, height // (2 * _HEIGHT), width // (2 * _MAX_WIDTH))
    unit = np.nan_to_num(scale.to_unit(photo.pixels[::step, ::step, : 3 if channels > 4 else 4]))
    small = replace(photo, pixels=np.rint(unit.clip(0, 1) * 255).astype(np.uint8))
    levels = convert_pixels(small, None)
    levels = flattened(levels) if small.has_alpha else levels
    image = Image.fromarray(np.broadcast_to(levels, (*levels.shape[:2], 3)))
    image.thumbnail((_MAX_WIDTH, _HEIGHT))
    return np.asarray(image)


def side_by_side(thumbnails: Sequence[NDArray], path: Path) -> Photo:
    """Join thumbnails at the first one's height, in the format that `path` names."""
    height, parts = len(thumbnails[0]), []
    for levels in thumbnails:
        width = int(np.clip(round(levels.shape[1] * height / len(levels)), 1, _MAX_WIDTH))
        parts.append(np.asarray(Image.fromarray(levels).resize((width, height))))
        parts.append(np.full((height, _GAP, 3), 255, np.uint8))
    return Photo(np.hstack(parts[:-1]), output_format(path))
