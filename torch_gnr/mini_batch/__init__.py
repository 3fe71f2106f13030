"""Steps on an objective that changes, one layer at a time, with the state in `Optimizer.state`.

Start reading at `update.py`.
"""
