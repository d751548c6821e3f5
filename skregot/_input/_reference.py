"""The reference of a transfer of arrays: telling it from labels, and reading it beside X."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from scipy import sparse

from skregot._fit._parameters import TransferParameters
from skregot._input._containers import (
    Batch,
    PicturesWithRanges,
    as_batch,
    as_numeric,
    has_mixed_kinds,
    settle_fourth_bands,
    with_columns_of,
)
from skregot._input._shapes import CLUSTERER_HINT, Shape, is_list_of_images, wide_table_advice
from skregot.color._data_range import DataRange, has_highlights, lies_in
from skregot.color._picture import check_channels
from skregot.color._units import ranges_after_fit, ranges_of

_ADVICE = (
    "Pass an image as `reference`, or use reference='uniform'. To map images to a common palette "
    "with no reference, use OTBarycenterNormalizer."
)


def reference_from_y(y: Any, source: Batch, per_image: bool) -> Any:
    """Return y, or raise ValueError if there is none or it holds the samples' targets."""
    if y is None:
        raise ValueError(f"There is no reference, as a parameter or as y beside X. {_ADVICE}")
    if looks_like_targets(y, source, per_image):
        raise ValueError(
            f"There is no reference: y has an entry for each sample of X, as labels do. {_ADVICE}"
        )
    return y


def looks_like_targets(y: Any, source: Batch, per_image: bool) -> bool:
    """Recognise labels, one-hot rows and, with `per_image`, masks or images for each image.

    Without `per_image`, an image for each of the source's is a valid reference.
    """
    n = len(source.pictures)
    axis = source.channel_axis
    if isinstance(y, str | Image.Image) or is_list_of_images(y):
        return per_image and is_list_of_images(y) and len(y) == n > 1
    try:
        shape = tuple(y.shape if hasattr(y, "shape") else np.asarray(y).shape)
    except ValueError:  # lists of several lengths, such as each image's tags
        return True
    if len(shape) == 1:
        return shape[0] == (source.pictures[0].n_pixels if source.is_table and axis else n)
    if not shape or shape[0] != n or n == 1:
        return False
    if len(shape) > 2:  # unless it is one colour image that happens to be n pixels high
        is_image = len(shape) == 3 and axis is not None and shape[axis] <= max(source.n_channels, 4)
        return per_image and not is_image
    if source.row_shape and shape[1] == math.prod(source.row_shape):
        return per_image
    return bool(axis is not None or shape[1] == 1 or sparse.issparse(y) or np.isin(y, (0, 1)).all())


def unpack_reference(
    reference: Any, name: str, source: Batch, image_shape: Shape | None, match: str
) -> Batch | None:
    """Return a reference's pictures, read in the source's layout, or None for "uniform"."""
    if isinstance(reference, str) and reference == "uniform":
        if match in ("pixels", "overlap", "content", "population"):
            raise ValueError(
                "reference='uniform' has no pixels to pair or to learn from. Use match='palette'."
            )
        return None
    reference = with_columns_of(source, reference, "the reference")
    is_list = is_list_of_images(reference)
    axis = source.channel_axis
    image_shape = source.row_shape or image_shape
    row_shape = None
    if image_shape and isinstance(reference, list | tuple) and not is_list:
        reference = as_numeric(reference, name)
    shape = tuple(getattr(reference[0] if is_list and reference else reference, "shape", ()))
    if image_shape and not is_list and len(shape) in (1, 2) and shape[-1] == math.prod(image_shape):
        row_shape = image_shape
        reference = reference if len(shape) == 2 else as_numeric(reference, name)[None]
    elif image_shape and len(image_shape) == 2 and len(shape) == 3 and shape[-1] <= 4:
        axis = -1  # a colour image beside grey rows
    elif axis is not None and axis < -getattr(reference, "ndim", 4):
        axis = -1  # a table, whatever the layout of the images beside it
    elif source.has_volumes and not is_list and len(shape) == 3:
        reference = [reference]  # one volume too, and not a stack of images
    batch = as_batch(reference, name, None, axis, row_shape)
    settle_fourth_bands([source, batch])
    batch.mask_borders()
    hint = ""
    if source.is_table:
        table = source.pictures[0].data
        hint = CLUSTERER_HINT if table.shape[1] < 16 else wide_table_advice(table.shape)
    check_channels("X", source.n_channels, "the reference", batch.n_channels, hint)
    return batch


def ranges_of_both(
    source: Batch, reference: Batch, parameters: TransferParameters, per_image: bool = False
) -> tuple[list[DataRange], list[DataRange]]:
    """Check the values of a source and its reference, and return the data ranges of each."""
    reads_depth = has_mixed_kinds([source, reference]) or parameters.reference_range is not None
    options = parameters.n_jobs, reads_depth, parameters.background
    source_stats = source.all_stats(parameters.data_range, *options)
    reference_stats = reference.all_stats(parameters.range_beside_reference, *options)
    n = len(source_stats)
    ranges = ranges_of(
        source_stats + reference_stats, parameters.data_range, n, parameters.reference_range
    )
    if per_image:  # the training images' values must not change the other images' results
        bounds = ranges[n].bounds
        is_bright = any(has_highlights(stats, bounds) for stats in reference_stats)
        clip = all(lies_in(stats, bounds) for stats in reference_stats)
        ranges = [
            each._replace(clip=clip, highlights=is_bright and each.highlights) for each in ranges
        ]
    return ranges[:n], ranges[n:]


def reference_in_fitted_ranges(
    batch: Batch, parameters: TransferParameters, fitted: Sequence[DataRange]
) -> PicturesWithRanges:
    """Check a reference's values, and read it in the data ranges that it had in the fit."""
    stated = parameters.range_beside_reference
    all_stats = batch.all_stats(stated, parameters.n_jobs, False)
    return batch.with_ranges(ranges_after_fit(all_stats, fitted, stated))


class ShortRepr:
    """Stands in for a picture in a repr."""

    def __init__(self, picture: Any) -> None:
        self._picture = picture

    def __repr__(self) -> str:
        picture = self._picture
        if hasattr(picture, "shape"):
            return f"<{getattr(picture, 'dtype', 'table')} {picture.shape}>"
        if hasattr(picture, "mode"):
            return f"<{picture.mode} image {picture.size}>"
        return f"<list of {len(picture)}>" if isinstance(picture, list | tuple) else repr(picture)
