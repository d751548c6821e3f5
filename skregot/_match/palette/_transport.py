"""Colour transfer between two palettes: alignment, transport, and each colour's displacement.

The regulariser penalises the gradient of the displacement, so it resists even a plain gain. The
alignment therefore removes the global change first: by the linear Monge-Kantorovich map and, for
two views of one scene, by quantile curves. The plan transports what is left.

The effect of the tuned constants is measured by benchmarks/known.py and benchmarks/peers.py.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

F. Pitié and A. Kokaram, "The linear Monge-Kantorovitch linear colour mapping for example-based
colour transfer", European Conference on Visual Media Production, 2007.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._config import Colors, FitConfig, Sample, barycentric_displacements, colors_of
from skregot._fit._warnings import blank_reference_warnings, flat_reference_warnings
from skregot._match.palette._stain import detail_weight, fit_stain_change
from skregot.color._curves import match_quantiles
from skregot.color._gain_field import reversed_gain_field
from skregot.color._gaussian_transport import (
    Moments,
    moments,
    monge_kantorovich_map,
    regression_matrix,
)
from skregot.color._icc import convert_colors, same_look
from skregot.color._map import ColorMap, reversed_map
from skregot.color._modes import common_modes
from skregot.color._palette import Palette, palette_with_channels, require_colors, snapped, weighted
from skregot.color._quantiles import whitened_sliced_distance
from skregot.transport._progress import WarmStart
from skregot.transport._settings import Settings
from skregot.transport._solve import TransportResult

# Aligned palettes are scaled to a standard spread, which fixes the meaning of lambda. The first
# keeps weakly regularised and loose plans smooth. The second makes the default quick to solve.
_SOLVER_SPREADS = 0.5, 1.0
# Whitened sliced distances after the affine map. Below the first, the palettes are treated as one
# scene, and above the second as unrelated. Between them the treatments blend.
_SAME_SCENE, _OTHER_SCENE = 0.17, 0.26
# The fraction of the plan's move along the principal axis that is applied to an unrelated scene.
# The rest would mostly amplify noise.
_UNRELATED_TONE_FRACTION = 0.6
# The spread that a loose plan leaves, and the spread to restore then, as fractions of the
# reference's.
_COLLAPSING, _RESTORED = (0.3, 0.5), (0.7, 0.5)
# A result with less than this fraction of the source's own spread escapes that correction only at
# these, much smaller, sliced distances.
_KEPT_CONTRAST, _NEARLY_IDENTICAL = 0.3, (0.07, 0.1)
_SHAPE_FRACTION = 0.3  # of the source's own shape, added to palettes that pairs have aligned
_REFITS = 4  # of the affine map to a loose plan
_ROUGH_TOL = 0.02  # of the plans in those refits


class PaletteTransport(NamedTuple):
    """The transport of one palette to another, with the source's `displacements` (n, d)."""

    source: Palette  # with the masses that the plan gave it
    target: Palette  # the reference's, in the source's channels
    result: TransportResult
    displacements: NDArray


def match_palettes(
    config: FitConfig,
    source: Palette,
    reference: Palette,
    warm_start: WarmStart | None = None,
) -> PaletteTransport:
    """Align the source palette to the reference, if the parameters say so, and transport it."""
    target = palette_with_channels(reference, source.colors.shape[1])
    if not len(source.colors) or not len(target.colors):  # blank pictures move nothing
        plan = sparse.csr_array((len(source.colors), len(target.colors)))
        nothing = TransportResult(plan, 0.0, 0.0, 0, True, np.zeros((1, 3)))
        return PaletteTransport(source, target, nothing, np.zeros_like(source.colors))
    if config.aligns_ranges:
        return _match_stains(config, source, target)
    if config.aligns:
        result, ends = _fit_aligned(config, source, target, warm_start)
        return PaletteTransport(source, target, result, ends - source.colors)
    result = config.plan(source, target, warm_start)
    return PaletteTransport(
        source, target, result, barycentric_displacements(result.plan, source.colors, target.colors)
    )


def match_aligned(
    config: FitConfig, source: Palette, aligned: NDArray, target: Palette
) -> PaletteTransport:
    """Transport a palette that correspondences have aligned already.

    `aligned` (n, d) is where they take the source's colours, and `target` has one colour for each
    of those. Where the reference clips, many colours coincide, and edges of no length would stall
    the solver. So both clouds keep a little of the source's own shape.
    """
    source_moments, target_moments = moments(source), moments(target)
    shape = (
        _SHAPE_FRACTION
        * (source.colors - source_moments.mean)
        * (target_moments.spread or 1.0)
        / (source_moments.spread or 1.0)
    )
    unit = solver_unit(target_moments, config.settings)
    start = Palette((aligned + shape) / unit, source.masses)
    result = config.plan(start, Palette((target.colors + shape) / unit, target.masses))
    moves = barycentric_displacements(result.plan, aligned, target.colors)
    return PaletteTransport(
        source, target, result, _restore_moments(result, aligned + moves, target) - source.colors
    )


def solver_unit(target_moments: Moments, settings: Settings) -> float:
    """Return the length, on the unit scale, by which aligned colours are divided for the solver."""
    position = 0 if _is_loose(settings) else _smoothing_level(settings)
    return target_moments.spread / float(np.interp(position, (0, 1), _SOLVER_SPREADS)) or 1.0


def _match_stains(config: FitConfig, source: Palette, target: Palette) -> PaletteTransport:
    """Fit the change of stain, and transport what is left among the modes that both have."""
    colors = fit_stain_change(source, target).colors
    sent, received, matched = common_modes(Palette(colors, source.masses), target)
    unit = solver_unit(moments(target), config.settings)
    start, end = (Palette(side.colors / unit, side.masses) for side in (sent, received))
    result = config.plan(start, end)
    moves = barycentric_displacements(result.plan, colors, target.colors)
    moves *= detail_weight(source, target) * matched[:, None]
    shifts = colors + moves - source.colors
    return PaletteTransport(Palette(source.colors, sent.masses), received, result, shifts)


def _fit_aligned(
    config: FitConfig, source: Palette, target: Palette, start: WarmStart | None
) -> tuple[TransportResult, NDArray]:
    """Remove the global change and transport the rest. Return the plan and the final colours."""
    settings, wanted = config.settings, moments(target)
    unit = solver_unit(wanted, settings)

    def plan(colors: NDArray, settings: Settings) -> TransportResult:
        clouds = Palette(colors / unit, source.masses), Palette(target.colors / unit, target.masses)
        return config.plan(*clouds, start, settings)

    sent, received = source, target
    aligned = monge_kantorovich_map(source, wanted)
    n_refits = _REFITS if _is_loose(settings) else 0
    for _ in range(n_refits):
        result = plan(aligned, replace(settings, tol=max(settings.tol, _ROUGH_TOL), verbose=0))
        start = result._state
        sent, received = _plan_marginals(result, source.colors, target.colors)
        moves = barycentric_displacements(result.plan, aligned, target.colors)
        centred = source.colors - sent.masses @ source.colors
        aligned += sent.masses @ moves + centred @ regression_matrix(sent, moves)

    wanted = moments(received) if n_refits else wanted
    distance = whitened_sliced_distance(Palette(aligned, sent.masses), received)
    similarity = float(np.interp(distance, (_SAME_SCENE, _OTHER_SCENE), (1, 0)))
    smoothing = _smoothing_level(settings)
    if similarity and smoothing:
        curved = monge_kantorovich_map(
            Palette(match_quantiles(sent, received), sent.masses), wanted
        )
        aligned += similarity * smoothing * (curved - aligned)

    result = plan(aligned, settings)
    moves = barycentric_displacements(result.plan, aligned, target.colors)
    ends = _restore_moments(result, aligned + moves, target)
    tone = np.linalg.eigh(wanted.covariance)[1][:, -1]
    damping = (aligned + _UNRELATED_TONE_FRACTION * moves - ends) @ tone
    ends += (1 - similarity) * smoothing * np.outer(damping, tone)
    return result, _restore_contrast(ends, source, target, distance) if n_refits else ends


def _restore_moments(result: TransportResult, ends: NDArray, target: Palette) -> NDArray:
    """Give `ends` the moments of the mass received, since barycentric projection shrinks them."""
    sent, received = _plan_marginals(result, ends, target.colors)
    return monge_kantorovich_map(sent, moments(received), ridge=0.002)


def _restore_contrast(ends: NDArray, source: Palette, target: Palette, distance: float) -> NDArray:
    """Undo a loose plan's loss of contrast, by blending in the affine map to the whole target.

    If most of a reference is nearly one colour, as a night sky is, the plan is cheapest with all of
    the source there, and each refit shrinks the source further.
    """

    def spread(colors: NDArray) -> float:
        return moments(Palette(colors, source.masses)).spread

    reached, own, whole = spread(ends), spread(source.colors), moments(target)
    if not own or reached >= _COLLAPSING[1] * whole.spread:
        return ends
    wanted = whole.spread * np.interp(reached / whole.spread, _COLLAPSING, _RESTORED)
    affine = monge_kantorovich_map(source, whole)
    fractions = np.linspace(0, 1, 101)
    fraction = next((s for s in fractions if spread(ends + s * (affine - ends)) >= wanted), 1.0)
    # A low contrast is right if the reference is the same scene, dim, beside a bright object. But
    # the noise of a sky can match any palette, so the more contrast is lost, the closer the match
    # must be.
    if reached > _KEPT_CONTRAST * own:
        fraction *= np.interp(distance, (_SAME_SCENE, _OTHER_SCENE), (0, 1))
    elif ends.shape[1] > 1:  # in one channel, no match is close enough
        fraction *= np.interp(distance, _NEARLY_IDENTICAL, (0, 1))
    return ends + fraction * (affine - ends)


def _smoothing_level(settings: Settings) -> float:
    """Return 0 for lambda up to 1e-4, where the plan should match in full, rising to 1 at 1e-2."""
    return float(np.interp(np.log10(max(*settings.lam, 1e-9)), (-4, -2), (0, 1)))


def _is_loose(settings: Settings) -> bool:
    """Return True if kappa lets the plan leave out over half of some colour's mass."""
    kx, Kx, ky, Ky = settings.kappa
    return (kx < 0.5 and Kx > 1) or (ky < 0.5 and Ky > 1)


def _plan_marginals(result: TransportResult, *clouds: NDArray) -> tuple[Palette, Palette]:
    """Return the two clouds as palettes, with the plan's marginals as their masses."""
    plan = result.plan  # whose own sums are several times as slow
    rows, columns = (
        plan @ np.ones(plan.shape[1]),
        np.bincount(plan.indices, plan.data, plan.shape[1]),
    )
    return weighted(clouds[0], rows), weighted(clouds[1], columns)


class Reference(NamedTuple):
    """A reference's palette, with the `sample` (n, d) that it was clustered from."""

    colors: Colors
    sample: NDArray


class Transfer(NamedTuple):
    """A fitted transfer: its map, its certified plan, and any warnings for the user."""

    color_map: ColorMap
    target: Palette  # the reference's, in the source's channels and profile
    result: TransportResult
    notes: list[str]


def check_poolable(sample: Sample, first: Sample) -> None:
    """Raise ValueError unless two samples have the same channels and equivalent profiles."""
    if sample.colors.shape[1] != first.colors.shape[1] or not same_look(sample.icc, first.icc):
        raise ValueError(
            f"{sample.name}: Its channels or colour profile are not those of {first.name}, so one "
            "map cannot serve both. Convert it, or recolour it on its own."
        )


def pooled(samples: Sequence[Sample]) -> Sample:
    """Concatenate samples, under the name and the profile of the first."""
    return samples[0]._replace(colors=np.concatenate([sample.colors for sample in samples]))


def reference_of(config: FitConfig, sample: Sample) -> Reference:
    """Cluster a sample of the reference."""
    return Reference(colors_of(config, sample), sample.colors)


def fit_transfer(config: FitConfig, source: Colors, reference: Reference) -> Transfer:
    """Fit the map from a source's palette to a reference, in the source's channels and profile."""
    target = reference.colors
    require_colors(reference.sample, target.name)
    source.check_beside(target)
    if config.aligns and target.n_channels == 3 and not same_look(target.icc, source.icc):
        # Converting before clustering makes the palette independent of the stored profile.
        converted = snapped(convert_colors(reference.sample, target.icc, source.icc))
        target = Colors(target.name, config.palette(converted), source.icc)
    start = source.without_spare_band(target.n_channels).palette
    end = target.without_spare_band(source.n_channels).in_profile(source.icc)
    match = match_palettes(config, start, end)
    color_map = config.color_map(match.source, match.displacements)
    check = blank_reference_warnings if config.aligns_ranges else flat_reference_warnings
    return Transfer(color_map, match.target, match.result, check(start, end))


def inverse_map(color_map: ColorMap, plan: sparse.csr_array, target: Palette) -> ColorMap:
    """Return the map from a reference's colours back to the source's, for a fitted transfer.

    `target` is the reference's palette, with masses that have the same total as the `plan`.
    """
    forward = color_map._replace(regrain=0)
    if (gain_field := forward.applied_gain_field) is not None:
        return reversed_map(forward)._replace(gain_field=reversed_gain_field(gain_field), local=1)
    if forward.aligned or forward.lightness != 1 or not len(forward.colors):
        return reversed_map(forward)
    back = barycentric_displacements(plan.T, target.colors, forward.colors)
    # At partial strength, the forward map leaves colours short of the reference's.
    reached = target.colors + (1 - forward.strength) * back
    received = plan.T @ np.ones(len(forward.colors)) + 1e-6 * target.masses
    return forward._replace(colors=reached, masses=received / received.sum(), displacements=back)
