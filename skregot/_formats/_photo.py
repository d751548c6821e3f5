"""A decoded picture with what its file said of it."""

import os
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

StrPath = str | os.PathLike[str]


# The extras that more than one format knows, by the words that a note would use.
IPTC, COMMENTS, GEO, STACK = "IPTC data", "comment", "georeferencing", "OME or ImageJ description"
LUT = "display LUT"
DAMAGED_EXIF = "Its EXIF data is damaged, and was left out."
LOST_CREDENTIALS = "Its content credentials sign the old pixels, and were left out."


class Refusal(ValueError):
    """A sound file that will not be read, as opposed to a decoder's complaint."""


@dataclass
class Photo:
    pixels: NDArray  # (height, width, channels), upright
    format: str = ""
    icc: bytes | None = None  # None is sRGB
    cicp: tuple[int, int] | None = None  # video's codes for primaries and transfer, if not sRGB's
    exif: bytes | None = None  # from the TIFF header on
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    bits: int = 16  # that the file had, if the pixels are uint16
    lossless: bool = False  # a WebP that should stay so
    alpha: bool | None = None  # whether the last channel is; None is so for 2 or 4 channels
    is_rgb: bool | None = None  # whether a TIFF calls its first bands that
    nodata: float | None = None
    valid: NDArray | None = None  # (height, width), from a TIFF's internal mask
    pixels_per_unit: tuple[float, float] | None = None  # a resolution that names no unit
    color_chunks: dict[bytes, bytes] | None = None  # in which a PNG stated `icc` or `cicp`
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
    def is_hdr(self) -> bool:
        """PQ and HLG are the only colour codes that are left without a profile."""
        return bool(self.cicp and not self.icc)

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
