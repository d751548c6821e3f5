"""ICC profiles: the same colour, as the numbers of another profile."""

from io import BytesIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms

from skregot._formats._exif import says_adobe_rgb
from skregot._formats._photo import Photo, optional, required
from skregot.color._channels import with_channels
from skregot.color._picture import Picture

_SPACES = {b"GRAY": 1, b"RGB ": 3}
# Red, green and blue as (x, y), by the codes of ITU-T H.273.
_PRIMARIES = {
    9: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),  # BT.2020
    12: ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060)),  # Display P3
}
_HDR_TRANSFERS = (16, 18)
_ADOBE_PRIMARIES = ((0.64, 0.33), (0.21, 0.71), (0.15, 0.06))
_D65 = (0.3127, 0.3290, 1.0)
_INTENT = ImageCms.Intent.RELATIVE_COLORIMETRIC


def channels_of(icc: bytes) -> int | None:
    return _SPACES.get(icc[16:20])


def settle_profile(photo: Photo) -> None:
    """Leave the photo a profile that fits its pixels, or none, which is sRGB."""
    if photo.icc is not None:
        photo.cicp = None
        if not _is_usable(photo.icc, photo.n_channels):
            photo.icc = None
            photo.notes.append("Its colour profile is damaged or does not fit it; taken as sRGB.")
    elif photo.cicp and photo.cicp[1] in _HDR_TRANSFERS:
        photo.notes.append("It is HDR (PQ or HLG), and is matched by its values, not its look.")
    elif photo.n_channels == 3 and photo.cicp and photo.cicp[0] in _PRIMARIES:
        ramp = np.linspace(0, 1, 1024)
        srgb = np.where(ramp <= 0.04045, ramp / 12.92, ((ramp + 0.055) / 1.055) ** 2.4)
        curve = srgb.astype(np.float32)
        photo.icc = _rgb_profile(_PRIMARIES[photo.cicp[0]], transferfunction=curve)
    else:
        photo.cicp = None
        if photo.n_channels == 3 and photo.exif and says_adobe_rgb(photo.exif):
            photo.icc = _rgb_profile(_ADOBE_PRIMARIES, gamma=563 / 256)


def convert_colors(colors: NDArray, old: bytes | None, new: bytes | None) -> NDArray:
    """Convert colours (n, d) in [0, 1]. Grey may come out as RGB, but never the reverse."""
    if old == new or colors.shape[1] not in (1, 3):
        return colors
    profiles = old or _srgb(), new or _srgb()
    before, after = (channels_of(profile) or 3 for profile in profiles)
    inside = colors.clip(0, 1)
    converted = _transform(with_channels(inside, before), *profiles, after)
    d = max(colors.shape[1], after)
    converted, inside, colors = (with_channels(part, d) for part in (converted, inside, colors))
    return converted + (colors - inside)


def same_look(first: bytes | None, second: bytes | None) -> bool:
    """Tell whether two profiles differ only in their bytes, as the many sRGB profiles do."""
    grid = np.indices((6, 6, 6)).reshape(3, -1).T / 5
    if any(icc and channels_of(icc) == 1 for icc in (first, second)):
        grid = np.linspace(0, 1, 52)[:, None]
    return bool(np.abs(convert_colors(grid, first, second).clip(0, 1) - grid).max() < 1.5 / 255)


def convert_pixels(photo: Photo, new: bytes | None) -> NDArray:
    """Return the photo's pixels in another profile, with their dtype and alpha."""
    if same_look(photo.icc, new):
        return photo.pixels
    d, dtype = photo.n_channels, photo.pixels.dtype
    full = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    picture, out = Picture(photo.pixels, None, photo.has_alpha, ""), photo.pixels.copy()
    for region in picture.regions():
        colors = picture.chunk(region).values[:, :d] / full
        colors = with_channels(convert_colors(colors, photo.icc, new), d)
        if dtype.kind != "f":
            colors = np.rint(colors.clip(0, 1) * full)
        out[region][..., :d] = colors.reshape(*out[region].shape[:2], d)
    return out


def to_srgb(image: Image.Image, icc: bytes | None) -> Image.Image:
    """Convert a CMYK or Lab image, through its profile if it has one that works."""
    if icc and image.mode == "CMYK":
        try:
            profiles = BytesIO(icc), BytesIO(_srgb())
            return ImageCms.profileToProfile(image, *profiles, outputMode="RGB") or image
        except ImageCms.PyCMSError:
            pass
    return image.convert("RGB")


def _srgb() -> bytes:
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def _is_usable(icc: bytes, n_channels: int) -> bool:
    # Editors do tag grey pictures with RGB profiles, which is harmless.
    if channels_of(icc) not in (n_channels, 3):
        return False
    try:
        mode = "L" if channels_of(icc) == 1 else "RGB"
        ImageCms.buildTransform(BytesIO(icc), BytesIO(_srgb()), mode, "RGB", _INTENT)
    except ImageCms.PyCMSError:
        return False
    return True


def _rgb_profile(primaries: tuple[tuple[float, float], ...], **curve: object) -> bytes:
    codecs = required("imagecodecs", "A wide-gamut picture with no embedded profile")
    flat = [number for primary in primaries for number in (*primary, 1.0)]
    icc = codecs.cms_profile("rgb", whitepoint=_D65, primaries=flat, **curve)
    return (
        icc[:24] + b"\x07\xd0\0\x01\0\x01" + bytes(6) + icc[36:]
    )  # a fixed date, to compare equal


def _transform(colors: NDArray, old: bytes, new: bytes, d: int) -> NDArray:
    if codecs := optional("imagecodecs"):
        before, after = ("gray" if count == 1 else "rgb" for count in (colors.shape[1], d))
        values = colors[None, :, 0] if before == "gray" else colors[None]
        spaces = {"colorspace": before, "outcolorspace": after, "intent": int(_INTENT)}
        converted = codecs.cms_transform(values.astype(np.float32), old, new, **spaces)
        return converted.reshape(-1, d).astype(float).clip(0, 1)
    levels = np.rint(colors * 255).astype(np.uint8)  # Pillow converts at 8 bits only
    image = Image.fromarray(levels.T if levels.shape[1] == 1 else levels[None])
    mode = "L" if d == 1 else "RGB"
    result = ImageCms.profileToProfile(image, BytesIO(old), BytesIO(new), _INTENT, mode)
    return np.asarray(result).reshape(-1, d) / 255
