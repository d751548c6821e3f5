"""The three steps that the estimators and the command share: palette, plan, map."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from skregot._defaults import MAX_COLORS
from skregot._utils._checks import check_choice, check_integer, check_number
from skregot._utils._memo import digest
from skregot._utils._threads import check_n_jobs
from skregot.color._map import ColorMap
from skregot.color._palette import Palette, find_palette, palette_with_channels, with_channels
from skregot.transport._barycenter import BarycenterResult, barycenter, round_settings
from skregot.transport._settings import Settings, check_settings
from skregot.transport._solve import TransportResult, shortfall, transport, warn_not_converged

_SOLVER_PARAMETERS = (
    "kappa",
    "lam",
    "p",
    "q",
    "n_neighbors",
    "solver",
    "tol",
    "max_iter",
    "verbose",
)


def check_quantizer(n_colors: Any, quantizer: Any) -> None:
    check_integer(n_colors, "n_colors")
    if quantizer is not None and (isinstance(quantizer, type) or not hasattr(quantizer, "fit")):
        raise ValueError(f"quantizer must be a clusterer, such as KMeans(400); got {quantizer!r}.")
    size = n_colors if quantizer is None else getattr(quantizer, "n_clusters", None) or 1
    if size > MAX_COLORS:
        name = "n_colors" if quantizer is None else "The quantizer's n_clusters"
        raise ValueError(f"{name} is {size}, past the palette's limit of {MAX_COLORS}. Use fewer.")


@dataclass(frozen=True)
class Recipe:
    """Validated parameters, and the steps that they control."""

    settings: Settings
    n_colors: int
    quantizer: Any
    mass: str
    interpolation: str
    strength: float
    seed: int
    n_jobs: int | None

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any], seed: int) -> "Recipe":
        check_quantizer(parameters["n_colors"], parameters["quantizer"])
        check_choice(parameters["mass"], "mass", ("counts", "uniform"))
        check_choice(parameters["interpolation"], "interpolation", ("smooth", "nearest"))
        check_n_jobs(parameters["n_jobs"])
        return cls(
            settings=check_settings(**{name: parameters[name] for name in _SOLVER_PARAMETERS}),
            n_colors=int(parameters["n_colors"]),
            quantizer=parameters["quantizer"],
            mass=parameters["mass"],
            interpolation=parameters["interpolation"],
            strength=check_number(parameters["strength"], "strength"),
            seed=seed,
            n_jobs=parameters["n_jobs"],
        )

    def palette(self, sample: NDArray) -> Palette:
        palette = find_palette(sample, self.n_colors, self.quantizer, self.seed)
        if self.mass == "uniform":
            return Palette(palette.colors, np.full(len(palette.masses), 1 / len(palette.masses)))
        return palette

    def plan(
        self, source: Palette, target: Palette, warm_start: TransportResult | None = None
    ) -> TransportResult:
        clouds = source.colors, target.colors, source.masses, target.masses
        return transport(*clouds, self.settings, warm_start=warm_start)

    def color_map(self, source: Palette, displacements: NDArray) -> ColorMap:
        return ColorMap(*source, displacements, self.interpolation, self.strength)

    def warn_if_short(self, results: Sequence[TransportResult]) -> None:
        short = [result for result in results if not result.converged]
        if short:
            warn_not_converged(shortfall(max(short, key=lambda r: r.gap), self.settings))

    def displacements_to(
        self,
        target: Palette,
        sources: Sequence[Palette],
        starts: Sequence[TransportResult] | None = None,
    ) -> list[NDArray]:
        """Solve from each source to the target, in parallel, matching grey with colour."""
        targets = [palette_with_channels(target, source.colors.shape[1]) for source in sources]
        results = Parallel(self.n_jobs, prefer="threads")(
            delayed(self.plan)(source, targets[r], starts[r] if starts else None)
            for r, source in enumerate(sources)
        )
        self.warn_if_short(results)
        return [
            plan_displacements(result.plan, source.colors, to.colors)
            for result, source, to in zip(results, sources, targets, strict=True)
        ]

    def common_palette(
        self,
        palettes: Sequence[Palette],
        weights: NDArray,
        max_rounds: int,
        on_round: Callable[[], object] | None = None,
    ) -> tuple[BarycenterResult, list[NDArray]]:
        """Return the barycenter of the palettes, and each one's displacements to it."""
        # Equal palettes are solved once, which also gives identical frames identical maps.
        keys = [digest(*palette) for palette in palettes]
        places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
        which = [places[key] for key in keys]
        distinct = list(dict(zip(keys, palettes, strict=True)).values())
        weights = np.bincount(which, weights)
        d = max(palette.colors.shape[1] for palette in distinct)
        sizes = np.array([len(palette.colors) for palette in distinct])
        # The barycenter keeps the size of its start, so a blank frame must not be the start.
        rich = sizes >= sizes[weights > 0].max() / 2
        result = barycenter(
            [with_channels(palette.colors, d) for palette in distinct],
            [palette.masses for palette in distinct],
            weights / sizes * sizes.max(),  # a cloud's energy grows with its size
            int((weights * rich).argmax()),
            self.settings,
            max_rounds,
            self.n_jobs,
            on_round,
        )
        target = Palette(result.points, result.masses / result.masses.sum())
        same_problem = replace(round_settings(self.settings), verbose=self.settings.verbose)
        if same_problem == self.settings and all(p.colors.shape[1] == d for p in distinct):
            shifts = [
                plan_displacements(plan, palette.colors, target.colors)
                for plan, palette in zip(result.plans, distinct, strict=True)
            ]
        else:
            shifts = self.displacements_to(target, distinct, result._transports)
        return result, [shifts[place] for place in which]


def plan_displacements(plan: sparse.sparray, source: NDArray, target: NDArray) -> NDArray:
    """Return T(X) - X, where T takes each colour to the mean of those it sends mass to."""
    sent = plan @ np.ones(len(target))
    senders = sent > 1e-12 * sent.max()
    shifts = np.empty_like(source)
    shifts[senders] = (plan @ target)[senders] / sent[senders, None] - source[senders]
    if not senders.all():
        ranks = np.arange(1, min(4, senders.sum()) + 1)
        distances, nearest = KDTree(source[senders]).query(source[~senders], ranks)
        closeness = 1 / (distances[..., None] ** 2 + 1e-12)
        shifts[~senders] = (closeness * shifts[senders][nearest]).sum(1) / closeness.sum(1)
    return shifts
