"""The step on mini-batches: a Kronecker-factored preconditioner, momentum, and a γ for each tensor.

Read `update.py` first: it states the whole rule. `step_size.py` chooses γ, `factors.py` holds the
preconditioner, and `stepper.py` ties them to the optimizer's groups and state.

Symbols:

    g, p, m     A tensor's gradient, its preconditioned gradient B⁻¹g, and its momentum.
    B           The Kronecker-factored estimate of the Fisher matrix. B⁻¹ is the preconditioner.
    γ           A tensor's step size: about how far a usual batch moves each of its entries.

A *direction* is p, or its rescaled form d in `update.py`. A *usual* norm is the moving root mean
square of that norm. A tensor's *size* is about the root mean square of its entries.

How tensors are batched:

    bucket      Parameters of one shape, stacked so that each operation serves them all.
    pack        Several small buckets in one flat buffer, for the same purpose.
    loose       Said of a bucket that is stepped by itself, and not through a pack.
    selection   The buckets that move in a step.

How γ is chosen:

    adaptation  The update of γ and of the moving averages behind it, once in a few steps.
    evidence    The normalised hypergradient: ⟨g, m⟩ over its moving root mean square, clipped to
                [−1, 1]. It is positive while the momentum still points downhill.
    envelope    The interval that γ is clamped to. Both of its edges fall with time.
    clock       The envelope's time. It counts steps, but more slowly while a learning-rate
                schedule does the annealing or while successive batches are correlated.
    caution     A multiplier of the envelope's lower edge: 1 for new weights, less for trained ones.
    trial       An evaluation of the closure after a step, as in a backtracking line search.
    trust       A multiplier of γ, at most 1. A failed trial halves it, and a step that passes its
                first trial doubles it.

A step is *masked* if it turns itself into a no-op on the device because its gradient is not finite.
That spares the host a wait for the device.
"""
