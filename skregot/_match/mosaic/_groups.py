"""The fit of a mosaic, for each connected group of its tiles.

With `local`, the joint adjustment alternates with a fit of each tile's gain field. A last affine
map gives the whole group its mean colour and its local contrast back.

The effect of the tuned constants is measured by benchmarks/mosaics.py.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._config import FitConfig, working_profile
from skregot._fit._parameters import NormalizerParameters
from skregot._match.mosaic._adjustment import JointAdjustment, reweighted
from skregot._match.mosaic._content_links import content_links
from skregot._match.mosaic._overlap_graph import TileReader, find_links
from skregot._match.mosaic._shortlist import groups_of
from skregot._match.mosaic._tiles import CellSamples, Link, Tile
from skregot._match.pairs._correspondences import concatenate_patches, detail_of
from skregot._match.pairs._overlap import Size
from skregot._match.pairs._thin_plate import MAX_SMOOTHING, MIN_SMOOTHING, GainFieldFit
from skregot._utils._parallel import thread_map
from skregot._utils._progress import progress_bar
from skregot.color._gain_field import apply_gain_field
from skregot.color._gaussian_process import extrapolated


class GainFields:
    """The gain fields of a group, which take each tile to the weighted mean of its neighbours."""

    def __init__(self, sizes: Sequence[Size], links: Sequence[Link], tile_weights: NDArray) -> None:
        self._sizes = sizes
        self._uncorrected = links
        self._tile_weights = tile_weights
        self.each: list[NDArray | None] = [None] * len(sizes)
        # For each tile, the indices of its links, and which end of each it is.
        self._sides: list[list[tuple[int, int]]] = [[] for _ in sizes]
        for number, link in enumerate(links):
            for side, tile in enumerate(link.ends if link.has_positions else ()):
                self._sides[tile].append((number, side))

    def refit(
        self, corrected: Sequence[Link], mapped: Sequence[Link], width: float, n_jobs: int | None
    ) -> list[Link]:
        """Update every field, and return the links under the new fields.

        `corrected` are the links under the old fields, and `mapped` those after the colour maps
        too.
        """
        self.each = thread_map(
            lambda tile: self._refitted(tile, corrected, mapped, width),
            range(len(self.each)),
            n_jobs,
        )
        links = []
        for link, judged in zip(self._uncorrected, mapped, strict=True):
            gain_fields = (self.each[tile] for tile in link.ends)
            colors = np.array(
                list(map(apply_gain_field, gain_fields, link.colors, link.positions)), np.float32
            )
            links.append(link._replace(colors=colors, weights=judged.weights))
        return links

    def _refitted(
        self, tile: int, corrected: Sequence[Link], mapped: Sequence[Link], width: float
    ) -> NDArray | None:
        if not (sides := self._sides[tile]):
            return None
        gaps = np.concatenate([self._gaps(mapped[k], side) for k, side in sides])
        if not gaps.any():  # as for a tile that has all the weight
            return self.each[tile]
        before = np.concatenate([corrected[k].colors[side] for k, side in sides], dtype=float)
        after = np.concatenate([mapped[k].colors[side] for k, side in sides], dtype=float)
        # Residuals are measured after the colour map, whereas the gain field acts before it.
        wanted = before + gaps * _channel_spread(before) / _channel_spread(after)

        positions = np.concatenate([corrected[k].positions[side] for k, side in sides], dtype=float)
        patches = concatenate_patches([corrected[k].patches for k, _ in sides])
        field = GainFieldFit(self._sizes[tile], before.shape[1], positions, patches)
        if (so_far := self.each[tile]) is not None:
            field.gain_field = so_far
        field.refit(before, wanted, np.concatenate([mapped[k].weights for k, _ in sides]), width)
        return field.gain_field

    def _gaps(self, link: Link, side: int) -> NDArray:
        """Return the move (n, d) from one end's colours to the weighted mean of both."""
        weight = self._tile_weights[link.ends[side]]
        neighbor_weight = self._tile_weights[link.ends[1 - side]]
        fraction = neighbor_weight / (weight + neighbor_weight) if weight + neighbor_weight else 0.5
        return fraction * (link.colors[1 - side] - link.colors[side])


def _channel_spread(colors: NDArray) -> NDArray:
    """Return each channel's standard deviation, with a floor in proportion to its mean."""
    return np.hypot(colors.std(axis=0), 0.05 * colors.mean(axis=0)) + 1e-9


# Each alternation has this many rounds of the maps, then a step of the fields at each length.
_ROUNDS_PER_ALTERNATION = 3
_SMOOTHING_LENGTHS = (
    (MAX_SMOOTHING, MAX_SMOOTHING / 2, MAX_SMOOTHING / 4),
    (MAX_SMOOTHING / 4, MIN_SMOOTHING, MIN_SMOOTHING),
)
# The group's last offset is at most `_LEEWAY` times the level of the darkest tile's shadows.
_LEEWAY = 0.4
_SHADOWS = 0.002, 0.02  # that level as a quantile: for a negative offset, and for a positive one
_MIN_STIFFNESS = 0.01  # keeps a ridge at lam=0, relative to that of the default


class GroupTile(NamedTuple):
    """A tile of a group, with its palette's colours (n, d), in the working profile."""

    size: Size
    palette: NDArray
    samples: CellSamples
    weight: float


class GroupFit(NamedTuple):
    """The solution for one group, with a list entry for each tile and an energy for each round."""

    displacements: list[NDArray]  # of each tile's palette
    gain_fields: list[NDArray | None]
    energies: list[float]
    converged: bool


def solve_group(
    parameters: NormalizerParameters,
    tiles: Sequence[GroupTile],
    links: Sequence[Link],
    advance: Callable[..., object],
) -> GroupFit:
    """Fit the maps and gain fields of a connected group. If no tile has weight, all count alike."""
    tile_weights = np.array([tile.weight for tile in tiles])
    tile_weights = (
        tile_weights / tile_weights.sum()
        if tile_weights.any()
        else np.full(len(tiles), 1 / len(tiles))
    )
    stiffness = max(np.ravel(parameters.lam)[0] / NormalizerParameters.lam, _MIN_STIFFNESS)
    clips = all(tile.palette.min() >= 0 and tile.palette.max() <= 1 for tile in tiles)
    gain_fields = GainFields([tile.size for tile in tiles], links, tile_weights)

    for widths in _SMOOTHING_LENGTHS if parameters.local else ():
        maps = JointAdjustment(links, tile_weights, stiffness, clips, parameters.n_jobs)
        for _ in range(_ROUNDS_PER_ALTERNATION):
            maps.step_once()
            advance()
        for width in widths:
            mapped = [reweighted(maps.mapped_link(link)) for link in links]
            links = gain_fields.refit(links, mapped, width, parameters.n_jobs)
            advance()

    maps = JointAdjustment(links, tile_weights, stiffness, clips, parameters.n_jobs)
    energies = []
    for _ in range(parameters.max_rounds):
        move = maps.step_once()
        energies.append(maps.energy())
        advance()
        if not parameters.fine_tol < move < np.inf:
            break
    gain, offset = _restoring_affine(_results(tiles, tile_weights, maps, gain_fields))
    ends = (
        gain * extrapolated(partial(maps.mapped, k), tiles[k].palette, support) + offset
        for k, support in enumerate(_supports(len(tiles), links, maps.links))
    )
    moves = [end - tile.palette for end, tile in zip(ends, tiles, strict=True)]
    return GroupFit(moves, gain_fields.each, energies, converged=move <= parameters.fine_tol)


def _supports(n: int, links: Sequence[Link], judged: Sequence[Link]) -> Iterator[NDArray]:
    """Yield each of n tiles' colours in the pairs that have a weight in the `judged` links."""
    sides: list[list[tuple[NDArray, NDArray]]] = [[] for _ in range(n)]
    for link, final in zip(links, judged, strict=True):
        for tile, colors in zip(link.ends, link.colors, strict=True):
            sides[tile].append((colors, final.weights))
    for tile_sides in sides:
        yield np.concatenate([colors[weights > 0] for colors, weights in tile_sides], dtype=float)


def _results(
    tiles: Sequence[GroupTile],
    tile_weights: NDArray,
    maps: JointAdjustment,
    gain_fields: GainFields,
) -> Iterator[tuple[float, CellSamples, NDArray]]:
    """Yield the weight, the samples and their corrected colours, for each tile that has weight."""
    for k, (_, _, samples, _) in enumerate(tiles):
        if tile_weights[k] and len(samples.colors):
            corrected = apply_gain_field(
                gain_fields.each[k], samples.colors.astype(float), samples.pattern.positions
            )
            yield tile_weights[k], samples, maps.mapped(k, corrected)


def _restoring_affine(
    results: Iterable[tuple[float, CellSamples, NDArray]],
) -> tuple[NDArray, NDArray]:
    """Return the gain and offset (d,) that restore the group's mean and its local contrast.

    The gain is limited so that the offset neither crushes nor lifts the shadows. A negative offset
    only restores contrast that tiles lost relative to their means, which a pure gain never does.
    """
    tile_weights = []
    moments = []
    shadows = []
    for weight, samples, after in results:
        tile_weights.append(weight)
        shadows.append(np.quantile(after, _SHADOWS, axis=0))
        sides = samples.colors.astype(float), after
        moments.append(
            [
                np.mean([colors, np.abs(detail_of(colors, samples.pattern.patches))], axis=1)
                for colors in sides
            ]
        )
    if not tile_weights:
        return np.ones(1), np.zeros(1)
    (mean, contrast), (new_mean, new_contrast) = np.average(moments, axis=0, weights=tile_weights)
    has_detail = np.minimum(contrast, new_contrast) > 1e-3 * np.abs(mean) + 1e-9
    gain = np.divide(contrast, new_contrast, out=np.ones(len(mean)), where=has_detail)
    (means, contrasts), (new_means, _) = np.moveaxis(np.array(moments), 0, 2)
    if min(means.min(), new_means.min()) > 0:  # as in light, which has shadows
        plain_gain = mean / new_mean
        kept_contrast = np.average(contrasts * new_means / means, 0, tile_weights)
        restoring = np.divide(kept_contrast, new_contrast, out=np.ones(len(mean)), where=has_detail)
        darkest, dark = np.min(shadows, axis=0).clip(0)
        least = mean / (new_mean + _LEEWAY * dark.max())
        most = np.minimum(mean / (new_mean - _LEEWAY * darkest), plain_gain * restoring.clip(1))
        gain = gain.clip(least, most)
    return gain, mean - gain * new_mean


class MosaicFit(NamedTuple):
    """The solution for all the tiles. Those in no group have zero displacements."""

    icc: bytes | None  # the working profile
    displacements: list[NDArray]  # of each tile's palette, in that profile
    gain_fields: list[NDArray | None]
    groups: list[list[int]]  # of two or more
    overlaps: sparse.csr_array
    energies: NDArray
    converged: bool
    matches: list[str]  # the methods by which tiles were linked, the closest first

    def reordered(self, order: Sequence[int]) -> "MosaicFit":
        """Return the fit with tile k renumbered as ``order[k]``."""
        back = np.argsort(order)
        return self._replace(
            displacements=[self.displacements[k] for k in back],
            gain_fields=[self.gain_fields[k] for k in back],
            groups=sorted(sorted(order[k] for k in group) for group in self.groups),
            overlaps=self.overlaps[back][:, back],
        )


def fit_tiles(
    config: FitConfig, tiles: Sequence[Tile], weights: NDArray, reader: TileReader
) -> MosaicFit:
    """Link the tiles, whose `weights` are (n,), and solve each connected group."""
    icc = working_profile([tile.colors for tile in tiles], weights)
    links, fractions = find_links(config, tiles, icc, reader)
    displacements = [np.zeros_like(tile.colors.palette.colors) for tile in tiles]
    gain_fields: list[NDArray | None] = [None] * len(tiles)
    parameters = config.parameters
    progress = reader.shows_progress
    by_content = content_links(tiles, weights, links, icc, parameters.n_jobs, progress)
    groups = _grouped(len(tiles), links + by_content)
    solved = []
    with progress_bar("Solving", None, progress, "round") as advance:
        for numbers, group_links in groups:
            group_tiles = [group_tile_of(tiles[number], weights[number], icc) for number in numbers]
            solved.append(solve_group(parameters, group_tiles, group_links, advance))
            for k, number in enumerate(numbers):
                displacements[number] = solved[-1].displacements[k]
                gain_fields[number] = solved[-1].gain_fields[k]
    overlaps = sparse.dok_array((len(tiles),) * 2)
    for link, (first, second) in zip(links, fractions, strict=True):
        overlaps[link.ends] = first
        overlaps[link.ends[::-1]] = second
    members = [numbers for numbers, _ in groups]
    converged = all(group.converged for group in solved)
    matches = ["pixels" if np.allclose(fractions, 1, 0, 1e-9) else "overlap"] if links else []
    matches += ["content"] if by_content or not links else []
    energies = _energies(solved)
    return MosaicFit(
        icc, displacements, gain_fields, members, overlaps.tocsr(), energies, converged, matches
    )


def group_tile_of(tile: Tile, weight: float, icc: bytes | None) -> GroupTile:
    """Convert a tile to the working profile `icc`, for `solve_group`."""
    samples = tile.comparable(tile.descriptor.samples, icc)
    return GroupTile(tile.descriptor.size, tile.colors.in_profile(icc).colors, samples, weight)


def _grouped(n: int, links: Sequence[Link]) -> list[tuple[list[int], list[Link]]]:
    """Return each group's tile indices, and its links with their ends renumbered within it."""
    labels = groups_of(n, [link.ends for link in links])
    by_label = defaultdict(list)
    for link in links:
        by_label[labels[link.ends[0]]].append(link)
    groups = []
    for label, group_links in by_label.items():
        numbers = np.flatnonzero(labels == label).tolist()
        index = {number: k for k, number in enumerate(numbers)}
        groups.append(
            (
                numbers,
                [
                    link._replace(ends=(index[link.ends[0]], index[link.ends[1]]))
                    for link in group_links
                ],
            )
        )
    return groups


def _energies(groups: Sequence[GroupFit]) -> NDArray:
    """Return the mean energy per tile in each round. A finished group keeps its last."""
    if not groups:
        return np.zeros(1)
    n_rounds = max(len(group.energies) for group in groups)
    padded = [
        np.pad(group.energies, (0, n_rounds - len(group.energies)), "edge") for group in groups
    ]
    return np.average(padded, axis=0, weights=[len(group.displacements) for group in groups])
