"""The likeliest change of dye that lays one palette's kinds of colour on another's."""

from typing import NamedTuple

from numpy.typing import NDArray

from skregot._fit._range._change import Changes
from skregot._fit._range._evidence import share_of_detail, share_of_stains, white_balance
from skregot._fit._range._kinds import reduced
from skregot._fit._range._misfit import Misfit
from skregot.color._palette import Palette

_N_POINTS = 128  # of each cloud, in the search
# What a unit of misfit weighs against the surprise of a change, for each channel.
_EVIDENCE = 5.0
_SEARCH = {"gtol": 0.3}  # at this slope, a term is well within its usual size of the best


class Alignment(NamedTuple):
    colors: NDArray
    misfit: float


def dyed_like(source: Palette, reference: Palette) -> Alignment:
    """Return where the change takes the source's colours. Both palettes are evened."""
    from scipy.optimize import minimize  # slow to import, and most runs do without it

    source = Palette(source.colors * white_balance(source, reference), source.masses)
    own, goal = reduced(source, _N_POINTS), reduced(reference, _N_POINTS)
    changes, misfit = Changes(own, goal), Misfit(own, goal)
    evidence = _EVIDENCE * source.colors.shape[1]
    evidence *= share_of_detail(own, goal) * share_of_stains(own, goal)
    if not evidence:
        return Alignment(source.colors, 0.0)

    def cost(change: NDArray) -> tuple[float, NDArray]:
        moved = changes.applied(change, own.colors)
        value, by_color = misfit.with_gradient(moved)
        surprise, by_surprise = changes.surprise(change)
        by_misfit = changes.gradient(change, moved, by_color)
        return evidence * value + surprise, evidence * by_misfit + by_surprise

    ends = [minimize(cost, x, jac=True, method="BFGS", options=_SEARCH) for x in changes.starts()]
    best = min(ends, key=lambda end: end.fun).x
    value, _ = misfit.with_gradient(changes.applied(best, own.colors))
    return Alignment(changes.applied(best, source.colors), value)
