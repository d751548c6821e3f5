"""The compiled steps of the primal-dual solver: reflected Halpern PDHG on a working set.

The primal variables are the plan's entries and its marginals, each in a box. The duals belong to
"the entries of a node sum to its marginal", to the total mass, and to the edge differences.

A node's offsets X_i - Y_j are nearly equal, which makes its field and its sum almost the same
constraint. So the field is written as the offsets' deviation from their centre, plus that centre
times the marginal. The two are then orthogonal, and steps can be much longer.

The effect of the tuned constants is measured by benchmarks/solver.py and benchmarks/robustness.py.

References
----------
H. Lu and J. Yang, "Restarted Halpern PDHG for linear programming", arXiv:2407.16144, 2024.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, kernel
from skregot._numba._simd import LANES, add_to, clamped, in_first_lane, lane_sum, load, store
from skregot.transport._penalties import conjugate_prox_in_place
from skregot.transport._problem import Entries


class Edges(NamedTuple):
    """The graph of the penalty: node `pairs` (n_edges, 2), and `weights` with lambda included."""

    pairs: NDArray
    weights: NDArray


class EdgeRule(NamedTuple):
    """How the edges' duals move, unless by one joint step under the Sobolev penalty."""

    p: int
    q: int
    sweeps: NDArray  # the edges in the order in which to sweep them, or none for one joint step


@kernel
def propose(
    edges: Edges,
    rule: EdgeRule,
    loads: NDArray,
    weight: float,
    steps: NDArray,
    field: NDArray,
    duals: NDArray,
    proposal: NDArray,
    unroll: tuple[int, ...],
) -> None:
    """Fill `proposal` with the duals after one step up the field's differences."""
    pairs, width = edges.pairs, len(unroll) or field.shape[1]
    if len(rule.sweeps):
        for at in range(0, proposal.size, LANES):
            store(proposal, at, load(duals, at))
        _sweep(edges, rule, loads, weight, field, proposal)
        return
    for e in range(len(pairs)):
        for lane in range(0, width, LANES):
            tail, head = pairs[e, 0] * width + lane, pairs[e, 1] * width + lane
            rise, at = load(field, tail) - load(field, head), e * width + lane
            store(proposal, at, load(duals, at) + weight * steps[e] * rise)
    conjugate_prox_in_place(proposal, edges.weights, weight, steps, rule.p, rule.q, width)


@inlined
def _sweep(
    edges: Edges, rule: EdgeRule, loads: NDArray, weight: float, field: NDArray, duals: NDArray
) -> None:
    """Step each edge's dual in turn, letting it move the field that the next ones see."""
    pairs, radii = edges
    to_field = 1 / weight
    for e in rule.sweeps:
        i, j, radius = pairs[e, 0], pairs[e, 1], radii[e]
        tail, head, old = load(field, i * LANES), load(field, j * LANES), load(duals, e * LANES)
        step = weight / (loads[i] + loads[j])
        ascent = old + step * (tail - head)
        if rule.p == 2:
            new = radius / (radius + 0.5 * step) * ascent
        elif rule.q == 1:
            new = clamped(ascent, radius)
        else:
            new = radius / max(np.sqrt(lane_sum(ascent * ascent)), radius) * ascent
        store(duals, e * LANES, new)
        store(field, i * LANES, tail - loads[i] * to_field * (new - old))
        store(field, j * LANES, head + loads[j] * to_field * (new - old))


# An entry's step is this fraction of its nodes' mass, and grows with the root of its value.
_EMPTY_ENTRY_STEP, _USED_ENTRY_STEP = 0.18, 0.6
# Marginals that sit on a bound mostly stay there, and a small step frees the others.
_BOUND_MARGINAL_STEP, _FREE_MARGINAL_STEP = 0.1, 0.6
_TINY = 1e-300


class Nodes(NamedTuple):
    """The bounds, masses and degrees (n + m,) of the nodes, and the constraint on the total."""

    lower: NDArray
    upper: NDArray
    masses: NDArray
    inverse_masses: NDArray
    degrees: NDArray
    n_sources: int
    total: float
    needs_total: bool
    point_scale: float


class Variables(NamedTuple):
    """A point, or the step size of each of its parts."""

    values: NDArray
    marginals: NDArray
    node_duals: NDArray  # as the centred field needs them
    edge_duals: NDArray
    total_dual: NDArray


class Work(NamedTuple):
    """What the kernels work out and hand on. All vectors here are padded."""

    pulls: NDArray  # of each node: its multiplier, with a source's the total's too, and its force
    centres: NDArray  # of each node's offsets
    sums: NDArray
    scatters: NDArray  # a square matrix for each node
    loads: NDArray  # how far a unit of force moves a node's field
    proposal: NDArray  # for the edges' duals


@kernel
def choose_steps(
    entries: Entries,
    nodes: Nodes,
    edges: Edges,
    point: Variables,
    steps: Variables,
    work: Work,
    unroll: tuple[int, ...],
) -> None:
    """Fill in `steps`, the centres and the loads, and get the point's node duals from the pulls.

    The centres and the scatters must start at 0, and the pulls are left so.

    The primal steps are chosen. The dual ones follow from the Cauchy-Schwarz inequality, so that
    the scaled operator's norm is at most 1.
    """
    sources, targets, features, _, _ = entries
    masses, degrees, (pulls, centres, _, scatters, loads, _) = nodes.masses, nodes.degrees, work
    values, entry_steps, totals = point.values, steps.values, steps.node_duals
    width = len(unroll) or centres.shape[1]
    for e in range(len(values)):
        i, j = sources[e], targets[e]
        entry_mass = masses[i] / (masses[i] + masses[j]) * masses[j]
        fraction = _USED_ENTRY_STEP if values[e] > 0 else _EMPTY_ENTRY_STEP
        entry_steps[e] = step = fraction * entry_mass + np.sqrt(values[e] * entry_mass)
        for lane in range(0, width, LANES):
            carried = step * load(features, e * width + lane)
            add_to(centres, i * width + lane, carried)
            add_to(centres, j * width + lane, carried)
    for i in range(len(masses)):
        if centres[i, 0] == 0:  # all its entries are forbidden
            centres[i, 0] = 1e-6 * masses[i]
        totals[i], dual = centres[i, 0], 0.0
        for at in range(i * width, (i + 1) * width, LANES):
            store(centres, at, 1 / totals[i] * load(centres, at))
            dual += lane_sum(load(pulls, at) * load(centres, at))
        point.node_duals[i] = dual
    for e in range(len(values)):
        for i in (sources[e], targets[e]):
            for c in range(1, width if degrees[i] else 0):
                factor = entry_steps[e] * (features[e, c] - centres[i, c])
                for lane in range(0, width, LANES):
                    away = load(features, e * width + lane) - load(centres, i * width + lane)
                    add_to(scatters, (i * width + c) * width + lane, factor * away)

    on_total = 0.0
    for i in range(len(masses)):
        lower, upper, is_source = nodes.lower[i], nodes.upper[i], i < nodes.n_sources
        room = upper - lower if upper - lower < masses[i] else masses[i]
        is_free = (lower < point.marginals[i]) & (point.marginals[i] < upper)
        steps.marginals[i] = step = room * (
            _FREE_MARGINAL_STEP if is_free else _BOUND_MARGINAL_STEP
        )
        # Each entry meets two nodes. A marginal meets its node, maybe edges, maybe the total.
        marginal_load = step * (1 + (degrees[i] > 0) + (nodes.needs_total & is_source))
        on_total += marginal_load * is_source
        centres[i, 0] = scatter = reach = 0.0
        for at in range(i * width, (i + 1) * width, LANES):
            reach += lane_sum(load(centres, at) * load(centres, at))
            store(pulls, at, in_first_lane(0.0))
        for at in range(i * width * width, (i + 1) * width * width, LANES):
            scatter += lane_sum(load(scatters, at) * load(scatters, at))
        strain = (
            2 * np.sqrt(scatter) + marginal_load * reach + 1e-12 * nodes.point_scale * totals[i]
        )
        loads[i] = strain / (masses[i] * masses[i])
        steps.node_duals[i] = 1 / (2 * totals[i] + marginal_load)
    for e in range(len(edges.pairs)):
        i, j = edges.pairs[e, 0], edges.pairs[e, 1]
        steps.edge_duals[e] = 1 / (loads[i] * degrees[i] + loads[j] * degrees[j])
    steps.total_dual[0] = 1 / on_total if nodes.needs_total else 0.0


@kernel
def halpern_steps(
    n_steps: int,
    anchor_strength: float,
    weight: float,
    entries: Entries,
    nodes: Nodes,
    edges: Edges,
    rule: EdgeRule | None,
    steps: Variables,
    state: Variables,
    anchor: Variables,
    work: Work,
    slopes: NDArray,
    unroll: tuple[int, ...],
) -> tuple[float, float]:
    """Advance `state` in place, pulling it back towards `anchor` less and less.

    `anchor_strength` scales that pull, and is 1 in Halpern's own method. `weight` lengthens the
    dual steps and shortens the primal ones. With no `rule`, what only rules need is not compiled.
    The pulls, and the `slopes` that they add to the entries' costs, end as those of the last state.
    Returns the squared distances that the primal and the dual parts have moved, in steps.
    """
    sources, targets, features, costs, capacities = entries
    lower, upper, n = nodes.lower, nodes.upper, nodes.n_sources
    inverse_masses, (pairs, weights) = nodes.inverse_masses, edges
    values, marginals, node_duals, edge_duals, total_dual = state
    values0, marginals0, node_duals0, edge_duals0, total_dual0 = anchor
    entry_steps, marginal_steps, node_steps, edge_steps, total_step = steps
    pulls, centres, sums, _, loads, proposal = work
    width, to_primal = len(unroll) or centres.shape[1], 1 / weight
    nothing = in_first_lane(0.0)

    for step in range(n_steps + 1):
        pull_back = anchor_strength / (step + 2)
        new, old = 2 * (1 - pull_back), pull_back - 1
        if step == n_steps - 1:  # a plain step, which ends inside the boxes
            new, old, pull_back = 1.0, 0.0, 0.0
        if step == n_steps:  # only half a step, for the pulls and the slopes
            new, old, pull_back = 0.0, 1.0, 0.0

        for e in range(len(pairs)):
            for lane in range(0, width, LANES):
                dual = load(edge_duals, e * width + lane)
                add_to(pulls, pairs[e, 0] * width + lane, dual)
                add_to(pulls, pairs[e, 1] * width + lane, nothing - dual)

        sent = 0.0
        for i in range(len(lower)):
            potential, start = node_duals[i], i * width
            for lane in range(0, width, LANES):
                force = inverse_masses[i] * load(pulls, start + lane)
                potential -= lane_sum(force * load(centres, start + lane))
                store(pulls, start + lane, force)
                store(sums, start + lane, nothing)
            add_to(pulls, start, in_first_lane(potential))
            slope = (total_dual[0] if i < n else 0.0) - potential
            moved = marginals[i] - to_primal * marginal_steps[i] * slope
            moved = moved if moved > lower[i] else lower[i]
            moved = moved if moved < upper[i] else upper[i]
            reflected = 2 * moved - marginals[i]
            marginals[i] = new * moved + old * marginals[i] + pull_back * marginals0[i]
            store(sums, start, in_first_lane(-reflected))
            sent += reflected if i < n else 0.0

        # Three passes, since the middle one then vectorises.
        for e in range(len(values)):
            slope, i, j = 0.0, sources[e] * width, targets[e] * width
            for lane in range(0, width, LANES):
                pull = load(pulls, i + lane) + load(pulls, j + lane)
                slope += lane_sum(pull * load(features, e * width + lane))
            slopes[e] = slope
        if step == n_steps:
            break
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
                    add_to(sums, last * width + lane, running)
                    running, last = nothing, sources[e]
                carried = slopes[e] * load(features, e * width + lane)
                running += carried
                add_to(sums, targets[e] * width + lane, carried)
            add_to(sums, last * width + lane, running)

        for i in range(len(lower)):
            excess, start = sums[i, 0], i * width
            moved = node_duals[i] + weight * node_steps[i] * excess
            node_duals[i] = new * moved + old * node_duals[i] + pull_back * node_duals0[i]
            for lane in range(0, width, LANES):
                centre = load(centres, start + lane) + in_first_lane(lane == 0)
                field = load(sums, start + lane) - excess * centre
                store(sums, start + lane, inverse_masses[i] * field)
                store(pulls, start + lane, nothing)
        moved = total_dual[0] + weight * total_step[0] * (sent - nodes.total)
        total_dual[0] = new * moved + old * total_dual[0] + pull_back * total_dual0[0]

        if rule is not None:
            propose(edges, rule, loads, weight, edge_steps, sums, edge_duals, proposal, unroll)
        for e in range(len(pairs)):
            for lane in range(0, width, LANES):
                at = e * width + lane
                dual = load(edge_duals, at)
                if rule is None:
                    tail, head = pairs[e, 0] * width + lane, pairs[e, 1] * width + lane
                    length = weight * edge_steps[e]
                    ascent = dual + length * (load(sums, tail) - load(sums, head))
                    proposed = weights[e] / (weights[e] + 0.5 * length) * ascent
                else:
                    proposed = load(proposal, at)
                mixed = new * proposed + old * dual + pull_back * load(edge_duals0, at)
                store(edge_duals, at, mixed)

    primal_travel = dual_travel = 0.0
    for e in range(len(values)):
        primal_travel += (values[e] - values0[e]) ** 2 / entry_steps[e]
    for i in range(len(lower)):
        primal_travel += (marginals[i] - marginals0[i]) ** 2 / (marginal_steps[i] + _TINY)
        dual_travel += (node_duals[i] - node_duals0[i]) ** 2 / node_steps[i]
    for e in range(len(pairs)):
        for at in range(e * width, (e + 1) * width, LANES):
            change = load(edge_duals, at) - load(edge_duals0, at)
            dual_travel += lane_sum(change * change) / (edge_steps[e] + _TINY)
    dual_travel += (total_dual[0] - total_dual0[0]) ** 2 / (total_step[0] + _TINY)
    return primal_travel, dual_travel
