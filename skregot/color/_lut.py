"""Applying 3-D LUTs to pixels, by tetrahedral interpolation.

`TetrahedralLookup` is the loop that nearly every pixel goes through, for fitted maps and for the
`Lut` of a file alike. For images with far more pixels than possible colours, `tabulated_channels`
and `tabulated_rgb` compute every result once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, kernel, pixel_kernel
from skregot._numba._simd import LANES, load, store
from skregot._utils._parallel import thread_map
from skregot.color._data_range import UNIT, DataRange
from skregot.color._gaussian_process import Lattice
from skregot.color._picture import with_channels
from skregot.color._value_stats import Range

NATIVE_DTYPES = tuple(map(np.dtype, (np.uint8, np.uint16, np.float32, np.float64)))
_BLOCK = 256  # pixels at a time in the kernel


class _Geometry(NamedTuple):
    """A pixel x lies at ``(x - origin) @ axes + offset``, which is kept within 0 and `last`."""

    origin: NDArray
    axes: NDArray
    offset: NDArray
    last: NDArray
    strides: NDArray


class _Tables(NamedTuple):
    nodes: NDArray
    trend: NDArray


class _Finish(NamedTuple):
    gain: float
    rounding: float
    least: float
    greatest: float


class _Scratch(NamedTuple):
    corners: NDArray
    weights: NDArray
    shifts: NDArray


class TetrahedralLookup:
    """A lattice prepared for pixels of one dtype, data range and number of channels."""

    def __init__(
        self,
        lattice: Lattice,
        data_range: DataRange,
        strength: float,
        dtype: np.dtype,
        limits: tuple[float, float],
        n_channels: int,
    ) -> None:
        """Results are clipped to `limits`. Channels beyond the lattice's own come out undefined."""
        span = data_range.span
        d = len(lattice.origin)
        precision = np.float64 if dtype == np.float64 else np.float32
        table = lattice.table
        trend = lattice.trend / span
        # The kernel reads whole quads for every channel that a pixel has.
        if wider := -(-n_channels // LANES) * LANES - table.shape[3]:
            table = np.pad(table, [(0, 0)] * 3 + [(0, wider)])
        if len(trend):
            trend = np.pad(trend, ((0, n_channels - d), (0, wider)))
        origin = np.zeros(n_channels, precision)
        axes = np.zeros((n_channels, 3), np.float32)
        origin[:d] = lattice.origin * span + data_range.low
        axes[:d] = lattice.axes / span
        # Up to two quads of channels, each count gets a version with its loops unrolled.
        self._unroll = (0,) * n_channels if n_channels <= 2 * LANES else ()
        self._n_channels = n_channels
        self._shape = table.shape
        last = np.nextafter(np.array(table.shape[:3], np.float32) - 1, np.float32(0))
        strides = np.array(table.strides[:3], np.int32) // table.itemsize
        self._geometry = _Geometry(origin, axes, lattice.offset.astype(np.float32), last, strides)
        self._tables = _Tables(table.ravel(), trend.astype(np.float32).ravel())
        rounding = 0.5 * (dtype.kind == "u")
        self._finish = _Finish(*np.array([span * strength, rounding, *limits], precision))

    def __call__(self, pixels: NDArray, out: NDArray) -> None:
        """Recolour contiguous `pixels` into contiguous `out`."""
        corners = np.empty(4 * _BLOCK, np.int32)
        weights = np.empty(4 * _BLOCK, np.float32)
        shifts = np.zeros(_BLOCK * self._n_channels + LANES, np.float32)
        scratch = _Scratch(corners, weights, shifts)
        arguments = self._geometry, self._tables, self._finish, scratch, self._unroll
        _recolor(_flat(pixels), out.reshape(-1), *arguments)

    def spans(self, pixels: NDArray) -> NDArray:
        """Return the first and the last cell that contiguous pixels fall in, along each line.

        The lines follow the lattice's first axis. In one with no pixel, the first is the greater.
        """
        spans = np.full((*self._shape[1:3], 2), (self._shape[0], -2), np.int32)
        _widen_spans(_flat(pixels), self._geometry, spans, self._unroll)
        return spans


def _flat(pixels: NDArray) -> NDArray:
    values = pixels.reshape(-1)
    values.flags.writeable = False  # or read-only input would need a version of its own
    return values


@inlined
def _clamp(value: float, least: float, greatest: float) -> float:
    value = value if value > least else least  # in this order, NaN becomes the least
    return value if value < greatest else greatest


@inlined
def _position(pixels: NDArray, i: int, d: int, geometry: _Geometry) -> tuple[float, float, float]:
    origin, axes, offset, last, _ = geometry
    x, y, z = offset[0], offset[1], offset[2]
    for c in range(d):
        value = np.float32(pixels[i * d + c] - origin[c])
        x += value * axes[c, 0]
        y += value * axes[c, 1]
        z += value * axes[c, 2]
    zero = np.float32(0)
    return _clamp(x, zero, last[0]), _clamp(y, zero, last[1]), _clamp(z, zero, last[2])


@pixel_kernel
def _widen_spans(
    pixels: NDArray, geometry: _Geometry, spans: NDArray, unroll: tuple[int, ...]
) -> None:
    d = len(unroll) or len(geometry.origin)
    for i in range(len(pixels) // d):
        x, y, z = _position(pixels, i, d, geometry)
        cell = np.int32(x)
        span = spans[np.uint32(y), np.uint32(z)]
        if cell < span[0]:
            span[0] = cell
        if cell > span[1]:
            span[1] = cell


@pixel_kernel
def _recolor(
    pixels: NDArray,
    out: NDArray,
    geometry: _Geometry,
    tables: _Tables,
    finish: _Finish,
    scratch: _Scratch,
    unroll: tuple[int, ...],
) -> None:
    """Work in three passes over small blocks, since the first and the last then vectorise."""
    origin = geometry.origin
    strides = geometry.strides
    table, trend = tables
    corners, weights, shifts = scratch
    d = len(unroll) or len(origin)
    width = (d + LANES - 1) // LANES * LANES
    one = np.float32(1)
    step_x, step_y, step_z = strides[0], strides[1], strides[2]
    diagonal = np.int32(step_x + step_y + step_z)
    gain, rounding, least, greatest = finish
    for start in range(0, len(pixels), _BLOCK * d):
        block = pixels[start : start + _BLOCK * d]
        result = out[start : start + _BLOCK * d]
        count = len(block) // d

        for i in range(count):
            x, y, z = _position(block, i, d, geometry)
            cell_x, cell_y, cell_z = np.int32(x), np.int32(y), np.int32(z)
            x, y, z = x - np.float32(cell_x), y - np.float32(cell_y), z - np.float32(cell_z)
            # The tetrahedron runs from the cell's corner along the axes, largest fraction first.
            high = x if x > y else y
            low = y if x > y else x
            step_high = step_x if x > y else step_y
            step_low = step_y if x > y else step_x
            middle = _clamp(z, low, high)
            step_high = step_z if z > high else step_high
            step_low = step_z if z < low else step_low
            high = z if z > high else high
            low = z if z < low else low
            base = np.int32(cell_x * step_x + cell_y * step_y + cell_z * step_z)
            corners[i] = base
            corners[_BLOCK + i] = base + step_high
            corners[2 * _BLOCK + i] = base + diagonal - step_low
            weights[i] = one - high
            weights[_BLOCK + i] = high - middle
            weights[2 * _BLOCK + i] = middle - low
            weights[3 * _BLOCK + i] = low

        for i in range(count):
            for lane in range(0, width, LANES):
                near = corners[i] + lane
                shift = weights[i] * load(table, near)
                shift += weights[3 * _BLOCK + i] * load(table, near + diagonal)
                shift += weights[_BLOCK + i] * load(table, corners[_BLOCK + i] + lane)
                shift += weights[2 * _BLOCK + i] * load(table, corners[2 * _BLOCK + i] + lane)
                if len(trend):
                    for c in range(d):
                        value = np.float32(block[i * d + c] - origin[c])
                        shift += value * load(trend, c * width + lane)
                store(shifts, i * d + lane, shift)  # the next pixel overwrites the padding

        if rounding:
            for k in range(len(block)):
                level = _clamp(block[k] + gain * shifts[k], least, greatest)
                # Through int32, because processors have no vector conversion to narrower integers.
                result[k] = np.int32(level + rounding)
        else:
            for k in range(len(block)):
                result[k] = _clamp(block[k] + gain * shifts[k], least, greatest)


Recolor = Callable[[NDArray, NDArray], None]  # from contiguous pixels (n, channels) into others


def tabulated_channels(recolor: Recolor, dtype: np.dtype, d: int) -> Recolor:
    """Tabulate, over every level of an unsigned dtype, a map that acts on d channels separately."""
    levels = np.arange(np.iinfo(dtype).max + 1, dtype=dtype)[:, None].repeat(d, axis=1)
    recolor(levels, table := np.empty_like(levels))
    by_channel = np.ascontiguousarray(table.T)
    return lambda pixels, out: _look_up_levels(pixels, by_channel, out)


def tabulated_rgb(recolor: Recolor, n_jobs: int | None) -> Recolor:
    """Tabulate a map over every 8-bit RGB colour, which takes 50 MB."""
    table = np.empty((256, 256**2, 3), np.uint8)
    plane = np.indices((1, 256, 256), np.uint8)

    def fill(red: int) -> None:
        colors = plane.reshape(3, -1).T.copy()
        colors[:, 0] = red
        recolor(colors, table[red])

    thread_map(fill, range(256), n_jobs)
    return lambda pixels, out: _look_up_colors(
        pixels.reshape(-1), table.reshape(-1), out.reshape(-1)
    )


@kernel
def _look_up_levels(pixels: NDArray, tables: NDArray, out: NDArray) -> None:
    for c in range(len(tables)):
        table = tables[c]
        for i in range(len(pixels)):
            out[i, c] = table[pixels[i, c]]


@kernel
def _look_up_colors(pixels: NDArray, table: NDArray, out: NDArray) -> None:
    one = np.uintp(1)
    two = np.uintp(2)
    for pixel in range(len(pixels) // 3):
        i = np.uintp(3 * pixel)
        at = np.uintp(3 * ((pixels[i] << 16) | (pixels[i + one] << 8) | pixels[i + two]))
        out[i] = table[at]
        out[i + one] = table[at + one]
        out[i + two] = table[at + two]


_UNLIMITED = UNIT.limits(np.dtype(np.float32))


class Table(NamedTuple):
    """Outputs at evenly spaced inputs from `low` to `high` (3,), to which inputs are clamped."""

    values: NDArray  # (size, 3), or (size, size, size, 3) indexed by red, green and blue
    low: NDArray
    high: NDArray


class Lut:
    """The LUT of a file: a 1-D table for each channel, then a 3-D table. Either may be missing."""

    def __init__(self, curves: Table | None, cube: Table | None) -> None:
        self._curves = curves
        self._lattice = _lattice_of(cube) if cube else None

    def results(self, colors: NDArray) -> NDArray:
        """Return the LUT's outputs for RGB colours (n, 3) on the unit scale."""
        if self._curves:
            values, low, high = self._curves
            inputs = np.linspace(low, high, len(values))
            colors = np.column_stack(
                [np.interp(colors[:, c], inputs[:, c], values[:, c]) for c in range(3)]
            )
        if self._lattice:
            before = np.ascontiguousarray(colors, np.float64)
            look_up = TetrahedralLookup(self._lattice, UNIT, 1.0, before.dtype, _UNLIMITED, 3)
            look_up(before, colors := np.empty_like(before))
        return colors

    def recolor(
        self,
        d: int,
        n_channels: int,
        data_range: DataRange,
        strength: float,
        dtype: np.dtype,
        limits: Range,
    ) -> Recolor:
        """Return a function for pixels whose first `d` channels are grey or RGB.

        Grey takes the luma of its result.
        """
        if self._lattice and not self._curves and d == 3 and dtype.kind == "u":
            return TetrahedralLookup(self._lattice, data_range, strength, dtype, limits, n_channels)

        def recolor(pixels: NDArray, out: NDArray) -> None:
            before = np.nan_to_num(data_range.to_unit(pixels[:, :d]), posinf=0, neginf=0)
            change = with_channels(self.results(with_channels(before, 3)), d) - before
            levels = (before + strength * change) * data_range.span + data_range.low
            out[:, :d] = levels.clip(*limits) + 0.5 * (dtype.kind == "u")
            out[:, d:] = 0

        if dtype.kind == "u" and (d == 1 or not self._lattice):
            return tabulated_channels(recolor, dtype, d)
        return recolor


def _lattice_of(cube: Table) -> Lattice:
    """Return a 3-D table as a lattice: its outputs, with a trend that subtracts the input.

    An input beyond the domain then gets the output at its edge, as in other programs.
    """
    values, low, high = cube
    table = np.zeros((*values.shape[:3], LANES), np.float32)
    table[..., :3] = values
    per_unit = (len(values) - 1) / (high - low)
    trend = -np.eye(3, LANES, dtype=np.float32)
    return Lattice(np.zeros(3), np.diag(per_unit), -low * per_unit, table, trend)
