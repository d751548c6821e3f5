"""The colour profile that a file states or implies, and its pixels in another."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms

from skregot._formats._metadata import is_adobe_rgb
from skregot._formats._still import ColorSpace, Still, as_mask, missing
from skregot.color._data_range import guess_range
from skregot.color._hdr import HLG, PQ
from skregot.color._icc import (
    channels_of,
    convert_colors,
    hdr_codes_of,
    hdr_profile,
    is_usable,
    same_look,
    srgb_profile,
    to_linear,
)
from skregot.color._picture import Picture, with_channels

# Red, green and blue as (x, y), by the codes of ITU-T H.273.
_PRIMARIES = {
    1: ((0.640, 0.330), (0.300, 0.600), (0.150, 0.060)),  # sRGB and BT.709
    9: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),  # BT.2020
    12: ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060)),  # Display P3
}
# The transfers that are plain powers. Those of video are shown much as sRGB's is.
_GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0}
HDR_TRANSFERS = (PQ, HLG)
_ADOBE_PRIMARIES = ((0.64, 0.33), (0.21, 0.71), (0.15, 0.06))
_D65 = (0.3127, 0.3290)


def settle_profile(still: Still) -> None:
    """Leave the still a profile that fits its pixels, or none, which is sRGB."""
    if still.icc is not None:
        still.cicp = None
        if not is_usable(still.icc, still.n_channels):
            still.icc = None
            still.notes.append("Its colour profile is damaged or does not fit it; taken as sRGB.")
    elif still.cicp and still.cicp[1] in HDR_TRANSFERS:
        return
    elif still.cicp and (still.cicp[0] in (9, 12) or still.cicp[1] in _GAMMAS):
        primaries = _PRIMARIES.get(still.cicp[0], _PRIMARIES[1])
        still.icc = _profile(still, _GAMMAS.get(still.cicp[1]), (_D65, *primaries))
        still.cicp = still.cicp if still.icc else None
    else:
        still.cicp = None
        if still.n_channels == 3 and still.exif and is_adobe_rgb(still.exif):
            still.icc = _profile(still, 563 / 256, (_D65, *_ADOBE_PRIMARIES))


def space_of_codes(cicp: tuple[int, int]) -> ColorSpace:
    """Return the colour space with these codes for its primaries and its transfer."""
    settle_profile(still := Still(np.empty((0, 0, 3)), cicp=cicp))
    return still.space


def profile_of(space: ColorSpace) -> bytes | None:
    """Return the profile by which colours are converted from a space, even if that is HDR."""
    if codes := space.hdr_codes:
        return hdr_profile(linear_profile(codes[0]), codes)
    return space.icc


def space_of_profile(icc: bytes) -> ColorSpace:
    """Undo `profile_of`."""
    return ColorSpace(None, codes) if (codes := hdr_codes_of(icc)) else ColorSpace(icc)


@cache
def linear_profile(primaries: int = 1) -> bytes:
    """Return the profile of linear light, with the primaries that have this code."""
    points = _D65, *_PRIMARIES.get(primaries, _PRIMARIES[9])
    return _profile(Still(np.empty((0, 0, 3))), 1.0, points) or b""


def retagged(still: Still, space: ColorSpace | None) -> Still:
    """Return a still whose values, unchanged, are said to be in another colour space, if any."""
    if space is None:
        return still
    icc = space.icc
    if still.icc and space == ColorSpace():  # or a camera's EXIF could still say Adobe RGB
        icc = srgb_profile()
    return replace(still, icc=icc, cicp=space.cicp, color_chunks=None)


def profile_of_gamma(still: Still, gamma: float, points: NDArray | None) -> bytes | None:
    """Make a profile from a power, and the (x, y) of white, red, green and blue."""
    usual = np.array([_D65, *_PRIMARIES[1]])
    points = usual if points is None else points
    if abs(gamma - 2.2) < 0.01 and np.abs(points - usual).max() < 0.002:
        return None  # which is how programs that mean sRGB write it
    return _profile(still, gamma, points.tolist())


def convert_pixels(still: Still, new: bytes | None) -> NDArray:
    """Return the still's pixels in another profile, with their dtype, range and alpha."""
    if still.n_channels == 3 and new and channels_of(new) == 1:
        new = None  # a grey profile has no room for its colours
    old = profile_of(still.space)
    if same_look(old, new):
        return still.pixels
    d = still.n_channels
    dtype = still.pixels.dtype
    mask = as_mask(missing(still.pixels, still.nodata, still.valid), still.pixels)
    picture = Picture(still.pixels, mask, still.has_alpha, "It")
    out = still.pixels.copy()
    full = guess_range(picture).high
    if still.format == "TIFF" and dtype == np.uint16 and still.pixels[..., :d].max() < 2**12:
        full = 2**12 - 1  # as cameras and scanners store 12 bits
    for region in picture.regions():
        values, masked, _ = picture.chunk(region)
        colors = np.nan_to_num(values[:, :d].astype(float)) / full
        colors = full * with_channels(convert_colors(colors, old, new), d)
        if dtype.kind != "f":
            colors = np.rint(colors).clip(np.iinfo(dtype).min, min(full, np.iinfo(dtype).max))
        if masked is not None:
            colors[masked] = values[masked, :d]
        out[region][..., :d] = colors.reshape(*out[region].shape[:2], d)
    return out


def to_srgb(image: Image.Image, icc: bytes | None) -> Image.Image:
    """Convert a CMYK or Lab image, through its profile if it has one that works."""
    if icc and image.mode == "CMYK":
        try:
            profiles = BytesIO(icc), BytesIO(srgb_profile())
            return ImageCms.profileToProfile(image, *profiles, outputMode="RGB") or image
        except ImageCms.PyCMSError:
            pass
    return image.convert("RGB")


def _profile(still: Still, gamma: float | None, points: Sequence[Sequence[float]]) -> bytes | None:
    """With no `gamma`, the curve is sRGB's."""
    import imagecodecs

    if still.n_channels != 3 and gamma is None:
        return None
    srgb = to_linear(np.linspace(0, 1, 1024, dtype=np.float32))
    options: dict[str, Any] = {"gamma": gamma} if gamma else {"transferfunction": srgb}
    if still.n_channels == 3:
        options["primaries"] = [number for primary in points[1:] for number in (*primary, 1.0)]
    try:
        kind = "rgb" if still.n_channels == 3 else "gray"
        icc = imagecodecs.cms_profile(kind, whitepoint=(*points[0], 1.0), **options)
    except (RuntimeError, ValueError):
        still.notes.append("Its description of colour is damaged; taken as sRGB.")
        return None
    fixed_date = b"\x07\xd0\0\x01\0\x01" + bytes(6)  # so that equal profiles compare equal
    return icc[:24] + fixed_date + icc[36:]
