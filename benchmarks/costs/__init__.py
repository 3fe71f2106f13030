"""Benchmarks of what one step costs in time, memory and calls."""
