"""The estimators' base class: reading their input, and storing and migrating their fitted state."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial, wraps
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from skregot._fit._parameters import PaletteParameters
from skregot._fit._warnings import (
    nan_warnings,
    percentage_warnings,
    table_warnings,
    unused_parameter_warnings,
    unused_range_warnings,
)
from skregot._input._containers import (
    Batch,
    ImageMethod,
    Whole,
    as_batch,
    has_mixed_kinds,
    settle_fourth_bands,
)
from skregot._input._shapes import (
    CLUSTERER_HINT,
    axis_from_end,
    check_axes,
    check_image_shape,
    is_table,
    looks_like_distances,
)
from skregot._utils._checks import check_n_jobs
from skregot._utils._messages import warn
from skregot._utils._parallel import thread_imap
from skregot.color._channels import Channels, named_channels, pair_channels
from skregot.color._data_range import DataRange, for_own_map
from skregot.color._icc import convert_colors, same_look
from skregot.color._map import ColorMap, converted_map, map_picture
from skregot.color._picture import Picture, check_channels
from skregot.color._units import ranges_after_fit, ranges_of

_Job = tuple[ColorMap, Picture, DataRange]

# Stored in every fitted estimator. Raise it, and extend _migrate, if the state changes.
_STATE_FORMAT = 7
_RENAMED_IN_FORMAT_4 = {
    "_scales": "_data_ranges",
    "_reference_scales": "_reference_data_ranges",
    "_goal": "_target_quantiles",
    "_lighting": "_gain_field",
    "_lightings": "_gain_fields",
    "_looks": "_descriptors",
}
# The pixels of images that repay a thread each. Larger ones are shared out in chunks.
_THREAD_EACH = 2**12, 2**20
# With routing on, Pipeline.score passes sample_weight=None and fails unless a step knows the name.
UNWEIGHTED_SCORE = {"sample_weight": None}


class ColorEstimator(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Base class of the transformers from pictures to pictures."""

    _declared: ClassVar[type[PaletteParameters]]
    # The defaults of the parameters that describe arrays, and that the file functions lack.
    _array_defaults: ClassVar[dict[str, Any]] = {"channel_axis": -1, "image_shape": None}
    channel_axis: int | None
    image_shape: Sequence[int] | None = None
    n_jobs: int | None
    random_state: Any
    fit_transform: ImageMethod[...]

    def __init_subclass__(cls, **options: Any) -> None:
        """Apply `set_output` to tables alone, since an image cannot be a DataFrame."""
        plain = {name: vars(cls).get(name) for name in ("transform", "fit_transform")}
        if plain["fit_transform"] is None and cls.fit_transform is ColorEstimator.fit_transform:
            plain["fit_transform"] = inspect.unwrap(cls.fit_transform)
        super().__init_subclass__(**options)
        for name, method in plain.items():
            if method is not None:
                setattr(cls, name, _for_tables(getattr(cls, name), method))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state_format")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_state_format", _STATE_FORMAT) > _STATE_FORMAT:
            raise ValueError("This estimator was saved by a newer skregot. Upgrade skregot.")
        super().__setstate__(self._migrate(state))

    def _migrate(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the state of an earlier release in today's format, with its maps unchanged."""
        defaults = self._declared.defaults()
        if "align" in defaults and "align" not in state:  # fitted or not
            state = state | {"align": False}
        if state.get("_state_format") == 1:
            state = state | {"_aligned": False, "_state_format": 2}
            state |= {"_scales": [state.pop("_scale")], "_channel_axes": (-1, -1)}
        if state.get("_state_format") == 2:
            state = state | {"_state_format": 3}
            state["_stated_range"] = state["data_range_"] if state.pop("_range_given") else None
        if state.get("_state_format") == 3:
            state = {_RENAMED_IN_FORMAT_4.get(key, key): value for key, value in state.items()}
            state["_state_format"] = 4
        if state.get("_state_format") == 4:
            added = {"_measured_background": None, "_n_channels": state["n_features_in_"]}
            state = added | self._added_since_format_1(state) | state | {"_state_format": 5}
            state.pop("_shares_ranges", None)
            state.pop("_finds_highlights", None)
        if state.get("_state_format") == 5:
            names = tuple(state.get("feature_names_in_", ()))
            added = {
                "_icc": None,
                "_whole": None,
                "_channel_names": names,
                "_maps_stored_values": True,
            }
            state = state | added | {"_state_format": 6}
            if not state["_stated_range"]:  # uint16 was never read as fewer bits
                state["_data_ranges"] = [*state["_data_ranges"], (0.0, 65535.0, True, "uint16")]
        if state.get("_state_format") == 6:
            state = state | self._added_in_format_7(state) | {"_state_format": 7}
        return defaults | self._array_defaults | state

    def _added_since_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the values of the subclass's fitted attributes that an older state may lack."""
        return {}

    def _added_in_format_7(self, state: dict[str, Any]) -> dict[str, Any]:
        return {}

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the constructor's arguments as they are, as scikit-learn requires."""
        for name, value in arguments.items():
            if value is not self:
                setattr(self, name, value)

    def _parameters(self) -> Any:
        return self._declared.checked(vars(self))

    def _draw_seed(self) -> int:
        if isinstance(self.random_state, Integral) and 0 <= int(self.random_state) < 2**32:
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _unpack(self, X: Any, groups: Any, channel_axis: int | None, name: str = "X") -> Batch:
        shape = check_image_shape(self.image_shape)
        return as_batch(X, name, groups, axis_from_end(X, channel_axis, shape), shape)

    def _unpack_for_fit(self, X: Any, groups: Any = None) -> Batch:
        batch = self._unpack(X, groups, self.channel_axis)
        first = batch.pictures[0]
        if batch.is_table and looks_like_distances(first.data, getattr(X, "columns", ())):
            raise ValueError(f"X looks like the output of a clusterer. {CLUSTERER_HINT}")
        if self.channel_axis == -1 and (groups is None or not batch.is_table):
            is_stacked = len(getattr(X, "shape", ())) > first.data.ndim
            check_axes(first.data, first.name, is_stacked, batch.channels is not None)
        return batch

    def _ranges_alone(self, batch: Batch, for_own_maps: bool = False) -> list[DataRange]:
        """Settle the alpha and the borders in a fit with no reference, and return the ranges."""
        parameters = self._parameters()
        settle_fourth_bands([batch])
        batch.mask_borders()
        background = getattr(parameters, "background", None)  # which the quantizer lacks
        stated = parameters.data_range
        all_stats = batch.all_stats(stated, parameters.n_jobs, has_mixed_kinds([batch]), background)
        ranges = ranges_of(all_stats, stated)
        warn(nan_warnings(batch.pictures))
        return list(map(for_own_map, all_stats, ranges)) if for_own_maps else ranges

    def _warn_of_unused_parameters(
        self, parameters: PaletteParameters, ranges: Sequence[DataRange], is_uniform: bool = False
    ) -> None:
        warn(
            unused_parameter_warnings(parameters, is_uniform)
            + percentage_warnings(parameters)
            + unused_range_warnings(ranges, parameters.data_range)
        )

    def _finish_fit(
        self, X: Any, batch: Batch, ranges: list[DataRange], seed: int, aligned: bool = False
    ) -> None:
        """Record the input. Called last, so that a fit that fails leaves the old one whole."""
        validate_data(self, self._table(X, batch), skip_check_array=True)
        self._n_channels = batch.n_channels
        self._channel_names = batch.channels.names if batch.channels else ()
        first = batch.pictures[0]
        self._icc = first.icc
        self._whole: Whole | None = None
        if first.data.ndim == 3:
            height, width, _ = first.data.shape
            self._whole = height, width, first.has_border
        # An estimator from before format 6 knows of no profiles or borders, and keeps its results.
        self._maps_stored_values = False
        self.data_range_ = ranges[0].bounds
        self._data_ranges = plain_ranges(ranges)
        parameters = self._parameters()
        self._stated_range = parameters.data_range
        self._measured_background = getattr(parameters, "background", None)
        self._channel_axes = self.channel_axis, batch.channel_axis
        self._seed = seed
        self._aligned = aligned
        self._state_format = _STATE_FORMAT

    def _read(
        self,
        X: Any,
        groups: Any = None,
        *,
        for_new_maps: bool = False,
        each_alone: bool = False,
        known: Sequence[DataRange] = (),
    ) -> tuple[Batch, list[DataRange]]:
        """Check input against the fit. Grey and colour may mix if each gets a new map.

        `known` are data ranges for other kinds of dtype than the fitted ones. With `each_alone`, no
        picture's range depends on the others.
        """
        check_is_fitted(self)
        check_n_jobs(self.n_jobs)
        given_axis, fitted_axis = self._channel_axes
        axis = fitted_axis if given_axis == self.channel_axis else self.channel_axis
        batch = self._unpack(X, groups, axis)
        if batch.is_table or batch.row_shape:
            validate_data(self, self._table(X, batch), reset=False, skip_check_array=True)
        if batch.is_list and pair_channels(batch.channels, self._channels()).order:
            raise ValueError(f"{self._channels()}, but {batch.channels}. Put them in that order.")
        expected = self._n_channels
        batch.settle_fourth_band(is_data=expected == 4)
        if self._maps_stored_values:
            batch.pictures[:] = [replace(picture, icc=None) for picture in batch.pictures]
        else:
            batch.mask_borders(None if for_new_maps else self._whole)
        for picture in batch.pictures:
            if not for_new_maps and picture.n_channels != expected:
                raise ValueError(
                    f"{picture.name} has {picture.n_channels} colour channels, but "
                    f"{type(self).__name__} was fitted on {expected}. Convert it, or fit on it."
                )
            check_channels(picture.name, picture.n_channels, "the fitted palette", expected)
        return batch, self._ranges_after_fit(batch, for_new_maps, each_alone, known)

    def _ranges_after_fit(
        self, batch: Batch, for_new_maps: bool, each_alone: bool, known: Sequence[DataRange]
    ) -> list[DataRange]:
        stated = self._stated_range
        fitted = [*(DataRange(*data_range) for data_range in self._data_ranges), *known]
        background = self._measured_background if for_new_maps else None
        has_16_bits = fitted[0].kind == "uint16" and fitted[0].high == 65535
        all_stats = batch.all_stats(stated, self.n_jobs, not has_16_bits, background)
        distinct = list(dict.fromkeys(all_stats))  # those that were not measured are one object
        if each_alone:
            ranges = [ranges_after_fit([stats], fitted, stated)[0] for stats in distinct]
        else:
            ranges = ranges_after_fit(distinct, fitted, stated)
        if for_new_maps:
            ranges = list(map(for_own_map, distinct, ranges))
        by_stats = dict(zip(distinct, ranges, strict=True))
        return [by_stats[stats] for stats in all_stats]

    def _channels(self) -> Channels | None:
        return named_channels("The fit", self._channel_names)

    def _in_profiles(self, color_map: ColorMap, batch: Batch) -> list[ColorMap]:
        """Return a fitted map for each picture, converted to any profile that it has."""
        by_profile = {}
        for icc in {picture.icc for picture in batch.pictures}:
            convert = partial(convert_colors, old=self._icc, new=icc)
            is_kept = icc is None or self._n_channels != 3 or same_look(icc, self._icc)
            by_profile[icc] = color_map if is_kept else converted_map(color_map, convert)
        return [by_profile[picture.icc] for picture in batch.pictures]

    def _table(self, X: Any, batch: Batch) -> Any:
        """Return what scikit-learn should count the columns of, and read their names from."""
        if (batch.is_table or batch.row_shape) and is_table(X, self.channel_axis, self.image_shape):
            return X
        shape = None if batch.is_table else check_image_shape(self.image_shape)
        n_features = batch.pictures[0].data.size if shape else batch.n_channels
        return np.empty((0, n_features))

    def _recolor(
        self,
        batch: Batch,
        ranges: Sequence[DataRange],
        maps: Iterable[ColorMap],
        out: NDArray | None = None,
    ) -> Any:
        """Apply a map to each picture. `maps` may be lazy, so that fitting overlaps with this."""
        pictures = batch.pictures
        notes: list[str] = []

        def apply(job: _Job, result: NDArray, n_jobs: int | None = self.n_jobs) -> None:
            color_map, picture, data_range = job
            if picture.data.ndim == 2:
                notes.extend(table_warnings(color_map))
            map_picture(color_map, picture, data_range, result, n_jobs)

        def recolored(job: _Job) -> NDArray:
            data = job[1].data
            apply(job, result := np.empty(data.shape, data.dtype), 1)
            return result

        warn(percentage_warnings(self._parameters()))  # which may have been set after the fit
        jobs = zip(maps, pictures, ranges, strict=True)
        low, high = _THREAD_EACH
        if len(pictures) == 1 or not all(low <= picture.n_pixels < high for picture in pictures):
            collected = batch.collect(lambda _, array: apply(next(jobs), array), out)
        else:
            with closing(thread_imap(recolored, jobs, self.n_jobs)) as results:
                collected = batch.collect(lambda _, array: np.copyto(array, next(results)), out)
        next(jobs, None)  # which ends the fitting, and issues its warnings
        warn(notes)
        return collected


def plain_ranges(ranges: Sequence[DataRange]) -> list[tuple[Any, ...]]:
    """Return the distinct data ranges as tuples, so that a pickle names no private class."""
    return [tuple(data_range) for data_range in dict.fromkeys(ranges)]


def _for_tables(wrapped: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(plain)
    def method(self: ColorEstimator, X: Any, *args: Any, **options: Any) -> Any:
        has_rows = is_table(X, self.channel_axis, self.image_shape)
        return (wrapped if has_rows else plain)(self, X, *args, **options)

    return method
