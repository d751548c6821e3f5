"""The fit of a normalisation: from palettes to their barycenter, and a map from each."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray

from skregot._fit._parameters import NormalizerParameters
from skregot._fit._recipe import Recipe, plan_displacements
from skregot._fit._transfer import fit_transfer
from skregot._utils._memo import digest
from skregot.color._palette import Palette, with_channels
from skregot.transport._barycenter import BarycenterResult, barycenter, round_settings
from skregot.transport._solve import TransportResult, warn_not_converged


def fit_normalization(
    recipe: Recipe[NormalizerParameters],
    palettes: Sequence[Palette],
    weights: NDArray,
    on_round: Callable[[], object] | None = None,
) -> tuple[BarycenterResult, list[NDArray]]:
    """Return the barycenter of the palettes, and each one's displacements to it."""
    # Equal palettes are solved once, which also gives identical frames identical maps.
    keys = [digest(*palette) for palette in palettes]
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    which = [places[key] for key in keys]
    distinct = list(dict(zip(keys, palettes, strict=True)).values())
    weights = np.bincount(which, weights)
    d = max(palette.colors.shape[1] for palette in distinct)
    sizes = np.array([len(palette.colors) for palette in distinct])
    # The barycenter keeps the size of its start, so a blank frame must not be the start.
    rich = sizes >= sizes[weights > 0].max() / 2
    settings = recipe.settings
    result = barycenter(
        [with_channels(palette.colors, d) for palette in distinct],
        [palette.masses for palette in distinct],
        weights / sizes * sizes.max(),  # a cloud's energy grows with its size
        int((weights * rich).argmax()),
        settings,
        recipe.parameters.max_rounds,
        recipe.parameters.n_jobs,
        on_round,
    )
    target = Palette(result.points, result.masses / result.masses.sum())
    same_problem = replace(round_settings(settings), verbose=settings.verbose) == settings
    if same_problem and all(palette.colors.shape[1] == d for palette in distinct):
        shifts = [
            plan_displacements(plan, palette.colors, target.colors)
            for plan, palette in zip(result.plans, distinct, strict=True)
        ]
    else:
        shifts = fit_to_palette(recipe, target, distinct, result._transports)
    return result, [shifts[place] for place in which]


def fit_to_palette(
    recipe: Recipe,
    target: Palette,
    sources: Sequence[Palette],
    starts: Sequence[TransportResult] | None = None,
) -> list[NDArray]:
    """Carry each source to a common palette that is already known, in parallel."""
    fits = Parallel(recipe.parameters.n_jobs, prefer="threads")(
        delayed(fit_transfer)(recipe, source, target, starts[r] if starts else None)
        for r, source in enumerate(sources)
    )
    for message in recipe.shortfalls([fit.result for fit in fits]):
        warn_not_converged(message)
    return [fit.displacements for fit in fits]
