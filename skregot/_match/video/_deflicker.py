"""Deflickering: tone curves that take each frame to the barycenter of its neighbours in time.

Flicker in exposure, white balance and tone acts on each channel alone. In one dimension the
Wasserstein barycenter is the weighted mean of the quantiles, so no plan is solved. The weights are
those of a local linear regression with the Epanechnikov kernel, which preserves fades. Frames are
registered by a global translation first, so that what pans into view is not taken for flicker.

The effect of the tuned constants is measured by benchmarks/video.py.

References
----------
W. S. Cleveland, "Robust locally weighted regression and smoothing scatterplots", Journal of the
American Statistical Association 74(368), 829-836, 1979.
"""

from collections.abc import Iterable, Iterator
from itertools import tee
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._match.video._shots import with_cuts
from skregot._utils._parallel import thread_imap
from skregot._utils._streams import with_neighbors
from skregot.color._curves import KNOT_MASSES, corresponding_knots, knots_of
from skregot.color._palette import Palette
from skregot.color._shift import masked_ncc_shift
from skregot.color._thumbnail import SIDE, Thumbnail, coarse_spread, masked_spread

_STATIC = 0.03  # the dissimilarity up to which frames are compared without registration
_MIN_SHIFT = 5  # thumbnail pixels. A slower pan changes the histogram too evenly to matter.
_MIN_OVERLAP = 0.2  # the fraction of a frame that a registered neighbour must cover
_WIDE_BARS = 0.3  # the fraction of a frame from which bars would dominate a comparison
# Motion alone shifts the tones by about this many standard deviations, times the square root of the
# dissimilarity.
_DRIFT = 0.15
# Dissimilarity beyond the first number, after registration, is new content. It shifts the tones by
# the second, in coarse standard deviations per unit.
_NEW_CONTENT = 0.25
_NEW_CONTENT_DRIFT = 4.0
# Tracking is lost at this dissimilarity, if coarse structure is this fraction of the spread.
_LOST = 0.7
_MIN_COARSE_FRACTION = 0.3


class Motion(NamedTuple):
    """The global motion between two consecutive frames."""

    shift: NDArray  # (rows, columns), in thumbnail pixels
    uncertainty: float  # the change in tone that the motion could explain
    is_static: bool
    is_lost: bool  # whether the view could not be followed at all


def motion_between(last: Thumbnail, thumbnail: Thumbnail) -> Motion:
    """Estimate the translation from one thumbnail to the next, and its effect on the tones."""
    bars = thumbnail.bars_with(last)
    dissimilarity = unexplained = max(thumbnail.dissimilarity(last, bars), 0)
    shift = np.zeros(2, int)
    view = thumbnail.shown & last.shown & ~bars
    if dissimilarity > _STATIC and view.any():
        best = masked_ncc_shift(last.grid.mean(axis=0), thumbnail.grid.mean(axis=0), view)
        # The less the frames overlap, the more easily they are alike by chance.
        overlap = float(np.prod(1 - np.abs(best) / SIDE))
        after_shift = max(thumbnail.dissimilarity(last.moved(best, bars), bars), 0) / overlap**2
        if after_shift < dissimilarity / 2:
            unexplained = after_shift
            shift = best if np.abs(best).max() >= _MIN_SHIFT else shift
    spread = thumbnail.spread
    if bars.any():
        spread = max(spread, masked_spread(thumbnail.channels, view))
    uncertainty = _DRIFT * spread * dissimilarity**0.5
    is_lost = False
    if unexplained > _NEW_CONTENT:
        # Grain, rain and water are unlike in every frame too, but their tones hold still.
        shapes = max(coarse_spread(frame.grid, view) for frame in (last, thumbnail))
        uncertainty += _NEW_CONTENT_DRIFT * shapes * (unexplained - _NEW_CONTENT)
        is_lost = unexplained > _LOST and shapes > _MIN_COARSE_FRACTION * spread
    return Motion(shift, uncertainty, dissimilarity <= _STATIC, is_lost)


def registered(neighbor: Thumbnail, thumbnail: Thumbnail, shift: NDArray) -> Thumbnail | None:
    """Return another frame's thumbnail shifted onto this one, or None if too little overlaps."""
    bars = thumbnail.bars_with(neighbor)
    if not shift.any() and bars.mean() < _WIDE_BARS:
        return neighbor
    moved = neighbor.moved(shift, bars)
    view = thumbnail.shown & ~bars
    shared = np.count_nonzero(moved.shown & view)
    return moved if shared >= _MIN_OVERLAP * np.count_nonzero(view) else None


# A frame gets no weight if it is this many median steps from the running median, as a flash is.
_FLASH = 5
# No frame moves by more than this many times the largest flicker near it, so that the corners of a
# clean fade stay sharp.
_MAX_CORRECTION = 8
# The knots of the shadows, the midtones and the highlights, with their weights in each.
_THIRDS = [
    (third, KNOT_MASSES[third] / KNOT_MASSES[third].sum())
    for third in np.array_split(np.arange(len(KNOT_MASSES)), 3)
]


class _TrackedFrame(NamedTuple):
    thumbnail: Thumbnail
    starts_shot: bool
    weight: float
    offset: NDArray = np.zeros(2, int)  # the cumulative shift, in thumbnail pixels
    step: NDArray | None = None  # in tone, from the frame before
    uncertainty: float = 0.0  # how much of that step motion could explain
    is_static: bool = True
    flicker: float = 0.0  # how far the step lies outside those on either side


class FrameCurves(NamedTuple):
    """A frame's tone curves: each channel's `knots` (17, d), and the `moves` of those."""

    knots: Palette  # a blank frame has none
    moves: NDArray
    starts_shot: bool
    spread: float  # 0 if it is blank


def deflicker(
    frames: Iterable[tuple[Thumbnail, float]], window: int, n_jobs: int | None
) -> Iterator[FrameCurves]:
    """Yield the curves of each frame, given the frames' thumbnails and weights in order.

    `window` is the number of frames that each is averaged over.
    """

    def curves_of(surroundings: tuple[list[_TrackedFrame], int]) -> FrameCurves:
        near, centre = surroundings
        thumbnail = near[centre].thumbnail
        spread = 0.0 if thumbnail.is_flat else thumbnail.spread
        return FrameCurves(*_curves(near, centre, window), near[centre].starts_shot, spread)

    for_cuts, for_weights = tee(frames)
    cuts = with_cuts(thumbnail for thumbnail, _ in for_cuts)
    marked = (
        _TrackedFrame(*cut, weight) for cut, (_, weight) in zip(cuts, for_weights, strict=True)
    )
    return thread_imap(curves_of, with_neighbors(_with_flicker(marked), 3 * window // 2), n_jobs)


def _with_flicker(frames: Iterable[_TrackedFrame]) -> Iterator[_TrackedFrame]:
    for near, centre in with_neighbors(_with_steps(frames), 1):
        frame = near[centre]
        if frame.step is None:
            yield frame
            continue
        beside = [
            neighbor.step
            for neighbor in near
            if neighbor is not frame and neighbor.step is not None
        ]
        while len(beside) < 2:
            beside.append(np.zeros_like(frame.step))
        deviation = frame.step - frame.step.clip(np.minimum(*beside), np.maximum(*beside))
        uncertainty = max(neighbor.uncertainty for neighbor in near)
        yield frame._replace(flicker=max(float(np.abs(deviation).max()) - uncertainty, 0.0))


def _with_steps(frames: Iterable[_TrackedFrame]) -> Iterator[_TrackedFrame]:
    """Follow the view, and add each frame's change in tone from the one before."""
    last = None
    offset = np.zeros(2, int)
    for frame in frames:
        thumbnail = frame.thumbnail
        if last and not (thumbnail.is_flat or frame.starts_shot):
            motion = motion_between(last, thumbnail)
            offset = offset + motion.shift
            frame = _with_step(frame, last, motion)
        last = None if thumbnail.is_flat else thumbnail
        yield frame._replace(offset=offset)


def _with_step(frame: _TrackedFrame, last: Thumbnail, motion: Motion) -> _TrackedFrame:
    seen = registered(last, frame.thumbnail, motion.shift)
    knots = knots_of(frame.thumbnail)
    if motion.is_lost or seen is None:
        return frame._replace(starts_shot=True)  # the window ends here, as at a cut
    earlier = corresponding_knots(seen, frame.thumbnail, knots)
    step = None if earlier is None else _tones((knots - earlier)[None])[0]
    return frame._replace(step=step, uncertainty=motion.uncertainty, is_static=motion.is_static)


def _curves(frames: list[_TrackedFrame], centre: int, window: int) -> tuple[Palette, NDArray]:
    thumbnail = frames[centre].thumbnail
    if thumbnail.is_flat:
        nothing = np.empty((0, len(thumbnail.channels)))
        return Palette(nothing, np.empty(0)), nothing
    knots = knots_of(thumbnail)
    before = _frames_in_shot(frames, centre, -1)
    after = _frames_in_shot(frames, centre, 1)
    half = half_width(window, before, after)
    levels_at = {0: knots}
    for k in range(-before, after + 1):
        neighbor = frames[centre + k]
        if 0 < abs(k) < half and not neighbor.thumbnail.is_flat:
            seen = registered(
                neighbor.thumbnail, thumbnail, frames[centre].offset - neighbor.offset
            )
            levels = corresponding_knots(seen, thumbnail, knots) if seen else None
            if levels is not None:
                levels_at[k] = levels
    times = np.array(sorted(levels_at))
    track = np.array([levels_at[k] for k in times])
    weights = (1 - (times / half) ** 2) * [frames[centre + k].weight for k in times]
    weights *= _flash_weights(_tones(track))
    if len(times) < 2 or not weights.any():
        return Palette(knots, KNOT_MASSES), np.zeros_like(knots)
    target = np.maximum.accumulate(
        np.einsum("t,tkc->kc", local_linear_weights(times, weights), track)
    )
    size = np.abs(_tones((target - knots)[None])).max()
    near = frames[centre - min(before, window // 2) : centre + min(after, window // 2 + 1) + 1]
    allowed = _MAX_CORRECTION * max(frame.flicker for frame in near)
    if len(times) <= 3 and all(frame.is_static for frame in near):
        allowed = np.inf  # too few frames to tell flicker from a trend
    return Palette(knots, KNOT_MASSES), (target - knots) * (allowed / size if size > allowed else 1)


def half_width(window: int, before: int, after: int) -> float:
    """Return the kernel's half-width in frames, given the frames of the shot on each side.

    Near a cut it grows by twice the shortfall, since a fitted line is least certain at its end.
    """
    half = (window + 1) / 2
    return half + 2 * max(half - 1 - min(before, after), 0)


def _frames_in_shot(frames: list[_TrackedFrame], centre: int, direction: int) -> int:
    """Count the frames of the same shot before this one (direction -1) or after it (1)."""
    count = 0
    while 0 <= (k := centre + direction * (count + 1)) < len(frames):
        if frames[k + (direction < 0)].starts_shot or _ends_a_fade(frames, k):
            break
        count += 1
    return count


def _ends_a_fade(frames: list[_TrackedFrame], k: int) -> bool:
    """Return True if frame k is blank and is not an isolated flash."""
    if not frames[k].thumbnail.is_flat:
        return False
    spreads = [frame.thumbnail.scene_spread for frame in frames[max(k - 4, 0) : k + 5]]
    beside = [frames[j].thumbnail.scene_spread for j in (k - 1, k + 1) if 0 <= j < len(frames)]
    return min(beside, default=0) <= 0.6 * max(spreads)


def _tones(track: NDArray) -> NDArray:
    """Reduce each frame's knots to the shadows, the midtones and the highlights of each channel."""
    return np.hstack([weights @ track[:, third] for third, weights in _THIRDS])


def _median_of_three(values: NDArray) -> NDArray:
    """Return the running median of three along axis 0, with its end values repeated."""
    inner = np.median([values[:-2], values[1:-1], values[2:]], axis=0)
    return np.concatenate([inner[:1], inner, inner[-1:]])


def _flash_weights(tones: NDArray) -> NDArray | float:
    """Return a weight for each frame, which falls to 0 for one far from both its neighbours."""
    if len(tones) < 5:
        return 1.0
    away = np.abs(tones - _median_of_three(tones)).max(axis=1)
    median = np.median(np.abs(np.diff(tones, axis=0)).max(axis=1))
    return np.clip(2 - 2 * away / (_FLASH * median + 1e-9), 0, 1)


def local_linear_weights(times: NDArray, weights: NDArray) -> NDArray:
    """Return the weights (n,) of the samples in a local linear regression's value at time 0.

    `times` (n,) are in frames, and `weights` (n,) are the kernel's.
    """
    weights = weights / weights.sum()
    offsets = times - weights @ times
    variance = weights @ offsets**2
    return weights * (1 - (weights @ times) * offsets / variance) if variance > 1e-9 else weights
