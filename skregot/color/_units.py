"""The rule that gives images their data ranges, by sorting them into units.

Images with one kind of dtype are in one unit, and so are all those whose values pass 255. Only
plain pictures of 0 to 1 and of 0 to 255 are told apart among floats. A unit has one range: the
stated one, or else the smallest usual one that holds its values, less a few outliers. If it is the
only unit, the range changes no result. Beside another, it says how the two convert, so its depth
and its sign are read from the values. Results are clipped to a range only if the values lie in it.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from skregot.color._data_range import (
    BRIGHTEST_UNIT,
    STRETCHED,
    UNIT,
    DataRange,
    can_hold,
    lies_in,
    range_of_unit,
    usual_maximum,
)
from skregot.color._value_stats import Range, Scaling, ValueStats, merge_stats, scaled_range

_PLAIN_UNIT = 2.0  # the greatest value of a plain picture of 0 to 1, as an octave's edge


def is_mixed(all_stats: Sequence[ValueStats]) -> bool:
    """Return True if images differ in their kind or their scaling, whatever their values."""
    return len({(stats.kind, stats.scaling) for stats in all_stats}) > 1


def ranges_of(
    all_stats: Sequence[ValueStats],
    stated: Range | None,
    n_sources: int | None = None,
    of_reference: Range | str | None = None,
    reads_depth: bool = True,
) -> list[DataRange]:
    """Return the range of each image of one fit.

    Those after the first `n_sources` are the reference. It is a unit of its own if it has a range
    `of_reference`, which may be "auto". Otherwise the `stated` range holds for it if it suits it.
    Unless it `reads_depth`, every unit is read as if it were the only one.
    """
    all_stats = _with_comparable_scalings(all_stats)
    if stated and all_stats[0].scaling:
        stated = scaled_range(stated, all_stats[0].scaling)
    physical = [stats.in_physical_units() for stats in all_stats]
    sources = range(len(physical))[:n_sources]
    units = _units_of(physical, stated)
    if of_reference:
        units = [unit if k in sources else ("reference", unit) for k, unit in enumerate(units)]
    merged = _merged(physical, units)
    meant = _units_meant(merged, {units[k] for k in sources}, stated)
    by_unit = {}
    for unit, stats in merged.items():
        bounds = stated if unit in meant else None
        if isinstance(unit, tuple):  # the reference's own
            bounds = of_reference if isinstance(of_reference, tuple) else None
        by_unit[unit] = range_of_unit(stats, bounds, reads_depth and len(merged) > 1)
    ranges = []
    for side in (sources, range(len(sources), len(units))):
        of_side = _merged([physical[k] for k in side], [units[k] for k in side])
        adapted = {
            unit: _for_side(by_unit[unit], stats, unit in meant) for unit, stats in of_side.items()
        }
        ranges += [_as_stored(adapted[units[k]], all_stats[k]) for k in side]
    return ranges


def ranges_after_fit(
    all_stats: Sequence[ValueStats], fitted: Sequence[DataRange], stated: Range | None
) -> list[DataRange]:
    """Return the range of each new image, for a fitted estimator.

    A fitted range holds for its unit, so that a dark tile is read as the whole image was. It does
    not clip an image that lies beyond it, unless it was stated.
    """
    units = _units_of(all_stats, stated)
    by_unit = {
        unit: _after_fit(stats, fitted, stated) for unit, stats in _merged(all_stats, units).items()
    }
    ranges = []
    for unit, stats in zip(units, all_stats, strict=True):
        data_range = by_unit[unit]
        if data_range.bounds != stated:
            data_range = data_range._replace(
                clip=data_range.clip and data_range.low <= stats.least,
                has_no_ceiling=data_range.has_no_ceiling or stats.greatest > data_range.high,
            )
        ranges.append(data_range)
    return ranges


def _units_of(all_stats: Sequence[ValueStats], stated: Range | None) -> list[Hashable]:
    """Return a label for each image, which is equal for those that are in one unit."""
    kinds = [stats.kind for stats in all_stats]
    deep = [kind for kind, stats in _merged(all_stats, kinds).items() if _is_deep(stats)]
    units: list[Hashable] = ["deep" if kind in deep and not stated else kind for kind in kinds]
    floats = [k for k, unit in enumerate(units) if unit == "float"]
    if all(_plain_maximum(all_stats[k]) for k in floats):
        for k in floats:
            units[k] = _plain_maximum(all_stats[k])
    return units


def _merged(
    all_stats: Sequence[ValueStats], labels: Sequence[Hashable]
) -> dict[Hashable, ValueStats]:
    groups = defaultdict(list)
    for label, stats in zip(labels, all_stats, strict=True):
        groups[label].append(stats)
    return {label: merge_stats(group[0].kind, group) for label, group in groups.items()}


def _is_deep(stats: ValueStats) -> bool:
    return stats.kind != STRETCHED and usual_maximum(stats) > 255


def _plain_maximum(stats: ValueStats) -> float | None:
    """Return 1 or 255 if floats are plainly a grey or RGB picture with that maximum."""
    maximum = usual_maximum(stats)
    is_plain = stats.bulk_peak <= _PLAIN_UNIT if maximum == 1 else stats.bulk_peak > BRIGHTEST_UNIT
    return maximum if is_plain and stats.n_channels in (0, 1, 3) else None


def _for_side(data_range: DataRange, stats: ValueStats, is_stated: bool) -> DataRange:
    """Adapt a unit's range to its source or its reference. A stated range clips either alone."""
    clip = lies_in(stats, data_range.bounds) if is_stated else data_range.clip
    return data_range._replace(clip=clip, used_fraction=stats.used_fraction(data_range.bounds))


def _after_fit(stats: ValueStats, fitted: Sequence[DataRange], stated: Range | None) -> DataRange:
    guessed = range_of_unit(stats, None, True)
    of_kind = [data_range for data_range in fitted if data_range.kind == stats.kind]
    if of_kind:
        data_range = min(of_kind, key=lambda candidate: abs(candidate.high - guessed.high))
        is_unit = data_range.clip and data_range.bounds == UNIT.bounds and stated != UNIT.bounds
        has_levels = guessed.high > 1 and stats.bulk_peak > BRIGHTEST_UNIT
        return guessed if is_unit and has_levels else data_range
    if stated and _may_have(stats, stated):
        return next((s for s in fitted if s.bounds == stated), range_of_unit(stats, stated, True))
    deep = (data_range for data_range in fitted if data_range.high > 255 and not stated)
    return next(deep, guessed) if _is_deep(stats) else guessed


def _units_meant(
    merged: dict[Hashable, ValueStats], of_sources: set[Hashable], stated: Range | None
) -> set[Hashable]:
    """Return the units that a stated range is for: all but those that plainly have another."""
    if not stated:
        return set()
    meant = {unit for unit in of_sources if _may_have(merged[unit], stated)}
    guessable = {
        unit for unit in of_sources if merged[unit].kind not in ("bool", "uint8", STRETCHED)
    }
    if not meant & guessable:
        meant |= guessable  # it was stated to overrule what their values suggest
    for unit in merged.keys() - of_sources:
        stats = merged[unit]
        is_narrower = stats.kind != "uint8" and stated[1] <= usual_maximum(stats)
        if is_narrower and _may_have(stats, stated):
            meant.add(unit)
    return meant


def _may_have(stats: ValueStats, stated: Range) -> bool:
    """Return True if a stated range may have been meant for these values."""
    if not can_hold(stats.kind, stated):
        return False
    if stats.kind == "uint8":  # such as 16 to 235, and not the 1 or 100 of floats beside it
        return stated[1] >= 128 or stats.peak <= stated[1]
    stated_peak = max(map(abs, stated))
    is_unit = stats.has_fractions and usual_maximum(stats) == 1
    return stated_peak <= BRIGHTEST_UNIT if is_unit else stats.bulk_peak <= 2 * stated_peak


def _with_comparable_scalings(all_stats: Sequence[ValueStats]) -> Sequence[ValueStats]:
    """Drop a scaling that all the files have, and lend one of reflectance to counts without."""
    if not is_mixed(all_stats):
        return [replace(stats, scaling=()) if stats.scaling else stats for stats in all_stats]
    scaled = (stats for stats in all_stats if stats.scaling)
    lent: Scaling = next((s.scaling for s in scaled if not _is_deep(s.in_physical_units())), ())
    return [
        replace(stats, scaling=lent)
        if lent and not stats.scaling and stats.kind in ("uint16", "integer")
        else stats
        for stats in all_stats
    ]


def _as_stored(data_range: DataRange, stats: ValueStats) -> DataRange:
    """Express a unit's range in the values that one image stores."""
    data_range = data_range._replace(kind=stats.kind)
    if not stats.scaling:
        return data_range
    ranges = tuple(
        ((data_range.low - offset) / scale, (data_range.high - offset) / scale)
        for scale, offset in stats.scaling
    )
    of_channels = ranges if len(set(ranges)) > 1 else ()
    return data_range._replace(
        low=float(np.min(ranges)), high=float(np.max(ranges)), of_channels=of_channels
    )
