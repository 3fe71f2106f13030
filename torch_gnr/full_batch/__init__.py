"""The full-batch stepper: the paper's method, for an objective that is the same in every step.

The paper is that of Semenov, Jaggi and Doikov (arXiv:2506.13710). The parameters are one flat
vector x of shape (n,). With the gradient g, a step is

    x⁺ = x − (H + λB)⁻¹g,    λ = ‖g‖*/γ,    ‖g‖* = ⟨g, B⁻¹g⟩^½.

    H    The curvature, which approximates the Hessian (`curvatures/`).
    B    The metric, which measures the length of a step and preconditions conjugate gradients, or
         CG (`metrics/`).
    λ    The damping. The solvers apply (H + λB)⁻¹ for any λ (`solvers/`).
    γ    The bound on the step's length. A search tries values until one passes (`searches/`).

A Newton step reads H from the closure's graph. A secant step builds H from the changes of the
gradient, as L-BFGS does. Bounds, `l1` and `penalty` together form the composite term ψ.

Start reading at `stepper.py`, and go on to `iteration.py` and `attempts.py`.
"""
