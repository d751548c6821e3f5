"""Figures, in the style of scikit-learn's Displays. They need the ``plot`` extra.

``from_estimator`` computes and draws. A display keeps its data, so ``plot`` can draw it again,
and afterwards has ``figure_`` and ``ax_``, or ``axes_`` if there are several.
"""

from skregot.plot._convergence import ConvergenceDisplay
from skregot.plot._pictures import ParameterGridDisplay, TransferDisplay
from skregot.plot._plan import PlanDisplay

__all__ = ["ConvergenceDisplay", "ParameterGridDisplay", "PlanDisplay", "TransferDisplay"]
