"""Measuring an image's values, for the rule that gives it a data range."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from skregot._utils._parallel import thread_map
from skregot.color._picture import Picture, Region

Range = tuple[float, float]
Scaling = tuple[tuple[float, float], ...]  # the scale and the offset of each channel
# The checked `background` parameter: names, hexadecimal colours and tuples of numbers.
GivenBackground = Sequence[str | tuple[float, ...]] | None

MAX_HIGHLIGHT_FRACTION = 0.05  # of an image's values
_OCTAVES = 2.0 ** np.arange(-24, 40)  # the lower edges of a histogram of magnitudes
_BLACK = 1e-3  # blurring and resampling leave less than this where there was 0
_STRAY = 2e-4  # a fraction of the values so small that it is ignored
_MANY_ZEROS = 0.02  # zeros for each nonzero value, above which a background of 0 is exact
_STRIDE = 97  # between the values that are counted, of more than `_ALL_COUNTED`
_ALL_COUNTED = 2**14


@dataclass(frozen=True, eq=False)
class ValueStats:
    """The statistics of an image's visible values.

    With only a `kind`, it stands for values that were not measured, or for none.
    """

    kind: str
    least: float = np.inf
    greatest: float = -np.inf
    has_fractions: bool = False
    n_by_octave: NDArray = field(default_factory=lambda: np.zeros(len(_OCTAVES)))
    n_zero: float = 0  # counted only if the background was given as the number 0
    n_channels: int = 0
    scaling: Scaling = ()  # by which its file says that the values give a physical quantity

    @property
    def peak(self) -> float:
        return max(self.greatest, -self.least, 0.0)

    @cached_property
    def bulk_peak(self) -> float:
        """The peak or, if a few values lie beyond an empty octave, a bound on the others."""
        n_beyond = _tail_counts(self.n_by_octave)
        is_few = n_beyond <= MAX_HIGHLIGHT_FRACTION * self.n_by_octave[_OCTAVES > _BLACK].sum()
        is_gap = (self.n_by_octave == 0) & (n_beyond > 0) & is_few
        return float(_OCTAVES[is_gap].min(initial=self.peak))

    def fraction_from(self, threshold: float) -> float:
        """Return the fraction of the values, other than black, from a power of two upwards."""
        n_counted = self.n_by_octave[_OCTAVES > _BLACK].sum()
        return float(self.n_by_octave[threshold <= _OCTAVES].sum() / max(n_counted, 1))

    def in_physical_units(self) -> "ValueStats":
        """Return the extremes of the quantity that the `scaling` gives, if there is one."""
        if not self.scaling:
            return self
        least, greatest = scaled_range((self.least, self.greatest), self.scaling)
        return ValueStats("float", least, greatest, True, n_channels=self.n_channels)

    def used_fraction(self, bounds: Range) -> float:
        """Return a robust peak of the values as a fraction of a range, or 1 if half or more.

        The peak is the 99.98th percentile of the nonzero values, rounded down to a power of two.
        A background of exact zeros needs almost no tolerance, and bright spots must not widen it.
        So a quarter of their median, rounded likewise, then stands in for the peak.
        """
        if bounds[0] != 0 or self.kind == "uint8" or not self.n_by_octave.any():
            return 1.0
        is_exact = self.has_exact_background(bounds)
        n_beyond = _tail_counts(self.n_by_octave)
        peak = _OCTAVES[n_beyond > (0.5 if is_exact else _STRAY) * n_beyond[0]].max()
        fraction = float(peak) / (4 if is_exact else 1) / bounds[1]
        return fraction if fraction < 0.5 else 1.0

    def has_exact_background(self, bounds: Range) -> bool:
        """Return True if the background is given as 0, and many values of a wide range are 0."""
        return bounds[1] > 255 and self.n_zero > _MANY_ZEROS * self.n_by_octave.sum()


def scaled_range(bounds: Range, scaling: Scaling) -> Range:
    """Return the least and the greatest quantity that values within `bounds` can stand for."""
    ends = [scale * end + offset for scale, offset in scaling for end in bounds]
    return min(ends), max(ends)


@cache  # since a dtype is slow to name
def kind_of(dtype: np.dtype) -> str:
    """Return the name of the class of dtypes that are taken to be in one unit."""
    if dtype.kind == "f":
        return "float"
    return dtype.name if dtype.name in ("bool", "uint8", "uint16") else "integer"


def measure(picture: Picture, n_jobs: int | None, background: GivenBackground = None) -> ValueStats:
    """Gather a picture's statistics, and raise ValueError if a visible value is not finite."""
    kind = kind_of(picture.data.dtype)
    counts_zeros = any(not any(item) for item in background or ())

    def of_region(region: Region) -> ValueStats:
        values = _visible(picture, region).ravel()
        if not values.size:
            return ValueStats(kind)
        least = float(values.min())
        greatest = float(values.max())
        if not np.isfinite([least, greatest]).all():
            raise ValueError(
                f"{picture.name} contains infinity. Replace it with NaN, which counts as missing, "
                "or mask it with numpy.ma.masked_invalid."
            )
        stride = _STRIDE if len(values) > _ALL_COUNTED else 1
        some = values[::stride]
        has_fractions = kind == "float" and bool((some != np.floor(some)).any())
        n_by_octave = _count_octaves(values, stride, max(greatest, -least))
        n_zero = int(np.count_nonzero(values == 0)) if counts_zeros else 0
        return ValueStats(kind, least, greatest, has_fractions, n_by_octave, n_zero)

    whole = merge_stats(kind, thread_map(of_region, picture.regions(), n_jobs))
    return replace(whole, n_channels=picture.n_channels)


def merge_stats(kind: str, all_stats: Iterable[ValueStats]) -> ValueStats:
    """Combine the statistics of several chunks or images that are in one unit."""
    whole = ValueStats(kind)
    for part in all_stats:
        whole = ValueStats(
            kind,
            min(whole.least, part.least),
            max(whole.greatest, part.greatest),
            whole.has_fractions or part.has_fractions,
            whole.n_by_octave + part.n_by_octave,
            whole.n_zero + part.n_zero,
            max(whole.n_channels, part.n_channels),
        )
    return whole


def _count_octaves(values: NDArray, stride: int, peak: float) -> NDArray:
    """Estimate the histogram from every `stride`-th value, but count a long tail exactly."""
    counts = stride * _histogram(values[::stride])
    is_tail = _tail_counts(counts) <= 1.2 * MAX_HIGHLIGHT_FRACTION * counts.sum()
    start = _OCTAVES[is_tail].min(initial=np.inf)
    if stride > 1 and peak > start:
        counts[is_tail] = _histogram(values[(values >= start) | (values <= -start)])[is_tail]
    return counts


def _tail_counts(counts: NDArray) -> NDArray:
    """Return the number of values from each bin of a histogram upwards."""
    return counts[::-1].cumsum()[::-1]


def _histogram(values: NDArray) -> NDArray:
    exponents = np.frexp(values[values != 0])[1] - np.frexp(_OCTAVES[0])[1]
    return np.bincount(exponents.clip(0, len(_OCTAVES) - 1), minlength=len(_OCTAVES))


def _visible(picture: Picture, region: Region) -> NDArray:
    values, _, hidden = picture.chunk(region)
    if hidden is not None and hidden.any():
        values = values[~hidden]
    if picture.has_alpha and not np.isfinite(values[:, -1]).all():
        return values  # so that it is reported
    return values[:, : picture.n_channels]
