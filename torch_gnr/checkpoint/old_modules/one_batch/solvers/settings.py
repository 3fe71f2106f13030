"""Where release 0.3 kept these classes."""

from torch_gnr.solver_settings import ConjugateGradients, DirectSolver

__all__ = ["ConjugateGradients", "DirectSolver"]
