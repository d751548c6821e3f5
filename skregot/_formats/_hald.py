"""Hald CLUTs: 3-D LUTs that are stored as square pictures, as ImageMagick and ffmpeg read them.

One of level n has n² nodes along each axis, in a picture of n³ by n³ pixels. Red varies fastest.
"""

import math

import numpy as np
from numpy.typing import NDArray

from skregot._utils._checks import LUT_SIZE, MAX_LUT_SIZE
from skregot.color._lut import Lut, Table

_USUAL_SIZE = 64  # level 8
# The total variation along an axis, from which a table is suspect. The identity's is a third.
_ROUGH = 2.0


def hald_size(size: int) -> int:
    """Return the nodes along each axis of a Hald CLUT that is asked to have `size`."""
    return _USUAL_SIZE if size == LUT_SIZE else math.ceil(size**0.5) ** 2


def hald_pixels(table: NDArray) -> NDArray:
    """Lay out a table (size, size, size, 3), or a curve (size, 1) for every channel, in 16 bits."""
    size = len(table)
    if table.ndim == 2:
        table = np.stack(np.meshgrid(*[table[:, 0]] * 3, indexing="ij"), axis=-1)
    levels = np.rint(65535 * table.clip(0, 1)).astype(np.uint16)
    return levels.transpose(2, 1, 0, 3).reshape(size * math.isqrt(size), -1, 3)


def lut_of_hald(name: str, pixels: NDArray) -> tuple[Lut, list[str]]:
    """Return the LUT in a picture (height, width, 1 or 3) and any warning, or raise ValueError."""
    height, width, d = pixels.shape
    level = round(width ** (1 / 3))
    size = level**2
    is_levels = pixels.dtype.kind == "u"
    if height != width or level**3 != width or not 2 <= size <= MAX_LUT_SIZE or d not in (1, 3):
        raise ValueError(
            f"{name} is a picture of {width} x {height} pixels, so it is not a Hald CLUT. That "
            "is a grey or RGB square whose side is a cube, such as 512 or 1728. Give the LUT first."
        )
    values = pixels.astype(np.float32) / (np.iinfo(pixels.dtype).max if is_levels else 1)
    if pixels.dtype.kind not in "uf" or not np.isfinite(values).all():
        raise ValueError(f"{name}: A Hald CLUT must hold unsigned integers or finite floats.")
    cube = values.reshape(size, size, size, d).transpose(2, 1, 0, 3)
    notes = []
    step = max(size // _USUAL_SIZE, 1)
    sample = cube[::step, ::step, ::step]
    if max(np.abs(np.diff(sample, axis=k)).sum(axis=k).mean() for k in range(3)) > _ROUGH:
        notes.append(
            f"{name} is too irregular for a Hald CLUT, so the results may be garbled. If it is a "
            "photograph, give the LUT first, and if it is a tiled 2-D LUT, export it as .cube."
        )
    table = Table(np.broadcast_to(cube, (size, size, size, 3)), np.zeros(3), np.ones(3))
    return Lut(None, table), notes
