"""One step as a function of tensors: find the directions, adapt γ, and move.

The host's decisions are all in a `Plan`. Nothing here reads a tensor on the host or branches on its
value, unless conjugate gradients (CG) are asked for. So `torch.compile` makes one graph of
`ordinary_step`. γ is a tensor's step size, and p its preconditioned gradient, the *direction*.
`update.py` has the formula of the step.

A *bucket* is a stack of parameters of one shape, and a *pack* is several small buckets in one flat
buffer. A bucket that is not stepped through a pack is *loose*. The *selection* is the buckets that
move in this step. Its `Numbers` have one row for each parameter: the state of γ (`table`), some
entries of earlier directions (`samples`), and the last steps' `Measurements` (`history`).

A *masked* step makes itself a no-op on the device if its gradient is not finite.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..closure.batch import BatchModel
from . import solve, step_size, update, zero
from .adaptation import Adaptation, Measurements
from .buckets import Bucket
from .collectives import run_coalesced
from .model import PackedModel
from .preconditioner import FactorUpdate
from .records import replaced
from .selection import Numbers, Selection
from .signals import compare_directions
from .step_size import Coefficients


class Plan(NamedTuple):
    """What the host has decided for one step."""

    model: PackedModel
    selection: Selection
    # For each loose bucket, how the step updates its Kronecker factors, if it does.
    factor_updates: list[FactorUpdate | None]
    adapts: bool  # Whether it adapts γ.
    is_trial: bool = False  # Whether it leaves the momentum alone, so that it can be taken back.


class Gradients(NamedTuple):
    """The gradients of a selection. Those of its packs are in the packs' own buffers."""

    matrices: list[Tensor]  # Of the loose buckets. The step consumes them, to free them early.
    norms: Tensor  # (parameters, 1)
    is_finite: Tensor | None = None  # The step is masked by this, unless the host has checked.


class Outcome(NamedTuple):
    """What a step measured and chose, with one row or entry for each parameter."""

    history: Tensor  # The flat history, whose last columns are this step's `Measurements`.
    coefficients: Tensor  # (fields of `Coefficients`, parameters)
    loose_squares: list[Tensor]  # The squared norms of each loose bucket's steps.
    is_finite: Tensor | None


class Moves(NamedTuple):
    """What a closure's trials need to know of a step."""

    steps: dict[Bucket, Tensor]  # What was subtracted from each loose bucket.
    coefficients: dict[Bucket, Coefficients]  # The coefficients of each loose bucket's step.
    solution: solve.Solution | None


def ordinary_step(plan: Plan) -> Outcome:
    """Step from `.grad`. If a gradient is not finite, nothing changes."""
    with torch.no_grad(), torch.autocast(plan.model.table.device.type, enabled=False):
        gradients = collect(plan.selection)
        masked = replaced(gradients, is_finite=gradients.norms.sum().isfinite())
        outcome, _ = take_step(plan, masked)
    return outcome


def collect(selection: Selection) -> Gradients:
    """Stack `.grad`, and measure its norms."""
    norms = [pack.read_gradients() for pack in selection.packs]
    matrices = [bucket.gradients() for bucket in selection.loose]
    if matrices:
        pairs = zip(selection.loose, matrices, strict=True)
        norms += run_coalesced([update.gradient_norms(*pair) for pair in pairs])
    if not norms:  # No parameter moves.
        return Gradients(matrices, selection.traits.new_zeros(0, 1))
    return Gradients(matrices, joined(norms, like=selection.traits))


def take_step(
    plan: Plan, gradients: Gradients, batch: BatchModel | None = None
) -> tuple[Outcome, Moves]:
    """Move the selected parameters. With a `batch`, CG finds the direction on its curvature."""
    selection = plan.selection
    is_finite = gradients.is_finite
    numbers = plan.model.numbers(selection)
    # A masked step copies the state that it is about to change, so that it can undo that.
    state_tensors = [] if is_finite is None else _changing_tensors(plan, numbers)
    saved_state = [(tensor, tensor.clone()) for tensor in state_tensors]

    directions = _directions(plan, gradients, numbers.table)
    history = _measure(selection, gradients.norms, directions, numbers)
    coefficients = _adapt_and_choose_coefficients(plan, numbers)
    if is_finite is not None:
        _undo_unless_finite(plan, is_finite, saved_state, coefficients, directions)
    plan.model.write_back(selection, numbers)

    loose_p = [direction.p for direction in directions[len(selection.packs) :]]
    solution = None
    if batch is not None:
        _, by_bucket = _split(coefficients, numbers.columns, selection)
        solution = solve.solve(batch, by_bucket, loose_p)
        loose_p = [p.clone() for p in solution.p]
        coefficients = torch.stack(Coefficients(*coefficients).lengthened(solution.gamma_factor))

    for_packs, by_bucket = _split(coefficients, numbers.columns, selection)
    for pack, pack_coefficients in zip(selection.packs, for_packs, strict=True):
        pack.move(pack_coefficients)
    steps, squares = _move_loose_buckets(by_bucket, loose_p, plan.is_trial)
    return Outcome(history, coefficients, squares, is_finite), Moves(steps, by_bucket, solution)


def _undo_unless_finite(
    plan: Plan,
    is_finite: Tensor,
    saved_state: list[tuple[Tensor, Tensor]],
    coefficients: Tensor,
    directions: list[update.Direction],
) -> None:
    """Unless `is_finite`, restore each tensor from its copy, and zero what the step would add."""
    for tensor, saved in saved_state:
        tensor.copy_(tensor.where(is_finite, saved))
    is_masked = ~is_finite
    coefficients.masked_fill_(is_masked, 0)
    for direction in directions:
        direction.p.masked_fill_(is_masked, 0)
    plan.model.has_masked_a_step.logical_or_(is_masked)


def _changing_tensors(plan: Plan, numbers: Numbers) -> list[Tensor]:
    """List the state that a step changes before it moves anything."""
    tensors = [numbers.table, numbers.samples, numbers.history]
    for bucket, factor_update in zip(plan.selection.loose, plan.factor_updates, strict=True):
        if factor_update is not None:
            tensors += [t for factor in bucket.factors.values() for t in factor.tensors.values()]
    return tensors


def _directions(plan: Plan, gradients: Gradients, table: Tensor) -> list[update.Direction]:
    """Precondition each pack's and bucket's gradients, and let go of those as it is done."""
    selection = plan.selection
    directions = [pack.find_direction() for pack in selection.packs]
    if not selection.loose:
        return directions
    loose_rows = _parts(table, selection.counts, 0)[len(selection.packs) :]
    jobs = zip(selection.loose, loose_rows, plan.factor_updates, strict=True)
    computations = [
        update.find_direction(bucket, gradients.matrices.pop(0), rows, factor_update)
        for bucket, rows, factor_update in jobs
    ]
    return directions + run_coalesced(computations)


def _measure(
    selection: Selection, norms: Tensor, directions: list[update.Direction], numbers: Numbers
) -> Tensor:
    """Compare the directions with earlier ones, and append the `Measurements` to the history.

    Return a copy of the new history, of shape (parameters, steps × fields).
    """
    products = joined([direction.products for direction in directions], numbers.table)
    samples = joined([direction.sample for direction in directions], numbers.table)
    cosines = compare_directions(numbers.samples, samples, selection.sample_weights)
    is_counted = selection.ones
    history = torch.cat([numbers.recent_history, is_counted, norms, products, cosines], 1)
    numbers.flat_history.copy_(history)
    return history


def _adapt_and_choose_coefficients(plan: Plan, numbers: Numbers) -> Tensor:
    """Adapt γ if that is due, and choose how far each tensor steps. `numbers` changes in place.

    The result has the shape (fields of `Coefficients`, parameters).
    """
    state = numbers.columns  # Views of `numbers.table`, so they follow the copy below.
    selection = plan.selection
    usual_norm = state.usual_norm
    if plan.adapts:
        history = Measurements(*numbers.history.permute(2, 1, 0).contiguous().unbind())
        gather = zero.gather if plan.model.is_partial else zero.alone
        traits = selection.trait_vectors()
        adapted, usual_norm = step_size.adapt(state, history, traits, selection.rate, gather)
        numbers.table.copy_(adapted.to_table())
    step_size.damp_overshoots(state, numbers.newest.cosine)
    coefficients = step_size.coefficients(state, numbers.newest.p_dot_p, usual_norm, selection.rate)
    if plan.adapts:
        numbers.history.zero_()
    if selection.has_penalty:
        state.length.copy_(coefficients.momentum_length + coefficients.direct_length)
        state.scale.copy_(coefficients.scale)
    return torch.stack(coefficients)


def _move_loose_buckets(
    coefficients: dict[Bucket, Coefficients], directions: list[Tensor], is_trial: bool
) -> tuple[dict[Bucket, Tensor], list[Tensor]]:
    """Move the loose buckets' parameters. Return the steps, and their squared norms."""
    if not directions:
        return {}, []
    computations = [
        update.move(bucket, p, coefficients[bucket], is_trial)
        for bucket, p in zip(coefficients, directions, strict=True)
    ]
    moves = run_coalesced(computations)
    steps = {bucket: step for bucket, (step, _) in zip(coefficients, moves, strict=True)}
    return steps, [squares for _, squares in moves]


def joined(parts: list[Tensor], like: Tensor) -> Tensor:
    """Concatenate tensors on the device and in the dtype of `like`. One alone is not copied."""
    if len(parts) == 1 and parts[0].dtype == like.dtype and parts[0].device == like.device:
        return parts[0]
    return torch.cat([part.to(like) for part in parts])


def _parts(tensor: Tensor, counts: list[int], dim: int) -> Sequence[Tensor]:
    """Split a tensor into parts of these sizes. A single part takes no operation."""
    return tensor.split_with_sizes(counts, dim) if len(counts) > 1 else [tensor]


def _split(
    coefficients: Tensor, columns: Adaptation, selection: Selection
) -> tuple[Sequence[Tensor], dict[Bucket, Coefficients]]:
    """Give each pack its columns of the coefficients, and each loose bucket tensors (n, 1, 1)."""
    parts = _parts(coefficients, selection.counts, 1)
    if not selection.loose:
        return parts, {}
    packs = len(selection.packs)
    by_bucket = {}
    first_row = sum(selection.counts[:packs])
    for bucket, part in zip(selection.loose, parts[packs:], strict=True):
        of_bucket = Coefficients(*part[..., None, None].to(bucket.like).unbind())
        if bucket.active_rows is not None:
            # With a sparse gradient, a row's momentum is updated only when the row is in the batch.
            # So the weight is multiplied by the active entries over this batch's entries.
            in_batch = max(1, len(bucket.active_rows) * bucket.widths[1])
            active = columns.active_entries[first_row].to(of_bucket.scale)
            weight = (of_bucket.momentum_weight * active / in_batch).clamp_(max=1)
            of_bucket = replaced(of_bucket, momentum_weight=weight)
        by_bucket[bucket] = of_bucket
        first_row += len(bucket.parameters)
    return parts[:packs], by_bucket
