"""`Picture`: an image, a volume or a table of pixels, which is read in chunks and never copied.

The rules by which grey is matched with RGB are here too.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

_CHUNK_VALUES = 3 * 2**17  # bounds the temporary arrays


Region = tuple[slice, ...]


class Placement(NamedTuple):
    """The position of a piece's top left corner, in a whole image of this height and width."""

    top: int
    left: int
    height: int
    width: int


class Chunk(NamedTuple):
    """The pixels of one region of a picture, as rows."""

    values: NDArray  # (n, channels), alpha included
    masked: NDArray | None  # (n,)
    hidden: NDArray | None  # (n,): masked, fully transparent, or with a NaN


@dataclass(frozen=True)
class Picture:
    """Pixels in their own dtype, with their mask and the roles of their channels."""

    data: NDArray  # (height, width, channels), (n, channels), or (depth, height, width, channels)
    mask: NDArray | None  # of the shape of data
    has_alpha: bool
    name: str  # for error messages
    placement: Placement | None = None  # if it is a piece of a larger picture
    n_spare: int = 0  # bands after the colour channels, which pass through
    has_nan: bool = False  # whether chunks are searched for NaN, which counts as missing
    has_border: bool = False  # which is in its mask
    may_be_data: bool = False  # whether only its shape says that the last band is alpha
    icc: bytes | None = None  # the profile of a picture in memory that has one
    rgb: tuple[int, ...] = ()  # where a table's red, green and blue are, if not in that order

    @property
    def n_channels(self) -> int:
        """The number of colour channels."""
        return self.data.shape[-1] - self.has_alpha - self.n_spare

    @property
    def n_pixels(self) -> int:
        return self.data.size // self.data.shape[-1]

    @property
    def all_visible(self) -> bool:
        return self.mask is None and not (self.has_alpha or self.has_nan or self.n_spare)

    @property
    def is_volume(self) -> bool:
        return self.data.ndim == 4

    def slices(self) -> list["Picture"]:
        """Return the images along the first axis of a stack, or else the picture itself."""
        if self.data.ndim < 4:
            return [self]
        masks = [None] * len(self.data) if self.mask is None else self.mask
        return [
            replace(self, data=data, mask=mask, name=f"{self.name}[{index}]")
            for index, (data, mask) in enumerate(zip(self.data, masks, strict=True))
        ]

    def regions(self) -> list[Region]:
        """Return the indices of the chunks, in raster order."""
        height = len(self.data)
        row_size = self.data[0].size
        if row_size > _CHUNK_VALUES:
            step = max(_CHUNK_VALUES // self.data[0, 0].size, 1)
            starts = range(0, self.data.shape[1], step)
            return [(slice(y, y + 1), slice(x, x + step)) for y in range(height) for x in starts]
        step = _CHUNK_VALUES // row_size
        return [(slice(y, y + step),) for y in range(0, height, step)]

    def placement_of(self, region: Region) -> Placement:
        top, left, height, width = self.placement or (0, 0, *self.data.shape[:2])
        return Placement(
            top + region[0].start, left + (region[1].start if region[1:] else 0), height, width
        )

    def chunk(self, region: Region) -> Chunk:
        values = self.data[region].reshape(-1, self.data.shape[-1])
        masked = None
        if self.mask is not None:
            mask = self.mask[region]
            if mask.strides[-1] == 0:  # one plane, broadcast over the channels
                mask = mask[..., :1]
            masked = np.logical_or.reduce(list(mask.reshape(len(values), -1).T))
        hidden = masked
        if self.has_alpha:
            hidden = values[:, -1] <= 0 if masked is None else masked | (values[:, -1] <= 0)
        if self.has_nan:
            missing = np.logical_or.reduce(list(np.isnan(values).T))
            hidden = missing if hidden is None else hidden | missing
        return Chunk(values, masked, hidden)

    def visible_counts(self) -> NDArray:
        """Count, in each chunk, the pixels that shape the palette."""
        if self.all_visible:
            return np.array([self.n_pixels])
        hidden = (np.asarray(self.chunk(region).hidden) for region in self.regions())
        return np.array([len(part) - np.count_nonzero(part) for part in hidden])

    def visible_colors(self, ranks: NDArray, counts: NDArray) -> NDArray:
        """Return the colours (n, d) of the visible pixels with these ascending ranks.

        `counts` is the result of `visible_counts`.
        """
        if self.all_visible:
            if self.data.flags.c_contiguous:
                table = self.data.reshape(-1, self.n_channels)
                return table if len(ranks) == len(table) else table.take(ranks, axis=0)
            return self.data[np.unravel_index(ranks, self.data.shape[:-1])]
        ends = np.cumsum(counts)
        groups = np.split(ranks, np.searchsorted(ranks, ends[:-1]))
        colors = []
        for region, wanted, first in zip(self.regions(), groups, ends - counts, strict=True):
            values, _, hidden = self.chunk(region)
            assert hidden is not None
            colors.append(values[np.flatnonzero(~hidden)[wanted - first], : self.n_channels])
        return np.concatenate(colors)


_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


def check_channels(
    name: str, count: int, other_name: str, other_count: int, hint: str = ""
) -> None:
    """Raise ValueError unless two images have as many channels, or are grey and RGB."""
    if count != other_count and {count, other_count} != {1, 3}:
        raise ValueError(
            f"{name} has {count} colour channels and {other_name} has {other_count}, which cannot "
            f"be matched. Give both the same channels, or one grey and one RGB. {hint}".strip()
        )


def check_bands(name: str, count: int, other_name: str, other_count: int) -> None:
    """As `check_channels`, but allow any counts up to 4, since a spare band can be dropped."""
    if max(count, other_count) > 4:
        check_channels(name, count, other_name, other_count)


def has_spare_band(count: int, other_count: int) -> bool:
    """Return True if an image has a second or fourth band that the other image lacks."""
    return count != other_count and count in (2, 4)


def with_channels(colors: NDArray, d: int) -> NDArray:
    """Return colours (n, k) with d channels: grey is repeated, and RGB is reduced to its luma."""
    if colors.shape[1] == d:
        return colors
    return np.repeat(colors, d, axis=1) if d > 1 else (colors * _LUMA).sum(axis=1, keepdims=True)


_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "I", "F", "I;16", "I;16L", "I;16B")


def in_plain_mode(image: Image.Image) -> Image.Image:
    """Convert a PIL image to grey or RGB, with alpha if it has any transparency."""
    if image.mode not in _PLAIN_MODES or "transparency" in image.info:
        mode = "L" if image.mode in ("1", "L", "La") else "RGB"
        image = image.convert(f"{mode}A" if image.has_transparency_data else mode)
    return image


class Georeference(NamedTuple):
    """An image's coordinate reference system, and its affine transform from pixels to that."""

    crs: Hashable  # equal for files in one coordinate reference system
    matrix: NDArray  # (3, 3), from (x, y, 1) in pixels, counted from the picture's corner
    period: float = 0.0  # of x if that is a longitude, such as 360
