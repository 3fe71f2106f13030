"""Small tensor routines that several stages share."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

CHUNK_ENTRIES = 2**22
"""Temporary blocks (Jacobian rows, batched products) hold about this many numbers."""
_MOST_HOST_SIGNS = 2**18
_SIGNS_IN_A_ROW = 2**16
_FEWEST_BATCHED_PASSES = 2  # Setting up vmap costs as much as this many passes.


class NotFinite(ArithmeticError):
    """The curvature has NaN or infinite entries, so that no damping can help."""


class Noise:
    """Random numbers from a private generator: the user's streams are left alone.

    They are drawn on the host, so that every device gets the same ones.
    """

    def __init__(self, seed: int, like: Tensor) -> None:
        self._seed, self._device, self._dtype = seed, like.device, like.dtype

    @functools.cached_property
    def _generator(self) -> torch.Generator:
        return torch.Generator("cpu").manual_seed(self._seed)

    def uniform(self, *shape: int) -> Tensor:
        drawn = torch.rand(shape, generator=self._generator, device="cpu", dtype=self._dtype)
        return drawn.to(self._device)

    def signs(self, *shape: int) -> Tensor:
        """Draw ±1. Of a large tensor's, any two are independent, but few come from the host."""
        count = math.prod(shape)
        if count <= _MOST_HOST_SIGNS:
            return self.uniform(*shape).round_().mul_(2).sub_(1)
        # Each row is a sign of its own times a window that slides along one sequence.
        rows = math.ceil(count / _SIGNS_IN_A_ROW)
        windows = self.signs(_SIGNS_IN_A_ROW + rows - 1).unfold(0, _SIGNS_IN_A_ROW, 1)
        signs = windows.new_empty(rows, _SIGNS_IN_A_ROW)
        torch.mul(windows, self.signs(rows, 1), out=signs)
        return signs.flatten()[:count].view(shape)

    def rows(self, count: int, among: int) -> Tensor:
        """One index from each of `count` equal stretches of `range(among)`."""
        starts = torch.arange(count, device=self._device, dtype=self._dtype)
        return ((starts + self.uniform(count)) * (among / count)).long().clamp_(max=among - 1)

    def by_importance(self, importance: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """At most `count` indices, drawn in proportion to `importance`, and unbiasing weights."""
        chances = widest(importance).nan_to_num(0, 0, 0).clamp(min=torch.finfo(self._dtype).tiny)
        for _ in range(3):  # What the certain rows cannot take goes to the others.
            chances = (chances * (count / chances.sum())).clamp(max=1)
        passed = (chances.cumsum(0) + self.uniform(1)).floor()
        rows = passed.diff(prepend=passed.new_zeros(1)).nonzero()[:, 0]
        return rows, (1 / chances[rows]).to(self._dtype)


def is_out_of_memory(error: BaseException) -> bool:
    """The allocators of the CPU and of MPS raise a plain RuntimeError."""
    text = str(error).lower()
    plain = "out of memory" in text or "can't allocate memory" in text
    return plain or isinstance(error, torch.OutOfMemoryError | MemoryError)


def reraise_out_of_memory(error: BaseException) -> None:
    """A fallback would hide it, and be kept for good."""
    if is_out_of_memory(error):
        raise error


def is_zero(value: float | Tensor) -> bool:
    """Whether a per-entry option is absent. A tensor is taken to hold something."""
    return not isinstance(value, Tensor) and value == 0


def widest(tensor: Tensor) -> Tensor:
    """In float64, where the device has it."""
    return tensor.double() if has_float64(tensor.device) else tensor


@functools.cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def inverse_from_root(root: Tensor) -> Tensor:
    """(LLᵀ)⁻¹, without `cholesky_inverse`, which waits for the device and is missing on some."""
    return gram(torch.linalg.solve_triangular(root, identity(len(root), root), upper=False))


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def gram(rows: Tensor) -> Tensor:
    """rowsᵀ·rows. PyTorch has no symmetric product, so wide ones are mirrored by blocks."""
    width = rows.shape[1]
    if width < 256 or rows.shape[0] < 256:
        return rows.T @ rows
    result = rows.new_empty(width, width)
    block = -(-width // 64) * 16
    for start in range(0, width, block):
        stop = min(start + block, width)
        strip = rows[:, start:stop].T @ rows[:, :stop]
        result[start:stop, :stop] = strip
        result[:start, start:stop] = strip[:, :start].T
    return result


def on_unit_vectors(
    linear_map: Callable[[Tensor], Tensor], indices: Tensor, like: Tensor, cost: int
) -> Tensor:
    """Row i is the map of unit vector `indices[i]`. One call holds about `cost` numbers."""
    if len(indices) <= _FEWEST_BATCHED_PASSES:
        units = like.new_zeros(len(indices), like.numel()).scatter_(1, indices[:, None], 1.0)
        return torch.stack([linear_map(unit) for unit in units])
    blocks = []
    for chunk in indices.split(max(1, 4 * CHUNK_ENTRIES // max(cost, like.numel()))):
        units = like.new_zeros(len(chunk), like.numel()).scatter_(1, chunk[:, None], 1.0)
        try:
            blocks.append(torch.func.vmap(linear_map)(units))
        except RuntimeError as error:
            reraise_out_of_memory(error)
            # Some backward formulas cannot be batched. A real error comes up again here.
            blocks.append(torch.stack([linear_map(unit) for unit in units]))
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


def norm_from_square(
    v: Tensor, operator: Callable[[Tensor], Tensor], image: Tensor | None = None
) -> float:
    """⟨v, operator(v)⟩^½, also where the square leaves the range of the dtype."""
    square, limits = v.dot(operator(v) if image is None else image).item(), torch.finfo(v.dtype)
    if limits.tiny / limits.eps < square < limits.max:
        return math.sqrt(square)
    largest = float(v.abs().max())
    if not limits.tiny < largest < math.inf:
        return 0.0 if largest <= limits.tiny else math.inf
    square = float((v / largest) @ operator(v / largest))
    if square < 0:
        raise ValueError("The metric is not positive definite: ⟨g, B⁻¹g⟩ < 0. Add a ridge to it.")
    return largest * math.sqrt(square)


def solve_with_root(root: Tensor, vector: Tensor) -> Tensor:
    """(LLᵀ)⁻¹v, also for a batch. Two triangular solves are quicker than `cholesky_solve`."""
    half = torch.linalg.solve_triangular(root, vector[..., None].to(root), upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0].to(vector.dtype)


def dots(first: Tensor, second: Tensor) -> Tensor:
    """For each index of the first dimension. One dot product is quicker than a batch of one."""
    if len(first) == 1 and first.numel() < 2**31:  # CUDA's takes no more.
        return torch.dot(first.reshape(-1), second.reshape(-1))[None]
    return torch.linalg.vecdot(first.flatten(1), second.flatten(1))
