"""The `lightness` parameter: giving recoloured sRGB pixels back their own CIE L*."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, pixel_kernel
from skregot.color._data_range import DataRange
from skregot.color._icc import from_linear, to_linear

# Linear sRGB to XYZ, with white as (1, 1, 1).
_TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
_TO_XYZ /= _TO_XYZ.sum(axis=1, keepdims=True)
_TO_RGB = np.linalg.inv(_TO_XYZ)
_KNEE = 6 / 29
_STEPS = 2048  # in the table of each curve
_DECODE, _COMPRESS, _ENCODE = range(3)


def blend_lightness(
    before: NDArray, after: NDArray, fraction: float, data_range: DataRange
) -> None:
    """Keep only a fraction of the change in L* from `before` to `after` (n, channels), in place.

    Chroma is reduced where the result would leave the gamut.
    """
    has_gamut = data_range.clip and not data_range.has_no_ceiling
    _blend_lightness(before, after, fraction, data_range.low, data_range.span, has_gamut, _TABLES)


def _compressed(x: Any) -> Any:
    """CIE's cube root, with its straight foot."""
    knee = _KNEE**3
    return (x <= knee) * (x / (3 * _KNEE**2) + 4 / 29) + (x > knee) * np.maximum(x, knee) ** (1 / 3)


# Powers are slow, so the three curves are tabulated over the square root of their argument.
_CURVES = to_linear, _compressed, from_linear
_TABLES = np.array([curve((np.arange(_STEPS + 2) / _STEPS) ** 2) for curve in _CURVES])
_decode, _compress, _encode = map(inlined, _CURVES)


@pixel_kernel
def _beyond_tables(curve: int, x: float) -> float:
    if curve == _DECODE:
        return _decode(x)
    return _compress(x) if curve == _COMPRESS else _encode(x)


@inlined
def _curve(tables: NDArray, curve: int, x: float) -> float:
    if not 0 <= x <= 1:
        return _beyond_tables(curve, x)
    position = np.sqrt(x) * _STEPS
    k = int(position)
    return tables[curve, k] + (position - k) * (tables[curve, k + 1] - tables[curve, k])


@inlined
def _expand(f: float) -> float:
    return f * f * f if f > _KNEE else 3 * _KNEE**2 * (f - 4 / 29)


@inlined
def _dot(matrix: NDArray, row: int, v: tuple[float, float, float]) -> float:
    return matrix[row, 0] * v[0] + matrix[row, 1] * v[1] + matrix[row, 2] * v[2]


@pixel_kernel
def _linear(
    r: float, g: float, b: float, low: float, span: float, tables: NDArray
) -> tuple[float, float, float]:
    return (
        _curve(tables, _DECODE, (r - low) / span),
        _curve(tables, _DECODE, (g - low) / span),
        _curve(tables, _DECODE, (b - low) / span),
    )


@pixel_kernel
def _blend_lightness(
    before: NDArray,
    after: NDArray,
    fraction: float,
    low: float,
    span: float,
    bounded: bool,
    tables: NDArray,
) -> None:
    for i in range(len(before)):
        old = _linear(before[i, 0], before[i, 1], before[i, 2], low, span, tables)
        new = _linear(after[i, 0], after[i, 1], after[i, 2], low, span, tables)
        fy = _curve(tables, _COMPRESS, _dot(_TO_XYZ, 1, new))
        step = (1 - fraction) * (_curve(tables, _COMPRESS, _dot(_TO_XYZ, 1, old)) - fy)
        fx = _curve(tables, _COMPRESS, _dot(_TO_XYZ, 0, new))
        fz = _curve(tables, _COMPRESS, _dot(_TO_XYZ, 2, new))
        # One step for all three leaves a* and b* as they are.
        xyz = _expand(fx + step), _expand(fy + step), _expand(fz + step)
        rgb = _dot(_TO_RGB, 0, xyz), _dot(_TO_RGB, 1, xyz), _dot(_TO_RGB, 2, xyz)
        # Mixing with the grey of the same luminance costs chroma alone.
        grey = xyz[1]
        chroma = 1.0
        if min(rgb) < 0:
            chroma = grey / (grey - min(rgb)) if grey > 0 else 0.0
        if bounded and max(rgb) > 1:
            chroma = min(chroma, (1 - grey) / (max(rgb) - grey) if grey < 1 else 0.0)
        for c in range(3):
            after[i, c] = low + span * _curve(tables, _ENCODE, grey + chroma * (rgb[c] - grey))
