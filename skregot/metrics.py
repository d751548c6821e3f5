"""How close a result comes to a palette or a known answer, and how rough its map is.

Distance and roughness are in 8-bit levels. No measure depends on a parameter of an estimator, so
they compare fairly across a grid search.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from skregot._correspondence_score import ScoredColors, scored_colors
from skregot._fit._parameters import RangeOption
from skregot._input._containers import (
    as_batch,
    has_mixed_kinds,
    settle_fourth_bands,
    with_columns_of,
)
from skregot._input._shapes import is_table
from skregot._normalizer import OTBarycenterNormalizer
from skregot._numba._scope import compute_scope
from skregot._scoring import LEVELS, TRADE_OFF, ScoreParts, describe, psnr
from skregot._transfer import RegularizedOTColorTransfer
from skregot._utils._checks import check_number, check_range
from skregot.color._data_range import DataRange
from skregot.color._gain_field import apply_gain_field
from skregot.color._map import map_colors
from skregot.color._palette import require_colors, sample_colors
from skregot.color._picture import check_channels
from skregot.color._quantiles import sliced_distance
from skregot.color._units import ranges_after_fit, ranges_of

__all__ = [
    "ScoreParts",
    "correspondence_scorer",
    "make_scorer",
    "palette_distance",
    "psnr_scorer",
    "score_parts",
]


@compute_scope()
def palette_distance(first: Any, second: Any, *, data_range: RangeOption = "auto") -> float:
    """Return the sliced 2-Wasserstein distance between two pictures' colours, in 8-bit levels.

    Parameters
    ----------
    first, second : pixels, image or images
        Of any sizes and dtypes. Grey is compared with colour as neutral RGB.
    data_range : "auto", float or pair of floats, default="auto"
        As in :class:`~skregot.RegularizedOTColorTransfer`.

    Examples
    --------
    >>> import numpy as np
    >>> from skregot.metrics import palette_distance
    >>> grey = np.arange(200, dtype=np.uint8)[:, None]
    >>> round(palette_distance(grey, grey + 10), 3)
    10.0
    """
    stated = check_range(data_range, "data_range")
    first_batch = as_batch(first, "first")
    batches = first_batch, as_batch(with_columns_of(first_batch, second, "second"), "second")
    settle_fourth_bands(batches)
    counts = [batch.n_channels for batch in batches]
    check_channels("first", counts[0], "second", counts[1])
    reads_depth = has_mixed_kinds(batches)
    all_stats = [batch.all_stats(stated, None, reads_depth) for batch in batches]
    ranges = ranges_of(all_stats[0] + all_stats[1], stated)
    n = len(all_stats[0])
    samples = [
        require_colors(sample_colors(batch.pictures, of_batch, 0), batch.pictures[0].name)
        for batch, of_batch in zip(batches, (ranges[:n], ranges[n:]), strict=True)
    ]
    return LEVELS * sliced_distance(*(describe(sample, max(counts)) for sample in samples))


def score_parts(estimator: Any, X: Any, groups: Any = None, *, y: Any = None) -> ScoreParts:
    """Return the palette distance and the roughness behind an estimator's ``score``.

    Parameters
    ----------
    estimator : fitted transfer or normaliser, or a Pipeline that holds one
        In a Pipeline, X goes through the steps before it, and those after it are ignored.
    X : pixels, image or images
        The data to rate the map on.
    groups : array-like, default=None
        As in the estimator's ``transform``.
    y : pixels, image or images, default=None
        For a transfer that pairs pixels and has no `reference`, the one that goes with X.

    Returns
    -------
    ScoreParts
    """
    step, X = _color_step(estimator, X)
    return step._score_parts(X, y, groups)


def make_scorer(trade_off: float = TRADE_OFF) -> Callable[..., float]:
    """Return a scorer of ``-hypot(distance, trade_off * roughness)``, for ``scoring=``.

    Parameters
    ----------
    trade_off : float, default=4.0
        The levels of palette distance that one level of roughness is worth. More prefers
        smoother maps, and 0 rates the palette alone. The default is that of ``score``.
    """
    return _Scorer(check_number(trade_off, "trade_off"))


def psnr_scorer(estimator: Any, X: Any, y: Any = None, groups: Any = None) -> float:
    """Return the PSNR of ``transform(X)`` against y, in dB. Pass it as ``scoring=psnr_scorer``.

    The squared error is pooled over all the images, and the peak is X's data range. Alpha, and
    pixels that are masked, transparent or NaN in either, are left out. Equal pictures give inf.

    Parameters
    ----------
    estimator : fitted transfer or normaliser, or a Pipeline that holds one
        In a Pipeline, X goes through the steps before it, and those after it are ignored.
    X : pixels, image or images
        The data to recolour.
    y : pixels, image or images
        The right result, in the shape of X. Another dtype is read in a range of its own.
    groups : array-like, default=None
        As in the estimator's ``transform``.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_image
    >>> from skregot import RegularizedOTColorTransfer
    >>> from skregot.metrics import psnr_scorer
    >>> photo = load_sample_image("china.jpg")
    >>> model = RegularizedOTColorTransfer(photo).fit(photo // 2)
    >>> psnr_scorer(model, photo // 2, photo) > 40
    True
    """
    step, X = _color_step(estimator, X)
    if y is None or len(getattr(y, "shape", ())) == 1:
        raise ValueError(
            "psnr_scorer needs the right pictures as y, in the shape of X. To search by class "
            "labels, put a classifier in the Pipeline, and leave out scoring."
        )
    source, ranges = step._read(X, for_new_maps=True)
    truth = step._unpack(with_columns_of(source, y, "y"), None, source.channel_axis, "y")
    truth.settle_fourth_band(is_data=source.n_channels == 4)
    shapes = [[(*p.data.shape[:-1], p.n_channels) for p in b.pictures] for b in (source, truth)]
    for shape, true_shape in zip_longest(*shapes):
        if shape != true_shape:
            raise ValueError(
                f"y must hold the right result for each picture of X, but has "
                f"{true_shape or 'none'} where X has {shape or 'none'}."
            )
    result = step._unpack(step.transform(X, groups=groups), None, source.channel_axis)
    result.settle_fourth_band(is_data=source.n_channels == 4)
    stated = step._stated_range
    truth_ranges = ranges_after_fit(truth.all_stats(stated, step.n_jobs, True), ranges, stated)
    return psnr(result.with_ranges(ranges), truth.with_ranges(truth_ranges))


@compute_scope()
def correspondence_scorer(
    source: Any, reference: Any, *, channel_axis: int | None = -1
) -> Callable[..., float]:
    """Return a scorer for two pictures of one place, based on their correspondences.

    Correspondences are found once, as ``match="auto"`` finds them. The scorer returns minus a
    fitted transfer's root mean square error on them, in 8-bit levels, whatever X it is given. If
    `source` or `reference` is a table, the error is the symmetric chamfer distance: that from each
    colour to the nearest of the other picture's.

    In a Pipeline, the source's colours go through the steps before the transfer, which must treat
    each pixel on its own. Those after it are ignored.

    Parameters
    ----------
    source, reference : image, images or pixels
        Give images if you have them, even if the search is over a table of their pixels.
    channel_axis : int or None, default=-1
        As in :class:`~skregot.RegularizedOTColorTransfer`.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_image
    >>> from skregot import RegularizedOTColorTransfer
    >>> from skregot.metrics import correspondence_scorer
    >>> photo = load_sample_image("china.jpg")
    >>> source, reference = photo[:, :400] // 2, photo[:, 240:]
    >>> scorer = correspondence_scorer(source, reference)
    >>> scorer(RegularizedOTColorTransfer(reference, match="auto").fit(source), source) > -2
    True
    """
    return _CorrespondenceScorer(source, scored_colors(source, reference, channel_axis))


def _groups_request(owner: str) -> MetadataRequest:
    request = MetadataRequest(owner=owner)
    request.score.add_request(param="groups", alias=True)
    return request


# With metadata routing on, this is how a search learns that a scorer takes `groups`.
vars(psnr_scorer)["get_metadata_routing"] = partial(_groups_request, "psnr_scorer")


def _color_step(
    estimator: Any, X: Any
) -> tuple[RegularizedOTColorTransfer | OTBarycenterNormalizer, Any]:
    """Return the last transfer or normaliser in an estimator, and what X is when it gets there."""
    while isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps]
        indices = [index for index, step in enumerate(steps) if _is_scored(step)]
        if not indices:
            break
        if indices[-1]:
            X = estimator[: indices[-1]].transform(X)
        estimator = steps[indices[-1]]
    if not isinstance(estimator, RegularizedOTColorTransfer | OTBarycenterNormalizer):
        raise ValueError(
            "estimator must be a RegularizedOTColorTransfer, an OTBarycenterNormalizer, or a "
            f"Pipeline with one of them; got {type(estimator).__name__}."
        )
    return estimator, X


def _is_scored(step: Any) -> bool:
    if isinstance(step, Pipeline):
        return any(_is_scored(inner) for _, inner in step.steps)
    return isinstance(step, RegularizedOTColorTransfer | OTBarycenterNormalizer)


@dataclass(frozen=True)
class _Scorer:
    trade_off: float

    def __call__(self, estimator: Any, X: Any, y: Any = None, groups: Any = None) -> float:
        return score_parts(estimator, X, groups, y=y).score(self.trade_off)

    def get_metadata_routing(self) -> MetadataRequest:
        return _groups_request(type(self).__name__)


class _CorrespondenceScorer:
    def __init__(self, source: Any, colors: ScoredColors) -> None:
        self._source = source  # to which a transfer with per_image fits its map
        # As plain data, so that a stored search names no further private class.
        self._colors: dict[str, Any] = colors._asdict()
        self._colors["reference_range"] = tuple(colors.reference_range)

    def __repr__(self) -> str:
        return f"correspondence_scorer(<by {self._colors['match']}>)"

    @compute_scope()
    def __call__(self, estimator: Any, X: Any = None, y: Any = None) -> float:
        colors = ScoredColors(**self._colors).in_columns_of(X)
        colors = colors._replace(reference_range=DataRange(*colors.reference_range))
        step, values = _color_step(estimator, _laid_out_like(colors.source, X))
        if not isinstance(step, RegularizedOTColorTransfer):
            raise ValueError("correspondence_scorer rates a transfer. For a normaliser, use score.")
        check_is_fitted(step)
        if step._per_image:
            _, images, transfer = step._read_each(_color_step(estimator, self._source)[1])
            color_map = next(transfer.maps_of([images.only([0])]))
        else:
            color_map = step._map()
        batch = as_batch(np.reshape(values, (len(colors.source), -1)), "source")
        if batch.n_channels != step._n_channels:
            raise ValueError(
                f"The scorer's source has {batch.n_channels} colour channels, but the transfer was "
                f"fitted on {step._n_channels}. Make the scorer from the pictures that it is for."
            )
        (data_range,) = step._ranges_after_fit(batch, False, False, ())
        unit = data_range.to_unit(batch.pictures[0].data)
        if colors.positions is not None:
            unit = apply_gain_field(color_map.applied_gain_field, unit, colors.positions)
        results = map_colors(color_map, unit, data_range)
        return -colors.error(results, step._fitted_reference_ranges())

    def get_metadata_routing(self) -> MetadataRequest:
        return MetadataRequest(owner=type(self).__name__)


def _laid_out_like(colors: NDArray, X: Any) -> Any:
    """Return colours (n, d) as a table or an image, as X is, for the first steps of a Pipeline."""
    if len(getattr(X, "columns", ())) == colors.shape[1]:
        return type(X)(dict(zip(X.columns, colors.T, strict=True)))
    return colors if X is None or is_table(X, -1, None) else colors[:, None]
