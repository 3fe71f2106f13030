"""Where release 0.3 kept these classes."""

from torch_gnr.full_batch.searches.paper import FixedSearch, FunctionSearch, GradientSearch

__all__ = ["FixedSearch", "FunctionSearch", "GradientSearch"]
