"""The `background` parameter: colours that are left out of palettes, and left unchanged.

Distances are fractions of the part of the data range that the image uses. Otherwise a few percent
of a 16-bit range would hold every value of a 12-bit scan.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skregot._numba._jit import inlined, pixel_kernel
from skregot.color._data_range import DataRange
from skregot.color._picture import with_channels
from skregot.color._value_stats import GivenBackground

# The level, and the tolerance in each channel. A slide's glass is seldom pure white, nor bars
# black.
_NAMED = {"white": (1.0, 30.5 / 255), "black": (0.0, 20.5 / 255)}
_TOLERANCE = 14.5 / 255  # in each channel, for a colour that is given by its values
# Pixels this far outside the tolerance are the background's noise, and stay out of palettes too.
_FRINGE = 5 / 255
_NARROWEST_FADE = 0.08  # the least distance from a background over which a map fades in


class Background(NamedTuple):
    """Background colours on the unit scale, each with a tolerance in the maximum norm."""

    colors: NDArray  # (k, d), with the data range as [0, 1]
    tolerances: NDArray  # (k,)

    def in_channels(self, d: int) -> "Background":
        return Background(np.ascontiguousarray(with_channels(self.colors, d)), self.tolerances)

    def holds(self, colors: NDArray, data_range: DataRange) -> NDArray:
        """Return a mask (n,) of the colours (n, d), on the unit scale, that are background."""
        unit = data_range._replace(low=0.0, high=1.0)
        return self.clearance(colors, unit, colors.shape[1]) <= _FRINGE

    def clearance(self, pixels: NDArray, data_range: DataRange, d: int) -> NDArray:
        """Return each pixel's distance (n,) outside the tolerance of the nearest background."""
        out = np.empty(len(pixels), np.float32)
        colors, tolerances = self.in_channels(d)
        scale = float(data_range.low), float(data_range.span)
        _clearance(pixels, colors, tolerances * data_range.used_fraction, *scale, out)
        out /= data_range.used_fraction
        return out


def find_background(
    background: GivenBackground, data_range: DataRange, d: int
) -> Background | None:
    """Put the checked `background` parameter on the unit scale of an image of d channels."""
    if not background:
        return None
    colors: list[ArrayLike] = []
    tolerances: list[float] = []
    for item in background:
        if isinstance(item, str):
            hexadecimal = item.startswith("#")
            level, tolerance = (0, _TOLERANCE) if hexadecimal else _NAMED[item]
            color = np.array([*bytes.fromhex(item[1:])]) / 255 if hexadecimal else np.array([level])
        else:
            color = _to_unit(np.array(item), data_range)
            tolerance = _TOLERANCE
        if d == 1 and len(color) not in (1, 3):  # several grey levels
            colors += [[level] for level in color]
        elif len(color) in (1, d) or d == 1:
            colors.append(with_channels(color[None], d)[0])
        else:
            raise ValueError(
                f"The background {item} has {len(color)} channels, and the picture has {d}. Give "
                "a value for each, or 'white' or 'black'."
            )
        tolerances += [tolerance] * (len(colors) - len(tolerances))
    return Background(np.array(colors, float), np.array(tolerances))


def fade_out(
    before: NDArray, after: NDArray, clearance: NDArray, d: int, data_range: DataRange
) -> None:
    """Fade the change from `before` to `after` (n, channels) to zero at a background, in place.

    `clearance` (n,) is from `Background.clearance`. In an image that uses little of its range, as
    measured data does, the fade is always the narrowest: a wider one would hold back dim tissue.
    """
    is_measured = data_range.used_fraction < 1 or data_range.has_no_ceiling
    span = np.inf if is_measured else float(data_range.span)
    _fade_out(before, after, clearance, d, span)


def _to_unit(color: NDArray, data_range: DataRange) -> NDArray:
    """Scale a colour. Under a standard range its own size decides, so that it suits any depth."""
    standard = 1, 255, 65535
    if data_range.low == 0 and data_range.high in standard:
        return color / next((full for full in standard if color.max() <= full), data_range.high)
    return data_range.to_unit(color)


@inlined
def _smoothstep(t: float) -> float:
    t = min(t, 1.0)
    return t * t * (3 - 2 * t)


@pixel_kernel
def _clearance(
    pixels: NDArray, colors: NDArray, tolerances: NDArray, low: float, span: float, out: NDArray
) -> None:
    for i in range(len(pixels)):
        least = np.inf
        for k in range(len(colors)):
            distance = 0.0
            for c in range(colors.shape[1]):
                value = (pixels[i, c] - low) / span
                if colors[k, c] == 1:  # highlights beyond white are white
                    value = min(value, 1.0)
                distance = max(distance, abs(value - colors[k, c]))
            least = min(least, distance - tolerances[k])
        out[i] = least


@pixel_kernel
def _fade_out(before: NDArray, after: NDArray, clearance: NDArray, d: int, span: float) -> None:
    for i in range(len(before)):
        # A fade as wide as the change itself can never be steep enough to show as a seam.
        width = _NARROWEST_FADE
        for c in range(d):
            width = max(width, abs(after[i, c] - before[i, c]) / span)
        if clearance[i] < width:
            fraction = _smoothstep(max(clearance[i], 0.0) / width)
            for c in range(d):
                after[i, c] = before[i, c] + fraction * (after[i, c] - before[i, c])
