"""The parts of a mini-batch step. They need the gradients alone, and no flat copy of anything."""
