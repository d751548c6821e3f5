"""Shot detection in a frame sequence, and a sample of each shot's colours.

A cut is a peak in the dissimilarity of consecutive thumbnails, well above that of the motion around
it. Frames are streamed, so memory does not grow with their number.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import Colors, FitConfig, Reference, Sample, reference_of
from skregot._fit._frame import FrameSequence
from skregot._utils._streams import StridedSample, with_neighbors
from skregot.color._palette import SAMPLE_SIZE, snapped
from skregot.color._thumbnail import Thumbnail

# A cut needs this dissimilarity, and this much more than the median on either side of it.
_CUT = 0.4
_ABOVE_MOTION = 0.25
_CONTEXT = 5  # frames on each side, over which that median is taken
_LONGEST_FLASH = 2  # frames, after which the view may return without a cut
# A median dissimilarity above this is due to noise, and no cut can be told from it.
_INCOHERENT = 0.6
# The scene's spread over the whole frame's, below which it has faded out and above which it is
# clear.
_FADED = 0.04
_CLEAR = 0.15
_UNCHANGED = 0.1  # the most that a lasting caption changes, over its contrast


class _FrameDistance(NamedTuple):
    """A frame's dissimilarity to the last one that was not blank, if both show something."""

    thumbnail: Thumbnail
    whole: float | None = None
    of_scene: float | None = None  # without bars and captions, which are alike across a cut


def with_cuts(thumbnails: Iterable[Thumbnail]) -> Iterator[tuple[Thumbnail, bool]]:
    """Yield each frame's thumbnail, and whether a new shot starts with it."""
    for number, (_, sequence) in enumerate(groupby(thumbnails, lambda frame: frame.stage_position)):
        for index, (frame, is_cut) in enumerate(_cuts_within(sequence)):
            yield frame, is_cut or (number > 0 and index == 0)


def _cuts_within(thumbnails: Iterable[Thumbnail]) -> Iterator[tuple[Thumbnail, bool]]:
    for near, centre in with_neighbors(_with_steps(without_lone_captions(thumbnails)), _CONTEXT):
        frames = [step.thumbnail for step in near]
        whole = _is_cut(
            frames, [step.whole for step in near], centre, Thumbnail.dissimilarity, np.inf
        )
        steps = [step.of_scene for step in near]
        yield (
            frames[centre],
            whole or _is_cut(frames, steps, centre, _scene_dissimilarity, _INCOHERENT),
        )


def without_lone_captions(frames: Iterable[Thumbnail]) -> Iterator[Thumbnail]:
    """Mark a frame as flat if its scene has faded out, and left only a caption or bars."""
    last_scene = None
    for frame in frames:
        if frame.scene_spread > _CLEAR * frame.spread:
            last_scene = frame
        elif last_scene and not frame.is_flat and frame.scene_spread <= _FADED * frame.spread:
            frame.is_flat = _has_only_what_was_there(frame, last_scene)
            last_scene = last_scene if frame.is_flat else None
        yield frame


def _has_only_what_was_there(thumbnail: Thumbnail, earlier: Thumbnail) -> bool:
    """Return True if a frame's few details were in an earlier one, unlike a new shot's stars."""
    if thumbnail.channels.shape != earlier.channels.shape:
        return False
    scene = thumbnail.scene if thumbnail.scene.any() else thumbnail.shown
    backdrop = np.median(thumbnail.grid[:, scene], axis=1)
    contrast = np.abs(thumbnail.grid - backdrop[:, None, None]).max(axis=0) * thumbnail.shown
    left = contrast >= 0.5 * contrast.max()
    change = np.abs(thumbnail.grid - earlier.grid).max(axis=0)
    return bool(np.median(change[left]) <= _UNCHANGED * contrast.max())


def _with_steps(thumbnails: Iterable[Thumbnail]) -> Iterator[_FrameDistance]:
    last = None
    for thumbnail in thumbnails:
        if thumbnail.is_flat or last is None:
            yield _FrameDistance(thumbnail)
        else:
            yield _FrameDistance(
                thumbnail, thumbnail.dissimilarity(last), _scene_dissimilarity(thumbnail, last)
            )
        if not thumbnail.is_flat:
            last = thumbnail


def _scene_dissimilarity(first: Thumbnail, second: Thumbnail) -> float:
    captions = first.overlays.captions & second.overlays.captions
    return first.dissimilarity(second, captions | (first.overlays.border & second.overlays.border))


def _is_cut(
    frames: list[Thumbnail],
    steps: list[float | None],
    centre: int,
    dissimilarity: Callable[[Thumbnail, Thumbnail], float],
    most_motion: float,
) -> bool:
    step = steps[centre]
    if step is None or step < _CUT:
        return False
    if step > 1.5:  # as between frames with other channels
        return True
    motion = max(_median(steps[:centre]), _median(steps[centre + 1 :]))
    # After a flash, the view comes back.
    across = [
        dissimilarity(frames[before], frames[after])
        for before in range(max(centre - 1 - _LONGEST_FLASH, 0), centre)
        for after in range(centre, min(before + _LONGEST_FLASH + 2, len(frames)))
        if not frames[before].is_flat and not frames[after].is_flat
    ]
    return motion < most_motion and min([step, *across]) > max(_CUT, motion + _ABOVE_MOTION)


def _median(steps: list[float | None]) -> float:
    known = [step for step in steps if step is not None]
    return float(np.median(known)) if len(known) > 1 else 0.0


# A frame is in a fade if its spread is under this fraction of the shot's upper quartile.
_FADING = 0.85
_MAX_KEPT = 48  # frames of a shot that are sampled


class Shot(NamedTuple):
    """A shot's length, a `sample` (n, d) of its colours, and the typical spread of its frames."""

    n_frames: int
    sample: NDArray
    spread: float
    stage_position: int


def find_shots(thumbnails: Iterable[Thumbnail], as_one: bool = False) -> Iterator[Shot]:
    """Yield each shot with a sample of its colours, leaving out blank and fading frames."""
    shot = _ShotSampler()
    frames = (
        zip(without_lone_captions(thumbnails), repeat(False)) if as_one else with_cuts(thumbnails)
    )
    for thumbnail, is_cut in frames:
        if is_cut:
            yield shot.finish()
            shot = _ShotSampler()
        shot.add(thumbnail)
    yield shot.finish()


class _ShotSampler:
    """Samples the frames of a shot whose length is not yet known."""

    def __init__(self) -> None:
        self._sample: StridedSample[tuple[float, NDArray]] = StridedSample(_MAX_KEPT)
        self._n_frames = 0

    def add(self, frame: Thumbnail) -> None:
        self._n_frames += 1
        self._last = frame
        if not frame.is_flat:
            self._sample.offer(lambda: (frame.spread, frame.colors))

    def finish(self) -> Shot:
        kept = self._sample.items
        if not kept:  # every frame is flat, so the last is sampled as a still would be
            sample = snapped(self._last.colors.astype(float))
            return Shot(self._n_frames, sample, 0.0, self._last.stage_position)
        spreads = np.array([spread for spread, _ in kept])
        # Noise on black is not flat, and may outnumber the frames that show something.
        typical = float(np.quantile(spreads[spreads > 0.2 * spreads.max()], 0.75))
        colors = np.concatenate([colors for spread, colors in kept if spread >= _FADING * typical])
        picks = np.random.default_rng(0).permutation(len(colors))[:SAMPLE_SIZE]
        return Shot(
            self._n_frames, snapped(colors[picks].astype(float)), typical, self._last.stage_position
        )


# A run of under `_BRIEF` frames, with less than this fraction of a neighbouring shot's spread, is
# part of a fade, and takes that shot's map.
_DIM = 0.15
_BRIEF = 25  # frames


def sample_of(config: FitConfig, sequence: FrameSequence, size: int) -> Sample:
    """Sample `size` colours of a still, or of a whole clip without its blank and fading frames."""
    if sequence.is_sequence:
        thumbnails = (frame.thumbnail() for frame in sequence.frames())
        colors = next(find_shots(thumbnails, as_one=True)).sample[:size]
    else:
        colors = config.sample(next(sequence.frames()), size)
    return Sample(sequence.name, colors, sequence.icc)


def read_reference(config: FitConfig, sequence: FrameSequence) -> Reference:
    """Sample and cluster a reference, which may be a still or a clip."""
    return reference_of(config, sample_of(config, sequence, config.sample_size))


def read_shots(config: FitConfig, clip: FrameSequence) -> list[tuple[int, Colors]]:
    """Return the number of frames and the palette of each shot."""
    lengths: list[int] = []
    palettes: list[Colors] = []
    last_spread = 0.0
    last_stage_position = None
    for shot in find_shots(frame.thumbnail() for frame in clip.frames()):
        follows = shot.stage_position == last_stage_position
        if follows and shot.n_frames < _BRIEF and shot.spread < _DIM * last_spread:
            lengths[-1] += shot.n_frames
            continue
        lead_in = 0
        if follows and lengths[-1] < _BRIEF and last_spread < _DIM * shot.spread:
            lead_in = lengths.pop()
            palettes.pop()
        lengths.append(lead_in + shot.n_frames)
        palettes.append(Colors(clip.name, config.palette(shot.sample), clip.icc))
        last_spread = shot.spread
        last_stage_position = shot.stage_position
    return list(zip(lengths, palettes, strict=True))
