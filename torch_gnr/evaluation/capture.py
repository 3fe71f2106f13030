"""Runs an ordinary closure, and keeps the graph that its `backward()` would have freed."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from ..graph.internals import unfused_recurrence
from .replay import Replay

Closure = Callable[[], Any]
Arguments = tuple[Any, ...]
Keywords = dict[str, Any]

_BACKWARD_BYPASSES_MODES = torch.__version__ < "2.13"
SCALER_MESSAGE = (
    "GradScaler (float16) cannot be used with GradRegNewton, which calls the closure several times "
    "a step. Use torch.autocast with dtype=torch.bfloat16 and no scaler, or float32."
)


class Capture(TorchFunctionMode):
    """Holds back `backward`, and steers around kernels that cannot be differentiated twice."""

    def __init__(self, parameters: Sequence[Tensor], replay: Replay) -> None:
        super().__init__()
        self.losses: list[Tensor] = []
        self.data_parallel: dict[nn.parallel.DistributedDataParallel, bool] = {}
        self._parameters, self._replay = parameters, replay
        self._published = 0
        self.differentiates = False

    def __torch_function__(
        self, func: Any, types: Any, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("generator") is not None:
            self._replay.track_generator(kwargs["generator"])
        handler = _HANDLERS.get(func)
        return func(*args, **kwargs) if handler is None else handler(self, func, args, kwargs)

    def _hold_backward(self, func: Any, args: Arguments, kwargs: Keywords) -> None:
        losses = args[0] if isinstance(args[0], list | tuple) else [args[0]]
        weights = args[1] if args[1:] else kwargs.get("gradient", kwargs.get("grad_tensors"))
        weights = weights if isinstance(weights, list | tuple) else [weights] * len(losses)
        for loss, weight in zip(losses, weights, strict=True):
            loss = _checked(loss)
            self.losses.append(loss if weight is None else loss * weight.detach().sum())

    def _publish_gradient(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        """A closure that reads `.grad` after `backward()` finds it there, at the cost of a pass."""
        if self._published < len(self.losses):
            self._published = len(self.losses)
            gradients = torch.autograd.grad(
                self.losses, self._parameters, retain_graph=True, allow_unused=True
            )
            for parameter, gradient in zip(self._parameters, gradients, strict=True):
                parameter.grad = None if gradient is None else gradient.clone()
        return func(*args, **kwargs)

    def _notice_derivative(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        self.differentiates = True
        return func(*args, **kwargs)

    def _plain_recurrence(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        with unfused_recurrence():
            return func(*args, **kwargs)

    def _dense_embedding(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        return func(*args, **{**kwargs, "sparse": False})

    def _track_statistics(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        if kwargs.get("training", kwargs.get("use_input_stats")):
            for tensor in (*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")):
                self._replay.track_tensor(tensor)
        return func(*args, **kwargs)

    def _refuse_scaler(self, func: Any, args: Arguments, kwargs: Keywords) -> Any:
        if sys._getframe(2).f_globals.get("__name__") == "torch.amp.grad_scaler":
            raise RuntimeError(SCALER_MESSAGE)
        return func(*args, **kwargs)

    def _notice_module(self, module: nn.Module, args: Arguments) -> None:
        self._replay.track_module(module)
        if isinstance(module, nn.parallel.DistributedDataParallel):
            # As under `no_sync()`: its reducer must not wait for a backward pass.
            self.data_parallel.setdefault(module, module.require_backward_grad_sync)
            module.require_backward_grad_sync = False
        elif type(module).__name__ == "FullyShardedDataParallel":
            raise ValueError("FSDP is not supported. Use DistributedDataParallel.")

    def run(self, closure: Closure) -> tuple[Any, Tensor]:
        """What the closure returned, and the loss with its graph."""
        hook = nn.modules.module.register_module_forward_pre_hook(self._notice_module)
        backward = torch.autograd.backward
        try:
            if _BACKWARD_BYPASSES_MODES:
                torch.autograd.backward = lambda *args, **kw: self._hold_backward(None, args, kw)
            with torch.enable_grad():
                with self:
                    returned = closure()
                first, *others = self.losses or [_checked(returned)]
                loss = sum(others, first)
                return returned, loss.sum() if loss.ndim or loss.grad_fn is None else loss
        finally:
            hook.remove()
            torch.autograd.backward = backward
            for module, synchronised in self.data_parallel.items():
                module.require_backward_grad_sync = synchronised


_HANDLERS: dict[Any, Callable[[Capture, Any, Arguments, Keywords], Any]] = {
    Tensor.backward: Capture._hold_backward,
    torch.autograd.backward: Capture._hold_backward,
    Tensor.grad.__get__: Capture._publish_gradient,  # type: ignore[union-attr]
    torch.autograd.grad: Capture._notice_derivative,
    Tensor.mul: Capture._refuse_scaler,
    F.embedding: Capture._dense_embedding,
    F.batch_norm: Capture._track_statistics,
    F.instance_norm: Capture._track_statistics,
    **dict.fromkeys(
        (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu), Capture._plain_recurrence
    ),
}


class NoLoss(ValueError):
    """The closure neither returned anything nor called `backward`."""


def _checked(loss: object) -> Tensor:
    if loss is None:
        raise NoLoss("The closure returned None and did not call backward(). Return the loss.")
    if not isinstance(loss, Tensor) or not loss.requires_grad:
        kind = "a detached tensor" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
        raise ValueError(
            f"The closure's loss is {kind}, which has no graph. Return the loss tensor itself "
            "(no .item(), .detach() or no_grad), or call backward() on it inside the closure."
        )
    if loss.numel() != 1 or loss.is_complex():
        raise ValueError(
            f"The loss must be a real scalar, but has shape {tuple(loss.shape)} and dtype "
            f"{loss.dtype}. Reduce it with .mean() or .sum()."
        )
    return loss


@contextlib.contextmanager
def plain_execution(twice_differentiable: bool) -> Iterator[None]:
    """Lasts for a whole step, because a checkpointed block runs again in each backward pass."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        # Nodes are numbered per thread, and their numbers tell what was made inside the closure.
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        if twice_differentiable:
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        yield
