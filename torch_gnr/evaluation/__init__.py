"""From closures to values, gradients and graphs at a point."""
