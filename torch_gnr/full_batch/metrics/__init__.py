"""The metric B, a positive definite matrix with three jobs in the step (H + λB)⁻¹g.

It measures the length of steps, damps the curvature H, and preconditions conjugate gradients.

- `base.py`: the interface, the identity and diagonal metrics, and those that the user supplies.
- `layer_blocks.py`: where each layer's weight and bias lie in the flat parameters.
- `factors.py`: measures each layer's Kronecker factors on the closure's graph.
- `damped_factor.py`: damps and inverts one factor.
- `kronecker.py`: the metric that is made of those factors.
"""
