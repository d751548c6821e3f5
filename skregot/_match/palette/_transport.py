"""``match="palette"``: relaxed, regularised optimal transport between two palettes.

The regulariser penalises the gradient of the displacement, so it resists even a plain gain. The
global change A is therefore removed first, and the plan S transports what is left:

    X  ->  A(X)  ->  T = diag(S 1)⁻¹ S Y  ->  M(T)

A is the linear Monge-Kantorovich map, after quantile curves if the palettes are of one scene. T is
the barycentric projection. That averages colours, so a second Monge-Kantorovich map, M, restores
their covariance.

The effect of the tuned constants is measured by benchmarks/known.py and benchmarks/peers.py.

References
----------
S. Ferradans, N. Papadakis, G. Peyré and J.-F. Aujol, "Regularized discrete optimal transport", SIAM
Journal on Imaging Sciences 7(3), 1853-1882, 2014. arXiv:1307.5551.

F. Pitié and A. Kokaram, "The linear Monge-Kantorovitch linear colour mapping for example-based
colour transfer", European Conference on Visual Media Production, 2007.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._config import barycentric_displacements
from skregot._fit._warnings import flat_reference_warnings
from skregot._match.palette._base import PaletteFitter, PaletteMatch
from skregot.color._curves import match_quantiles
from skregot.color._gain_field import reversed_gain_field
from skregot.color._gaussian_transport import (
    Moments,
    moments,
    monge_kantorovich_map,
    regression_matrix,
)
from skregot.color._map import ColorMap, reversed_map
from skregot.color._palette import Palette, weighted
from skregot.color._quantiles import whitened_sliced_distance
from skregot.transport._progress import WarmStart
from skregot.transport._settings import Settings
from skregot.transport._solve import TransportResult, transport

# Aligned palettes are scaled to a standard spread, which fixes the meaning of lambda. The first
# keeps weakly regularised and loose plans smooth. The second makes the default quick to solve.
_SOLVER_SPREADS = 0.5, 1.0
# The whitened sliced distances, after the affine map, over which one scene turns into two.
_SCENE_DISTANCES = 0.17, 0.26
# The fraction of the plan's move along the principal axis that is applied to an unrelated scene.
# The rest would mostly amplify noise.
_UNRELATED_TONE_FRACTION = 0.6
_N_REFITS = 4  # of the affine map to a loose plan
_ROUGH_TOL = 0.02  # of the plans in those refits
RESTORING_RIDGE = 0.002  # of the affine map that restores the covariance lost by averaging
_SPREAD_FLOOR = 0.6  # of an unrelated result under a loose plan, over the reference's spread


class TransportFitter(PaletteFitter):
    """The paper's transport on colours alone."""

    def _warnings(self, source: Palette, target: Palette) -> list[str]:
        return flat_reference_warnings(source, target)

    def _match(self, source: Palette, target: Palette, start: WarmStart | None) -> PaletteMatch:
        settings = self.config.settings
        if self.config.aligns:
            result, ends = _aligned_transport(source, target, settings, start)
            return PaletteMatch(ends - source.colors, result)
        result = _plan(source, target, 1.0, settings, start)
        moves = barycentric_displacements(result.plan, source.colors, target.colors)
        return PaletteMatch(moves, result)


def _aligned_transport(
    source: Palette, target: Palette, settings: Settings, start: WarmStart | None
) -> tuple[TransportResult, NDArray]:
    """Return the plan S, and the source's final colours (n, d)."""
    unit = solver_unit(moments(target), settings)
    affine = monge_kantorovich_map(source, moments(target))
    aligned = affine.copy()

    # A loose plan leaves part of each palette out, so A is refitted to the parts that it matches.
    sent = source
    received = target
    rough = replace(settings, tol=max(settings.tol, _ROUGH_TOL), verbose=0)
    for _ in range(_N_REFITS if _is_loose(settings) else 0):
        result = _plan(Palette(aligned, source.masses), target, unit, rough, start)
        start = result._state
        sent, received = _marginals(result, source.colors, target.colors)
        moves = barycentric_displacements(result.plan, aligned, target.colors)
        centred = source.colors - sent.masses @ source.colors
        aligned += sent.masses @ moves + centred @ regression_matrix(sent, moves)

    received_moments = moments(received)
    distance = whitened_sliced_distance(Palette(aligned, sent.masses), received)
    similarity = _similarity(distance)
    smoothing = _smoothing_level(settings)
    if similarity and smoothing:
        curved = Palette(match_quantiles(sent, received), sent.masses)
        aligned += (
            similarity * smoothing * (monge_kantorovich_map(curved, received_moments) - aligned)
        )

    result = _plan(Palette(aligned, source.masses), target, unit, settings, start)
    moves = barycentric_displacements(result.plan, aligned, target.colors)
    projected, received = _marginals(result, aligned + moves, target.colors)
    ends = monge_kantorovich_map(projected, moments(received), RESTORING_RIDGE)

    tone_axis = np.linalg.eigh(received_moments.covariance)[1][:, -1]
    tone_damping = (aligned + _UNRELATED_TONE_FRACTION * moves - ends) @ tone_axis
    ends += (1 - similarity) * smoothing * np.outer(tone_damping, tone_axis)
    if _is_loose(settings):
        ends = _with_spread_floor(ends, affine, source, target, distance)
    return result, ends


def _with_spread_floor(
    ends: NDArray, affine: NDArray, source: Palette, target: Palette, distance: float
) -> NDArray:
    """Blend a loose plan's colours (n, d) towards the `affine` map's, until they reach a floor.

    If most of a reference is nearly one colour, as a night sky is, the plan is cheapest with all of
    the source there. Yet a flat result is right for the same scene, dim beside a lamp. So the floor
    falls as the palettes match more closely. The noise of a sky can match any palette, so if the
    `ends` have kept under half of the source's spread, the match must be closer in proportion:

        floor = 0.6 spread(target) (1 - similarity(distance / min(2 kept, 1)))
    """

    def spread(colors: NDArray) -> float:
        return moments(Palette(colors, source.masses)).spread

    kept = spread(ends) / (spread(source.colors) or 1.0)
    similarity = _similarity(distance / np.clip(2 * kept, 1e-9, 1))
    floor = _SPREAD_FLOOR * moments(target).spread * (1 - similarity)
    blends = (ends + fraction * (affine - ends) for fraction in np.linspace(0, 1, 101))
    return next((blend for blend in blends if spread(blend) >= floor), affine)


def _plan(
    source: Palette, target: Palette, unit: float, settings: Settings, start: WarmStart | None
) -> TransportResult:
    """Solve between two palettes, with their colours divided by `unit`."""
    clouds = source.colors / unit, target.colors / unit
    return transport(*clouds, source.masses, target.masses, settings, start=start)


def solver_unit(target: Moments, settings: Settings) -> float:
    """Return the length, on the unit scale, by which aligned colours are divided for the solver."""
    position = 0 if _is_loose(settings) else _smoothing_level(settings)
    return target.spread / float(np.interp(position, (0, 1), _SOLVER_SPREADS)) or 1.0


def _similarity(distance: float) -> float:
    """Return 1 for palettes of one scene, falling to 0 for unrelated ones."""
    return float(np.interp(distance, _SCENE_DISTANCES, (1, 0)))


def _smoothing_level(settings: Settings) -> float:
    """Return 0 for lambda up to 1e-4, where the plan should match in full, rising to 1 at 1e-2."""
    return float(np.interp(np.log10(max(*settings.lam, 1e-9)), (-4, -2), (0, 1)))


def _is_loose(settings: Settings) -> bool:
    """Return True if kappa lets the plan leave out over half of some colour's mass."""
    kx, Kx, ky, Ky = settings.kappa
    return (kx < 0.5 and Kx > 1) or (ky < 0.5 and Ky > 1)


def _marginals(result: TransportResult, rows: NDArray, columns: NDArray) -> tuple[Palette, Palette]:
    """Return the colours of a plan's rows and of its columns, with its marginals as masses."""
    plan = result.plan  # whose own sums are several times as slow
    sent = plan @ np.ones(len(columns))
    received = np.bincount(plan.indices, plan.data, len(columns))
    return weighted(rows, sent), weighted(columns, received)


def inverse_map(color_map: ColorMap, plan: sparse.csr_array, target: Palette) -> ColorMap:
    """Return the map from a reference's colours back to the source's, for a fitted transfer.

    `target` is the reference's palette, with masses that have the same total as the `plan`.
    """
    forward = color_map._replace(regrain=0)
    if (gain_field := forward.applied_gain_field) is not None:
        return reversed_map(forward)._replace(gain_field=reversed_gain_field(gain_field), local=1)
    if forward.aligned or forward.lightness != 1 or not len(forward.colors):
        return reversed_map(forward)
    # The map is the plan's own projection, so the transposed plan gives its inverse.
    back = barycentric_displacements(plan.T, target.colors, forward.colors)
    # At partial strength, the forward map leaves colours short of the reference's.
    reached = target.colors + (1 - forward.strength) * back
    received = plan.T @ np.ones(len(forward.colors)) + 1e-6 * target.masses
    return forward._replace(colors=reached, masses=received / received.sum(), displacements=back)
