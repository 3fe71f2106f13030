"""Reads the structure of a loss from its autograd graph, through PyTorch's internals.

The files of this folder rely on these terms:

- A *tape* (`tape.py`) is the part of an autograd graph that lies between the loss and the
  parameters. Its nodes, those that depend on a parameter, are called *live*. The loss is at the
  top and the parameters are at the bottom, so a node's operands lie *below* it.
- A *term* (`terms.py`) is one summand ⟨weight, y⟩ of the loss, where y is a tensor in the graph
  and the weight is a constant of y's shape.
- A *head* (`heads.py`) is a convex function ℓ(z) of some outputs z of the model, such as a cross
  entropy of logits. With J the Jacobian of z, it adds Jᵀ∇²ℓJ to the Gauss-Newton matrix.
  `recognition.py` tells which terms are heads.
- A *recording* (`recording.py`) is one call of a closure: the loss with its graph kept alive, and
  all that has been read from that graph. It is the entry point for the rest of the package.
- A *layer use* (`layers.py`) is one application of a weight in a matrix product, a convolution or
  an embedding. A weight that is applied several times has one use for each.
- A *probe* (`probes.py`) is a check, on random vectors, of what was read against what autograd
  computes. Private attributes can change between releases of PyTorch, so what is read here is
  probed, and there is always a plainer way to fall back on.

The *flat parameters* are all of the parameters' entries in one vector, ordered by a `Layout`
(`torch_gnr/layout.py`). A *slot* is one parameter's place in that vector.

`internals.py` and `switches.py` hold the uses of PyTorch's internals that concern no graph.
"""
