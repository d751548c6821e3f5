"""The normalisation of overlapping images: each goes to the barycenter of those that it overlaps.

`MosaicStrategy` runs the fit in `_match.mosaic`. `FittedMosaic` matches and scores further images
against the tiles that the fit has kept.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import FitConfig, sample_of_frame, with_common_bands
from skregot._fit._frame import Frame, FrameSequence, Loader
from skregot._fit._warnings import LOCAL_WITHOUT_A_VIEW
from skregot._match.mosaic._content_links import content_link, global_texture, most_similar
from skregot._match.mosaic._groups import MosaicFit, fit_tiles, group_tile_of, solve_group
from skregot._match.mosaic._kept import kept_descriptor, kept_state, paired_cells
from skregot._match.mosaic._overlap_graph import Slot, TileReader
from skregot._match.mosaic._shortlist import MAX_EXHAUSTIVE
from skregot._match.mosaic._tiles import (
    Link,
    Tile,
    TileDescriptor,
    check_rows,
    key_of,
    link_of,
    project_pattern,
    read_samples,
    sample_tile,
    tile_of,
)
from skregot._match.pairs._content import Content
from skregot._match.pairs._overlap import Overlap, same_view
from skregot._match.pairs._registration import match_keypoints, unverified_overlap
from skregot._match.strategies._base import (
    Maps,
    Member,
    MosaicState,
    Normalization,
    Strategy,
    Target,
    by_member,
    summary_weights,
)
from skregot._utils._messages import listed, warn
from skregot._utils._parallel import joblib_map
from skregot.color._gain_field import apply_gain_field
from skregot.color._kmeans import cluster
from skregot.color._map import ColorMap, map_colors
from skregot.color._palette import Palette
from skregot.color._picture import with_channels
from skregot.transport._solve import warn_not_converged


def _no_overlap_warning(match: str, others: str, has_other_channels: bool) -> str:
    if has_other_channels:
        advice = "Grey is not compared with colour, so convert one of them."
    elif match in ("content", "auto"):
        advice = "Give two or more pictures, and leave more of each unmasked."
    elif match == "pixels":
        advice = (
            "If the view has moved, use match='overlap'. If it is unrelated, use match='palette'."
        )
    else:
        advice = "For other shots of the place use match='auto', and if unrelated, match='palette'."
    found = {"pixels": "view in common", "overlap": "overlap"}.get(match, "match")
    return f"No {found} with {others} was found, so the colours are unchanged. {advice}"


def _group_warnings(groups: Sequence[Sequence[str]]) -> list[str]:
    if len(groups) < 2:
        return []
    shown = listed([f"({listed(names)})" for names in groups])
    return [
        f"The pictures fall into {len(groups)} groups that do not touch, and were matched "
        f"separately: {shown}. To join them, use match='auto', or add pictures that overlap two "
        "groups."
    ]


def _not_converged_warning(n_rounds: int, max_rounds: int) -> str:
    if n_rounds < max_rounds:
        return (
            "The maps did not converge, since some overlaps contradict each other. Look at the "
            "results, and raise lam for straighter maps."
        )
    return (
        f"The maps were still moving after max_rounds={max_rounds} rounds. Raise max_rounds "
        "(--max-rounds) or tol."
    )


_TRIED = 6  # fitted tiles with which a new image is registered
_FEW_FEATURES = 600  # of its keypoints, by whose matches those tiles are chosen


class FittedMosaic:
    """The tiles of a fitted mosaic and their maps, for matching and scoring images."""

    def __init__(self, config: FitConfig, mosaic: MosaicState, maps: Maps) -> None:
        self._config = config
        self._overlaps = mosaic.overlaps
        self._maps = maps
        self._descriptors = list(map(kept_descriptor, mosaic.descriptors))
        self._numbers = {
            descriptor.key: number for number, descriptor in enumerate(self._descriptors)
        }

    def number_of(self, image: Frame) -> int | None:
        """Return the index of a fitted image, or None if the fit did not see it."""
        return self._numbers.get(key_of(sample_of_frame(self._config, image), image.size))

    def joined(self, image: Frame, tile: Tile) -> tuple[NDArray, NDArray | None] | None:
        """Return a new image's displacements and gain field, or None if it overlaps no tile."""
        parameters = self._config.parameters
        in_full = [color_map._replace(strength=1, lightness=1, local=1) for color_map in self._maps]
        links = self._links(image, tile.descriptor, in_full)
        if not links or tile.is_blank:
            return None
        # The fitted tiles act as one fixed tile, whose palette is not used.
        group_tiles = [group_tile_of(tile, weight, None) for weight in (1, 0)]
        solved = solve_group(parameters, group_tiles, links, advance=lambda: None)
        if not solved.converged:
            warn_not_converged(_not_converged_warning(len(solved.energies), parameters.max_rounds))
        return solved.displacements[1], solved.gain_fields[1]

    def squared_seam(self, image: Frame, color_map: ColorMap) -> float | None:
        """Return the mean squared difference from the tiles that overlap an image, if any do."""
        number = self.number_of(image)
        descriptor = tile_of(self._config, sample_tile(self._config, image)).descriptor
        others = None if number is None else self._overlaps[[number]].indices
        links = self._links(image, descriptor, self._maps, others)
        if not links:
            return None
        squares = [
            ((_results(color_map, link, 1) - link.colors[0]) ** 2).mean(axis=1) for link in links
        ]
        weights = [link.weights * link.area / len(link.weights) for link in links]
        return float(np.average(np.concatenate(squares), weights=np.concatenate(weights)))

    def _likeliest(self, descriptor: TileDescriptor) -> list[int]:
        """Return the indices of the fitted tiles that are most likely to overlap this one."""
        colors = descriptor.samples.colors
        descriptors = self._descriptors
        numbers = [
            number
            for _, number in sorted(self._numbers.items())
            if descriptors[number].samples.colors.shape[1] == colors.shape[1]
            and descriptors[number].samples.colors.size
        ]
        if len(numbers) <= MAX_EXHAUSTIVE or not len(colors):
            return numbers[:MAX_EXHAUSTIVE]
        if descriptor.features is None:
            gaps = {k: abs(descriptors[k].samples.colors.mean() - colors.mean()) for k in numbers}
            return sorted(gaps, key=lambda k: gaps[k])[:_TRIED]
        features = descriptor.features
        stride = len(features.positions) // _FEW_FEATURES + 1
        few = features._replace(
            positions=features.positions[::stride], histograms=features.histograms[::stride]
        )
        counts = {
            k: len(match_keypoints(few, fitted)[0])
            for k in numbers
            if (fitted := descriptors[k].features)
        }
        return sorted(counts, key=lambda k: -counts[k])[:_TRIED]

    def _links(
        self,
        image: Frame,
        descriptor: TileDescriptor,
        maps: Maps,
        numbers: Collection[int] | None = None,
    ) -> list[Link]:
        """Link fitted tiles' results, as end 0, to the image's own colours, as end 1.

        The tiles are those with these `numbers`, or else the likeliest. The inliers do not depend
        on the maps, so that scores compare across a parameter search.
        """
        numbers = self._likeliest(descriptor) if numbers is None else numbers
        if self._config.parameters.match == "content":
            return self._content_links(descriptor, maps)
        links = self._overlap_links(image, descriptor, numbers, maps)
        if descriptor.features and not links:
            links = self._overlap_links(image, descriptor.fine(), numbers, maps)
        return links or self._content_links(descriptor, maps)

    def _overlap_links(
        self, image: Frame, descriptor: TileDescriptor, numbers: Iterable[int], maps: Maps
    ) -> list[Link]:
        links = []
        for number in numbers:
            fitted = self._descriptors[number]
            check_rows(image.name, descriptor, "a fitted picture", fitted)
            overlap = (
                fitted.features
                and descriptor.features
                and unverified_overlap(fitted.features, descriptor.features)
            )
            overlap = overlap or same_view(fitted.size, descriptor.size)
            if link := self._link(image, fitted, overlap, descriptor.has_spots):
                link.colors[0] = _results(maps[number], link, 0)
                links.append(link)
        return links

    def _link(
        self, image: Frame, fitted: TileDescriptor, overlap: Overlap, has_spots: bool
    ) -> Link | None:
        if not min(overlap.fractions()):
            return None
        pattern, is_shown = project_pattern(fitted.samples.pattern, overlap)
        if not is_shown.any():
            return None
        cells = paired_cells(fitted.samples, is_shown, read_samples(image, pattern.only(is_shown)))
        return cells and link_of(
            self._config.seed, (0, 1), *cells, overlap.fractions()[1], has_spots
        )

    def _content_links(self, descriptor: TileDescriptor, maps: Maps) -> list[Link]:
        """Link as `_links` does, but to the other fitted tiles whose content is most similar."""
        if not (content := descriptor.content) or not len(content.colors):
            return []
        others = {
            number: texture
            for number, texture in self._textures.items()
            if self._contents[number].colors.shape[2] == content.colors.shape[2]
            and self._descriptors[number].key != descriptor.key
        }
        links = []
        for number in most_similar(content, others):
            link = content_link((0, 1), content, self._contents[number])
            link = link._replace(colors=link.colors[::-1], positions=link.positions[::-1])
            link.colors[0] = _results(maps[number], link, 0)
            links.append(link)
        return links

    @cached_property
    def _contents(self) -> dict[int, Content]:
        """The cells of the fitted tiles that have any, in the order of the tiles' hashes."""
        contents = ((k, self._descriptors[k].content) for _, k in sorted(self._numbers.items()))
        return {number: content for number, content in contents if content and len(content.colors)}

    @cached_property
    def _textures(self) -> dict[int, NDArray]:
        return {number: global_texture(content) for number, content in self._contents.items()}


def _results(color_map: ColorMap, link: Link, side: int) -> NDArray:
    colors = link.colors[side].astype(float)
    corrected = apply_gain_field(color_map.applied_gain_field, colors, link.positions[side])
    results = map_colors(color_map, corrected)
    return results.clip(0, 1) if colors.min() >= 0 and colors.max() <= 1 else results


_LATTICE_NOISE = 3e-6  # is small, since the displacements come from a smooth map


class MosaicStrategy(Strategy[Tile]):
    """Matches images where they overlap. Every frame of a clip is a tile."""

    def summarize(self, sequence: FrameSequence) -> list[Tile]:
        return list(self.summarize_each(sequence.frames(), 1))

    def summarize_each(self, images: Iterable[Frame], n_jobs: int | None) -> Iterator[Tile]:
        tile_samples = (sample_tile(self.config, image) for image in images)
        return joblib_map(partial(tile_of, self.config), tile_samples, n_jobs)

    def check_beside(self, summaries: list[Tile], first: list[Tile]) -> None:
        summaries[0].colors.check_beside(first[0].colors)

    def fit(self, members: Iterable[Member[Tile]], loader: Loader) -> Normalization:
        members = list(members)
        weights = summary_weights(members)
        tiles = _tiles_of(members)
        slots = [
            (member.key, frame) for member in members for frame in range(len(member.summaries))
        ]
        # Sorting by content makes the result independent of the order of the input.
        order = sorted(range(len(tiles)), key=lambda k: (tiles[k].identity, weights[k]))
        reader = TileReader(loader, [slots[k] for k in order])
        ordered = [tiles[k] for k in order]
        fit = fit_tiles(self.config, ordered, weights[order].round(12), reader)
        target = self._palette_of_all(ordered, fit)

        fit = fit.reordered(order)
        self._warn_of(fit, [tile.colors.name for tile in tiles])
        maps = map(partial(self._map_of, fit.icc), tiles, fit.displacements, fit.gain_fields)
        mosaic = MosaicState([kept_state(tile.descriptor) for tile in tiles], fit.overlaps)
        notes = self._unmatched_warnings(tiles, slots, fit)
        chosen = fit.matches if self.config.parameters.match == "auto" else []
        return Normalization(
            target, by_member(members, maps), fit.energies, fit.converged, notes, mosaic, chosen
        )

    def maps_for(
        self, images: Iterable[Frame], target: Target, known: Maps, n_jobs: int | None
    ) -> list[ColorMap]:
        assert target.mosaic
        fitted = FittedMosaic(self.config, target.mosaic, known)
        maps = []
        unmatched = []
        for image in images:
            number = fitted.number_of(image)
            if number is not None:
                maps.append(known[number])
                continue
            tile = tile_of(self.config, sample_tile(self.config, image))
            found = fitted.joined(image, tile)
            moves, gain_field = found or (np.zeros_like(tile.colors.palette.colors), None)
            maps.append(self._map_of(None, tile, moves, gain_field))
            if not found and not tile.is_blank:
                unmatched.append(tile.colors)
        if unmatched:
            is_mixed = any(colors.n_channels != target.colors.shape[1] for colors in unmatched)
            note = _no_overlap_warning(self.config.parameters.match, "a fitted picture", is_mixed)
            warn([f"{listed([colors.name for colors in unmatched])}: {note}"])
        return maps

    def maps_of_clip(
        self, clip: FrameSequence, target: Target, known: Maps, n_jobs: int | None
    ) -> Sequence[ColorMap]:
        return known

    def color_map(self, palette: Palette, displacements: NDArray) -> ColorMap:
        return super().color_map(palette, displacements)._replace(pair_noise=_LATTICE_NOISE)

    def _map_of(
        self, icc: bytes | None, tile: Tile, moves: NDArray, gain_field: NDArray | None
    ) -> ColorMap:
        color_map = self.color_map(tile.colors.palette, tile.colors.displacements_from(icc, moves))
        return color_map._replace(gain_field=gain_field)

    def _palette_of_all(self, tiles: Sequence[Tile], fit: MosaicFit) -> Target:
        d = max(tile.colors.n_channels for tile in tiles)
        palettes = [tile.colors.in_profile(fit.icc) for tile in tiles]
        ends = zip(palettes, fit.displacements, strict=True)
        colors = np.concatenate(
            [with_channels(palette.colors + moves, d) for palette, moves in ends]
        )
        masses = np.concatenate([palette.masses for palette in palettes])
        if len(colors) > (size := max(len(palette.colors) for palette in palettes)):
            colors, masses = cluster(colors, masses, size)
        return Target(colors, masses * len(masses) / (masses.sum() or 1.0), fit.icc)

    def _warn_of(self, fit: MosaicFit, names: Sequence[str]) -> None:
        # The frames of a clip have one name.
        warn(
            _group_warnings([list(dict.fromkeys(names[k] for k in group)) for group in fit.groups])
        )
        if self.config.parameters.local and fit.groups and fit.matches == ["content"]:
            warn([LOCAL_WITHOUT_A_VIEW])
        if not fit.converged:
            warn_not_converged(
                _not_converged_warning(len(fit.energies), self.config.parameters.max_rounds)
            )

    def _unmatched_warnings(
        self, tiles: Sequence[Tile], slots: Sequence[Slot], fit: MosaicFit
    ) -> dict[Hashable, str]:
        matched = {k for group in fit.groups for k in group}
        alone = [k for k, tile in enumerate(tiles) if k not in matched and not tile.is_blank]
        is_mixed = len({tile.colors.n_channels for tile in tiles}) > 1
        note = _no_overlap_warning(self.config.parameters.match, "another picture", is_mixed)
        n_frames = Counter(key for key, _ in slots)
        return {
            key: note if n_frames[key] == 1 else f"For {count} of its frames: {note}"
            for key, count in Counter(slots[k][0] for k in alone).items()
        }


def _tiles_of(members: Sequence[Member[Tile]]) -> list[Tile]:
    tiles = [tile for member in members for tile in member.summaries]
    for tile in tiles:
        check_rows(tile.colors.name, tile.descriptor, tiles[0].colors.name, tiles[0].descriptor)
    common = with_common_bands([tile.colors for tile in tiles])
    return [tile._replace(colors=colors) for tile, colors in zip(tiles, common, strict=True)]
