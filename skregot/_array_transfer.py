"""The transfer of arrays to a reference: one map for all the images, or a map for each.

With a map for each, an image is fitted and recoloured in one step, which uses nothing of the other
images. So its result does not depend on its batch, and no map outlives its image.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import (
    Colors,
    FitConfig,
    Reference,
    colors_of_frame,
    pooled_samples,
    reference_of,
)
from skregot._fit._fitter import Inputs, Pairing, Transfer
from skregot._fit._parameters import TransferParameters
from skregot._fit._subsample import some_of
from skregot._fit._warnings import table_warnings
from skregot._input._arrays import ArrayFrame, array_frames, array_pairings
from skregot._input._containers import PicturesWithRanges
from skregot._match._choice import choose_fitter
from skregot._match.pairs._fitters import closest_match
from skregot._match.population._fitter import PopulationFitter
from skregot._match.video._shots import read_reference, sample_of
from skregot._scoring import (
    SCORE_SAMPLE_SIZE,
    ScoreParts,
    mean_parts,
    paired_score_parts,
    palette_score_parts,
)
from skregot._utils._messages import warn
from skregot._utils._parallel import joblib_map, thread_map
from skregot._utils._progress import progress_bar, with_progress
from skregot.color._background import Background
from skregot.color._map import ColorMap, map_picture
from skregot.color._palette import require_colors, uniform_palette
from skregot.transport._solve import warn_not_converged, worst_shortfall

T = TypeVar("T")


def fit_arrays(
    config: FitConfig, source: PicturesWithRanges, reference: PicturesWithRanges | Reference
) -> Transfer:
    """Fit one map to all the source's pictures. The reference may be a palette already."""
    fitter = choose_fitter(config)
    d = max(picture.n_channels for picture in source.pictures)
    background = config.background(source.ranges[0], d)

    def read_source() -> Colors:
        return colors_of_frame(config, _pooled(source, background))

    def palettes() -> tuple[Colors, Reference]:
        if isinstance(reference, Reference):
            return read_source(), reference
        # A user's quantizer brings threads of its own.
        n_jobs = config.parameters.n_jobs if config.parameters.quantizer is None else 1
        read_target = partial(_read_reference, config, reference, background)
        reads: list[Callable[[], Any]] = [read_source, read_target]
        colors, target = thread_map(lambda read: read(), reads, n_jobs)
        return colors, target

    def pairings() -> list[Pairing]:
        assert not isinstance(reference, Reference)  # "uniform" is refused with pairs
        return array_pairings(fitter, source, reference, background)

    fit = fitter.fit(Inputs(palettes, pairings))
    return fit._replace(color_map=fit.color_map._replace(background=background))


def fit_reference(
    config: FitConfig, source: PicturesWithRanges, reference: PicturesWithRanges | Reference, d: int
) -> Reference:
    """Cluster the reference of a `PerImageTransfer`, whose images have d channels."""
    if isinstance(reference, Reference):
        return reference
    if config.parameters.is_paired and len(reference.pictures) > 1:
        raise ValueError(
            f"With per_image=True, match={config.parameters.match!r} pairs every image with one "
            f"reference, but there are {len(reference.pictures)}. Give one, or fit each image with "
            "its own in a loop."
        )
    target = _read_reference(config, reference, config.background(source.ranges[0], d))
    require_colors(target.sample, target.colors.name)
    if config.parameters.match == "population":
        return PopulationFitter(config).with_population(target)
    return target


def population_maps(
    config: FitConfig,
    pools: Sequence[PicturesWithRanges],
    reference: Reference,
    background: Background | None,
) -> Iterator[ColorMap]:
    """Yield one map for each pool of images, to the reference's population.

    A pool is one image, or some images of one group.
    """
    parameters = config.parameters
    sources = (colors_of_frame(config, _pooled(images, background)) for images in pools)
    maps = PopulationFitter(config).maps_of(sources, reference, parameters.n_jobs)
    is_shown = bool(parameters.verbose)
    for color_map in with_progress(maps, "Fitting", len(pools), is_shown, anywhere=True):
        yield color_map._replace(background=background)


def _read_reference(
    config: FitConfig, images: PicturesWithRanges, background: Background | None
) -> Reference:
    """Sample a reference. A population needs to know which image each colour is from."""
    if config.parameters.match != "population":
        return read_reference(config, _pooled(images, background))
    chosen = images.only(some_of(len(images.pictures), config.max_references, config.seed))
    frames = array_frames(chosen.pictures, chosen.ranges, background)
    size = config.sample_size // len(frames)
    samples = [sample_of(config, frame, size) for frame in frames]
    return reference_of(config, pooled_samples(samples))


def _pooled(images: PicturesWithRanges, background: Background | None) -> ArrayFrame:
    return ArrayFrame(images.pictures, images.ranges, background)


def uniform_reference(n_colors: int, d: int) -> Reference:
    """Return the reference that "uniform" stands for, in d channels."""
    colors = Colors("The reference", uniform_palette(n_colors, d), None)
    return Reference(colors, uniform_palette(SCORE_SAMPLE_SIZE, d).colors)


class _Outcome(NamedTuple, Generic[T]):
    """A task's result, with its warnings, which another process could not issue itself."""

    value: T
    notes: list[str]
    shortfall: str | None  # of the solver
    unmatched: str  # why no pairs were found


@dataclass(frozen=True)
class PerImageTransfer:
    """Gives each image a map of its own to a `reference`: a palette, or pictures to pair with."""

    config: FitConfig[TransferParameters]
    reference: Reference | PicturesWithRanges

    def recolored(self, images: PicturesWithRanges) -> Iterator[NDArray]:
        """Yield each image's result, in order. Warnings are issued after the last."""
        return self._each(PerImageTransfer._recolor, [*images.one_by_one()], "Recolouring")

    def maps_of(self, pools: Sequence[PicturesWithRanges]) -> Iterator[ColorMap]:
        """Yield one map for each pool of images. Warnings are issued after the last."""
        return self._each(PerImageTransfer._fit, pools, "Fitting")

    def score_parts(
        self, images: PicturesWithRanges, distance_of: Callable[[NDArray], float]
    ) -> ScoreParts:
        """Return the images' mean score, leaving out those that are blank or have no pairs.

        `distance_of` rates a sample (n, d) of a result, unless pixels are paired.
        """
        work = partial(PerImageTransfer._score, distance_of=distance_of)
        scores = self._each(work, [*images.one_by_one()], "Scoring")
        parts = [part for part in scores if part is not None]
        if not parts and self.config.parameters.is_paired:
            raise ValueError(
                "No picture of X could be paired with the reference, so there is nothing to score."
            )
        return mean_parts(parts)

    def _each(
        self, work: Callable[..., _Outcome[T]], images: Sequence[PicturesWithRanges], label: str
    ) -> Iterator[T]:
        parameters = self.config.parameters
        n = len(images)
        # With n_jobs=None, a task uses one thread in a worker. verbose=1 shows only the bar.
        n_threads = parameters.n_jobs if n == 1 or parameters.n_jobs == 1 else None
        inner = replace(
            parameters, n_jobs=n_threads, verbose=max(self.config.settings.verbose - 1, 0)
        )
        task = partial(work, replace(self, config=FitConfig(inner, self.config.seed)))
        n_jobs = parameters.n_jobs if n > 1 else 1
        outcomes = joblib_map(task, images, n_jobs)
        notes: dict[str, None] = {}
        shortfalls: list[str] = []
        unmatched: list[str] = []
        with progress_bar(label, n, bool(parameters.verbose), anywhere=True) as advance:
            for outcome in outcomes:
                notes |= dict.fromkeys(outcome.notes)
                shortfalls += filter(None, [outcome.shortfall])
                unmatched += filter(None, [outcome.unmatched])
                advance()
                yield outcome.value
        warn(notes)
        if unmatched:
            warn([f"{len(unmatched)} of {n} pictures were left as they are. {unmatched[0]}"])
        if shortfalls:
            warn_not_converged(f"{len(shortfalls)} of {n} maps did not converge. {shortfalls[0]}")

    def _recolor(self, image: PicturesWithRanges) -> _Outcome[NDArray]:
        picture = image.pictures[0]
        outcome = self._fit(image)
        result = np.empty(picture.data.shape, picture.data.dtype)
        map_picture(outcome.value, picture, image.ranges[0], result, self.config.parameters.n_jobs)
        if picture.data.ndim == 2:
            outcome.notes.extend(table_warnings(outcome.value))
        return _Outcome(result, *outcome[1:])

    def _score(
        self, image: PicturesWithRanges, distance_of: Callable[[NDArray], float]
    ) -> _Outcome[ScoreParts | None]:
        outcome = self._fit(image)
        color_map = outcome.value
        if not len(color_map.colors):
            parts = None
        elif isinstance(self.reference, Reference):
            parts = palette_score_parts(image, [color_map], distance_of)
        else:
            parts = paired_score_parts(self.config.parameters, image, self.reference, color_map)
        return _Outcome(parts, *outcome[1:])

    def _fit(self, image: PicturesWithRanges) -> _Outcome[ColorMap]:
        fit = fit_arrays(self.config, image, self.reference)
        failures = [outcome.failure for outcome in fit.outcomes]
        unmatched = "" if closest_match(fit.outcomes) else max(failures, default="")
        shortfall = worst_shortfall([fit.result], self.config.settings)
        return _Outcome(fit.color_map, fit.notes, shortfall, unmatched)
