"""What an array's shape means: its channel axis, rows of flattened images, and likely mistakes."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from skregot._utils._checks import MAX_CHANNELS

Shape = tuple[int, ...]

CLUSTERER_HINT = (
    "A bare KMeans in a Pipeline emits distances to its centres, not colours: put "
    "ColorQuantizer(quantizer=KMeans(...)) in its place."
)
_ROWS_LOOKED_AT = 512  # to tell what a table holds
_SIDE_LOOKED_AT = 96  # pixels, to tell what an image's last axis is
_MANY_CHANNELS = 16
_MIN_EDGE_CORRELATION = 0.2  # between neighbouring planes of a volume


def axis_from_end(X: Any, channel_axis: Any, image_shape: Shape | None = None) -> int | None:
    """Count an image's channel axis from the end, where one image and a stack of them agree.

    With an `image_shape`, it is an axis of that shape, and a shape of two axes is grey.
    """
    if channel_axis is None:
        return None
    if isinstance(channel_axis, bool) or not isinstance(channel_axis, Integral):
        raise ValueError(f"channel_axis must be a whole number or None; got {channel_axis!r}.")
    first = X[0] if isinstance(X, list | tuple) and X else X
    ndim = getattr(first, "ndim", 0)
    axis = int(channel_axis)
    if image_shape:
        ndim = len(image_shape)
        if ndim == 2:
            return None
        if not -3 <= axis < 3 or (axis == 1 and image_shape[0] <= 4 < image_shape[1]):
            raise ValueError(
                f"channel_axis={axis} does not suit image_shape={image_shape}, whose own axes it "
                "counts. Use 0 if the channels come first, and -1 if they come last."
            )
    return axis - ndim if 0 <= axis < ndim and ndim > 2 else axis


def is_list_of_images(X: Any) -> bool:
    """Return True if X is a list or a tuple of images, and not nested lists of numbers."""
    return isinstance(X, list | tuple) and (not X or any(map(_is_picture, X)))


def is_table(X: Any, channel_axis: int | None, image_shape: Any = None) -> bool:
    """Return True if X has a row for each pixel or flattened image, and is not itself images."""
    if channel_axis not in (-1, 1) and image_shape is None:
        return False
    if isinstance(X, list | tuple):
        return not any(map(_is_picture, X))
    return not isinstance(X, Image.Image) and len(getattr(X, "shape", ())) <= 2


def _is_picture(item: Any) -> bool:
    return isinstance(item, Image.Image) or getattr(item, "ndim", 0) >= 2


def check_image_shape(value: Any) -> Shape | None:
    """Return None, or two or three ints that are positive but for at most one -1."""
    if value is None:
        return None
    sizes = tuple(value) if np.iterable(value) else ()
    is_whole = all(isinstance(size, Integral) and (int(size) > 0 or size == -1) for size in sizes)
    if len(sizes) not in (2, 3) or not is_whole or sizes.count(-1) > 1:
        raise ValueError(
            "image_shape must be the shape of one image, such as (32, 32, 3), or (28, 28) for "
            f"grey; got {value!r}."
        )
    return tuple(map(int, sizes))


def shape_of_row(rows: Shape, image_shape: Shape, name: str) -> Shape:
    """Return `image_shape` without any -1, or raise ValueError if the rows cannot have it."""
    if len(rows) != 2:
        raise ValueError(
            f"{name} has shape {rows}, but with image_shape it needs a row for each image. Reshape "
            "your data with reshape(1, -1) if it is one image."
        )
    size = abs(math.prod(image_shape))
    if -1 in image_shape and not rows[1] % size:
        return tuple(rows[1] // size if side == -1 else side for side in image_shape)
    if size != rows[1]:
        guess = _square_shape(rows[1])
        raise ValueError(
            f"{name} has {rows[1]} features in each row, but image_shape={image_shape} needs "
            f"{size}. Give the shape that was flattened{f', such as {guess}' if guess else ''}."
        )
    return image_shape


def check_shape(data: NDArray, name: str, most_axes: int = 4) -> None:
    """Raise ValueError unless an array, with its channels last, can hold pixels."""
    if not 2 <= data.ndim <= most_axes:
        raise ValueError(
            f"{name} has shape {data.shape}. Reshape your data to pixels (n, d), an image "
            "(height, width, d), or a stack of images."
        )
    if not data.shape[-1]:
        raise ValueError(
            f"{name} has no channels: 0 feature(s) (shape={data.shape}) while a minimum of 1 is "
            "required."
        )
    if not data.size:
        raise ValueError(f"{name} has no pixels: its shape is {data.shape}.")
    if data.shape[-1] > MAX_CHANNELS:
        advice = (
            "Set channel_axis, which is None for grey images and volumes, or put the channels last "
            "with numpy.moveaxis."
        )
        if data.ndim == 2:
            advice = CLUSTERER_HINT if looks_like_distances(data) else wide_table_advice(data.shape)
        raise ValueError(
            f"{name} has shape {data.shape}, which means {data.shape[-1]} channels, past the limit "
            f"of {MAX_CHANNELS}. {advice}"
        )


def wide_table_advice(shape: Shape) -> str:
    """Say how to pass a table whose columns are probably not channels."""
    image = _square_shape(shape[1]) or "(height, width, channels)"
    return (
        "If each row is a flattened image, give the transfer or the normaliser its shape, as in "
        f"image_shape={image}. If it is one grey image, set channel_axis=None, or add an axis: "
        "image[..., None]."
    )


def check_axes(data: NDArray, name: str, is_stacked: bool, has_columns: bool) -> None:
    """Refuse a picture whose last axis is taken for its channels by default, but looks otherwise.

    It `is_stacked` if it is one of an array of images, and `has_columns` if it is a DataFrame.
    """
    shape = data.shape
    advice = None
    if len(shape) == 3 and shape[0] in (1, 3, 4) and min(shape[1:]) >= _MANY_CHANNELS / 2:
        advice = f"If its channels come first, set channel_axis={int(is_stacked)}."
    elif len(shape) == 2 and shape[1] >= _MANY_CHANNELS:
        is_squarish = shape[0] <= 4 * shape[1] and not has_columns
        if is_squarish or _looks_like_flattened_images(data):
            advice = wide_table_advice(shape)
    elif len(shape) == 3 and shape[2] >= _MANY_CHANNELS / 2 and _is_last_axis_spatial(data):
        advice = "If it is grey, as a volume or a stack of grey images is, set channel_axis=None."
    if advice:
        raise ValueError(
            f"The axes of {name}, of shape {shape}, are in doubt. {advice} If it does have "
            f"{shape[-1]} channels, set channel_axis={len(shape) - 1 + is_stacked}."
        )


def _is_last_axis_spatial(data: NDArray) -> bool:
    """Tell a spatial axis from channels, by how the edges in its planes correlate.

    Bands of a spectrum all have their edges in the same places, and stains have unrelated ones.
    Only along a spatial axis do edges move gradually.
    """
    if data.shape[1] == data.shape[2] >= _MANY_CHANNELS:  # a stack of squares
        return True
    top = max(len(data) // 2 - _SIDE_LOOKED_AT // 2, 0)
    left = max(data.shape[1] // 2 - _SIDE_LOOKED_AT // 2, 0)
    crop = data[top : top + _SIDE_LOOKED_AT, left : left + _SIDE_LOOKED_AT].astype(float)
    crop = np.nan_to_num(crop, posinf=0, neginf=0)
    edges = np.concatenate([np.diff(crop, 1, k).reshape(-1, crop.shape[2]) for k in (0, 1)])
    strengths = np.abs(edges) - np.abs(edges).sum(axis=0) / max(len(edges), 1)
    strengths /= np.linalg.norm(strengths, axis=0) + 1e-300
    near, far = (np.diag(strengths.T @ strengths, lag).mean() for lag in (1, crop.shape[2] // 2))
    return bool(near > _MIN_EDGE_CORRELATION and far < near / 2)


def looks_like_distances(table: NDArray, columns: Any = ()) -> bool:
    """Recognise the output of a clusterer's transform, which would pass for many channels.

    Squared distances from colours to any number of centres span only five dimensions, while
    the distances themselves span them all. `columns` are a DataFrame's.
    """
    names = [str(name) for name in columns]
    if names and all(name.endswith(f"kmeans{k}") for k, name in enumerate(names)):
        return True
    if table.shape[1] <= 5 or table.dtype.kind != "f":
        return False
    rows = _some_rows(table[:, :MAX_CHANNELS])
    if len(rows) <= 5 or rows.min() < 0:
        return False
    plain, squared = (np.linalg.svd(rows**power, compute_uv=False) for power in (1, 2))
    return bool(squared[5] < 1e-6 * squared[0] and plain[5] > 1e-3 * plain[0])


def _looks_like_flattened_images(table: NDArray) -> bool:
    """Tell small square images from spectra, whose columns differ more the further apart they are.

    In an image, a pixel is more like the one below it than like the one half a line along.
    """
    shape = _square_shape(table.shape[1])
    if shape is None:
        return False
    rows = _some_rows(table)
    pixels = rows.reshape(len(rows), shape[0] ** 2, -1)
    below, along = (
        np.abs(pixels[:, step:] - pixels[:, :-step]).mean() for step in (shape[0], shape[0] // 2)
    )
    return bool(below < 0.9 * along)


def _some_rows(table: NDArray) -> NDArray:
    rows = table[:: len(table) // _ROWS_LOOKED_AT + 1].astype(float)
    return np.nan_to_num(rows, posinf=0, neginf=0)


def _square_shape(size: int) -> Shape | None:
    """Return the shape of a square image, in RGB or grey, with this many values."""
    for channels in ((3,), ()):
        side = math.isqrt(size // math.prod(channels))
        if side > 1 and math.prod(shape := (side, side, *channels)) == size:
            return shape
    return None
