"""Telling a fourth band of data, such as infrared, from a matte, where the container does not say.

A matte is largely opaque, largely clear, or smooth. Data has texture, as the other bands do.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from skregot.color._picture import Picture

_ROWS = 64  # that are sampled
_COLUMNS = 1024  # that are sampled
_MAX_EXAMINED = 16  # pictures of a set
_OPAQUE = 0.1  # of the nonzero values, at least this fraction is at its maximum in most mattes
_CLEAR = 0.4  # a band that is 0 under this fraction of the colours hides them
_SMOOTH = 0.1  # the most roughness of a soft matte, over that of the colours


def are_data(sets: Sequence[Sequence[Picture]]) -> bool:
    """Return True if the fourth band is plainly data in some set, and a matte in none."""
    verdicts = []
    for pictures in sets:
        found = map(is_matte, pictures[:: len(pictures) // _MAX_EXAMINED + 1])
        if known := [verdict for verdict in found if verdict is not None]:
            verdicts.append(np.mean(known) < 0.5)
    return bool(verdicts) and all(verdicts)


def with_fourth_band(picture: Picture, is_data: bool) -> Picture:
    """Settle the role of a band that may be alpha."""
    if not picture.may_be_data:
        return picture
    return replace(picture, has_alpha=not is_data, may_be_data=False)


def is_matte(picture: Picture) -> bool | None:
    """Return False if a picture has a fourth band of data, and None if that is all zeros."""
    if picture.data.shape[-1] != 4 or not picture.may_be_data:
        return picture.n_channels != 4
    height, width = picture.data.shape[:2]
    view = np.s_[:: height // _ROWS + 1, :: width // _COLUMNS + 1]
    pixels = picture.data[view].astype(float)
    shown = np.isfinite(pixels).all(axis=2) & pixels.any(axis=2)
    if picture.mask is not None:
        shown &= ~picture.mask[view].any(axis=2)
    usable = shown & (pixels[..., -1] != 0)
    fourth = pixels[usable, -1]
    if not len(fourth):
        return None
    if np.mean(fourth == fourth.max()) >= _OPAQUE or len(fourth) < (1 - _CLEAR) * shown.sum():
        return True
    *of_colors, of_fourth = _roughness(np.where(usable[..., None], pixels, 0), usable)
    return bool(of_fourth <= _SMOOTH * np.mean(of_colors))


def _roughness(pixels: NDArray, usable: NDArray) -> NDArray:
    """Return each band's mean absolute second difference along rows, over its deviation."""
    inner = usable[:, 2:] & usable[:, 1:-1] & usable[:, :-2]
    second_differences = np.abs(np.diff(pixels, 2, axis=1))[inner].sum(axis=0) / max(inner.sum(), 1)
    return second_differences / (pixels[usable].std(axis=0) + 1e-30)
