"""Curvatures: the matrices H that stand in for the Hessian of the loss at one point.

base.py            The interface, and the curvatures that need no graph
choice.py          From the `curvature` option to one of these classes
recorded.py        Gauss-Newton, Fisher and Hessian matrices, from the closure's autograd graph
secant.py          The L-BFGS matrix, from past gradients
patterns.py        Finds out whether one of the next two applies
sparse.py          The Gauss-Newton matrix of least squares with a sparse Jacobian
separate_sums.py   The block-diagonal Hessian of many independent fits with any other loss
"""
