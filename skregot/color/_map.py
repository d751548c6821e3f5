"""Colour maps, and their application to images one chunk at a time.

A `ColorMap` is plain data. A `MapApplier` runs its stages on pixels, in this order: the gain field,
the interpolation of the displacements, regrain, lightness and the fade at the background.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from skregot._utils._memo import Memo, digest
from skregot._utils._parallel import thread_map
from skregot.color._background import Background, fade_out
from skregot.color._curves import curve_recolorer
from skregot.color._data_range import UNIT, DataRange
from skregot.color._gain_field import GainFieldApplier
from skregot.color._gaussian_process import NOISE, GaussianProcess
from skregot.color._gaussian_transport import conditional_means, moments, regression_matrix
from skregot.color._kmeans import NearestColor
from skregot.color._lightness import blend_lightness
from skregot.color._log_affine import LogAffineMap
from skregot.color._lut import (
    NATIVE_DTYPES,
    Lut,
    Recolor,
    TetrahedralLookup,
    tabulated_channels,
    tabulated_rgb,
)
from skregot.color._palette import Palette
from skregot.color._picture import Picture, Placement, Region
from skregot.color._regrain import CellSums, Regrain
from skregot.color._value_stats import Range

# Lattices are rebuilt on demand, which keeps fitted state small and plain.
_lattices: Memo[GaussianProcess] = Memo(8)
_own_lattices: WeakKeyDictionary[object, Memo[GaussianProcess]] = WeakKeyDictionary()


def lattice_cache_of(owner: object) -> Memo[GaussianProcess]:
    """Return a `ColorMap.cache` that lives as long as its owner, but is no part of its state."""
    return _own_lattices.setdefault(owner, Memo(2))  # for images with highlights, and without


class ColorMap(NamedTuple):
    """A palette (n, d) with its `displacements`, and how to extend those to all colours.

    `interpolation` is one of:

    - "smooth": by Gaussian-process regression.
    - "nearest": each pixel moves as its nearest colour does.
    - "snap": each pixel becomes its nearest colour.
    - "curves": each channel of `colors` holds the knots of a tone curve.
    - "log-affine": by regression in the logarithms, which gives a change of camera.
    - "lut": by `lut`, and `colors` only gives the number of channels.

    Any other map with no colours, which is that of a blank image, changes nothing.
    """

    colors: NDArray
    masses: NDArray
    displacements: NDArray
    interpolation: str
    strength: float = 1.0
    aligned: bool = False  # whether the displacements hold a global change, such as a gain
    lightness: float = 1.0
    background: Background | None = None
    regrain: float = 0.0
    # The Gaussian process's noise for a map from correspondences, and otherwise 0. Such a palette
    # may cover only part of the image, so each channel's gain also continues beyond it.
    pair_noise: float = 0.0
    lut: Lut | None = None
    gain_field: NDArray | None = None
    local: float = 0.0  # the fraction of the gain field to apply
    cache: Memo[GaussianProcess] | None = None  # keeps its lattice, however many others are used

    @property
    def is_identity(self) -> bool:
        return not (len(self.colors) or self.lut) or not self.strength

    @property
    def moves_anything(self) -> bool:
        """Whether its fit found a change of over a thousandth of the palette's largest value."""
        least = 1e-3 * np.abs(self.colors).max(initial=0)
        has_gains = self.gain_field is not None and np.abs(self.gain_field).max() > 1e-3
        return bool(has_gains or np.abs(self.displacements).max(initial=0) > least)

    @property
    def applied_gain_field(self) -> NDArray | None:
        """The gain field scaled by `local` and `strength`, or None if there is none to apply."""
        if self.gain_field is None or not self.local:
            return None
        return self.gain_field * np.float32(self.local * self.strength)

    def process(self, open_ended: bool) -> GaussianProcess:
        """Return the regression that holds the map's 3-D LUT, from a cache or newly fitted."""
        anchors = self.colors, self.masses, self.displacements
        options = open_ended or bool(self.pair_noise), self.pair_noise or NOISE
        key = digest(*anchors), options
        shared = partial(_lattices.get, key, partial(GaussianProcess, *anchors, *options))
        return shared() if self.cache is None else self.cache.get(key, shared)


# The pixels from which it pays to tabulate every grey level, and every 8-bit colour.
_TABULATE_FROM = 2**18
_TABULATE_RGB_FROM = 2**27
_WHOLE_LATTICE_FROM = 2**18  # pixels. For fewer, it pays to find the nodes that they read.
_THREADS_FROM = 2**20  # pixels. A plain lookup of fewer takes a few milliseconds.


class MapApplier:
    """A colour map prepared for a picture, and for any other of its dtype and channels."""

    def __init__(
        self, color_map: ColorMap, picture: Picture, data_range: DataRange, n_pixels: int
    ) -> None:
        self._map = color_map = _on_one_scale(color_map, data_range)
        self._data_range = data_range = data_range._replace(of_channels=())
        self._d = picture.n_channels
        self._rgb = list(picture.rgb)
        self._dtype = dtype = picture.data.dtype
        self._limits = limits = data_range.limits(dtype)
        self.regrains = bool(color_map.regrain) and picture.data.ndim == 3
        self.regrain: Regrain | None = None
        self._finishes = self.regrains or color_map.lightness != 1 or bool(color_map.background)
        gain_field = color_map.applied_gain_field if picture.data.ndim == 3 else None
        smooth = color_map.interpolation in ("smooth", "curves", "log-affine", "lut")
        self._direct = (
            smooth and dtype in NATIVE_DTYPES and not self._finishes and gain_field is None
        )
        # Levels that uint16 could hold are rounded exactly as its own are.
        single = dtype == np.float32 or (dtype.kind != "f" and max(np.abs(limits)) < 2**16)
        self._working = dtype if self._direct else np.dtype("f4" if smooth and single else "f8")
        self._channels = channels = picture.data.shape[-1]
        self._gain_applier = (
            None
            if gain_field is None
            else GainFieldApplier(gain_field, data_range, channels, self._working)
        )
        self._recolor: Recolor
        if color_map.lut:
            layout = self._d, channels, data_range, color_map.strength, self._working, limits
            self._recolor = color_map.lut.recolor(*layout)
        elif color_map.interpolation == "curves":
            shifts = color_map.strength * color_map.displacements
            self._recolor = curve_recolorer(
                color_map.colors, shifts, data_range, limits, self._working
            )
        elif color_map.interpolation == "log-affine":
            camera = LogAffineMap(
                Palette(*color_map[:2]), color_map.colors + color_map.displacements
            )
            self._recolor = camera.recolorer(data_range, color_map.strength, limits, self._working)
        elif smooth:
            self._recolor = self._by_lattice(n_pixels)
        else:
            self._recolor = self._by_nearest_color()
        many_greys = self._working.kind == "u" and channels == 1 and n_pixels > _TABULATE_FROM
        if many_greys and color_map.interpolation == "smooth":
            self._recolor = tabulated_channels(self._recolor, dtype, 1)

    def tabulate(self, n_pixels: int, n_jobs: int | None) -> None:
        """Tabulate every 8-bit RGB colour, if that pays for this many pixels."""
        plain = self._dtype == np.uint8 and self._channels == self._d == 3
        if plain and n_pixels >= _TABULATE_RGB_FROM and not (self.regrains or self._gain_applier):

            def recolor(colors: NDArray, out: NDArray) -> None:
                self.apply_to_piece(Picture(colors, None, False, ""), out, 1)

            self._recolor = tabulated_rgb(recolor, n_jobs)
            self._direct, self._finishes, self._working = True, False, self._dtype

    def apply(self, picture: Picture, out: NDArray, n_jobs: int | None) -> None:
        """Write a whole picture's result to `out`, which has its shape and dtype."""
        if self.regrains:
            whole = Regrain(picture.data.shape[0], picture.data.shape[1], self._d)
            whole.add(self.cell_sums(whole, picture, n_jobs))
            self.fit_filter(whole)
        self.apply_to_piece(picture, out, n_jobs)

    def cell_sums(self, whole: Regrain, piece: Picture, n_jobs: int | None) -> list[CellSums]:
        """Return one piece's contribution to the regrain filter of the whole image."""
        return thread_map(
            lambda region: self._cell_sums(whole, piece, region), piece.regions(), n_jobs
        )

    def fit_filter(self, whole: Regrain) -> None:
        """Fit the regrain filter, once all the pieces' sums are added, for `apply_to_piece`."""
        whole.fit_filter(self._map.regrain)
        self.regrain = whole

    def apply_to_piece(self, piece: Picture, out: NDArray, n_jobs: int | None) -> None:
        """Write the result for a piece of an image to `out`, which has its shape and dtype."""
        if self._direct and piece.n_pixels < _THREADS_FROM:
            n_jobs = 1
        thread_map(
            lambda region: self._apply_to_region(piece, region, out), piece.regions(), n_jobs
        )

    def _cell_sums(self, whole: Regrain, picture: Picture, region: Region) -> CellSums:
        values, _, hidden = picture.chunk(region)
        before = np.require(values, self._working, ["C", "A"])
        self._recolor(
            self._with_gain_field(before, picture, region), after := np.empty_like(before)
        )
        weights = np.ones(len(before), bool) if hidden is None else ~hidden
        if self._map.background:
            weights &= self._map.background.clearance(before, self._data_range, self._d) > 0
        shape = picture.data[region].shape
        planes = before.reshape(shape), after.reshape(shape), weights.reshape(shape[:2])
        return whole.cell_sums(*planes, picture.placement_of(region))

    def _apply_to_region(self, picture: Picture, region: Region, out: NDArray) -> None:
        values, masked, hidden = picture.chunk(region)
        target = out[region]
        dtype = self._dtype
        d = self._d
        in_place = self._direct and target.flags.c_contiguous and target.flags.aligned
        in_place = in_place and not np.may_share_memory(target, values)
        result = target.reshape(values.shape) if in_place else np.empty(values.shape, self._working)
        known = self._imputed(values) if picture.has_nan else values
        before = np.require(known, self._working, ["C", "A"])
        self._recolor(self._with_gain_field(before, picture, region), result)
        if self._finishes:
            placement = picture.placement_of(region) if self.regrain else None
            self._finish(before, result, target.shape, placement, hidden)
        if not self._direct:
            if dtype.kind != "f":
                halves_up = self._working == np.float32
                result = np.floor(result + 0.5) if halves_up else np.rint(result)
            result = result.astype(dtype, copy=False)
        for c in range(d, values.shape[1]):
            result[:, c] = values[:, c]
        if picture.has_alpha and dtype.kind == "f" and not np.isfinite(values).all():
            # Transparent pixels may hold anything. Others with a NaN are recoloured.
            masked = np.logical_or(values[:, -1] <= 0, False if masked is None else masked)
        if picture.has_nan:
            np.copyto(result, values, where=~np.isfinite(values))
        if masked is not None:
            np.copyto(result, values, where=masked[:, None])
        if not in_place:
            target[...] = result.reshape(target.shape)

    def _imputed(self, values: NDArray) -> NDArray:
        """Return pixels with their NaN imputed, so that the channels they have can be mapped."""
        data_range = self._data_range
        d = self._d
        missing = ~np.isfinite(values[:, :d])
        known = np.nan_to_num(values, nan=data_range.low, posinf=0, neginf=0)
        partly = np.flatnonzero(sum(missing.T) % d)  # neither none of them nor all
        if len(partly):
            colors = np.where(missing[partly], np.nan, data_range.to_unit(known[partly, :d]))
            estimates = conditional_means(colors, moments(Palette(*self._map[:2])))
            known[partly, :d] = data_range.low + data_range.span * estimates
        return known

    def _with_gain_field(self, values: NDArray, picture: Picture, region: Region) -> NDArray:
        if self._gain_applier is None:
            return values
        piece = values.reshape(picture.data[region].shape)
        return self._gain_applier.apply(piece, picture.placement_of(region)).reshape(values.shape)

    def _finish(
        self,
        before: NDArray,
        after: NDArray,
        shape: tuple[int, ...],
        placement: Placement | None,
        hidden: NDArray | None,
    ) -> None:
        color_map = self._map
        data_range = self._data_range
        d = self._d
        if hidden is not None and self._dtype.kind == "f":
            before = np.nan_to_num(before, posinf=0, neginf=0)
        if self.regrain and placement:
            unfiltered = None if hidden is None else after[hidden]  # no filter was fitted there
            self.regrain.apply(before.reshape(shape), after.reshape(shape), placement)
            if hidden is not None:
                after[hidden] = unfiltered
            after.clip(*self._limits, out=after)
        if color_map.lightness != 1:
            if self._rgb:
                blended = after.take(self._rgb, axis=1)
                blend_lightness(
                    before.take(self._rgb, axis=1), blended, color_map.lightness, data_range
                )
                after[:, self._rgb] = blended
            elif d == 3:
                blend_lightness(before, after, color_map.lightness, data_range)
            else:
                after[:, :d] = before[:, :d] + color_map.lightness * (after - before)[:, :d]
            after.clip(*self._limits, out=after)
        if color_map.background:
            clearance = color_map.background.clearance(before, data_range, d)
            fade_out(before, after, clearance, d, data_range)

    def _by_lattice(self, n_pixels: int) -> Recolor:
        process = self._map.process(bool(self._data_range.highlights))
        # A table that is too narrow for the pixels is copied, so it cannot be filled later.
        if n_pixels >= _WHOLE_LATTICE_FROM or self._channels > process.lattice.table.shape[3]:
            process.fill()
        layout = self._working, self._limits, self._channels
        look_up = TetrahedralLookup(process.lattice, self._data_range, self._map.strength, *layout)

        def recolor(pixels: NDArray, out: NDArray) -> None:
            if not process.is_filled:
                process.fill(look_up.spans(pixels))
            look_up(pixels, out)

        return recolor

    def _by_nearest_color(self) -> Recolor:
        color_map = self._map
        data_range = self._data_range
        d = self._d
        anchors = color_map.colors
        nearest = NearestColor(color_map.colors)
        span = data_range.span
        snap = color_map.interpolation == "snap"
        shifts = color_map.displacements * span * color_map.strength
        # Without the gain, the pixels around one colour would keep their old contrast.
        gain = regression_matrix(Palette(anchors, color_map.masses), shifts) * color_map.aligned
        table = anchors * span + data_range.low if snap else shifts - anchors @ gain

        def recolor(pixels: NDArray, out: NDArray) -> None:
            colors = np.nan_to_num(pixels[:, :d], posinf=0, neginf=0)  # masked pixels may be NaN
            found = table.take(nearest(unit := data_range.to_unit(colors)), axis=0)
            if color_map.aligned:
                found += np.einsum("ic,ck->ik", unit, gain)
            out[:, :d] = (found if snap else colors + found).clip(*self._limits)
            out[:, d:] = 0

        return recolor


def map_picture(
    color_map: ColorMap, picture: Picture, data_range: DataRange, out: NDArray, n_jobs: int | None
) -> None:
    """Write the recoloured picture to `out`, which has its shape and dtype."""
    if color_map.is_identity:
        out[...] = picture.data
    elif picture.is_volume:
        slices = picture.slices()
        applier = MapApplier(color_map, slices[0], data_range, picture.n_pixels)
        for image, result in zip(slices, out, strict=True):
            applier.apply(image, result, n_jobs)
    else:
        MapApplier(color_map, picture, data_range, picture.n_pixels).apply(picture, out, n_jobs)


def map_colors(color_map: ColorMap, colors: NDArray, data_range: DataRange = UNIT) -> NDArray:
    """Map colours (n, d) on the unit scale, clipping them as an image of this range would be."""
    out = np.empty(colors.shape)
    unit = data_range._replace(low=0, high=1, of_channels=())
    map_picture(color_map, Picture(colors, None, False, ""), unit, out, 1)
    return out


def reversed_map(color_map: ColorMap) -> ColorMap:
    """Return the map that takes the palette's mapped colours back to where they were."""
    if color_map.is_identity:
        return color_map
    ends = map_colors(color_map._replace(background=None), color_map.colors)
    back = color_map.colors - ends
    return color_map._replace(colors=ends, displacements=back, strength=1, lightness=1)


def lut_of(
    color_map: ColorMap,
    size: int,
    data_range: DataRange,
    domain: Range = (0.0, 1.0),
    rgb: tuple[int, ...] = (),
) -> NDArray:
    """Tabulate a map over `domain` on the unit scale, as (size, 1) or (size, size, size, 3).

    `rgb` says where the map has red, green and blue, if they are not in that order.
    """
    d = color_map.colors.shape[1]
    if d not in (1, 3):
        raise ValueError(f"A LUT needs 1 or 3 colour channels, and this map has {d}.")
    grid = np.stack(np.meshgrid(*[np.linspace(*domain, size)] * d, indexing="ij"), axis=-1)
    color_map = _on_one_scale(color_map, data_range)
    if len(rgb) == d:
        background = color_map.background
        background = background and background._replace(colors=background.colors[:, rgb])
        color_map = converted_map(color_map, lambda colors: colors[:, rgb])
        color_map = color_map._replace(background=background)
    return map_colors(color_map, grid.reshape(-1, d), data_range).reshape(grid.shape)


def converted_map(color_map: ColorMap, convert: Callable[[NDArray], NDArray]) -> ColorMap:
    """Return the same change, for colours (n, d) that have been converted to other coordinates."""
    colors = convert(color_map.colors)
    ends = convert(color_map.colors + color_map.displacements)
    return color_map._replace(colors=colors, displacements=ends - colors)


def _on_one_scale(color_map: ColorMap, data_range: DataRange) -> ColorMap:
    """Convert a map from each channel's own unit scale to that of their common range."""
    ranges = data_range.for_channels(color_map.colors.shape[1])
    if not ranges:
        return color_map
    lows, highs = (np.transpose(ranges) - data_range.low) / data_range.span
    return converted_map(color_map, lambda colors: lows + colors * (highs - lows))
