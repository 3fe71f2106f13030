"""Running an unmodified closure so that its graph survives, and can be differentiated twice.

`Capture` is a `TorchFunctionMode`, so it sees each torch function that the closure calls. It holds
back `backward()`, which would free the graph. It replaces kernels that have no second derivative,
and it notes whatever else the closure does that later calls must allow for.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .. import frameworks
from ..graph import switches
from ..graph.internals import function_modes, is_checkpointing
from ..graph.summands import call_and_note_summands
from .deferred import DeferredBackward
from .replay import Replay

Closure = Callable[[], Any]

# It runs a function's Python body without offering the call to a mode. Older PyTorch lacks it.
_REDISPATCH = getattr(torch.overrides, "redispatch_function", None)
# With these attributes false, a `DistributedDataParallel` wrapper leaves the backward pass alone.
_DDP_REDUCER_FLAGS = ("require_backward_grad_sync", "find_unused_parameters", "static_graph")
_MODULES_THAT_COMMUNICATE_IN_BACKWARD = ("FullyShardedDataParallel", "SyncBatchNorm")


class NotRepeatable(Exception):
    """Raised for a closure that works only if its own `backward` runs, once. The text says why."""


class Capture(TorchFunctionMode):
    """Intercepts one closure call's operations, defers its `backward`, and keeps its graph.

    Attributes:
        backward: The `backward` calls that were held back.
        saved_ddp_flags: The `DistributedDataParallel` wrappers that ran, each with the values that
            its reducer's flags had before.
        is_needed: Whether the closure did anything that needs this mode, apart from calling
            `backward` and using `.grad`. If so, later calls cannot do without the mode either.
        may_alias_backward: Whether the closure called `backward` other than as a tensor's method.
            It may then hold the function under a name of its own, which only this mode intercepts.
        has_called_autograd_grad: Whether it called `torch.autograd.grad`.
        has_accessed_grad: Whether it read or wrote some tensor's `.grad`.
        has_assigned_grad: Whether it put a tensor there.
        has_accessed_data: Whether it took some tensor's `.data`, through which it can edit the
            tensor without raising its version counter.
        has_renormalized_embedding: Whether an embedding with `max_norm` ran, which is meant to edit
            its rows.
    """

    # These defaults stand on the class, since an instance is made for every call.
    is_needed = False
    may_alias_backward = False
    has_called_autograd_grad = False
    has_accessed_grad = False
    has_assigned_grad = False
    has_accessed_data = False
    has_renormalized_embedding = False

    def __init__(self, parameters: Sequence[Tensor], replay: Replay, keeps_summands: bool) -> None:
        """Set up the mode for one call.

        `replay` is told of the generators and buffers that the closure uses, so that it can rewind
        them. With `keeps_summands`, each sum to a scalar stores its summands in the graph.
        """
        super().__init__()
        self.backward = DeferredBackward(parameters, replay)
        self.saved_ddp_flags: dict[nn.parallel.DistributedDataParallel, dict[str, bool]] = {}
        self._replay = replay
        self._keeps_summands = keeps_summands
        self._mode_counts_at_entry: list[int] = []  # A stack, since the mode can be re-entered.

    def __enter__(self) -> "Capture":
        """Push this mode, and note how many modes lie below it."""
        self._mode_counts_at_entry.append(function_modes.count())
        return super().__enter__()  # type: ignore[no-any-return]

    def __exit__(self, *exception: Any) -> None:
        """Pop this mode, if it is still on the stack.

        PyTorch takes a mode off the stack while it handles a function, and Ctrl-C can leave it so.
        """
        if function_modes.count() > self._mode_counts_at_entry.pop():
            super().__exit__(*exception)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Handle one torch function that the closure calls.

        A case that does not return goes on to call `func`. The cases stand in one method because
        it runs for every operation, and because `is_scaling_the_loss` looks at this method's
        direct caller.
        """
        kwargs = kwargs or {}
        if kwargs.get("generator") is not None:
            self.is_needed = True
            self._replay.track_generator(kwargs["generator"])

        kind = _FUNCTION_KINDS.get(func)
        match kind:
            case "backward":
                is_held = self.backward.hold(args, kwargs)
                if is_held:
                    self.may_alias_backward |= func is not Tensor.backward
                    return None
                self.is_needed = True
            case "grad_attribute":
                self.has_accessed_grad = True
                is_assignment = len(args) > 1
                self.has_assigned_grad |= is_assignment and args[1] is not None
                self.backward.run_pending()  # The closure expects its `backward` to have run.
            case "autograd_grad":
                self.has_called_autograd_grad = True
            case "data_attribute":
                self.has_accessed_data = True
                self.is_needed = True
            case "multiplication" if frameworks.is_scaling_the_loss():
                raise NotRepeatable("a GradScaler scales the loss")
            case "normalization" if kwargs.get("training", kwargs.get("use_input_stats")):
                self._track_running_statistics(args, kwargs)
            case "binary_cross_entropy" if args and not args[0].is_cpu:
                self.is_needed = True
                _check_probabilities(args[0])
            case "embedding":
                self.is_needed = True
                kwargs = kwargs | {"sparse": False}  # The step works on dense gradients.
                self.has_renormalized_embedding |= kwargs.get("max_norm") is not None
            case "rnn" | "replaceable_kernel" | "attention" if is_checkpointing():
                # A checkpointed block runs again outside this mode, and must find the same kernels
                # there. So none is replaced.
                self.is_needed |= kind == "rnn"
            case "rnn":
                self.is_needed = True
                with switches.UNFUSED_RECURRENCE:
                    return func(*args, **kwargs)
            case "attention" if not (args[0].is_cpu or args[0].is_cuda) and _REDISPATCH:
                # A mode is off inside the function that it handles. Enter it again, so that it
                # can replace the kernels of the attention's projections.
                with self:
                    return _REDISPATCH(func, types, args, kwargs)
            case "replaceable_kernel" if args and not (args[0].is_cpu or args[0].is_cuda):
                self.is_needed = True
                func = _PLAIN_KERNELS[func]

        if self._keeps_summands:
            self.is_needed = True
            return call_and_note_summands(func, args, kwargs)
        return func(*args, **kwargs)

    def _track_running_statistics(self, args: Any, kwargs: dict[str, Any]) -> None:
        """Save the running mean and variance that a batch or instance norm is about to update."""
        by_position = args[1:3]
        by_keyword = (kwargs.get("running_mean"), kwargs.get("running_var"))
        for statistic in (*by_position, *by_keyword):
            self._replay.track_buffer(statistic)

    def prepare_module(self, module: nn.Module) -> None:
        """Prepare a module that is about to run for a call whose `backward` is held back.

        Raise `NotRepeatable` for a module that cannot do without its backward pass.
        """
        if isinstance(module, nn.parallel.DistributedDataParallel):
            # As under `no_sync()`: its reducer must not wait for a backward pass, nor hide the
            # model's outputs behind a node of its own.
            flags = {name: getattr(module, name) for name in _DDP_REDUCER_FLAGS}
            self.saved_ddp_flags.setdefault(module, flags)
            vars(module).update(dict.fromkeys(_DDP_REDUCER_FLAGS, False))
            self.is_needed = True
        elif type(module).__name__ in _MODULES_THAT_COMMUNICATE_IN_BACKWARD:
            raise NotRepeatable(f"{type(module).__name__} communicates in its backward pass")

    def restore_ddp_flags(self) -> None:
        """Undo what `prepare_module` did to the `DistributedDataParallel` wrappers."""
        for wrapper, flags in self.saved_ddp_flags.items():
            vars(wrapper).update(flags)


def _check_probabilities(probabilities: Tensor) -> None:
    """Raise for an input outside [0, 1], as the CPU kernel of `binary_cross_entropy` does.

    The CUDA kernel asserts on the device, which ends the process.
    """
    if not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise RuntimeError("binary_cross_entropy: all elements of input should be between 0 and 1")


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Compute `F.linear` as a matrix product: (..., in) and (out, in) give (..., out)."""
    if weight.ndim != 2:
        return F.linear(x, weight, bias)
    rows = x.reshape(-1, x.shape[-1])
    outputs = rows @ weight.t() if bias is None else torch.addmm(bias, rows, weight.t())
    return outputs.view(*x.shape[:-1], len(weight))


def _max_pool2d(*args: Any, **kwargs: Any) -> Tensor:
    """Compute `F.max_pool2d` by the kernel that also finds the indices."""
    values, _indices = F.max_pool2d_with_indices(*args, **kwargs)
    return values


# Replacements for devices other than the CPU and CUDA. Those, such as MPS, have autograd nodes of
# their own for these functions, some without a second derivative.
_PLAIN_KERNELS: dict[Any, Any] = {F.linear: _linear, F.max_pool2d: _max_pool2d}

# The functions that `Capture.__torch_function__` treats specially, each with the name of its case.
_FUNCTION_KINDS: dict[Any, str] = {
    Tensor.backward: "backward",
    torch.autograd.backward: "backward",
    switches.held_backward: "backward",
    Tensor.grad.__get__: "grad_attribute",  # type: ignore[union-attr]
    Tensor.grad.__set__: "grad_attribute",  # type: ignore[union-attr]
    Tensor.data.__get__: "data_attribute",  # type: ignore[attr-defined]
    Tensor.data.__set__: "data_attribute",  # type: ignore[attr-defined]
    torch.autograd.grad: "autograd_grad",
    Tensor.mul: "multiplication",
    F.batch_norm: "normalization",
    F.instance_norm: "normalization",
    F.binary_cross_entropy: "binary_cross_entropy",
    F.embedding: "embedding",
    F.multi_head_attention_forward: "attention",
    torch.lstm: "rnn",
    torch.gru: "rnn",
    torch.rnn_tanh: "rnn",
    torch.rnn_relu: "rnn",
    **dict.fromkeys(_PLAIN_KERNELS, "replaceable_kernel"),
}


@contextlib.contextmanager
def recording_settings(twice_differentiable: bool) -> Iterator[None]:
    """Set PyTorch up to keep a closure's graph: no compilation, no TF32, autograd on this thread.

    With `twice_differentiable`, attention also avoids the fused kernels, which have no second
    derivative. The context must last for as long as the graphs are used, which may be the whole
    step, because a checkpointed block runs again in each backward pass.
    """
    attention = switches.MATH_ATTENTION if twice_differentiable else contextlib.nullcontext()
    # Autograd numbers its nodes per thread, and the numbers tell what was made inside the closure.
    one_thread = torch.autograd.set_multithreading_enabled(False)
    with (
        one_thread,
        switches.EAGER,
        switches.FULL_FLOAT32,
        switches.BACKWARD_THROUGH_MODES,
        attention,
    ):
        yield
