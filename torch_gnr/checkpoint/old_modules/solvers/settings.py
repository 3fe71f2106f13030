"""Where releases 0.1 and 0.2 kept these classes."""

from torch_gnr.solver_settings import ConjugateGradients, DirectSolver

__all__ = ["ConjugateGradients", "DirectSolver"]
