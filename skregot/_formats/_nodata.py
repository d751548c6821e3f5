"""Pixels that hold no measurement."""

import numpy as np
from numpy.typing import NDArray


def representable(nodata: float | None, dtype: np.dtype) -> float | None:
    """Return the value as the dtype stores it, or None if no pixel could have it."""
    if nodata is None:
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)  # written in decimals, it often rounds past itself
        return (
            float(dtype.type(np.clip(nodata, -largest, largest))) if np.isfinite(nodata) else nodata
        )
    whole = dtype.kind in "iu" and float(nodata).is_integer()
    return nodata if whole and np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max else None


def missing(pixels: NDArray, nodata: float | None, valid: NDArray | None) -> NDArray | None:
    """Return (rows, columns), true where a pixel is to be left alone, or None if none is.

    One band is enough, except at 8 bits, where a real colour often has a band at 0 or 255.
    """
    found = [] if valid is None else [~valid]
    bands = np.moveaxis(pixels, 2, 0)
    if (nodata := representable(nodata, pixels.dtype)) is not None:
        join = np.logical_and if pixels.dtype == np.uint8 else np.logical_or
        found.append(join.reduce([band == nodata for band in bands]))
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        found += [~np.isfinite(band) for band in bands]
    hidden = np.logical_or.reduce(found) if found else None
    return hidden if hidden is not None and hidden.any() else None


def as_mask(hidden: NDArray | None, pixels: NDArray) -> NDArray | None:
    return None if hidden is None else np.broadcast_to(hidden[..., None], pixels.shape)


def keep_nodata(before: NDArray, after: NDArray, nodata: float, span: float) -> None:
    """Make `after` hold the nodata value exactly where `before` does, in place."""
    was = before == nodata
    after[was] = nodata
    landed = (after == nodata) & ~was
    # Readers compare floats loosely, so the step has to be more than the last digit.
    step = max(1e-6 * span, 1e-5 * abs(nodata)) if after.dtype.kind == "f" else 1
    after[landed] = nodata + np.where(before[landed] > nodata, step, -step)
