"""What a fitted mosaic keeps of a tile: enough to match further images, but not to view the tile.

It keeps keypoints, and the colours of each of at most 12 x 12 blocks, in no order. A new image is
read at the same points of the scene, and an optimal assignment in each block pairs the colours.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._match.mosaic._tiles import CellSamples, SamplingPattern, TileDescriptor
from skregot._match.pairs._content import Content
from skregot._match.pairs._registration import Features
from skregot.color._kmeans import hashes_of

_MAX_BLOCKS = 12  # along a side
_BLOCK_CELLS = 25  # at least, on average
_FEW_KEYPOINTS = 100  # coarse ones, below which the fine ones are kept
_MIN_SHOWN = 0.9  # of a block's cells, for it to be compared
# The mean distance in rank, per channel, above which paired colours are not of the same things.
_MAX_RANK_DISTANCE = 0.1


def kept_state(descriptor: TileDescriptor) -> dict[str, Any]:
    """Return a descriptor as dicts, tuples and arrays, with no colour tied to its position."""
    pattern, colors, valid = descriptor.samples
    blocks = _blocks_of(pattern.positions)
    colors = colors[np.lexsort((hashes_of(colors), blocks))]
    features = descriptor.features
    if features and len(features.positions) < _FEW_KEYPOINTS:
        features = features.fine()
    content = descriptor.content
    if content:
        side = _n_blocks(len(colors))
        positions = (np.floor(content.positions * side) + 0.5) / side
        order = np.argsort(hashes_of(content.texture))
        content = Content(content.texture[order], content.colors[order], positions[order])
    by_block = np.argsort(blocks, kind="stable")
    return {
        "key": descriptor.key,
        "size": descriptor.size,
        "is_table": descriptor.is_table,
        "samples": (tuple(pattern.only(by_block)), colors, valid),
        "features": features and (features.size, features.view.shape, *features[2:4]),
        "content": content and tuple(content),
    }


def kept_descriptor(state: dict[str, Any]) -> TileDescriptor:
    """Undo `kept_state`. The view is blank, and the colours are not those of their positions."""
    pattern, colors, valid = state["samples"]
    features = None
    if state["features"]:
        size, shape, positions, histograms = state["features"]
        features = Features(size, np.broadcast_to(np.uint8(0), shape), positions, histograms)
    content = Content(*state["content"]) if state.get("content") else None
    samples = CellSamples(SamplingPattern(*pattern), colors, valid)
    return TileDescriptor(
        state["key"], state["size"], state["is_table"], samples, features, content
    )


def paired_cells(
    kept: CellSamples, is_shown: NDArray, new: CellSamples
) -> tuple[CellSamples, CellSamples] | None:
    """Pair a kept tile's cells with a new image's, which were read where a cell `is_shown`.

    Returns None if they do not look like the same things.
    """
    blocks = _blocks_of(kept.pattern.positions)
    is_read = is_shown.copy()
    is_read[is_shown] = new.valid
    is_compared = (np.bincount(blocks, is_read) >= _MIN_SHOWN * np.bincount(blocks))[blocks]
    if not is_compared.any():
        return None
    new = new.only((is_compared & is_read)[is_shown])
    new_blocks = blocks[is_compared & is_read]
    candidates = kept.colors[is_compared]
    # Ranks do not depend on a tone curve, and their regression then undoes a mix of channels.
    targets = _ranks(candidates)
    ranks = _ranks(new.colors)
    chosen = _assignment(ranks, new_blocks, targets, blocks[is_compared])
    if np.abs(ranks - targets[chosen]).mean() > _MAX_RANK_DISTANCE:
        return None
    terms = np.column_stack([ranks, new.colors, np.ones(len(ranks))])
    predicted = terms @ np.linalg.lstsq(terms, candidates[chosen], rcond=None)[0]
    chosen = _assignment(predicted, new_blocks, candidates, blocks[is_compared])
    return kept.only(is_compared & is_read)._replace(colors=candidates[chosen]), new


def _n_blocks(n_cells: int) -> int:
    return int(np.clip((n_cells / _BLOCK_CELLS) ** 0.5, 1, _MAX_BLOCKS))


def _blocks_of(positions: NDArray) -> NDArray:
    """Return the number (n,) of the block at each position (n, 2), in fractions of the size."""
    side = _n_blocks(len(positions))
    return (positions * side).astype(np.intp).clip(0, side - 1) @ (1, side)


def _ranks(colors: NDArray) -> NDArray:
    return (scipy.stats.rankdata(colors, axis=0) - 0.5) / len(colors)


def _assignment(
    colors: NDArray, blocks: NDArray, targets: NDArray, target_blocks: NDArray
) -> NDArray:
    """Return the index (n,) of each colour's target, which is in its block and has no other."""
    chosen = np.empty(len(colors), np.intp)
    for block in np.unique(blocks):
        rows = np.flatnonzero(blocks == block)
        columns = np.flatnonzero(target_blocks == block)
        costs = scipy.spatial.distance.cdist(colors[rows], targets[columns], "sqeuclidean")
        chosen[rows] = columns[scipy.optimize.linear_sum_assignment(costs)[1]]
    return chosen
