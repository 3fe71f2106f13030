"""Steps on an objective that stays the same: H, B, a solver and a search, on one flat vector.

Start reading at `stepper.py`.
"""
