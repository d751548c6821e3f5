"""The fit of a transfer: from footage and a reference to a map for each shot."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot._fit._advice import on_blank_reference, on_flat_reference
from skregot._fit._colors import Colors, Sample, colors_of
from skregot._fit._matching import match_palettes
from skregot._fit._recipe import Recipe
from skregot._fit._shots import find_shots
from skregot._fit._subject import Footage
from skregot.color._icc import convert_colors, same_look
from skregot.color._map import ColorMap
from skregot.color._palette import Palette, require_colors, snapped
from skregot.transport._solve import TransportResult

T = TypeVar("T")

# A brief run of frames with less than this share of a neighbouring shot's contrast is part of a
# fade, and shares that shot's map.
_DIM = 0.15
_BRIEF = 25  # frames


class Reference(NamedTuple):
    colors: Colors
    sample: NDArray


class Transfer(NamedTuple):
    color_map: ColorMap
    target: Palette  # the reference's, in the source's channels and profile
    result: TransportResult
    notes: list[str]


def sample_of(recipe: Recipe, footage: Footage, size: int) -> Sample:
    """Sample a still, or a whole clip without its blank and fading frames."""
    if footage.is_sequence:
        sketches = (frame.sketch() for frame in footage.frames())
        colors = next(find_shots(sketches, as_one=True)).sample[:size]
    else:
        colors = recipe.sample(next(footage.frames()), size)
    return Sample(footage.name, colors, footage.icc)


def check_poolable(sample: Sample, first: Sample) -> None:
    if sample.colors.shape[1] != first.colors.shape[1] or not same_look(sample.icc, first.icc):
        raise ValueError(
            f"{sample.name}: Its channels or colour profile are not those of {first.name}, so one "
            "map cannot serve both. Convert it, or recolour it on its own."
        )


def pooled(samples: Sequence[Sample]) -> Sample:
    return samples[0]._replace(colors=np.concatenate([sample.colors for sample in samples]))


def reference_of(recipe: Recipe, sample: Sample) -> Reference:
    return Reference(colors_of(recipe, sample), sample.colors)


def read_reference(recipe: Recipe, footage: Footage) -> Reference:
    return reference_of(recipe, sample_of(recipe, footage, recipe.sample_size))


def read_shots(recipe: Recipe, footage: Footage) -> list[tuple[int, Colors]]:
    """Return the number of frames in each shot, and its colours. A still is one shot."""
    if not footage.is_sequence:
        return [(1, colors_of(recipe, sample_of(recipe, footage, recipe.sample_size)))]
    return _by_shot(footage, lambda shot: Colors(footage.name, recipe.palette(shot), footage.icc))


def shot_lengths(footage: Footage) -> list[int]:
    return [length for length, _ in _by_shot(footage, len)] if footage.is_sequence else [1]


def _by_shot(clip: Footage, summarize: Callable[[NDArray], T]) -> list[tuple[int, T]]:
    """Return the number of frames in each shot, and a summary of its sample."""
    lengths: list[int] = []
    summaries: list[T] = []
    last_spread, last_position = 0.0, None
    for shot in find_shots(frame.sketch() for frame in clip.frames()):
        follows = shot.position == last_position
        if follows and shot.n_frames < _BRIEF and shot.spread < _DIM * last_spread:
            lengths[-1] += shot.n_frames
            continue
        lead_in = 0
        if follows and lengths[-1] < _BRIEF and last_spread < _DIM * shot.spread:
            lead_in = lengths.pop()
            summaries.pop()
        lengths.append(lead_in + shot.n_frames)
        summaries.append(summarize(shot.sample))
        last_spread, last_position = shot.spread, shot.position
    return list(zip(lengths, summaries, strict=True))


def fit_transfer(recipe: Recipe, source: Colors, reference: Reference) -> Transfer:
    goal = reference.colors
    require_colors(reference.sample, goal.name)
    source.check_beside(goal)
    if recipe.aligns and goal.n_channels == 3 and not same_look(goal.icc, source.icc):
        # Clustered as the source would see it, the palette does not depend on how it was stored.
        converted = snapped(convert_colors(reference.sample, goal.icc, source.icc))
        goal = Colors(goal.name, recipe.palette(converted), source.icc)
    start = source.without_spare_band(goal.n_channels).palette
    end = goal.without_spare_band(source.n_channels).seen_in(source.icc)
    match = match_palettes(recipe, start, end)
    color_map = recipe.color_map(match.source, match.displacements)
    on_flat = on_blank_reference if recipe.aligns_ranges else on_flat_reference
    return Transfer(color_map, match.target, match.result, on_flat(start, end))
