"""Telling opacity from a fourth band of data, in an array that does not say which it has."""

import numpy as np
from numpy.typing import NDArray

from skregot.color._picture import Picture

_ROWS, _COLUMNS = 64, 1024  # that are looked at
_OPAQUE = 0.1  # the share of what is not clear that real alpha usually has at its maximum
_SMOOTH = 0.1  # a fade's roughness, at most, beside that of the colours


def looks_like_alpha(picture: Picture) -> bool:
    """Opacity is mostly at its two ends, or fades smoothly. Data has texture, as the colours do."""
    height, width = picture.data.shape[:2]
    view = np.s_[:: height // _ROWS + 1, :: width // _COLUMNS + 1]
    pixels = picture.data[view].astype(float)
    usable = np.isfinite(pixels).all(axis=2) & (pixels[..., -1] != 0)
    if picture.mask is not None:
        usable &= ~picture.mask[view].any(axis=2)
    fourth = pixels[usable, -1]
    if not len(fourth) or np.mean(fourth == fourth.max()) >= _OPAQUE:
        return True
    *of_colors, of_fourth = _roughness(np.where(usable[..., None], pixels, 0), usable)
    return bool(of_fourth <= _SMOOTH * np.mean(of_colors))


def _roughness(pixels: NDArray, usable: NDArray) -> NDArray:
    """Return each band's mean bend along the rows, over its spread."""
    inner = usable[:, 2:] & usable[:, 1:-1] & usable[:, :-2]
    bends = np.abs(np.diff(pixels, 2, axis=1))[inner].sum(axis=0) / max(inner.sum(), 1)
    return bends / (pixels[usable].std(axis=0) + 1e-30)
