"""Benchmarks of the time, or the steps, to a target."""
