"""`curve_fit`: nonlinear least squares with standard errors, built on `GradRegNewton`.

The *curve* is the user's model function `f`. A *fit* finds its parameters for one row of `ydata`,
whose entries are the *points*. One call may run many independent fits.

curve_fit.py        the entry point, which calls the rest in order
problem.py          the validated data, weights, starting values and bounds
curve_detection.py  finds out how `f` can be called; curves.py then calls it
derivatives.py      the residuals and their Jacobians, checked by finite differences
linearised.py       the convergence tests and covariances that follow from a Jacobian
solving.py          runs all fits to their end; runs.py hands them to the optimizer
"""
