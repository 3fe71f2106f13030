"""What the stream of gradients shows, about each tensor and about the whole model.

Each step only writes a few numbers for each tensor into a short history. Every few steps, `observe`
takes that history into the moving averages. Nothing here reads on the host.

g is a tensor's gradient, p its preconditioned gradient or *direction*, and m its momentum. A
*usual* norm is the moving root mean square of that norm. The *evidence* is the hypergradient ⟨g, m⟩
over its moving root mean square, clipped to [−1, 1]. `step_size.py` moves the step size γ by it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import tuning
from .adaptation import HISTORY_STEPS, Adaptation, Measurements, Traits
from .records import replaced

Gather = Callable[[Tensor], Tensor]
"""Stacks a vector from each optimizer that shares the model, as under ZeRO."""
_POOLED_SERIES = 5  # The sums in a gathered vector for each step of the history.
_DEPTH_TERMS = 3  # The numbers at the end of a gathered vector, which give the effective depth.
POOLED_TOTALS = _POOLED_SERIES * HISTORY_STEPS + _DEPTH_TERMS  # A gathered vector's length.
_LARGEST_RATIO = 1e18  # The cap on a norm over its usual value, whose square must fit float32.


class Signals(NamedTuple):
    """What follows from the history. `surprises` is (steps,), and the others are (tensors,)."""

    steps: Tensor  # How many steps the history holds.
    usual_norm: Tensor  # The moving root mean square of ‖p‖ before those steps.
    evidence: Tensor  # From −1 to 1. It is positive if the momentum still points downhill.
    surprises: Tensor  # For each step: the model's geometric mean of ‖p‖ over its usual value.


class _Window:
    """Averages over the steps of a history, which may be fewer for some tensors."""

    def __init__(self, is_counted: Tensor) -> None:
        """Take ones and zeros of (steps, tensors), which mark the steps that each tensor had."""
        self.steps = is_counted.sum(0)
        self._shares = _ratio(is_counted, self.steps, 0)
        self._further_steps = (self.steps - 1).relu_()

    def mean(self, values: Tensor) -> Tensor:
        """Average values of (..., steps, tensors) over the steps."""
        return (values * self._shares).sum(-2)

    def weight(self, weight: Tensor) -> Tensor:
        """Turn one step's weight in a moving average into that of all the history's steps.

        It is exact for a running mean, in which the next step has the weight 1/(steps so far + 1).
        """
        return self.steps * weight / (self._further_steps * weight).add_(1)


def compare_directions(earlier: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
    """Compare samples of the directions, (tensors, 1, entries), with the two `earlier` ones.

    `earlier`, (tensors, 2, entries), holds the last sample at unit length and a moving average of
    such. Return their dot products with the new unit sample, (tensors, 2). Then `earlier` is
    blended in place with the new one, by the `weights` of (2, 1).
    """
    unit = _ratio(samples, torch.linalg.vector_norm(samples, dim=2, keepdim=True), 0)
    products = torch.linalg.vecdot(earlier, unit)
    earlier.lerp_(unit, weights)
    return products


def observe(
    state: Adaptation, history: Measurements, traits: Traits, gather: Gather
) -> tuple[Adaptation, Signals]:
    """Take a history, whose fields have the shape (steps, tensors), into the moving averages."""
    window = _Window(history.is_counted)
    norms = history.p_dot_p.sqrt()
    usual_norm = state.usual_norm.where(state.usual_norm > 0, window.mean(norms))
    state, surprises = _observe_model(state, history, window, traits, norms, usual_norm, gather)
    state = _observe_norms(state, window, norms, history.gradient_norm)
    state, evidence = _observe_slope(state, window, history.g_dot_m)
    return state, Signals(window.steps, usual_norm, evidence, surprises)


def _ratio(numerator: Tensor, denominator: Tensor, undefined: float) -> Tensor:
    """Divide, and give `undefined` where the quotient is not finite."""
    return (numerator / denominator).nan_to_num_(undefined, undefined, undefined)


def _observe_norms(
    state: Adaptation, window: _Window, norms: Tensor, gradient_norms: Tensor
) -> Adaptation:
    """Update the usual ‖p‖ and ‖g‖ from norms of (steps, tensors). Outliers are capped.

    `norm_over_peak` follows ‖g‖, since ‖p‖ also falls when the preconditioner changes.
    """
    both = torch.stack([norms, gradient_norms])  # From here on, index 0 is ‖p‖ and 1 is ‖g‖.
    usual = torch.stack([state.usual_norm, state.usual_gradient_norm])
    usual = usual.where(usual > 0, window.mean(both))
    relative = _ratio(both, usual.unsqueeze(1), 1).clamp_(max=_LARGEST_RATIO)
    capped = relative.clamp(max=tuning.LARGEST_NORM_RATIO)
    capped[1].clamp_(max=tuning.LARGEST_GRADIENT_RATIO)
    relative = capped.where(state.observations >= tuning.UNCAPPED_NORMS, relative)
    weight = window.weight((2 / (state.observations + 2)).clamp_(min=tuning.NORM_WEIGHT))
    change = (1 - weight).addcmul(window.mean(relative.square_()), weight).sqrt_()
    usual_norm, usual_gradient_norm = (usual * change).unbind()
    tiny = torch.finfo(norms.dtype).tiny
    return replaced(
        state,
        usual_norm=usual_norm,
        usual_gradient_norm=usual_gradient_norm,
        norm_over_peak=(state.norm_over_peak * change[1]).clamp_(tiny, 1),
        previous_norm=norms[-1],
    )


def _observe_slope(
    state: Adaptation, window: _Window, g_dot_m: Tensor
) -> tuple[Adaptation, Tensor]:
    """Update the averages of the hypergradient ⟨g, m⟩. Return the state and the evidence."""
    slopes = _ratio(g_dot_m, state.usual_norm, 0)
    weight = window.weight(state.observations.reciprocal().clamp_(tuning.SLOPE_WEIGHT, 1))
    slope_rms = state.slope_rms.square().lerp_(window.mean(slopes.square()), weight).sqrt_()
    evidence = window.mean(_ratio(slopes, slope_rms, 0).clamp_(-1, 1))
    divisor = tuning.EVIDENCE_MEMORY_DIVISOR
    weight = (divisor / (state.observations + (divisor + 1))).clamp_(min=tuning.EVIDENCE_WEIGHT)
    mean_evidence = state.mean_evidence.lerp(evidence, window.weight(weight))
    return replaced(state, slope_rms=slope_rms, mean_evidence=mean_evidence), evidence


def _observe_model(
    state: Adaptation,
    history: Measurements,
    window: _Window,
    traits: Traits,
    norms: Tensor,
    usual_norm: Tensor,
    gather: Gather,
) -> tuple[Adaptation, Tensor]:
    """Update the averages that are pooled over all tensors. Also return `Signals.surprises`.

    The *effective depth* counts the matrices that the loss depends on. A matrix's sensitivity is
    its size times its gradient's norm, and the depth is the sum of those over the largest. So a
    plain network has the depth of its layers, and one with weak residual branches has far less.
    """
    # A tensor counts by its active entries, and only in the steps in which its p is not zero.
    tensor_weights = state.active_entries * norms.sign()
    previous = torch.cat([state.previous_norm[None], norms[:-1]])
    previous = previous.where(previous > 0, state.previous_norm)
    references = torch.stack([previous, usual_norm.expand_as(norms)])
    log_ratios = (norms / references).log_().nan_to_num_(0, 0, 0)
    # The average of the directions starts from zero, and has reached only this share of its length.
    earlier_steps = state.observations + history.is_counted.cumsum(0) - 1
    reached = 1 - (1 - tuning.MEAN_DIRECTION_WEIGHT) ** earlier_steps
    lasting_cosine = _ratio(history.lasting_cosine, reached, 0)
    series = torch.stack([history.cosine, lasting_cosine, *log_ratios, history.is_counted])
    sensitivity = state.size * window.mean(history.gradient_norm) * traits.is_matrix
    depth_terms = torch.stack([sensitivity.sum(), traits.is_matrix.sum(), sensitivity.amax()])

    totals = gather(torch.cat([(series * tensor_weights).sum(-1).flatten(), depth_terms]))
    sums = totals.sum(0)
    total_sensitivity = sums[-3]  # The last entries are those of `depth_terms`.
    matrices = sums[-2]
    largest_sensitivity = totals[:, -1].amax()
    series_sums = sums[:-_DEPTH_TERMS].view(_POOLED_SERIES, HISTORY_STEPS)
    step_weights = series_sums[-1]
    # Its rows: the cosine, the lasting cosine, log(‖p‖/previous ‖p‖) and log(‖p‖/usual ‖p‖).
    pooled = _ratio(series_sums[:-1], step_weights, 0)
    pooled[2].abs_().clamp_(max=tuning.LARGEST_LOG_CHANGE)
    means = _ratio((pooled[:3] * step_weights).sum(1), step_weights.sum(), 0)
    cosine, lasting_cosine, log_change = means.unbind()

    def moving_weight(prior_steps: float, least: float) -> Tensor:
        """Return the history's weight in a running mean that turns into a moving average."""
        return window.weight((state.observations + prior_steps).reciprocal_().clamp_(least, 1))

    weight = moving_weight(tuning.DEPENDENCE_PRIOR_STEPS + 1, tuning.DEPENDENCE_WEIGHT)
    # The first gradients of a deep network often vanish, and hide layers that soon matter.
    inverse_depth = state.inverse_depth.where(state.observations > 0, 1 / matrices.clamp(min=1))
    state = replaced(
        state,
        correlation=state.correlation.lerp(cosine, weight),
        persistence=state.persistence.lerp(lasting_cosine, weight),
        volatility=state.volatility.lerp(log_change, moving_weight(0, tuning.DEPENDENCE_WEIGHT)),
        inverse_depth=inverse_depth.lerp(
            _ratio(largest_sensitivity, total_sensitivity, 1),
            moving_weight(tuning.DEPTH_PRIOR_STEPS + 1, tuning.DEPTH_WEIGHT),
        ),
    )
    return state, pooled[3].exp()
