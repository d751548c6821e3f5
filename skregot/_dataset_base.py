"""What the transfer and the normaliser share: their defaults for a dataset, and groups."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from skregot._base import UNWEIGHTED_SCORE, ColorEstimator
from skregot._fit._config import FitConfig
from skregot._fit._parameters import MatchName
from skregot._fit._warnings import GROUPS_UNUSED, lut_warnings
from skregot._input._containers import Batch, PicturesWithRanges
from skregot._input._datasets import GroupKey, check_groups, members_of_groups, pooled_members
from skregot._utils._checks import check_lut_size
from skregot._utils._memo import Memo
from skregot._utils._messages import warn
from skregot.color._background import Background
from skregot.color._channels import rgb_order
from skregot.color._data_range import DataRange
from skregot.color._map import ColorMap, lut_of
from skregot.color._palette import Palette
from skregot.color._population import Population


class DatasetEstimator(ColorEstimator):
    """Base class of the estimators that have a `match`, and take `groups` of images."""

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True, **UNWEIGHTED_SCORE}

    match: MatchName | None
    match_: str
    _population: tuple[Any, ...] | None  # the fields of a `Population`
    # The palette, masses and displacements of each group that `fit` saw.
    _group_maps: dict[GroupKey, tuple[NDArray, ...]]

    def _added_in_format_7(self, state: dict[str, Any]) -> dict[str, Any]:
        kappa = state["kappa"] if state["match_"] == "palette" else np.inf
        bounds = tuple(kappa) if np.iterable(kappa) else (1.0, 1.0, 0.0, kappa)
        return {"kappa_": bounds, "_group_maps": {}, "_population": None}

    def _parameters(self) -> Any:
        match = "palette" if self.match is None else self.match
        return self._declared.checked(vars(self) | {"match": match})

    def _config(self, seed: int | None = None) -> FitConfig:
        """Return the configuration of a new fit with this seed or, with none, of the last fit."""
        parameters = self._parameters()
        if seed is not None:
            return FitConfig(parameters, seed)
        match = self.match_ if "population" in (parameters.match, self.match_) else parameters.match
        return FitConfig(replace(parameters, align=self._aligned, match=match), self._seed)

    def _for_dataset(self, config: FitConfig) -> FitConfig:
        """Choose "population" if `match` is None or "auto", unless `local` or `window` is set."""
        parameters = config.parameters
        is_of_one_place = parameters.local or getattr(parameters, "window", None)
        if self.match not in (None, "auto") or is_of_one_place:
            return config
        return FitConfig(replace(parameters, match="population"), config.seed)

    def _fitted_population(self) -> Population | None:
        return Population(*self._population) if self._population else None

    def _group_labels(self, batch: Batch, groups: Any, can_pool: bool) -> NDArray | None:
        """Return the group (n,) of each image, or None if the images are not to be pooled."""
        if groups is None or batch.is_table:
            return None
        labels = check_groups(groups, len(batch.pictures))
        if not can_pool:
            warn([GROUPS_UNUSED])
            return None
        return labels

    def _pooled_maps(self, pools: Sequence[PicturesWithRanges]) -> Iterable[ColorMap]:
        """Fit one map to each pool of images."""
        raise NotImplementedError

    def _new_group_maps(
        self, images: PicturesWithRanges, members: dict[GroupKey, list[int]]
    ) -> dict[GroupKey, tuple[NDArray, ...]]:
        pools = [images.only(pooled_members(indices, self._seed)) for indices in members.values()]
        maps = self._pooled_maps(pools) if pools else ()
        return {key: color_map[:3] for key, color_map in zip(members, maps, strict=True)}

    def _fit_groups(self, images: PicturesWithRanges, labels: NDArray | None) -> None:
        """Store the map of each group, once the rest is fitted."""
        members = {} if labels is None else members_of_groups(labels, images.pictures)
        self._group_maps = self._new_group_maps(images, members)

    def _maps_by_group(self, images: PicturesWithRanges, labels: NDArray) -> list[ColorMap]:
        """Return each image's map: its group's from `fit`, or else one fitted to its group here."""
        members = members_of_groups(labels, images.pictures)
        known = {key: parts for key, parts in self._group_maps.items() if len(parts[0])}
        unseen = {key: indices for key, indices in members.items() if key not in known}
        stored = known | self._new_group_maps(images, unseen)
        config = self._config()
        background = self._fitted_background()
        maps: dict[int, ColorMap] = {}
        for key, indices in members.items():
            colors, masses, displacements = stored[key]
            color_map = config.color_map(Palette(colors, masses), displacements)
            color_map = color_map._replace(background=background, cache=Memo(2))
            maps |= dict.fromkeys(indices, color_map)
        return [maps[index] for index in range(len(labels))]

    def _fitted_background(self) -> Background | None:
        return self._config().background(DataRange(*self._data_ranges[0]), self._n_channels)

    def _luts(self, maps: Sequence[ColorMap], size: Any) -> list[NDArray]:
        warn(note for color_map in maps for note in lut_warnings(color_map))
        data_range = DataRange(*self._data_ranges[0])
        size = check_lut_size(size)
        rgb = rgb_order(self._channels())
        return [lut_of(color_map, size, data_range, rgb=rgb) for color_map in maps]
