"""The barycenter of palettes in any proportions: all their kinds of colour, in their mean dyes."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from skregot._fit._parameters import NormalizerParameters
from skregot._fit._range._alignment import Alignment, dyed_like
from skregot._fit._range._evidence import glass_of, share_of_detail
from skregot._fit._range._kinds import reduced, weighted
from skregot._fit._recipe import Recipe
from skregot._utils._workers import shared_out
from skregot.color._global import moments
from skregot.color._palette import Palette
from skregot.transport._barycenter import BarycenterResult


def barycenter_of_ranges(
    recipe: Recipe[NormalizerParameters],
    palettes: list[Palette],
    weights: NDArray,
    on_round: Callable[[], object] | None,
) -> BarycenterResult:
    """Dye one palette as each of the others, take the mean, and pool them all in that dye."""
    palettes, weights = _those_with_a_say(palettes, weights)
    if len(palettes) == 1:
        return _result(palettes[0], [0.0])
    misfits = []

    def one_round(align: Callable[[Palette], Alignment]) -> list[NDArray]:
        alignments = list(shared_out(align, palettes, recipe.parameters.n_jobs))
        misfits.append(weights @ [alignment.misfit for alignment in alignments])
        if on_round:
            on_round()
        return [alignment.colors for alignment in alignments]

    typical = _most_typical(palettes, weights)
    in_each_dye = one_round(partial(dyed_like, typical))
    mean = Palette(np.average(in_each_dye, axis=0, weights=weights), typical.masses)
    in_mean_dye = one_round(partial(dyed_like, reference=mean))
    masses = [weight * palette.masses for palette, weight in zip(palettes, weights, strict=True)]
    pooled = weighted(np.concatenate(in_mean_dye), np.concatenate(masses))
    return _result(reduced(pooled, max(len(palette.colors) for palette in palettes)), misfits)


def _those_with_a_say(palettes: list[Palette], weights: NDArray) -> tuple[list[Palette], NDArray]:
    """A blank picture shows no dye."""
    spreads = np.array([moments(palette).spread for palette in palettes])
    widest = palettes[np.where(weights > 0, spreads, -1).argmax()]
    if moments(widest).spread:
        weights = weights * [share_of_detail(palette, widest) for palette in palettes]
    kept = np.flatnonzero(weights)
    weights = (weights[kept] / weights.sum()).round(12)  # the last digits depend on their order
    return [palettes[index] for index in kept], weights


def _most_typical(palettes: Sequence[Palette], weights: NDArray) -> Palette:
    """Take the median by spread, since the widest may be so for its ink. It should show glass."""
    has_glass = np.array([glass_of(palette) is not None for palette in palettes])
    say = weights * has_glass if has_glass.any() else weights
    order = np.argsort([-moments(palette).spread for palette in palettes])
    return palettes[order[np.searchsorted(np.cumsum(say[order]), say.sum() / 2)]]


def _result(palette: Palette, misfits: list[float]) -> BarycenterResult:
    masses = palette.masses * len(palette.masses)
    return BarycenterResult(palette.colors.copy(), masses, [], np.array(misfits), True)
