"""Chooses between a full-batch step and a mini-batch step. Start at `regime.py`."""
