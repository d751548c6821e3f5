"""Colour conversion between ICC profiles, and the sRGB transfer function.

A profile is its bytes, and None stands for sRGB. The transfer functions have no branches, so that
they serve arrays and, once compiled, single numbers too.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ImageCms

from skregot.color._picture import with_channels

INTENT = ImageCms.Intent.RELATIVE_COLORIMETRIC
_SPACES = {b"GRAY": 1, b"RGB ": 3}


def channels_of(icc: bytes) -> int | None:
    """Return 1 for a grey profile, 3 for an RGB one, and None for any other."""
    return _SPACES.get(icc[16:20])


def convert_colors(colors: NDArray, old: bytes | None, new: bytes | None) -> NDArray:
    """Convert colours (n, d) in [0, 1]. Grey may come out as RGB, but never the reverse."""
    if old == new or colors.shape[1] not in (1, 3) or not len(colors):
        return colors
    profiles = old or srgb_profile(), new or srgb_profile()
    before, after = (channels_of(profile) or 3 for profile in profiles)
    inside = colors.clip(0, 1)
    converted = _transform(with_channels(inside, before), *profiles, after)
    d = max(colors.shape[1], after)
    converted, inside, colors = (with_channels(part, d) for part in (converted, inside, colors))
    return converted + (colors - inside)


def same_look(first: bytes | None, second: bytes | None) -> bool:
    """Return True if two profiles agree within 1.5 levels, as the many sRGB profiles do."""
    if first == second:
        return True
    grid = np.indices((6, 6, 6)).reshape(3, -1).T / 5
    if any(icc and channels_of(icc) == 1 for icc in (first, second)):
        grid = np.linspace(0, 1, 52)[:, None]
    return bool(np.abs(convert_colors(grid, first, second).clip(0, 1) - grid).max() < 1.5 / 255)


def srgb_profile() -> bytes:
    """Return the bytes of an sRGB profile."""
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def _transform(colors: NDArray, old: bytes, new: bytes, d: int) -> NDArray:
    import imagecodecs  # since Pillow converts at 8 bits only

    before, after = ("gray" if count == 1 else "rgb" for count in (colors.shape[1], d))
    values = colors[None, :, 0] if before == "gray" else colors[None]
    converted = imagecodecs.cms_transform(
        values.astype(np.float32),
        old,
        new,
        colorspace=before,
        outcolorspace=after,
        intent=int(INTENT),
    )
    return converted.reshape(-1, d).astype(float).clip(0, 1)


def to_linear(stored: Any) -> Any:
    """Decode sRGB values on the unit scale to linear light."""
    knee = 0.04045
    curved = ((np.maximum(stored, knee) + 0.055) / 1.055) ** 2.4
    return (stored <= knee) * (stored / 12.92) + (stored > knee) * curved


def from_linear(light: Any) -> Any:
    """Encode linear light as sRGB values on the unit scale."""
    knee = 0.0031308
    curved = 1.055 * np.maximum(light, knee) ** (1 / 2.4) - 0.055
    return (light <= knee) * (12.92 * light) + (light > knee) * curved
