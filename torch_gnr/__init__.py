"""The gradient-regularised Newton method as a drop-in PyTorch optimizer.

The names below are the whole public interface; other modules may change in any release.
"""

from . import losses
from .fitting.curve_fit import curve_fit
from .fitting.result import FitResult
from .one_batch.gamma import estimate_gamma
from .one_batch.searches.paper import FunctionSearch, GradientSearch
from .one_batch.searches.smoothness import SmoothnessSearch
from .one_batch.solvers.settings import ConjugateGradients, DirectSolver
from .optimizer import GradRegNewton
from .plotting import plot_reports
from .protocols import Curvature, Metric, Penalty
from .report import Status, StepReport

__version__ = "0.3.0"

__all__ = [
    "ConjugateGradients",
    "Curvature",
    "DirectSolver",
    "FitResult",
    "FunctionSearch",
    "GradRegNewton",
    "GradientSearch",
    "Metric",
    "Penalty",
    "SmoothnessSearch",
    "Status",
    "StepReport",
    "curve_fit",
    "estimate_gamma",
    "losses",
    "plot_reports",
]
