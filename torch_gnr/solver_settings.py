"""The settings objects that a user can pass as `solver`.

They choose how a step solves its damped linear system (H + λB)·d = −g, for the step d, the
gradient g, the curvature H, and the metric or preconditioner B. The damping λ = ‖g‖*/γ follows from
the step radius γ and the dual norm ‖g‖* = ⟨g, B⁻¹g⟩^½. The solvers themselves are in
`full_batch/solvers/` and `mini_batch/solve.py`.
"""

from dataclasses import dataclass

from .validation import check_count, check_range


@dataclass(frozen=True, kw_only=True)
class ConjugateGradients:
    """Solves for each step with the conjugate gradient method (CG), without forming a matrix.

    Pass an instance as the `solver` of `GradRegNewton`. `solver="cg"` uses the defaults.

    On the full batch, CG stores its Krylov basis to reuse it for other values of γ. That takes the
    memory of two copies of the parameters per iteration. On mini-batches no basis is stored, and
    without a `tolerance` a solve takes 2 to 8 iterations, depending on the batch size.

    Attributes:
        tolerance: Termination tolerance on the relative residual, in the dual norm. If `None`, it
            is loose under `search="auto"` and tightens as the gradient falls, and it is close to
            the rounding error under any other search.
        max_iterations: Maximal number of iterations per solve. If `None`, it is 200 for a loose
            tolerance, and 2,000 otherwise.
        max_basis_bytes: Memory limit of the Krylov basis, in bytes. Beyond it, or beyond 200
            iterations, CG continues without storing the basis, and each new γ costs new
            matrix-vector products.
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
    """Solves for each step exactly, by factorizing dense matrices in float64.

    Pass an instance as the `solver` of `GradRegNewton`. `solver="direct"` uses the defaults.

    Attributes:
        max_bytes: Memory limit of the matrices, in bytes. A problem that needs more raises an error
            before they are allocated.
    """

    max_bytes: int = 2**31

    def __post_init__(self) -> None:
        check_count("max_bytes", self.max_bytes)
