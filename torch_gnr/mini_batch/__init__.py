"""The step on mini-batches: a Kronecker-factored preconditioner, momentum, and a γ for each tensor.

Read `update.py` first: it states the whole rule. `step_size.py` chooses γ, `factors.py` holds the
preconditioner, and `stepper.py` ties them to the optimizer's groups and state.
"""
