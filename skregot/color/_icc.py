"""Colour conversion between ICC profiles, and the sRGB transfer function.

A profile is its bytes, and None stands for sRGB. That of PQ or HLG is a linear one, followed by a
mark and the codes of ITU-T H.273. The transfer functions have no branches, so that
they serve arrays and, once compiled, single numbers too.
"""

from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ImageCms

from skregot.color._hdr import from_light, to_light
from skregot.color._picture import with_channels

INTENT = ImageCms.Intent.RELATIVE_COLORIMETRIC
_SPACES = {b"GRAY": 1, b"RGB ": 3}
_HDR_MARK = b"H.273:"


class ProfiledArray(np.ndarray):
    """Pixels that are not sRGB. Their profile stays with slices, arithmetic and pickles."""

    icc: bytes | None

    def __array_finalize__(self, origin: Any) -> None:
        self.icc = getattr(origin, "icc", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return with_profile(array, self.icc) if array.ndim else array[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return with_profile, (np.asarray(self), self.icc)


def with_profile(pixels: NDArray, icc: bytes | None) -> NDArray:
    """Return a view of pixels that carries their profile or, with none, the pixels themselves."""
    if icc is None:
        return pixels
    profiled = pixels.view(ProfiledArray)
    profiled.icc = icc
    return profiled


def channels_of(icc: bytes) -> int | None:
    """Return 1 for a grey profile, 3 for an RGB one, and None for any other."""
    return _SPACES.get(icc[16:20])


def hdr_profile(linear: bytes, codes: tuple[int, int]) -> bytes:
    """Return the profile of PQ or HLG, from a linear one with its primaries."""
    return linear + _HDR_MARK + bytes(codes)


def hdr_codes_of(icc: bytes) -> tuple[int, int] | None:
    """Return the codes of the primaries and the transfer in an `hdr_profile`, or else None."""
    return (icc[-2], icc[-1]) if icc[:-2].endswith(_HDR_MARK) else None


def convert_colors(colors: NDArray, old: bytes | None, new: bytes | None) -> NDArray:
    """Convert colours (n, d) in [0, 1]. Grey may come out as RGB, but never the reverse."""
    if old == new or colors.shape[1] not in (1, 3) or not len(colors):
        return colors
    profiles = old or srgb_profile(), new or srgb_profile()
    before, after = (channels_of(profile) or 3 for profile in profiles)
    inside = colors.clip(0, 1)
    converted = with_channels(inside, before)
    old_codes, new_codes = map(hdr_codes_of, profiles)
    if old_codes:
        converted = to_light(converted, old_codes[1])
    if not (old_codes and new_codes):  # which have the same primaries
        converted = _transform(converted.clip(0, 1), *profiles, after)
    if new_codes:
        converted = from_light(converted, new_codes[1])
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


def is_usable(icc: bytes, n_channels: int) -> bool:
    """Return True if a profile is whole, and fits a picture with this many colour channels."""
    # Editors do tag grey pictures with RGB profiles, which is harmless.
    if channels_of(icc) not in (1 if n_channels == 2 else n_channels, 3):
        return False
    try:
        mode = "L" if channels_of(icc) == 1 else "RGB"
        ImageCms.buildTransform(BytesIO(icc), BytesIO(srgb_profile()), mode, "RGB", INTENT)
    except (ImageCms.PyCMSError, OSError):
        return False
    return True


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
