"""Which points of a sketch show the scene, and which are bars, a border or a caption."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Marks are further from the middle of the tones, between these quantiles, than this many times
# its width.
_MIDDLE, _MARK = (0.15, 0.85), 1.5
_BORDER = 0.75  # the share of a side of the frame that has to be of one colour
_ONE_COLOUR, _NOISIEST = 0.08, 0.3  # how far it may stray with no grain and at most, in spreads
_BAR = 0.97  # the share of a row or a column that has to be border


class Scenery(NamedTuple):
    """Masks of shape (side, side)."""

    marks: NDArray  # far brighter or darker than the rest, as a caption on a dim scene is
    border: NDArray  # of a colour that fills one side of the frame
    bars: NDArray  # whole rows and columns of border


def find_scenery(channels: NDArray, used: NDArray) -> Scenery:
    """Take channels of shape (d, side, side), and which points count."""
    border = np.zeros_like(used)
    if not used.any():
        return Scenery(border, border, border)
    tones = channels.mean(axis=0)
    low, high = np.quantile(tones[used][::3], _MIDDLE)
    reach = _MARK * (high - low)
    marks = used & ((tones < low - reach) | (tones > high + reach))
    spread = tones[used & ~marks].std()
    for side in (channels[:, 0], channels[:, -1], channels[:, :, 0], channels[:, :, -1]):
        color = np.sort(side, axis=1)[:, side.shape[1] // 2, None]
        grain = np.sort(np.abs(np.diff(side)).max(axis=0))[side.shape[1] // 2]
        tolerance = np.clip(2 * grain, _ONE_COLOUR * spread, _NOISIEST * spread)
        if (np.abs(side - color).max(axis=0) <= tolerance).mean() >= _BORDER:
            border |= used & (np.abs(channels - color[..., None]).max(axis=0) <= tolerance)
    return Scenery(marks, border, _bars_in(border))


def _bars_in(border: NDArray) -> NDArray:
    rows, columns = (border.mean(axis=axis) >= _BAR for axis in (1, 0))
    bars = rows[:, None] | columns
    # The empty lines of a night sky are no bars: what lies between them is as empty.
    is_sparse = 2 * np.count_nonzero(border & ~bars) > np.count_nonzero(~bars)
    return np.zeros_like(bars) if is_sparse else bars
