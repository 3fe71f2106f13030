"""The benchmark problems: their models, data, losses and reference solutions."""
