"""Benchmarks of GradRegNewton ("ours") against other optimizers ("peers") at their best settings.

`races` measure the time to a target, and `costs` what one step takes. `problems` holds the
workloads, `peers` the other optimizers, and `support` the clocks, tables and plots.
Run `python -m benchmarks --help`. The results are in docs/benchmarks.md.
"""
