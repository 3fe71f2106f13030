"""How far each tensor steps: γ, its envelope, and the weights of the momentum.

γ follows the paper's gradient test, one step late. It grows while the new batch's gradient shows
that the momentum still points downhill, and falls otherwise. The *evidence* for that is the
normalised hypergradient, from −1 to 1. The test is greedy and noisy, so γ stays within an
*envelope*, the interval from `lower` to `upper`:

    γ ← clamp(γ·exp(gain·(evidence − margin)), lower, upper)

    level = γ₀ · width · depth · independence · (‖g‖ over its peak)^¼ / √(1 + clock/50)
    upper = level · size · 2·(1 + 2·max(0, mean evidence)²)
    lower = level · √(first size · size) · caution · warm-up / (1 + noise·independence·clock/42)

    γ₀ · width      `Traits.first_gamma`: a constant, which is lower for a wide layer.
    depth           1 in a shallow model, and less in a deep one.
    independence    About 1 for shuffled data, and less if successive batches are correlated.
    ‖g‖             The moving root mean square of the gradient's norm.
    clock           The count of steps, slowed by an lr schedule or by correlated batches.
    size            About the root mean square of the tensor's entries (`Adaptation.size`).
    caution         1 for new weights, and less for trained ones.
    warm-up         It rises linearly to 1 over `Adaptation.warm_up` steps.
    noise           From 0 to 1: how far the gradient is mere noise.

A step multiplies γ by `rate`, the multiplier from lr, and by the *trust*, which is 1 unless trials
on a closure have failed. p is the preconditioned gradient, and its *usual* norm is the moving root
mean square of ‖p‖.

`adapt` runs every few steps, on what those steps measured, and `coefficients` in each step.
Every function here works on vectors with one entry for each tensor, and reads nothing on the host.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import tuning
from .adaptation import Adaptation, Measurements, Traits
from .records import replaced
from .signals import Gather, Signals, observe

# A gradient counts as noise only while its norm stays close to its peak, so the power is high.
_NOISE_POWER = 4


class Coefficients(NamedTuple):
    """What the step does with each tensor x, its momentum m and its preconditioned gradient p."""

    scale: Tensor  # The direction is d = scale·p.
    momentum_weight: Tensor  # m ← (1 − this)·m + this·d.
    momentum_length: Tensor  # The step is this times the new m,
    direct_length: Tensor  # plus this times d.
    entry_change: Tensor  # lr·γ, which multiplies decoupled weight decay.

    @property
    def gradient_length(self) -> Tensor:
        """What multiplies this batch's p in the step, directly and through the momentum."""
        return self.scale * (self.direct_length + self.momentum_weight * self.momentum_length)

    def lengthened(self, factor: float) -> "Coefficients":
        """Return the coefficients for a γ that is `factor` times as large."""
        return replaced(
            self,
            momentum_length=factor * self.momentum_length,
            direct_length=factor * self.direct_length,
            entry_change=factor * self.entry_change,
        )


def damp_overshoots(state: Adaptation, cosine: Tensor) -> None:
    """Shrink the batch's own part of the step while it overshoots across a narrow valley.

    That part is the one along this step's p, beside the momentum's. `cosine` is between this p and
    the last. This changes `state.direct_share` in place, and runs in every step, since it cannot
    wait for the next `adapt`.
    """
    gain = tuning.OVERSHOOT_GAIN
    offset = torch.full_like(cosine, -gain * tuning.OVERSHOOT_COSINE)
    change = offset.add_(cosine, alpha=gain).exp_()
    state.direct_share.mul_(change).clamp_(tuning.LEAST_DIRECT_SHARE, 1)


def coefficients(
    state: Adaptation, p_dot_p: Tensor, usual_norm: Tensor, rate: Tensor
) -> Coefficients:
    """Return the coefficients of one step, from the last adaptation and this step's ‖p‖²."""
    # This is (2ν + ‖p‖)/3 in the formula of `update.py`, where ν is the usual norm.
    damping = usual_norm.lerp(p_dot_p.sqrt(), 1 / (1 + tuning.CURVATURE_SHARE))
    scale = damping.reciprocal_().nan_to_num_(0, 0, 0)
    multiplier = rate * state.trust
    return Coefficients(
        scale=scale,
        momentum_weight=state.momentum_weight,
        momentum_length=multiplier * state.momentum_length,
        direct_length=(multiplier * state.direct_length).mul_(state.direct_share),
        entry_change=multiplier * state.gamma,
    )


def adapt(
    state: Adaptation, history: Measurements, traits: Traits, rate: Tensor, gather: Gather
) -> tuple[Adaptation, Tensor]:
    """Return the state after the steps of the history, and the usual ‖p‖ before them.

    The history's fields are (steps, tensors). No argument is changed.
    """
    state, signals = observe(state, history, traits, gather)
    independence = _independence(state)
    elapsed = signals.steps * independence * _unscheduled_share(state, signals, rate)
    tested_gamma = _tested_gamma(state, signals, rate)
    state = replaced(state, clock=state.clock + elapsed, steps=state.steps + signals.steps)
    lower, upper = _envelope(state, traits, independence)
    gamma = tested_gamma.clamp_(lower, upper)
    momentum_age = _momentum_age(state, signals)
    length = gamma * state.active_entries.sqrt()
    state = replaced(
        state,
        observations=state.observations + signals.steps,
        momentum_age=momentum_age + 1,
        rate=rate,
        gamma=gamma,
        momentum_weight=tuning.HORIZON_DIVISOR / (momentum_age + tuning.HORIZON_DIVISOR),
        momentum_length=length * tuning.MOMENTUM_SHARE,
        direct_length=length * (1 - tuning.MOMENTUM_SHARE),
    )
    return state, signals.usual_norm


def _tested_gamma(state: Adaptation, signals: Signals, rate: Tensor) -> Tensor:
    """Return γ as the evidence moves it, before it is clamped to the envelope.

    The gain falls with lr and with the trust, so that γ undoes no schedule and no trial.
    """
    settling = (1 + state.steps / tuning.TEST_SETTLING_STEPS).rsqrt_()
    gain = tuning.TEST_GAIN * settling * rate.clamp(max=1) * state.trust * signals.steps
    return state.gamma * (gain * (signals.evidence - tuning.TEST_MARGIN)).exp_()


def _envelope(state: Adaptation, traits: Traits, independence: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least and the largest γ.

    The lower edge follows only the root of a tensor's growth. In proportion, noise would grow both
    exponentially. The upper edge does, so that a steady slope can carry a tensor far.
    """
    depth = (tuning.SHALLOW_DEPTH * state.inverse_depth).clamp_(max=1).pow_(traits.depth_power)
    level = traits.first_gamma * depth * independence * decay(state.clock, state.norm_over_peak)
    size = state.size
    noise_decay = 1 + _noise(state) * independence * state.clock / tuning.NOISE_STEPS
    caution = state.caution * (state.steps / state.warm_up).clamp_(max=1)
    lower = level * (state.first_size * size).sqrt_() * caution / noise_decay
    opening = 1 + tuning.STEADY_SLOPE_HEIGHT * state.mean_evidence.relu().square_()
    upper = level * size * opening * tuning.ENVELOPE_HEIGHT
    # `gamma_limit` is finite only for a single number that is no bias. That is often a multiplier,
    # whose gradient responds to its changes only later.
    return lower, upper.minimum(traits.gamma_limit * size.clamp(min=1))


def decay(clock: Tensor, norm_over_peak: Tensor) -> Tensor:
    """Return the envelope's multiplier for the time passed and for the fall of the gradient's norm.

    The latter makes the steps die out once the data are memorised.
    """
    return norm_over_peak.pow(tuning.PROGRESS_POWER) * (1 + clock / tuning.DECAY_STEPS).rsqrt_()


def _noise(state: Adaptation) -> Tensor:
    """Estimate, from 0 to 1, how far the gradient is mere noise, as with noisy labels.

    Such a gradient's norm stays near its peak. So does that of one in a narrow valley, but that one
    steadily opposes the momentum.
    """
    valley = (state.mean_evidence / tuning.VALLEY_EVIDENCE).clamp_(0, 1)
    return state.norm_over_peak.pow(_NOISE_POWER) * (1 - valley.square_())


def _independence(state: Adaptation) -> Tensor:
    """Estimate, from 0 to 1, how independent successive batches are. Shuffled data give about 1.

    Sorted or repeated batches give directions that agree for a few steps, and a norm that falls and
    jumps as each is fitted and replaced. On a true slope the agreement lasts, and small batches
    give the changing norm alone. A clear short-lived agreement counts even if the norm is steady.
    """
    short_lived = state.correlation - tuning.PERSISTENCE_ALLOWANCE * state.persistence.relu()
    volatility = state.volatility.maximum(short_lived.clamp(max=tuning.IMPLIED_VOLATILITY))
    dependence = (short_lived - tuning.CHANCE_CORRELATION).relu_() * volatility.square_()
    independence = (1 + tuning.DEPENDENCE_SENSITIVITY * dependence).reciprocal_()
    return independence.clamp_(min=tuning.LEAST_INDEPENDENCE)


def _unscheduled_share(state: Adaptation, signals: Signals, rate: Tensor) -> Tensor:
    """Return the clock's speed: 1 while `lr` is constant, and less while a schedule changes it."""
    relative_change = (rate - state.rate).abs_() / (rate * signals.steps)
    # This is |d log lr / d log t|, where t counts the steps.
    elasticity = (state.observations * relative_change).nan_to_num_(0, 0, 0)
    return (1 + tuning.SCHEDULE_SENSITIVITY * elasticity).reciprocal_()


def _momentum_age(state: Adaptation, signals: Signals) -> Tensor:
    """Return the momentum's new age, which sets how far back it averages.

    The age is cut when the objective changes. A steady change shows as correlated directions, and
    a sudden one as a ‖p‖ far above its usual value.
    """
    kept = 1 - tuning.CORRELATED_FORGETTING * state.correlation.relu().square_()
    jumps = (signals.surprises / tuning.RESTART_SURPRISE).clamp_(min=1).prod()
    # On average, the age that the history's steps have added has decayed for half of them.
    added = (signals.steps - 1).relu_() * kept.pow(signals.steps / 2)
    return (state.momentum_age * kept.pow(signals.steps) + added) / jumps
