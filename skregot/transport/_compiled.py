"""The primal-dual solver as one kernel, for streams of small problems.

On a few hundred points, the Python between the kernels of `_primal_dual` takes as long as they do,
and holds the GIL, so threads gain nothing. Here the same kernels are called from compiled code.
That takes several seconds more to compile, so a single fit goes without it.

It covers the usual problem only: every source sends all its mass, and the penalty is Sobolev on
the sources. It starts from zero duals, which suits aligned clouds. The certificate is the same. If
there is none within a few thousand steps, the caller turns to the general solver.

The effect of the tuned constants is measured by benchmarks/tiles.py.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import inlined, kernel
from skregot._numba._linalg import ROWS_AT_ONCE, search_rows
from skregot._numba._simd import LANES, WIDE_LANES
from skregot.transport._halpern import Edges, Nodes, Variables, Work, choose_steps, halpern_steps
from skregot.transport._network import cheapest_flows
from skregot.transport._pricing import factorize_costs, least_cost, tighten_rows
from skregot.transport._problem import (
    FULL,
    MIN_EDGE_LENGTH,
    Entries,
    Plan,
    add_at_nodes,
    fill_entries,
    merge_keys,
)
from skregot.transport._settings import Settings

_MAX_STEPS = 3000
_N_GROUPS = 2 * WIDE_LANES  # of columns, in the search for each row's cheapest
_FIRST_ENTRIES, _NEW_ENTRIES = 5, 3  # for each node, at the start and after a round
_KEPT = 0.4  # the reduced cost up to which an empty entry is kept, over their mean
_FIRST_WEIGHT = 0.35  # times the scale of the costs
# As in `_primal_dual`.
_ANCHOR_STRENGTH, _FALL, _RISE, _SAFE_FRACTION = 0.17, 0.6, 0.45, 0.95

allocating = partial(kernel, allocates=True)


def solve_compiled(
    X: NDArray, Y: NDArray, a: NDArray, b: NDArray, settings: Settings
) -> tuple[Plan, int, float, float] | None:
    """Return a certified plan with its iterations, energy and lower bound, or else None.

    The masses are positive, and have one sum on both sides.
    """
    (n, d), (kx, Kx, ky, Ky), (lam, lam_y) = X.shape, settings.kappa, settings.lam
    is_sobolev = lam and not lam_y and settings.p == settings.q == 2
    is_usual = is_sobolev and 1 in (kx, Kx) and settings.solver == "auto" and not settings.verbose
    if not is_usual or d >= LANES or n <= settings.n_neighbors or abs(a.sum() - n) > 1e-6:
        return None
    bounds = (1.0, 1.0) if 1 in (ky, Ky) else (ky, Ky)
    points, masses = np.ascontiguousarray(np.concatenate([X, Y])), np.concatenate([a, b])
    points -= masses @ points / (2 * n)
    brightness = points @ np.ones(d)
    keys = _north_west_corner(brightness[:n].argsort(), brightness[n:].argsort(), a, b)
    limits = settings.tol, min(settings.max_iter, _MAX_STEPS), (0,) * LANES
    plan, *rest = _solve(points, masses, keys, n, *bounds, lam, settings.n_neighbors, *limits)
    return (plan, *rest) if len(plan.keys) else None


@allocating
def _north_west_corner(rows: NDArray, columns: NDArray, a: NDArray, b: NDArray) -> NDArray:
    """Return the keys of the plan that matches two sides in these orders, so is feasible."""
    keys, i, j = np.empty(len(a) + len(b) - 1, np.intp), 0, 0
    sent, received = a[rows[0]], b[columns[0]]
    for k in range(len(keys)):
        keys[k] = rows[i] * len(b) + columns[j]
        if i + 1 < len(a) and (sent < received or j + 1 == len(b)):
            i += 1
            sent += a[rows[i]]
        elif j + 1 < len(b):
            j += 1
            received += b[columns[j]]
    return keys


@allocating
def _solve(
    points: NDArray,
    masses: NDArray,
    keys: NDArray,
    n: int,
    least: float,
    most: float,
    lam: float,
    n_neighbors: int,
    tol: float,
    max_iter: int,
    unroll: tuple[int, ...],
) -> tuple[Plan, int, float, float]:
    """Take rounds of steps, pricing and renewal. The plan is empty if none is certified."""
    (n_nodes, d), m = points.shape, len(points) - n
    edges = _edges(points[:n], masses, lam, n_neighbors)
    nodes, padded = _nodes(points, masses, n, least, most, edges)
    n_edges = len(edges.weights)
    quads, edge_quads = np.zeros((3, n_nodes, LANES)), np.zeros((3, n_edges, LANES))
    per_node, totals = np.zeros((7, n_nodes)), np.zeros((3, 1))
    scatters, edge_steps = np.empty((n_nodes, LANES, LANES)), np.empty(n_edges)
    work = Work(quads[0], quads[1], quads[2], scatters, per_node[6], edge_quads[2])
    _copy(masses, per_node[0])

    plan = _with_keys(Plan(keys[:0], masses[:0]), keys, n, m)
    counts = np.full(n_nodes, _FIRST_ENTRIES)
    cheapest, bound = _price(points, nodes, work.pulls, counts)
    weight, n_iter = _FIRST_WEIGHT * nodes.point_scale, 0
    while n_iter < max_iter:
        plan = _with_keys(plan, cheapest, n, m)
        entries, values = _entries(plan.keys, n, padded, masses), plan.values
        per_entry = np.empty((3, len(values)))
        if not n_iter:
            _share_masses(entries, nodes, values)
        state = Variables(values, per_node[0], per_node[1], edge_quads[0], totals[0])
        anchor = Variables(per_entry[0], per_node[2], per_node[3], edge_quads[1], totals[1])
        steps = Variables(per_entry[1], per_node[4], per_node[5], edge_steps, totals[2])
        work.centres.fill(0)
        work.scatters.fill(0)
        choose_steps(entries, nodes, edges, state, steps, work, unroll)
        _copy(values, anchor.values)
        _copy(per_node[:2].ravel(), per_node[2:4].ravel())
        _copy(state.edge_duals.ravel(), anchor.edge_duals.ravel())
        n_steps, slopes = min(18 + n_iter // 5, max_iter - n_iter), per_entry[2]
        primal_travel, dual_travel = halpern_steps(
            n_steps,
            _ANCHOR_STRENGTH,
            weight,
            entries,
            nodes,
            edges,
            None,
            steps,
            state,
            anchor,
            work,
            slopes,
            unroll,
        )
        n_iter += n_steps
        if primal_travel > 0 and dual_travel > 0:
            balanced = math.sqrt(dual_travel / primal_travel)
            weight *= (balanced / weight) ** (_FALL if balanced < weight else _RISE)

        counts.fill(_NEW_ENTRIES)
        for e in range(len(values)):
            slopes[e] += entries.costs[e]
            if values[e] >= FULL * entries.capacities[e]:
                counts[entries.sources[e]] += 1
                counts[entries.targets[e]] += 1
        cheapest, linear_bound = _price(points, nodes, work.pulls, counts)
        conjugate = 0.0
        for e in range(n_edges):
            for c in range(1, d + 1):
                conjugate += state.edge_duals[e, c] ** 2 / (4 * edges.weights[e])
        bound = max(bound, linear_bound - conjugate * (1 + 1e-14))

        # The energy that the plan would have after a repair, to first order.
        energy, sums = _energy(entries, values, nodes, edges)
        for i in range(n_nodes):
            energy += work.pulls[i, 0] * (sums[i, 0] - state.marginals[i])
        if energy - bound <= _SAFE_FRACTION * tol * energy:
            repaired = _repaired(entries, values, slopes, sums, nodes, work.pulls)
            energy, sums = _energy(entries, repaired, nodes, edges)
            if 0 <= energy - bound <= tol * energy and _is_within_bounds(sums, nodes):
                return _pruned(Plan(plan.keys, repaired), slopes, 0.0), n_iter, energy, bound
        plan = _pruned(plan, slopes, _KEPT)
    return Plan(plan.keys[:0], plan.values[:0]), n_iter, np.inf, bound


@kernel
def _copy(values: NDArray, out: NDArray) -> None:
    for k in range(len(values)):  # since assigning to a slice takes seconds to compile
        out[k] = values[k]


@allocating
def _smallest(
    factors: NDArray,
    terms: NDArray,
    column_factors: NDArray,
    column_terms: NDArray,
    counts: NDArray,
    columns: NDArray,
    values: NDArray,
) -> int:
    """As `smallest_in_rows`, into `columns` and `values`. Return the number of entries."""
    (size, rank), ends, total, mask = column_factors.shape, np.empty_like(counts), 0, 1
    for i in range(len(counts)):
        ends[i] = total = total + counts[i]
    while mask < size:
        mask = 2 * mask + 1
    scratch = np.empty((rank + 1 + ROWS_AT_ONCE, -(-size // _N_GROUPS) * _N_GROUPS))
    minima = np.empty((ROWS_AT_ONCE, _N_GROUPS))
    search_rows(
        factors,
        terms,
        column_factors,
        column_terms,
        None,
        counts,
        ends,
        mask,
        scratch,
        scratch[rank + 1 :],
        minima,
        columns,
        values,
    )
    return total


@inlined
def _edges(points: NDArray, masses: NDArray, lam: float, degree: int) -> Edges:
    """Return the edges of `weighted_edges`, with lambda in their weights."""
    (n, d), count = points.shape, degree + 1
    factors, squares = np.empty((n, d)), np.zeros(n)
    for i in range(n):
        for c in range(d):
            factors[i, c] = -2 * points[i, c]
            squares[i] += points[i, c] ** 2
    nearest = np.empty(n * count, np.intp)
    _smallest(factors, squares, points, squares, np.full(n, count), nearest, np.empty(n * count))
    pairs, weights = np.empty((n * degree, 2), np.uint32), np.zeros(n * degree)
    firsts, n_edges = np.empty(n, np.intp), 0
    for i in range(n):
        firsts[i], n_taken = n_edges, 0
        for j in nearest[i * count : (i + 1) * count]:
            if j == i or n_taken == degree:
                continue
            n_taken, edge, square = n_taken + 1, n_edges, 0.0
            for back in range(firsts[j], firsts[j + 1]) if j < i else range(0):
                edge = back if pairs[back, 1] == i else edge
            if edge == n_edges:
                pairs[edge, 0], pairs[edge, 1], n_edges = i, j, n_edges + 1
            for c in range(d):
                square += (points[i, c] - points[j, c]) ** 2
            weights[edge] += lam * masses[i] / max(square, MIN_EDGE_LENGTH**2)
    return Edges(pairs[:n_edges], weights[:n_edges])


@inlined
def _nodes(
    points: NDArray, masses: NDArray, n: int, least: float, most: float, edges: Edges
) -> tuple[Nodes, NDArray]:
    """Return the nodes, and the points padded to quads."""
    n_nodes, scale = len(points), 0.0
    lower, upper, inverses = np.empty(n_nodes), np.empty(n_nodes), np.empty(n_nodes)
    padded, degrees = np.zeros((n_nodes, LANES)), np.zeros(n_nodes, np.intp)
    for i in range(n_nodes):
        lower[i] = masses[i] if i < n else least * masses[i]
        upper[i] = masses[i] if i < n else max(min(most * masses[i], n), lower[i])
        inverses[i] = 1 / masses[i]
        for c in range(points.shape[1]):
            padded[i, c + 1] = points[i, c]
            scale += points[i, c] ** 2 / n_nodes
    for end in edges.pairs.ravel():
        degrees[end] += 1
    return Nodes(lower, upper, masses, inverses, degrees, n, float(n), False, scale), padded


@allocating
def _price(points: NDArray, nodes: Nodes, pulls: NDArray, counts: NDArray) -> tuple[NDArray, float]:
    """Return the keys and the bound of `LinearCost.price`, without the penalty's conjugate."""
    (n_nodes, d), n, total = points.shape, nodes.n_sources, 0
    forces, duals, n_allowed = np.empty((n_nodes, d)), np.empty(n_nodes), np.empty_like(counts)
    for i in range(n_nodes):
        duals[i], n_allowed[i] = pulls[i, 0], n_nodes - n if i < n else n
        counts[i] = min(counts[i], n_allowed[i])
        total += counts[i]
        for c in range(d):
            forces[i, c] = pulls[i, c + 1]
    factors, terms = np.empty((n_nodes, d)), np.empty(n_nodes)
    largest = factorize_costs(points, forces, duals, 0.0, n, np.bool_(True), factors, terms)
    keys, costs, error = np.empty(total, np.intp), np.empty(total), n_nodes * 2.0**-51
    at = _smallest(factors[:n], terms[:n], factors[n:], terms[n:], counts[:n], keys, costs)
    tighten_rows(counts[:n], error, costs, terms, duals)
    _smallest(factors[n:], terms[n:], factors[:n], terms[:n], counts[n:], keys[at:], costs[at:])
    least, size = least_cost(
        counts, n_allowed, nodes.masses, nodes.lower, nodes.upper, duals, n, error, costs, keys
    )
    for dual in duals:
        largest = max(largest, abs(dual))
    return keys, least - 1e-14 * (2 * largest * n + size)


@allocating
def _with_keys(plan: Plan, keys: NDArray, n: int, m: int) -> Plan:
    size, bits = len(plan.keys) + len(keys), np.zeros(m // 64 + 1, np.intp)
    merged, values, ends = np.empty(size, np.intp), np.zeros(size), np.zeros(n + 1, np.intp)
    by_row = np.empty(len(keys), np.intp)
    count = merge_keys(plan.keys, plan.values, keys, m, ends, by_row, bits, merged, values)
    return Plan(merged[:count], values[:count])


@inlined
def _entries(keys: NDArray, n: int, padded: NDArray, masses: NDArray) -> Entries:
    ends, numbers = np.empty((2, len(keys)), np.uint32), np.empty((2, len(keys)))
    entries = Entries(ends[0], ends[1], np.empty((len(keys), LANES)), numbers[0], numbers[1])
    fill_entries(keys, n, padded, masses, entries)
    return entries


@inlined
def _share_masses(entries: Entries, nodes: Nodes, values: NDArray) -> None:
    """Spread the total over the entries, by a smooth minimum of the masses at their two ends."""
    inverses, total = nodes.inverse_masses, 0.0
    for e in range(len(values)):
        values[e] = 1 / (inverses[entries.sources[e]] + inverses[entries.targets[e]])
        total += values[e]
    for e in range(len(values)):
        values[e] *= nodes.total / total


@allocating
def _pruned(plan: Plan, reduced_costs: NDArray, fraction: float) -> Plan:
    """Drop, in place, the empty entries that cost more than a fraction of their mean."""
    keys, values = plan
    total, n_dear, count = 0.0, 0, 0
    for cost in reduced_costs:
        total, n_dear = total + max(cost, 0.0), n_dear + (cost > 0)
    limit = fraction * total / n_dear if fraction else -np.inf
    for e in range(len(keys)):
        keys[count], values[count] = keys[e], values[e]
        count += (values[e] > 0) | (reduced_costs[e] < limit)
    return Plan(keys[:count], values[:count])


@allocating
def _energy(entries: Entries, values: NDArray, nodes: Nodes, edges: Edges) -> tuple[float, NDArray]:
    """Return a plan's energy, and each node's marginal and moved mass as a quad."""
    sums, inverses = np.zeros((len(nodes.masses), LANES)), nodes.inverse_masses
    energy = add_at_nodes(entries, values, sums)
    for e in range(len(edges.weights)):
        i, j = edges.pairs[e, 0], edges.pairs[e, 1]
        for c in range(1, LANES):
            energy += edges.weights[e] * (sums[i, c] * inverses[i] - sums[j, c] * inverses[j]) ** 2
    return energy, sums


@inlined
def _is_within_bounds(sums: NDArray, nodes: Nodes) -> bool:
    n_within = 0
    for i in range(len(sums)):
        n_within += nodes.lower[i] - 1e-9 <= sums[i, 0] <= nodes.upper[i] + 1e-9
    return n_within == len(sums)


@allocating
def _repaired(
    entries: Entries,
    values: NDArray,
    reduced_costs: NDArray,
    sums: NDArray,
    nodes: Nodes,
    pulls: NDArray,
) -> NDArray:
    """Return the values that `repair` would give, which are infeasible only if they have to be."""
    n, sink, n_entries = nodes.n_sources, len(sums), len(values)
    supplies, marginals, fixed_cost = np.empty(sink + 1), np.empty(sink), 0.0
    supplies[sink] = -nodes.total
    for i in range(sink):
        marginals[i] = min(max(sums[i, 0], nodes.lower[i]), nodes.upper[i])
        supplies[i] = marginals[i] - sums[i, 0] if i < n else sums[i, 0] - marginals[i]
        supplies[sink] += 0.0 if i < n else marginals[i]
    for cost in reduced_costs:
        fixed_cost += abs(cost) / n_entries
    # The entries, and then the targets' marginals, each as an arc that grows and one that shrinks.
    size, count = 2 * (n_entries + sink - n), 0
    ends, rooms, costs = np.empty((3, size), np.intp), np.empty(size), np.empty(size)
    for arc in range(size):
        e, shrinks = arc % (size // 2), arc >= size // 2
        if e < n_entries:
            tail, head, cost = (
                np.intp(entries.sources[e]),
                np.intp(entries.targets[e]),
                reduced_costs[e],
            )
            room = values[e] if shrinks else entries.capacities[e] - values[e]
        else:
            tail, head = np.intp(n + e - n_entries), np.intp(sink)
            cost, flow = -pulls[tail, 0], marginals[tail]
            room = flow - nodes.lower[tail] if shrinks else nodes.upper[tail] - flow
        ends[0, count], ends[1, count] = (head, tail) if shrinks else (tail, head)
        ends[2, count], rooms[count] = arc, room
        costs[count] = max(-cost if shrinks else cost, 0.0) + fixed_cost
        count += room > 0
    flows = cheapest_flows(supplies, ends, rooms, costs[:count], 5 * fixed_cost)
    repaired = values.copy()
    for k in range(count):
        e = ends[2, k] % (size // 2)
        if e < n_entries:
            moved = repaired[e] + (flows[k] if e == ends[2, k] else -flows[k])
            repaired[e] = min(max(moved, 0.0), entries.capacities[e])
    return repaired
