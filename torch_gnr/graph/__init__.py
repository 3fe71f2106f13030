"""Everything that leans on the internals of PyTorch's autograd graph.

What is read here is checked by `probes`, and there is always a plainer way to fall back on.
"""
