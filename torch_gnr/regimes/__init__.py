"""One step from start to end, on a fixed objective or on a mini-batch."""
