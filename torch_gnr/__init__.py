"""The gradient-regularised Newton method as a drop-in PyTorch optimizer.

The names below are the whole public interface; other modules may change in any release.
"""

from pathlib import Path

from . import losses
from .fitting.curve_fit import curve_fit
from .fitting.result import FitResult
from .full_batch.searches.paper import FunctionSearch, GradientSearch
from .full_batch.searches.smoothness import SmoothnessSearch
from .gamma import estimate_gamma
from .optimizer import GradRegNewton
from .plotting import plot_reports
from .protocols import Curvature, Metric, Penalty
from .report import Status, StepReport
from .solver_settings import ConjugateGradients, DirectSolver

__version__ = "0.4.0"

# Pickled optimizers of earlier releases refer to modules that no longer exist. This makes the
# stand-ins in that folder importable under those names.
__path__.append(str(Path(__file__).parent / "checkpoint" / "old_modules"))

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
