"""Searches: the rules for which step size γ to try, and which trial point to accept.

A search plays the part of a line search. It does not scale one direction, though: each γ gives the
damping λ = ‖g‖*/γ, and so a step −(H + λB)⁻¹g of its own, which is at most γ long. H is the
curvature, B the metric, and ‖g‖* the gradient's norm in it (see `trials.py`).

    trials.py       `LocalModel` and `Trial`, which every search works on
    paper.py        The paper's searches, which halve γ until a test passes
    smoothness.py   The paper's search that estimates the best γ directly
    auto.py         The default for Newton steps
    secant.py       The default for secant (L-BFGS) steps
    separate.py     The default for many independent fits in one loss
    escape.py       Probes for a lower point after every search has failed
"""
