"""The normalisation of ``match="range"``: every image is brought to the mean stain of the set."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from skregot._match.palette._stain import (
    StainFit,
    StainFitter,
    detail_weight,
    fit_stain_change,
    white_point,
)
from skregot._match.strategies._barycenter import BarycenterStrategy
from skregot._utils._parallel import joblib_map
from skregot.color._data_range import true_black
from skregot.color._gaussian_transport import moments
from skregot.color._modes import gaussian_affinity, palette_spread, reduce_palette
from skregot.color._palette import Palette, weighted
from skregot.color._quantiles import weighted_quantile_index
from skregot.transport._barycenter import BarycenterResult


class StainStrategy(BarycenterStrategy):
    """Takes the barycenter of equalised palettes under the stain model. No plan is solved."""

    fitter = StainFitter

    def _counted(self, palettes: list[Palette], weights: NDArray) -> NDArray:
        """A palette that is blank beside the widest has no stain to count."""
        spreads = np.array([moments(palette).spread for palette in palettes])
        widest = palettes[np.where(weights > 0, spreads, -1).argmax()]
        if moments(widest).spread:
            return weights * [detail_weight(palette, widest) for palette in palettes]
        return weights

    def _barycenter(
        self, palettes: list[Palette], weights: NDArray, on_round: Callable[[], object]
    ) -> BarycenterResult:
        """Find the mean stain in two rounds.

        The first fits an affine map in optical density from the median palette to each other, and
        averages the results. The white point comes from the images that show background. The second
        maps every palette to that mean, and pools them with it.
        """
        if len(palettes) == 1:
            return _result(palettes[0], [0.0])
        black = true_black(self.config.parameters.data_range)
        palettes = [palette.shifted(-black) for palette in palettes]
        data_terms = []

        def one_round(align: Callable[[Palette], StainFit]) -> list[NDArray]:
            fits = list(joblib_map(align, palettes, self.config.parameters.n_jobs))
            data_terms.append(weights @ [fit.data_term for fit in fits])
            on_round()
            return [fit.colors for fit in fits]

        whites = {
            r: white for r, white in enumerate(map(white_point, palettes)) if white is not None
        }
        with_white = list(whites) or list(range(len(palettes)))
        typical = _median_palette([palettes[r] for r in with_white], weights[with_white])
        restained = one_round(partial(fit_stain_change, typical))
        mean = Palette(np.average(restained, axis=0, weights=weights), typical.masses)
        if whites:
            mean = _with_white_point(mean, np.average([*whites.values()], 0, weights[with_white]))

        in_mean_stain = one_round(partial(fit_stain_change, reference=mean))
        masses = [
            weight * palette.masses for palette, weight in zip(palettes, weights, strict=True)
        ]
        # The mean is half of the pool, so that its white point stays a sharp peak if few images
        # have one.
        pooled = weighted(
            np.concatenate([mean.colors, *in_mean_stain]), np.r_[mean.masses, *masses]
        )
        size = max(len(palette.colors) for palette in palettes)
        return _result(reduce_palette(pooled, size).shifted(black), data_terms)


def _median_palette(palettes: Sequence[Palette], weights: NDArray) -> Palette:
    """Return the palette of median spread. The widest may be so only because of ink."""
    spreads = np.array([moments(palette).spread for palette in palettes])
    return palettes[weighted_quantile_index(-spreads, weights, weights.sum() / 2)]


def _with_white_point(palette: Palette, white: NDArray) -> Palette:
    """Move a palette's white point to `white`, undoing the tint from images without background."""
    present = white_point(palette)
    if present is None:
        return palette
    near = gaussian_affinity(palette.colors, present[None], palette_spread(palette) / 2)
    return Palette(palette.colors + near * (white - present), palette.masses)


def _result(palette: Palette, data_terms: list[float]) -> BarycenterResult:
    masses = palette.masses * len(palette.masses)
    return BarycenterResult(palette.colors.copy(), masses, [], np.array(data_terms), True)
