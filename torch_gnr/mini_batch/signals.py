"""What the stream of gradients shows, about each tensor and about the whole model.

Every function here works on vectors with one entry for each tensor, and reads nothing on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import tuning
from .adaptation import Adaptation, Traits

Gather = Callable[[Tensor], Tensor]
"""Stacks a vector from each optimizer that shares the model, as under ZeRO."""
POOLED_TOTALS = 8  # The length of that vector.


class Measurements(NamedTuple):
    """What one step measures. p is the preconditioned gradient, and m the momentum."""

    p_dot_p: Tensor
    g_dot_p: Tensor
    g_dot_m: Tensor
    cosine: Tensor  # Between p and the previous step's p, on a sample of the entries.
    lasting_cosine: Tensor  # The same with the mean of many earlier unit directions.
    gradient_norm: Tensor  # The Euclidean norm of `.grad`.


class Signals(NamedTuple):
    """What follows from one step's measurements."""

    norm: Tensor  # ‖p‖.
    usual_norm: Tensor  # Its moving root mean square before this step.
    evidence: Tensor  # From −1 to 1. It is positive if the momentum still points downhill.
    surprise: Tensor  # The geometric mean, over the model, of ‖p‖ over its usual value.


def compare_directions(earlier: Tensor, samples: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Compare samples of the directions with the `earlier` ones, of (tensors, 2, entries).

    Those are the last unit sample, and the moving average of such. Return them updated, and the
    products of (tensors, 2) with the new unit sample.
    """
    unit = _ratio(samples, torch.linalg.vector_norm(samples, dim=1, keepdim=True), 0)
    products = torch.linalg.vecdot(earlier, unit[:, None])
    weight = (steps + 1).reciprocal_().clamp_(min=tuning.MEAN_DIRECTION_WEIGHT)
    return torch.stack([unit, earlier[:, 1].lerp(unit, weight[:, None])], 1), products


def observe(
    state: Adaptation, measured: Measurements, traits: Traits, gather: Gather
) -> tuple[Adaptation, Signals]:
    """Take one step's measurements into the moving averages."""
    norm = measured.p_dot_p.sqrt()
    usual_norm = state.usual_norm.where(state.usual_norm > 0, norm)
    state, surprise = _observe_model(state, measured, traits, norm, usual_norm, gather)
    state = _observe_norms(state, norm, measured.gradient_norm)
    state, evidence = _observe_slope(state, measured.g_dot_m)
    return state, Signals(norm, usual_norm, evidence, surprise)


def _ratio(numerator: Tensor, denominator: Tensor, undefined: float) -> Tensor:
    """Divide, and give `undefined` where the denominator is zero."""
    return (numerator / denominator).nan_to_num_(undefined, undefined, undefined)


def _observe_norms(state: Adaptation, norm: Tensor, gradient_norm: Tensor) -> Adaptation:
    """Update the usual norms. One outlier can raise them by little.

    Progress is read from the plain gradient, since ‖p‖ also falls when the factors change.
    """
    norms = torch.stack([norm, gradient_norm])
    usual = torch.stack([state.usual_norm, state.usual_gradient_norm])
    usual = usual.where(usual > 0, norms)
    weight = (2 / (state.observations + 2)).clamp_(min=tuning.NORM_WEIGHT)
    relative = _ratio(norms, usual, 1)
    capped = relative.clamp(max=tuning.LARGEST_NORM_RATIO)
    capped[1].clamp_(max=tuning.LARGEST_GRADIENT_RATIO)
    relative = capped.where(state.observations >= tuning.UNCAPPED_NORMS, relative)
    change = torch.hypot((1 - weight).sqrt_(), relative * weight.sqrt())
    usual_norm, usual_gradient_norm = (usual * change).unbind()
    return state._replace(
        usual_norm=usual_norm,
        usual_gradient_norm=usual_gradient_norm,
        norm_over_peak=(state.norm_over_peak * change[1]).clamp_(_tiny(norm), 1),
        previous_norm=norm,
    )


def _observe_slope(state: Adaptation, g_dot_m: Tensor) -> tuple[Adaptation, Tensor]:
    """Turn the slope along the momentum into evidence, which has no unit."""
    slope = _ratio(g_dot_m, state.usual_norm, 0)
    weight = state.observations.reciprocal().clamp_(tuning.SLOPE_WEIGHT, 1)
    slope_rms = state.slope_rms.square().lerp_(slope.square(), weight).sqrt_()
    evidence = _ratio(slope, slope_rms, 0).clamp_(-1, 1)
    divisor = tuning.EVIDENCE_MEMORY_DIVISOR
    mean_weight = divisor / (state.observations + (divisor + 1))
    mean_weight.clamp_(min=tuning.EVIDENCE_WEIGHT)
    mean_evidence = state.mean_evidence.lerp(evidence, mean_weight)
    return state._replace(slope_rms=slope_rms, mean_evidence=mean_evidence), evidence


def _observe_model(
    state: Adaptation,
    measured: Measurements,
    traits: Traits,
    norm: Tensor,
    usual_norm: Tensor,
    gather: Gather,
) -> tuple[Adaptation, Tensor]:
    """Update what is pooled over all tensors, and return the surprise.

    The *effective depth* counts the matrices that the loss depends on. A matrix's sensitivity is
    its size times its gradient's norm, and the depth is the sum of those over the largest. So a
    plain network has the depth of its layers, and one with weak residual branches has far less.
    """
    weights = state.active_entries * norm.sign()
    log_change = _ratio(norm, state.previous_norm, 1).log_().nan_to_num_(0, 0, 0)
    log_surprise = _ratio(norm, usual_norm, 1).log_().nan_to_num_(0, 0, 0)
    sensitivity = state.size * measured.gradient_norm * traits.is_matrix
    averaged = [measured.cosine, measured.lasting_cosine, log_change, log_surprise]
    weighted = torch.stack(averaged) * weights
    sums = torch.cat([weighted, torch.stack([weights, sensitivity, traits.is_matrix])]).sum(1)
    totals = gather(torch.cat([sums, sensitivity.amax(0, keepdim=True)]))
    sums, largest_sensitivity = totals[:, :-1].sum(0), totals[:, -1].amax()
    cosine, lasting_cosine, log_change, log_surprise = _ratio(sums[:4], sums[4], 0).unbind()
    total_sensitivity, matrices = sums[5], sums[6]

    prior_steps = tuning.DEPENDENCE_PRIOR_STEPS + 1
    weight = (state.observations + prior_steps).reciprocal_().clamp_(min=tuning.DEPENDENCE_WEIGHT)
    correlation = state.correlation.lerp(cosine, weight)
    persistence = state.persistence.lerp(lasting_cosine, weight)
    weight = state.observations.reciprocal().clamp_(tuning.DEPENDENCE_WEIGHT, 1)
    change = log_change.abs().clamp_(max=tuning.LARGEST_LOG_CHANGE)
    volatility = state.volatility.lerp(change, weight)

    # The first gradients of a deep network often vanish, and hide layers that soon matter.
    inverse_depth = state.inverse_depth.where(state.observations > 0, 1 / matrices.clamp(min=1))
    prior_steps = tuning.DEPTH_PRIOR_STEPS + 1
    weight = (state.observations + prior_steps).reciprocal_().clamp_(min=tuning.DEPTH_WEIGHT)
    inverse_depth = inverse_depth.lerp(_ratio(largest_sensitivity, total_sensitivity, 1), weight)

    state = state._replace(
        correlation=correlation,
        persistence=persistence,
        volatility=volatility,
        inverse_depth=inverse_depth,
    )
    return state, log_surprise.exp()


def _tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny
