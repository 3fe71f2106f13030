"""Where release 0.3 kept this class."""

from torch_gnr.full_batch.searches.smoothness import SmoothnessSearch

__all__ = ["SmoothnessSearch"]
