"""Reading and writing one image file as an array: `imread` and `imwrite`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skregot._formats._profiles import convert_pixels, profile_of, retagged, space_of_profile
from skregot._formats._raster import Destination
from skregot._formats._still import Request, Still, StrPath
from skregot._utils._checks import MAX_CHANNELS, MAX_PIXELS, check_integer
from skregot.color._icc import ProfiledArray, channels_of, same_look, with_profile
from skregot.io._registry import output_format, read_still, write_still


def imread(
    path: StrPath,
    *,
    like: StrPath | None = None,
    frame: int | None = None,
    max_pixels: int = MAX_PIXELS,
) -> NDArray:
    """Read a picture upright, with its bit depth and alpha.

    Parameters
    ----------
    path : str or path
        A JPEG, PNG, TIFF, WebP, BMP, GIF, AVIF or HEIC file, whatever its extension.
    like : str or path, default=None
        Another picture, to whose colour profile this one is converted.
    frame : int, default=None
        The frame to read. If None, a file with several is refused.
    max_pixels : int, default=1_000_000_000
        A larger picture is refused from its header.

    Returns
    -------
    ndarray of shape (height, width, channels)
        uint8, uint16 for 9 to 16 bits, or a TIFF's own dtype. Grey has one channel. Grey with
        alpha comes as RGBA, since that is how the estimators recognise alpha. Pixels of
        no data come as they are stored. If the picture is not sRGB, the array carries its colour
        profile, for the estimators and :func:`imwrite`.

    Raises
    ------
    ValueError
        If the file is no picture, is damaged, is too large, or has several frames.
    ImportError
        If the file is a HEIC, and the ``formats`` extra is not installed.
    """
    max_pixels = check_integer(max_pixels, "max_pixels")
    frame = None if frame is None else check_integer(frame, "frame", 0)
    still = read_still(Path(path), Request(frame, max_pixels))
    for note in still.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    icc = profile_of(still.space)
    if like is not None:
        icc = profile_of(read_still(Path(like), Request(0, max_pixels)).space)
        still.pixels = convert_pixels(still, icc)
        if icc and channels_of(icc) == 1 and still.n_channels > 1:
            icc = None  # it became sRGB, since a grey profile has no room for colours
    if still.pixels.shape[2] == 2 and still.has_alpha:
        still.pixels = still.pixels[..., [0, 0, 0, 1]]
    return with_profile(
        np.require(still.pixels, requirements="W"), None if same_look(icc, None) else icc
    )


def imwrite(
    path: StrPath, image: ArrayLike, *, like: StrPath | None = None, quality: int | None = None
) -> None:
    """Write a picture atomically, with a warning for whatever the format cannot hold.

    Parameters
    ----------
    path : str or path
        Its extension picks the format. An existing file is replaced.
    image : array-like of shape (height, width) or (height, width, channels)
        Two or four channels end in alpha, unless they are data bands in `like`. Only TIFF holds
        more than four, or floats; for other formats, floats are scaled as by ``data_range="auto"``.
    like : str or path, default=None
        A picture whose colour profile, metadata and georeferencing to keep: usually the source.
    quality : int, default=None
        From 1 to 100, for JPEG, WebP, AVIF and HEIC. WebP and AVIF are lossless at 100. None is 95,
        or lossless if `like` is a lossless WebP, AVIF or HEIC.
    """
    pixels = np.asarray(image)
    format = output_format(Path(path))
    shape_fits = pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] <= MAX_CHANNELS)
    if not shape_fits or not pixels.size or pixels.dtype.kind not in "buif":
        raise ValueError(
            "image must hold numbers, with the shape (height, width) or (height, width, channels); "
            f"got {pixels.dtype} {pixels.shape}."
        )
    check_quality(quality)
    pixels = np.atleast_3d(pixels).astype(pixels.dtype.newbyteorder("="), copy=False)
    model = Still(pixels) if like is None else read_still(Path(like), Request(0, MAX_PIXELS))
    still = replace(model, pixels=pixels, format=format, tile=None, overviews=())
    if isinstance(image, ProfiledArray) and image.icc and image.icc != profile_of(model.space):
        still = retagged(still, space_of_profile(image.icc))
    if pixels.shape[2] != model.pixels.shape[2]:
        still.alpha = still.is_rgb = None
        still.band_names = ()
    if pixels.shape[:2] != model.pixels.shape[:2]:
        still.valid = None
    grey_profile = still.icc and channels_of(still.icc) == 1
    if grey_profile and still.n_channels == 3 and (pixels[..., 1:3] != pixels[..., :1]).any():
        still.icc = still.color_chunks = None  # it would turn the colours grey
    for note in model.notes:
        warnings.warn(f"{like}: {note}", stacklevel=2)
    to = Destination(Path(path), quality, sources=[Path(like)] if like else [])
    for note in write_still(still, to):
        warnings.warn(f"{path}: {note}", stacklevel=2)


def check_quality(quality: Any) -> None:
    """Raise ValueError unless `quality` is None or a whole number from 1 to 100."""
    if quality is not None and check_integer(quality, "quality") > 100:
        raise ValueError(f"quality must be from 1 to 100; got {quality}.")
