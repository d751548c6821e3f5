"""A map's error on correspondences or, for tables, its chamfer distance to the reference.

References
----------
H. G. Barrow, J. M. Tenenbaum, R. C. Bolles and H. C. Wolf, "Parametric correspondence and chamfer
matching: two new techniques for image matching", IJCAI, 1977.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from skregot._fit._parameters import TransferParameters
from skregot._input._arrays import ArrayFrame
from skregot._input._containers import as_batch
from skregot._input._reference import ranges_of_both, unpack_reference
from skregot._input._shapes import axis_from_end
from skregot._scoring import LEVELS, SCORE_SAMPLE_SIZE, inlier_pairs
from skregot.color._channels import named_channels, pair_channels
from skregot.color._data_range import DataRange
from skregot.color._palette import require_colors
from skregot.color._picture import with_channels


class ScoredColors(NamedTuple):
    """Colours of a source and a reference, in their own units so as to suit any stated range."""

    source: NDArray  # (n, d), in the source's dtype
    reference: NDArray  # (n, d) if they are pairs, and otherwise (m, d)
    reference_range: DataRange  # as it was guessed
    match: str  # "palette" if they are not pairs
    positions: NDArray | None  # (n, 2) in the source, if the pairs are of one point each
    names: tuple[str, ...] = ()  # of the source's columns

    def in_columns_of(self, X: Any) -> "ScoredColors":
        """Return the colours in the order of a DataFrame's columns, if both have names."""
        wanted = named_channels("X", getattr(X, "columns", ()))
        order = pair_channels(named_channels("The scorer's source", self.names), wanted).order
        if order is None:
            return self
        return self._replace(source=self.source[:, order], reference=self.reference[:, order])

    def error(self, results: NDArray, stated: list[DataRange]) -> float:
        """Return the RMS error in levels of the source's results (n, d) on the unit scale.

        One of the `stated` ranges replaces the guessed one, if it is of the reference's kind.
        """
        guessed = self.reference_range
        data_range = next(
            (candidate for candidate in stated if candidate.kind == guessed.kind), guessed
        )
        wanted = data_range.to_unit(self.reference)
        if self.source.dtype.kind != "f":
            results = results.clip(0, 1)
            wanted = wanted.clip(0, 1)
        if self.match != "palette":
            return LEVELS * float(np.sqrt(np.mean((results - wanted) ** 2)))
        there, back = (
            np.mean(scipy.spatial.KDTree(a).query(b)[0] ** 2)
            for a, b in ((wanted, results), (results, wanted))
        )
        return LEVELS * float(np.sqrt((there + back) / 2 / wanted.shape[1]))


def scored_colors(source: Any, reference: Any, channel_axis: int | None) -> ScoredColors:
    """Pair two pictures as ``match="auto"`` does or, if either is a table, sample both."""
    parameters = TransferParameters.checked({"match": "auto"})
    batch = as_batch(source, "source", None, axis_from_end(source, channel_axis, None))
    unpacked = unpack_reference(reference, "The reference", batch, None, "content")
    assert unpacked  # "uniform" is refused with pairs
    batch.mask_borders()
    source_ranges, reference_ranges = ranges_of_both(batch, unpacked, parameters)
    source_pictures = batch.with_ranges(source_ranges)
    reference_pictures = unpacked.with_ranges(reference_ranges)
    if batch.has_tables or unpacked.has_tables:
        colors, targets = (
            require_colors(ArrayFrame(*side[:2], None).sample(0, SCORE_SAMPLE_SIZE // 2), name)
            for side, name in ((source_pictures, "source"), (reference_pictures, "The reference"))
        )
        targets = with_channels(targets, colors.shape[1])
        match = "palette"
        positions = None
    else:
        pairs = inlier_pairs(parameters, source_pictures, reference_pictures, None)
        pairs = pairs.only(np.s_[:: len(pairs.source) // (2 * SCORE_SAMPLE_SIZE) + 1])
        colors = require_colors(pairs.source, "source")
        targets = pairs.reference
        match = pairs.match
        positions = None if pairs.is_table else pairs.positions
    values, targets = (
        side.ranges[0].from_unit(unit)
        for side, unit in ((source_pictures, colors), (reference_pictures, targets))
    )
    dtype = batch.pictures[0].data.dtype
    values = (values if dtype.kind == "f" else np.rint(values)).astype(dtype)
    names = batch.channels.names if batch.channels else ()
    return ScoredColors(values, targets, reference_ranges[0], match, positions, names)
