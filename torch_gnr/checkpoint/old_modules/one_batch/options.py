"""Where release 0.3 kept this class."""

from torch_gnr.options import Options

__all__ = ["Options"]
