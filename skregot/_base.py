"""What the estimators have in common: the handling of their input and of fitted state."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from skregot._containers import CLUSTERER_HINT, Batch, as_batch
from skregot._utils._threads import check_n_jobs
from skregot.color._map import ColorMap
from skregot.color._palette import check_channels
from skregot.color._scale import Scale, check_range

# Stored in every fitted estimator. Raise it, and migrate in __setstate__, if the state changes.
_STATE_FORMAT = 1
# With routing on, Pipeline.score passes sample_weight=None and fails unless a step knows the name.
UNWEIGHTED_SCORE = {"sample_weight": None}


class ColorEstimator(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Base class of the transformers from pictures to pictures."""

    data_range: Any
    n_jobs: int | None
    random_state: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state_format")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_state_format", _STATE_FORMAT) > _STATE_FORMAT:
            raise ValueError("This estimator was saved by a newer skregot. Upgrade skregot.")
        super().__setstate__(state)

    def _draw_seed(self) -> int:
        state = check_random_state(self.random_state)
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(state.randint(2**31 - 1))

    def _read_for_fit(self, X: Any, groups: Any = None) -> tuple[Batch, list[Scale]]:
        check_n_jobs(self.n_jobs)
        batch = as_batch(X, groups=groups)
        scales = batch.scales(check_range(self.data_range, "data_range"), self.n_jobs)
        if batch.is_table and _looks_like_distances(X, batch.pictures[0].data):
            raise ValueError(f"X looks like the output of a clusterer. {CLUSTERER_HINT}")
        return batch, scales

    def _finish_fit(self, X: Any, batch: Batch, scale: Scale, seed: int) -> None:
        """Record the input. Called last, so that a fit that fails leaves the old one whole."""
        validate_data(self, X if batch.is_table else np.empty((1, 1)), skip_check_array=True)
        self.n_features_in_ = batch.n_channels
        self.data_range_ = scale.low, scale.high
        self._scale: tuple[Any, ...] = tuple(scale)
        self._range_given = check_range(self.data_range, "data_range") is not None
        self._seed = seed
        self._state_format = _STATE_FORMAT

    def _read(
        self, X: Any, groups: Any = None, *, as_fitted: bool = True
    ) -> tuple[Batch, list[Scale]]:
        """Check input against the fit. Unless `as_fitted`, its images stand on their own."""
        check_is_fitted(self)
        check_n_jobs(self.n_jobs)
        batch = as_batch(X, groups=groups)
        if batch.is_table:
            validate_data(self, X, reset=False, skip_check_array=True)
        expected = self.n_features_in_
        for picture in batch.pictures:
            if as_fitted and picture.n_channels != expected:
                raise ValueError(
                    f"{picture.name} has {picture.n_channels} colour channels, but "
                    f"{type(self).__name__} was fitted on {expected}. Convert it, or fit on it."
                )
            check_channels(picture.name, picture.n_channels, "the fitted palette", expected)
        given = self.data_range_ if self._range_given else None
        return batch, batch.scales(given, self.n_jobs, Scale(*self._scale) if as_fitted else None)

    def _recolor(
        self,
        batch: Batch,
        scales: Sequence[Scale],
        maps: Sequence[ColorMap],
        out: NDArray | None = None,
    ) -> Any:
        def fill(index: int, result: NDArray) -> None:
            maps[index].apply(batch.pictures[index], scales[index], result, self.n_jobs)

        return batch.collect(fill, out)


def _looks_like_distances(X: Any, table: NDArray) -> bool:
    """Recognise the output of a clusterer's transform, which would pass for many channels.

    Squared distances from colours to any number of centres span only five dimensions, while
    the distances themselves span them all.
    """
    names = [str(name) for name in getattr(X, "columns", ())]
    if names and all(name.endswith(f"kmeans{k}") for k, name in enumerate(names)):
        return True
    if table.shape[1] <= 5 or table.dtype.kind != "f":
        return False
    rows = np.nan_to_num(table[:: len(table) // 512 + 1].astype(float), posinf=0, neginf=0)
    if len(rows) <= 5 or rows.min() < 0:
        return False
    plain, squared = (np.linalg.svd(rows**power, compute_uv=False) for power in (1, 2))
    return bool(squared[5] < 1e-6 * squared[0] and plain[5] > 1e-3 * plain[0])
