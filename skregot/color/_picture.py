"""One image or table of pixels, read in chunks so that it is never copied whole."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_CHUNK_VALUES = 3 * 2**17


Region = tuple[slice, ...]


class Place(NamedTuple):
    """Where a piece's corner lies, in a whole picture of this size."""

    top: int
    left: int
    height: int
    width: int


class Chunk(NamedTuple):
    values: NDArray  # (n, channels), alpha included
    masked: NDArray | None  # (n,)
    hidden: NDArray | None  # (n,): masked or fully transparent


@dataclass(frozen=True)
class Picture:
    data: NDArray  # (height, width, channels) or (n, channels)
    mask: NDArray | None  # of the shape of data
    has_alpha: bool
    name: str  # for error messages
    place: Place | None = None  # if it is a piece of a larger picture
    n_spare: int = 0  # bands after the colour channels, which pass through

    @property
    def n_channels(self) -> int:
        """The number of colour channels."""
        return self.data.shape[-1] - self.has_alpha - self.n_spare

    @property
    def n_pixels(self) -> int:
        return self.data.size // self.data.shape[-1]

    @property
    def all_visible(self) -> bool:
        return self.mask is None and not self.has_alpha

    def regions(self) -> list[Region]:
        """Return the indices of the chunks, in raster order."""
        height, row_size = len(self.data), self.data[0].size
        if row_size > _CHUNK_VALUES:
            step = _CHUNK_VALUES // self.data.shape[-1]
            starts = range(0, self.data.shape[1], step)
            return [(slice(y, y + 1), slice(x, x + step)) for y in range(height) for x in starts]
        step = _CHUNK_VALUES // row_size
        return [(slice(y, y + step),) for y in range(0, height, step)]

    def place_of(self, region: Region) -> Place:
        top, left, height, width = self.place or (0, 0, *self.data.shape[:2])
        return Place(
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
        return Chunk(values, masked, hidden)

    def visible_counts(self) -> NDArray:
        """Count, in each chunk, the pixels that shape the palette."""
        if self.all_visible:
            return np.array([self.n_pixels])
        hidden = (np.asarray(self.chunk(region).hidden) for region in self.regions())
        return np.array([len(part) - np.count_nonzero(part) for part in hidden])

    def visible_colors(self, ranks: NDArray, counts: NDArray) -> NDArray:
        """Return the colours of the visible pixels with these ascending ranks."""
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
