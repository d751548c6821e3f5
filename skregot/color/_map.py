"""Colour maps: a palette's displacements extended to all colours, and applied to pictures."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._memo import Memo, digest
from skregot._utils._threads import for_each
from skregot.color._global import slopes
from skregot.color._lattice import Lattice, fit_lattice
from skregot.color._lookup import NATIVE_DTYPES, Lookup
from skregot.color._nearest import NearestColor
from skregot.color._palette import Palette
from skregot.color._picture import Picture
from skregot.color._scale import Scale

# Lattices are rebuilt on demand, which keeps fitted state small and plain.
_lattices: Memo[Lattice] = Memo(8)

_TABULATE_FROM = 2**18  # pixels

_Recolor = Callable[[NDArray, NDArray], None]


class ColorMap(NamedTuple):
    """`interpolation` is "smooth", "nearest", or "snap", which returns the nearest colour."""

    colors: NDArray
    masses: NDArray
    displacements: NDArray
    interpolation: str
    strength: float = 1.0
    aligned: bool = False  # whether the displacements hold a global change, such as a gain

    def apply(self, picture: Picture, scale: Scale, out: NDArray, n_jobs: int | None) -> None:
        """Write the recoloured picture to `out`, which has its shape and dtype."""
        dtype, d = picture.data.dtype, picture.n_channels
        limits = scale.limits(dtype)
        direct = self.interpolation == "smooth" and dtype in NATIVE_DTYPES
        working = dtype if direct else np.dtype(np.float64)
        if not direct and self.interpolation == "smooth" and dtype.kind != "f":
            # Levels that uint16 could hold are rounded exactly as its own are.
            working = np.dtype(np.float32) if max(np.abs(limits)) < 2**16 else working
        channels = picture.data.shape[-1]
        if self.interpolation == "smooth":
            recolor: _Recolor = Lookup(
                self._lattice(), scale, self.strength, working, limits, channels
            )
        else:
            recolor = self._by_nearest_color(scale, limits)

        if direct and dtype.kind == "u" and channels == 1 and picture.n_pixels > _TABULATE_FROM:
            recolor = _tabulated(recolor, dtype)

        def work(region: tuple[slice, ...]) -> None:
            values, masked, hidden = picture.chunk(region)
            target = out[region]
            in_place = direct and target.flags.c_contiguous and target.flags.aligned
            in_place = in_place and not np.may_share_memory(target, values)
            result = target.reshape(values.shape) if in_place else np.empty(values.shape, working)
            recolor(np.require(values, working, ["C", "A"]), result)
            if not direct:
                halves_up = working == np.float32
                if dtype.kind != "f":
                    result = np.floor(result + 0.5) if halves_up else np.rint(result)
                result = result.astype(dtype)
            if picture.has_alpha:
                result[:, d] = values[:, d]
                if dtype.kind == "f" and not np.isfinite(values).all():
                    masked = hidden
            if masked is not None:
                np.copyto(result, values, where=masked[:, None])
            if not in_place:
                target[...] = result.reshape(target.shape)

        for_each(work, picture.regions(), n_jobs)

    def of_colors(self, colors: NDArray, clip: bool = False) -> NDArray:
        """Map colours that are already on the unit scale."""
        out = np.empty(colors.shape)
        self.apply(Picture(colors, None, False, ""), Scale(0, 1, clip, "float"), out, 1)
        return out

    def to_lut(self, size: int, clip: bool) -> NDArray:
        """Tabulate the map on a regular grid over the unit cube."""
        d = self.colors.shape[1]
        if d not in (1, 3):
            raise ValueError(f"A LUT needs 1 or 3 colour channels, and this map has {d}.")
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, size)] * d, indexing="ij"), axis=-1)
        return self.of_colors(grid.reshape(-1, d), clip).reshape(grid.shape)

    def _lattice(self) -> Lattice:
        anchors = self.colors, self.masses, self.displacements

        return _lattices.get(digest(*anchors), lambda: fit_lattice(*anchors))

    def _by_nearest_color(self, scale: Scale, limits: tuple[float, float]) -> _Recolor:
        nearest, d = NearestColor(self.colors), self.colors.shape[1]
        span, snap = scale.high - scale.low, self.interpolation == "snap"
        # Without the gain, the pixels around one colour would keep their old contrast.
        gain = slopes(Palette(self.colors, self.masses), self.displacements) * self.aligned
        shifts = (self.displacements - self.colors @ gain) * span * self.strength
        table = self.colors * span + scale.low if snap else shifts

        def recolor(pixels: NDArray, out: NDArray) -> None:
            colors = np.nan_to_num(pixels[:, :d], posinf=0, neginf=0)  # masked pixels may be NaN
            found = table.take(nearest(unit := scale.to_unit(colors)), axis=0)
            if self.aligned:
                found += np.einsum("ic,ck->ik", unit, gain * span * self.strength)
            out[:, :d], out[:, d:] = (found if snap else colors + found).clip(*limits), 0

        return recolor


def _tabulated(recolor: _Recolor, dtype: np.dtype) -> _Recolor:
    """Recolour each of a single channel's levels once, and look the pixels up."""
    levels = np.arange(np.iinfo(dtype).max + 1, dtype=dtype)
    recolor(levels, table := np.empty_like(levels))

    def look_up(pixels: NDArray, out: NDArray) -> None:
        table.take(pixels, out=out, mode="clip")  # the default mode would go through a buffer

    return look_up
