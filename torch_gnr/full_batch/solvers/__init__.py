"""Solvers of the damped Newton system (H + λB)d = −g at one point, for any damping λ.

H is the curvature, B the metric and g the gradient. A search tries several λ at one point, so each
solver does once whatever does not depend on λ. `plan.py` chooses among them.

    base.py        The interface, and the solvers in closed form
    direct.py      Cholesky factorisations and the SVD, for a dense H
    krylov.py      Conjugate gradients (CG), which need only products with H
    sampled.py     CG on a sample of the data, for a large linear model
    blocks.py      Solves by the diagonal blocks of a sparse H
    banded.py      A Cholesky factorisation of a sparse H that is block tridiagonal
    composite.py   The subproblem that replaces the system under a penalty or bounds
"""
