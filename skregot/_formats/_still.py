"""`Still`: a decoded image with its metadata, and the operations that every format needs on one.

Those are reporting a decoder's errors, finding and keeping nodata, and converting depth and alpha.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from PIL.Image import DecompressionBombError

from skregot._utils._messages import decoders_detail
from skregot.color._channels import named_channels, rgb_order
from skregot.color._data_range import UNIT, guess_range
from skregot.color._picture import Picture
from skregot.color._value_stats import Range, Scaling

StrPath = str | os.PathLike[str]


# The extras that more than one format knows, by the words that a note would use.
IPTC = "IPTC data"
COMMENTS = "comment"
GEO = "georeferencing"
STACK = "OME or ImageJ description"
LUT = "display LUT"
CUT_SHORT = "It is cut short: it ends before its data do. Copy it again."
DAMAGED_EXIF = "Its EXIF data is damaged, and was left out."
LOST_CREDENTIALS = "Its content credentials hold only for the original pixels, and were left out."


class Refusal(ValueError):
    """An intact file that will not be read, as opposed to a decoder's error."""


class ColorSpace(NamedTuple):
    """What an image's values mean, as `Still` states it. With neither field it is sRGB."""

    icc: bytes | None = None
    cicp: tuple[int, int] | None = None

    @property
    def hdr_codes(self) -> tuple[int, int] | None:
        """Its codes if it is PQ or HLG, which are the only ones that are left without a profile."""
        return None if self.icc else self.cicp


@dataclass
class Still:
    """The pixels of one image, with all that its file says of them."""

    pixels: NDArray  # (height, width, channels), upright
    format: str = ""
    icc: bytes | None = None  # None is sRGB
    cicp: tuple[int, int] | None = None  # video's codes for primaries and transfer, if not sRGB's
    exif: bytes | None = None  # from the TIFF header on
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    bits: int = 16  # that the file had, if the pixels are uint16
    chroma: str = ""  # "420", "422" or "444", if a HEIF should keep that
    lossless: bool = False  # in a format that is usually lossy, and should stay so
    orientation: int = 1  # EXIF's code for how the pixels were stored, before they were turned
    alpha: bool | None = None  # whether the last channel is; None is so for 2 or 4 channels
    is_rgb: bool | None = None  # whether a TIFF calls its first bands that
    band_names: Sequence[str] = ()  # of the colour channels, if the file names any
    scaling: Scaling = ()  # by which they give a physical quantity, if the file says so
    nodata: float | None = None
    valid: NDArray | None = None  # (height, width), from a TIFF's internal mask
    pixels_per_unit: tuple[float, float] | None = None  # a resolution that names no unit
    tile: tuple[int, int] | None = None  # the rows and columns in a TIFF's tiles
    overviews: Sequence[int] = ()  # the factors by which its pyramid's levels are reduced
    color_chunks: dict[bytes, bytes] | None = None  # in which a PNG stated `icc` or `cicp`
    others: Sequence["Still"] = ()  # the further pictures of a HEIC, which take this one's map
    n_before: int = 0  # of those, that come before it
    extras: dict[str, Any] = field(default_factory=dict)  # what only some formats hold
    notes: list[str] = field(default_factory=list)  # for the user, on what could not be kept

    @property
    def has_alpha(self) -> bool:
        return self.pixels.shape[2] in (2, 4) if self.alpha is None else self.alpha

    @property
    def n_channels(self) -> int:
        """The number of colour channels."""
        return self.pixels.shape[2] - self.has_alpha

    @property
    def space(self) -> ColorSpace:
        return ColorSpace(self.icc, self.cicp)

    @property
    def is_hdr(self) -> bool:
        return bool(self.space.hdr_codes)

    @property
    def may_have_fewer_bits(self) -> bool:
        """Whether nothing says that its white is its dtype's greatest value."""
        return self.bits == 16 and not self.icc and not self.cicp

    @property
    def rgb(self) -> tuple[int, ...]:
        """The order that puts the channels named red, green and blue first, if they are not."""
        return rgb_order(named_channels("It", self.band_names))

    @property
    def plane(self) -> NDArray:
        """The pixels as codecs take them, with no axis for a single channel."""
        return self.pixels[..., 0] if self.pixels.shape[2] == 1 else self.pixels


@dataclass(frozen=True)
class Request:
    """What to read of a file. Readers check the header against it before they decode."""

    frame: int | None
    max_pixels: int
    nodata: float | None = None  # for a file that states none

    def pick_frame(self, n_frames: int) -> int:
        if self.frame is None and n_frames > 1:
            raise Refusal(
                f"It holds {n_frames} frames. Split it into a file for each or, in Python, read "
                "one with skregot.io.imread(path, frame=...)."
            )
        if (self.frame or 0) >= n_frames:
            raise Refusal(f"It has no frame {self.frame}; they run from 0 to {n_frames - 1}.")
        return self.frame or 0

    def check_size(self, width: int, height: int) -> None:
        if width * height > self.max_pixels:
            raise Refusal(
                f"It has {width} x {height} pixels, past the limit of {self.max_pixels:,}. Raise "
                "the limit with --max-pixels or max_pixels."
            )


@contextmanager
def decoding(path: Path | str, format: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one line that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each decoder has errors of its own for a damaged file
        if str(error).startswith(f"{path}: "):
            raise
        if isinstance(error, ImportError | Refusal | DecompressionBombError):
            kind = ImportError if isinstance(error, ImportError) else ValueError
            raise kind(f"{path}: {error}") from None
        detail = f" ({message})" if (message := decoders_detail(error)) else ""
        raise ValueError(
            f"{path}: It cannot be decoded as {format}{detail}. It may be damaged or cut short; "
            "save or copy it again."
        ) from error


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
    """Broadcast a mask (rows, columns) over the channels of `pixels`. None stays None."""
    return None if hidden is None else np.broadcast_to(hidden[..., None], pixels.shape)


def keep_nodata(before: NDArray, after: NDArray, nodata: float, span: float) -> None:
    """Make `after` hold the nodata value exactly where `before` does, in place."""
    was = before == nodata
    after[was] = nodata
    landed = (after == nodata) & ~was
    # Readers compare floats loosely, so the step has to be more than the last digit.
    step = max(1e-6 * span, 1e-5 * abs(nodata)) if after.dtype.kind == "f" else 1
    after[landed] = nodata + np.where(before[landed] > nodata, step, -step)


Levels = TypeVar("Levels", int, NDArray)


def to_levels(
    still: Still, dtype: type[np.unsignedinteger], bounds: Range | None = None
) -> NDArray:
    """Rescale the pixels to the whole range of uint8 or uint16."""
    if still.pixels.dtype == dtype and (bounds is None or bounds == (0, np.iinfo(dtype).max)):
        return still.pixels
    hidden = missing(still.pixels, still.nodata, still.valid)
    picture = Picture(still.pixels, as_mask(hidden, still.pixels), still.has_alpha, "The image")
    low, high = bounds or guess_range(picture, still.may_have_fewer_bits).bounds
    data_range = UNIT._replace(low=low, high=high)
    levels = np.empty(still.pixels.shape, dtype)
    for region in picture.regions():
        unit = np.nan_to_num(data_range.to_unit(still.pixels[region])).clip(0, 1)
        levels[region] = np.rint(unit * np.iinfo(dtype).max)
    return levels


def stretched(levels: Levels, bits: int) -> Levels:
    """Make 9 to 15 bits fill 16, by repeating the highest ones."""
    return (levels << (16 - bits)) | (levels >> (2 * bits - 16))


def quantized(levels: NDArray, bits: int) -> NDArray:
    """Round 16-bit levels to 9 to 15 bits, which undoes `stretched`."""
    return ((levels.astype(np.uint32) * (2**bits - 1) + 32767) // 65535).astype(np.uint16)


def flattened(levels: NDArray) -> NDArray:
    """Lay 8-bit pixels with alpha over white."""
    alpha = levels[..., -1:].astype(np.uint16)
    return ((levels[..., :-1] * alpha + 255 * (255 - alpha) + 127) // 255).astype(np.uint8)


def unpremultiplied(pixels: NDArray) -> NDArray:
    """Divide the colours of pixels (rows, columns, channels) by their last channel, alpha."""
    return _with_opacity(pixels, -1)


def premultiplied(pixels: NDArray) -> NDArray:
    """Multiply the colours of pixels (rows, columns, channels) by their last channel, alpha."""
    return _with_opacity(pixels, 1)


def _with_opacity(pixels: NDArray, power: int) -> NDArray:
    full = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    opacity = pixels[..., -1:].astype(np.float32) / full
    out = pixels.copy()
    colors = pixels[..., :-1] * np.where(opacity > 0, opacity, power < 0) ** np.float32(power)
    out[..., :-1] = colors if full == 1 else np.rint(colors).clip(0, full)
    return out
