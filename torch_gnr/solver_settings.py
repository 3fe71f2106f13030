"""The solvers as the user configures them."""

from dataclasses import dataclass

from .validation import check_count, check_range


@dataclass(frozen=True, kw_only=True)
class ConjugateGradients:
    """Matrix-free solves. The Krylov basis takes two copies of the parameters per iteration.

    On mini-batches no basis is kept. Without a tolerance, a solve there takes 2 to 8 iterations,
    by the size of the batch.

    Attributes:
        tolerance: The relative residual to reach, in the dual norm. None is loose and tightens as
            the gradient falls under `search="auto"`, and is near round-off under any other search.
        max_iterations: For one solve. None is 200 for a loose tolerance, and 2,000 otherwise.
        max_basis_bytes: Past this, or 200 iterations, CG goes on without storing its basis, and a
            new γ costs new products.
    """

    tolerance: float | None = None
    max_iterations: int | None = None
    max_basis_bytes: int = 2**28

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_range("tolerance", self.tolerance, 0, 1)
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations)
        check_count("max_basis_bytes", self.max_basis_bytes)


@dataclass(frozen=True, kw_only=True)
class DirectSolver:
    """Exact solves on dense matrices, in float64.

    Attributes:
        max_bytes: A problem whose matrices would take more is refused before they are allocated.
    """

    max_bytes: int = 2**31

    def __post_init__(self) -> None:
        check_count("max_bytes", self.max_bytes)
