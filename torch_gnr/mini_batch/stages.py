"""The stages of one step, over all packs and buckets: find directions, adapt γ, and move."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..closure.batch import BatchModel
from . import preconditioner, solve, step_size, tuning, update, zero
from .adaptation import Adaptation, Measurements
from .buckets import Bucket
from .collectives import Reducing, run_coalesced
from .model import Numbers, PackedModel, Selection
from .reporting import StepRecord
from .signals import compare_directions
from .step_size import Coefficients


class Gradients(NamedTuple):
    """The finite gradients of the buckets that are about to move."""

    selection: Selection
    matrices: list[Tensor]  # Of the loose buckets. The step consumes them, to free them early.
    norms: Tensor
    loss: float | None  # As it was given,
    added_loss: float  # and what weight decay and a penalty add to it.
    is_trial: bool  # Whether they are for a step that can be taken back.


class Taken(NamedTuple):
    """A step that has moved the parameters."""

    record: StepRecord | None  # None if no tensor had both a gradient and a rate.
    steps: dict[Bucket, Tensor]
    coefficients: dict[Bucket, Coefficients]  # Of the loose buckets.
    solution: solve.Solution | None = None


def take_step(
    model: PackedModel, gradients: Gradients, rate: Tensor, batch: BatchModel | None
) -> Taken:
    """Move the selected parameters. With a `batch`, CG finds the direction on its curvature."""
    selection = gradients.selection
    numbers = model.numbers(selection)
    directions = _directions(gradients, numbers.table)
    measured = _measure(gradients, directions, numbers, model.sample_weights)
    coefficients = _coefficients(selection, numbers, measured, rate)
    model.store(selection, numbers)

    loose_p = [direction.p for direction in directions[len(selection.packs) :]]
    g_dot_moved = measured.g_dot_p
    solution = None
    if batch is not None:
        solution = solve.solve(batch, _split(coefficients, numbers.columns, selection)[1], loose_p)
        loose_p = [p.clone() for p in solution.p]
        g_dot_moved = joined(solution.g_dot_p, numbers.table)
        coefficients = coefficients.lengthened(solution.gamma_factor)

    for_packs, by_bucket = _split(coefficients, numbers.columns, selection)
    steps, loose_squares = _move(gradients, for_packs, by_bucket, loose_p)
    for bucket in selection.buckets:
        for entry in bucket.entries:
            entry["factor_age"] += 1
    record = StepRecord(
        numbers.columns,
        measured,
        coefficients,
        g_dot_moved=g_dot_moved,
        step_squares=partial(_step_squares, selection, loose_squares),
        entries=selection.sizes,
        indices=selection.indices,
        parameter_count=model.parameter_count,
        gamma_factor=solution.gamma_factor if solution else 1.0,
    )
    return Taken(record, steps, by_bucket, solution)


def _directions(gradients: Gradients, table: Tensor) -> list[update.Direction]:
    """Precondition each pack's and bucket's gradients, and let go of those as it is done."""

    def of_bucket(bucket: Bucket, rows: Tensor) -> Reducing[update.Direction]:
        return (yield from update.find_direction(bucket, gradients.matrices.pop(0), rows))

    selection = gradients.selection
    rows = iter(_parts(table, selection.counts, 0))
    directions = [pack.find_direction(next(rows)) for pack in selection.packs]
    return directions + run_coalesced([*map(of_bucket, selection.loose, rows)])


def _measure(
    gradients: Gradients, directions: list[update.Direction], numbers: Numbers, weights: Tensor
) -> Measurements:
    """Compare the directions with the earlier ones, and add this step to the history."""
    products = joined([direction.products for direction in directions], numbers.table)
    samples = joined([direction.sample for direction in directions], numbers.table, dim=0)
    p_dot_p, g_dot_p, g_dot_m = products.unbind()
    cosine, lasting_cosine = compare_directions(numbers.samples, samples, weights).unbind(1)
    measured = Measurements(
        gradients.selection.ones, p_dot_p, g_dot_p, g_dot_m, cosine, lasting_cosine, gradients.norms
    )
    newest = torch.stack(measured, 1).unsqueeze_(1)
    numbers.history.copy_(torch.cat([numbers.history[:, 1:], newest], 1))
    return measured


def _coefficients(
    selection: Selection, numbers: Numbers, measured: Measurements, rate: Tensor
) -> Coefficients:
    """Choose how far each tensor steps. If it is due for any tensor, adapt γ first."""
    state = numbers.columns
    usual_norm = state.usual_norm
    timing = tuning.ADAPTATION_INTERVAL, tuning.EAGER_ADAPTATIONS
    ages = {bucket.factor_age for bucket in selection.buckets}
    if zero.on_any_rank(any([preconditioner.is_due(age, *timing) for age in ages])):
        history = Measurements(*numbers.history.permute(2, 1, 0).contiguous().unbind())
        adapted, usual_norm = step_size.adapt(state, history, selection.traits, rate, zero.gather)
        numbers.table.copy_(adapted.to_table())
        numbers.history.zero_()
    step_size.damp_overshoots(state, measured.cosine)
    coefficients = step_size.coefficients(state, measured.p_dot_p, usual_norm, rate)
    if any([bucket.is_penalised for bucket in selection.loose]):
        state.length.copy_(coefficients.momentum_length + coefficients.direct_length)
        state.scale.copy_(coefficients.scale)
    return coefficients


def _move(
    gradients: Gradients,
    for_packs: list[Tensor],
    by_bucket: dict[Bucket, Coefficients],
    loose_p: list[Tensor],
) -> tuple[dict[Bucket, Tensor], list[Tensor]]:
    """Move all parameters. Return every bucket's steps, and the loose buckets' squared norms."""
    steps: dict[Bucket, Tensor] = {}
    for pack, coefficients in zip(gradients.selection.packs, for_packs, strict=True):
        pack.move(coefficients)
        steps |= pack.steps
    pairs = zip(by_bucket.items(), loose_p, strict=True)
    moves = run_coalesced([update.move(b, p, own, gradients.is_trial) for (b, own), p in pairs])
    steps.update(zip(by_bucket, [own_steps for own_steps, _ in moves], strict=True))
    return steps, [squares for _, squares in moves]


def joined(parts: list[Tensor], like: Tensor, dim: int = -1) -> Tensor:
    """Concatenate tensors on the device and in the dtype of `like`. One alone is not copied."""
    return torch.cat([part.to(like) for part in parts], dim) if parts[1:] else parts[0].to(like)


def _parts(tensor: Tensor, counts: list[int], dim: int) -> Sequence[Tensor]:
    return tensor.split_with_sizes(counts, dim) if counts[1:] else [tensor]


def _step_squares(selection: Selection, of_loose_buckets: list[Tensor]) -> Tensor:
    of_packs = [pack.step_squares() for pack in selection.packs]
    return joined(of_packs + of_loose_buckets, selection.ones, 0)


def _split(
    coefficients: Coefficients, columns: Adaptation, selection: Selection
) -> tuple[list[Tensor], dict[Bucket, Coefficients]]:
    """Give each pack a matrix of its coefficients, and each loose bucket tensors of (n, 1, 1)."""
    parts = iter(_parts(torch.stack(coefficients), selection.counts, 1))
    for_packs = [next(parts).to(pack.buckets[0].like) for pack in selection.packs]
    by_bucket = {}
    first_row = sum(selection.counts[: len(for_packs)])
    for bucket, part in zip(selection.loose, parts, strict=True):
        own = Coefficients(*part[..., None, None].to(bucket.like).unbind())
        if bucket.active_rows is not None:
            # A row's momentum moves only in its share of the steps, so each of those weighs more.
            in_batch = max(1, len(bucket.active_rows) * bucket.widths[1])
            active = columns.active_entries[first_row].to(own.scale)
            weight = (own.momentum_weight * active / in_batch).clamp_(max=1)
            own = own._replace(momentum_weight=weight)
        by_bucket[bucket] = own
        first_row += len(bucket.parameters)
    return for_packs, by_bucket
