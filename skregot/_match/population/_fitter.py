"""``match="population"``: remove from an image only a plausible change of camera or stain."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, groupby

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import Colors, FitConfig, Reference
from skregot._fit._fitter import Fitter, Inputs, Transfer, coupling
from skregot._fit._subsample import some_of
from skregot._match.population._camera import CameraEstimator
from skregot._match.population._congealing import reference_population
from skregot._utils._memo import Memo, digest, memoized
from skregot._utils._parallel import joblib_map
from skregot._utils._streams import in_lists
from skregot.color._icc import convert_colors, same_look
from skregot.color._map import ColorMap
from skregot.color._palette import Palette, require_colors
from skregot.color._picture import has_spare_band, with_channels
from skregot.color._population import MAX_IMAGES, Population, spread_evenly
from skregot.transport._settings import Settings

_IMAGES_A_TASK = 32
_estimators: Memo[CameraEstimator] = Memo(8)  # which all the images of a dataset share


class PopulationFitter(Fitter):
    """Fits an image's camera to the population of its reference."""

    def fit(self, inputs: Inputs) -> Transfer:
        source, reference = inputs.palettes()
        reference = self.with_population(reference)
        (color_map,) = self._maps([source], reference)
        colors, masses = _estimator(self.config, source, reference).population.palette
        target = Palette(with_channels(colors, color_map.colors.shape[1]), masses)
        plan = coupling(Palette(*color_map[:2]), target, np.arange(len(color_map.colors)))
        return Transfer(color_map, "population", target, plan, reference.sample, [])

    def with_population(self, reference: Reference) -> Reference:
        """Return a reference with its population, whose components become its palette."""
        if reference.population:
            return reference
        sample = require_colors(reference.sample, reference.colors.name)
        population = _population_of(
            sample, reference.starts, self.config.settings, self.config.seed
        )
        colors = reference.colors._replace(palette=population.palette)
        return reference._replace(colors=colors, population=population)

    def maps_of(
        self, sources: Iterable[Colors], reference: Reference, n_jobs: int | None
    ) -> Iterator[ColorMap]:
        """Yield the map of each image. Workers get only the samples, a few dozen at a time."""
        runs = (run for _, run in groupby(sources, _kind_of))
        tasks = (task for run in runs for task in in_lists(run, _IMAGES_A_TASK))
        return chain.from_iterable(
            joblib_map(partial(self._maps, reference=reference), tasks, n_jobs)
        )

    def _maps(self, sources: list[Colors], reference: Reference) -> list[ColorMap]:
        """Fit images of one kind. Each map's palette has a colour for each component."""
        sources[0].check_beside(reference.colors)
        n_matched = reference.colors.n_channels
        samples = [source.without_spare_band(n_matched).palette for source in sources]
        n, d = samples[0].colors.shape
        if not n or reference.population is None:
            nothing = Palette(np.empty((0, d)), np.empty(0))
            return [self.config.color_map(nothing, nothing.colors)] * len(sources)
        # Beside a grey population, a colour image is fitted by its luma, and keeps its hues.
        estimator = _estimator(self.config, sources[0], reference)
        fits = estimator.fit([with_channels(colors, estimator.n_channels) for colors, _ in samples])
        moves = estimator.corrected(fits.colors, fits.changes) - fits.colors
        return [
            self.config.color_map(
                Palette(with_channels(colors, d), masses), with_channels(shifts, d)
            )
            for colors, masses, shifts in zip(fits.colors, fits.masses, moves, strict=True)
        ]


@memoized(4)
def _population_of(
    sample: NDArray, starts: tuple[int, ...], settings: Settings, seed: int
) -> Population:
    images = [colors for colors in np.split(sample, starts) if len(colors)]
    chosen = [images[k] for k in some_of(len(images), MAX_IMAGES, seed)]
    return reference_population([spread_evenly(colors, len(colors)) for colors in chosen], settings)


def _kind_of(source: Colors) -> tuple[int, bytes | None, bool]:
    return source.n_channels, source.icc, not len(source.palette.colors)


def _estimator(config: FitConfig, source: Colors, reference: Reference) -> CameraEstimator:
    population = reference.population
    assert population
    conversion = source.n_channels, reference.colors.icc, source.icc
    key = digest(*population), conversion, config.settings
    return _estimators.get(
        key, lambda: CameraEstimator(_converted(population, *conversion), config.settings)
    )


def _converted(population: Population, d: int, old: bytes | None, new: bytes | None) -> Population:
    """Return a population in the profile `new`, without the channels that an image of d lacks."""
    if has_spare_band(population.means.shape[1], d):
        population = population.converted(_without_last_band)
    if not same_look(old, new):
        population = population.converted(partial(convert_colors, old=old, new=new))
    if d < 3 and population.means.shape[1] == 3:
        population = population.converted(partial(with_channels, d=1))
    return population


def _without_last_band(colors: NDArray) -> NDArray:
    return colors[:, :-1]
