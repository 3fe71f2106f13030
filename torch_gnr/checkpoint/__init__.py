"""Saves and loads the optimizer's state, including that of earlier formats.

format.py       the current format of `state_dict`, and how it is written
loading.py      reads and validates a `state_dict` of any format
records.py      converts the state's dataclasses to plain values and back
checks.py       validates one parameter's saved state
version_*.py    convert the earlier formats
pickles.py      converts whole optimizers that earlier releases pickled
"""
