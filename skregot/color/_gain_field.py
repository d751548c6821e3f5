"""Gain fields: a smooth gain and offset over an image, which act before its colour map.

A gain field is an array (rows, columns, d, 2) of each channel's log gain and offset at the nodes of
a small grid. It is interpolated bilinearly. The grid spans an image of any size from edge to edge,
so tiles and reduced copies get the same correction. Positions are (x, y), as fractions of the width
and the height.
"""

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import pixel_kernel, unrolled
from skregot.color._data_range import DataRange
from skregot.color._picture import Placement

LOG_GAIN = 0
OFFSET = 1


def nodes_around(shape: tuple[int, ...], positions: NDArray) -> tuple[NDArray, NDArray]:
    """Return the flat indices and bilinear weights (n, 4) of the nodes round positions (n, 2)."""
    column, across = _between_nodes(positions[:, 0], shape[1])
    row, down = _between_nodes(positions[:, 1], shape[0])
    nodes = (row * shape[1] + column)[:, None] + (0, 1, shape[1], shape[1] + 1)
    weights = (1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across
    return nodes, np.column_stack(weights)


def apply_gain_field(gain_field: NDArray | None, colors: NDArray, positions: NDArray) -> NDArray:
    """Apply any gain field to colours (n, d) on the unit scale, at positions (n, 2)."""
    if gain_field is None:
        return colors
    nodes, weights = nodes_around(gain_field.shape, positions)
    at_nodes = np.exp(gain_field[..., LOG_GAIN]), gain_field[..., OFFSET]
    gains, offsets = (
        np.einsum("nk,nkc->nc", weights, values.reshape(-1, colors.shape[1]).take(nodes, axis=0))
        for values in at_nodes
    )
    return gains * colors + offsets


def reversed_gain_field(gain_field: NDArray) -> NDArray:
    """Return the gain field that undoes this one at its nodes."""
    back = -gain_field
    back[..., OFFSET] *= np.exp(back[..., LOG_GAIN])
    return back


class GainFieldApplier:
    """A gain field prepared for pixels of one data range and number of channels."""

    def __init__(
        self, gain_field: NDArray, data_range: DataRange, n_channels: int, dtype: np.dtype
    ) -> None:
        """Channels beyond the field's own pass through. `dtype` is that of the results."""
        padded = np.pad(gain_field, [(0, 0), (0, 0), (0, n_channels - gain_field.shape[2]), (0, 0)])
        gains = np.exp(padded[..., LOG_GAIN], dtype=float)
        offsets = (1 - gains) * data_range.low + padded[..., OFFSET] * data_range.span
        self._nodes = np.stack([gains, offsets], axis=2).astype(dtype)

    def apply(self, pixels: NDArray, placement: Placement) -> NDArray:
        """Return corrected pixels for a contiguous piece (height, width, channels) of an image."""
        height, width, channels = pixels.shape
        nodes = self._nodes
        rows = (np.arange(height) + placement.top + 0.5) / placement.height
        columns = (np.arange(width) + placement.left + 0.5) / placement.width
        row, down = _between_nodes(rows, nodes.shape[0])
        column, across = _between_nodes(columns, nodes.shape[1])
        down = down.astype(nodes.dtype)[:, None, None, None]
        lines = nodes[row] + down * (nodes[row + 1] - nodes[row])
        out = np.empty(pixels.shape, nodes.dtype)
        where = column.astype(np.uintp), across.astype(nodes.dtype)
        _apply_gains(pixels, lines, *where, out, unrolled(channels))
        return out


def _between_nodes(fractions: NDArray, n_nodes: int) -> tuple[NDArray, NDArray]:
    """Return the node before each position along one side, and the fraction of a cell beyond."""
    positions = fractions.clip(0, 1) * (n_nodes - 1)
    before = np.minimum(positions.astype(np.intp), n_nodes - 2)
    return before, positions - before


@pixel_kernel
def _apply_gains(
    pixels: NDArray,
    lines: NDArray,
    columns: NDArray,
    across: NDArray,
    out: NDArray,
    unroll: tuple[int, ...],
) -> None:
    for y in range(len(pixels)):
        line = lines[y]
        row = pixels[y]
        result = out[y]
        for x in range(len(columns)):
            left = columns[x]
            right = columns[x] + np.uintp(1)
            on = across[x]
            for c in range(len(unroll) or pixels.shape[2]):
                gain = line[left, 0, c] + on * (line[right, 0, c] - line[left, 0, c])
                offset = line[left, 1, c] + on * (line[right, 1, c] - line[left, 1, c])
                result[x, c] = gain * row[x, c] + offset
