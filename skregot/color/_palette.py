"""From images to a bounded sample of their colours, and from that sample to a palette."""

from collections.abc import Sequence
from functools import cache, partial
from pickle import PicklingError
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._checks import MAX_COLORS
from skregot._utils._memo import Memo, digest
from skregot.color._data_range import DataRange
from skregot.color._icc import convert_colors
from skregot.color._kmeans import NearestColor, check_magnitude, cluster, distinct_colors, hashes_of
from skregot.color._picture import Picture, with_channels

SAMPLE_SIZE = 2**16  # pixels
# Holds every 8-bit and 16-bit level, and is coarse enough to absorb float32's rounding. So one
# picture gives one sample, to the bit, whatever its dtype.
_GRID = 65535 * 32
_LEVELS = (0, 255), (0, 65535)  # the ranges whose integers are on that grid already

# A grid search meets the same reference and the same folds again and again.
_palettes: Memo["Palette"] = Memo(32)


class Palette(NamedTuple):
    """A discrete measure in colour space."""

    colors: NDArray  # (n, d), with the data range as [0, 1]
    masses: NDArray  # (n,), summing to 1

    def shifted(self, offset: float) -> "Palette":
        """Return it with an offset added to every colour."""
        return Palette(self.colors + offset, self.masses)


def weighted(colors: NDArray, weights: NDArray) -> Palette:
    """Return a palette of colours (n, d), with the `weights` (n,) normalised as its masses."""
    return Palette(colors, weights / weights.sum())


def sample_colors(
    pictures: Sequence[Picture], ranges: Sequence[DataRange], seed: int, size: int = SAMPLE_SIZE
) -> NDArray:
    """Return a stratified sample (size, d) of the pictures' visible pixels, on the unit scale.

    It is in the first one's profile. If they have no more than `size`, it has them all.
    """
    _free_a_large_array()
    d = max(picture.n_channels for picture in pictures)
    counts = [picture.visible_counts() for picture in pictures]
    totals = np.array([count.sum() for count in counts])
    ends = np.cumsum(totals)
    if not ends[-1] or not size:
        return np.empty((0, d))
    ranks = np.arange(min(size, ends[-1]))
    if ends[-1] > size:
        jitter = np.random.default_rng(seed).random(size)
        ranks = ((ranks + jitter) * (ends[-1] / size)).astype(np.intp).clip(max=ends[-1] - 1)
    groups = np.split(ranks, np.searchsorted(ranks, ends[:-1]))
    parts = [
        convert_colors(
            data_range.to_unit(picture.visible_colors(wanted - first, count)),
            picture.icc,
            pictures[0].icc,
        )
        for picture, data_range, wanted, first, count in zip(
            pictures, ranges, groups, ends - totals, counts, strict=True
        )
    ]
    parts = [with_channels(part, d) for part in parts]
    sample = np.concatenate(parts) if len(parts) > 1 else parts[0]
    if all(map(_is_on_grid, pictures, ranges)):
        return sample
    check_magnitude(sample, pictures[0].name)
    return snapped(sample, out=sample)


@cache
def _free_a_large_array() -> None:
    """Spare small fits from faulting their memory in anew, which is a tenth of their time.

    glibc returns memory to the system once more is free than twice the largest array ever freed.
    This untouched array sets that mark, as fitting one photograph would.
    """
    np.empty(2**23, np.uint8)


def _is_on_grid(picture: Picture, data_range: DataRange) -> bool:
    return (
        picture.data.dtype.kind in "bu"
        and picture.data.itemsize <= 2
        and data_range.bounds in _LEVELS
    )


def require_colors(sample: NDArray, name: str) -> NDArray:
    """Return the sample, or raise a ValueError that names the image if it is empty."""
    if not len(sample):
        raise ValueError(
            f"{name} has no pixels to take colours from: all of them are masked, fully "
            "transparent, NaN or background. Leave some visible."
        )
    return sample


def find_palette(sample: NDArray, n_colors: int, quantizer: Any, seed: int) -> Palette:
    """Cluster a sample (n, d) into at most `n_colors`, or with a scikit-learn `quantizer`.

    A sample with few enough distinct colours is taken as it is. Recent results are cached.
    """
    if not len(sample):
        return Palette(sample.copy(), np.empty(0))
    hashes = hashes_of(sample)
    work = partial(_cluster, sample, hashes, n_colors, quantizer, seed)
    if quantizer is None:
        key: Any = sample.shape, n_colors, hashes.sum(), np.bitwise_xor.reduce(hashes)
    else:
        import joblib

        try:
            key = digest(hashes), sample.shape, joblib.hash(quantizer), seed
        except (PicklingError, TypeError, AttributeError):  # it holds a lambda, a lock or the like
            return work()
    palette = _palettes.get(key, work)
    return Palette(palette.colors.copy(), palette.masses.copy())


def uniform_palette(n_colors: int, d: int) -> Palette:
    """Return a low-discrepancy palette on the unit cube, evenly spaced in each channel."""
    root = 2.0
    for _ in range(50):  # the generalised golden ratio, whose multiples fill a cube most evenly
        root = (1 + root) ** (1 / max(d, 2))
    steps = np.arange(n_colors)[:, None]
    turns = np.hstack([steps, steps * root ** -np.arange(1.0, d) % 1])
    colors = (turns.argsort(axis=0).argsort(axis=0) + 0.5) / n_colors
    return Palette(colors, np.full(n_colors, 1 / n_colors))


def palette_with_channels(palette: Palette, d: int) -> Palette:
    """Convert a palette between grey and RGB, merging the colours that get the same luma."""
    colors = with_channels(palette.colors, d)
    if d < palette.colors.shape[1] and len(colors):
        # Many colours share a luma, and such near-coincident points would stiffen the problem.
        levels = np.rint((colors[:, 0] - colors.min()) / (np.ptp(colors) or 1.0) * 255)
        merged = np.unique(levels, return_inverse=True)[1]
        masses = np.bincount(merged, palette.masses)
        return Palette(
            (np.bincount(merged, palette.masses * colors[:, 0]) / masses)[:, None], masses
        )
    return Palette(colors, palette.masses)


def snapped(colors: NDArray, out: NDArray | None = None) -> NDArray:
    """Round colours on the unit scale to a fine grid, so that their dtype leaves no trace."""
    scaled = np.multiply(colors, _GRID, out=out)
    return np.divide(np.rint(scaled, out=scaled), _GRID, out=scaled)


def _cluster(sample: NDArray, hashes: NDArray, n_colors: int, quantizer: Any, seed: int) -> Palette:
    colors, counts = distinct_colors(sample, hashes)
    if quantizer is None:
        if len(colors) > n_colors:
            colors, counts = cluster(colors, counts, n_colors)
    elif len(colors) > (getattr(quantizer, "n_clusters", None) or 1):
        centres = _fit_quantizer(quantizer, sample, seed)
        counts = np.bincount(NearestColor(centres)(colors), counts, len(centres))
        colors = centres[counts > 0]
        counts = counts[counts > 0]
    return weighted(colors, counts)


def _fit_quantizer(quantizer: Any, sample: NDArray, seed: int) -> NDArray:
    from sklearn.base import clone  # the command otherwise never imports scikit-learn

    fitted = clone(quantizer, safe=False)
    if getattr(fitted, "random_state", seed) is None:
        fitted.random_state = seed
    fitted.fit(sample)
    if not hasattr(fitted, "cluster_centers_"):
        raise ValueError(
            f"The quantizer {type(quantizer).__name__} has no cluster_centers_ after fit. Use a "
            "clusterer that has, such as KMeans or MiniBatchKMeans."
        )
    if np.shape(fitted.cluster_centers_)[1:] != sample.shape[1:]:
        raise ValueError(
            f"The quantizer's cluster_centers_ have the shape {np.shape(fitted.cluster_centers_)}, "
            f"but must be colours with {sample.shape[1]} channels. Use one that keeps them."
        )
    if len(fitted.cluster_centers_) > MAX_COLORS:
        raise ValueError(
            f"The quantizer found {len(fitted.cluster_centers_)} colours, past the limit of "
            f"{MAX_COLORS}. Set it to find fewer."
        )
    # Snapped, because a clusterer's last digits vary with its number of threads.
    return snapped(np.asarray(fitted.cluster_centers_, dtype=float))
