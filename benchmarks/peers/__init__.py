"""The peers: the optimizers that GradRegNewton ("ours") is compared with, and their tuning."""
