"""The gradient-regularised Newton method as a drop-in PyTorch optimizer.

The names below are the whole public interface; other modules may change in any release.
"""

from . import losses
from .gamma import estimate_gamma
from .optimizer import GradRegNewton
from .plotting import plot_reports
from .protocols import Curvature, Metric, Penalty
from .report import Status, StepReport
from .searches.paper import FunctionSearch, GradientSearch
from .searches.smoothness import SmoothnessSearch
from .solvers.settings import ConjugateGradients, DirectSolver

__version__ = "0.2.0"

__all__ = [
    "ConjugateGradients",
    "Curvature",
    "DirectSolver",
    "FunctionSearch",
    "GradRegNewton",
    "GradientSearch",
    "Metric",
    "Penalty",
    "SmoothnessSearch",
    "Status",
    "StepReport",
    "estimate_gamma",
    "losses",
    "plot_reports",
]
