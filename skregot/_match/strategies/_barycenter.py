"""The default normalisation: every image is transported to the barycenter of the palettes.

Under alignment, each palette first takes the moments of the Gaussian barycenter, and the
regularised barycenter is found for what is left. With ``match="range"``, the barycenter is taken
over the stain model instead.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

P. C. Álvarez-Esteban, E. del Barrio, J. A. Cuesta-Albertos and C. Matrán, "A fixed-point approach
to barycenters in Wasserstein space", Journal of Mathematical Analysis and Applications 441(2),
744-762, 2016.

N. Duffield, C. Lund and M. Thorup, "Priority sampling for estimation of arbitrary subset sums",
Journal of the ACM 54(6), 2007.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import (
    Colors,
    FitConfig,
    barycentric_displacements,
    colors_of,
    sample_of_frame,
    with_common_bands,
    working_profile,
)
from skregot._fit._frame import Frame, FrameSequence, Loader
from skregot._fit._parameters import NormalizerParameters
from skregot._match.palette._stain import StainFit, detail_weight, fit_stain_change, white_point
from skregot._match.palette._transport import match_palettes, solver_unit
from skregot._match.strategies._base import (
    Maps,
    Member,
    Normalization,
    Strategy,
    Target,
    by_member,
    summary_weights,
)
from skregot._utils._memo import digest
from skregot._utils._messages import warn
from skregot._utils._parallel import joblib_map
from skregot._utils._progress import progress_bar
from skregot._utils._streams import StridedSample
from skregot.color._gaussian_transport import gaussian_barycenter, moments, monge_kantorovich_map
from skregot.color._map import ColorMap
from skregot.color._modes import gaussian_affinity, palette_spread, reduce_palette
from skregot.color._palette import Palette, weighted
from skregot.color._picture import with_channels
from skregot.color._quantiles import weighted_quantile_index
from skregot.transport._barycenter import BarycenterResult, barycenter, round_settings
from skregot.transport._progress import WarmStart
from skregot.transport._solve import TransportResult, warn_if_short, worst_unconverged

# A palette, its target, and any earlier plan between the two.
PaletteJob = tuple[Palette, Palette, WarmStart | None]

_LARGE_SET = 1000  # palettes, whose plans take over half a gigabyte
_LARGE_SET_ADVICE = (
    "The barycenter of this many pictures takes much time and memory, and a few dozen give nearly "
    "the same one. Set subsample=50 (--subsample 50). To use them all, set it to their number."
)


def match_to_barycenter(
    config: FitConfig[NormalizerParameters],
    palettes: Sequence[Palette],
    weights: NDArray,
    shows_progress: bool,
) -> tuple[BarycenterResult, list[NDArray]]:
    """Return the barycenter of the palettes, and each one's displacements (n, d) to it.

    Blank images take no part, and if no other has any weight, the barycenter has no colours.
    """
    shifts = [np.zeros_like(palette.colors) for palette in palettes]
    used = [r for r, palette in enumerate(palettes) if len(palette.colors)]
    weights = weights[used]
    if not weights.any():
        d = max(palette.colors.shape[1] for palette in palettes)
        return BarycenterResult(np.empty((0, d)), np.empty(0), [], np.zeros(1), True), shifts
    if not np.isclose(weights.sum(), 1, rtol=1e-12, atol=0):  # some were blank or unreadable
        weights = weights / weights.sum()
    palettes = [palettes[r] for r in used]
    result, moves = _match_distinct(config, palettes, weights, shows_progress)
    for r, own_moves in zip(used, moves, strict=True):
        shifts[r] = own_moves
    return result, shifts


def match_to_palettes(
    config: FitConfig, jobs: Sequence[PaletteJob], n_jobs: int | None, shows_progress: bool = False
) -> list[NDArray]:
    """Return the displacements for each job, and warn if any solve stops short."""
    shifts = []
    worst: list[TransportResult] = []
    work = partial(_match_job, config)
    with progress_bar("Finding the maps", len(jobs), shows_progress) as advance:
        for displacements, unconverged in joblib_map(work, jobs, n_jobs):
            shifts.append(displacements)
            worst = worst_unconverged([*worst, *unconverged])
            advance()
    warn_if_short(worst, config.settings)
    return shifts


def _match_job(config: FitConfig, job: PaletteJob) -> tuple[NDArray, list[TransportResult]]:
    """Return the displacements, and the solver's much larger result only if it stopped short."""
    match = match_palettes(config, *job)
    return match.displacements, worst_unconverged([match.result])


def _subsample(keys: Sequence[str], weights: NDArray, size: int, seed: int) -> NDArray:
    """Return the weights with at most `size` left positive, by priority sampling.

    A palette's random number comes from its key, so the choice does not depend on their order.
    """
    if np.count_nonzero(weights) <= size:
        return weights
    draws = [np.random.default_rng([seed, int(key, 16)]).random() for key in keys]
    priorities = weights / (1 - np.array(draws))
    order = np.argsort(-priorities)
    kept = np.zeros(len(weights))
    kept[order[:size]] = np.maximum(weights[order[:size]], priorities[order[size]])
    return kept / kept.sum()


def _match_distinct(
    config: FitConfig[NormalizerParameters],
    palettes: Sequence[Palette],
    weights: NDArray,
    shows_progress: bool,
) -> tuple[BarycenterResult, list[NDArray]]:
    # Equal palettes are solved once, which also gives identical frames identical maps.
    keys = [digest(*palette) for palette in palettes]
    by_key = dict(zip(keys, palettes, strict=True))
    # Sorting by hash makes the result independent of the order of the input.
    indices = {key: k for k, key in enumerate(sorted(by_key) if config.aligns else by_key)}
    which, distinct = [indices[key] for key in keys], [by_key[key] for key in indices]
    d = max(palette.colors.shape[1] for palette in distinct)

    def in_channels(some: list[Palette]) -> list[Palette]:
        return [Palette(with_channels(palette.colors, d), palette.masses) for palette in some]

    find = _aligned_barycenter if config.aligns else _barycenter
    if config.aligns_ranges:
        find = stain_barycenter
    weights = np.bincount(which, weights)
    chosen = list(range(len(distinct)))
    if (size := config.parameters.subsample) is not None and size < len(distinct):
        if config.aligns_ranges:
            weights = _weights_without_blanks(in_channels(distinct), weights)
        weights = _subsample(list(indices), weights, size, config.seed)
        chosen = np.flatnonzero(weights).tolist()
    elif size is None and np.count_nonzero(weights) >= _LARGE_SET:
        warn([_LARGE_SET_ADVICE])
    clouds = in_channels([distinct[r] for r in chosen])
    with progress_bar("Finding the palette", None, shows_progress, "round") as advance:
        result = find(config, clouds, weights[chosen], advance)

    settings, target = config.settings, weighted(result.points, result.masses)
    same_problem = replace(round_settings(settings), verbose=settings.verbose) == settings
    has_all_plans = len(chosen) == len(distinct) and all(p.colors.shape[1] == d for p in distinct)
    if same_problem and not config.aligns and has_all_plans:
        shifts = [
            barycentric_displacements(plan, palette.colors, target.colors)
            for plan, palette in zip(result.plans, distinct, strict=True)
        ]
    else:
        starts = {r: plan._state for r, plan in zip(chosen, result._transports, strict=False)}
        jobs = [(palette, target, starts.get(r)) for r, palette in enumerate(distinct)]
        shifts = match_to_palettes(config, jobs, config.parameters.n_jobs, shows_progress)
    return result, [shifts[index] for index in which]


def _aligned_barycenter(
    config: FitConfig[NormalizerParameters],
    palettes: list[Palette],
    weights: NDArray,
    on_round: Callable[[], object] | None,
) -> BarycenterResult:
    """Give every palette the Gaussian barycenter's moments, and find the barycenter of the rest."""
    weights = weights.round(12)  # their last digits depend on the order of a sum
    target = gaussian_barycenter(
        [moments(palette) for palette in palettes], weights / weights.sum()
    )
    unit = solver_unit(target, config.settings)
    aligned = [Palette(monge_kantorovich_map(p, target) / unit, p.masses) for p in palettes]
    # The barycenter keeps the masses of its start, so a start with even masses is preferred.
    evenness = np.exp([-palette.masses @ np.log(palette.masses) for palette in palettes])
    result = _barycenter(config, aligned, weights, on_round, evenness)
    if np.count_nonzero(weights) == 1:  # its own colours, to the last digit
        return replace(result, points=palettes[weights.argmax()].colors.copy())
    # Each point is a mean of several colours, which shrinks the covariance.
    points = weighted(result.points * unit, result.masses)
    return replace(result, points=monge_kantorovich_map(points, target, ridge=0.002))


def _barycenter(
    config: FitConfig[NormalizerParameters],
    palettes: list[Palette],
    weights: NDArray,
    on_round: Callable[[], object] | None,
    preference: NDArray | float = 1.0,
) -> BarycenterResult:
    sizes = np.array([len(palette.colors) for palette in palettes])
    # The barycenter keeps the size of its start, so a blank frame must not be the start.
    rich = sizes >= sizes[weights > 0].max() / 2
    settings = config.settings
    if settings.kappa[3] > 1 or not config.aligns:  # otherwise a few rounds settle it
        settings = replace(settings, tol=config.parameters.fine_tol)
    return barycenter(
        [palette.colors for palette in palettes],
        [palette.masses for palette in palettes],
        weights / sizes * sizes.max(),  # a cloud's energy grows with its size
        int((weights * rich * preference).argmax()),
        settings,
        config.parameters.max_rounds,
        config.parameters.n_jobs,
        on_round,
    )


def stain_barycenter(
    config: FitConfig[NormalizerParameters],
    palettes: list[Palette],
    weights: NDArray,
    on_round: Callable[[], object] | None,
) -> BarycenterResult:
    """Return the barycenter of equalised palettes under the stain model, in two rounds.

    The first fits an affine map in optical density from the median palette to each other, and
    averages the results. The white point comes from the images that show background. The second
    maps every palette to that mean, and pools them with it.
    """
    weights = _weights_without_blanks(palettes, weights)
    palettes, weights = [palettes[r] for r in np.flatnonzero(weights)], weights[weights > 0]
    if len(palettes) == 1:
        return _result(palettes[0], [0.0])
    data_terms = []

    def one_round(align: Callable[[Palette], StainFit]) -> list[NDArray]:
        fits = list(joblib_map(align, palettes, config.parameters.n_jobs))
        data_terms.append(weights @ [fit.data_term for fit in fits])
        if on_round:
            on_round()
        return [fit.colors for fit in fits]

    white_points = {r: own for r, p in enumerate(palettes) if (own := white_point(p)) is not None}
    with_white = list(white_points) or list(range(len(palettes)))
    typical = _median_palette([palettes[r] for r in with_white], weights[with_white])
    restained = one_round(partial(fit_stain_change, typical))
    mean = Palette(np.average(restained, axis=0, weights=weights), typical.masses)
    if white_points:
        mean = _with_white_point(mean, np.average([*white_points.values()], 0, weights[with_white]))
    in_mean_stain = one_round(partial(fit_stain_change, reference=mean))
    masses = [weight * palette.masses for palette, weight in zip(palettes, weights, strict=True)]
    # The mean is half of the pool, so that its white point stays a sharp peak if few images have
    # one.
    pooled = weighted(np.concatenate([mean.colors, *in_mean_stain]), np.r_[mean.masses, *masses])
    return _result(
        reduce_palette(pooled, max(len(palette.colors) for palette in palettes)), data_terms
    )


def _weights_without_blanks(palettes: list[Palette], weights: NDArray) -> NDArray:
    """Return normalised weights, with 0 for the palettes that are blank beside the widest."""
    spreads = np.array([moments(palette).spread for palette in palettes])
    widest = palettes[np.where(weights > 0, spreads, -1).argmax()]
    if moments(widest).spread:
        weights = weights * [detail_weight(palette, widest) for palette in palettes]
    return (weights / weights.sum()).round(12)  # the last digits depend on their order


def _median_palette(palettes: Sequence[Palette], weights: NDArray) -> Palette:
    """Return the palette of median spread. The widest may be so only because of ink."""
    spreads = np.array([moments(palette).spread for palette in palettes])
    return palettes[weighted_quantile_index(-spreads, weights, weights.sum() / 2)]


def _with_white_point(palette: Palette, white: NDArray) -> Palette:
    """Move a palette's white point to `white`, undoing the tint from images without background."""
    own = white_point(palette)
    if own is None:
        return palette
    near = gaussian_affinity(palette.colors, own[None], palette_spread(palette) / 2)
    return Palette(palette.colors + near * (white - own), palette.masses)


def _result(palette: Palette, data_terms: list[float]) -> BarycenterResult:
    masses = palette.masses * len(palette.masses)
    return BarycenterResult(palette.colors.copy(), masses, [], np.array(data_terms), True)


_MAX_KEY_FRAMES = 24  # of a clip, that shape the barycenter
_SOLVED_AT_ONCE = 64  # frames, so that memory does not grow with the length of a clip


class BarycenterStrategy(Strategy[Colors]):
    """Transports every image, and every frame of a clip, to one barycenter."""

    def summarize(self, sequence: FrameSequence) -> list[Colors]:
        """Return the palettes of frames that are spread evenly over a clip."""
        stride = max(-(-sequence.n_frames // _MAX_KEY_FRAMES), 1)
        kept: StridedSample[Colors] = StridedSample(_MAX_KEY_FRAMES, stride)
        for frame in sequence.frames():
            kept.offer(partial(self._colors_of, frame))
        return kept.items

    def _colors_of(self, frame: Frame) -> Colors:
        return colors_of(self.config, sample_of_frame(self.config, frame))

    def summarize_each(self, images: Iterable[Frame], n_jobs: int | None) -> Iterator[Colors]:
        # Samples are drawn here, so that workers are never sent whole pictures.
        samples = (sample_of_frame(self.config, image) for image in images)
        return joblib_map(partial(colors_of, self.config), samples, n_jobs)

    def check_beside(self, summaries: list[Colors], first: list[Colors]) -> None:
        summaries[0].check_beside(first[0])

    def fit(self, members: Iterable[Member[Colors]], loader: Loader) -> Normalization:
        """Solve in one ICC profile, and express each map in its image's own."""
        members = list(members)
        counts = [len(member.summaries) for member in members]
        summaries = with_common_bands([c for member in members for c in member.summaries])
        member_weights = np.repeat([member.weight for member in members], counts)
        icc = working_profile(summaries, member_weights, keeps_order=not self.config.aligns)
        palettes = [colors.in_profile(icc) for colors in summaries]
        weights = summary_weights(members)
        result, shifts = match_to_barycenter(self.config, palettes, weights, loader.shows_progress)
        maps = (
            self.color_map(colors.palette, colors.displacements_from(icc, moves))
            for colors, moves in zip(summaries, shifts, strict=True)
        )
        target = Target(result.points, result.masses, icc)
        return Normalization(target, by_member(members, maps), result.energies, result.converged)

    def maps_for(
        self, images: Iterable[Frame], target: Target, known: Maps, n_jobs: int | None
    ) -> Iterator[ColorMap]:
        # The same picture gives the same palette, which finds its fitted map.
        fitted = {_key(color_map.colors, color_map.masses): color_map for color_map in known}
        common = Colors("The common palette", target.palette, target.icc)
        summaries = self.summarize_each(images, n_jobs)
        while batch := list(islice(summaries, _SOLVED_AT_ONCE)):
            batch = [colors.without_spare_band(common.n_channels) for colors in batch]
            keys = [_key(*colors.palette) for colors in batch]
            new = {key: own for key, own in zip(keys, batch, strict=True) if key not in fitted}
            jobs = [(own.palette, common.in_profile(own.icc), None) for own in new.values()]
            solved = dict(zip(new, match_to_palettes(self.config, jobs, n_jobs), strict=True))
            for key in keys:
                yield self.color_map(new[key].palette, solved[key]) if key in new else fitted[key]


def _key(colors: NDArray, masses: NDArray) -> str:
    return digest(colors, masses.astype(np.float32))  # stored masses were rescaled and back
