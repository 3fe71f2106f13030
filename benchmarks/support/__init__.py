"""Clocks, counters, tables and plots."""
