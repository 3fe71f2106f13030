"""Data and settings for the examples, the experiments and the benchmarks."""
