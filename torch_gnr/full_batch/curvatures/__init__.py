"""The curvature H at a point."""
