"""Solvers of (H + λB)d = −g, and of the composite subproblem, for any λ at one point."""
