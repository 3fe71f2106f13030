"""A plain call: the closure runs as `torch.optim.Adam` would run it, at full speed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .capture import Closure
from .context import CallContext
from .deferred import checked_loss
from .gradients import add_optional, assign_gradients, assign_zero_gradients, has_no_gradients
from .module_watch import watch_modules


def call_and_add_up(
    closures: Sequence[Closure],
    context: CallContext,
    *,
    clears_gradients: bool,
    only_own_parameters: bool,
) -> Any:
    """Call each closure, and return the sum of what they returned, detached.

    The sum of their gradients is left in `.grad`. With `clears_gradients`, each closure starts
    with `.grad` at None, or at zeros where it is known to write `.grad` itself, and `backward` is
    called for one that leaves no gradient. With `only_own_parameters`, that backward pass fills the
    `.grad` of the optimizer's own parameters alone, unless the model is in a DDP wrapper.
    """
    if len(closures) == 1:
        return _call_one(closures[0], context, clears_gradients, only_own_parameters)

    total_returned = None
    total_gradients: list[Tensor | None] = []
    for closure in closures:
        returned = _call_one(closure, context, clears_gradients, only_own_parameters)
        gradients = [parameter.grad for parameter in context.parameters]
        total_returned = add_optional(total_returned, returned)
        if total_gradients:
            total_gradients = list(map(add_optional, total_gradients, gradients))
        else:
            total_gradients = gradients
    assign_gradients(context.parameters, total_gradients)
    return total_returned


def _call_one(
    closure: Closure, context: CallContext, clears_gradients: bool, only_own_parameters: bool
) -> Any:
    """Call one closure and, if need be, `backward`. Return what it returned, detached."""
    parameters = context.parameters
    if clears_gradients:
        assign_gradients(parameters, ())
        assign_zero_gradients(context.known.manual_gradient_parameters)
    with torch.enable_grad(), context.autocast.switched(on=True), watch_modules(context):
        returned = closure()
        if clears_gradients and has_no_gradients(parameters):
            # The reducer of a `DistributedDataParallel` model waits for every leaf's gradient.
            may_skip_other_leaves = only_own_parameters and context.known.ddp_process_group is None
            checked_loss(returned).backward(inputs=parameters if may_skip_other_leaves else None)
    return returned.detach() if isinstance(returned, Tensor) else returned
