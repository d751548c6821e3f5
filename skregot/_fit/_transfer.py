"""The fit of a transfer: from two palettes to a map."""

from typing import NamedTuple

from numpy.typing import NDArray

from skregot._fit._recipe import Recipe, plan_displacements
from skregot.color._palette import Palette, palette_with_channels
from skregot.transport._solve import TransportResult


class Transfer(NamedTuple):
    target: Palette  # the reference's, in the source's channels
    result: TransportResult
    displacements: NDArray


def fit_transfer(
    recipe: Recipe, source: Palette, reference: Palette, warm_start: TransportResult | None = None
) -> Transfer:
    target = palette_with_channels(reference, source.colors.shape[1])
    result = recipe.plan(source, target, warm_start)
    return Transfer(target, result, plan_displacements(result.plan, source.colors, target.colors))
