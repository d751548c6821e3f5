"""Where a sequence is cut, and which of a shot's frames speak for it. Memory stays bounded."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot.color._palette import SAMPLE_SIZE, snapped
from skregot.color._sketch import Sketch

T = TypeVar("T")

# A cut is a step of this much unlikeness, and this much more than the motion around it gives.
_CUT, _ABOVE_MOTION = 0.4, 0.25
_CONTEXT = 5
_LONGEST_FLASH = 2
# A frame is fading if its contrast is under this share of that of the shot's better frames.
_FADING = 0.85
_MAX_KEPT = 48


class Shot(NamedTuple):
    n_frames: int
    sample: NDArray
    spread: float


def with_neighbors(items: Iterable[T], radius: int) -> Iterator[tuple[list[T], int]]:
    """Yield, for each item, those within `radius` of it and its own place among them."""
    held: deque[T] = deque(maxlen=2 * radius + 1)
    waiting = 0
    for item in items:
        held.append(item)
        if waiting == radius:
            yield list(held), len(held) - 1 - radius
        else:
            waiting += 1
    for behind in range(waiting, 0, -1):
        rest = list(held)[-behind - radius :]
        yield rest, len(rest) - behind


def with_cuts(sketches: Iterable[Sketch]) -> Iterator[tuple[Sketch, bool]]:
    """Yield each frame, and whether a new shot starts with it."""
    for near, own in with_neighbors(_with_steps(sketches), _CONTEXT):
        sketch, step = near[own]
        if step is None or step < _CUT:
            yield sketch, False
            continue
        sides = ([s for _, s in side if s is not None] for side in (near[:own], near[own + 1 :]))
        motion = max(float(np.median(steps)) if len(steps) > 1 else 0.0 for steps in sides)
        # After a flash, the view comes back.
        across = [
            near[before][0].unlikeness(near[after][0])
            for before in range(max(own - 1 - _LONGEST_FLASH, 0), own)
            for after in range(own, min(before + _LONGEST_FLASH + 2, len(near)))
        ]
        yield sketch, step > 1.5 or min(step, *across) > max(_CUT, motion + _ABOVE_MOTION)


def find_shots(sketches: Iterable[Sketch], as_one: bool = False) -> Iterator[Shot]:
    """Yield each shot with a sample of its colours, leaving out blank and fading frames."""
    shot = _Gathering()
    for sketch, is_cut in ((s, False) for s in sketches) if as_one else with_cuts(sketches):
        if is_cut:
            yield shot.finish()
            shot = _Gathering()
        shot.add(sketch)
    yield shot.finish()


def _with_steps(sketches: Iterable[Sketch]) -> Iterator[tuple[Sketch, float | None]]:
    """Add the unlikeness to the last frame that showed anything."""
    last = None
    for sketch in sketches:
        yield sketch, None if sketch.is_flat or last is None else sketch.unlikeness(last)
        last = last if sketch.is_flat else sketch


class _Gathering:
    """Keeps frames spread evenly over a shot whose length is not yet known."""

    def __init__(self) -> None:
        self._kept: list[tuple[float, NDArray]] = []
        self._n_frames, self._n_shown, self._stride = 0, 0, 1

    def add(self, sketch: Sketch) -> None:
        self._n_frames += 1
        self._last = sketch
        if sketch.is_flat:
            return
        if self._n_shown % self._stride == 0:
            self._kept.append((sketch.spread, sketch.colors))
            if len(self._kept) > _MAX_KEPT:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._n_shown += 1

    def finish(self) -> Shot:
        if not self._kept:  # it is all flat, and is treated as one flat picture would be
            return Shot(self._n_frames, snapped(self._last.colors.astype(float)), 0.0)
        spreads = np.array([spread for spread, _ in self._kept])
        # Noise on black is not flat, and may outnumber the frames that show something.
        usual = float(np.quantile(spreads[spreads > 0.2 * spreads.max()], 0.75))
        colors = np.concatenate(
            [colors for spread, colors in self._kept if spread >= _FADING * usual]
        )
        picks = np.random.default_rng(0).permutation(len(colors))[:SAMPLE_SIZE]
        return Shot(self._n_frames, snapped(colors[picks].astype(float)), usual)
