"""When a step can have no trials, and which options cannot do without them.

A *trial* is a candidate step, which is tested by evaluating the closure at its end.
"""

from .. import frameworks
from ..closure.calls import ClosureCalls
from ..graph.internals import is_dtensor, is_fsdp_flattened
from ..options import Options


def why_groups_prevent_trials(calls: ClosureCalls) -> str | None:
    """Say why the parameter groups have no single objective that a trial could test, if so."""
    groups = calls.groups
    if any([group["weight_decay"] and group["decoupled_weight_decay"] for group in groups]):
        return "decoupled weight decay is no part of the loss"
    if len({group["maximize"] for group in groups}) > 1:
        return "some groups maximize the loss, and others minimise it"
    if len({parameter.device for parameter in calls.parameters}) > 1:
        return "the parameters are on several devices"
    return None


def is_sharded(calls: ClosureCalls) -> bool:
    """Tell whether the closure communicates with other processes in ways that we cannot repeat."""
    if any(is_dtensor(parameter) or is_fsdp_flattened(parameter) for parameter in calls.parameters):
        return True
    return frameworks.has_hidden_communication(calls.closures[0])


def options_needing_a_closure(options: Options, closure_count: int) -> list[str]:
    """Name what the user has asked for that a gradient alone cannot serve."""
    is_asked_for = {
        "a list of closures": closure_count > 1,
        "a named search": options.follows_paper,
        "a named solver": options.solver is not None,
        "that curvature": options.curvature not in ("auto", "fisher"),
        "that metric": not isinstance(options.metric, str),
        "stochastic=False": options.stochastic is False,
        "max_iter": options.max_iter > 1,
    }
    return [name for name, is_asked in is_asked_for.items() if is_asked]


def check_gradient_suffices(options: Options, closure_count: int, reason: str) -> None:
    """Raise if an option needs trials, which this step cannot have for the given `reason`."""
    names = options_needing_a_closure(options, closure_count)
    if names:
        raise ValueError(
            f"This step can use only the gradient, because {reason}, and {names[0]} needs a "
            "closure that can be called again. Pass such a closure, or leave the option out."
        )
