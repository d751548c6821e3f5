"""Links by content, between the tiles or the groups of a set that have no view in common.

Each group is linked to a few tiles of similar texture, and to one central tile, which keeps the
graph connected and its paths short. So the number of links is linear in that of the groups.

The effect of the tuned constants is measured by benchmarks/shots.py.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._match.mosaic._shortlist import TilePair, groups_of
from skregot._match.mosaic._tiles import Link, Tile
from skregot._match.pairs._content import Content, match_content
from skregot._utils._parallel import joblib_map
from skregot._utils._progress import with_progress

_N_SIMILAR = 3  # tiles that each group is linked to, beside the central one
_N_SEARCHED = 12  # nearest tiles, among which those of other groups are sought
_STRIDE = 3  # between the pairs that a link keeps. It takes each quartile of the cells in turn.
# The area that a link counts as if all its matches are certain. It is small, so that overlaps
# decide the seams within a group.
_AREA = 0.05


def content_links(
    tiles: Sequence[Tile],
    weights: NDArray,
    overlaps: Sequence[Link],
    icc: bytes | None,
    n_jobs: int | None,
    shows_progress: bool,
) -> list[Link]:
    """Return links, in the profile `icc`, that join the groups which the `overlaps` leave apart."""
    labels = groups_of(len(tiles), [link.ends for link in overlaps])
    by_channels = defaultdict(list)
    contents: dict[int, Content] = {}
    for number, tile in enumerate(tiles):
        if (content := tile.descriptor.content) and len(content.colors):
            colors = content.flat_colors[:, : tile.colors.n_channels]
            contents[number] = content.with_colors(tile.colors.converted(colors, icc))
            by_channels[tile.colors.n_channels].append(number)
    pairs = [
        (numbers[i], numbers[j])
        for numbers in by_channels.values()
        for i, j in _pairs_to_link(
            [contents[k] for k in numbers], labels[numbers], weights[numbers]
        )
    ]
    work = ((pair, contents[pair[0]], contents[pair[1]]) for pair in pairs)
    links = joblib_map(_link, work, n_jobs)
    return list(with_progress(links, "Matching content", len(pairs), shows_progress, "pair"))


def content_link(ends: TilePair, first: Content, second: Content) -> Link:
    """Link the cells of one tile to their expected counterparts in another."""
    found = match_content(first, second)
    colors = np.stack([first.flat_colors, found.counterparts], dtype=np.float32)[:, ::_STRIDE]
    positions = np.stack([first.positions, second.positions[found.best_matches]])
    positions = positions.repeat(first.colors.shape[1], axis=1)[:, ::_STRIDE]
    n = colors.shape[1]
    return Link(ends, colors, positions, np.full(n, -1), np.ones(n, "f4"), _AREA * found.confidence)


def most_similar(content: Content, others: dict[int, NDArray]) -> list[int]:
    """Return the keys of the few `others` whose `global_texture` is nearest to the content's."""
    wanted = global_texture(content)
    return sorted(others, key=lambda k: np.linalg.norm(others[k] - wanted))[:_N_SIMILAR]


def _pairs_to_link(
    contents: Sequence[Content], labels: NDArray, weights: NDArray
) -> list[TilePair]:
    textures = np.array([global_texture(content) for content in contents])
    off_centre = np.linalg.norm(textures - textures.mean(axis=0), axis=1)
    central = np.lexsort((off_centre, -weights))[0]
    ranks = np.arange(1, min(_N_SEARCHED, len(contents)) + 1)
    distances, nearest = scipy.spatial.KDTree(textures).query(textures, ranks)
    to_central = np.linalg.norm(textures - textures[central], axis=1)
    # By group: candidates for links, as (distance, tile, other tile).
    similar: dict[int, list[tuple[float, int, int]]] = defaultdict(list)
    members = defaultdict(list)
    for tile_number, label in enumerate(labels):
        members[label].append((to_central[tile_number], tile_number, central))
        others = zip(distances[tile_number], nearest[tile_number], strict=True)
        similar[label] += [(gap, tile_number, k) for gap, k in others if labels[k] != label]
    chosen = [link for links in similar.values() for link in sorted(links)[:_N_SIMILAR]]
    chosen += [min(links) for label, links in members.items() if label != labels[central]]
    return sorted({(int(min(i, j)), int(max(i, j))) for _, i, j in chosen})


def global_texture(content: Content) -> NDArray:
    """Return a global descriptor of a tile: the mean and deviation of each texture feature."""
    return np.concatenate([content.texture.mean(axis=0), content.texture.std(axis=0)])


def _link(arguments: tuple[TilePair, Content, Content]) -> Link:
    return content_link(*arguments)
