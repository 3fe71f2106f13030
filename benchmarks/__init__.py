"""Wall time to a target, against peers at their best. Run `python -m benchmarks --help`."""
