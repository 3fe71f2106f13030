"""Steppers: one for each regime. Each proposes new parameters and a new state of its own."""
