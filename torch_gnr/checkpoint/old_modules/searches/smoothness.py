"""Where releases 0.1 and 0.2 kept this class."""

from torch_gnr.full_batch.searches.smoothness import SmoothnessSearch

__all__ = ["SmoothnessSearch"]
