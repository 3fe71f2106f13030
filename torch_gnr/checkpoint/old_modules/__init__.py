"""Modules under the names that the pickles of earlier releases refer to.

This folder is on `torch_gnr.__path__`, so `solvers/settings.py` is `torch_gnr.solvers.settings`.
Only unpickling imports them.
"""
