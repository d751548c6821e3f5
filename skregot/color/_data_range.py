"""An image's data range: the values that stand for 0 and 1, and how they are read from values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot.color._picture import Picture
from skregot.color._value_stats import (
    MAX_HIGHLIGHT_FRACTION,
    Range,
    ValueStats,
    measure,
)


class DataRange(NamedTuple):
    """The values `low` and `high` that are 0 and 1 on the unit scale, and how to treat the rest.

    Fitted estimators store these as tuples, so the order of the fields is part of the state's
    format.
    """

    low: float
    high: float
    clip: bool  # whether the values lay inside the range, so that results must too
    kind: str  # of the dtype
    has_no_ceiling: bool = False  # whether only `low` clips
    # Whether some values lie far beyond it. With None, no outliers are left out of a fit.
    highlights: bool | None = False
    # The fraction of the range that the values use, to which a background's tolerances are scaled.
    used_fraction: float = 1.0
    of_channels: tuple[Range, ...] = ()  # each channel's own range, within this one, if they differ
    looks_linear: bool = False  # whether its highlights show it to be linear light

    @property
    def bounds(self) -> Range:
        return self.low, self.high

    @property
    def span(self) -> float:
        return self.high - self.low

    def to_unit(self, values: NDArray) -> NDArray:
        """Return colours (..., d) on the unit scale, as float64."""
        low, high = np.transpose(self.for_channels(values.shape[-1]) or self.bounds)
        unit = np.subtract(values, low, dtype=np.float64)
        unit /= high - low
        return unit

    def from_unit(self, colors: NDArray) -> NDArray:
        """Return the values of colours (..., d) on the unit scale."""
        low, high = np.transpose(self.for_channels(colors.shape[-1]) or self.bounds)
        return low + (high - low) * colors

    def for_channels(self, d: int) -> tuple[Range, ...]:
        """Return the ranges of d channels, or none if they all have this one."""
        return self.of_channels[:d] if 1 < d <= len(self.of_channels) else ()

    def limits(self, dtype: np.dtype) -> Range:
        """Return the least and the greatest value of a result."""
        if dtype.kind == "f":
            largest = float(min(np.finfo(dtype).max, np.finfo(np.float64).max))
            least = -largest
            greatest = largest
        elif dtype.kind == "b":
            least = 0.0
            greatest = 1.0
        else:  # the largest 64-bit integers round up as floats, and would wrap
            info = np.iinfo(dtype)
            least = float(info.min)
            greatest = float(info.max - (info.max >> 52))
        if not self.clip:
            return least, greatest
        if not self.has_no_ceiling:
            greatest = min(greatest, self.high)
        return max(least, self.low), greatest


UNIT = DataRange(0.0, 1.0, False, "float")
STRETCHED = (
    "video"  # a kind of its own: values that were stretched to fill 16 bits, as a video's are
)
_NATURAL = {"bool": 1.0, "uint8": 255.0, "uint16": 65535.0, STRETCHED: 65535.0}
_LEVELS = 255.0, 65535.0
_DEPTHS = 255.0, 1023.0, 4095.0, 10000.0, 16383.0, 65535.0  # 10,000 is a reflectance of 1
_SIGNED = -1.0, 1.0
_IMAGENET = (0.485, 0.229), (0.456, 0.224), (0.406, 0.225)  # each channel's mean and deviation
_STANDARDIZED = tuple((-mean / std, (1 - mean) / std) for mean, std in _IMAGENET)
OVERSHOOT = 1.5  # resampling a float image overshoots its range by less than this factor
_UNDERSHOOT = 0.25  # and goes below 0 by less than this fraction of it
# Fractional values up to this are taken as a bright image out of 1, not a very dark one out of 255.
BRIGHTEST_UNIT = 16.0
# Only linear light goes this far beyond white, in more than this fraction of its values.
_LAMP = 4.0
_MIN_LAMPS = 5e-4
_MAX_ABOVE_WHITE = 0.25  # the fraction of linear light's values that may exceed 1
_TENSOR_OVERSHOOT = 1.1
_NARROW = 1 / 256  # of a range. Values that span less get their own, or precision would be lost.


def depends_on_values(kind: str, stated: Range | None, reads_depth: bool) -> bool:
    """Return True if an image must be measured, and False if its dtype settles its range."""
    if reads_depth and kind == "uint16":
        return True
    return kind not in _NATURAL or (stated is not None and can_hold(kind, stated))


def guess_range(picture: Picture, reads_depth: bool = False) -> DataRange:
    """Return the range of one picture, as the only unit or, with `reads_depth`, beside another."""
    return range_of_unit(measure(picture, 1), None, reads_depth)


def for_own_map(stats: ValueStats, data_range: DataRange) -> DataRange:
    """Adapt a set's range to an image that gets a map of its own.

    It may have highlights that the others lack. It also gets its own `used_fraction`, since
    scanners differ widely in gain. But a dark image in a set that fills its range is taken for
    blank, unless it has a background of exact zeros.
    """
    if has_highlights(stats, data_range.bounds):
        data_range = data_range._replace(highlights=True, clip=False)
    may_be_blank = data_range.used_fraction == 1 and not stats.has_exact_background(
        data_range.bounds
    )
    if may_be_blank or not stats.n_by_octave.any():
        return data_range
    return data_range._replace(used_fraction=stats.used_fraction(data_range.bounds))


def true_black(stated: Range | None) -> float:
    """Return where zero intensity lies on the unit scale of a stated range."""
    if stated is None or _signed_range(*stated):
        return 0.0
    return -stated[0] / (stated[1] - stated[0])


def usual_maximum(stats: ValueStats, reads_depth: bool = False) -> float:
    """Return the smallest usual maximum that holds the values, or else their peak."""
    if not depends_on_values(stats.kind, None, reads_depth and stats.peak > 0):
        return _NATURAL[stats.kind]
    peak = stats.bulk_peak
    if stats.kind == "float" and (peak <= 1 or _is_unit_but_for_highlights(stats)):
        return 1.0
    # Below outliers the peak is an exclusive bound, such as 4096 for 12 bits.
    greatest = peak - 1 if peak < stats.peak else peak
    slack = OVERSHOOT if stats.kind == "float" else 1
    maxima = _DEPTHS if reads_depth else _LEVELS
    return next((maximum for maximum in maxima if greatest <= slack * maximum), peak)


def _is_unit_but_for_highlights(stats: ValueStats) -> bool:
    """Tell 0 to 1 with highlights from a night sky out of 255, most of whose values exceed 1."""
    is_mostly_unit = (
        stats.fraction_from(1) < 0.5
        and stats.fraction_from(BRIGHTEST_UNIT) <= MAX_HIGHLIGHT_FRACTION
        and bool(stats.n_by_octave.any())
    )
    return stats.has_fractions and (is_mostly_unit or stats.bulk_peak <= BRIGHTEST_UNIT)


def _signed_range(least: float, greatest: float) -> tuple[Range, ...]:
    """Return the range of a tensor with these extremes, or that of each channel, if it has one."""
    for ranges in ((_SIGNED,), _STANDARDIZED):
        limits = _TENSOR_OVERSHOOT * np.array(ranges)
        if limits.min() < least < -_UNDERSHOOT and greatest < limits.max():
            return ranges
    return ()


def range_of_unit(stats: ValueStats, stated: Range | None, reads_depth: bool) -> DataRange:
    """Return the range of images that share a unit.

    With `reads_depth`, its bit depth and its sign are inferred from the values. That is needed only
    beside another unit, since the two ranges then say how they convert.
    """
    if stated:
        return _with_bounds(stats, stated)
    usual = _with_bounds(stats, (0.0, usual_maximum(stats, reads_depth)))
    usual = usual._replace(has_no_ceiling=usual.high > _LEVELS[-1])
    if stats.kind in _NATURAL:
        return usual
    signed = _signed_range(stats.least, stats.greatest) if usual.high == 1 else ()
    if signed and (reads_depth or signed != _STANDARDIZED):  # alone, z-scores must not be clipped
        of_channels = signed if len(signed) == stats.n_channels > 1 else ()
        bounds = float(np.min(signed)), float(np.max(signed))
        return _with_bounds(stats, bounds)._replace(of_channels=of_channels)
    if not reads_depth:
        is_narrow = 0 < stats.greatest - stats.least < _NARROW * usual.high
        return _narrow_range(stats) if is_narrow else usual
    if -stats.bulk_peak <= stats.least < -_UNDERSHOOT * max(stats.greatest, 1):
        bounds = stats.least, max(stats.greatest, 0.0)
        return _with_bounds(stats, bounds)._replace(has_no_ceiling=bounds[1] > _LEVELS[-1])
    is_mostly_unit = usual.high == 1 and stats.fraction_from(1) < _MAX_ABOVE_WHITE
    return usual._replace(looks_linear=is_mostly_unit and stats.fraction_from(_LAMP) > _MIN_LAMPS)


def _with_bounds(stats: ValueStats, bounds: Range) -> DataRange:
    return DataRange(
        *bounds,
        clip=lies_in(stats, bounds),
        kind=stats.kind,
        highlights=has_highlights(stats, bounds),
        used_fraction=stats.used_fraction(bounds),
    )


def _narrow_range(stats: ValueStats) -> DataRange:
    """Return a range that fits values tightly. It clips only at 0, and only if they are near it."""
    if stats.greatest - stats.least < _NARROW * stats.peak:
        tight = _with_bounds(stats, (stats.least, stats.greatest))._replace(clip=False)
    else:
        tight = _with_bounds(stats, (0.0, stats.peak))
    return tight._replace(has_no_ceiling=True)


def lies_in(stats: ValueStats, bounds: Range) -> bool:
    """Return True if no value is outside a range."""
    return bounds[0] <= stats.least and stats.greatest <= bounds[1]


def has_highlights(stats: ValueStats, bounds: Range) -> bool:
    """Return True if some values lie far beyond a range."""
    return stats.peak > OVERSHOOT * max(map(abs, bounds))


def can_hold(kind: str, stated: Range) -> bool:
    """Return True if a stated range can be that of a kind of dtype."""
    if kind in ("bool", "uint8"):
        return stated[0] >= 0 and stated[1] <= _NATURAL[kind]
    return kind != STRETCHED
