"""A way to measure an ordinary mini-batch step of GradRegNewton without a long run before it.

A step is ordinary if it neither updates the preconditioner's Kronecker factors nor adapts the step
size γ. The first steps of a run all do both, and later ones only at intervals.
"""

import torch

# It is late in a run, and one past a power of two, so just after every periodic update.
_AGE_WITH_NO_UPDATE_DUE = 1025


def skip_to_ordinary_step(optimizer: torch.optim.Optimizer) -> None:
    """Age the optimizer's state so that its next step is ordinary. Adam's state is left alone."""
    for state in optimizer.state.values():
        if "factor_age" in state:
            state["factor_age"] = _AGE_WITH_NO_UPDATE_DUE
