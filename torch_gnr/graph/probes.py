"""Random checks of what was read from a graph against what autograd computes."""

import torch
from torch import Tensor

from ..layout import Layout
from ..numerics import Noise, reraise_out_of_memory
from .heads import Head, Squares
from .products import Hessian, Jacobian, backward
from .terms import Term, Terms


def _slope(head: Head, source: Term, noise: Noise, tolerance: float) -> Tensor | None:
    """∇ℓ with respect to the head's outputs, or None if its Hessian is not autograd's."""
    edge = head.outputs.edge
    with torch.enable_grad():
        (slope,) = backward([source], [edge], create_graph=True)
    if slope is None or (isinstance(head, Squares) and not head.exact):
        # The reader formed these outputs (a difference, a complex tensor's parts), or a bound.
        return head.multiply(head.outputs.values) if isinstance(head, Squares) else None
    v = noise.signs(*head.shape)
    product, wanted = head.multiply(v), None
    if slope.requires_grad:
        (wanted,) = backward([(slope, v)], [edge])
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


def has_products(terms: Terms, jacobian: Jacobian, layout: Layout, tolerance: float) -> bool:
    """Whether the remainder has a Hessian, and ⟨Jv, u⟩ = ⟨v, Jᵀu⟩ for the heads.

    That fails if a backward formula is not differentiable. NaN is no evidence against it.
    """
    noise = Noise(1, layout.zeros(0))
    u = [noise.signs(*head.shape) for head in terms.heads]
    v = jacobian.pull(u) if u else layout.zeros(layout.size)
    try:
        pushed = jacobian.push(v) if u else []
        if terms.remainder:
            Hessian(terms.remainder, layout).product(v)
    except RuntimeError as error:
        reraise_out_of_memory(error)
        return False
    forward = sum((z * part).sum() for z, part in zip(pushed, u, strict=True))
    return not (forward - v.square().sum()).abs() > tolerance * v.square().sum()
