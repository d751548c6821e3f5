"""Building a mosaic's overlap graph: registration of tile pairs, loop consistency, and links.

Pairs are registered from the tiles' descriptors alone. The images are then read once more, to
sample the overlaps that were found. Tiles whose georeferenced overlaps do not look alike are
registered again, by keypoints.

References
----------
C. Zach, M. Klopschitz and M. Pollefeys, "Disambiguating visual relations using loop constraints",
CVPR, 2010.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._config import FitConfig
from skregot._fit._frame import Frame, FrameSequence, Loader
from skregot._match.mosaic._shortlist import (
    MAX_EXHAUSTIVE,
    TilePair,
    georeferenced_scores,
    groups_of,
    keypoint_votes,
    search_tile_pairs,
    tile_pairs_of_one_view,
)
from skregot._match.mosaic._tiles import (
    CellSamples,
    Link,
    SamplingPattern,
    Tile,
    TileDescriptor,
    link_of,
    patterns_of,
    read_samples,
)
from skregot._match.pairs._correspondences import confirm_georeferencing
from skregot._match.pairs._overlap import Overlap, georeferenced_overlap, projected, same_view
from skregot._match.pairs._registration import (
    features_of,
    overlap_by_features,
)
from skregot._match.pairs._same_view import in_register
from skregot._utils._parallel import joblib_map
from skregot._utils._progress import progress_bar, with_progress

Scoring = Callable[[list[Tile]], sparse.csr_array]  # gives the shortlist's scores (n, n)

_LOOP_TOLERANCE = 0.15  # of a tile's side, which leaves room for parallax


def loop_inconsistent(overlaps: Mapping[TilePair, Overlap]) -> set[TilePair]:
    """Return the overlaps that loop consistency rejects, such as matches of repeated structure.

    One is rejected if it closes no triangle, and fails one whose other two sides do close some.
    """
    matrices: dict[int, dict[int, NDArray]] = defaultdict(dict)
    for (first, second), overlap in overlaps.items():
        matrices[first][second] = overlap.matrix
        matrices[second][first] = np.linalg.inv(overlap.matrix)

    consistent: set[TilePair] = set()
    failed_loops = defaultdict(list)
    for (first, second), overlap in overlaps.items():
        middle = overlap.outline().mean(axis=0, keepdims=True)
        allowed = _LOOP_TOLERANCE * np.prod(overlap.reference_size, dtype=float) ** 0.5
        for third in matrices[first].keys() & matrices[second].keys():
            around = projected(matrices[third][second] @ matrices[first][third], middle)
            if np.linalg.norm(around - projected(overlap.matrix, middle)) <= allowed:
                consistent |= {(first, second), (second, first)}
            else:
                failed_loops[first, second].append(third)
    return {
        pair
        for pair, thirds in failed_loops.items()
        if pair not in consistent and any({(end, k) for end in pair} <= consistent for k in thirds)
    }


class PairwiseMatch(NamedTuple):
    """The overlap of two tiles, and the cells to be read from each."""

    patterns: tuple[SamplingPattern, SamplingPattern]
    overlap: Overlap  # without its flow, which is large


def needs_features(tiles: Sequence[Tile]) -> bool:
    """Return True unless all the tiles are georeferenced in one CRS."""
    systems = {tile.georeference and tile.georeference.crs for tile in tiles}
    return len(systems) > 1 or None in systems


def match_tile_pairs(
    config: FitConfig, tiles: Sequence[Tile], advance: Callable[..., object]
) -> dict[TilePair, PairwiseMatch]:
    """Register the shortlisted pairs, and return those that overlap and are loop-consistent.

    Coarse keypoints come first. If they leave the tiles in several groups, fine ones are tried.
    """
    found: dict[TilePair, PairwiseMatch] = {}
    tiles = list(tiles)
    n_jobs = config.parameters.n_jobs

    def compare(numbers: list[int], pairs: list[TilePair]) -> Iterator[TilePair]:
        """Register pairs of indices into `numbers`, and yield those that overlap."""
        wanted = [(numbers[i], numbers[j]) for i, j in pairs]
        new = [pair for pair in wanted if pair not in found]
        work = ((tiles[i], tiles[j]) for i, j in new)
        tile_matches = joblib_map(partial(_match_tiles, config), work, n_jobs)
        for pair, tile_match in zip(new, tile_matches, strict=True):
            advance()
            if tile_match:
                found[pair] = tile_match
        return (indices for indices, pair in zip(pairs, wanted, strict=True) if pair in found)

    def search(numbers: list[int], score: Scoring | None) -> None:
        searched = [tiles[k] for k in numbers]
        if len(searched) <= MAX_EXHAUSTIVE:
            compare(numbers, list(combinations(range(len(searched)), 2)))
        elif score is None:
            compare(numbers, tile_pairs_of_one_view(searched))
        else:
            search_tile_pairs(score(searched), partial(compare, numbers))

    for numbers, score in _comparable(config, tiles):
        search(numbers, score)
        is_split = len(set(groups_of(len(tiles), [*found])[numbers])) > 1
        if is_split and score not in (None, georeferenced_scores):
            fine = joblib_map(TileDescriptor.fine, [tiles[k].descriptor for k in numbers], n_jobs)
            for k, descriptor in zip(numbers, fine, strict=True):
                tiles[k] = tiles[k]._replace(descriptor=descriptor)
            search(numbers, score)
    false = loop_inconsistent({pair: tile_match.overlap for pair, tile_match in found.items()})
    return {pair: found[pair] for pair in sorted(found.keys() - false)}


def _overlap_of(match: str, first: TileDescriptor, second: TileDescriptor) -> Overlap | None:
    """Return the overlap of two tiles from their pixels, ignoring georeferencing, or None."""
    if match == "pixels" or (first.grid and second.grid and in_register(first.grid, second.grid)):
        return same_view(first.size, second.size)
    if first.features is None or second.features is None:  # an unreadable file
        return None
    return overlap_by_features(first.features, second.features)


def _comparable(
    config: FitConfig, tiles: Sequence[Tile]
) -> Iterator[tuple[list[int], Scoring | None]]:
    """Yield sets of tiles that can overlap, each with a scoring function, or None if all do."""
    by_channels = defaultdict(list)
    by_system = defaultdict(list)
    for number, tile in enumerate(tiles):
        if not tile.is_blank:
            by_channels[tile.colors.n_channels].append(number)
            if tile.georeference:
                by_system[tile.colors.n_channels, tile.georeference.period].append(number)
    if config.parameters.match == "pixels":
        yield from ((numbers, None) for numbers in by_channels.values())
        return
    yield from ((numbers, georeferenced_scores) for numbers in by_system.values())
    votes = partial(_votes, config.parameters.n_jobs)
    for numbers in by_channels.values() if needs_features(tiles) else ():
        yield [number for number in numbers if tiles[number].descriptor.features], votes


def _votes(n_jobs: int | None, tiles: list[Tile]) -> sparse.csr_array:
    features = [tile.descriptor.features for tile in tiles if tile.descriptor.features]
    return keypoint_votes(features, n_jobs)


def _match_tiles(config: FitConfig, pair: tuple[Tile, Tile]) -> PairwiseMatch | None:
    first, second = pair
    match = config.parameters.match
    overlap = None
    if match != "pixels":
        sizes = first.descriptor.size, second.descriptor.size
        overlap = georeferenced_overlap(first.georeference, second.georeference, *sizes)
    overlap = overlap or _overlap_of(match, first.descriptor, second.descriptor)
    if overlap is None or not min(overlap.fractions()):
        return None
    patterns = patterns_of(
        overlap,
        first.is_tiled or second.is_tiled,
        first.descriptor.is_table,
        config.seed,
        first.descriptor.has_spots,
    )
    if not len(patterns[0].positions):
        return None
    return PairwiseMatch(patterns, overlap._replace(flow=None, is_consistent=None))


T = TypeVar("T")
Slot = tuple[Hashable, int]  # a member's key, and a frame of it


class TileReader:
    """Reads tiles again by their indices, opening each file once for all of its frames."""

    def __init__(self, loader: Loader, slots: Sequence[Slot]) -> None:
        self.shows_progress = loader.shows_progress
        self._loader = loader
        self._slots = slots
        self._numbers = {slot: number for number, slot in enumerate(slots)}

    def read(self, work: Mapping[int, Callable[[Frame], T]]) -> Iterator[tuple[int, T]]:
        """Call each function on the tile with its index, and yield the indices with the results."""
        by_member: dict[Hashable, dict[int, Callable[[Frame], T]]] = defaultdict(dict)
        for number, read in work.items():
            key, frame = self._slots[number]
            by_member[key][frame] = read
        jobs = {key: partial(_read_frames, frames) for key, frames in by_member.items()}
        for key, found in self._loader.read_again(jobs):
            yield from ((self._numbers[key, frame], value) for frame, value in found.items())


def find_links(
    config: FitConfig, tiles: Sequence[Tile], icc: bytes | None, reader: TileReader
) -> tuple[list[Link], list[tuple[float, float]]]:
    """Return the links, in the profile `icc`, and the fraction that each covers of both frames."""
    if config.parameters.match == "content":
        return [], []
    everyone = range(len(tiles))
    if config.parameters.seeks_overlaps and needs_features(tiles):
        tiles = _with_features(tiles, everyone, reader)
    found, doubted = _links_among(config, tiles, everyone, icc, reader)
    if doubted and config.parameters.seeks_overlaps:
        numbers = sorted({end for pair in doubted for end in pair})
        tiles = _with_features(tiles, numbers, reader)
        tiles = [tile._replace(georeference=None) for tile in tiles]
        by_keypoints, _ = _links_among(config, tiles, numbers, icc, reader)
        found |= {
            p: link_found
            for p, link_found in by_keypoints.items()
            if p in doubted or p not in found
        }
    ordered = [found[pair] for pair in sorted(found)]
    return [link for link, _ in ordered], [fractions for _, fractions in ordered]


def _links_among(
    config: FitConfig,
    tiles: Sequence[Tile],
    numbers: Sequence[int],
    icc: bytes | None,
    reader: TileReader,
) -> tuple[dict[TilePair, tuple[Link, tuple[float, float]]], set[TilePair]]:
    """Link the tiles with these ascending indices.

    Returns each link with its fractions, and the pairs whose detail contradicts their
    georeferencing.
    """
    with progress_bar("Finding overlaps", None, reader.shows_progress, "pair") as advance:
        among = match_tile_pairs(config, [tiles[k] for k in numbers], advance)
    tile_matches = {(numbers[i], numbers[j]): found_match for (i, j), found_match in among.items()}
    samples = _samples_at(tile_matches, tiles, icc, reader)
    pairs = [pair for pair in tile_matches if all((pair, end) in samples for end in pair)]
    doubted = {
        pair
        for pair in pairs
        if all(tiles[end].georeference for end in pair)
        and not tile_matches[pair].overlap.blur
        and not _confirm(tile_matches[pair].overlap, *(samples[pair, end] for end in pair))
    }
    pairs = [
        pair for pair in pairs if pair not in doubted or not tile_matches[pair].overlap.is_assumed
    ]
    fractions = {pair: tile_matches[pair].overlap.fractions() for pair in pairs}
    work = (
        (
            pair,
            *(samples.pop((pair, end)) for end in pair),
            sum(fractions[pair]) / 2,
            tiles[pair[0]].descriptor.has_spots,
        )
        for pair in pairs
    )
    links = joblib_map(partial(_link, config.seed), work, config.parameters.n_jobs)
    links = with_progress(links, "Weighing overlaps", len(pairs), reader.shows_progress, "pair")
    found = {link.ends: (link, fractions[link.ends]) for link in links if link}
    return found, doubted


def _confirm(overlap: Overlap, first: CellSamples, second: CellSamples) -> bool:
    valid = first.valid & second.valid
    patches = first.pattern.patches[valid]
    return confirm_georeferencing(
        first.colors[valid], second.colors[valid], patches, overlap.is_assumed
    )


def _with_features(tiles: Sequence[Tile], numbers: Sequence[int], reader: TileReader) -> list[Tile]:
    """Add keypoints to these tiles if they are georeferenced, as the first pass did not."""
    lacking = [number for number in numbers if tiles[number].descriptor.features is None]
    completed = list(tiles)
    for number, features in reader.read(
        dict.fromkeys(lacking, partial(features_of, is_coarse=True))
    ):
        descriptor = tiles[number].descriptor._replace(features=features)
        completed[number] = tiles[number]._replace(descriptor=descriptor)
    return completed


def _samples_at(
    tile_matches: Mapping[TilePair, PairwiseMatch],
    tiles: Sequence[Tile],
    icc: bytes | None,
    reader: TileReader,
) -> dict[tuple[TilePair, int], CellSamples]:
    patterns: dict[int, dict[TilePair, SamplingPattern]] = defaultdict(dict)
    for pair, tile_match in tile_matches.items():
        for end, pattern in zip(pair, tile_match.patterns, strict=True):
            patterns[end][pair] = pattern
    work = {end: partial(_read_patterns, tile_patterns) for end, tile_patterns in patterns.items()}
    return {
        (pair, end): tiles[end].comparable(samples, icc)
        for end, found in reader.read(work)
        for pair, samples in found.items()
    }


def _read_frames(work: Mapping[int, Callable[[Frame], T]], sequence: FrameSequence) -> dict[int, T]:
    return {k: work[k](frame) for k, frame in enumerate(sequence.frames()) if k in work}


def _read_patterns(
    patterns: Mapping[TilePair, SamplingPattern], image: Frame
) -> dict[TilePair, CellSamples]:
    return {pair: read_samples(image, pattern) for pair, pattern in patterns.items()}


def _link(seed: int, arguments: tuple[Any, ...]) -> Link | None:
    return link_of(seed, *arguments)
