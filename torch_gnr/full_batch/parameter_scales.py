"""Estimates a natural scale s for each entry of the parameters, for the diagonal metric B = 1/s².

Under that metric, a step does not depend on the units in which the user wrote each parameter.
All vectors here have the shape (n,) of the flat parameters x. H is the curvature, and a *product*
multiplies it by a vector. `previous` is what the same function returned in the last step, or None.
"""

import torch
from torch import Tensor

from ..graph.recording import Recording
from ..numerics import Noise
from . import tuning
from .curvatures.base import CurvatureAtPoint
from .metrics.base import DiagonalMetric
from .objective import Point

# B's entries stay within the ends of the dtype's range to this power, which leaves room to compute.
_ENTRY_RANGE_EXPONENT = 0.9


def largest_magnitudes(curvature: CurvatureAtPoint, previous: Tensor | None) -> Tensor:
    """Return the largest absolute value that each entry has had.

    An entry that starts at zero has no size yet. It gets its reach √(2|f|/Hᵢᵢ), the change that
    would account for the whole loss f, though no more than the largest entry or 1. An entry that
    starts near zero gets at least a small share of its reach.
    """
    point = curvature.point
    sizes = point.x.abs()
    if previous is not None:
        return torch.maximum(previous, sizes)
    reach = (2 * abs(point.smooth_value) / curvature.diagonal().abs()).sqrt()
    reach = reach.nan_to_num(nan=1.0, posinf=1.0)
    reach = torch.where(reach > 0, reach, 1)
    reach = reach.clamp(max=sizes.max().clamp(min=1))
    least_sizes = reach / tuning.MOST_REACH_OVER_MAGNITUDE
    return torch.where(sizes > 0, torch.maximum(sizes, least_sizes), reach)


def curvature_scales(curvature: CurvatureAtPoint, previous: Tensor | None) -> Tensor:
    """Return 1/√Hᵢᵢ for each entry, with a limit on its growth since the last step.

    A column of the Jacobian that suddenly fades would otherwise be left undamped, and throw its
    parameter far away.
    """
    scales = equilibrating_metric(curvature, is_exact=True).diagonal().rsqrt()
    if previous is None:
        return scales
    most_growth = tuning.LEAST_METRIC_SHARE_KEPT**-0.5
    return scales.minimum(most_growth * previous)


def coefficient_scales(curvature: CurvatureAtPoint, previous: Tensor | None) -> Tensor | None:
    """Return 1 for each entry in the layers, and its own scale for each coefficient beside them.

    A coefficient is an entry that belongs to no layer, such as the unknown constant of an equation.
    Its scale is 1 too, unless its curvature differs from the weights' mean by more than the factor
    `tuning.COEFFICIENT_BAND`. The scale then makes up for the excess. It grows only slowly, since a
    coefficient whose effect suddenly fades would be thrown far.

    Return None if there are no coefficients, or too many to spend a product on each.
    """
    x = curvature.point.x
    coefficients = _coefficient_indices(curvature.point)
    if not 0 < len(coefficients) <= tuning.MOST_COEFFICIENTS:
        return None

    def curvature_along(direction: Tensor) -> Tensor:
        return (direction @ curvature.product(direction)).abs()

    products_before = curvature.products
    weight_signs = Noise(0, x).signs(len(x))
    weight_signs[coefficients] = 0
    mean_weight_curvature = curvature_along(weight_signs) / (len(x) - len(coefficients))
    band = tuning.COEFFICIENT_BAND
    scales = torch.ones_like(x)
    for index in coefficients:
        unit_vector = torch.zeros_like(x)
        unit_vector[index] = 1
        ratio = mean_weight_curvature / curvature_along(unit_vector)
        ratio = ratio.nan_to_num(nan=1.0, posinf=1.0)
        ratio_beyond_band = ratio / ratio.clamp(1 / band, band)
        scales[index] = ratio_beyond_band.sqrt().where(ratio > 0, 1)
    curvature.products = products_before  # These products are no part of the solve.
    if previous is None:
        return scales
    return scales.minimum(tuning.MOST_COEFFICIENT_SCALE_GROWTH * previous)


def _coefficient_indices(point: Point) -> list[int]:
    """Return the positions in x of the parameters that the loss uses outside any layer.

    The list is empty, and the graph is not read, if no parameter is small enough to qualify.
    """
    slots = point.objective.layout.slots
    if not any(slot.parameter.numel() <= tuning.MOST_COEFFICIENTS for slot in slots):
        return []

    def which_are_in_layers(recording: Recording) -> list[int]:
        return [slot in recording.layers.covered_slots for slot in slots]

    layer_uses = point.count_over_graphs(which_are_in_layers)
    indices: list[int] = []
    for slot, uses in zip(slots, layer_uses, strict=True):
        if slot.is_used and not uses:
            indices.extend(range(slot.span.start, slot.span.stop))
    return indices


def equilibrating_metric(curvature: CurvatureAtPoint, is_exact: bool) -> DiagonalMetric:
    """Return a diagonal metric that cancels the parameters' units.

    If `is_exact`, it is the diagonal of H. Otherwise it is estimated from products with H.
    """
    x = curvature.point.x
    entries = curvature.diagonal().abs() if is_exact else _estimate_equilibration(curvature)
    # Without curvature, an entry's own size is the best guess of its scale.
    guesses = abs(curvature.point.smooth_value) / torch.where(x != 0, x, 1).square()
    entries = torch.where((entries > 0) & entries.isfinite(), entries, guesses)
    limits = torch.finfo(x.dtype)
    entries = entries.clamp(limits.tiny**_ENTRY_RANGE_EXPONENT, limits.max**_ENTRY_RANGE_EXPONENT)
    return DiagonalMetric("diagonal", entries)


def _estimate_equilibration(curvature: CurvatureAtPoint) -> Tensor:
    """Return a diagonal D for which the rows of D^-½·H·D^-½ have norms near 1 (Ruiz's method).

    Each round estimates those norms from two products with random signs, and multiplies D by them.
    """
    x = curvature.point.x
    noise = Noise(0, x)
    entries = torch.ones_like(x)
    for _ in range(tuning.EQUILIBRATION_ROUNDS):
        scales = entries.rsqrt()
        first = scales * curvature.product(scales * noise.signs(len(x)))
        second = scales * curvature.product(scales * noise.signs(len(x)))
        row_norms = torch.hypot(first, second).nan_to_num(nan=0, posinf=0, neginf=0)
        entries = entries * torch.where(row_norms > 0, row_norms, 1)
    return entries
