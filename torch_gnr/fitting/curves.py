"""Evaluates and differentiates the user's model function `f`, the *curve*, for many fits at once.

The parameters `p` have the shape (fits, parameters), values have (fits, points), and a Jacobian has
(fits, parameters, points). `rows`, of shape (fits,), says which of the problem's fits these are.
`wanted` says for each parameter whether its derivative is needed.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import reraise_out_of_memory
from .arrays import as_array, as_tensor
from .problem import Problem

# Two ways to evaluate a curve may differ by this many machine epsilons times its largest value.
_ROUNDING_UNITS = 100


class WrongShape(ValueError):
    """Raised if `f` or `jac` returns the wrong shape, or if `f` cannot be evaluated pointwise."""


class Evaluation(NamedTuple):
    """The values of some fits, and a function for their Jacobian that may be called only once."""

    values: Tensor
    jacobian: Callable[[], Tensor]


class Curve:
    """The user's function with its `xdata`. A subclass calls it in one particular way.

    Attributes:
        is_x_per_fit: Whether each fit has its own xdata.
        epsilon: The machine epsilon of the least precise dtype that it has returned.
        returns_scalar: Whether it returned a single number for all points.
        has_derivatives: Whether `jacobian` is available, from autograd or from the user's `jac`.
    """

    epsilon = 0.0
    returns_scalar = False
    has_derivatives = False

    def __init__(self, f: Callable[..., Any], x: Any, is_x_per_fit: bool, problem: Problem) -> None:
        self._f = f
        self._x = x.reshape(-1, *x.shape[len(problem.batch) :]) if is_x_per_fit else x
        self.is_x_per_fit = is_x_per_fit
        self._problem = problem
        self._nan_values: Any = None  # NaN in the shape of its result, once that is known.

    def values(self, p: Tensor, rows: Tensor) -> Tensor:
        """Evaluate the curves of these fits."""
        raise NotImplementedError

    def jacobian(self, p: Tensor, rows: Tensor, wanted: Sequence[bool]) -> Tensor:
        """Return the Jacobian. Only the `wanted` columns need to be filled in.

        It is unchecked and so may be wrong, and the call may raise. `Derivatives` handles both.
        """
        raise NotImplementedError

    def evaluate(self, p: Tensor, rows: Tensor, wanted: Sequence[bool]) -> Evaluation:
        """Return the values of these fits, with a function that computes their Jacobian."""
        return Evaluation(self.values(p, rows), functools.partial(self.jacobian, p, rows, wanted))

    def arguments(self, p: Tensor, rows: Tensor) -> list[tuple[Any, ...]]:
        """List what the user's function takes for each of these fits."""
        return [(x, *fit_p.unbind()) for x, fit_p in zip(self._xdata_of(rows), p, strict=True)]

    def _xdata_of(self, rows: Tensor) -> list[Any]:
        """List the xdata of each of these fits."""
        if self.is_x_per_fit:
            return [self._x[row] for row in rows.tolist()]
        return [self._x] * rows.numel()

    def try_once(self) -> None:
        """Evaluate the first fit at its start. Raise if the curve does not run this way."""
        first = torch.zeros(1, dtype=torch.int64, device=self._problem.y.device)
        self.values(self._problem.start[:1], first)

    def _call_or_nan(self, *arguments: Any) -> Any:
        """Call `f` for one fit, and return NaN outside its domain, as where `math.sqrt` raises.

        Until a call has returned an array, such an error is raised instead.
        """
        try:
            values = self._f(*arguments)
        except (ArithmeticError, ValueError):
            if self._nan_values is None:
                raise
            return self._nan_values
        if self._nan_values is None and hasattr(values, "shape"):
            detached = values.detach() if isinstance(values, Tensor) else values
            self._nan_values = detached * math.nan
        return values

    def simplify(self) -> bool:
        """Switch to a slower and safer way to differentiate. Tell whether there was one."""
        return False

    def _checked(self, values: Tensor) -> Tensor:
        """Check what the curve returned, and convert it to (fits, points) in the data's dtype.

        If ydata is a single number, it is expanded here to as many points as the curve has.
        """
        problem = self._problem
        if problem.is_ydata_scalar and values.ndim == 2 and problem.points == 1:
            problem.y = problem.y.expand(values.shape)
        if values.shape[1:] not in ((), (problem.points,)):
            shape = getattr(self._x, "shape", None)
            fit_dims = 1 if self.is_x_per_fit else 0
            given = "" if shape is None else f" for xdata of {tuple(shape)[fit_dims:]}"
            raise WrongShape(
                f"f returned shape {tuple(values.shape[1:])}{given}. It must return one value for "
                f"each of the {problem.points} points of one fit."
            )
        if values.is_complex():
            raise TypeError("f returned complex numbers. Join the real and imaginary parts.")
        self.returns_scalar = values.ndim == 1
        if values.is_floating_point():
            self.epsilon = max(self.epsilon, torch.finfo(values.dtype).eps)
        values = values.to(problem.y)
        return values[:, None].expand(-1, problem.points) if self.returns_scalar else values


class TorchCurve(Curve):
    """A curve that takes tensors. Many fits go through `vmap`, or through a loop if that fails.

    Its Jacobian is first computed *pointwise*: each point gets its own copy of the parameters, so
    that one backward pass gives every entry. Where that fails, `jacobian` uses double backward.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x: Any,
        is_x_per_fit: bool,
        problem: Problem,
        has_derivatives: bool,
    ) -> None:
        super().__init__(f, x, is_x_per_fit, problem)
        self.has_derivatives = has_derivatives
        self._uses_vmap = len(problem.y) > 1
        self._is_pointwise = has_derivatives
        self._has_compared_pointwise = False

    def try_once(self) -> None:
        """Evaluate the first fit at its start, and give up `vmap` if the curve fails under it."""
        first = torch.zeros(1, dtype=torch.int64, device=self._problem.y.device)
        start = self._problem.start[:1].clone().requires_grad_(self.has_derivatives)
        # A curve in NumPy fails on tensors only if they require a gradient.
        with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            try:
                self._checked(self._call(start, first))
            except RuntimeError:
                if not self._uses_vmap:
                    raise
                self._uses_vmap = False
                self._checked(self._call(start, first))

    def _call(self, p: Tensor, rows: Tensor) -> Tensor:
        """Call `f` for these fits. `p` is (fits, parameters), or (fits, parameters, points)."""
        if self._problem.is_single and p.shape[0] == 1:
            (x,) = self._xdata_of(rows)
            return self._call_or_nan(x, *p.squeeze(0).unbind()).unsqueeze(0)  # type: ignore[no-any-return]
        if not self._uses_vmap:
            return torch.stack([self._call_or_nan(*args) for args in self.arguments(p, rows)])
        x_dim = 0 if self.is_x_per_fit else None
        parameter_dims = [0] * p.shape[1]
        each = torch.func.vmap(self._f, in_dims=(x_dim, *parameter_dims))
        return each(self._x[rows] if self.is_x_per_fit else self._x, *p.unbind(1))  # type: ignore[no-any-return]

    def values(self, p: Tensor, rows: Tensor) -> Tensor:
        with torch.no_grad():
            return self._checked(self._call(p, rows))

    def evaluate(self, p: Tensor, rows: Tensor, wanted: Sequence[bool]) -> Evaluation:
        """Evaluate with a copy of the parameters for each point, unless that has failed before."""
        if self._is_pointwise and any(wanted):
            try:
                return self._evaluate_pointwise(p, rows)
            except Exception as error:  # The curve needs its parameters as scalars.
                reraise_out_of_memory(error)
                self._is_pointwise = False
        return super().evaluate(p, rows, wanted)

    def simplify(self) -> bool:
        """Stop giving each point its own parameters. Tell whether that was still being done."""
        was_pointwise = self._is_pointwise
        self._is_pointwise = False
        return was_pointwise

    def _evaluate_pointwise(self, p: Tensor, rows: Tensor) -> Evaluation:
        """Evaluate with a copy of the parameters for each point. Its gradient is the Jacobian.

        That is right only if no point's value depends on another point's copy. The first call
        compares the values with ordinary ones, and `Derivatives.check` tests the Jacobian.
        """
        copies = p.unsqueeze(2).expand(-1, -1, self._problem.points).detach().requires_grad_()
        with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            tracked_values = self._call(copies, rows)
        expected_shape = (p.shape[0], self._problem.points)
        if tracked_values.shape != expected_shape or not tracked_values.requires_grad:
            raise WrongShape
        values = tracked_values.detach().to(p.dtype)
        if not self._has_compared_pointwise:
            plain = self.values(p, rows)
            allowed = _ROUNDING_UNITS * self.epsilon * plain.abs().amax(1, keepdim=True)
            if not ((values - plain).abs() <= allowed).all():
                raise WrongShape
            self._has_compared_pointwise = True

        def jacobian() -> Tensor:
            return torch.autograd.grad(tracked_values, copies, torch.ones_like(tracked_values))[0]

        return Evaluation(values, jacobian)

    def jacobian(self, p: Tensor, rows: Tensor, wanted: Sequence[bool]) -> Tensor:
        """Return the Jacobian by double backward, with one pass for each wanted parameter.

        The product Jᵀu is linear in u, so the gradient of its entry k with respect to u is
        column k of J.
        """
        columns = [column.detach().requires_grad_(w) for column, w in zip(p.T, wanted, strict=True)]
        with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            values = self._checked(self._call(torch.stack(columns, 1), rows))
            u = torch.zeros_like(values, requires_grad=True)
            pulled = _gradients(values, columns, u, create_graph=True)
            pushed = [g if g is None else _gradients(g, [u], torch.ones_like(g))[0] for g in pulled]
        return _stacked(pushed, values)


def _gradients(
    output: Tensor, inputs: Sequence[Tensor], weights: Tensor, create_graph: bool = False
) -> list[Tensor | None]:
    """Return the gradient of ⟨output, weights⟩ for each input, or None for one that has none."""
    live = [tensor for tensor in inputs if tensor.requires_grad]
    if not (output.requires_grad and live):
        return [None] * len(inputs)
    gradients = torch.autograd.grad(
        output, live, weights, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    found = iter(gradients)
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


def _stacked(columns: list[Tensor | None], like: Tensor) -> Tensor:
    """Stack columns of (fits, points) into a Jacobian, with zeros in place of None."""
    return torch.stack([like.new_zeros(like.shape) if c is None else c for c in columns], 1)


class ArrayCurve(Curve):
    """A curve that takes NumPy's numbers, for one fit at a time."""

    def arguments(self, p: Tensor, rows: Tensor) -> list[tuple[Any, ...]]:
        pairs = zip(self._xdata_of(rows), as_array(p).copy(), strict=True)
        return [(x, *fit_p) for x, fit_p in pairs]

    def values(self, p: Tensor, rows: Tensor) -> Tensor:
        import numpy

        with numpy.errstate(all="ignore"):  # Trials outside the domain are simply rejected.
            values = numpy.array(
                [self._call_or_nan(*arguments) for arguments in self.arguments(p, rows)]
            )
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return self._checked(torch.from_numpy(native))


class WithJacobian(Curve):
    """A curve with the user's own `jac`, which returns (points, parameters) for one fit."""

    has_derivatives = True

    def __init__(self, curve: Curve, jac: Callable[..., Any], points: int) -> None:
        self._points = points
        self._curve = curve
        self._jac = jac
        self.is_x_per_fit = curve.is_x_per_fit
        self.epsilon = curve.epsilon

    def values(self, p: Tensor, rows: Tensor) -> Tensor:
        return self._curve.values(p, rows)

    def jacobian(self, p: Tensor, rows: Tensor, wanted: Sequence[bool]) -> Tensor:
        arguments = self._curve.arguments(p, rows)
        found = torch.stack([as_tensor(self._jac(*args), p.device) for args in arguments])
        shape = self._points, p.shape[1]
        flat_shape = (self._points,) if p.shape[1] == 1 else ()  # One column may be a vector.
        if found.shape[1:] not in (shape, flat_shape):
            raise WrongShape(f"jac returned shape {tuple(found.shape[1:])}, in place of {shape}.")
        return found.reshape(len(p), *shape).mT
