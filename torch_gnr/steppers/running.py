"""What the mini-batch regime averages over batches: the scales that cap γ."""

import math

from .. import tuning
from .state import MiniBatchState


def measurement_is_due(state: MiniBatchState) -> bool:
    """Curvature is measured less often as it settles."""
    return state.steps - state.measured >= min(state.steps / 3, tuning.LONGEST_INTERVAL)


def average(earlier: float | None, value: float, weight: float, steps: int) -> float:
    return value if earlier is None else earlier + (value - earlier) * max(weight, 2 / (steps + 2))


def record_step(state: MiniBatchState, loss: float, gain: float) -> None:
    """Lower the cap when steps gain far more on their own batches than the run does.

    That gain measures the noise which the steps add. Stretches grow by half each time.
    """
    state.count, state.losses, state.gains = (
        state.count + 1,
        state.losses + loss,
        state.gains + gain,
    )
    if state.count < max(tuning.SHORTEST_STRETCH, state.steps / 3):
        return
    loss, gain = state.losses / state.count, state.gains / state.count
    progress = math.inf if state.level is None else state.level - loss
    state.count, state.losses, state.gains, state.level = 0, 0.0, 0.0, loss
    factor = 0.5 if progress < gain / 6 else 1.25 if progress > gain else 1.0
    state.cap_share = min(1.0, max(tuning.LEAST_CAP_SHARE, state.cap_share * factor))


def first_gamma(state: MiniBatchState, loss: float, grad_norm: float, initial: float) -> float:
    """Where the last step left γ, within the γ at which ⟨Hd, d⟩ is a small share of the loss."""
    rate = tuning.STEP_WEIGHT, state.steps
    # A loss that passes through zero still has the size of its noise.
    state.noise = average(state.noise, 0.0 if state.loss is None else abs(loss - state.loss), *rate)
    state.size, state.loss = average(state.size, abs(loss), *rate), loss
    slope = state.slope = average(state.slope, grad_norm, *rate)
    size, cap = max(state.size, state.noise), tuning.CAP * initial
    if size > 0:
        # With less curvature than this, the quadratic model would promise more than the loss.
        kappa = max(state.kappa or 0.0, slope * (slope / (2 * size)))
        # A batch with an unusually long gradient also has unusual curvature along it.
        share = tuning.CAP * state.cap_share * min(1.0, slope / grad_norm)
        cap = share * math.sqrt(size / kappa) / (1 + state.steps / tuning.SETTLING_STEPS) ** 0.25
    return min(cap, max(state.gamma or initial, min(cap / 1000, initial)))
