"""The optimizers that ours is compared with, and their tuning."""
