"""Benchmarks of what one step costs in time, memory and calls.

Every benchmark takes the number of seeds, so that the command line can call all alike. Most of
these use one fixed seed and ignore it.
"""
