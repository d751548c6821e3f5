"""The estimator that normalises a set of images, over the strategies in `_match.strategies`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from skregot._dataset_base import DatasetEstimator
from skregot._fit._config import FitConfig
from skregot._fit._parameters import (
    Align,
    InterpolationName,
    KappaOption,
    MassName,
    MatchName,
    RangeOption,
)
from skregot._fit._parameters import NormalizerParameters as _Defaults
from skregot._fit._warnings import LOCAL_NOT_FITTED
from skregot._input._arrays import ArrayFrame, ArrayLoader, array_frames
from skregot._input._containers import Batch, PicturesWithRanges, keeps_container
from skregot._input._datasets import images_to_read, is_dataset
from skregot._match._choice import choose_strategy
from skregot._match.mosaic._kept import kept_descriptor, kept_state
from skregot._match.strategies._base import Member, MosaicState, Strategy, Target
from skregot._match.strategies._mosaic import FittedMosaic
from skregot._numba._scope import compute_scope
from skregot._scoring import (
    ScoreParts,
    describe_pooled,
    describe_set,
    distance_to_palette,
    distance_to_range,
    palette_score_parts,
    seam_score_parts,
)
from skregot._utils._checks import LUT_SIZE, SolverName, check_weights
from skregot._utils._messages import listed, warn
from skregot.color._data_range import OVERSHOOT, DataRange
from skregot.color._map import ColorMap
from skregot.color._palette import Palette


class OTBarycenterNormalizer(DatasetEstimator):
    """Map a set of pictures to one common palette, their barycenter.

    `fit` finds the barycenter with :func:`solve_barycenter`. `transform` gives each image a map
    of its own to it, whether or not `fit` saw that image.

    A *dataset* is images with labels as y, with `image_shape` or with `groups`. By default its
    barycenter is a population, and each image loses only what sets its camera apart from the mean
    camera. `fit` reads a few dozen of its images, however many there are.

    With ``match="range"``, the common palette has the colour modes of all the pictures, in their
    mean stain. If `match` pairs pixels, pictures are compared where they overlap instead. Each goes
    to the barycenter of its neighbours, and the set keeps its mean colour and contrast.

    X is a list of images of any sizes, a 4-D stack, or a table of pixels with `groups` naming
    each row's image. A table without groups is one image, unless `image_shape` is given.

    Most jobs need only `match`, and `weights` to choose whose colours are kept.

    Parameters
    ----------
    match : {"palette", "population", "auto", "content", "overlap", "pixels", "range"}, default=None
        What the pictures have in common, as in :class:`RegularizedOTColorTransfer`. Use "auto" for
        one place, "palette" to give unrelated pictures one look, "population" for pictures of one
        kind, and "range" for stains and MRI. None and "auto" are "population" for a dataset, and
        None is otherwise "palette".

        "auto" links pictures by "pixels" or "overlap", and joins the rest by "content". Those four
        pair pixels. For tables, "auto" is "palette". Only "palette" solves the paper's plans, so
        with the others, setting a parameter of the plan gives a warning.
    weights : array-like of shape (n_images,) or (n_groups,), default=None
        How much each image given to `fit` shapes the result; equal if None. (1, 0, 0) leaves the
        first as it is. With `groups`, there is one for each group, in sorted order.
    subsample : int, default=None
        At most this many images shape the barycenter, so that its time and memory do not grow with
        the set. None is 64 for a dataset, and otherwise all. A population has at most 64.
        `random_state` picks them, in proportion to `weights`. Every image still gets a map. It has
        no effect with `window`, or if `match` pairs pixels.
    window : int, default=None
        If given, the images are frames in order, and each goes to the barycenter of this many
        neighbours in time: flicker goes and slow change stays. That is found channel by channel
        and in closed form, so the parameters of palettes, plans and the solver have no effect,
        and setting one gives a warning.
    local : float, default=0
        1 adds a smooth gain field, which corrects vignetting and patchy flicker, and less adds a
        fraction of it. It needs images with a view in common, or a `window`. LUTs go without it. It
        can be lowered after `fit`.
    strength : float, default=1.0
        The fraction of the change to apply. It can be set after `fit`.
    kappa : "auto", float or four floats, default="auto"
        k, which means (1, 1, 0, k), or (kx, Kx, ky, Ky). The barycenter uses k = Ky, and the
        final maps use all four. Above 1, each image keeps more of the colours that are its own.
        "auto" is 1 by palette, and bounds nothing by population.
    lam : float or pair of floats, default=1e-4
        The smoothness of the maps: lam_x or (lam_x, lam_y). The barycenter uses lam_x, and the
        final maps use both. If `match` is not "palette", only lam_x counts, and at 1 the maps are
        nearly affine.

    Other Parameters
    ----------------
    regrain, lightness, background, channel_axis, image_shape, data_range
        As in :class:`RegularizedOTColorTransfer`.
    align, n_colors, quantizer, mass, interpolation, p, q, n_neighbors
        As in :class:`RegularizedOTColorTransfer`.
    tol : float, default=1e-2
        As in :func:`solve_barycenter`. The rounds converge slowly with `kappa` above 1, without
        `align`, or if `match` pairs pixels, so they then use a tenth of `tol`, down to 1e-3.
        With pairs, it limits how far the last round may move an overlap's colours.
    solver, max_iter, max_rounds, verbose
        As in :func:`solve_barycenter`. If `match` pairs pixels, `verbose` shows progress bars.
    n_jobs : int, default=None
        The number of images to work on at once, through joblib, and of threads for pixels.
    random_state : int, RandomState or None, default=0
        Picks the sample of pixels and any `subsample`, and seeds a `quantizer` that has no seed.

    Attributes
    ----------
    palette_ : ndarray of shape (m, d)
        The common palette, with the data range as [0, 1]. If `match` pairs pixels, there is none,
        and this is the palette of all the results together.
    masses_ : ndarray of shape (m,)
        Its masses, summing to m.
    source_palettes_, source_masses_, displacements_ : list of ndarray
        For each image: its palette, masses that sum to its size, and how far each colour moves.
        For a dataset, they are those of the images that `fit` read, or of its groups.
        With ``match="range"``, each mode of a palette has about the same mass.
        With `window`, a palette's columns are the quantiles of its channels, and `palette_` is
        their mean over the frames.
    energies_ : ndarray of shape (n_rounds,)
        The barycenter's energy in each round. With `align`, it is that of the aligned palettes,
        scaled to a standard spread. If `match` pairs pixels, it is the mean squared distance
        between the colours that two results have at one point. With ``match="range"``, it is the
        mean data term of the stain fits, and by population the variance of the mean colours.
    converged_ : bool
        Whether the barycenter converged.
    n_iter_ : int
        The number of rounds.
    match_ : str
        `match` or, for "auto", the closest method by which any pictures were linked. For a dataset,
        None and "auto" become "population".
    kappa_ : four floats
        The bounds (kx, Kx, ky, Ky) that `kappa` stands for.
    overlap_ : scipy.sparse.csr_array of shape (n_images, n_images), or None
        If `match` pairs pixels, the fraction of each row's frame that each column's image shows,
        for the overlaps that shaped the fit. An empty row is an image that was matched by content,
        or else left as it is.
    data_range_ : pair of floats
        The values of the first image that stand for 0 and 1.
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
    >>> from sklearn.datasets import load_sample_image
    >>> from skregot import OTBarycenterNormalizer
    >>> photo = load_sample_image("china.jpg")
    >>> first, second = OTBarycenterNormalizer().fit_transform([photo, photo // 2])
    >>> bool(abs(first.mean() - second.mean()) < 1)
    True
    """

    weights: Any
    overlap_: Any
    _target_quantiles: NDArray | None
    _descriptors: list[dict[str, Any]] | None
    _declared = _Defaults

    def __init__(
        self,
        *,
        match: MatchName | None = None,
        weights: ArrayLike | None = _Defaults.weights,
        subsample: int | None = _Defaults.subsample,
        window: int | None = _Defaults.window,
        local: float = _Defaults.local,
        strength: float = _Defaults.strength,
        kappa: KappaOption = _Defaults.kappa,
        lam: float | Sequence[float] = _Defaults.lam,
        regrain: float = _Defaults.regrain,
        lightness: float = _Defaults.lightness,
        background: Any = _Defaults.background,
        channel_axis: int | None = -1,
        image_shape: Sequence[int] | None = None,
        data_range: RangeOption = _Defaults.data_range,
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
        max_rounds: int = _Defaults.max_rounds,
        verbose: int = _Defaults.verbose,
        n_jobs: int | None = _Defaults.n_jobs,
        random_state: Any = _Defaults.random_state,
    ) -> None:
        self._keep(locals())

    @compute_scope()
    def fit(self, X: Any, y: Any = None, groups: ArrayLike | None = None) -> Self:
        """Learn the common palette, and each image's map to it.

        Parameters
        ----------
        X : images, or a table of pixels
        y : labels, default=None
            They only say that X is a dataset.
        groups : array-like of shape (n_images,) or (n_pixels,), default=None
            The camera or site of each image. A group's images are pooled, and get one map. For a
            table, it is the image that each row belongs to.

        Returns
        -------
        self
        """
        self._fit_batch(X, y, groups)
        return self

    @keeps_container
    @compute_scope()
    def fit_transform(self, X: Any, y: Any = None, groups: ArrayLike | None = None) -> Any:
        """Fit, and return X normalised by the maps just found."""
        batch, ranges = self._fit_batch(X, y, groups)
        if self._is_sampled or self._group_maps:
            return self._recolor(*self._maps_for(X, groups))
        return self._recolor(batch, ranges, self._fitted_maps())

    @keeps_container
    @compute_scope()
    def transform(self, X: Any, groups: ArrayLike | None = None) -> Any:
        """Map each image to the common palette.

        A group of images that `fit` saw gets the map that was found then, and any other gets one
        from its images here.

        If `fit` saw just one image, a table without groups goes through that image's map, row
        by row. With `window`, X is a sequence of its own, and `weights` count only if it is the
        fitted one. If `match` pairs pixels, each new image is matched to the results of the fitted
        ones that it overlaps. One that overlaps none is matched by content if `match` allows that,
        and otherwise comes back as it is, with a warning.

        Returns
        -------
        The container of X, with each image's shape, dtype and scale.
        """
        return self._recolor(*self._maps_for(X, groups))

    def score(self, X: Any, y: Any = None, groups: ArrayLike | None = None) -> float:
        """Rate the normalisation of images or pixels that `fit` may not have seen.

        As :meth:`RegularizedOTColorTransfer.score`, averaged over the images. The target is the
        weighted mean of the fitted images' quantiles, which no parameter but `weights` moves.
        By "range" or "population", it is the common palette.

        If `match` pairs pixels, it is minus the seam: the root mean square difference, in 8-bit
        levels, between each result and those of the other fitted images, where they overlap.
        """
        return self._score_parts(X, y, groups).score()

    @compute_scope()
    def to_lut(
        self, size: int = LUT_SIZE, X: Any = None, groups: ArrayLike | None = None
    ) -> list[NDArray]:
        """Tabulate the map of each image in X, or of each fitted image or group if X is None.

        Returns
        -------
        list of ndarray
            One table an image, as from :meth:`RegularizedOTColorTransfer.to_lut`.
        """
        check_is_fitted(self)
        if X is None and self._is_sampled and not self._group_maps:
            raise ValueError("fit read only some images of this dataset. Pass those you want as X.")
        maps = self._fitted_maps() if X is None else list(self._maps_for(X, groups)[2])
        return self._luts(maps, size)

    def _fit_batch(self, X: Any, y: Any, groups: ArrayLike | None) -> tuple[Batch, list[DataRange]]:
        config = self._config(self._draw_seed())
        batch = self._unpack_for_fit(X, groups)
        n_images = len(batch.pictures)
        is_of_dataset = is_dataset(batch, y, groups, self.image_shape)
        config = self._for_dataset(config) if is_of_dataset else config
        config = config.without_images() if batch.has_tables else config
        labels = self._group_labels(batch, groups, config.parameters.maps_each_alone)
        weights = self._image_weights(n_images, labels)
        if is_of_dataset and config.parameters.maps_each_alone:
            size = config.parameters.subsample
            read, weights = images_to_read(batch, weights, labels, config.seed, size)
            batch = batch.only(read)
            labels = None if labels is None else labels[read]
        ranges = self._ranges_alone(batch, for_own_maps=True)
        self._warn_of_unused_parameters(config.parameters, ranges)
        d = batch.n_channels
        background = config.background(ranges[0], d)
        images = array_frames(batch.pictures, ranges, background)
        strategy = choose_strategy(config)
        loader = ArrayLoader(
            images, config.parameters.is_paired and bool(config.parameters.verbose)
        )
        summaries = enumerate(strategy.summarize_each(loader.images(), self.n_jobs))
        members = (Member(index, [summary], weights[index]) for index, summary in summaries)
        fit = strategy.fit(members, loader)
        if fit.unmatched:
            names = [image.name for index, image in enumerate(images) if index in fit.unmatched]
            warn([f"{listed(names)}: {note}" for note in fit.unmatched.values()])

        maps = [color_map for (color_map,) in fit.maps.values()]
        self.palette_ = fit.target.colors
        self.masses_ = fit.target.masses
        self._population = fit.target.population and tuple(fit.target.population)
        self._store_maps([color_map[:3] for color_map in maps])
        self._is_sampled = len(ranges) < n_images
        self.kappa_ = config.settings.kappa
        self.energies_ = fit.energies
        self.converged_ = fit.converged
        self.n_iter_ = len(fit.energies)
        self._descriptors, self.overlap_ = fit.mosaic or (None, None)
        gain_fields = [color_map.gain_field for color_map in maps]
        self._gain_fields = gain_fields if config.parameters.local else None
        self._match = config.parameters.match
        self._window = config.parameters.window
        self.match_ = fit.chosen[0] if fit.chosen else self._match
        if self._window:
            self._target_quantiles = describe_pooled(
                ArrayFrame(batch.pictures, ranges, background), d
            )
        elif self._match == "palette":
            self._target_quantiles = describe_set(images, weights, config, d)
        else:
            self._target_quantiles = None
        self._finish_fit(X, batch, ranges, config.seed, config.aligns)
        self._icc = fit.target.icc
        self._fit_groups(batch.with_ranges(ranges), labels)
        if self._group_maps:
            self._store_maps([*self._group_maps.values()])
        return batch, ranges

    def _image_weights(self, n_images: int, labels: NDArray | None) -> NDArray:
        """Return the weight of each image. That of a group is divided among its images."""
        if labels is None or self.weights is None:
            return check_weights(self.weights, "weights", n_images, "images")
        _, which, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        return (check_weights(self.weights, "weights", len(sizes), "groups") / sizes)[which]

    def _store_maps(self, maps: Sequence[tuple[NDArray, ...]]) -> None:
        self.source_palettes_ = [colors for colors, _, _ in maps]
        self.source_masses_ = [masses * len(masses) for _, masses, _ in maps]
        self.displacements_ = [displacements for _, _, displacements in maps]

    def _fitted_strategy(self) -> Strategy:
        config = self._config()
        fitted: dict[str, Any] = {"match": self._match, "window": self._window}
        if self._gain_fields is None and config.parameters.local:
            warn([LOCAL_NOT_FITTED])
            fitted["local"] = 0
        return choose_strategy(FitConfig(replace(config.parameters, **fitted), config.seed))

    def _migrate(self, state: dict[str, Any]) -> dict[str, Any]:
        if state.get("_looks"):  # format 3 had another key for a tile's samples too
            renamed = [
                {"samples" if key == "spots" else key: value for key, value in tile.items()}
                for tile in state["_looks"]
            ]
            state = state | {"_looks": renamed}
        is_viewable = state.get("_state_format", 6) < 6
        state = super()._migrate(state)
        if state.get("_descriptors") is not None:  # before format 5, a mosaic could store False
            state["_aligned"] = True
            if is_viewable:
                state["_descriptors"] = list(map(_without_view, state["_descriptors"]))
        return state

    def _added_since_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        return {
            "match_": state.get("_match", "palette"),
            "overlap_": None,
            "_descriptors": None,
            "_gain_fields": None,
            "_match": "palette",
            "_window": None,
        }

    def _added_in_format_7(self, state: dict[str, Any]) -> dict[str, Any]:
        return super()._added_in_format_7(state) | {"_is_sampled": False}

    def _fitted_maps(self) -> list[ColorMap]:
        strategy = self._fitted_strategy()
        stored = zip(self.source_palettes_, self.source_masses_, self.displacements_, strict=True)
        gain_fields = self._gain_fields or [None] * len(self.displacements_)
        maps = (
            strategy.color_map(Palette(colors, masses / len(masses)), shifts)._replace(
                gain_field=gain_field, aligned=self._aligned
            )
            for (colors, masses, shifts), gain_field in zip(stored, gain_fields, strict=True)
        )
        return list(self._with_background(maps))

    def _with_old_outliers(self, ranges: list[DataRange]) -> list[DataRange]:
        """Keep the outliers that a fit before format 6 kept, so that it recognises its images."""
        peak = max(colors.max(initial=0) for colors in self.source_palettes_)
        has_kept_highlights = peak > OVERSHOOT
        return [
            each if each.highlights and not has_kept_highlights else each._replace(highlights=None)
            for each in ranges
        ]

    def _mosaic_state(self) -> MosaicState | None:
        return None if self._descriptors is None else MosaicState(self._descriptors, self.overlap_)

    def _with_background(self, maps: Iterable[ColorMap]) -> Iterator[ColorMap]:
        background = self._fitted_background()
        return (color_map._replace(background=background) for color_map in maps)

    def _maps_for(
        self, X: Any, groups: ArrayLike | None
    ) -> tuple[Batch, list[DataRange], Iterable[ColorMap]]:
        check_is_fitted(self)
        fitted = self._fitted_maps()
        strategy = self._fitted_strategy()
        each_alone = self._match == "population"
        batch, ranges = self._read(X, groups, for_new_maps=True, each_alone=each_alone)
        if len(fitted) == 1 and batch.is_table and groups is None:
            return *self._read(X), fitted
        if self._maps_stored_values:
            ranges = self._with_old_outliers(ranges)
        labels = self._group_labels(batch, groups, strategy.config.parameters.maps_each_alone)
        if labels is not None:
            return batch, ranges, self._maps_by_group(batch.with_ranges(ranges), labels)
        images = array_frames(batch.pictures, ranges, fitted[0].background)
        maps = strategy.maps_for(images, self._target(), fitted, self.n_jobs)
        return batch, ranges, self._with_background(maps)

    def _target(self) -> Target:
        population = self._fitted_population()
        return Target(self.palette_, self.masses_, self._icc, self._mosaic_state(), population)

    def _pooled_maps(self, pools: Sequence[PicturesWithRanges]) -> Iterable[ColorMap]:
        background = self._fitted_background()
        images = [ArrayFrame(pool.pictures, pool.ranges, background) for pool in pools]
        return self._fitted_strategy().maps_for(images, self._target(), (), self.n_jobs)

    @compute_scope()
    def _score_parts(self, X: Any, y: Any = None, groups: ArrayLike | None = None) -> ScoreParts:
        batch, ranges, found = self._maps_for(X, groups)
        maps = list(found)
        if mosaic := self._mosaic_state():
            fitted = FittedMosaic(self._fitted_strategy().config, mosaic, self._fitted_maps())
            return seam_score_parts(batch.with_ranges(ranges), maps, fitted)
        if self._target_quantiles is None:
            distance = partial(distance_to_range, self._target().palette)
        else:
            distance = partial(distance_to_palette, self._target_quantiles, self._n_channels)
        return palette_score_parts(batch.with_ranges(ranges), maps, distance)


def _without_view(tile: dict[str, Any]) -> dict[str, Any]:
    """Migrate a tile from before format 6, which had a grey copy, and its colours in order."""
    if features := tile["features"]:
        size, view, positions, histograms = features[:4]
        tile = tile | {"features": (size, view.shape, positions, histograms)}
    return kept_state(kept_descriptor(tile))
