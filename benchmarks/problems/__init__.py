"""The workloads: models, data, losses and reference solutions."""
