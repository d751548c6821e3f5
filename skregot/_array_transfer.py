"""The transfer of arrays to a reference: one map for all the images, or a map for each.

With a map for each, an image is fitted and recoloured in one step, which uses nothing of the other
images. So its result does not depend on its batch, and no map outlives its image.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import Colors, FitConfig
from skregot._fit._parameters import TransferParameters
from skregot._fit._warnings import table_warnings
from skregot._input._arrays import ArrayFrame, common_pairs
from skregot._input._containers import PicturesWithRanges
from skregot._match.pairs._fit import fit_pairs
from skregot._match.pairs._pairing import check_any_shared, unmatched_warnings
from skregot._match.palette._transport import Reference, Transfer, fit_transfer, reference_of
from skregot._match.video._shots import read_reference, read_shots, sample_of
from skregot._scoring import (
    SCORE_SAMPLE_SIZE,
    ScoreParts,
    mean_parts,
    paired_score_parts,
    palette_score_parts,
)
from skregot._utils._messages import warn
from skregot._utils._parallel import joblib_map, thread_map
from skregot._utils._progress import progress_bar
from skregot.color._background import Background
from skregot.color._map import ColorMap, map_picture
from skregot.color._palette import is_cached, require_colors, uniform_palette
from skregot.transport._solve import warn_not_converged, worst_shortfall

T = TypeVar("T")


def fit_one_map(
    config: FitConfig, source: PicturesWithRanges, reference: PicturesWithRanges | None, d: int
) -> tuple[Transfer, NDArray, str, float | None]:
    """Fit one map to all the pictures. A `reference` of None is "uniform", in d channels.

    Returns the fit, a sample of the reference, the match that was used and, if there are pairs, the
    mean overlap.
    """
    given, background = config.parameters, config.background(source.ranges[0], d)
    if reference and given.is_paired:
        pairs, outcomes = common_pairs(config, source, reference, background)
        check_any_shared(outcomes)
        fit, kept = fit_pairs(config, pairs)
        fit = fit._replace(notes=unmatched_warnings(outcomes) + fit.notes)
        overlap = float(np.mean([outcome.fraction for outcome in outcomes]))
        return fit, kept.reference, pairs.match, overlap
    if reference:
        sample = sample_of(config, _pooled(reference, background), config.sample_size)
        cluster = partial(reference_of, config, sample)
        # A user's quantizer brings threads of its own, and little work does not repay ours.
        is_long = given.quantizer is None and config.sample_size > 2**15
        is_long = is_long and not is_cached(sample.colors, given.n_colors)
    else:
        cluster, is_long = partial(_uniform_reference, given.n_colors, d), False
    steps: list[Callable[[], Any]] = [
        partial(read_shots, config, _pooled(source, background)),
        cluster,
    ]
    [(_, colors)], target = thread_map(operator.call, steps, given.n_jobs if is_long else 1)
    return fit_transfer(config, colors, target), target.sample, given.match, None


def fit_reference(
    config: FitConfig, source: PicturesWithRanges, reference: PicturesWithRanges | None, d: int
) -> Reference:
    """Cluster the reference of a `PerImageTransfer`. None is "uniform", in d channels."""
    if reference is None:
        return _uniform_reference(config.parameters.n_colors, d)
    if config.parameters.is_paired and len(reference.pictures) > 1:
        raise ValueError(
            f"With per_image=True, match={config.parameters.match!r} pairs every image with one "
            f"reference, but there are {len(reference.pictures)}. Give one, or fit each image with "
            "its own in a loop."
        )
    target = read_reference(config, _pooled(reference, config.background(source.ranges[0], d)))
    require_colors(target.sample, target.colors.name)
    return target


def _pooled(images: PicturesWithRanges, background: Background | None) -> ArrayFrame:
    return ArrayFrame(images.pictures, images.ranges, background)


def _uniform_reference(n_colors: int, d: int) -> Reference:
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
    reference: Colors | PicturesWithRanges

    def recolored(self, images: PicturesWithRanges) -> Iterator[NDArray]:
        """Yield each image's result, in order. Warnings are issued after the last."""
        return self._each(PerImageTransfer._recolor, images, "Recolouring")

    def map_of(self, image: PicturesWithRanges) -> ColorMap:
        """Return the map of one image, without its warnings."""
        return self._fit(image).value

    def score_parts(
        self, images: PicturesWithRanges, distance_of: Callable[[NDArray], float]
    ) -> ScoreParts:
        """Return the images' mean score, leaving out those that are blank or have no pairs.

        `distance_of` rates a sample (n, d) of a result, unless pixels are paired.
        """
        work = partial(PerImageTransfer._score, distance_of=distance_of)
        parts = [own for own in self._each(work, images, "Scoring") if own is not None]
        if not parts and self.config.parameters.is_paired:
            raise ValueError(
                "No picture of X could be paired with the reference, so there is nothing to score."
            )
        return mean_parts(parts)

    def _each(
        self, work: Callable[..., _Outcome[T]], images: PicturesWithRanges, label: str
    ) -> Iterator[T]:
        given, n = self.config.parameters, len(images.pictures)
        # With n_jobs=None, a task uses one thread in a worker. verbose=1 shows only the bar.
        n_threads = given.n_jobs if n == 1 or given.n_jobs == 1 else None
        inner = replace(given, n_jobs=n_threads, verbose=max(self.config.settings.verbose - 1, 0))
        task = partial(work, replace(self, config=FitConfig(inner, self.config.seed)))
        n_jobs = given.n_jobs if n > 1 else 1
        outcomes = joblib_map(task, images.one_by_one(), n_jobs)
        notes: dict[str, None] = {}
        shortfalls: list[str] = []
        unmatched: list[str] = []
        with progress_bar(label, n, bool(given.verbose), anywhere=True) as advance:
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
        (picture,), (data_range,), outcome = image.pictures, image.ranges, self._fit(image)
        result = np.empty(picture.data.shape, picture.data.dtype)
        map_picture(outcome.value, picture, data_range, result, self.config.parameters.n_jobs)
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
        elif isinstance(self.reference, Colors):
            parts = palette_score_parts(image, [color_map], distance_of)
        else:
            parts = paired_score_parts(self.config.parameters, image, self.reference, color_map)
        return _Outcome(parts, *outcome[1:])

    def _fit(self, image: PicturesWithRanges) -> _Outcome[ColorMap]:
        config, unmatched = self.config, ""
        background = config.background(image.ranges[0], image.pictures[0].n_channels)
        if isinstance(self.reference, Colors):
            [(_, colors)] = read_shots(config, _pooled(image, background))
            target = Reference(self.reference, self.reference.palette.colors)
            fit = fit_transfer(config, colors, target)
        else:
            pairs, outcomes = common_pairs(config, image, self.reference, background)
            fit, _ = fit_pairs(config, pairs)
            if not len(pairs.source):
                unmatched = max(outcome.failure for outcome in outcomes)
        # Rounded as an estimator's stored masses are, so that both give the same bits.
        masses = (n := len(fit.color_map.masses)) * fit.color_map.masses / n
        color_map = fit.color_map._replace(masses=masses, background=background)
        shortfall = worst_shortfall([fit.result], config.settings)
        return _Outcome(color_map, fit.notes, shortfall, unmatched)
