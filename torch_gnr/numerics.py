"""Numerical helpers that several parts of the package share.

They cover random sampling, out-of-memory errors, dtypes and dense linear algebra.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

CHUNK_ENTRIES = 2**22
"""Temporary blocks, such as Jacobian rows or batched products, hold about this many numbers."""

_MOST_SIGNS_DRAWN_ON_CPU = 2**18  # More signs are built on the device, from a few drawn ones.
_SIGNS_PER_ROW = 2**16  # The width of the rows in which they are built.
_RESCALING_ROUNDS = 3  # How often importance sampling passes on the probability above 1.

_SMALLEST_BLOCKED_GRAM = 256  # With fewer rows or columns, a Gram matrix is one plain product.
_GRAM_BLOCKS = 4  # A larger one is computed in about this many strips,
_GRAM_BLOCK_MULTIPLE = 16  # whose height is a multiple of this.

_MOST_CALLS_WITHOUT_VMAP = 2  # Setting up `vmap` costs as much as this many calls.
_CHUNKS_PER_VMAP = 4  # One `vmap` call may hold this many times `CHUNK_ENTRIES`.
_DOT_SIZE_LIMIT = 2**31  # On CUDA, `torch.dot` takes only vectors that are shorter than this.


class NonFiniteCurvature(ArithmeticError):
    """Raised if the curvature has NaN or infinite entries, so that no damping can help."""


# Random sampling


class Noise:
    """A source of random numbers that leaves PyTorch's global generators untouched.

    The numbers are drawn on the CPU, so that they are the same for every device. They are returned
    with the dtype and on the device of `like`.
    """

    def __init__(self, seed: int, like: Tensor) -> None:
        self._seed = seed
        self._device = like.device
        self._dtype = like.dtype

    @functools.cached_property
    def _generator(self) -> torch.Generator:
        return torch.Generator("cpu").manual_seed(self._seed)

    def uniform(self, *shape: int) -> Tensor:
        """Draw a tensor of this shape from the uniform distribution on [0, 1)."""
        drawn = torch.rand(shape, generator=self._generator, device="cpu", dtype=self._dtype)
        return drawn.to(self._device)

    def signs(self, *shape: int) -> Tensor:
        """Draw a tensor of this shape whose entries are +1 or −1 with equal probability.

        A large tensor is built on the device from few draws. Its entries are then only pairwise
        independent.
        """
        count = math.prod(shape)
        if count <= _MOST_SIGNS_DRAWN_ON_CPU:
            return self.uniform(*shape).round_().mul_(2).sub_(1)
        # Row i is the window that starts at entry i of one sequence, times a sign of its own.
        row_count = math.ceil(count / _SIGNS_PER_ROW)
        sequence = self.signs(_SIGNS_PER_ROW + row_count - 1)
        windows = sequence.unfold(0, _SIGNS_PER_ROW, 1)
        signs = windows.new_empty(row_count, _SIGNS_PER_ROW)
        torch.mul(windows, self.signs(row_count, 1), out=signs)
        return signs.flatten()[:count].view(shape)

    def stratified_indices(self, count: int, among: int) -> Tensor:
        """Draw `count` indices, one from each of `count` equal intervals of `range(among)`."""
        intervals = torch.arange(count, device=self._device, dtype=self._dtype)
        positions = (intervals + self.uniform(count)) * (among / count)
        return positions.long().clamp_(max=among - 1)

    def sample_by_importance(self, importance: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Draw at most `count` distinct indices, with probabilities proportional to `importance`.

        `importance` has shape (n,). Return the indices and their weights, 1/probability, with which
        a sum over the sample is an unbiased estimate of the sum over all n.
        """
        tiny = torch.finfo(self._dtype).tiny
        probabilities = upcast(importance).nan_to_num(0, 0, 0).clamp(min=tiny)
        # They should sum to `count`. What is cut off above 1 goes to the others in the next round.
        for _ in range(_RESCALING_ROUNDS):
            probabilities = (probabilities * (count / probabilities.sum())).clamp(max=1)
        # Systematic sampling: take each index at which the shifted running sum passes an integer.
        integers_passed = (probabilities.cumsum(0) + self.uniform(1)).floor()
        indices = integers_passed.diff(prepend=integers_passed.new_zeros(1)).nonzero()[:, 0]
        weights = (1 / probabilities[indices]).to(self._dtype)
        return indices, weights


# Running out of memory


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error means that memory ran out, on any device.

    The allocators of the CPU and of MPS raise a plain RuntimeError, so the message is read too.
    """
    message = str(error).lower()
    if "out of memory" in message or "can't allocate memory" in message:
        return True
    return isinstance(error, torch.OutOfMemoryError | MemoryError)


def reraise_out_of_memory(error: BaseException) -> None:
    """Raise the error again if it means that memory ran out.

    Call this before falling back to another method. The fallback would hide the lack of memory,
    and might be kept for the rest of the run.
    """
    if is_out_of_memory(error):
        raise error


# Values and dtypes


def is_zero(value: float | Tensor) -> bool:
    """Tell whether a value, such as a result of `Layout.option_per_entry`, is the Python number 0.

    A tensor counts as nonzero without being read.
    """
    return not isinstance(value, Tensor) and value == 0


def upcast(tensor: Tensor) -> Tensor:
    """Return the tensor in float64, or unchanged if its device does not support float64."""
    return tensor.double() if has_float64(tensor.device) else tensor


@functools.cache
def has_float64(device: torch.device) -> bool:
    """Tell whether the device supports float64. MPS does not."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


# Linear algebra


def identity(size: int, like: Tensor) -> Tensor:
    """Return the identity matrix of shape (size, size), with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def inverse_from_cholesky(root: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹ for the lower Cholesky factor L = `root`, of shape (n, n).

    This avoids `torch.cholesky_inverse`, which synchronizes the device and is missing on some.
    """
    inverse_root = torch.linalg.solve_triangular(root, identity(len(root), root), upper=False)
    return gram(inverse_root)


def solve_with_cholesky(root: Tensor, vector: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹v in the dtype of v, for the lower Cholesky factor L = `root`.

    `root` has shape (..., n, n) and `vector` has shape (..., n). Two triangular solves are quicker
    than `torch.cholesky_solve`.
    """
    halfway = torch.linalg.solve_triangular(root, vector[..., None].to(root), upper=False)
    solution = torch.linalg.solve_triangular(root.mT, halfway, upper=True)
    return solution[..., 0].to(vector.dtype)


def gram(rows: Tensor) -> Tensor:
    """Return the Gram matrix rowsᵀ·rows, of shape (n, n), for `rows` of shape (m, n).

    PyTorch has no product that exploits symmetry. So for a large matrix, only the blocks on and
    below the diagonal are computed, and the rest is mirrored.
    """
    width = rows.shape[1]
    if width < _SMALLEST_BLOCKED_GRAM or rows.shape[0] < _SMALLEST_BLOCKED_GRAM:
        return rows.T @ rows
    result = rows.new_empty(width, width)
    block_size = math.ceil(width / (_GRAM_BLOCKS * _GRAM_BLOCK_MULTIPLE)) * _GRAM_BLOCK_MULTIPLE
    for start in range(0, width, block_size):
        stop = min(start + block_size, width)
        strip = rows[:, start:stop].T @ rows[:, :stop]
        result[start:stop, :stop] = strip
        result[:start, start:stop] = strip[:, :start].T
    return result


def batched_dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the dot products ⟨first[i], second[i]⟩, of shape (k,), for tensors (k, ...)."""
    if len(first) == 1 and first.numel() < _DOT_SIZE_LIMIT:
        # One `dot` is quicker than a batch of one.
        return torch.dot(first.reshape(-1), second.reshape(-1))[None]
    return torch.linalg.vecdot(first.flatten(1), second.flatten(1))


def apply_to_unit_vectors(
    linear_map: Callable[[Tensor], Tensor], indices: Tensor, like: Tensor, cost: int
) -> Tensor:
    """Apply a linear map to the unit vectors with these indices, and stack the results as rows.

    The unit vectors have the length, dtype and device of `like`. `cost` is about how many numbers
    one call of the map holds in memory, which limits how many calls are batched.
    """
    if len(indices) <= _MOST_CALLS_WITHOUT_VMAP:
        return torch.stack([linear_map(unit) for unit in _unit_vectors(indices, like)])
    entries_per_call = max(cost, like.numel())
    calls_per_chunk = max(1, _CHUNKS_PER_VMAP * CHUNK_ENTRIES // entries_per_call)
    blocks = []
    for chunk in indices.split(calls_per_chunk):
        units = _unit_vectors(chunk, like)
        try:
            blocks.append(torch.func.vmap(linear_map)(units))
        except RuntimeError as error:
            reraise_out_of_memory(error)
            # Some backward formulas cannot be batched. Any other error is raised again by the loop.
            blocks.append(torch.stack([linear_map(unit) for unit in units]))
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


def _unit_vectors(indices: Tensor, like: Tensor) -> Tensor:
    """Return one-hot rows, of shape (len(indices), like.numel())."""
    return like.new_zeros(len(indices), like.numel()).scatter_(1, indices[:, None], 1.0)


def weighted_norm(
    v: Tensor, operator: Callable[[Tensor], Tensor], image: Tensor | None = None
) -> float:
    """Return the norm ⟨v, Av⟩^½ of a vector, for a positive definite A = `operator`.

    Pass Av as `image` if it is known already. If the square overflows or underflows the dtype, the
    norm is computed again from v divided by its largest entry.
    """
    square = v.dot(operator(v) if image is None else image).item()
    limits = torch.finfo(v.dtype)
    if limits.tiny / limits.eps < square < limits.max:
        return math.sqrt(square)

    largest = float(v.abs().max())
    if largest <= limits.tiny:
        return 0.0
    if not math.isfinite(largest):
        return math.inf
    scaled_square = float((v / largest) @ operator(v / largest))
    if scaled_square < 0:
        raise ValueError("The metric is not positive definite: ⟨g, B⁻¹g⟩ < 0. Add a ridge to it.")
    return largest * math.sqrt(scaled_square)
