"""`imwrite`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skregot._checks import check_integer
from skregot._defaults import MAX_CHANNELS, MAX_PIXELS, QUALITY
from skregot.color._picture import Picture
from skregot.color._scale import Range, find_scale
from skregot.io._atomic import atomic_write
from skregot.io._formats import FORMATS, output_format
from skregot.io._heic import write_heic
from skregot.io._photo import Photo, Request, StrPath
from skregot.io._pillow import write_with_pillow
from skregot.io._profiles import channels_of, convert_pixels, same_look
from skregot.io._read import read_photo
from skregot.io._tiff import write_tiff


def imwrite(
    path: StrPath, image: ArrayLike, *, like: StrPath | None = None, quality: int = QUALITY
) -> None:
    """Write a picture atomically, with a warning for whatever the format cannot hold.

    Parameters
    ----------
    path : str or path
        Its extension picks the format. An existing file is replaced.
    image : array-like of shape (height, width) or (height, width, channels)
        Two or four channels end in alpha. Only TIFF holds more than four, or floats; for other
        formats, floats are scaled as by ``data_range="auto"``.
    like : str or path, default=None
        A picture whose colour profile, EXIF, XMP and resolution to keep: usually the source.
    quality : int, default=95
        From 1 to 100, for JPEG, WebP, AVIF and HEIC. WebP is lossless at 100.
    """
    pixels, format = np.asarray(image), output_format(Path(path))
    shape_fits = pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] <= MAX_CHANNELS)
    if not shape_fits or not pixels.size or pixels.dtype.kind not in "buif":
        raise ValueError(
            "image must hold numbers, with the shape (height, width) or (height, width, channels); "
            f"got {pixels.dtype} {pixels.shape}."
        )
    check_quality(quality)
    pixels = np.atleast_3d(pixels).astype(pixels.dtype.newbyteorder("="), copy=False)
    model = Photo(pixels) if like is None else read_photo(Path(like), Request(0, MAX_PIXELS))
    for note in write_photo(Path(path), replace(model, pixels=pixels, format=format), quality):
        warnings.warn(f"{path}: {note}", stacklevel=2)


def check_quality(quality: Any) -> None:
    if check_integer(quality, "quality") > 100:
        raise ValueError(f"quality must be from 1 to 100; got {quality}.")


def write_photo(
    path: Path, photo: Photo, quality: int, overwrite: bool = True, data_range: Range | None = None
) -> list[str]:
    """Write in the photo's format, and return notes on what was lost."""
    photo = replace(photo, notes=[])
    if photo.n_channels > 3 and photo.format != "TIFF":
        raise ValueError(
            f"{path}: {photo.format} cannot hold {photo.n_channels} channels. Use TIFF."
        )
    _fit_depth(photo, data_range)
    _fit_metadata(photo)
    _fit_alpha(photo)
    with atomic_write(path, overwrite) as file:
        if photo.format == "TIFF":
            write_tiff(file, photo)
        elif photo.format == "HEIC":
            write_heic(file, photo, quality)
        else:
            write_with_pillow(file, photo, quality)
    return photo.notes


def to_levels(
    photo: Photo, dtype: type[np.unsignedinteger], data_range: Range | None = None
) -> NDArray:
    """Rescale the pixels to the whole range of uint8 or uint16."""
    if photo.pixels.dtype == dtype:
        return photo.pixels
    picture = Picture(photo.pixels, None, photo.has_alpha, "The image")
    scale, levels = find_scale([picture], data_range, 1), np.empty(photo.pixels.shape, dtype)
    for region in picture.regions():
        unit = scale.to_unit(photo.pixels[region]).clip(0, 1)
        levels[region] = np.rint(unit * np.iinfo(dtype).max)
    return levels


def flattened(levels: NDArray) -> NDArray:
    """Lay 8-bit pixels with alpha over white."""
    alpha = levels[..., -1:].astype(np.uint16)
    return ((levels[..., :-1] * alpha + 255 * (255 - alpha) + 127) // 255).astype(np.uint8)


def _fit_depth(photo: Photo, data_range: Range | None) -> None:
    name, pixels = photo.format, photo.pixels
    if pixels.dtype == bool or (pixels.dtype.kind == "i" and name != "TIFF" and pixels.max() < 256):
        photo.pixels = to_levels(photo, np.uint8)
    if name == "TIFF" or photo.pixels.dtype == np.uint8:
        return
    deep = FORMATS[name].deep
    if name == "AVIF" and (photo.exif or photo.xmp or (photo.icc and not photo.cicp)):
        deep = bool(photo.cicp and not photo.icc)  # HDR would be ruined at 8 bits
        if not deep:
            name = "skregot's AVIF with metadata"
    bits = {"PNG": 16, "AVIF": 12, "HEIC": 10}[name] if deep else 8
    photo.pixels = to_levels(photo, np.uint16 if deep else np.uint8, data_range)
    if bits < photo.bits or pixels.dtype != np.uint16:
        photo.notes.append(f"{name} holds {bits} bits, so depth was lost. TIFF keeps all of it.")


def _fit_metadata(photo: Photo) -> None:
    name, holds = photo.format, FORMATS[photo.format]
    stored_channels = photo.n_channels if holds.grey else 3
    if photo.icc and (not holds.metadata or channels_of(photo.icc) != stored_channels):
        if not holds.metadata or not same_look(photo.icc, None):
            photo.notes.append(f"This {name} cannot hold the colour profile; converted to sRGB.")
        photo.pixels, photo.icc = convert_pixels(photo, None), None
    hdr = photo.cicp and not photo.icc
    if hdr and name not in ("AVIF", "HEIC"):
        photo.notes.append(f"{name} was not marked as HDR, so it will look flat. Use HEIC or AVIF.")
    if (photo.exif or photo.xmp) and (not holds.metadata or (hdr and name == "AVIF")):
        photo.exif = photo.xmp = None
        photo.notes.append(f"This {name} cannot hold EXIF or XMP data, which was left out.")
    if name == "GIF" and photo.n_channels > 1:
        photo.notes.append("GIF holds 256 colours, so the others were lost. PNG keeps them.")


def _fit_alpha(photo: Photo) -> None:
    if photo.has_alpha and not FORMATS[photo.format].alpha:
        if photo.pixels[..., -1].min() < 255:
            photo.notes.append(
                f"{photo.format} cannot hold alpha, so the picture was laid over white. Use PNG."
            )
        photo.pixels = flattened(photo.pixels)
