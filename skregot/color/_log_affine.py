"""Maps that are affine in the logarithms of the values, as a change of camera or of stain is.

A gain is a shift of the logarithms, a gamma is a slope, and crosstalk or a change in a stain's hue
mixes them. Such a map has few parameters, so a few colours and their displacements determine it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.color._data_range import DataRange
from skregot.color._lut import Recolor
from skregot.color._palette import Palette
from skregot.color._value_stats import Range

MAX_MIXED_CHANNELS = 4  # beyond which each channel has only a gain and a gamma
_PEDESTAL = 0.125  # of a channel's root mean square
_LEAST_PEDESTAL = 1e-4  # on the unit scale, for a channel that is black throughout
_BELOW_LEAST = 1.4
_RIDGE = 2e-5  # the variance of the logarithms, below which a direction's slope fades to 1
_HEADROOM = np.log(2)  # above the palette, up to which the slopes hold


class LogScale(NamedTuple):
    """Logarithms of the values above `black`, plus a `pedestal` (d,) that keeps them finite."""

    black: float
    pedestal: NDArray

    def logs(self, colors: NDArray) -> NDArray:
        return np.log(np.maximum(colors - self.black, 0) + self.pedestal)

    def colors(self, logs: NDArray) -> NDArray:
        return np.exp(logs) - self.pedestal + self.black


def black_of(colors: NDArray) -> float:
    """Return 0 or, for signed values such as z-scores, a guess at the value of no light."""
    return _BELOW_LEAST * float(colors.min(initial=0))


def log_scale(palette: Palette, black: float) -> LogScale:
    """Return the scale whose pedestal follows a palette's level, so that a gain is a shift."""
    levels = np.sqrt(palette.masses @ (palette.colors - black) ** 2)
    return LogScale(black, np.maximum(_PEDESTAL * levels, _LEAST_PEDESTAL))


class LogAffineMap:
    """The least-squares map, affine in logarithms, from a palette's colours to their `ends`."""

    def __init__(self, palette: Palette, ends: NDArray) -> None:
        colors, masses = palette
        d = colors.shape[1]
        black = min(black_of(colors), black_of(ends))
        self._source = log_scale(palette, black)
        self._target = log_scale(Palette(ends, masses), black)
        logs = self._source.logs(colors)
        moves = self._target.logs(ends) - logs
        centre = masses @ logs
        centred = logs - centre
        weighted = centred.T * masses
        identity = np.eye(d)
        coupled = 1 if d <= MAX_MIXED_CHANNELS else identity
        covariance = coupled * (weighted @ centred) + _RIDGE * identity
        slopes = np.linalg.solve(covariance, coupled * (weighted @ moves)).T
        self._slopes = slopes
        self._top = logs.max(axis=0) + _HEADROOM
        self._shift = masses @ moves - slopes @ centre

    def recolorer(
        self, data_range: DataRange, strength: float, limits: Range, dtype: np.dtype
    ) -> Recolor:
        """Return a function that maps pixels of this range and dtype, and clips them to `limits`.

        A value below the black of the logarithms moves as that black does. One far above the
        palette keeps the gain that the map has there, since nothing shows that a gamma goes on.
        """
        d = len(self._shift)
        precision: Any = np.float64 if dtype == np.float64 else np.float32
        span = data_range.span
        black = precision(data_range.low + span * self._source.black)
        slopes = self._slopes.astype(precision)
        # From here on the logarithms are those of the pixels' own values.
        shift, top, source_pedestal, target_pedestal = np.array(
            [
                self._shift - np.log(span) * self._slopes.sum(axis=1),
                self._top + np.log(span),
                span * self._source.pedestal,
                span * self._target.pedestal,
            ],
            precision,
        )[..., None]
        rounding = 0.5 * (dtype.kind == "u")

        def recolor(pixels: NDArray, out: NDArray) -> None:
            # NumPy is several times as fast with a row for each channel.
            planes = pixels[:, :d].T.astype(precision, order="C")
            above_black = np.fmax(planes - black, 0)
            lifted = above_black + source_pedestal
            gains = np.exp(slopes @ np.minimum(np.log(lifted), top) + shift)
            planes += strength * (gains * lifted - target_pedestal - above_black)
            results = planes.clip(*limits) + rounding
            for c in range(d):
                out[:, c] = results[c]
            out[:, d:] = 0

        return recolor
