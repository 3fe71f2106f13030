"""From a closure to its loss, gradient and graph, and back to before it was called."""
