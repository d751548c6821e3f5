"""An image's data range: the values that stand for 0 and 1, and every rule for choosing them.

Images of one kind of dtype have a common range. A stated range holds unless an image plainly has
another. Otherwise it is the dtype's own, or is guessed from `ValueStats`.

Highlights are the few values far beyond the range, such as suns, lamps and hot pixels, which would
dominate a palette. If a gap separates them from the rest, they are simply those beyond the range.
If the histogram trails off into them, as in linear light, the cut follows the image's own
brightness, so that two exposures of one scene lose the same pixels.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._parallel import thread_map
from skregot.color._picture import Picture, Region

Range = tuple[float, float]
# The checked `background` parameter: names, hexadecimal colours and tuples of numbers.
GivenBackground = Sequence[str | tuple[float, ...]] | None


class DataRange(NamedTuple):
    """The values `low` and `high` that are 0 and 1 on the unit scale, and how to treat the rest.

    Fitted estimators store these as tuples, so the order of the fields is part of the state's
    format.
    """

    low: float
    high: float
    clip: bool  # whether the values lay inside the range, so that results must too
    kind: str  # of the dtype
    looks_signed: bool = False  # guessed as 0 to 1, for values that seem to start at -1
    highlights: str = ""  # NONE, APART or TRAILING
    # The fraction of the range that the values use, to which a background's tolerances are scaled.
    # It is 1 unless a background was given, and `_used_fraction` finds less.
    used_fraction: float = 1.0

    @property
    def bounds(self) -> Range:
        return self.low, self.high

    @property
    def span(self) -> float:
        return self.high - self.low

    def to_unit(self, values: NDArray) -> NDArray:
        """Return values on the unit scale, as float64."""
        unit = np.subtract(values, self.low, dtype=np.float64)
        unit /= self.span
        return unit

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
        return (max(least, self.low), min(greatest, self.high)) if self.clip else (least, greatest)


UNIT = DataRange(0.0, 1.0, False, "float")


@dataclass(frozen=True)
class ValueStats:
    """The statistics of an image's visible values, from which its range is chosen.

    With only a `kind`, it stands for values that were not measured, or for none.
    """

    kind: str
    least: float = np.inf
    greatest: float = -np.inf
    has_fractions: bool = False
    n_above: Counter[float] = field(default_factory=Counter)  # by threshold of magnitude
    n_by_octave: Counter[int] = field(default_factory=Counter)  # by floor(log2(magnitude))
    n_zero: int = 0  # counted only if the background was given as the number 0

    @property
    def peak(self) -> float:
        return max(self.greatest, -self.least, 0.0)

    def fraction_above(self, threshold: float) -> float:
        """Return the count above a threshold, as a fraction of that above the lowest one.

        Values below the lowest are black in any range, as an empty background is, and are ignored.
        """
        return self.n_above[threshold] / max(self.n_above.values(), default=1)


def kind_of(dtype: np.dtype) -> str:
    """Return the name of the class of dtypes that are taken to have a common range."""
    if dtype.kind == "f":
        return "float"
    return dtype.name if dtype.name in ("bool", "uint8", "uint16") else "integer"


def measure(
    picture: Picture, thresholds: set[float], n_jobs: int | None, background: GivenBackground = None
) -> ValueStats:
    """Gather a picture's statistics, and raise ValueError if a visible value is not finite.

    With no `thresholds` and no `background`, only the least and the greatest value are found.
    """
    kind = kind_of(picture.data.dtype)
    by_octave = bool(background) and kind not in ("bool", "uint8")
    counts_zeros = by_octave and any(not any(item) for item in background or ())

    def of_region(region: Region) -> ValueStats:
        values = _visible(picture, region)
        if not values.size:
            return ValueStats(kind)
        least = float(values.min())
        greatest = float(values.max())
        if not np.isfinite([least, greatest]).all():
            raise ValueError(
                f"{picture.name} contains infinity. Replace it with NaN, which counts as missing, "
                "or mask it with numpy.ma.masked_invalid."
            )
        n_above = Counter[float]()
        for threshold in thresholds:
            if greatest > threshold:
                n_above[threshold] += int(np.count_nonzero(values > threshold))
            if least < -threshold:
                n_above[threshold] += int(np.count_nonzero(values < -threshold))
        has_fractions = bool(thresholds) and _has_fractions(values)
        octaves = _count_octaves(values) if by_octave else Counter[int]()
        n_zero = values.size - octaves.total() if counts_zeros else 0
        return ValueStats(kind, least, greatest, has_fractions, n_above, octaves, n_zero)

    return merge_stats(kind, thread_map(of_region, picture.regions(), n_jobs))


def merge_stats(kind: str, all_stats: Iterable[ValueStats]) -> ValueStats:
    """Combine the statistics of several chunks or images of one kind of dtype."""
    whole = ValueStats(kind)
    for part in all_stats:
        whole = ValueStats(
            kind,
            min(whole.least, part.least),
            max(whole.greatest, part.greatest),
            whole.has_fractions or part.has_fractions,
            whole.n_above + part.n_above,
            whole.n_by_octave + part.n_by_octave,
            whole.n_zero + part.n_zero,
        )
    return whole


def _count_octaves(values: NDArray) -> Counter[int]:
    exponents = np.frexp(values[values != 0])[1] - 1
    first = exponents.min(initial=0)
    return +Counter(dict(enumerate(np.bincount(exponents - first).tolist(), int(first))))


def _has_fractions(values: NDArray) -> bool:
    if values.dtype.kind != "f":
        return False
    # A few of them usually settle it.
    return any((part != np.floor(part)).any() for part in (values[::257], values))


def _visible(picture: Picture, region: Region) -> NDArray:
    values, _, hidden = picture.chunk(region)
    if hidden is not None and hidden.any():
        values = values[~hidden]
    if picture.has_alpha and not np.isfinite(values[:, -1]).all():
        return values  # so that it is reported
    return values[:, : picture.n_channels]


NONE = ""
APART = "apart"
TRAILING = "trailing"
# Resampling a float image overshoots its range by less than this factor.
OVERSHOOT = 1.5
MAX_HIGHLIGHT_FRACTION = 0.05  # of an image's values
# A gap is a band of values below the highlights with less than this fraction of their count.
_SPARSE = 0.15
_TRAIL = 4.0  # times the 95th percentile of brightness: the cut for trailing highlights


def highlight_thresholds(full: float) -> list[float]:
    """Return the thresholds at which `highlights_in` needs counts, for a range up to `full`."""
    return [full, OVERSHOOT * full, 2 * OVERSHOOT * full]


def highlights_in(stats: ValueStats, full: float) -> str:
    """Return NONE, APART or TRAILING: the type of an image's highlights beyond `full`."""
    above, beyond, far_beyond = map(stats.fraction_above, highlight_thresholds(full))
    if not beyond:
        return NONE
    is_gap = min(above - beyond, beyond - far_beyond) < _SPARSE * beyond
    return APART if is_gap and beyond <= MAX_HIGHLIGHT_FRACTION else TRAILING


def are_highlights(colors: NDArray, highlights: str) -> NDArray:
    """Return a mask (n,) of the highlights of this type among colours (n, d) on the unit scale."""
    brightness = np.abs(colors).max(axis=1)
    beyond = brightness > OVERSHOOT
    # Highlights that are rare in a set of images may fill one of them, as a flash does.
    if not brightness.any() or (
        highlights == APART and beyond.mean() <= 2 * MAX_HIGHLIGHT_FRACTION
    ):
        return beyond
    return brightness > _TRAIL * np.quantile(brightness[brightness > 0], 1 - MAX_HIGHLIGHT_FRACTION)


VIDEO = "video"  # a kind of its own: decoded frames fill 16 bits, whatever the file's depth
_NATURAL = {"bool": 1.0, "uint8": 255.0, "uint16": 65535.0, VIDEO: 65535.0}
_LEVELS = 255.0, 65535.0  # the maxima that are guessed, beside 1
# Fractional values up to this are taken as a bright image out of 1, not a very dark one out of 255.
_BRIGHTEST_UNIT = 16.0
_BLACK = 1e-3  # of a range. Blurring and resampling leave less than this where there was 0.
_STRAY = 2e-4  # a fraction of the values so small that it is ignored
_MANY_ZEROS = 0.02  # zeros for each nonzero value, above which a background of 0 is exact


def depends_on_values(kind: str, stated: Range | None, background: GivenBackground) -> bool:
    """Return True if an image must be measured, and False if its dtype settles its range."""
    if background and kind == "uint16":
        return True
    return kind not in _NATURAL or (stated is not None and _can_hold(kind, stated))


def value_stats(
    picture: Picture,
    stated: Range | None,
    n_jobs: int | None,
    fitted: Sequence[DataRange] = (),
    background: GivenBackground = None,
    for_new_maps: bool = False,
) -> ValueStats:
    """Measure as much of a picture as the rules need, given any `stated` and `fitted` ranges.

    A picture in a fitted range keeps that range's background tolerance, unless it is
    `for_new_maps`.
    """
    kind = kind_of(picture.data.dtype)
    of_kind = next((data_range for data_range in fitted if data_range.kind == kind), None)
    to_scale = background if for_new_maps or not of_kind else None
    if not depends_on_values(kind, stated, to_scale):
        return ValueStats(kind)
    if of_kind:
        # Counting takes several more passes, and values within a fitted range need none.
        bounds = measure(picture, set(), n_jobs, to_scale)
        if bounds.peak <= OVERSHOOT * _peak(of_kind.bounds):
            return bounds
    thresholds = (
        [] if stated is None else [_BLACK * _peak(stated), *highlight_thresholds(_peak(stated))]
    )
    if kind == "float":
        thresholds += [_BLACK, _BRIGHTEST_UNIT]
        thresholds += [t for full in (1, *_LEVELS) for t in highlight_thresholds(full)]
    return measure(picture, set(thresholds), n_jobs, background)


def guess_range(picture: Picture) -> DataRange:
    """Return the range of one picture on its own, with none stated."""
    return _data_range(value_stats(picture, None, 1), None)


def ranges_of(
    all_stats: Sequence[ValueStats], stated: Range | None, for_own_maps: bool = False
) -> list[DataRange]:
    """Return the range of each source image of one fit.

    Images that are `for_own_maps`, as in a normalisation, each get their own background tolerance.
    """
    kinds = _by_kind(all_stats)
    meant = []
    if stated:
        meant = [kind for kind, stats in kinds.items() if _may_have(stats, stated)]
        deep = [kind for kind in kinds if kind not in ("bool", "uint8", VIDEO)]
        if not any(kind in meant for kind in deep):
            meant += deep  # it was stated to overrule what their values suggest
    ranges = {k: _data_range(stats, stated if k in meant else None) for k, stats in kinds.items()}
    shared = [ranges[stats.kind] for stats in all_stats]
    return list(map(with_own_used_fraction, all_stats, shared)) if for_own_maps else shared


def reference_ranges_of(
    all_stats: Sequence[ValueStats],
    source: DataRange | None,
    stated: Range | None,
    own: Range | str | None,
) -> list[DataRange]:
    """Return the range of each reference image, beside a source with the range `source`.

    `stated` is the range that was given for the source, and `own` any given for the reference. The
    source's holds for a reference of its kind of dtype. For another, it is one more candidate.
    """
    if own is not None:
        ranges = ranges_of(all_stats, None if isinstance(own, str) else own)
    else:
        by_kind = {k: _beside(stats, source, stated) for k, stats in _by_kind(all_stats).items()}
        ranges = [by_kind[stats.kind] for stats in all_stats]
    return [with_highlights_like(data_range, source) for data_range in ranges] if source else ranges


def ranges_after_fit(
    all_stats: Sequence[ValueStats], fitted: Sequence[DataRange], stated: Range | None
) -> list[DataRange]:
    """Return the range of each new image, for a fitted estimator.

    A fitted range holds for its kind of dtype, so that a dark tile is read as the whole image was.
    """
    ranges = {k: _after_fit(stats, fitted, stated) for k, stats in _by_kind(all_stats).items()}
    return [ranges[stats.kind] for stats in all_stats]


def range_on_its_own(
    stats: ValueStats, fitted: Sequence[DataRange], stated: Range | None
) -> DataRange:
    """Return the range of an image that gets a map of its own, whatever else is in its batch.

    It has the fitted bounds, so that the results of a dataset share a scale, and is otherwise the
    range that the image would have in a fit of its own.
    """
    shared = _after_fit(stats, fitted, stated)
    own = _data_range(stats, shared.bounds)._replace(used_fraction=shared.used_fraction)
    return with_own_used_fraction(stats, own)


def with_highlights_of(stats: ValueStats, data_range: DataRange) -> DataRange:
    """Return a range with the type of an image's highlights, unless it has one already."""
    return data_range._replace(
        highlights=data_range.highlights or highlights_in(stats, _peak(data_range.bounds))
    )


def with_own_used_fraction(stats: ValueStats, data_range: DataRange) -> DataRange:
    """Return a set's range with one image's `used_fraction`, unless the image is blank.

    Scanners differ widely in gain. But a dark image in a set that fills its range is taken for
    blank, unless it has a background of exact zeros.
    """
    may_be_blank = data_range.used_fraction == 1 and not _has_exact_background(
        stats, data_range.bounds
    )
    if may_be_blank or not stats.n_by_octave:
        return data_range
    return data_range._replace(used_fraction=_used_fraction(stats, data_range.bounds))


def with_highlights_like(data_range: DataRange, other: DataRange) -> DataRange:
    """Return a range with trailing highlights if `other`, of the same kind, has them.

    Two exposures of one scene must be cut alike.
    """
    is_alike = other.highlights == TRAILING and other.kind == data_range.kind
    return data_range._replace(highlights=TRAILING) if is_alike else data_range


def could_be_bytes(stats: ValueStats, data_range: DataRange) -> bool:
    """Return True if values that are read in a wider range would also pass for 0 to 255."""
    guessed = stats.kind not in _NATURAL and _guessed_maximum(stats)
    return guessed == 255 and stats.peak > _BRIGHTEST_UNIT and data_range.high > OVERSHOOT * 255


def _beside(stats: ValueStats, source: DataRange | None, stated: Range | None) -> DataRange:
    is_shared = source is not None and (source.kind, source.bounds) == (stats.kind, stated)
    is_meant = stated is not None and (is_shared or _suits_best(stats, stated))
    return _data_range(stats, stated if is_meant else None)


def _after_fit(stats: ValueStats, fitted: Sequence[DataRange], stated: Range | None) -> DataRange:
    guessed = _data_range(stats, None)
    for data_range in fitted:
        if data_range.kind == stats.kind:
            is_unit = data_range.clip and data_range.high == 1 and data_range.bounds != stated
            has_levels = guessed.high > 1 and stats.peak > _BRIGHTEST_UNIT
            return guessed if is_unit and has_levels else data_range
    if stated and _may_have(stats, stated):
        return next((s for s in fitted if s.bounds == stated), _data_range(stats, stated))
    return guessed


def _by_kind(all_stats: Sequence[ValueStats]) -> dict[str, ValueStats]:
    kinds = dict.fromkeys(stats.kind for stats in all_stats)
    return {kind: merge_stats(kind, (e for e in all_stats if e.kind == kind)) for kind in kinds}


def _data_range(stats: ValueStats, stated: Range | None) -> DataRange:
    low, high = stated or (0.0, _guessed_maximum(stats))
    is_inside = low <= stats.least and stats.greatest <= high
    looks_signed = not stated and -1.1 < stats.least < -0.25 and stats.greatest < 1.1
    used = _used_fraction(stats, (low, high))
    data_range = DataRange(low, high, is_inside, stats.kind, looks_signed, used_fraction=used)
    return with_highlights_of(stats, data_range)


def _used_fraction(stats: ValueStats, bounds: Range) -> float:
    """Return a robust peak of the nonzero values as a fraction of the range, or 1 if half or more.

    The peak is their 99.98th percentile, rounded down to a power of two. A background of exact
    zeros needs almost no tolerance, and bright spots must not widen it. So a quarter of their
    median, rounded likewise, then stands in for the peak.
    """
    if bounds[0] != 0 or not stats.n_by_octave:
        return 1.0
    is_exact = _has_exact_background(stats, bounds)
    octaves = sorted(stats.n_by_octave, reverse=True)
    counts = np.cumsum([stats.n_by_octave[octave] for octave in octaves])
    octave = octaves[np.argmax(counts > (0.5 if is_exact else _STRAY) * counts[-1])]
    fraction = 2.0 ** (octave - 2 * is_exact) / bounds[1]
    return fraction if fraction < 0.5 else 1.0


def _has_exact_background(stats: ValueStats, bounds: Range) -> bool:
    """Return True if the background is given as 0, and many values of a wide range are 0."""
    return bounds[1] > 255 and stats.n_zero > _MANY_ZEROS * stats.n_by_octave.total()


def _peak(stated: Range) -> float:
    return max(map(abs, stated))


def _can_hold(kind: str, stated: Range) -> bool:
    if kind in ("bool", "uint8"):
        return stated[0] >= 0 and stated[1] <= _NATURAL[kind]
    return kind != VIDEO


def _may_have(stats: ValueStats, stated: Range) -> bool:
    """Return True if a stated range may have been meant for these values."""
    if not _can_hold(stats.kind, stated):
        return False
    if stats.kind == "uint8":  # such as 16 to 235, and not the 1 or 100 of floats beside it
        return stated[1] >= 128 or stats.peak <= stated[1]
    is_unit = stats.has_fractions and _guessed_maximum(stats) == 1
    if is_unit and _peak(stated) > _BRIGHTEST_UNIT:
        return False
    return stats.fraction_above(OVERSHOOT * _peak(stated)) <= MAX_HIGHLIGHT_FRACTION


def _suits_best(stats: ValueStats, stated: Range) -> bool:
    is_narrower = stated[1] < _guessed_maximum(stats)
    return stats.kind != "uint8" and is_narrower and _may_have(stats, stated)


def _guessed_maximum(stats: ValueStats) -> float:
    if stats.kind in _NATURAL:
        return _NATURAL[stats.kind]
    if stats.kind != "float":
        return next((full for full in _LEVELS if stats.peak <= full), stats.peak)
    if stats.peak <= 1 or _is_unit_but_for_highlights(stats):
        return 1.0
    return next((f for f in _LEVELS if _is_within_but_for_highlights(stats, f)), stats.peak)


def _is_unit_but_for_highlights(stats: ValueStats) -> bool:
    """Tell 0 to 1 with highlights from a night sky out of 255, most of whose values exceed 1."""
    bright = stats.fraction_above(_BRIGHTEST_UNIT)
    is_mostly_unit = stats.fraction_above(1) < 0.5 and bright <= MAX_HIGHLIGHT_FRACTION
    return stats.has_fractions and (is_mostly_unit or bright <= _STRAY)


def _is_within_but_for_highlights(stats: ValueStats, full: float) -> bool:
    """Return True if only separate highlights exceed `full`, and not a continuous bright tail."""
    beyond = stats.fraction_above(OVERSHOOT * full)
    stand_apart = beyond == stats.fraction_above(full) and beyond <= MAX_HIGHLIGHT_FRACTION
    return stand_apart or beyond <= _STRAY
