"""The fast solver: rounds of primal-dual steps on a working set, with pricing between them."""

from collections.abc import Sequence

from numpy.typing import NDArray

from skregot.transport._flow import repair
from skregot.transport._guess import first_guess
from skregot.transport._iterate import Iterate
from skregot.transport._pricing import LinearCost
from skregot.transport._problem import Plan, Problem, union
from skregot.transport._progress import Progress, relative_gap

# A problem that takes this many steps is stiff: its field is nearly rigid over parts of the graph,
# and forces have to cross those. Sweeps carry them many edges a step, and a joint step only one.
_STIFF_FROM = 3000
# Most problems end within this many steps, on a thin support. A longer one needs a wide support,
# and would starve if it dropped as many empty entries, or chose new ones by tightened duals.
_HASTY_UNTIL = 400
_KEPT_IN_HASTE, _KEPT = 0.2, 0.7
_WATCHED_FROM = 2000  # steps, after which a plan is repaired now and then, whatever the estimate
_SMALL = 1000  # nodes. Larger problems spend longer, and more of each round, on finding entries.
_NEW_ENTRIES = 4  # for each node, after a round
_SAFE_SHARE = 0.95  # of the tolerance, which an estimate must be within to be worth a repair


def primal_dual(progress: Progress, checkpoints: Sequence[tuple[float, float]] = ()) -> None:
    """Solve until `progress` is finished, or at a checkpoint (iterations, gap) has a larger gap."""
    problem, ahead = progress.problem, [*checkpoints, (progress.max_iter, -1.0)]
    if progress.dual is None:
        keys, dual = first_guess(progress.plain_cost())
        keys = union(keys, progress.plan.keys)
        shares = _shared_masses(problem, keys)
        plan = Plan(keys, shares * (problem.total / shares.sum()))
        marginals = problem.masses
    else:
        dual, cost = progress.dual, LinearCost(problem, progress.dual.edges)
        prices = cost.price(dual, problem.filled(progress.plan), _NEW_ENTRIES)
        progress.advance(0, prices.lower_bound, dual)
        keys = union(progress.plan.keys, prices.keys)
        plan = Plan(keys, progress.plan.on(keys))
        marginals = problem.marginals(plan)
    iterate = Iterate(problem, plan, marginals, dual, progress.primal_weight)
    next_repair, size = 0.0, max(len(problem.points) / _SMALL, 1)
    while not progress.finished:
        limit = int(min(ahead[0][0], progress.max_iter))
        # Short rounds find the support; longer ones then converge on it.
        n_steps = min(18 + 0.2 * progress.n_iter, 200 + 0.01 * progress.n_iter, 2000)
        n_steps = int(min(n_steps, limit - progress.n_iter))
        if progress.n_iter >= _STIFF_FROM * size:
            iterate.start_sweeping()
        iterate.run(n_steps)
        hasty = progress.n_iter < _HASTY_UNTIL
        prices = iterate.price(_NEW_ENTRIES, tightens=hasty)
        progress.advance(n_steps, prices.lower_bound, iterate.dual)
        watched = progress.verbose or progress.n_iter > _WATCHED_FROM * size
        is_due = progress.n_iter >= limit or (watched and progress.n_iter >= next_repair)
        if is_due or _looks_converged(iterate, progress):
            next_repair = 1.3 * progress.n_iter
            # With the best plan's entries on hand, a repair always exists.
            keys = union(iterate.plan.keys, progress.plan.keys)
            progress.offer(repair(Plan(keys, iterate.plan.on(keys)), iterate.cost, iterate.dual))
        progress.primal_weight = iterate.weight
        progress.record("primal-dual")
        while progress.n_iter >= int(ahead[0][0]):
            if relative_gap(progress.energy, progress.lower_bound) > ahead.pop(0)[1]:
                return
        if not progress.finished:
            iterate.renew(prices.keys, _KEPT_IN_HASTE if hasty else _KEPT)


def _looks_converged(iterate: Iterate, progress: Progress) -> bool:
    if not progress.certifies(iterate.lagrangian()):
        return False
    return progress.certifies(iterate.estimated_energy(), _SAFE_SHARE)


def _shared_masses(problem: Problem, keys: NDArray) -> NDArray:
    """Return a smooth minimum of the masses at each entry's two ends."""
    sources, targets = problem.ends(keys)
    return 1 / (1 / problem.masses[sources] + 1 / problem.masses[targets])
