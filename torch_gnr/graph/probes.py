"""Probes: checks, on random vectors, of what was read from a graph against what autograd computes.

Each check asks whether an error is too large, so NaN passes: it is no evidence of a misreading.

A *term* is one summand ⟨weight, y⟩ of the loss, for a tensor y in the graph (see `terms.py`). A
*head* is a convex function ℓ that the loss applies to the model's outputs z (see `heads.py`). The
*remainder* is the nonlinear terms that are no head. Each `tolerance` is a relative error.
"""

import torch
from torch import Tensor

from ..layout import Layout
from ..numerics import Noise, reraise_out_of_memory
from .heads import Head, Squares
from .products import Hessian, Jacobian, backward
from .terms import Term, Terms

# A head's Hessian product may differ from autograd's in this share of its entries. Single entries
# can differ for good reason, as where a formula is clamped or has a kink.
_MOST_WRONG_SHARE = 0.1
# Fixed seeds, so that a probe gives the same answer in every run.
_TERMS_SEED = 0
_PRODUCTS_SEED = 1


def terms_add_up(terms: Terms, whole_loss: Term, layout: Layout, tolerance: float) -> bool:
    """Tell whether the terms have the loss's gradient, and each head the Hessian that it claims."""
    noise = Noise(_TERMS_SEED, layout.zeros(0))
    # To first order, a head ℓ(z) is the term ⟨∇ℓ, z⟩.
    first_order_terms = [*terms.remainder, *terms.linear]
    for head, source in terms.sources.items():
        gradient = _checked_head_gradient(head, source, noise, tolerance)
        if gradient is None:
            return False
        first_order_terms.append(Term(head.outputs.edge, gradient))
    if not first_order_terms:
        return True

    jacobian = Jacobian([term.edge for term in first_order_terms], layout)
    weights = [term.weight for term in first_order_terms]
    error = jacobian.vjp(weights)
    error -= Jacobian([whole_loss.edge], layout).vjp([whole_loss.weight])
    # At a minimum the gradient cancels, so the error is measured against one that does not: each
    # entry of each weight gets a random factor between 0 and 2.
    reference = jacobian.vjp([weight * noise.uniform(*weight.shape) * 2 for weight in weights])
    return not error.abs().max() > tolerance * reference.abs().max()


def _checked_head_gradient(
    head: Head, source: Term, noise: Noise, tolerance: float
) -> Tensor | None:
    """Return ∇ℓ, of the shape of the head's outputs, or None if its Hessian is not autograd's.

    `source` is the term of the loss that the head was read from.
    """
    with torch.enable_grad():
        (gradient,) = backward([source], [head.outputs.edge], create_graph=True)
    if isinstance(head, Squares) and (gradient is None or not head.is_exact):
        # Autograd has no Hessian to compare with. Either the outputs were formed while reading (a
        # difference, or a complex tensor's parts), or the head is only a bound on the loss.
        return head.multiply(head.outputs.values)
    if gradient is None or _hessian_differs(head, source, gradient, noise, tolerance):
        return None
    return gradient.detach()


def _hessian_differs(
    head: Head, source: Term, gradient: Tensor, noise: Noise, tolerance: float
) -> bool:
    """Tell whether a head's product with random signs differs from the derivative of `gradient`."""
    v = noise.signs(*head.shape)
    product = head.multiply(v)
    expected = None
    if gradient.requires_grad:
        (expected,) = backward([(gradient, v)], [head.outputs.edge])
    expected = torch.zeros_like(v) if expected is None else expected.to(v.dtype)
    # Where a sigmoid saturates, autograd's second derivative is rounding noise. So an absolute
    # error is allowed too, in proportion to the weight that one entry has in the loss.
    entries_per_weight = max(1, v.numel() // source.weight.numel())
    absolute_tolerance = tolerance * source.weight.abs().max() / entries_per_weight
    error = (product - expected).abs()
    is_wrong = error > tolerance * expected.abs().max() + absolute_tolerance
    return bool(is_wrong.float().mean() > _MOST_WRONG_SHARE)


def has_valid_products(terms: Terms, jacobian: Jacobian, layout: Layout, tolerance: float) -> bool:
    """Tell whether products with the terms' curvature can be computed, and can be trusted.

    The remainder must have a Hessian product. For the Jacobian J of the heads' outputs,
    ⟨Jv, u⟩ = ⟨v, Jᵀu⟩ must hold, which is tested with random signs u and v = Jᵀu. These fail if
    some backward formula is not itself differentiable.
    """
    noise = Noise(_PRODUCTS_SEED, layout.zeros(0))
    u = [noise.signs(*head.shape) for head in terms.heads]
    v = jacobian.vjp(u) if u else layout.zeros(layout.size)
    try:
        jv = jacobian.jvp(v) if u else []
        if terms.remainder:
            Hessian(terms.remainder, layout).product(v)  # It only has to run.
    except RuntimeError as error:
        reraise_out_of_memory(error)
        return False
    jv_dot_u = sum((jv_part * u_part).sum() for jv_part, u_part in zip(jv, u, strict=True))
    v_dot_v = v.square().sum()
    return not (jv_dot_u - v_dot_v).abs() > tolerance * v_dot_v
