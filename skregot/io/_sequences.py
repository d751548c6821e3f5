"""What a job needs of a file with many frames, gathered in one pass and in bounded memory."""

from collections.abc import Iterator
from itertools import accumulate

from numpy.typing import NDArray

from skregot._fit._recipe import Recipe
from skregot._fit._shots import find_shots
from skregot.color._palette import SAMPLE_SIZE, Palette
from skregot.color._sketch import Sketch
from skregot.io._source import Source

# A run of frames with less than this share of a neighbouring shot's contrast is part of a fade.
_DIM = 0.15
_MAX_KEY_FRAMES = 24


def sketches(source: Source) -> Iterator[Sketch]:
    return (frame.sketch() for frame in source.frames("Reading"))


def pooled_sample(source: Source, seed: int, size: int = SAMPLE_SIZE) -> NDArray:
    if not source.medium.is_sequence:
        return next(source.frames()).sample(seed, size)
    return next(find_shots(sketches(source), as_one=True)).sample[:size]


def shot_palettes(source: Source, recipe: Recipe) -> tuple[list[int], list[Palette]]:
    """Return the frame before which each shot ends, and the shots' palettes."""
    if not source.medium.is_sequence:
        return [1], [recipe.palette(pooled_sample(source, recipe.seed, recipe.sample_size))]
    lengths: list[int] = []
    palettes: list[Palette] = []
    last = 0.0
    for shot in find_shots(sketches(source)):
        brief = shot.n_frames < 25
        if lengths and brief and shot.spread < _DIM * last:
            lengths[-1] += shot.n_frames
            continue
        lead_in = lengths.pop() if lengths and lengths[-1] < 25 and last < _DIM * shot.spread else 0
        palettes[len(lengths) :] = [recipe.palette(shot.sample)]
        lengths.append(lead_in + shot.n_frames)
        last = shot.spread
    return list(accumulate(lengths)), palettes


def key_palettes(source: Source, recipe: Recipe) -> dict[int, Palette]:
    """Return the palettes of frames spread evenly over the file, by their index."""
    stride = max(-(-source.medium.n_frames // _MAX_KEY_FRAMES), 1)
    found: dict[int, Palette] = {}
    for index, frame in enumerate(source.frames("Reading")):
        if index % stride == 0:
            found[index] = recipe.palette(frame.sample(recipe.seed, recipe.sample_size))
            if len(found) > _MAX_KEY_FRAMES:  # the file did not say how long it is
                stride *= 2
                found = {k: palette for k, palette in found.items() if k % stride == 0}
    return found
