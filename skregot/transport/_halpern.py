"""The compiled steps of the primal-dual solver: reflected Halpern PDHG on a working set.

The primal point x holds the plan's entries and its marginals, each in a box. The dual point y has a
multiplier for each row of the operator K: "the entries of a node sum to its marginal", the total
mass, and the field's difference along each edge. With costs c, diagonal step sizes tau and sigma,
and the primal weight ω, one PDHG step from z = (x, y) is

    x⁺ = clip(x - (tau / ω) (c + Kᵀy))
    y⁺ = prox(y + ω sigma K (2 x⁺ - x))

where prox is that of the penalty's conjugate on the edges. The k-th Halpern step reflects that, and
averages it with the anchor z⁰ at which the round began:

    z ← (1 - β) (2 z⁺ - z) + β z⁰,    β = anchor_strength / (k + 2)

At the entry (i, j), Kᵀy is ``(adjoint[i] + adjoint[j]) @ (1, X_i - Y_j)``, so it is kept by node.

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
def propose_edge_duals(
    edges: Edges,
    rule: EdgeRule,
    field_norms: NDArray,
    omega: float,
    sigma: NDArray,
    field: NDArray,
    duals: NDArray,
    proposal: NDArray,
    unroll: tuple[int, ...],
) -> None:
    """Fill `proposal` with y⁺ on the edges, given their `duals` and the `field` of 2 x⁺ - x."""
    if len(rule.sweeps):
        for at in range(0, proposal.size, LANES):
            store(proposal, at, load(duals, at))
        _sweep(edges, rule, field_norms, omega, field, proposal)
        return
    width = len(unroll) or field.shape[1]
    for e in range(len(edges.pairs)):
        for lane in range(0, width, LANES):
            tail = load(field, edges.pairs[e, 0] * width + lane)
            head = load(field, edges.pairs[e, 1] * width + lane)
            at = e * width + lane
            store(proposal, at, load(duals, at) + omega * sigma[e] * (tail - head))
    conjugate_prox_in_place(proposal, edges.weights, omega, sigma, rule.p, rule.q, width)


@inlined
def _sweep(
    edges: Edges, rule: EdgeRule, field_norms: NDArray, omega: float, field: NDArray, duals: NDArray
) -> None:
    """Take Gauss-Seidel steps: each edge's dual in turn moves the field that the next ones see."""
    pairs, weights = edges
    inverse_omega = 1 / omega
    for e in rule.sweeps:
        i = pairs[e, 0]
        j = pairs[e, 1]
        tail = load(field, i * LANES)
        head = load(field, j * LANES)
        dual = load(duals, e * LANES)
        step = omega / (field_norms[i] + field_norms[j])
        ascent = dual + step * (tail - head)
        if rule.p == 2:
            proposed = weights[e] / (weights[e] + 0.5 * step) * ascent
        elif rule.q == 1:
            proposed = clamped(ascent, weights[e])
        else:
            proposed = weights[e] / max(np.sqrt(lane_sum(ascent * ascent)), weights[e]) * ascent
        store(duals, e * LANES, proposed)
        store(field, i * LANES, tail - field_norms[i] * inverse_omega * (proposed - dual))
        store(field, j * LANES, head + field_norms[j] * inverse_omega * (proposed - dual))


# An entry's step is this fraction of its nodes' mass, and grows with the root of its value.
_EMPTY_ENTRY_STEP = 0.18
_USED_ENTRY_STEP = 0.6
# Marginals that sit on a bound mostly stay there, and a small step frees the others.
_BOUND_MARGINAL_STEP = 0.1
_FREE_MARGINAL_STEP = 0.6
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
    """A point (x, y), or the step sizes (tau, sigma) of its parts."""

    values: NDArray
    marginals: NDArray
    node_duals: NDArray  # as the centred field needs them
    edge_duals: NDArray
    total_dual: NDArray


class Work(NamedTuple):
    """What the kernels work out and hand on. All vectors here are padded."""

    adjoint: NDArray  # Kᵀy at each node: the multiplier of its marginal, and then of its field
    centres: NDArray  # the mean of each node's offsets, weighted by tau
    sums: NDArray  # K (2 x⁺ - x) at each node
    scatters: NDArray  # the scatter matrix of each node's offsets, weighted by tau
    field_norms: NDArray  # bounds on the squared norm of each node's field rows in K √tau
    edge_proposal: NDArray  # y⁺ on the edges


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
    """Fill in the `steps` tau and sigma, the centres, the field norms and the point's node duals.

    The centres and the scatters must start at 0. The adjoint is read, and then left at 0.

    tau is chosen. sigma follows from the Cauchy-Schwarz inequality, so that ‖√sigma K √tau‖ ≤ 1.
    """
    sources, targets, features, _, _ = entries
    adjoint, centres, _, scatters, field_norms, _ = work
    masses = nodes.masses
    degrees = nodes.degrees
    tau = steps.values
    tau_sums = steps.node_duals  # of each node's entries, until sigma takes their place
    width = len(unroll) or centres.shape[1]

    for e in range(len(tau)):
        i = sources[e]
        j = targets[e]
        entry_mass = masses[i] / (masses[i] + masses[j]) * masses[j]
        fraction = _USED_ENTRY_STEP if point.values[e] > 0 else _EMPTY_ENTRY_STEP
        tau[e] = step = fraction * entry_mass + np.sqrt(point.values[e] * entry_mass)
        for lane in range(0, width, LANES):
            weighted = step * load(features, e * width + lane)
            add_to(centres, i * width + lane, weighted)
            add_to(centres, j * width + lane, weighted)
    for i in range(len(masses)):
        if centres[i, 0] == 0:  # all its entries are forbidden
            centres[i, 0] = 1e-6 * masses[i]
        tau_sums[i] = centres[i, 0]
        dual = 0.0
        for at in range(i * width, (i + 1) * width, LANES):
            store(centres, at, 1 / tau_sums[i] * load(centres, at))
            dual += lane_sum(load(adjoint, at) * load(centres, at))
        point.node_duals[i] = dual
    for e in range(len(tau)):
        for i in (sources[e], targets[e]):
            for c in range(1, width if degrees[i] else 0):
                factor = tau[e] * (features[e, c] - centres[i, c])
                for lane in range(0, width, LANES):
                    deviation = load(features, e * width + lane) - load(centres, i * width + lane)
                    add_to(scatters, (i * width + c) * width + lane, factor * deviation)

    total_norm = 0.0  # the squared norm of the total's row, as `field_norms` are of the field's
    for i in range(len(masses)):
        room = min(nodes.upper[i] - nodes.lower[i], masses[i])
        is_free = (nodes.lower[i] < point.marginals[i]) & (point.marginals[i] < nodes.upper[i])
        steps.marginals[i] = room * (_FREE_MARGINAL_STEP if is_free else _BOUND_MARGINAL_STEP)
        # An entry is in the rows of two nodes. A marginal is in its own, and maybe in two more.
        is_source = i < nodes.n_sources
        n_rows = 1 + (degrees[i] > 0) + (nodes.needs_total & is_source)
        marginal_norm = n_rows * steps.marginals[i]
        total_norm += marginal_norm * is_source

        centres[i, 0] = centre_squares = scatter_squares = 0.0
        for at in range(i * width, (i + 1) * width, LANES):
            centre_squares += lane_sum(load(centres, at) * load(centres, at))
            store(adjoint, at, in_first_lane(0.0))
        for at in range(i * width * width, (i + 1) * width * width, LANES):
            scatter_squares += lane_sum(load(scatters, at) * load(scatters, at))
        floor = 1e-12 * nodes.point_scale * tau_sums[i]
        norm = 2 * np.sqrt(scatter_squares) + marginal_norm * centre_squares + floor
        field_norms[i] = norm / (masses[i] * masses[i])
        steps.node_duals[i] = 1 / (2 * tau_sums[i] + marginal_norm)
    for e in range(len(edges.pairs)):
        i = edges.pairs[e, 0]
        j = edges.pairs[e, 1]
        steps.edge_duals[e] = 1 / (field_norms[i] * degrees[i] + field_norms[j] * degrees[j])
    steps.total_dual[0] = 1 / total_norm if nodes.needs_total else 0.0


@kernel
def halpern_steps(
    n_steps: int,
    anchor_strength: float,
    omega: float,
    entries: Entries,
    nodes: Nodes,
    edges: Edges,
    rule: EdgeRule | None,
    steps: Variables,
    state: Variables,
    anchor: Variables,
    work: Work,
    by_entry: NDArray,
    unroll: tuple[int, ...],
) -> tuple[float, float]:
    """Advance `state` in place by the module's equations. The last step is plain PDHG.

    `anchor_strength` is 1 in Halpern's own method. With no `rule`, what only rules need is not
    compiled. The adjoint, and Kᵀy `by_entry`, end as those of the last state. Returns the squared
    distances that x and y have moved from the anchor, in the norms of 1 / tau and 1 / sigma.
    """
    sources, targets, features, costs, capacities = entries
    lower, upper, _, inverse_masses, _, n_sources, total, _, _ = nodes
    pairs, edge_weights = edges
    values, marginals, node_duals, edge_duals, total_dual = state
    values0, marginals0, node_duals0, edge_duals0, total_dual0 = anchor
    entry_tau, marginal_tau, node_sigma, edge_sigma, total_sigma = steps
    adjoint, centres, sums, _, field_norms, edge_proposal = work
    width = len(unroll) or centres.shape[1]
    inverse_omega = 1 / omega
    zero = in_first_lane(0.0)

    for k in range(n_steps + 1):
        # z ← of_next z⁺ + of_state z + beta z⁰
        beta = anchor_strength / (k + 2)
        of_next = 2 * (1 - beta)
        if k >= n_steps - 1:  # z⁺, which is inside the boxes, and then a pass only to find Kᵀy
            beta = 0.0
            of_next = 1.0 if k < n_steps else 0.0
        of_state = 1 - of_next - beta

        # Kᵀy at the nodes, and x⁺ on the marginals.
        for e in range(len(pairs)):
            for lane in range(0, width, LANES):
                dual = load(edge_duals, e * width + lane)
                add_to(adjoint, pairs[e, 0] * width + lane, dual)
                add_to(adjoint, pairs[e, 1] * width + lane, zero - dual)
        sent = 0.0
        for i in range(len(lower)):
            potential = node_duals[i]
            row = i * width
            for lane in range(0, width, LANES):
                field_dual = inverse_masses[i] * load(adjoint, row + lane)
                potential -= lane_sum(field_dual * load(centres, row + lane))
                store(adjoint, row + lane, field_dual)
                store(sums, row + lane, zero)
            add_to(adjoint, row, in_first_lane(potential))
            gradient = (total_dual[0] if i < n_sources else 0.0) - potential
            moved = marginals[i] - inverse_omega * marginal_tau[i] * gradient
            moved = moved if moved > lower[i] else lower[i]
            moved = moved if moved < upper[i] else upper[i]
            reflected = 2 * moved - marginals[i]
            marginals[i] = of_next * moved + of_state * marginals[i] + beta * marginals0[i]
            store(sums, row, in_first_lane(-reflected))
            sent += reflected if i < n_sources else 0.0

        # Kᵀy, x⁺ and K (2 x⁺ - x) on the entries, in three passes so that the second vectorises.
        for e in range(len(values)):
            gradient = 0.0
            i = sources[e] * width
            j = targets[e] * width
            for lane in range(0, width, LANES):
                at_both_ends = load(adjoint, i + lane) + load(adjoint, j + lane)
                gradient += lane_sum(at_both_ends * load(features, e * width + lane))
            by_entry[e] = gradient
        if k == n_steps:
            break
        for e in range(len(values)):
            moved = values[e] - inverse_omega * entry_tau[e] * (costs[e] + by_entry[e])
            moved = moved if moved > 0 else 0.0
            moved = moved if moved < capacities[e] else capacities[e]
            by_entry[e] = 2 * moved - values[e]
            values[e] = of_next * moved + of_state * values[e] + beta * values0[e]
        for lane in range(0, width, LANES):
            # A source's entries are adjacent, and their sum is quicker in a register.
            source_sum = zero
            source = sources[0]
            for e in range(len(values)):
                if sources[e] != source:
                    add_to(sums, source * width + lane, source_sum)
                    source_sum = zero
                    source = sources[e]
                term = by_entry[e] * load(features, e * width + lane)
                source_sum += term
                add_to(sums, targets[e] * width + lane, term)
            add_to(sums, source * width + lane, source_sum)

        # y⁺ on the nodes and the total. The sums become the centred field.
        for i in range(len(lower)):
            excess = sums[i, 0]
            row = i * width
            moved = node_duals[i] + omega * node_sigma[i] * excess
            node_duals[i] = of_next * moved + of_state * node_duals[i] + beta * node_duals0[i]
            for lane in range(0, width, LANES):
                centre = load(centres, row + lane) + in_first_lane(lane == 0)
                field = load(sums, row + lane) - excess * centre
                store(sums, row + lane, inverse_masses[i] * field)
                store(adjoint, row + lane, zero)
        moved = total_dual[0] + omega * total_sigma[0] * (sent - total)
        total_dual[0] = of_next * moved + of_state * total_dual[0] + beta * total_dual0[0]

        # y⁺ on the edges.
        if rule is not None:
            propose_edge_duals(
                edges, rule, field_norms, omega, edge_sigma, sums, edge_duals, edge_proposal, unroll
            )
        for e in range(len(pairs)):
            for lane in range(0, width, LANES):
                at = e * width + lane
                dual = load(edge_duals, at)
                if rule is None:
                    tail = load(sums, pairs[e, 0] * width + lane)
                    head = load(sums, pairs[e, 1] * width + lane)
                    step = omega * edge_sigma[e]
                    shrinkage = edge_weights[e] / (edge_weights[e] + 0.5 * step)
                    proposed = shrinkage * (dual + step * (tail - head))
                else:
                    proposed = load(edge_proposal, at)
                averaged = of_next * proposed + of_state * dual + beta * load(edge_duals0, at)
                store(edge_duals, at, averaged)

    primal_travel = dual_travel = 0.0
    for e in range(len(values)):
        primal_travel += (values[e] - values0[e]) ** 2 / entry_tau[e]
    for i in range(len(lower)):
        primal_travel += (marginals[i] - marginals0[i]) ** 2 / (marginal_tau[i] + _TINY)
        dual_travel += (node_duals[i] - node_duals0[i]) ** 2 / node_sigma[i]
    for e in range(len(pairs)):
        for at in range(e * width, (e + 1) * width, LANES):
            change = load(edge_duals, at) - load(edge_duals0, at)
            dual_travel += lane_sum(change * change) / (edge_sigma[e] + _TINY)
    dual_travel += (total_dual[0] - total_dual0[0]) ** 2 / (total_sigma[0] + _TINY)
    return primal_travel, dual_travel
