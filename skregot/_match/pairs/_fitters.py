"""The matches that fit a map to correspondences. They differ only in how they find those.

The effect of the tuned constants is measured by benchmarks/shots.py.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from skregot._fit._fitter import (
    Correspondences,
    Fitter,
    Inputs,
    Pairing,
    PairingOutcome,
    Transfer,
    coupling,
)
from skregot._fit._frame import Frame
from skregot._fit._warnings import LOCAL_NEEDS_IMAGES, LOCAL_WITHOUT_A_VIEW, flat_reference_warnings
from skregot._match.pairs._color_fit import fit_colors
from skregot._match.pairs._content import describe_content, match_content
from skregot._match.pairs._correspondences import (
    comparable,
    concatenate_pairs,
    confirm_georeferencing,
    sample_pairs,
    show_the_same,
)
from skregot._match.pairs._inliers import Inliers, find_inliers
from skregot._match.pairs._overlap import Overlap, georeferenced_overlap, same_view
from skregot._match.pairs._registration import features_of, overlap_by_features
from skregot._match.pairs._same_view import in_register, is_masked_out_of_line, point_grid
from skregot._match.pairs._thin_plate import fit_gain_field
from skregot._utils._memo import memoized
from skregot._utils._parallel import thread_map
from skregot.color._gain_field import apply_gain_field
from skregot.color._palette import snapped
from skregot.color._picture import check_bands, with_channels

_MIN_PAIRS_SAMPLED = 256  # from each image, however many are pooled
_MIN_PAIRS_IN_OVERLAP = 32  # below which an overlap counts as not found
_MAX_PIXELS_PREDICTED = 2**13  # that are added to the pairs of cells, for their rarer colours
_UNREGISTERED = 0.3  # the `detail_correlation` below which match="pixels" warns
# The median residual, over the reference's spread, up to which "auto" trusts an overlap of a whole
# frame. That falls with the root of its area.
_MAX_NOISE = 0.3
# If this fraction of an overlap needed optical flow, the view has moved enough for reflections and
# shading to differ, and the limit is lower.
_MUCH_PARALLAX = 0.2
_MAX_NOISE_WITH_PARALLAX = 0.1

_NOT_FOUND = "No part of one was found in the other."
_NOT_THE_SAME_VIEW = (
    "The source and the reference do not seem to show the same things at the same positions. If "
    "the view has moved, use match='overlap', and if they are unrelated, match='palette'."
)
_NOT_THE_SAME_GROUND = (
    "By their georeferencing the source and the reference overlap, but that ground does not look "
    "alike in them, so the colours may be wrong. Check the georeferencing, or use match='auto'."
)

_register = memoized(8)(overlap_by_features)
_match_content = memoized(8)(match_content)


class _NoPairs(Exception):
    """Two frames could not be paired. Its message is the cause."""


class PairFitter(Fitter):
    """Rejects the outliers among correspondences, and regresses the map on the rest."""

    is_exact = False  # whether the user has said that the images are in register
    advice = ""  # to follow the cause of a failure

    def fit(self, inputs: Inputs) -> Transfer:
        config = self.config
        pairings = inputs.pairings()
        pairs = pooled_pairs(pairings)
        gain_field = None
        notes = []
        if config.parameters.local and pairs.match == "content":
            notes.append(LOCAL_WITHOUT_A_VIEW)
        elif config.parameters.local and len(pairs.source):
            if pairs.is_table:
                raise ValueError(LOCAL_NEEDS_IMAGES)
            gain_field = fit_gain_field(pairs, config.seed)
            pairs = pairs._replace(
                source=apply_gain_field(gain_field, pairs.source, pairs.positions)
            )

        inliers = find_inliers(pairs, config.seed, self.is_exact)
        fit = fit_colors(config, pairs, inliers)
        color_map = config.color_map(fit.source, fit.displacements)
        return Transfer(
            color_map._replace(pair_noise=fit.pair_noise, gain_field=gain_field),
            pairs.match,
            fit.target,
            coupling(fit.source, fit.target, np.arange(len(fit.displacements))),
            inliers.kept(pairs).reference,
            notes + flat_reference_warnings(fit.source, fit.target) + self._doubts(pairs, inliers),
            [pairing.outcome for pairing in pairings],
        )

    def pair(self, source: Frame, reference: Frame, seed: int, size: int) -> Pairing:
        try:
            return self._find(source, reference, seed, max(size, _MIN_PAIRS_SAMPLED))
        except _NoPairs as cause:
            failure = f"{source.name} shares nothing with {_in_sentence(reference.name)}. {cause}"
        sample = source.sample(seed, _MIN_PAIRS_SAMPLED)
        last_tried = self.config.parameters.match.replace("auto", "content")
        nothing = Correspondences(
            sample[:0], sample[:0], np.empty(0, np.intp), np.empty((0, 2)), source.size, last_tried
        )
        return Pairing(
            nothing, PairingOutcome("", 0.0, failure + self.advice if len(sample) else "")
        )

    def _find(self, source: Frame, reference: Frame, seed: int, size: int) -> Pairing:
        """Do the work of `pair`, or raise `_NoPairs`."""
        raise NotImplementedError

    def _doubts(self, pairs: Correspondences, inliers: Inliers) -> list[str]:
        """Warn if the pairs may not be of the same things."""
        if self.is_exact and (inliers.correlation < _UNREGISTERED or is_masked_out_of_line(pairs)):
            return [_NOT_THE_SAME_VIEW]
        if pairs.is_unconfirmed and not show_the_same(*pairs[:2], inliers.correlation):
            return [_NOT_THE_SAME_GROUND]
        return []


class PixelsFitter(PairFitter):
    """Pairs the same position in both images."""

    is_exact = True

    def _find(self, source: Frame, reference: Frame, seed: int, size: int) -> Pairing:
        return _by_position(source, reference, seed, size, least=1)


class OverlapFitter(PairFitter):
    """Pairs the same point of the scene, which georeferencing or keypoints find."""

    advice = (
        " For another shot of the same place, use match='auto' (--match auto), and to take the "
        "colours of an unrelated picture, match='palette' (--match palette)."
    )

    def _find(self, source: Frame, reference: Frame, seed: int, size: int) -> Pairing:
        pairing, _ = _by_overlap(source, reference, seed, size, self.config.parameters.n_jobs)
        return pairing


class ContentFitter(PairFitter):
    """Pairs things of similar texture and colour."""

    def _find(self, source: Frame, reference: Frame, seed: int, size: int) -> Pairing:
        return _by_content(source, reference, seed, size, self.config.parameters.n_jobs)


class AutoFitter(PairFitter):
    """Pairs by the closest of the other three methods that works."""

    def _find(self, source: Frame, reference: Frame, seed: int, size: int) -> Pairing:
        n_jobs = self.config.parameters.n_jobs
        with suppress(_NoPairs):
            if in_register(point_grid(source), point_grid(reference)):
                return _by_position(source, reference, seed, size, _MIN_PAIRS_IN_OVERLAP)
            pairing, overlap = _by_overlap(source, reference, seed, size, n_jobs)
            if not _is_doubtful(overlap, pairing.pairs, seed):
                return pairing
        return _by_content(source, reference, seed, size, n_jobs)


def find_overlap(source: Frame, reference: Frame, n_jobs: int | None) -> Overlap | None:
    """Return the overlap of two frames by their georeferencing, or else by their keypoints."""
    sizes = source.size, reference.size
    overlap = georeferenced_overlap(source.georeference, reference.georeference, *sizes)
    return overlap or _by_keypoints(source, reference, n_jobs)


def _by_keypoints(source: Frame, reference: Frame, n_jobs: int | None) -> Overlap | None:
    return _register(*thread_map(features_of, [source, reference], n_jobs))


def _by_position(source: Frame, reference: Frame, seed: int, size: int, least: int) -> Pairing:
    overlap = same_view(source.size, reference.size)
    pairs = sample_pairs(source, reference, overlap, seed, size)
    return _pairing(pairs._replace(match="pixels"), overlap, least)


def _by_overlap(
    source: Frame, reference: Frame, seed: int, size: int, n_jobs: int | None
) -> tuple[Pairing, Overlap]:
    overlap = find_overlap(source, reference, n_jobs)
    if overlap is None:
        raise _NoPairs(_NOT_FOUND)
    if not overlap.fractions()[0]:
        raise _NoPairs("Their georeferencing puts them on different ground.")
    pairs = sample_pairs(source, reference, overlap, seed, size)
    is_georeferenced = not overlap.blur
    if is_georeferenced and not confirm_georeferencing(*pairs[:3], overlap.is_assumed):
        if registered := _by_keypoints(source, reference, n_jobs):
            overlap = registered
            pairs = sample_pairs(source, reference, overlap, seed, size)
        elif overlap.is_assumed:
            raise _NoPairs(_NOT_FOUND)
        else:
            pairs = pairs._replace(is_unconfirmed=True)
    return _pairing(pairs, overlap, _MIN_PAIRS_IN_OVERLAP), overlap


def _pairing(pairs: Correspondences, overlap: Overlap, least: int) -> Pairing:
    if len(pairs.source) < least:
        raise _NoPairs(
            "Their overlap is too small, or is masked, nodata or background in one of them."
        )
    return Pairing(pairs, PairingOutcome(pairs.match, overlap.fractions()[0]))


def _is_doubtful(overlap: Overlap, pairs: Correspondences, seed: int) -> bool:
    """Return True if an overlap fits one colour map too poorly to be trusted."""
    if pairs.is_unconfirmed:
        return not show_the_same(*pairs[:2], find_inliers(pairs, seed, is_exact=False).correlation)
    if overlap.flow is None:  # it comes from georeferencing, or from masks
        return False
    limit = _MAX_NOISE * max(overlap.fractions()) ** 0.5
    if overlap.parallax(pairs.positions * pairs.size) > _MUCH_PARALLAX:
        limit = min(limit, _MAX_NOISE_WITH_PARALLAX)
    return find_inliers(pairs, seed, is_exact=False).noise > limit


def _by_content(
    source: Frame, reference: Frame, seed: int, size: int, n_jobs: int | None
) -> Pairing:
    """Pair each colour of the source's cells, and of a sample, with its expected counterpart."""
    source_cells, reference_cells = thread_map(describe_content, [source, reference], n_jobs)
    n_reference_channels = reference_cells.colors.shape[2]
    check_bands(source.name, source_cells.colors.shape[2], reference.name, n_reference_channels)
    if not len(source_cells.colors) or not len(reference_cells.colors):
        raise _NoPairs("Nearly all of one of them is masked, nodata or background.")
    colors, targets = comparable(
        source_cells.flat_colors, reference_cells.flat_colors, source.icc, reference.icc
    )
    d = colors.shape[1]
    n_matched = 1 if n_reference_channels < 3 and d == 3 else d  # a grey reference gives grey
    found = _match_content(
        source_cells.with_colors(with_channels(colors, n_matched)),
        reference_cells.with_colors(with_channels(targets, n_matched)),
    )

    pixels = source.sample(seed, min(size, _MAX_PIXELS_PREDICTED))[:, :d]
    predicted = found.color_map(with_channels(pixels, n_matched))
    counterparts = with_channels(np.concatenate([found.counterparts, predicted]), d)
    kept = np.random.default_rng(seed).permutation(len(counterparts))[:size]
    pairs = Correspondences(
        source=np.concatenate([colors, pixels])[kept],
        reference=snapped(counterparts[kept]),
        patches=np.full(len(kept), -1),
        positions=np.zeros((len(kept), 2)),
        size=source.size,
        match="content",
    )
    return Pairing(pairs, PairingOutcome("content"))


def closest_match(outcomes: Sequence[PairingOutcome]) -> str:
    """Return the method by which the pooled pairs of several images were found, or "" for none.

    Pairs from a view in common are far more exact, so they displace any by content.
    """
    matches = {outcome.match for outcome in outcomes}
    return next((match for match in ("overlap", "pixels", "content") if match in matches), "")


def pooled_pairs(parts: Sequence[Pairing]) -> Correspondences:
    """Concatenate the pairs of the images that had any, by their `closest_match`."""
    match = closest_match([part.outcome for part in parts])
    found = [
        pairs
        for pairs, outcome in parts
        if outcome.match and (outcome.fraction or match == "content")
    ]
    if not found:
        return parts[0].pairs
    pooled = concatenate_pairs(found)  # not yet marked as by content, which find_inliers skips
    if match == "content" and len(found) > 1:  # one may contradict the rest, as a fading frame does
        pooled = find_inliers(pooled, 0, is_exact=False).kept(pooled)
    return pooled._replace(match=match)


def check_any_shared(outcomes: Sequence[PairingOutcome]) -> None:
    """Raise ValueError if no image could be paired, unless all of them are blank."""
    failures = [outcome.failure for outcome in outcomes if outcome.failure]
    if failures and not closest_match(outcomes):
        raise ValueError(failures[0])


def unmatched_warnings(outcomes: Sequence[PairingOutcome]) -> list[str]:
    """Say how many images could not be paired, and why the first could not."""
    failures = [outcome.failure for outcome in outcomes if outcome.failure]
    if not failures:
        return []
    return [f"{len(failures)} of {len(outcomes)} pictures did not shape the map. {failures[0]}"]


def _in_sentence(name: str) -> str:
    return name.replace("The reference", "the reference", 1)
