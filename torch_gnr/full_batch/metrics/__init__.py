"""The metric B, which measures steps, damps H and preconditions CG."""
