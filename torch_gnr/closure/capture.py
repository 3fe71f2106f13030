"""Runs an ordinary closure, and keeps the graph that its `backward()` would have freed."""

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
from ..graph.summands import call_and_note
from .deferred import DeferredBackward
from .replay import Replay

Closure = Callable[[], Any]
_REDISPATCH = getattr(torch.overrides, "redispatch_function", None)  # Older releases lack it.
_REDUCER_FLAGS = ("require_backward_grad_sync", "find_unused_parameters", "static_graph")


class NotRepeatable(Exception):
    """The closure works only if its own `backward` runs, once. The text says why."""


class Capture(TorchFunctionMode):
    """Holds back `backward`, and steers around kernels that cannot be differentiated twice."""

    differentiates = False  # Whether the closure called `autograd.grad`.
    reads_data = False  # Whether it took some tensor's `.data`, through which it can edit unseen.
    renormalises = False  # Whether an embedding with `max_norm` edited its rows, as it is meant to.
    notes_summands = False  # Whether sums are to leave their summands in the graph.
    touches_gradients = False  # Whether it read or wrote some `.grad`,
    sets_gradients = False  # and whether it put a tensor there.
    imports_backward = False  # Whether it may reach `backward` by a name of its own.
    handled = False  # Whether it did anything but call `backward` that needs this mode.

    def __init__(self, parameters: Sequence[Tensor], replay: Replay) -> None:
        super().__init__()
        self._modes_below: list[int] = []
        self.backward, self._replay = DeferredBackward(parameters, replay), replay
        self.wrappers: dict[nn.parallel.DistributedDataParallel, dict[str, bool]] = {}

    def __enter__(self) -> "Capture":
        self._modes_below.append(function_modes.count())
        return super().__enter__()  # type: ignore[no-any-return]

    def __exit__(self, *exception: Any) -> None:
        # A mode is off the stack while it handles a function, and Ctrl-C can leave it so.
        if function_modes.count() > self._modes_below.pop():
            super().__exit__(*exception)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("generator") is not None:
            self.handled = True
            self._replay.track_generator(kwargs["generator"])
        match _KINDS.get(func):
            case "backward" if self.backward.hold(args, kwargs):
                self.imports_backward |= func is not Tensor.backward
                return None
            case "backward":
                self.handled = True
            case "gradient":
                self.touches_gradients = True
                self.sets_gradients |= len(args) > 1 and args[1] is not None
                self.backward.deliver()
            case "derivative":
                self.differentiates = True
            case "data":
                self.reads_data = self.handled = True
            case "product" if frameworks.is_scaling_the_loss():
                raise NotRepeatable("a GradScaler scales the loss")
            case "statistics" if kwargs.get("training", kwargs.get("use_input_stats")):
                for tensor in (*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")):
                    self._replay.track_tensor(tensor)
            case "probabilities" if args and not args[0].is_cpu:
                self.handled = True
                _check_probabilities(args[0])
            case "embedding":
                self.handled, kwargs = True, kwargs | {"sparse": False}
                self.renormalises |= kwargs.get("max_norm") is not None
            case "recurrence" | "kernel" | "attention" if is_checkpointing():
                # That block runs again outside this mode, and must find the same kernels there.
                self.handled |= _KINDS[func] == "recurrence"
            case "recurrence":
                self.handled = True
                with switches.UNFUSED_RECURRENCE:
                    return func(*args, **kwargs)
            case "attention" if not (args[0].is_cpu or args[0].is_cuda) and _REDISPATCH:
                with self:  # A mode is off inside the function that it handles.
                    return _REDISPATCH(func, types, args, kwargs)
            case "kernel" if args and not (args[0].is_cpu or args[0].is_cuda):
                self.handled, func = True, _PLAIN_KERNELS[func]
        if self.notes_summands:
            self.handled = True
            return call_and_note(func, args, kwargs)
        return func(*args, **kwargs)

    def notice_module(self, module: nn.Module) -> None:
        if isinstance(module, nn.parallel.DistributedDataParallel):
            # As under `no_sync()`: its reducer must not wait for a backward pass, nor hide the
            # model's outputs behind a node of its own.
            self.wrappers.setdefault(module, {n: getattr(module, n) for n in _REDUCER_FLAGS})
            vars(module).update(dict.fromkeys(_REDUCER_FLAGS, False))
            self.handled = True
        elif type(module).__name__ in ("FullyShardedDataParallel", "SyncBatchNorm"):
            raise NotRepeatable(f"{type(module).__name__} communicates in its backward pass")

    def release_wrappers(self) -> None:
        for wrapper, flags in self.wrappers.items():
            vars(wrapper).update(flags)


def _check_probabilities(probabilities: Tensor) -> None:
    """Raise as the CPU's kernel does. CUDA's asserts on the device, which ends the process."""
    if not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise RuntimeError("binary_cross_entropy: all elements of input should be between 0 and 1")


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if weight.ndim != 2:
        return F.linear(x, weight, bias)
    rows = x.reshape(-1, x.shape[-1])
    rows = rows @ weight.t() if bias is None else torch.addmm(bias, rows, weight.t())
    return rows.view(*x.shape[:-1], len(weight))


# Other devices, such as MPS, have nodes of their own for these, some without a second derivative.
_PLAIN_KERNELS: dict[Any, Any] = {
    F.linear: _linear,
    F.max_pool2d: lambda *args, **kwargs: F.max_pool2d_with_indices(*args, **kwargs)[0],
}
_KINDS: dict[Any, str] = {
    **dict.fromkeys((Tensor.backward, torch.autograd.backward, switches.held_backward), "backward"),
    **dict.fromkeys((Tensor.grad.__get__, Tensor.grad.__set__), "gradient"),  # type: ignore[union-attr]
    **dict.fromkeys((Tensor.data.__get__, Tensor.data.__set__), "data"),  # type: ignore[attr-defined]
    **dict.fromkeys((F.batch_norm, F.instance_norm), "statistics"),
    **dict.fromkeys((torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu), "recurrence"),
    **dict.fromkeys(_PLAIN_KERNELS, "kernel"),
    torch.autograd.grad: "derivative",
    Tensor.mul: "product",
    F.binary_cross_entropy: "probabilities",
    F.embedding: "embedding",
    F.multi_head_attention_forward: "attention",
}


@contextlib.contextmanager
def plain_execution(twice_differentiable: bool) -> Iterator[None]:
    """Lasts for a whole step, because a checkpointed block runs again in each backward pass."""
    attention = switches.MATH_ATTENTION if twice_differentiable else contextlib.nullcontext()
    # Nodes are numbered per thread, and their numbers tell what was made inside the closure.
    one_thread = torch.autograd.set_multithreading_enabled(False)
    with (
        one_thread,
        switches.EAGER,
        switches.FULL_FLOAT32,
        switches.BACKWARD_THROUGH_MODES,
        attention,
    ):
        yield
