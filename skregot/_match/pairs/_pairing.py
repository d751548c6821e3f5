"""Pairing a source with its reference by the method that `match` names, or that "auto" chooses.

The effect of the tuned constants is measured by benchmarks/shots.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skregot._fit._frame import Frame
from skregot._fit._parameters import TransferParameters
from skregot._match.pairs._content import describe_content, match_content
from skregot._match.pairs._correspondences import (
    Correspondences,
    comparable,
    concatenate_pairs,
    confirm_georeferencing,
    sample_pairs,
    show_the_same,
)
from skregot._match.pairs._inliers import find_inliers
from skregot._match.pairs._overlap import Overlap, georeferenced_overlap, same_view
from skregot._match.pairs._registration import (
    features_of,
    overlap_by_features,
)
from skregot._match.pairs._same_view import in_register, point_grid
from skregot._utils._memo import memoized
from skregot._utils._parallel import thread_map
from skregot.color._palette import snapped
from skregot.color._picture import check_bands, with_channels

_MIN_PAIRS_SAMPLED = 256  # from each image, however many are pooled
_MIN_PAIRS_IN_OVERLAP = 32  # below which an overlap counts as not found
_MAX_PIXELS_PREDICTED = 2**13  # that are added to the pairs of cells, for their rarer colours
# The median residual, over the reference's spread, up to which "auto" trusts an overlap of a whole
# frame. That falls with the root of its area. If this fraction of it needed optical flow, the view
# has moved enough for reflections and shading to differ, and the limit is lower.
_MAX_NOISE, _MUCH_PARALLAX, _MAX_NOISE_WITH_PARALLAX = 0.3, 0.2, 0.1
_ADVICE = (
    "For another shot of the same place, use match='auto' (--match auto), and to take the colours "
    "of an unrelated picture, match='palette' (--match palette)."
)


_register, _match_content = memoized(8)(overlap_by_features), memoized(8)(match_content)


class PairingOutcome(NamedTuple):
    """How a source was paired with its reference, or why it was not."""

    match: str  # "pixels", "overlap" or "content", or "" if there are no pairs
    fraction: float = 0.0  # of the source's frame that the reference shows too
    failure: str = ""  # a message if there are no pairs and the source is not blank


class PairingResult(NamedTuple):
    """The correspondences of one source and its reference, with the outcome of the search."""

    pairs: Correspondences
    outcome: PairingOutcome


def find_overlap(
    given: TransferParameters, source: Frame, reference: Frame
) -> tuple[Overlap | None, str]:
    """Return the overlap of two images or None, and the cause to report if it is None or empty."""
    sizes = source.size, reference.size
    if given.match == "pixels":
        return same_view(*sizes), ""
    if overlap := georeferenced_overlap(source.georeference, reference.georeference, *sizes):
        return overlap, "Their georeferencing puts them on different ground."
    return _by_keypoints(given, source, reference), "No part of one was found in the other."


def _by_keypoints(given: TransferParameters, source: Frame, reference: Frame) -> Overlap | None:
    return _register(*thread_map(features_of, [source, reference], given.n_jobs))


def find_correspondences(
    given: TransferParameters, source: Frame, reference: Frame, seed: int, size: int
) -> PairingResult:
    """Find about `size` pairs of colours. With "auto", take the closest method that works."""
    size, match = max(size, _MIN_PAIRS_SAMPLED), given.match
    overlap, cause = None, ""
    if match == "auto" and in_register(point_grid(source), point_grid(reference)):
        overlap, match = same_view(source.size, reference.size), "pixels"
    elif match != "content":
        overlap, cause = find_overlap(given, source, reference)
    if overlap and overlap.fractions()[0]:
        pairs = sample_pairs(source, reference, overlap, seed, size)
        if match != "pixels" and not overlap.blur and not confirm_georeferencing(*pairs[:3]):
            if found := _by_keypoints(given, source, reference):
                overlap, pairs = found, sample_pairs(source, reference, found, seed, size)
            else:
                pairs = pairs._replace(is_unconfirmed=True)
        pairs = pairs._replace(match="pixels" if match == "pixels" else "overlap")
        is_enough = len(pairs.source) >= (1 if given.match == "pixels" else _MIN_PAIRS_IN_OVERLAP)
        if is_enough and not (match == "auto" and _is_doubtful(overlap, pairs, seed)):
            return PairingResult(pairs, PairingOutcome(pairs.match, overlap.fractions()[0]))
        cause = "Their overlap is too small, or is masked, nodata or background in one of them."
    if given.may_use_content:
        if by_content := _content_pairs(source, reference, seed, size, given.n_jobs):
            return PairingResult(by_content, PairingOutcome("content"))
        cause = "Nearly all of one of them is masked, nodata or background."
    sample = source.sample(seed, _MIN_PAIRS_SAMPLED)
    last_tried = "content" if given.may_use_content else given.match
    nothing = Correspondences(
        sample[:0], sample[:0], np.empty(0, np.intp), np.empty((0, 2)), source.size, last_tried
    )
    failure = f"{source.name} shares nothing with {_in_sentence(reference.name)}. {cause}"
    if given.match == "overlap":
        failure += f" {_ADVICE}"
    return PairingResult(nothing, PairingOutcome("", 0.0, failure if len(sample) else ""))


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


def _content_pairs(
    source: Frame, reference: Frame, seed: int, size: int, n_jobs: int | None
) -> Correspondences | None:
    """Pair each colour of the source's cells, and of a sample, with its expected counterpart."""
    own, other = thread_map(describe_content, [source, reference], n_jobs)
    check_bands(source.name, own.colors.shape[2], reference.name, other.colors.shape[2])
    if not len(own.colors) or not len(other.colors):
        return None
    colors, targets = comparable(own.flat_colors, other.flat_colors, source.icc, reference.icc)
    d = colors.shape[1]
    pixels = source.sample(seed, min(size, _MAX_PIXELS_PREDICTED))[:, :d]
    k = 1 if other.colors.shape[2] < 3 and d == 3 else d  # a grey reference gives a grey result
    found = _match_content(
        own.with_colors(with_channels(colors, k)), other.with_colors(with_channels(targets, k))
    )
    counterparts = np.concatenate([found.counterparts, found.color_map(with_channels(pixels, k))])
    kept = np.random.default_rng(seed).permutation(len(counterparts))[:size]
    colors, counterparts = np.concatenate([colors, pixels])[kept], counterparts[kept]
    patches, positions = np.full(len(kept), -1), np.zeros((len(kept), 2))
    counterparts = snapped(with_channels(counterparts, d))
    return Correspondences(colors, counterparts, patches, positions, source.size, "content")


def closest_match(outcomes: Sequence[PairingOutcome]) -> str:
    """Return the method by which the pooled pairs of several images were found, or "" for none.

    Pairs from a view in common are far more exact, so they displace any by content.
    """
    matches = {outcome.match for outcome in outcomes}
    return next((match for match in ("overlap", "pixels", "content") if match in matches), "")


def pooled_pairs(parts: Sequence[PairingResult]) -> Correspondences:
    """Concatenate the pairs of the images that had any, by their `closest_match`."""
    match = closest_match([part.outcome for part in parts])
    found = [pairs for pairs, own in parts if own.match and (own.fraction or match == "content")]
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
