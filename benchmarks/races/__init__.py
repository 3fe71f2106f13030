"""Benchmarks that run GradRegNewton ("ours") and other optimizers ("peers") on the same problem.

A race compares the time or the steps to a target, or the error after a fixed budget. Every
benchmark takes the number of seeds, so that the command line can call all alike. Some ignore it.
"""
