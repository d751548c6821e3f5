"""`imread`."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from skregot._checks import check_integer
from skregot._defaults import MAX_PIXELS
from skregot.io._exif import make_upright
from skregot.io._formats import NAMES, format_of_content
from skregot.io._heic import read_heic
from skregot.io._photo import Photo, Refusal, Request, StrPath
from skregot.io._pillow import read_with_pillow
from skregot.io._profiles import convert_pixels, settle_profile
from skregot.io._tiff import read_tiff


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
        Another picture, to whose colour profile this one is converted. Read a reference with
        ``like=source`` to match it by how it looks.
    frame : int, default=None
        The frame to read. If None, a file with several is refused.
    max_pixels : int, default=1_000_000_000
        A larger picture is refused from its header.

    Returns
    -------
    ndarray of shape (height, width, channels)
        uint8, uint16 for 9 to 16 bits, or a TIFF's own dtype. Grey has one channel. Grey with
        alpha comes as RGBA, since that is how the estimators recognise alpha.

    Raises
    ------
    ValueError
        If the file is no picture, is damaged, is too large, or has several frames.
    ImportError
        If the file needs the ``formats`` extra, and that is not installed.
    """
    max_pixels = check_integer(max_pixels, "max_pixels")
    frame = None if frame is None else check_integer(frame, "frame", 0)
    photo = read_photo(Path(path), Request(frame, max_pixels))
    for note in photo.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    if like is not None:
        photo.pixels = convert_pixels(photo, read_photo(Path(like), Request(0, max_pixels)).icc)
    if photo.pixels.shape[2] == 2:
        return photo.pixels[..., [0, 0, 0, 1]]
    return np.require(photo.pixels, requirements="W")


def read_photo(path: Path, request: Request) -> Photo:
    format = format_of_content(path)
    if format is None:
        cause = "It is not a picture in a known format" if path.stat().st_size else "It is empty"
        raise ValueError(f"{path}: {cause}. The formats are {NAMES}.")
    try:
        if format == "TIFF":
            photo = read_tiff(path, request)
        else:
            photo = (
                read_heic(path, request)
                if format == "HEIC"
                else read_with_pillow(path, format, request)
            )
            make_upright(photo, rotate=format != "HEIC")
        settle_profile(photo)
    except (ImportError, Refusal) as error:
        raise (ImportError if isinstance(error, ImportError) else ValueError)(
            f"{path}: {error}"
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # each decoder has errors of its own for a damaged file
        detail = " ".join(str(error).split()).rstrip(".")
        raise ValueError(
            f"{path}: It cannot be decoded as {format} ({detail}). It may be damaged or cut "
            "short; save or copy it again."
        ) from error
    photo.pixels = photo.pixels.astype(photo.pixels.dtype.newbyteorder("="), copy=False)
    return photo
