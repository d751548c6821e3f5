"""The normalisation of ``match="population"``: every image is brought to the set's mean camera."""

from collections.abc import Iterable, Iterator

import numpy as np

from skregot._fit._config import Colors, Reference, colors_of_frame
from skregot._fit._frame import Frame, Loader
from skregot._match.population._congealing import congealed
from skregot._match.population._fitter import PopulationFitter
from skregot._match.strategies._barycenter import BarycenterStrategy, in_working_profile
from skregot._match.strategies._base import (
    Maps,
    Member,
    Normalization,
    Target,
    by_member,
    summary_weights,
)
from skregot.color._map import ColorMap
from skregot.color._picture import with_channels
from skregot.color._population import MAX_IMAGES


class PopulationStrategy(BarycenterStrategy):
    """Congeals some of the images into a population, and fits each image's camera to that."""

    def summarize_each(self, images: Iterable[Frame], n_jobs: int | None) -> Iterator[Colors]:
        return (colors_of_frame(self.config, image) for image in images)

    def fit(self, members: Iterable[Member[Colors]], loader: Loader) -> Normalization:
        members = list(members)
        summaries, icc, palettes = in_working_profile(members)
        parameters = self.config.parameters
        d = max(colors.n_channels for colors in summaries)
        size = min(parameters.subsample or MAX_IMAGES, MAX_IMAGES)
        distinct, _, weights = self._sampled(palettes, summary_weights(members), size)
        chosen = np.flatnonzero(weights)
        target = Target(np.empty((0, d)), np.empty(0), icc)
        energies = np.zeros(1)
        if len(chosen):
            samples = [with_channels(distinct[r].colors, d) for r in chosen]
            population, energies = congealed(samples, weights[chosen], self.config.settings)
            colors, masses = population.palette
            target = Target(colors, len(masses) * masses, icc, population=population)
        maps = self._maps(summaries, target, parameters.n_jobs)
        return Normalization(target, by_member(members, maps), energies, converged=True)

    def maps_for(
        self, images: Iterable[Frame], target: Target, known: Maps, n_jobs: int | None
    ) -> Iterator[ColorMap]:
        # Fitting an image again is as quick as recognising it would be.
        return self._maps(self.summarize_each(images, n_jobs), target, n_jobs)

    def _maps(
        self, summaries: Iterable[Colors], target: Target, n_jobs: int | None
    ) -> Iterator[ColorMap]:
        common = Colors("The common palette", target.palette, target.icc)
        reference = Reference(common, target.colors, population=target.population)
        return PopulationFitter(self.config).maps_of(summaries, reference, n_jobs)
