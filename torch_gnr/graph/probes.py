"""Random checks of what was read from a graph against what autograd computes."""

import torch
from torch import Tensor

from ..layout import Layout
from ..numerics import Noise, reraise_out_of_memory
from .heads import Head, Squares
from .products import Hessian, Jacobian, backward
from .terms import Term, Terms


def _close(value: Tensor, wanted: Tensor, tolerance: float) -> bool:
    # NaN is no evidence against a reading: it is dealt with where the products are used.
    return not (value - wanted).abs().max() > tolerance * wanted.abs().max()


def _slope(head: Head, source: Term, noise: Noise, tolerance: float) -> Tensor | None:
    """∇ℓ with respect to the head's outputs, or None if its Hessian is not autograd's."""
    edge = head.outputs.edge
    with torch.enable_grad():
        (slope,) = backward([source.edge], [source.weight], [edge], create_graph=True)
    if slope is None:
        # These outputs were formed by the reader: a difference, or the parts of a complex tensor.
        return head.multiply(head.outputs.values) if isinstance(head, Squares) else None
    if isinstance(head, Squares) and not head.exact:
        return head.multiply(head.outputs.values)
    v = noise.signs(*head.shape)
    product, wanted = head.multiply(v), None
    if slope.requires_grad:
        edges = [torch.autograd.graph.get_gradient_edge(slope)]
        (wanted,) = backward(edges, [v], [edge])
    wanted = torch.zeros_like(v) if wanted is None else wanted.to(v.dtype)
    # Where a sigmoid saturates, autograd's second derivative is rounding noise.
    floor = tolerance * source.weight.abs().max() / max(1, v.numel() // source.weight.numel())
    error = (product - wanted).abs()
    wrong = error > tolerance * wanted.abs().max() + floor
    return None if wrong.float().mean() > 0.1 else slope.detach()


def terms_add_up(terms: Terms, whole: Term, layout: Layout, tolerance: float) -> bool:
    """Whether the terms have the loss's gradient, and each head the Hessian that it claims."""
    noise = Noise(0, layout.zeros(0))
    parts = [*terms.remainder, *terms.linear]
    for head, source in terms.sources.items():
        slope = _slope(head, source, noise, tolerance)
        if slope is None:
            return False
        parts.append(Term(head.outputs.edge, slope))
    if not parts:
        return True
    jacobian = Jacobian([part.edge for part in parts], layout)
    error = jacobian.pull([part.weight for part in parts])
    error -= Jacobian([whole.edge], layout).pull([whole.weight])
    # At a minimum the gradient cancels, so the error is measured against one that does not.
    scale = jacobian.pull([part.weight * noise.uniform(*part.weight.shape) * 2 for part in parts])
    return not error.abs().max() > tolerance * scale.abs().max()


def transposes(jacobian: Jacobian, heads: list[Head], layout: Layout, tolerance: float) -> bool:
    """Whether ⟨Jv, u⟩ = ⟨v, Jᵀu⟩, which fails if a backward formula is not differentiable."""
    noise = Noise(1, layout.zeros(0))
    u = [noise.signs(*head.shape) for head in heads]
    v = jacobian.pull(u)
    try:
        pushed = jacobian.push(v)
    except RuntimeError as error:
        return _absent(error)
    forward = torch.stack([(z * part).sum() for z, part in zip(pushed, u, strict=True)]).sum()
    return _close(forward, v.square().sum(), tolerance)


def differentiates_twice(terms: list[Term], layout: Layout) -> bool:
    try:
        hessian = Hessian([term.edge for term in terms], [term.weight for term in terms], layout)
        hessian.product(layout.zeros(layout.size))
    except RuntimeError as error:
        return _absent(error)
    return True


def _absent(error: RuntimeError) -> bool:
    reraise_out_of_memory(error)
    return False
