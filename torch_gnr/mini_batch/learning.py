"""Keeps B and the sizes of the entries up to date, at intervals that grow with the run."""

import math

import torch
from torch import Tensor

from ..numerics import dots
from . import entries, tuning
from .factors import Inversion
from .shards import Work
from .stacks import Stack

_CORNER = 256  # So many rows and columns of a weight tell whether it has been trained.


def is_due(age: int, longest: float = tuning.LONGEST_INTERVAL) -> bool:
    """At each of the first four steps, and then twice while the age doubles."""
    return age % min(longest, 2 ** (age // 4).bit_length()) == 0


def learns(stack: Stack) -> bool:
    """At least every 16th step, but for a sparse table, where that would cost too much."""
    return is_due(stack.radii[0].age, math.inf if stack.is_sparse else 16)


def learn(stack: Stack, from_graph: bool) -> Work[None]:
    """Measure B from the gradients, unless the graph does that, and now and then invert it."""
    age, due = stack.radii[0].age, learns(stack)
    estimated = any([radius.graph_age <= age for radius in stack.radii])
    reads_data = stack.parameters[0] in stack.roles.reading
    if due and estimated:
        bare, weight = stack.gradients(), max(tuning.FACTOR_WEIGHT, 2 / (age + 2))
        whole = stack.of_objective(bare)
        for side, factor in stack.factors.items():
            # Among the data's own columns, weight decay would pass for an input in small units.
            g = bare if reads_data and side == "column" else whole
            # Each side sees the gradient after the other has evened it out.
            other = int(side == "row")
            evened = yield from stack.solve(g, [entries.SIDES[other]])
            samples = evened if side == "row" else evened.mT
            factor.blend((yield from factor.moments(samples, stack.parts[other].axes)), weight)
    if from_graph or (due and is_due(age)):
        # The graph's factor may be that of a tied output layer, whose inputs have no units.
        least, unseen = tuning.WEIGHT if estimated else 1 / tuning.LARGEST_INPUT, (age + 1) ** -2
        how = Inversion(unseen, tuning.DAMPING + unseen, least * reads_data, tuning.GRADIENT_POWER)
        if not estimated and all([radius.exact for radius in stack.radii]):
            how = how._replace(exponent=1.0, stiffness=0.67)  # These are the true factors.
        for side, factor in stack.factors.items():
            # Weight decay keeps rare rows from fitting their noise, and must reach the idle ones.
            # The graph's factors know nothing of it.
            held = stack.coupled_decay and estimated and side == "row"
            factor.invert(how._replace(damping=tuning.HELD_DAMPING) if held else how, side != "row")
        yield from _resize(stack)


def _resize(stack: Stack) -> Work[None]:
    values, (rows, columns) = stack.matrices(stack.parameters), stack.widths
    is_vector, corners = stack.parameters[0].ndim < 2, [None] * len(values)
    if not all(radius.first_gamma for radius in stack.radii):
        down, across = (torch.arange(min(n, _CORNER), device=values.device) for n in stack.widths)
        numbers = (down[:, None] * columns + across).flatten()
        yield (picked := stack.pick(values, stack.locate(numbers), len(numbers))), stack.axes
        corners = list(picked.view(-1, len(down), len(across)).cpu())
    yield (squares := dots(values, values)), stack.axes
    reached = torch.full_like(squares, rows * columns)  # Entries whose row and column have moved.
    for factor in stack.factors.values():
        reached *= factor.squares.count_nonzero((1, 2)).to(reached) / factor.width
    figures = torch.stack([squares, reached], 1).tolist()
    for k, (radius, corner) in enumerate(zip(stack.radii, corners, strict=True)):
        (square, count), fan = figures[k], stack.roles.fans.get(stack.parameters[k])
        radius.reached, drawn = math.sqrt(count or rows * columns), False
        if corner is not None and not radius.first_gamma:
            radius.untrained |= not radius.solved and is_untrained(corner, is_vector)
            drawn = fan is not None and float(corner.abs().max()) ** 2 * fan <= 1
        radius.resize(math.sqrt(square / (rows * columns)), stack.widths, is_vector, drawn)


def is_untrained(corner: Tensor, is_vector: bool) -> bool:
    """Whether the entries are all alike, or look like independent noise around zero.

    Training correlates the rows, or makes their lengths uneven. Points do neither, so a narrow
    matrix must also fill the range that PyTorch draws a layer's weights from.
    """
    if corner.numel() > 1 and bool((corner == corner[0, 0]).all()):
        return True
    (rows, columns), unit = corner.shape, corner / corner.square().mean().sqrt()
    fills_range = 0.5 < float(corner.abs().max()) ** 2 * columns <= 1
    if is_vector or (columns <= 3 and not fills_range):
        return False
    if any(map(_is_uneven, (unit.square(), unit.square().T))):
        return False
    correlation = float((unit.T @ unit).square().sum()) / (rows * columns * (rows + columns + 1))
    return correlation < 1.1 + 3 / math.sqrt(rows * columns)  # Noise gives 1, but for chance.


def _is_uneven(squares: Tensor) -> bool:
    """Whether the rows' means differ more than by chance. Rows of padding do not count."""
    squares = squares[squares.any(1)][:, squares.any(0)]
    rows, columns = squares.shape
    chance = squares.var(correction=0) / columns * (1.5 + 12 / math.sqrt(rows))
    return bool(squares.mean(1).var(correction=0) > chance)
