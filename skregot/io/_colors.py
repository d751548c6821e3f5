"""A file's colours, and how those of two files are made comparable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.color._channels import check_channels, with_channels
from skregot.color._icc import convert_colors, same_look
from skregot.color._palette import Palette, snapped
from skregot.color._scale import Range, Scale, shared_scales


class Profiled(NamedTuple):
    """A palette, and the colour profile that gives its numbers their look."""

    palette: Palette
    icc: bytes | None

    @property
    def n_channels(self) -> int:
        return self.palette.colors.shape[1]

    def scaled(self, factor: float) -> "Profiled":
        return self._replace(palette=Palette(self.palette.colors * factor, self.palette.masses))

    def seen_in(self, icc: bytes | None) -> Palette:
        if same_look(self.icc, icc):
            return self.palette
        colors = convert_colors(self.palette.colors, self.icc, icc)
        return Palette(with_channels(colors, self.n_channels), self.palette.masses)

    def beside(self, name: str, other_name: str, other_count: int) -> "Profiled":
        """Leave out a second or fourth band that the other picture has no match for."""
        count = self.n_channels
        if count == other_count or max(count, other_count) > 4:
            check_channels(name, count, other_name, other_count)
        elif count in (2, 4):
            colors = self.palette.colors[:, :-1].copy()
            return self._replace(palette=Palette(colors, self.palette.masses))
        return self


def on_unmatched_bands(n_bands: int, n_matched: int) -> list[str]:
    note = f"Band {n_bands} has no counterpart to be matched with, and was left as it is."
    return [note] * (n_matched < n_bands)


def common_ranges(scales: Sequence[Scale]) -> list[tuple[float, Range | None]]:
    """Give files whose ranges were guessed one by one the widest of their kind.

    Returns, for each, the factor for colours on its old unit scale, and the range if it changed.
    """
    return [
        (own.high / new.high, None if own == new else (new.low, new.high))
        for own, new in zip(scales, shared_scales(list(scales)), strict=True)
    ]


def displacements_in(own: Profiled, icc: bytes | None, seen: Palette, shifts: NDArray) -> NDArray:
    """Return displacements that were found in another profile, as the picture's own has them."""
    if not len(shifts) or same_look(icc, own.icc):
        return shifts
    start, end = (
        convert_colors(colors, icc, own.icc) for colors in (seen.colors, seen.colors + shifts)
    )
    return np.asarray(with_channels(end - start, own.n_channels))


def sample_in(sample: NDArray, old: bytes | None, new: bytes | None) -> NDArray:
    return snapped(convert_colors(sample, old, new))
