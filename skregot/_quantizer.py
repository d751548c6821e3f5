"""The estimator that reduces images to a palette, for use in a Pipeline."""

from typing import Any, ClassVar, Self

import numpy as np

from skregot._base import ColorEstimator
from skregot._fit._parameters import PaletteParameters as _Defaults
from skregot._fit._parameters import RangeOption
from skregot._input._containers import keeps_container
from skregot._numba._scope import compute_scope
from skregot.color._map import ColorMap
from skregot.color._palette import find_palette, require_colors, sample_colors


class ColorQuantizer(ColorEstimator):
    """Replace each pixel by the nearest colour of a learnt palette.

    A clusterer's own ``transform`` returns distances. This returns colours, so it can stand
    before a transfer or a normaliser in a Pipeline.

    Parameters
    ----------
    n_colors : int, default=400
        The most colours in the palette, up to 4096. Ignored if `quantizer` is given.
    quantizer : clusterer, default=None
        Any estimator with ``cluster_centers_``, such as ``KMeans(400)``. A clone is fitted.
        None is a fast k-means of the package's own.
    data_range, channel_axis, n_jobs, random_state
        As in :class:`RegularizedOTColorTransfer`.

    Attributes
    ----------
    palette_ : ndarray of shape (n, d)
        The colours, with the data range as [0, 1].
    masses_ : ndarray of shape (n,)
        The fraction of the pixels that each colour stands for.
    data_range_ : pair of floats
        The values that stand for 0 and 1.
    n_features_in_ : int
        The number of colour channels.
    feature_names_in_ : ndarray of str
        The column names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from skregot import ColorQuantizer
    >>> pixels = np.array([[10], [12], [200], [204]], dtype=np.uint8)
    >>> ColorQuantizer(2).fit_transform(pixels).ravel().tolist()
    [11, 11, 202, 202]
    """

    _declared = _Defaults
    _array_defaults: ClassVar = {"channel_axis": -1}

    def __init__(
        self,
        n_colors: int = _Defaults.n_colors,
        *,
        quantizer: Any = _Defaults.quantizer,
        data_range: RangeOption = _Defaults.data_range,
        channel_axis: int | None = -1,
        n_jobs: int | None = _Defaults.n_jobs,
        random_state: Any = _Defaults.random_state,
    ) -> None:
        self._keep(locals())

    @compute_scope()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn one palette from pixels, an image or several images. `y` is ignored."""
        parameters = self._parameters()
        seed = self._draw_seed()
        batch = self._unpack_for_fit(X)
        ranges = self._ranges_alone(batch)
        self._warn_of_unused_parameters(self._parameters(), ranges)
        sample = require_colors(sample_colors(batch.pictures, ranges, seed), "X")
        self.palette_, self.masses_ = find_palette(
            sample, parameters.n_colors, parameters.quantizer, seed
        )
        self._finish_fit(X, batch, ranges, seed)
        return self

    @keeps_container
    @compute_scope()
    def transform(self, X: Any) -> Any:
        """Return X, with its shape, dtype and scale, in the palette's colours."""
        batch, ranges = self._read(X)
        snap = ColorMap(self.palette_, self.masses_, np.zeros_like(self.palette_), "snap")
        return self._recolor(batch, ranges, self._in_profiles(snap, batch))
