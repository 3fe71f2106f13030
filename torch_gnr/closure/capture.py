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
from ..graph.internals import is_checkpointing
from .deferred import DeferredBackward
from .replay import Replay

Closure = Callable[[], Any]
Arguments = tuple[Any, ...]
Keywords = dict[str, Any]
_REDUCER_FLAGS = ("require_backward_grad_sync", "find_unused_parameters", "static_graph")


class NotRepeatable(Exception):
    """The closure works only if its own `backward` runs, once. The text says why."""


class Capture(TorchFunctionMode):
    """Holds back `backward`, and steers around kernels that cannot be differentiated twice.

    Attributes:
        differentiates: Whether the closure called `autograd.grad`.
        reads_data: Whether it took some tensor's `.data`, through which it can edit unseen.
        renormalises: Whether an embedding with `max_norm` edited its own rows, as it is meant to.
        handled: Whether it did anything but call `backward` that needs this mode.
    """

    def __init__(self, parameters: Sequence[Tensor], replay: Replay) -> None:
        super().__init__()
        self.backward = DeferredBackward(parameters, replay)
        self.wrappers: dict[nn.parallel.DistributedDataParallel, dict[str, bool]] = {}
        self._replay = replay
        self.differentiates = self.reads_data = self.renormalises = self.handled = False

    def __torch_function__(
        self, func: Any, types: Any, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("generator") is not None:
            self.handled = True
            self._replay.track_generator(kwargs["generator"])
        if func not in _HANDLERS:
            return func(*args, **kwargs)
        return _HANDLERS[func](self, func, args, kwargs)

    def _hold_backward(self, func: Any, args: Arguments, kwargs: Keywords) -> None:
        if not self.backward.hold(args, kwargs):
            self.handled = True
            func(*args, **kwargs)

    def _deliver_gradient(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        self.backward.deliver()
        return func(*args, **kwargs)

    def _notice_derivative(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        self.differentiates = True
        return func(*args, **kwargs)

    def _notice_data(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        self.reads_data = self.handled = True
        return func(*args, **kwargs)

    def _plain_recurrence(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        self.handled = True
        # A checkpointed block runs again outside this mode, and must find the same kernel there.
        with contextlib.nullcontext() if is_checkpointing() else switches.UNFUSED_RECURRENCE:
            return func(*args, **kwargs)

    def _is_unusual(self, x: Tensor) -> bool:
        """Other devices, such as MPS, have nodes of their own, some without a second derivative."""
        unusual = not (x.is_cpu or x.is_cuda or is_checkpointing())
        self.handled |= unusual
        return unusual

    def _plain_linear(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        if kwargs or len(args) < 3 or args[1].ndim != 2 or not self._is_unusual(args[0]):
            return func(*args, **kwargs)
        x, weight, bias = args
        rows = x.reshape(-1, x.shape[-1])
        rows = rows @ weight.t() if bias is None else torch.addmm(bias, rows, weight.t())
        return rows.view(*x.shape[:-1], len(weight))

    def _pool_with_indices(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        if not self._is_unusual(args[0]):
            return func(*args, **kwargs)
        return F.max_pool2d_with_indices(*args, **kwargs)[0]

    def _dense_embedding(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        self.handled = True
        self.renormalises |= kwargs.get("max_norm") is not None
        return func(*args, **{**kwargs, "sparse": False})

    def _track_statistics(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        if kwargs.get("training", kwargs.get("use_input_stats")):
            for tensor in (*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")):
                self._replay.track_tensor(tensor)
        return func(*args, **kwargs)

    def _notice_scaler(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        if frameworks.is_scaling_the_loss():
            raise NotRepeatable("a GradScaler scales the loss")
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

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        for wrapper, flags in self.wrappers.items():
            vars(wrapper).update(flags)


def total_loss(losses: Sequence[Tensor]) -> Tensor:
    loss = sum(losses[1:], losses[0])
    return loss.sum() if loss.ndim or loss.grad_fn is None else loss


_HANDLERS: dict[Any, Callable[[Capture, Any, Arguments, Keywords], Any]] = {
    Tensor.backward: Capture._hold_backward,
    torch.autograd.backward: Capture._hold_backward,
    Tensor.grad.__get__: Capture._deliver_gradient,  # type: ignore[union-attr]
    Tensor.grad.__set__: Capture._deliver_gradient,  # type: ignore[union-attr]
    Tensor.data.__get__: Capture._notice_data,  # type: ignore[attr-defined]
    Tensor.data.__set__: Capture._notice_data,  # type: ignore[attr-defined]
    torch.autograd.grad: Capture._notice_derivative,
    Tensor.mul: Capture._notice_scaler,
    F.linear: Capture._plain_linear,
    F.max_pool2d: Capture._pool_with_indices,
    F.embedding: Capture._dense_embedding,
    F.batch_norm: Capture._track_statistics,
    F.instance_norm: Capture._track_statistics,
    **dict.fromkeys(
        (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu), Capture._plain_recurrence
    ),
}


@contextlib.contextmanager
def plain_execution(twice_differentiable: bool) -> Iterator[None]:
    """Lasts for a whole step, because a checkpointed block runs again in each backward pass."""
    attention = switches.MATH_ATTENTION if twice_differentiable else contextlib.nullcontext()
    # Nodes are numbered per thread, and their numbers tell what was made inside the closure.
    one_thread = torch.autograd.set_multithreading_enabled(False)
    with one_thread, switches.EAGER, switches.BACKWARD_THROUGH_MODES, attention:
        yield
