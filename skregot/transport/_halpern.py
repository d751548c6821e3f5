"""The compiled steps of the primal-dual solver: reflected Halpern PDHG on a working set.

The primal variables are the plan's entries and its marginals, each in a box. The duals belong
to "the entries of a node sum to its marginal", to the total mass, and to the edge differences.

A node's offsets X_i - Y_j are nearly equal, which makes its field and its sum almost the same
constraint. So the field is written as the offsets' deviation from their centre, plus that centre
times the marginal. The two are then orthogonal, and steps can be much longer.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._utils._jit import inlined, kernel
from skregot._utils._simd import (
    LANES,
    add,
    clamped,
    lane_sum,
    load,
    multiply,
    scaled,
    store,
    subtract,
)
from skregot.transport._entries import Entries
from skregot.transport._penalties import conjugate_prox_in_place

# An entry's step is its value plus this share of its nodes' mass, so empty ones can still grow.
_EMPTY_ENTRY_STEP = 0.3
# Marginals that sit on a bound mostly stay there, and a small step frees the others.
_BOUND_MARGINAL_STEP = 0.1


class Nodes(NamedTuple):
    lower: NDArray
    upper: NDArray
    masses: NDArray
    degrees: NDArray
    centres: NDArray  # padded, as all vectors here are
    n_sources: int
    total: float
    needs_total: bool
    cost_scale: float
    loads: NDArray  # how far a unit of force moves a node's field


class Edges(NamedTuple):
    pairs: NDArray
    weights: NDArray
    p: int
    q: int
    sweeps: NDArray  # the edges in the order in which to sweep them, or none for one joint step


class Variables(NamedTuple):
    """A point, or the step size of each of its parts."""

    values: NDArray
    marginals: NDArray
    node_duals: NDArray
    edge_duals: NDArray
    total_dual: NDArray


@kernel
def choose_steps(
    entries: Entries, nodes: Nodes, pairs: NDArray, point: Variables, steps: Variables
) -> None:
    """Fill in `steps`, and the nodes' centres.

    The primal steps are chosen. The dual ones follow from the Cauchy-Schwarz inequality, so that
    the scaled operator's norm is at most 1.
    """
    sources, targets, features, _, _ = entries
    masses, centres, (n_nodes, width) = nodes.masses, nodes.centres, nodes.centres.shape
    totals, loads = np.zeros(n_nodes), nodes.loads
    scatters, away = np.zeros((n_nodes, width, width)), np.empty(width)
    centres[:] = 0
    for e in range(len(sources)):
        shared = 1 / (1 / masses[sources[e]] + 1 / masses[targets[e]])
        steps.values[e] = step = point.values[e] + _EMPTY_ENTRY_STEP * shared
        for i in (sources[e], targets[e]):
            totals[i] += step
            for c in range(1, width):
                centres[i, c] += step * features[e, c]
    for i in range(n_nodes):
        for c in range(1, width):
            centres[i, c] /= totals[i]
    for e in range(len(sources)):
        for i in (sources[e], targets[e]):
            if nodes.degrees[i]:
                for c in range(1, width):
                    away[c] = features[e, c] - centres[i, c]
                for c in range(1, width):
                    for k in range(1, width):
                        scatters[i, c, k] += steps.values[e] * away[c] * away[k]
    on_total = 0.0
    for i in range(n_nodes):
        lower, upper, is_source = nodes.lower[i], nodes.upper[i], i < nodes.n_sources
        inside = lower < point.marginals[i] < upper
        steps.marginals[i] = min(upper - lower, masses[i]) * (1 if inside else _BOUND_MARGINAL_STEP)
        # Each entry meets two nodes. A marginal meets its node, maybe edges, maybe the total.
        shared = steps.marginals[i] * (
            1 + (nodes.degrees[i] > 0) + (nodes.needs_total and is_source)
        )
        on_total += shared * is_source
        scatter = reach = 0.0
        for c in range(1, width):
            reach += centres[i, c] ** 2
            for k in range(1, width):
                scatter += scatters[i, c, k] ** 2
        strain = 2 * np.sqrt(scatter) + shared * reach + 1e-12 * nodes.cost_scale * totals[i]
        loads[i] = strain / masses[i] ** 2
        steps.node_duals[i] = 1 / (2 * totals[i] + shared)
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        steps.edge_duals[e] = 1 / (loads[i] * nodes.degrees[i] + loads[j] * nodes.degrees[j])
    steps.total_dual[0] = 1 / on_total if nodes.needs_total else 0.0


@inlined
def _add_to(array: NDArray, at: int, quad: tuple[float, ...]) -> None:
    store(array, at, add(load(array, at), quad))


@kernel
def _sweep(edges: Edges, loads: NDArray, weight: float, field: NDArray, duals: NDArray) -> None:
    """Step each edge's dual in turn, letting it move the field that the next ones see."""
    pairs, radii, p, q, sweeps = edges
    to_field = 1 / weight
    for e in sweeps:
        i, j, radius = pairs[e, 0], pairs[e, 1], radii[e]
        tail, head, old = load(field, i * LANES), load(field, j * LANES), load(duals, e * LANES)
        step = weight / (loads[i] + loads[j])
        ascent = add(old, scaled(step, subtract(tail, head)))
        if p == 2:
            new = scaled(radius / (radius + 0.5 * step), ascent)
        elif q == 1:
            new = clamped(ascent, radius)
        else:
            new = scaled(radius / max(np.sqrt(lane_sum(multiply(ascent, ascent))), radius), ascent)
        change = subtract(new, old)
        store(duals, e * LANES, new)
        store(field, i * LANES, subtract(tail, scaled(loads[i] * to_field, change)))
        store(field, j * LANES, add(head, scaled(loads[j] * to_field, change)))


@kernel
def halpern_steps(
    n_steps: int,
    weight: float,
    entries: Entries,
    nodes: Nodes,
    edges: Edges,
    steps: Variables,
    state: Variables,
    anchor: Variables,
    unroll: tuple[int, ...],
) -> None:
    """Advance `state` in place, pulling it back towards `anchor` less and less.

    `weight` lengthens the dual steps and shortens the primal ones.
    """
    sources, targets, features, costs, capacities = entries
    lower, upper, centres, n = nodes.lower, nodes.upper, nodes.centres, nodes.n_sources
    pairs, weights, p, q, sweeps = edges
    values, marginals, node_duals, edge_duals, total_dual = state
    values0, marginals0, node_duals0, edge_duals0, total_dual0 = anchor
    width, to_primal = len(unroll) or centres.shape[1], 1 / weight
    pulls, sums, proposal = np.empty_like(centres), np.empty_like(centres), edge_duals.copy()
    slopes, inverse_masses = np.empty(len(values)), np.empty(len(lower))
    edge_steps = np.empty(len(pairs))
    for i in range(len(lower)):
        inverse_masses[i] = 1 / nodes.masses[i]
    for e in range(len(pairs)):
        edge_steps[e] = weight * steps.edge_duals[e]
    entry_steps, marginal_steps, node_steps = steps.values, steps.marginals, steps.node_duals
    nothing, first_lane = (0.0, 0.0, 0.0, 0.0), (1.0, 0.0, 0.0, 0.0)

    for step in range(n_steps):
        pull_back = 1.0 / (step + 2)
        new, old = 2 * (1 - pull_back), pull_back - 1
        if step == n_steps - 1:  # a plain step, which ends inside the boxes
            new, old, pull_back = 1.0, 0.0, 0.0

        for at in range(0, pulls.size, LANES):
            store(pulls, at, nothing)
        for e in range(len(pairs)):
            for lane in range(0, width, LANES):
                dual, head = load(edge_duals, e * width + lane), pairs[e, 1] * width + lane
                _add_to(pulls, pairs[e, 0] * width + lane, dual)
                store(pulls, head, subtract(load(pulls, head), dual))

        sent = 0.0
        for i in range(len(lower)):
            potential, start = node_duals[i], i * width
            for at in range(start, start + width, LANES):
                force = scaled(inverse_masses[i], load(pulls, at))
                potential -= lane_sum(multiply(force, load(centres, at)))
                store(pulls, at, force)
                store(sums, at, nothing)
            _add_to(pulls, start, scaled(potential, first_lane))
            slope = (total_dual[0] if i < n else 0.0) - potential
            moved = marginals[i] - to_primal * marginal_steps[i] * slope
            moved = min(max(moved, lower[i]), upper[i])
            reflected = 2 * moved - marginals[i]
            marginals[i] = new * moved + old * marginals[i] + pull_back * marginals0[i]
            store(sums, start, scaled(-reflected, first_lane))
            sent += reflected if i < n else 0.0

        # Three passes, since the middle one then vectorises.
        for e in range(len(values)):
            slope, i, j = 0.0, sources[e] * width, targets[e] * width
            for lane in range(0, width, LANES):
                pull = add(load(pulls, i + lane), load(pulls, j + lane))
                slope += lane_sum(multiply(pull, load(features, e * width + lane)))
            slopes[e] = slope
        for e in range(len(values)):
            moved = values[e] - to_primal * entry_steps[e] * (costs[e] + slopes[e])
            moved = moved if moved > 0 else 0.0
            moved = moved if moved < capacities[e] else capacities[e]
            slopes[e] = 2 * moved - values[e]
            values[e] = new * moved + old * values[e] + pull_back * values0[e]
        for lane in range(0, width, LANES):
            running, last = nothing, sources[0]
            for e in range(len(values)):
                # A row's entries are adjacent, and its sum is quicker in a register.
                if sources[e] != last:
                    _add_to(sums, last * width + lane, running)
                    running, last = nothing, sources[e]
                carried = scaled(slopes[e], load(features, e * width + lane))
                running = add(running, carried)
                _add_to(sums, targets[e] * width + lane, carried)
            _add_to(sums, last * width + lane, running)

        for i in range(len(lower)):
            excess = sums[i, 0]
            moved = node_duals[i] + weight * node_steps[i] * excess
            node_duals[i] = new * moved + old * node_duals[i] + pull_back * node_duals0[i]
            for lane in range(0, width, LANES):
                at = i * width + lane
                centre = add(load(centres, at), first_lane if lane == 0 else nothing)
                field = subtract(load(sums, at), scaled(excess, centre))
                store(sums, at, scaled(inverse_masses[i], field))
        moved = total_dual[0] + weight * steps.total_dual[0] * (sent - nodes.total)
        total_dual[0] = new * moved + old * total_dual[0] + pull_back * total_dual0[0]

        if len(sweeps):
            for at in range(0, proposal.size, LANES):
                store(proposal, at, load(edge_duals, at))
            _sweep(edges, nodes.loads, weight, sums, proposal)
        else:
            for e in range(len(pairs)):
                i, j = pairs[e, 0] * width, pairs[e, 1] * width
                for lane in range(0, width, LANES):
                    rise = subtract(load(sums, i + lane), load(sums, j + lane))
                    at = e * width + lane
                    store(proposal, at, add(load(edge_duals, at), scaled(edge_steps[e], rise)))
            conjugate_prox_in_place(proposal, weights, edge_steps, p, q, width)
        for at in range(0, proposal.size, LANES):
            mixed = add(scaled(new, load(proposal, at)), scaled(old, load(edge_duals, at)))
            store(edge_duals, at, add(mixed, scaled(pull_back, load(edge_duals0, at))))
