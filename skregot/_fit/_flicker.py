"""The curves that take each frame of a sequence to the barycenter of its neighbours.

Flicker in exposure, white balance and tone acts on each channel alone, and in one dimension the
Wasserstein barycenter is the weighted mean of the quantiles. So no plan has to be solved.
"""

from collections.abc import Iterable, Iterator
from itertools import tee
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._shots import with_cuts, with_neighbors
from skregot._utils._threads import in_order
from skregot.color._curves import KNOT_MASSES, as_in, knots_of
from skregot.color._palette import Palette
from skregot.color._sketch import Sketch

# A frame this many times further from its neighbours than is usual is a flash, and has no say.
_FLASH = 5
# No frame is moved by more than this many times the flicker near it, so that the corners of a
# clean fade stay sharp.
_REACH = 8
# Motion alone shifts tones by about this many standard deviations, times the root of unlikeness.
_MOTION = 0.15


class _Frame(NamedTuple):
    sketch: Sketch
    starts_shot: bool
    weight: float
    jolt: float = 0.0  # how far its step in tone is from continuing those on either side


def steadying_curves(
    frames: Iterable[tuple[Sketch, float]], window: int, n_jobs: int | None
) -> Iterator[tuple[Palette, NDArray]]:
    """Take each frame with its weight, and yield the knots of its curves and their moves."""
    for_cuts, for_weights = tee(frames)
    cuts = with_cuts(sketch for sketch, _ in for_cuts)
    marked = (_Frame(*cut, weight) for cut, (_, weight) in zip(cuts, for_weights, strict=True))
    surroundings = with_neighbors(_with_jolts(marked), 3 * window // 2)
    return in_order(lambda near: _steady(*near, window), surroundings, n_jobs)


def _with_jolts(frames: Iterable[_Frame]) -> Iterator[_Frame]:
    for near, own in with_neighbors(_with_steps(frames), 1):
        (frame, step, _), doubt = near[own], max(doubt for _, _, doubt in near)
        beside = [other for k, (_, other, _) in enumerate(near) if k != own and other is not None]
        if step is not None:
            bounds = beside + [np.zeros_like(step)] * (2 - len(beside))
            excess = step - step.clip(np.minimum(*bounds), np.maximum(*bounds))
            frame = frame._replace(jolt=max(float(np.abs(excess).max()) - doubt, 0.0))
        yield frame


def _with_steps(frames: Iterable[_Frame]) -> Iterator[tuple[_Frame, NDArray | None, float]]:
    """Add each frame's change in tone from the one before, and how much motion could explain."""
    last = None
    for frame in frames:
        sketch, step, doubt = frame.sketch, None, 0.0
        if last and not (sketch.is_flat or frame.starts_shot):
            knots = knots_of(sketch)
            if (earlier := as_in(last, sketch, knots)) is not None:
                step = _tones((knots - earlier)[None])[0]
                doubt = _MOTION * sketch.spread * max(sketch.unlikeness(last), 0) ** 0.5
        last = None if sketch.is_flat else sketch
        yield frame, step, doubt


def _steady(frames: list[_Frame], own: int, window: int) -> tuple[Palette, NDArray]:
    sketch = frames[own].sketch
    if sketch.is_flat:
        nothing = np.empty((0, len(sketch.channels)))
        return Palette(nothing, np.empty(0)), nothing
    knots, (before, after) = knots_of(sketch), (_extent(frames, own, way) for way in (-1, 1))
    # What one side of the window lacks, near a cut or an end, the other makes up twice over,
    # since a line is least sure at its end.
    half = (window + 1) / 2
    half += 2 * max(half - 1 - min(before, after), 0)
    found = {0: knots}
    for k in range(-before, after + 1):
        other = frames[own + k].sketch
        if 0 < abs(k) < half and not other.is_flat:
            levels = as_in(other, sketch, knots)
            found |= {} if levels is None else {k: levels}
    times = np.array(sorted(found))
    track = np.array([found[k] for k in times])
    shares = (1 - (times / half) ** 2) * [frames[own + k].weight for k in times]
    shares *= _trust(_tones(track))
    if len(times) < 2 or not shares.any():
        return Palette(knots, KNOT_MASSES), np.zeros_like(knots)
    goal = np.maximum.accumulate(np.einsum("t,tkc->kc", _line_weights(times, shares), track))
    size = np.abs(_tones((goal - knots)[None])).max()
    near = frames[own - min(before, window // 2) : own + min(after, window // 2 + 1) + 1]
    allowed = _REACH * max(frame.jolt for frame in near) if len(times) > 3 else np.inf
    return Palette(knots, KNOT_MASSES), (goal - knots) * (allowed / size if size > allowed else 1)


def _extent(frames: list[_Frame], own: int, way: int) -> int:
    """Count the frames on one side that belong to the same shot."""
    count = 0
    while 0 <= (k := own + way * (count + 1)) < len(frames):
        if frames[k + (way < 0)].starts_shot or _ends_a_fade(frames, k):
            break
        count += 1
    return count


def _ends_a_fade(frames: list[_Frame], k: int) -> bool:
    """A flat frame does, unless it is a flash between two of full contrast."""
    if not frames[k].sketch.is_flat:
        return False
    spreads = [frame.sketch.spread for frame in frames[max(k - 4, 0) : k + 5]]
    beside = [frames[j].sketch.spread for j in (k - 1, k + 1) if 0 <= j < len(frames)]
    return min(beside, default=0) <= 0.6 * max(spreads)


def _tones(track: NDArray) -> NDArray:
    """Reduce each frame's knots to the shadows, the midtones and the highlights of each channel."""
    thirds = np.array_split(np.arange(len(KNOT_MASSES)), 3)
    return np.hstack([np.average(track[:, third], 1, KNOT_MASSES[third]) for third in thirds])


def _median_of_three(values: NDArray) -> NDArray:
    """At the ends, the nearest inner median stands in."""
    inner = np.median([values[:-2], values[1:-1], values[2:]], axis=0)
    return np.concatenate([inner[:1], inner, inner[-1:]])


def _trust(tones: NDArray) -> NDArray | float:
    if len(tones) < 5:
        return 1.0
    away = np.abs(tones - _median_of_three(tones)).max(axis=1)
    usual = np.median(np.abs(np.diff(tones, axis=0)).max(axis=1))
    return np.clip(2 - 2 * away / (_FLASH * usual + 1e-9), 0, 1)


def _line_weights(times: NDArray, shares: NDArray) -> NDArray:
    """Return the weights that give, at time 0, the value of the best straight line."""
    shares = shares / shares.sum()
    offsets = times - shares @ times
    variance = shares @ offsets**2
    return shares * (1 - (shares @ times) * offsets / variance) if variance > 1e-9 else shares
