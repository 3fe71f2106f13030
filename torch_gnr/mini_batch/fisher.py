"""The Kronecker factors of the model's Fisher matrix, from one backward pass through its graph.

It needs no second derivative, so attention stays fused. A batch gives each factor one sample for
each of the layer's rows, where a gradient gives only their sum. With a loss that is recognised the
result is the Gauss-Newton matrix, and with any other the empirical Fisher matrix.

The factors belong to *buckets*, which are stacks of parameters of one shape.
"""

import warnings

from torch import Tensor

from ..graph.products import backward
from ..graph.recording import Recording
from ..graph.tape import nodes_below
from ..graph.terms import Term
from ..numerics import Noise
from . import factors, preconditioner, tuning
from .buckets import Bucket
from .collectives import run_alone
from .state import SIDES

Moments = dict[tuple[int, str], Tensor]
"""One graph's moments, by the weight's index, which ranks share, and the key of `GraphMoments`."""
GraphMoments = dict[Tensor, dict[str, Tensor]]
"""For a weight, the moments of each side. The key "hidden" or "head" marks its place."""
_MOST_SAMPLES = 2048  # The samples for a factor. More do not improve a few dozen directions.
# A measurement counts as fresh for so many steps. After that, the closure must be gone.
_FRESH_STEPS = 2 * tuning.LONGEST_TEST_INTERVAL


def _factor_of(bucket: Bucket, position: int, side: str) -> factors.Factor:
    """View the factor of one parameter of a bucket."""
    factor = bucket.factors[side]
    tensors = {name: tensor[position : position + 1] for name, tensor in factor.tensors.items()}
    return factors.from_tensors(tensors, factor.shard)


def _sources(recording: Recording, noise: Noise) -> list[Term]:
    """Start the backward pass from random signs, through the root of the loss's Hessian."""
    terms = recording.unchecked_terms
    if terms.heads and not terms.remainder and all(head.has_root for head in terms.heads):
        return [
            Term(h.outputs.edge, h.root_overwriting_input(noise.signs(*h.shape)))
            for h in terms.heads
        ]
    return list(recording.unsplit_terms.remainder)


def measure(recording: Recording, buckets: list[Bucket], seed: int) -> Moments:
    """Measure the linear and convolutional layers of a graph, or nothing if that fails."""
    try:
        return _measure(recording, buckets, seed)
    except (RuntimeError, MemoryError) as error:  # A framework's hook refuses, or memory is short.
        warnings.warn(f"The curvature is estimated from gradients alone: {error}", stacklevel=1)
        return {}


def _measure(recording: Recording, buckets: list[Bucket], seed: int) -> Moments:
    """Run the backward pass, and measure each layer's inputs and its outputs' gradients."""
    homes = {p: (bucket, k) for bucket in buckets for k, p in enumerate(bucket.parameters)}
    noise = Noise(seed + recording.closure_index, recording.layout.zeros())
    layers = recording.layers
    uses = [
        use
        for use in layers.uses
        if use.weight.slot in layers.covered_slots and not use.is_embedding
    ]
    uses = [use for use in uses if use.weight.span == use.weight.slot.span]
    sources = _sources(recording, noise) if uses else []
    if not sources:
        return {}
    gradients = backward(sources, [use.edge for use in uses])

    # A layer whose output reaches another layer is hidden. Any other is a head.
    feeding = set(nodes_below(node for use in layers.uses for node, _ in use.node.next_functions))
    found: Moments = {}
    for use, gradient in zip(uses, gradients, strict=True):
        index = use.weight.slot.index
        bucket, position = homes[use.weight.slot.parameter]
        order = -1 if use.is_transposed else 1  # A transposed weight is (inputs, outputs).
        if gradient is None or use.widths[::order] != bucket.widths:
            continue
        place = "hidden" if use.node in feeding else "head"
        found[index, place] = bucket.like.new_ones(())
        outputs = use.output_gradient_rows(gradient)
        if len(outputs) > _MOST_SAMPLES:
            outputs = outputs[noise.stratified_indices(_MOST_SAMPLES, len(outputs))]
        inputs = use.sample_inputs(_MOST_SAMPLES, noise)
        for side, samples in zip(SIDES[::order], (outputs, inputs), strict=True):
            if side in bucket.factors:
                factor = _factor_of(bucket, position, side)
                moments = run_alone(factor.moments(samples.to(bucket.dtype).T[None]))
                found[index, side] = found.get((index, side), 0) + moments
    return found


def update_factors(bucket: Bucket, measured: GraphMoments) -> None:
    """Blend what was measured of a bucket's parameters into their factors."""
    weight = max(tuning.FACTOR_WEIGHT, 1 / (1 + bucket.factor_age / tuning.GRAPH_SETTLING_STEPS))
    refresh = preconditioner.refresh_of(bucket, weight)
    for position, parameter in enumerate(bucket.parameters):
        for side in SIDES:
            if side in measured.get(parameter, ()):
                settings = preconditioner.settings_for(bucket, side, refresh, from_graph=True)
                factor = _factor_of(bucket, position, side)
                factor.update_from_earlier_moments(measured[parameter][side], settings)
                bucket.entries[position]["graph_age"] = bucket.factor_age + _FRESH_STEPS
