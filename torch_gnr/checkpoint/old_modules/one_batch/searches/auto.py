"""Where release 0.3 kept this class."""

from torch_gnr.full_batch.searches.auto import AutoSearch

__all__ = ["AutoSearch"]
