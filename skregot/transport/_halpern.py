"""The compiled steps of the primal-dual solver: reflected Halpern PDHG on a working set.

The primal variables are the plan's entries and its marginals, each in a box. The duals belong
to "the entries of a node sum to its marginal", to the total mass, and to the edge differences.

A node's offsets X_i - Y_j are nearly equal, which makes its field and its sum almost the same
constraint. So the field is written as the offsets' deviation from their centre, plus that centre
times the marginal. The two are then orthogonal, and steps can be much longer.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from skregot._utils._jit import kernel
from skregot.transport._penalties import conjugate_prox_in_place


class Entries(NamedTuple):
    sources: NDArray
    targets: NDArray
    offsets: NDArray
    costs: NDArray
    capacities: NDArray


class Nodes(NamedTuple):
    lower: NDArray
    upper: NDArray
    inverse_masses: NDArray
    centres: NDArray
    n_sources: int
    total: float


class Edges(NamedTuple):
    pairs: NDArray
    weights: NDArray
    p: int
    q: int


class Variables(NamedTuple):
    """A point, or the step size of each of its parts."""

    values: NDArray
    marginals: NDArray
    node_duals: NDArray
    edge_duals: NDArray
    total_dual: NDArray


class Moments(NamedTuple):
    totals: NDArray
    centres: NDArray
    scatters: NDArray


class Scratch(NamedTuple):
    pulls: NDArray
    sums: NDArray
    proposal: NDArray


@kernel
def node_moments(
    entries: Entries,
    steps: NDArray,
    moments: Moments,
    unroll: tuple[int, ...],
) -> None:
    """Add up, for each node, its entries' steps and the centre and scatter of their offsets."""
    sources, targets, offsets = entries.sources, entries.targets, entries.offsets
    totals, centres, scatters = moments
    d = len(unroll) or offsets.shape[1]
    for e in range(len(steps)):
        for i in (sources[e], targets[e]):
            totals[i] += steps[e]
            for c in range(d):
                centres[i, c] += steps[e] * offsets[e, c]
    for i in range(len(totals)):
        for c in range(d):
            centres[i, c] /= totals[i]
    for e in range(len(steps)):
        for i in (sources[e], targets[e]):
            for c in range(d):
                weighted = steps[e] * (offsets[e, c] - centres[i, c])
                for k in range(d):
                    scatters[i, c, k] += weighted * (offsets[e, k] - centres[i, k])


@kernel
def halpern_steps(
    n_steps: int,
    entries: Entries,
    nodes: Nodes,
    edges: Edges,
    steps: Variables,
    state: Variables,
    anchor: Variables,
    scratch: Scratch,
    unroll: tuple[int, ...],
) -> None:
    """Advance `state` in place, pulling it back towards `anchor` less and less."""
    sources, targets, offsets, costs, capacities = entries
    lower, upper, inverse_masses, centres, n, total = nodes
    pairs, weights, p, q = edges
    entry_steps, marginal_steps, node_steps = steps.values, steps.marginals, steps.node_duals
    edge_steps, total_step = steps.edge_duals[:, 0], steps.total_dual[0]
    values, marginals, node_duals, edge_duals, total_dual = state
    values0, marginals0, node_duals0, edge_duals0, total_dual0 = anchor
    pulls, sums, proposal = scratch
    d = len(unroll) or offsets.shape[1]

    for step in range(n_steps):
        pull_back = 1.0 / (step + 2)
        new, old = 2 * (1 - pull_back), pull_back - 1
        if step == n_steps - 1:  # a plain step, which ends inside the boxes
            new, old, pull_back = 1.0, 0.0, 0.0

        for i in range(len(lower)):
            for c in range(d):
                pulls[i, c + 1] = 0.0
        for e in range(len(pairs)):
            i, j = pairs[e, 0], pairs[e, 1]
            for c in range(d):
                pulls[i, c + 1] += edge_duals[e, c]
                pulls[j, c + 1] -= edge_duals[e, c]

        sent = 0.0
        for i in range(len(lower)):
            potential = node_duals[i]
            for c in range(d):
                pulls[i, c + 1] *= inverse_masses[i]
                potential -= pulls[i, c + 1] * centres[i, c]
                sums[i, c + 1] = 0.0
            pulls[i, 0] = potential
            sums[i, 0] = 0.0
            slope = (total_dual[0] if i < n else 0.0) - potential
            moved = min(max(marginals[i] - marginal_steps[i] * slope, lower[i]), upper[i])
            reflected = 2 * moved - marginals[i]
            marginals[i] = new * moved + old * marginals[i] + pull_back * marginals0[i]
            sums[i, 0] = -reflected
            sent += reflected if i < n else 0.0

        for e in range(len(values)):
            i, j = sources[e], targets[e]
            slope = costs[e] + pulls[i, 0] + pulls[j, 0]
            for c in range(d):
                slope += offsets[e, c] * (pulls[i, c + 1] + pulls[j, c + 1])
            moved = min(max(values[e] - entry_steps[e] * slope, 0.0), capacities[e])
            reflected = 2 * moved - values[e]
            values[e] = new * moved + old * values[e] + pull_back * values0[e]
            sums[i, 0] += reflected
            sums[j, 0] += reflected
            for c in range(d):
                carried = reflected * offsets[e, c]
                sums[i, c + 1] += carried
                sums[j, c + 1] += carried

        for i in range(len(lower)):
            excess = sums[i, 0]
            moved = node_duals[i] + node_steps[i] * excess
            node_duals[i] = new * moved + old * node_duals[i] + pull_back * node_duals0[i]
            for c in range(d):
                sums[i, c + 1] = (sums[i, c + 1] - excess * centres[i, c]) * inverse_masses[i]
        moved = total_dual[0] + total_step * (sent - total)
        total_dual[0] = new * moved + old * total_dual[0] + pull_back * total_dual0[0]

        for e in range(len(pairs)):
            i, j = pairs[e, 0], pairs[e, 1]
            for c in range(d):
                difference = sums[i, c + 1] - sums[j, c + 1]
                proposal[e, c] = edge_duals[e, c] + edge_steps[e] * difference
        conjugate_prox_in_place(proposal, weights, edge_steps, p, q, d)
        for e in range(len(pairs)):
            for c in range(d):
                edge_duals[e, c] = (
                    new * proposal[e, c] + old * edge_duals[e, c] + pull_back * edge_duals0[e, c]
                )
