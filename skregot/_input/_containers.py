"""Unpacking what users pass as images into `Picture`s, and packing the results the same way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import sparse

from skregot._input._shapes import (
    Shape,
    check_shape,
    is_list_of_images,
    shape_of_row,
)
from skregot._utils._messages import warn
from skregot.color._border import black_runs, find_border
from skregot.color._channels import Channels, named_channels, pair_channels, rgb_order
from skregot.color._data_range import DataRange, depends_on_values
from skregot.color._fourth_band import are_data, with_fourth_band
from skregot.color._icc import ProfiledArray, is_usable, with_profile
from skregot.color._picture import Picture, check_channels, in_plain_mode
from skregot.color._units import ranges_of
from skregot.color._value_stats import GivenBackground, Range, ValueStats, kind_of, measure

Fill = Callable[[int, NDArray], None]
Whole = tuple[int, int, bool]  # a fitted picture's height and width, and whether it has a border
_NUMPY_FLOATS = ".float16", ".float32", ".float64"  # as PyTorch's names of dtypes end


P = ParamSpec("P")
Images = TypeVar("Images", bound=Image.Image | Sequence[NDArray] | Sequence[Image.Image])


class _HasArray(Protocol):
    def __array__(self) -> Any: ...


class ImageMethod(Protocol[P]):
    """The type of a method that returns PIL images and lists as they came, and else an array."""

    @overload
    def __call__(self, X: Images, *args: P.args, **kwargs: P.kwargs) -> Images: ...
    @overload
    def __call__(
        self, X: _HasArray | Sequence[Sequence[float]], *args: P.args, **kwargs: P.kwargs
    ) -> NDArray: ...


def keeps_container(method: Callable[Concatenate[Any, Any, P], Any]) -> ImageMethod[P]:
    """Give a method of X the type `ImageMethod`. It changes nothing at run time."""
    return cast(ImageMethod[P], method)


class PicturesWithRanges(NamedTuple):
    """The pictures of a `Batch` with their data ranges, in a form that can be sent to a worker."""

    pictures: Sequence[Picture]
    ranges: Sequence[DataRange]
    is_table: bool = False
    is_list: bool = False

    def only(self, indices: Iterable[int]) -> "PicturesWithRanges":
        chosen = list(indices)
        return PicturesWithRanges(
            [self.pictures[k] for k in chosen], [self.ranges[k] for k in chosen]
        )

    def one_by_one(self) -> Iterator["PicturesWithRanges"]:
        for picture, data_range in zip(self.pictures, self.ranges, strict=True):
            yield PicturesWithRanges([picture], [data_range], picture.data.ndim == 2)


@dataclass(frozen=True)
class Batch:
    """The pictures in one argument.

    `collect(fill, out)` calls ``fill(index, array)`` to have each picture's result written, and
    returns the results in the container that the pictures came in.
    """

    pictures: list[Picture]
    collect: Callable[[Fill, NDArray | None], Any]
    is_table: bool = False
    is_list: bool = False
    row_shape: Shape | None = None  # if the images came flattened, one in each row
    channel_axis: int | None = -1  # of the argument
    channels: Channels | None = None  # if they are the named columns of a table

    @property
    def n_channels(self) -> int:
        """The number of colour channels, 3 if some pictures are grey and some are not."""
        first = self.pictures[0]
        for picture in self.pictures:
            check_channels(picture.name, picture.n_channels, first.name, first.n_channels)
        return max(picture.n_channels for picture in self.pictures)

    @property
    def has_volumes(self) -> bool:
        return any(picture.is_volume for picture in self.pictures)

    @property
    def has_tables(self) -> bool:
        """Whether it is a table of pixels, or a list that holds one."""
        return any(picture.data.ndim == 2 for picture in self.pictures)

    def all_stats(
        self,
        stated: Range | None,
        n_jobs: int | None,
        reads_depth: bool,
        background: GivenBackground = None,
    ) -> list[ValueStats]:
        """Check the values, and measure those that a range depends on.

        Those of `pictures` that hold NaN are marked as such, which saves a pass to look for it.
        """
        unmeasured = cache(ValueStats)

        def stats_of(index: int) -> ValueStats:
            kind = kind_of(self.pictures[index].data.dtype)
            if not depends_on_values(kind, stated, reads_depth or bool(background)):
                return unmeasured(kind)
            with suppress(ValueError):
                return measure(self.pictures[index], n_jobs, background)
            self.pictures[index] = replace(self.pictures[index], has_nan=True)
            return measure(self.pictures[index], n_jobs, background)  # fails on infinity

        return list(map(stats_of, range(len(self.pictures))))

    def settle_fourth_band(self, is_data: bool) -> None:
        """Make the fourth band of each of `pictures` data or alpha, unless its container says."""
        self.pictures[:] = [with_fourth_band(picture, is_data) for picture in self.pictures]

    def mask_borders(self, whole: Whole | None = None) -> None:
        """Mask the black border of each of `pictures`. Smaller ones may be tiles of a `whole`."""
        self.pictures[:] = [_with_border_masked(picture, whole) for picture in self.pictures]

    def only(self, indices: Iterable[int]) -> "Batch":
        """Return some of the pictures, to be read. Their results cannot be collected."""
        return replace(self, pictures=[self.pictures[k] for k in indices])

    def with_ranges(self, ranges: Sequence[DataRange]) -> PicturesWithRanges:
        return PicturesWithRanges(self.pictures, ranges, self.is_table, self.is_list)

    def ranges(self, stated: Range | None, n_jobs: int | None) -> list[DataRange]:
        return ranges_of(self.all_stats(stated, n_jobs, has_mixed_kinds([self])), stated)


def has_mixed_kinds(batches: Sequence[Batch]) -> bool:
    """Return True if the pictures are not all of one kind of dtype."""
    kinds = {kind_of(picture.data.dtype) for batch in batches for picture in batch.pictures}
    return len(kinds) > 1


def settle_fourth_bands(batches: Sequence[Batch]) -> None:
    """Give the fourth bands of pictures that are to be compared one role."""
    pictures = [batch.pictures for batch in batches]
    if any(picture.may_be_data for of_batch in pictures for picture in of_batch):
        is_data = are_data(pictures)
        for batch in batches:
            batch.settle_fourth_band(is_data)


def _with_border_masked(picture: Picture, whole: Whole | None) -> Picture:
    if picture.data.ndim != 3 or picture.has_alpha:
        return picture
    in_border = _border_mask(picture, whole)
    if in_border is None:
        return picture
    mask = np.broadcast_to(in_border[..., None], picture.data.shape)
    if picture.mask is not None:
        mask = mask | picture.mask
    return replace(picture, mask=mask, has_border=True)


def _border_mask(picture: Picture, whole: Whole | None) -> NDArray | None:
    data = picture.data
    height, width = data.shape[:2]
    if whole:
        whole_height, whole_width, whole_has_border = whole
        fits_inside = height <= whole_height and width <= whole_width
        if fits_inside and (height, width) != (whole_height, whole_width):
            # A tile is too small to judge by, and tiles that were judged apart would have seams.
            return black_runs(data) if whole_has_border else None
    is_lossy = data.dtype == np.uint8
    border = find_border(
        lambda rows, columns: data[rows[:, None], columns], height, width, is_lossy
    )
    if border is None:
        return None
    in_border = np.empty((height, width), bool)
    positions = np.broadcast_arrays(*np.ogrid[:height, :width])
    for region in picture.regions():
        rows, columns = (axis[region] for axis in positions)
        in_border[region] = border.holds(data[region], rows[:, :1], columns[:1])
    return in_border


def as_batch(
    X: Any,
    name: str = "X",
    groups: Any = None,
    channel_axis: int | None = -1,
    image_shape: Shape | None = None,
) -> Batch:
    """Check an array, a DataFrame, a PIL image or a list of images, and return its pictures.

    `name` is for error messages. `groups` (n,) splits a table into one picture for each label.
    With an `image_shape`, a table has a flattened image in each row.
    """
    if is_list_of_images(X):
        batch = _from_list(X, name, channel_axis)
    elif isinstance(X, Image.Image):
        batch = _from_pil(X, name)
    else:
        batch = _from_array(X, name, channel_axis, image_shape)
    if groups is not None and batch.is_table:
        batch = _by_group(batch, groups)
    return replace(batch, channel_axis=channel_axis)


def _from_list(items: list[Any] | tuple[Any, ...], name: str, channel_axis: int | None) -> Batch:
    if not items:
        raise ValueError(f"{name} is an empty list, with no pixels. Give at least one image.")
    parts = [_from_item(item, f"{name}[{index}]", channel_axis) for index, item in enumerate(items)]
    first = parts[0].channels
    for part in parts:
        order, notes = pair_channels(part.channels, first)
        if order:  # the results are arrays, whose columns would be in doubt
            raise ValueError(f"{first}, but {part.channels}. Put the columns in one order.")
        warn(notes)

    def collect(fill: Fill, out: NDArray | None) -> Any:
        _refuse_out(out)

        def of_item(index: int) -> Any:
            return parts[index].collect(lambda _, array: fill(index, array), None)

        results = map(of_item, range(len(parts)))
        return tuple(results) if isinstance(items, tuple) else list(results)

    return Batch([part.pictures[0] for part in parts], collect, is_list=True, channels=first)


def _from_item(item: Any, name: str, channel_axis: int | None) -> Batch:
    """Read one item of a list, which is an image or a grey volume."""
    if channel_axis is None and getattr(item, "ndim", 0) == 3 and len(item) > 1:
        return _from_array(item, name, None, is_volume=True)
    batch = as_batch(item, name, None, channel_axis)
    if len(batch.pictures) > 1:
        raise ValueError(
            f"{name} holds several images. Give a flat list of images or, with "
            "channel_axis=None, of grey volumes (depth, height, width)."
        )
    return batch


def _from_pil(image: Image.Image, name: str) -> Batch:
    image = in_plain_mode(image)
    data = np.atleast_3d(np.asarray(image))
    check_shape(data, name)

    def collect(fill: Fill, out: NDArray | None) -> Image.Image:
        _refuse_out(out)
        fill(0, result := np.empty(data.shape, data.dtype))
        converted = Image.fromarray(result[..., 0] if result.shape[2] == 1 else result)
        converted.info = dict(image.info)
        return converted

    picture = Picture(data, None, image.mode.endswith("A"), name)
    icc = image.info.get("icc_profile")
    is_profiled = icc and is_usable(icc, picture.n_channels)
    return Batch([replace(picture, icc=icc) if is_profiled else picture], collect)


def _from_array(
    X: Any,
    name: str,
    channel_axis: int | None,
    image_shape: Shape | None = None,
    is_volume: bool = False,
) -> Batch:
    values = as_numeric(X, name)
    row_shape = None
    if image_shape and values.ndim <= 2:
        if not values.size:
            check_shape(values, name)  # which refuses it in scikit-learn's words
        row_shape = shape_of_row(values.shape, image_shape, name)
    elif (
        channel_axis is not None
        and values.ndim > 1
        and not -values.ndim <= channel_axis < values.ndim
    ):
        raise ValueError(f"{name} has shape {values.shape}, with no channel_axis={channel_axis}.")

    def channels_last(array: NDArray) -> NDArray:
        if row_shape:  # a view, since it only splits an axis
            array = array.reshape(len(array), *row_shape)
        if channel_axis is None:
            return array[..., None]
        return np.moveaxis(array, channel_axis, -1) if array.ndim > 1 else array

    data = channels_last(values)
    check_shape(data, name, 5 if channel_axis is None else 4)
    masked = np.ma.isMaskedArray(X) and X.mask is not np.ma.nomask
    mask: Any = channels_last(X.mask) if masked else None
    has_alpha = data.ndim > 2 and data.shape[-1] == 4
    channels = _columns_of(X, name) if data.ndim == 2 and channel_axis in (-1, 1) else None
    icc = X.icc if isinstance(X, ProfiledArray) else None
    rgb = rgb_order(channels) if data.shape[-1] == 3 else ()
    whole = Picture(data, mask, has_alpha, name, may_be_data=has_alpha, icc=icc, rgb=rgb)
    is_stack = data.ndim > 3 and not is_volume
    pictures = whole.slices() if is_stack else [whole]

    def collect(fill: Fill, out: NDArray | None) -> Any:
        if out is None:
            out = np.empty(values.shape, data.dtype)
        elif not isinstance(out, np.ndarray) or (out.shape, out.dtype) != (
            values.shape,
            data.dtype,
        ):
            raise ValueError(
                f"out must be an array of shape {values.shape} and dtype {data.dtype}."
            )
        elif not out.flags.writeable or np.may_share_memory(out, data):
            raise ValueError("out must be writable, and must not overlap the input.")
        view = channels_last(np.asarray(out))
        for index, part in enumerate(view if is_stack else [view]):
            fill(index, part)
        if np.ma.isMaskedArray(X):
            return np.ma.MaskedArray(out, np.ma.getmask(X).copy(), fill_value=X.fill_value)
        return with_profile(out, icc)

    return Batch(pictures, collect, data.ndim == 2, row_shape=row_shape, channels=channels)


def _columns_of(X: Any, name: str) -> Channels | None:
    return named_channels(name, X.columns) if hasattr(X, "columns") else None


def with_columns_of(source: Batch, table: Any, name: str) -> Any:
    """Return a DataFrame, or each in a list, with the source's named columns in their order.

    Anything else is returned as it is.
    """
    if source.channels and is_list_of_images(table):
        return [with_columns_of(source, item, f"{name}[{k}]") for k, item in enumerate(table)]
    order, notes = pair_channels(source.channels and _columns_of(table, name), source.channels)
    warn(notes)
    return table if order is None else table[[table.columns[k] for k in order]]


def _by_group(batch: Batch, groups: Any) -> Batch:
    table = batch.pictures[0]
    groups = np.asarray(groups)
    if groups.shape != (table.n_pixels,):
        raise ValueError("groups must hold one label for each row of a 2-D table of pixels.")
    labels, which, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    members = np.split(which.argsort(kind="stable"), np.cumsum(sizes)[:-1])
    pictures = [
        replace(
            table,
            data=table.data[rows],
            mask=None if table.mask is None else table.mask[rows],
            name=f"The group {label!r}",
        )
        for label, rows in zip(labels.tolist(), members, strict=True)
    ]

    def collect(fill: Fill, out: NDArray | None) -> Any:
        def scatter(_: int, whole: NDArray) -> None:
            for index, rows in enumerate(members):
                fill(index, part := np.empty(pictures[index].data.shape, whole.dtype))
                whole[rows] = part

        return batch.collect(scatter, out)

    return Batch(pictures, collect, is_table=True, channels=batch.channels)


def as_numeric(X: Any, name: str) -> NDArray:
    """Return an array-like or a tensor as an array of real numbers, without a copy if possible."""
    if sparse.issparse(X):
        raise TypeError(f"{name} is sparse, and pixels must be dense. Use {name}.toarray().")
    if isinstance(X, str | bytes) or hasattr(X, "__fspath__"):
        raise ValueError(f"{name} must be pixels, not {X!r}. Read files with skregot.io.imread.")
    if hasattr(X, "detach") and hasattr(X, "is_floating_point"):  # a PyTorch tensor
        numpy_has_dtype = not X.is_floating_point() or str(X.dtype).endswith(_NUMPY_FLOATS)
        X = X.detach().cpu() if numpy_has_dtype else X.detach().cpu().float()
    data = np.asarray(X)
    if data.dtype.name == "bfloat16":  # of JAX and TensorFlow
        return data.astype(np.float32)
    if data.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if data.dtype.kind == "O":
        # A DataFrame's own astype turns pandas.NA into NaN, which NumPy's cannot.
        return np.asarray((X if hasattr(X, "astype") else data).astype(np.float64))
    if data.dtype.kind not in "buif":
        raise ValueError(f"{name} must hold numbers; its dtype is {data.dtype}.")
    return data


def _refuse_out(out: NDArray | None) -> None:
    if out is not None:
        raise ValueError("out can be used only when the input is one array.")
