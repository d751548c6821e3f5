"""Minimum-cost flow by the network simplex method.

POT's `emd` cannot serve here: it has no capacities, and it cannot resume after arcs are added
or costs change, which is what keeps memory sparse and later solves cheap.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skregot._numba._jit import kernel

_AT_ZERO = 1
_IN_TREE = 0
_AT_CAPACITY = -1
_PARENT, _ARC, _DEPTH, _CHILD, _NEXT, _PREVIOUS = range(6)
# Compiled code cannot see Ctrl-C, so it returns this often.
_PIVOTS_PER_CALL = 20_000


class _Arcs(NamedTuple):
    tails: NDArray
    heads: NDArray
    capacities: NDArray
    costs: NDArray
    flows: NDArray
    states: NDArray


class Network:
    """A flow that meets the nodes' supplies, and the spanning tree that makes it a vertex.

    Each node starts joined to an extra root by an artificial arc, so that there is always a
    feasible flow. These arcs cost so much that they empty if the real ones allow it.
    """

    def __init__(self, supplies: NDArray) -> None:
        self._root = root = len(supplies)
        nodes = np.arange(root)
        self._tails = np.where(supplies >= 0, nodes, root)
        self._heads = np.where(supplies >= 0, root, nodes)
        self._capacities = np.full(root, np.inf)
        self._flows = np.abs(supplies)
        self._states = np.full(root, _IN_TREE, np.int8)
        self._tree = np.full((root + 1, 6), -1, np.intp)
        self._tree[:root, _PARENT] = root
        self._tree[:root, _ARC] = nodes
        self._tree[: root - 1, _NEXT] = nodes[1:]
        self._tree[:root, _PREVIOUS] = nodes - 1
        self._tree[root, _CHILD] = 0
        self._potentials = np.zeros(root + 1)

    @property
    def flows(self) -> NDArray:
        """The flow on each arc, in the order in which the arcs were added."""
        return self._flows[self._root :]

    @property
    def potentials(self) -> NDArray:
        """Duals with which an arc's reduced cost is cost + potential[tail] - potential[head]."""
        return self._potentials[: self._root]

    @property
    def unrouted(self) -> float:
        """The largest part of a node's supply that the real arcs do not carry."""
        return float(self._flows[: self._root].max())

    def add_arcs(self, tails: NDArray, heads: NDArray, capacities: NDArray) -> None:
        self._tails = np.append(self._tails, tails)
        self._heads = np.append(self._heads, heads)
        self._capacities = np.append(self._capacities, capacities)
        self._flows = np.append(self._flows, np.zeros(len(tails)))
        self._states = np.append(self._states, np.full(len(tails), _AT_ZERO, np.int8))

    def without_idle_arcs(self, n_protected: int) -> tuple["Network", NDArray]:
        """Return a copy without the empty arcs outside the tree, and a mask of those kept.

        The first `n_protected` arcs stay in any case, and the mask leaves them out.
        """
        first = self._root + n_protected
        kept = self._states != _AT_ZERO
        kept[:first] = True
        pruned = copy.deepcopy(self)
        for name in ("_tails", "_heads", "_capacities", "_flows", "_states"):
            setattr(pruned, name, getattr(self, name)[kept])
        pruned._tree[:-1, _ARC] = (np.cumsum(kept) - 1)[self._tree[:-1, _ARC]]
        return pruned, kept[first:]

    def optimize(self, costs: NDArray, magnitude: float, slack: float = 0.0) -> float:
        """Pivot to the optimum, and return the reduced cost below which noise begins.

        `magnitude` bounds the absolute cost of any arc that is or may be added. An arc that
        would gain less than `slack` for each unit of flow is not worth a pivot.
        """
        prohibitive = magnitude * self._root
        noise = max(2e-15 * prohibitive, slack)
        costs = np.append(np.full(self._root, prohibitive), costs)
        arcs = _Arcs(self._tails, self._heads, self._capacities, costs, self._flows, self._states)
        block = max(16, math.isqrt(len(costs)))
        queue = np.empty(len(self._tree), np.uintp)
        while not _pivot(arcs, self._tree, self._potentials, queue, noise, block):
            pass
        return noise


@kernel
def _pivot(
    arcs: _Arcs, tree: NDArray, potentials: NDArray, queue: NDArray, noise: float, block: int
) -> bool:
    """Make a bounded number of pivots, and tell whether the flow is optimal."""
    tails, heads, capacities, costs, flows, states = arcs
    root = len(tree) - 1
    n_arcs = len(tails)
    cursor = 0
    moved = root
    for _ in range(_PIVOTS_PER_CALL):
        # Refresh depths and potentials in the subtree that moved.
        queue[0] = moved if moved != root else tree[root, _CHILD]
        done = 0
        waiting = np.intp(moved >= 0)
        while done < waiting:
            below = queue[np.uintp(done)]
            above = np.uintp(tree[below, _PARENT])
            link = np.uintp(tree[below, _ARC])
            tree[below, _DEPTH] = tree[above, _DEPTH] + 1
            sign = 2 * (heads[link] == np.intp(below)) - 1
            potentials[below] = potentials[above] + sign * costs[link]
            # Written first and counted afterwards, since a branch here is mostly mispredicted.
            queue[np.uintp(waiting)] = tree[below, _CHILD]
            waiting += tree[below, _CHILD] >= 0
            queue[np.uintp(waiting)] = tree[below, _NEXT]
            waiting += (tree[below, _NEXT] >= 0) & (np.intp(below) != moved)
            done += 1

        # Take the most violated arc of the first block that has one.
        entering = np.intp(-1)
        violation = -noise
        scanned = 0
        while entering < 0 and scanned < n_arcs:
            stop = cursor + block if cursor + block < n_arcs else n_arcs
            for arc in range(np.uintp(cursor), np.uintp(stop)):
                drop = potentials[np.uintp(tails[arc])] - potentials[np.uintp(heads[arc])]
                reduced = states[arc] * (costs[arc] + drop)
                if reduced < violation:
                    entering = np.intp(arc)
                    violation = reduced
            scanned += stop - cursor
            cursor = stop if stop < n_arcs else 0
        if entering < 0:
            return True

        # Flow goes from the apex down to `first`, over to `second`, and up again. Taking the
        # last of the tightest arcs in that order keeps degenerate pivots from cycling.
        first = tails[entering]
        second = heads[entering]
        if states[entering] == _AT_CAPACITY:
            first, second = second, first
        down = first
        up = second
        room_down = np.inf
        room_up = np.inf
        tight_down = -1
        tight_up = -1
        while down != up:
            if tree[down, _DEPTH] >= tree[up, _DEPTH]:
                arc = tree[down, _ARC]
                room = capacities[arc] - flows[arc] if heads[arc] == down else flows[arc]
                if room < room_down:
                    room_down = room
                    tight_down = down
                down = tree[down, _PARENT]
            else:
                arc = tree[up, _ARC]
                room = capacities[arc] - flows[arc] if tails[arc] == up else flows[arc]
                if room <= room_up:
                    room_up = room
                    tight_up = up
                up = tree[up, _PARENT]
        apex = down
        amount = capacities[entering]
        cut = -1
        moved = -1
        anchor = -1
        if room_down < amount:
            amount = room_down
            cut = tight_down
            moved = first
            anchor = second
        if room_up <= amount:
            amount = room_up
            cut = tight_up
            moved = second
            anchor = first
        if amount > 0:
            flows[entering] += states[entering] * amount
            for node, change in ((first, amount), (second, -amount)):
                while node != apex:
                    arc = tree[node, _ARC]
                    flows[arc] += change if heads[arc] == node else -change
                    node = tree[node, _PARENT]
        if cut < 0:
            states[entering] = -states[entering]
            continue
        leaving = tree[cut, _ARC]
        fills = (heads[leaving] == cut) == (moved == first)
        states[leaving] = _AT_CAPACITY if fills else _AT_ZERO
        flows[leaving] = capacities[leaving] if fills else 0.0
        states[entering] = _IN_TREE

        # Hang the cut subtree from the entering arc, turning the path to the cut upside down.
        node = moved
        arc = int(entering)
        while True:
            parent = tree[node, _PARENT]
            parent_arc = tree[node, _ARC]
            before = tree[node, _PREVIOUS]
            after = tree[node, _NEXT]
            if before >= 0:
                tree[before, _NEXT] = after
            else:
                tree[parent, _CHILD] = after
            if after >= 0:
                tree[after, _PREVIOUS] = before
            sibling = tree[anchor, _CHILD]
            if sibling >= 0:
                tree[sibling, _PREVIOUS] = node
            tree[node, _PREVIOUS] = -1
            tree[node, _NEXT] = sibling
            tree[node, _PARENT] = anchor
            tree[node, _ARC] = arc
            tree[anchor, _CHILD] = node
            if node == cut:
                break
            node, anchor, arc = parent, node, parent_arc
    return False
