"""The estimator that transfers a reference's colours, by palettes or by pixel correspondences."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import metadata_routing
from sklearn.utils.validation import check_is_fitted

from skregot._array_transfer import (
    PerImageTransfer,
    fit_arrays,
    fit_reference,
    population_maps,
    uniform_reference,
)
from skregot._base import plain_ranges
from skregot._dataset_base import DatasetEstimator
from skregot._fit._config import Colors, FitConfig, Reference
from skregot._fit._parameters import (
    Align,
    InterpolationName,
    KappaOption,
    MassName,
    MatchName,
    RangeOption,
)
from skregot._fit._parameters import TransferParameters as _Defaults
from skregot._fit._warnings import LOCAL_NOT_FITTED, nan_warnings
from skregot._input._containers import Batch, PicturesWithRanges, keeps_container
from skregot._input._datasets import images_to_read, is_dataset, need_own_maps
from skregot._input._reference import (
    ShortRepr,
    ranges_of_both,
    reference_from_y,
    reference_in_fitted_ranges,
    unpack_reference,
)
from skregot._input._shapes import check_image_shape
from skregot._match.pairs._fitters import check_any_shared, unmatched_warnings
from skregot._match.palette._transport import inverse_map
from skregot._numba._scope import compute_scope
from skregot._scoring import (
    ScoreParts,
    describe_reference,
    distance_to_palette,
    distance_to_range,
    paired_score_parts,
    palette_score_parts,
    range_of,
    thinned,
    unordered,
)
from skregot._utils._checks import LUT_SIZE, SolverName, check_flag
from skregot._utils._messages import warn
from skregot.color._data_range import DataRange
from skregot.color._map import ColorMap, lattice_cache_of
from skregot.color._palette import Palette
from skregot.transport._solve import warn_if_short

# The attributes that are None with `per_image`.
_OF_ONE_MAP = (
    *("source_palette_", "source_masses_", "plan_", "displacements_", "energy_", "lower_bound_"),
    *("gap_", "converged_", "history_", "overlap_", "_pair_noise", "_gain_field"),
)


class RegularizedOTColorTransfer(DatasetEstimator):
    """Give pictures the colours of a reference, without amplifying their noise.

    `fit` reduces the source to a palette, and finds how far each of its colours moves. By default
    that is by :func:`solve_transport` to the reference's palette. `transform` extends the
    displacements to every pixel.

    X is pixels (n, d), an image (H, W, d), a list or 4-D array of images, a PIL image or a
    DataFrame. The fourth channel of an image is alpha, unless it is plainly data. Masked and fully
    transparent pixels and black borders do not shape a palette.

    In front of a classifier, it needs only the `reference`, such as a few of the training images.
    Most other jobs need only `reference`, `match` and `strength`, or one of :data:`PRESETS`.

    Parameters
    ----------
    reference : image, pixels or "uniform", default=None
        The picture to take colours from. "uniform" equalises the histogram instead. If None, pass
        the reference to `fit` as y.
    match : {"palette", "population", "auto", "content", "overlap", "pixels", "range"}, default=None
        What the pictures have in common. None is "population" for a *dataset*, which is images with
        labels as y, with `image_shape` or with `groups`. Otherwise it is "palette".

        - "palette": nothing. The source takes the reference's colours, in its proportions.
        - "population": their kind, though each shows things of its own. Only a plausible change of
          camera or stain is removed. The reference may be one image or thousands.
        - "auto": the place. It takes the first of the next three that applies, "population" for a
          dataset, or "palette" for tables.
        - "pixels": the whole view, at any size. The rows of two tables are paired in order.
        - "overlap": part of a view, which is found by keypoints.
        - "content": the same kinds of thing, which are recognised by texture and colour.
        - "range": the same colours in other proportions, after a moderate change. It is for stains,
          MRI and tables, and not for photographs.

        "auto", "pixels", "overlap" and "content" *pair pixels*: they fit to correspondences.
        Only "palette" solves the paper's plan. With the others, setting `align`, `mass`, `p`, `q`,
        `n_neighbors`, `tol`, `solver` or `max_iter` has no effect, and gives a warning. So does
        `kappa`, except by "population".
    per_image : {"auto", True, False}, default="auto"
        If True, `fit` learns only the reference, and `transform` fits a separate map for each
        image or group. A table of pixels is one image. No one map is kept, so the attributes of the
        source and the plan are None, `n_iter_` is 1, and `inverse_transform` and `to_lut` raise an
        error. "auto" is True for a dataset, and for several exposures of one view. Tiles of one
        picture and frames of one shot share a map.
    strength : float, default=1.0
        The fraction of the change to apply. Changing it needs no new fit, and nor does changing
        `regrain`, `lightness` or `interpolation`.
    kappa : "auto", float or four floats, default="auto"
        (kx, Kx, ky, Ky): the least and the most that each source colour sends and each
        reference colour receives, relative to its mass. A number k means (1, 1, 0, k).
        (1, 1, 1, 1) matches the palette strictly; looser bounds keep things their own hue.
        "auto" is (1, 1, 0.8, 1.08) by palette. By population it bounds nothing, and only ky and Ky
        can be set.
    lam : float or pair of floats, default=1e-2
        The smoothness of the map, under every `match`. By palette it is the weight of the plan's
        penalty, (lam_x, lam_y), and a number means (lam, 0). Under any other, the map is visibly
        smoother at 0.1, and nearly affine at 1. By population, that leaves only gains.
    regrain : float, default=0
        How much of the source's own fine detail to restore; 1 is the usual amount. It needs a
        pixel's neighbours, so tables of pixels, LUTs and `score` go without it.
    local : float, default=0
        1 adds a smooth gain field, which corrects vignetting and haze, and less adds a fraction of
        it. It needs images with a view in common, and is stretched over every image that is
        transformed. Tables and LUTs go without it. It can be lowered after `fit`.

    Other Parameters
    ----------------
    lightness : float, default=1
        The fraction of the change in lightness to apply. 0 changes colour only, and gives up
        chroma where the gamut demands it. For grey and RGB.
    background : "white", "black", a colour or a list of them, default=None
        Colours that are left out of both palettes, and left as they are.
    channel_axis : int or None, default=-1
        The axis of X and of the reference that holds the channels. None is grey, with no such
        axis. With -1, an array whose last axis looks spatial is refused.
    image_shape : tuple of int, default=None
        If given, each row of a table is one flattened image of this shape, and comes back as a
        row. Two numbers mean grey, and one may be -1. The reference is an image, or such rows.
    data_range : "auto", float or pair of floats, default="auto"
        The maximum, or the minimum and maximum, of X. With "auto", data of one kind of dtype are
        in one unit, and between kinds the depth and the sign are read from the values.
    reference_range : None, "auto", float or pair of floats, default=None
        The same for the reference. If None, a reference with X's kind of dtype takes `data_range`.
        Any other takes `data_range` or "auto", whichever suits its values.
    align : {"auto", True, False}, default="auto"
        Take out the global change, such as exposure or white balance, and transport what is
        left. "auto" is True, except for plain transport (``lam=0`` with a strict `kappa`) and
        for ``mass="uniform"``.
    n_colors : int, default=400
        The most colours in each palette, up to 4096. Ignored if `quantizer` is given.
    quantizer : clusterer, default=None
        Any estimator with ``cluster_centers_``, such as ``KMeans(400)``. A clone is fitted to
        each picture, or to X alone if `match` pairs pixels. None is a fast k-means of the
        package's own.
    mass : {"counts", "uniform"}, default="counts"
        Whether a palette colour weighs as its pixels do, or all weigh the same as in the paper.
    interpolation : {"smooth", "nearest"}, default="smooth"
        "smooth" is continuous. "nearest" is the paper's: each pixel moves as its nearest
        palette colour does.
    p, q : {1, 2}, default=2
        The penalty: (2, 2) is Sobolev, (1, 1) anisotropic and (1, 2) isotropic total variation.
    n_neighbors : int, default=4
        The number of edges from each palette colour.
    tol : float, default=1e-2
        The relative gap at which the solver stops.
    solver, max_iter, verbose
        As in :func:`solve_transport`. With `per_image`, ``verbose=1`` shows a progress bar.
    n_jobs : int, default=None
        The number of threads. None is every core, or one inside a worker thread or process. With
        `per_image`, the number of images at once, through joblib, where None is usually one.
    random_state : int, RandomState or None, default=0
        Picks the sample of pixels, and seeds a `quantizer` that has no seed.

    Attributes
    ----------
    source_palette_, reference_palette_ : ndarray of shape (n, d) and (m, d)
        The palettes before any alignment, with the data range as [0, 1]. If `match` pairs pixels,
        the reference's has the mean of each source colour's pairs. By population, both have a
        colour for each component of its mixture.
    source_masses_, reference_masses_ : ndarray of shape (n,) and (m,)
        Their masses, each summing to n. With ``match="range"``, they are not pixel counts:
        each mode of a palette weighs about the same.
    plan_ : scipy.sparse.csr_array of shape (n, m)
        The transport plan. With `align`, it and its certificate are for the aligned source
        palette, with both palettes scaled to a standard spread. Where none is solved, it couples
        each source colour with its pairs' mean or, by "range", with the colour nearest its result.
    displacements_ : ndarray of shape (n, d)
        How far each source colour moves in all, alignment included.
    energy_, lower_bound_, gap_ : float
        The plan's energy, a bound below the optimum, and their difference over the energy. Where
        no plan is solved, the energy is the coupling's cost, and the other two are NaN.
    converged_ : bool
        Whether the gap is within `tol`, and True where no plan is solved.
    n_iter_ : int
        The solver's iterations, or 1 where no plan is solved.
    history_ : ndarray of shape (n_checks, 3)
        The iteration, the energy and the lower bound at each of the solver's checks.
    match_ : str
        `match`, or what None or "auto" chose. With `per_image` and no dataset, it stays "auto", and
        each image chooses.
    per_image_ : bool
        `per_image`, or what "auto" chose.
    kappa_ : four floats
        The bounds (kx, Kx, ky, Ky) that `kappa` stands for.
    overlap_ : float or None
        The fraction of X's frame that the reference shows too, averaged over several images. It
        is 1 for "pixels", 0 for "content", and None unless `match` pairs pixels.
    data_range_ : pair of floats
        The values of X that stand for 0 and 1.
    n_features_in_ : int
        The number of colour channels, d, or with `image_shape` the length of a row.
    feature_names_in_ : ndarray of str
        The column names, if X had any.

    References
    ----------
    S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport",
    SIAM Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_images
    >>> from skregot import RegularizedOTColorTransfer
    >>> china, flower = load_sample_images().images
    >>> result = RegularizedOTColorTransfer(flower).fit_transform(china)
    >>> result.shape, result.dtype
    ((427, 640, 3), dtype('uint8'))
    """

    __metadata_request__transform: ClassVar = {"out": metadata_routing.UNUSED}

    reference: Any
    per_image: bool | Literal["auto"] = False
    _per_image: dict[str, Any] | None
    _target_quantiles: NDArray | None
    _declared = _Defaults
    _array_defaults: ClassVar = DatasetEstimator._array_defaults | {"per_image": False}

    def __init__(
        self,
        reference: Any = None,
        *,
        match: MatchName | None = None,
        per_image: bool | Literal["auto"] = "auto",
        strength: float = _Defaults.strength,
        kappa: KappaOption = _Defaults.kappa,
        lam: float | Sequence[float] = _Defaults.lam,
        regrain: float = _Defaults.regrain,
        local: float = _Defaults.local,
        lightness: float = _Defaults.lightness,
        background: Any = _Defaults.background,
        channel_axis: int | None = -1,
        image_shape: Sequence[int] | None = None,
        data_range: RangeOption = _Defaults.data_range,
        reference_range: RangeOption | None = _Defaults.reference_range,
        align: Align = _Defaults.align,
        n_colors: int = _Defaults.n_colors,
        quantizer: Any = _Defaults.quantizer,
        mass: MassName = _Defaults.mass,
        interpolation: InterpolationName = _Defaults.interpolation,
        p: int = _Defaults.p,
        q: int = _Defaults.q,
        n_neighbors: int = _Defaults.n_neighbors,
        tol: float = _Defaults.tol,
        solver: SolverName = _Defaults.solver,
        max_iter: int | None = _Defaults.max_iter,
        verbose: int = _Defaults.verbose,
        n_jobs: int | None = _Defaults.n_jobs,
        random_state: Any = _Defaults.random_state,
    ) -> None:
        self._keep(locals())

    @compute_scope()
    def fit(self, X: Any, y: Any = None, groups: ArrayLike | None = None) -> Self:
        """Learn one map from X's colours to the reference's. With `per_image`, learn no map yet.

        Parameters
        ----------
        X : pixels, image or images
            The source. With `per_image`, only its range is learnt, and the map of any group.
        y : labels, pixels, image or images, default=None
            The reference if `reference` is None. If `match` pairs pixels, it has one image for each
            of X's, or one for all. Labels only say that X is a dataset.
        groups : array-like of shape (n_images,), default=None
            The camera or site of each image. A group's images are pooled, and get one map. A table
            of pixels ignores it.

        Returns
        -------
        self
        """
        config = self._config(self._draw_seed())
        per_image = check_flag(self.per_image, "per_image", ("auto",))
        batch = self._unpack_for_fit(X)
        reference = self._choose_reference(y, batch, per_image is True)
        unpacked = self._unpack_reference(reference, batch, config.parameters)
        is_of_dataset = is_dataset(batch, y, groups, self.image_shape)
        if unpacked and is_of_dataset:
            config = self._for_dataset(config)
        parameters = config.parameters
        has_several_references = unpacked is not None and len(unpacked.pictures) > 1
        if per_image == "auto" and parameters.is_paired and has_several_references:
            per_image = False  # the images are paired with references of their own
        elif per_image == "auto" and is_of_dataset:
            per_image = True
        labels = self._group_labels(batch, groups, bool(per_image) and not parameters.is_paired)
        if per_image and is_of_dataset:
            read, _ = images_to_read(batch, np.ones(len(batch.pictures)), labels, config.seed)
            batch = batch.only(read)
            labels = None if labels is None else labels[read]
        measured = None
        if unpacked:
            batch.mask_borders()
            ranges, reference_ranges = ranges_of_both(
                batch, unpacked, parameters, per_image is True
            )
            measured = unpacked.with_ranges(reference_ranges)
            warn(nan_warnings(batch.pictures))
        else:
            ranges = self._ranges_alone(batch)
            reference_ranges = []
        if per_image == "auto":
            may_be_volume = batch.n_channels == 1 and not batch.is_list
            per_image = not may_be_volume and need_own_maps(batch.with_ranges(ranges))
        if not unpacked or unpacked.has_tables or batch.has_tables:
            config = config.without_images()
            parameters = config.parameters
        self._warn_of_unused_parameters(
            parameters, [*ranges, *reference_ranges], is_uniform=not measured
        )
        target = measured or uniform_reference(parameters.n_colors, batch.n_channels)
        if per_image:
            sample = self._fit_reference(config, batch, ranges, reference, target)
        else:
            sample = self._fit_map(config, batch.with_ranges(ranges), target)
        # Described only if a score is asked for.
        self._target_quantiles = None
        self._reference_sample = unordered(thinned(sample).astype(np.float32))
        self._reference_data_ranges = plain_ranges(reference_ranges)
        self.per_image_ = per_image
        self.kappa_ = config.settings.kappa
        self._finish_fit(X, batch, ranges, config.seed, config.aligns)
        self._fit_groups(batch.with_ranges(ranges), labels)
        return self

    @keeps_container
    def fit_transform(self, X: Any, y: Any = None, groups: ArrayLike | None = None) -> Any:
        """Fit, and return X recoloured."""
        return self.fit(X, y, groups).transform(X, groups=groups)

    @keeps_container
    @compute_scope()
    def transform(self, X: Any, out: NDArray | None = None, groups: ArrayLike | None = None) -> Any:
        """Recolour X by the fitted map or, with `per_image`, each image by a map of its own.

        Without `regrain` or `local`, a map's result for a pixel depends on its colour alone.

        Parameters
        ----------
        X : pixels, image or images
            With the colour channels seen in `fit`.
        out : ndarray, default=None
            Where to write the result, such as a memmap for an image larger than memory.
        groups : array-like of shape (n_images,), default=None
            The camera or site of each image. A group that `fit` saw gets the map that was found
            then, and any other gets one from its images here. Without it, each image gets its own.

        Returns
        -------
        The shape, dtype and scale of X. A PIL image or a list comes back as one.
        """
        check_is_fitted(self)
        if self._per_image:
            batch, images, transfer = self._read_each(X)
            if maps := self._streamed_maps(batch, images, groups):
                return self._recolor(batch, images.ranges, maps, out)
            results = transfer.recolored(images)
            collected = batch.collect(lambda _, array: np.copyto(array, next(results)), out)
            next(results, None)  # which issues the warnings
            return collected
        batch, ranges = self._read(X)
        self._group_labels(batch, groups, can_pool=False)
        return self._recolor(batch, ranges, self._in_profiles(self._map(), batch), out)

    @keeps_container
    @compute_scope()
    def inverse_transform(self, X: Any) -> Any:
        """Map the reference's colours back to the source's.

        This undoes `transform` only roughly, since a map may merge colours. X is read in the
        source's range or, if it has the reference's dtype instead, in the reference's.
        """
        self._check_has_map("inverse_transform")
        is_stated = self._stated_range or self._parameters().reference_range
        batch, ranges = self._read(X, known=self._fitted_reference_ranges() if is_stated else ())
        target = Palette(self.reference_palette_, self.reference_masses_)
        back = inverse_map(self._map(), self.plan_, target)
        return self._recolor(batch, ranges, self._in_profiles(back, batch))

    def score(self, X: Any, y: Any = None, groups: ArrayLike | None = None) -> float:
        """Rate the map on pixels that it may not have seen; higher is better.

        The score weighs the result's palette distance from the reference against the map's
        roughness, and 0 is perfect. `y` is ignored. That suits a borrowed look; for two shots of
        one place, search with :func:`skregot.metrics.correspondence_scorer`.

        If `match` pairs pixels, X is paired with the reference, or with `y`, as in `fit`. The
        score is then minus the root mean square error in 8-bit levels, over the inlier pairs.
        With `per_image`, both parts are averaged over the images, each under its own map.
        """
        return self._score_parts(X, y, groups).score()

    @compute_scope()
    def to_lut(self, size: int = LUT_SIZE) -> NDArray:
        """Tabulate the map, for :func:`skregot.io.write_cube`.

        Parameters
        ----------
        size : int, default=33
            The number of nodes along each axis, from 2 to 256.

        Returns
        -------
        ndarray of shape (size, size, size, 3), or (size, 1) for a grey source
            ``lut[r, g, b]`` is the result for ``(r, g, b) / (size - 1)``, in [0, 1].
        """
        self._check_has_map("to_lut")
        return self._luts([self._map()], size)[0]

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        shown = copy.copy(self)
        if not isinstance(self.reference, str | ShortRepr | None):
            shown.reference = ShortRepr(self.reference)
        return BaseEstimator.__repr__(shown, N_CHAR_MAX)

    def _fit_map(
        self, config: FitConfig, source: PicturesWithRanges, target: PicturesWithRanges | Reference
    ) -> NDArray:
        """Fit and store one map, and return a sample of the reference."""
        fit = fit_arrays(config, source, target)
        check_any_shared(fit.outcomes)
        warn(unmatched_warnings(fit.outcomes) + fit.notes)
        warn_if_short([fit.result], config.settings)

        n = len(fit.color_map.colors)
        self.source_palette_ = fit.color_map.colors
        self.source_masses_ = n * fit.color_map.masses
        self.displacements_ = fit.color_map.displacements
        self._pair_noise = fit.color_map.pair_noise
        self._gain_field = fit.color_map.gain_field
        self.reference_palette_ = fit.target.colors
        self.reference_masses_ = n * fit.target.masses
        self.plan_ = fit.result.plan
        self.energy_ = fit.result.energy
        self.lower_bound_ = fit.result.lower_bound
        self.gap_ = fit.result.gap
        self.converged_ = fit.result.converged
        self.n_iter_ = fit.result.n_iter
        self.history_ = fit.result.history
        fractions = [outcome.fraction for outcome in fit.outcomes]
        self.overlap_ = float(np.mean(fractions)) if fractions else None
        self.match_ = fit.match
        self._per_image = self._population = None
        return fit.reference_sample

    def _fit_reference(
        self,
        config: FitConfig,
        batch: Batch,
        ranges: list[DataRange],
        reference: Any,
        measured: PicturesWithRanges | Reference,
    ) -> NDArray:
        """Store what a map for each image needs of the reference, and return a sample of it."""
        parameters = config.parameters
        target, sample, _, population = fit_reference(
            config, batch.with_ranges(ranges), measured, batch.n_channels
        )
        colors, masses = target.palette
        for name in _OF_ONE_MAP:
            setattr(self, name, None)
        self.reference_palette_ = colors
        self.reference_masses_ = len(colors) * masses
        self.n_iter_ = 1
        self.match_ = parameters.match
        self._population = population and tuple(population)
        kept = copy.deepcopy(reference) if parameters.is_paired else None
        self._per_image = {"masses": masses, "reference": kept, "icc": target.icc}
        return sample

    def _per_image_config(self) -> FitConfig:
        """Return the configuration of each image's own fit, which keeps the `match` of `fit`."""
        return FitConfig(replace(self._config().parameters, match=self.match_), self._seed)

    def _read_each(self, X: Any) -> tuple[Batch, PicturesWithRanges, PerImageTransfer]:
        assert self._per_image
        batch, ranges = self._read(X, for_new_maps=True, each_alone=True)
        config = self._per_image_config()
        parameters = (config.without_images() if batch.has_tables else config).parameters
        target: Reference | PicturesWithRanges
        if parameters.is_paired:
            target = self._reference_after_fit(self._per_image["reference"], batch, parameters)
        else:
            target = self._fitted_reference()
        transfer = PerImageTransfer(FitConfig(parameters, config.seed), target)
        return batch, batch.with_ranges(ranges), transfer

    def _streamed_maps(
        self, batch: Batch, images: PicturesWithRanges, groups: Any
    ) -> Iterable[ColorMap] | None:
        """Return each image's map, or None if workers had better fit and recolour whole images."""
        assert self._per_image
        labels = self._group_labels(batch, groups, can_pool=self._per_image["reference"] is None)
        if labels is not None:
            return self._maps_by_group(images, labels)
        return self._pooled_maps([*images.one_by_one()]) if self._population else None

    def _fitted_reference(self) -> Reference:
        assert self._per_image
        palette = Palette(self.reference_palette_, self._per_image["masses"])
        colors = Colors("The reference", palette, self._per_image.get("icc"))
        return Reference(colors, palette.colors, population=self._fitted_population())

    def _pooled_maps(self, pools: Sequence[PicturesWithRanges]) -> Iterable[ColorMap]:
        config = self._per_image_config()
        reference = self._fitted_reference()
        if self._population:
            return population_maps(config, pools, reference, self._fitted_background())
        return PerImageTransfer(config, reference).maps_of(pools)

    def _check_has_map(self, purpose: str) -> None:
        check_is_fitted(self)
        if self._per_image:
            raise ValueError(
                f"{purpose} needs one map, and with per_image each image has its own, which "
                "is not kept. Fit on the image in question with per_image=False."
            )

    def _map(self) -> ColorMap:
        source = Palette(self.source_palette_, self.source_masses_ / len(self.source_masses_))
        color_map = self._config().color_map(source, self.displacements_)
        is_unfitted = self._gain_field is None and self.match_ != "content"
        if color_map.local and is_unfitted and not color_map.is_identity:
            warn([LOCAL_NOT_FITTED])
        return color_map._replace(
            aligned=self._aligned,
            background=self._fitted_background(),
            pair_noise=self._pair_noise,
            gain_field=self._gain_field,
            cache=lattice_cache_of(self),
        )

    @compute_scope()
    def _score_parts(self, X: Any, y: Any = None, groups: Any = None) -> ScoreParts:
        check_is_fitted(self)
        if self._per_image:
            batch, images, transfer = self._read_each(X)
            if maps := self._streamed_maps(batch, images, groups):
                return palette_score_parts(images, list(maps), self._distance())
            return transfer.score_parts(images, self._distance())
        batch, ranges = self._read(X)
        parameters = self._config().parameters
        by_palette = parameters.match == "auto" and (batch.has_tables or self.match_ == "palette")
        if parameters.is_paired and not by_palette:
            reference = self._reference_after_fit(
                self._choose_reference(y, batch), batch, parameters
            )
            return paired_score_parts(parameters, batch.with_ranges(ranges), reference, self._map())
        maps = self._in_profiles(self._map(), batch)
        return palette_score_parts(batch.with_ranges(ranges), maps, self._distance())

    def _distance(self) -> Callable[[NDArray], float]:
        """Return the function that rates a sample (n, d) of a result against the reference."""
        d = self._n_channels
        quantiles = self._target_quantiles
        if quantiles is None:
            if self.match_ in ("range", "population"):
                return partial(distance_to_range, range_of(self._reference_sample.astype(float), d))
            quantiles = describe_reference(self._reference_sample, d)
        return partial(distance_to_palette, quantiles, d)

    def _migrate(self, state: dict[str, Any]) -> dict[str, Any]:
        state = super()._migrate(state)
        if state.get("_reference_sample") is not None:  # before format 6, in raster order
            state["_reference_sample"] = unordered(state["_reference_sample"])
        return state

    def _added_since_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        return {
            "match_": state.get("match", "palette"),
            "overlap_": None,
            "_gain_field": None,
            "_pair_noise": 0.0,
            "_per_image": None,
            "_reference_data_ranges": [],
            "_reference_sample": None,
        }

    def _added_in_format_7(self, state: dict[str, Any]) -> dict[str, Any]:
        return super()._added_in_format_7(state) | {"per_image_": bool(state["_per_image"])}

    def _choose_reference(self, y: Any, source: Batch, per_image: bool = False) -> Any:
        return reference_from_y(y, source, per_image) if self.reference is None else self.reference

    def _unpack_reference(
        self, reference: Any, source: Batch, parameters: _Defaults
    ) -> Batch | None:
        shape = check_image_shape(self.image_shape)
        return unpack_reference(reference, self._reference_name(), source, shape, parameters.match)

    def _reference_after_fit(
        self, reference: Any, source: Batch, parameters: _Defaults
    ) -> PicturesWithRanges:
        unpacked = self._unpack_reference(reference, source, parameters)
        assert unpacked  # "uniform" is refused with pairs
        return reference_in_fitted_ranges(unpacked, parameters, self._fitted_reference_ranges())

    def _fitted_reference_ranges(self) -> list[DataRange]:
        return [DataRange(*data_range) for data_range in self._reference_data_ranges]

    def _reference_name(self) -> str:
        return "The reference" if self.reference is not None else "The reference y"
