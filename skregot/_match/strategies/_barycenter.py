"""The default normalisation: every image is transported to the barycenter of the palettes.

Under alignment, each palette first takes the moments of the Gaussian barycenter, and the
regularised barycenter is found for what is left.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

P. C. Álvarez-Esteban, E. del Barrio, J. A. Cuesta-Albertos and C. Matrán, "A fixed-point approach
to barycenters in Wasserstein space", Journal of Mathematical Analysis and Applications 441(2),
744-762, 2016.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from skregot._fit._config import (
    Colors,
    colors_of,
    colors_of_frame,
    sample_of_frame,
    with_common_bands,
    working_profile,
)
from skregot._fit._frame import Frame, FrameSequence, Loader
from skregot._fit._subsample import priority_sampled
from skregot._match.palette._base import PaletteFitter
from skregot._match.palette._transport import RESTORING_RIDGE, TransportFitter, solver_unit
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
from skregot._utils._progress import progress_bar, with_progress
from skregot._utils._streams import StridedSample, in_lists
from skregot.color._gaussian_transport import gaussian_barycenter, moments, monge_kantorovich_map
from skregot.color._map import ColorMap
from skregot.color._palette import Palette, weighted
from skregot.color._picture import with_channels
from skregot.transport._barycenter import BarycenterResult, barycenter
from skregot.transport._progress import WarmStart
from skregot.transport._solve import TransportResult, warn_if_short, worst_unconverged

# A palette, its target, and any earlier plan between the two.
_Job = tuple[Palette, Palette, WarmStart | None]

_MAX_KEY_FRAMES = 24  # of a clip, that shape the barycenter
_SOLVED_AT_ONCE = 64  # frames, so that memory does not grow with the length of a clip
_LARGE_SET = 1000  # palettes, whose plans take over half a gigabyte
_LARGE_SET_ADVICE = (
    "The barycenter of this many pictures takes much time and memory, and a few dozen give nearly "
    "the same one. Set subsample=50 (--subsample 50). To use them all, set it to their number."
)


class BarycenterStrategy(Strategy[Colors]):
    """Transports every image, and every frame of a clip, to one barycenter."""

    fitter: type[PaletteFitter] = TransportFitter

    def summarize(self, sequence: FrameSequence) -> list[Colors]:
        """Return the palettes of frames that are spread evenly over a clip."""
        stride = max(-(-sequence.n_frames // _MAX_KEY_FRAMES), 1)
        kept: StridedSample[Colors] = StridedSample(_MAX_KEY_FRAMES, stride)
        for frame in sequence.frames():
            kept.offer(partial(colors_of_frame, self.config, frame))
        return kept.items

    def summarize_each(self, images: Iterable[Frame], n_jobs: int | None) -> Iterator[Colors]:
        # Samples are drawn here, so that workers are never sent whole pictures.
        samples = (sample_of_frame(self.config, image) for image in images)
        return joblib_map(partial(colors_of, self.config), samples, n_jobs)

    def check_beside(self, summaries: list[Colors], first: list[Colors]) -> None:
        summaries[0].check_beside(first[0])

    def fit(self, members: Iterable[Member[Colors]], loader: Loader) -> Normalization:
        """Solve in one ICC profile, and express each map in its image's own."""
        members = list(members)
        summaries, icc, palettes = in_working_profile(members)
        result, shifts = self._normalize(palettes, summary_weights(members), loader.shows_progress)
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
        for batch in in_lists(self.summarize_each(images, n_jobs), _SOLVED_AT_ONCE):
            batch = [colors.without_spare_band(common.n_channels) for colors in batch]
            keys = [_key(*colors.palette) for colors in batch]
            new = {
                key: colors for key, colors in zip(keys, batch, strict=True) if key not in fitted
            }
            jobs = [
                (colors.palette, common.in_profile(colors.icc), None) for colors in new.values()
            ]
            solved = dict(zip(new, self._displacements(jobs, n_jobs), strict=True))
            for key in keys:
                yield self.color_map(new[key].palette, solved[key]) if key in new else fitted[key]

    def _normalize(
        self, palettes: Sequence[Palette], weights: NDArray, shows_progress: bool
    ) -> tuple[BarycenterResult, list[NDArray]]:
        """Return the barycenter of the palettes, and each one's displacements (n, d) to it.

        Blank images take no part, and if no other has any weight, the barycenter has no colours.
        """
        size = self.config.parameters.subsample
        distinct, which, weights = self._sampled(palettes, weights, size)
        d = max(palette.colors.shape[1] for palette in distinct)
        result = BarycenterResult(np.empty((0, d)), np.empty(0), [], np.zeros(1), True)
        chosen = np.flatnonzero(weights)
        if len(chosen):
            clouds = [_in_channels(distinct[r], d) for r in chosen]
            with progress_bar("Finding the palette", None, shows_progress, "round") as advance:
                result = self._barycenter(clouds, weights[chosen], advance)

        target = Palette(result.points, result.masses / max(len(result.masses), 1))
        starts = {int(r): plan._state for r, plan in zip(chosen, result._transports, strict=False)}
        jobs = [(palette, target, starts.get(r)) for r, palette in enumerate(distinct)]
        shifts = self._displacements(jobs, self.config.parameters.n_jobs, shows_progress)
        return result, [shifts[index] for index in which]

    def _sampled(
        self, palettes: Sequence[Palette], weights: NDArray, size: int | None
    ) -> tuple[list[Palette], NDArray, NDArray]:
        """Return the distinct palettes, the index of each given one among them, and their weights.

        At most `size` weights are positive, and none of a blank image.
        """
        # Equal palettes are solved once, which also gives identical frames identical maps. Their
        # order and their random numbers come from their hashes, so the input's order has no effect.
        keys, firsts, which = np.unique(
            [digest(*palette) for palette in palettes], return_index=True, return_inverse=True
        )
        distinct = [palettes[index] for index in firsts]
        weights = np.bincount(which, weights) * [len(palette.colors) > 0 for palette in distinct]
        chosen = np.flatnonzero(weights)
        if not len(chosen):
            return distinct, which, weights
        d = max(palette.colors.shape[1] for palette in distinct)
        clouds = [_in_channels(distinct[r], d) for r in chosen]
        weights[chosen] = self._counted(clouds, weights[chosen])
        if size is not None:
            draws = [
                np.random.default_rng([self.config.seed, int(key, 16)]).random() for key in keys
            ]
            weights = priority_sampled(weights, np.array(draws), size)
        elif np.count_nonzero(weights) >= _LARGE_SET:
            warn([_LARGE_SET_ADVICE])
        return distinct, which, (weights / weights.sum()).round(12)  # beyond which order counts

    def _counted(self, palettes: list[Palette], weights: NDArray) -> NDArray:
        """Return the weights (n,) with which these palettes count towards the barycenter."""
        return weights

    def _barycenter(
        self, palettes: list[Palette], weights: NDArray, on_round: Callable[[], object]
    ) -> BarycenterResult:
        """Return the barycenter of palettes whose positive weights sum to 1."""
        config = self.config
        settings = config.settings
        clouds = [palette.colors for palette in palettes]
        if config.aligns:
            gaussian = gaussian_barycenter([moments(palette) for palette in palettes], weights)
            unit = solver_unit(gaussian, settings)
            clouds = [monge_kantorovich_map(palette, gaussian) / unit for palette in palettes]
        if settings.kappa[3] > 1 or not config.aligns:  # otherwise a few rounds settle it
            settings = replace(settings, tol=config.parameters.fine_tol)

        # The barycenter keeps the size and the masses of its start, so a start with many colours of
        # even mass is preferred, and a nearly blank one is passed over.
        sizes = np.array([len(cloud) for cloud in clouds])
        perplexities = np.exp([-palette.masses @ np.log(palette.masses) for palette in palettes])
        start = np.argmax(weights * perplexities * (sizes >= sizes.max() / 2))
        result = barycenter(
            clouds,
            [palette.masses for palette in palettes],
            weights / sizes * sizes.max(),  # a cloud's energy grows with its size
            int(start),
            settings,
            config.parameters.max_rounds,
            config.parameters.n_jobs,
            on_round,
        )
        if not config.aligns:
            return result
        # Its points are means of colours, which have lost some of their covariance.
        points = weighted(result.points * unit, result.masses)
        return replace(result, points=monge_kantorovich_map(points, gaussian, RESTORING_RIDGE))

    def _displacements(
        self, jobs: Sequence[_Job], n_jobs: int | None, shows_progress: bool = False
    ) -> list[NDArray]:
        """Return the displacements for each job, and warn if any solve stops short."""
        shifts = []
        worst: list[TransportResult] = []
        matches = joblib_map(partial(_match_job, self.fitter(self.config)), jobs, n_jobs)
        for moves, short in with_progress(matches, "Finding the maps", len(jobs), shows_progress):
            shifts.append(moves)
            worst = worst_unconverged([*worst, *short])
        warn_if_short(worst, self.config.settings)
        return shifts


def _match_job(fitter: PaletteFitter, job: _Job) -> tuple[NDArray, list[TransportResult]]:
    """Return the displacements, and the solver's much larger result only if it stopped short."""
    displacements, result = fitter.match_palettes(*job)
    return displacements, worst_unconverged([result])


def in_working_profile(
    members: Sequence[Member[Colors]],
) -> tuple[list[Colors], bytes | None, list[Palette]]:
    """Return the members' summaries, the ICC profile to solve in, and their palettes in that."""
    counts = [len(member.summaries) for member in members]
    summaries = with_common_bands([colors for member in members for colors in member.summaries])
    icc = working_profile(summaries, np.repeat([member.weight for member in members], counts))
    return summaries, icc, [colors.in_profile(icc) for colors in summaries]


def _in_channels(palette: Palette, d: int) -> Palette:
    return Palette(with_channels(palette.colors, d), palette.masses)


def _key(colors: NDArray, masses: NDArray) -> str:
    """Hash a palette, but not its last digits, which vary between machines and releases."""
    return digest(colors.astype(np.float32), masses.astype(np.float32))
