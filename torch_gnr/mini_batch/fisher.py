"""The Kronecker factors of the model's Fisher matrix, from one backward pass through its graph.

The pass needs no second derivative, so attention stays fused. As in K-FAC, each example, token or
patch gives one sample of a layer's inputs and one of its outputs' gradients, where a gradient gives
only their sum. For a loss whose Hessian is known, such as cross-entropy or squares, the factors are
those of the Gauss-Newton matrix. Otherwise they are those of the empirical Fisher matrix.

The factors belong to *buckets*, which are stacks of parameters of one shape. A factor's *side* is
"row" or "column". Its *moments* are what `Factor.moments` returns, of shape (1, width, 1 + probes).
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

MomentsByParameter = dict[Tensor, dict[str, Tensor]]
"""For each weight, the moments of each side, and the key "hidden" or "last" for its layer."""
MomentsByIndex = dict[tuple[int, str], Tensor]
"""The same for one graph, by the weight's index and the key. All processes share those indices."""

_MOST_SAMPLES = 2048  # The samples for a factor. More do not improve a few dozen directions.
# A measurement expires after so many steps without another: the script passes no more closures.
_FRESH_STEPS = 2 * tuning.LONGEST_TESTED_STEP_INTERVAL


def _factor_of(bucket: Bucket, position: int, side: str) -> factors.Factor:
    """View the factor of one parameter of a bucket."""
    factor = bucket.factors[side]
    tensors = {name: tensor[position : position + 1] for name, tensor in factor.tensors.items()}
    return factors.from_tensors(tensors, factor.shard)


def _backward_seeds(recording: Recording, noise: Noise) -> list[Term]:
    """Return the tensors that the backward pass starts from, each with its `grad_outputs`.

    Those are S·u at the model's outputs, for random signs u and a root S of the loss's Hessian. If
    that Hessian is not known, the pass starts from the loss itself.
    """
    terms = recording.unchecked_terms
    if terms.heads and not terms.remainder and all(head.has_root for head in terms.heads):
        return [
            Term(h.outputs.edge, h.root_overwriting_input(noise.signs(*h.shape)))
            for h in terms.heads
        ]
    return list(recording.unsplit_terms.remainder)


def measure(recording: Recording, buckets: list[Bucket], seed: int) -> MomentsByIndex:
    """Measure the linear and convolutional layers of a graph, or nothing if that fails."""
    try:
        return _measure(recording, buckets, seed)
    except (RuntimeError, MemoryError) as error:  # A framework's hook refuses, or memory is short.
        warnings.warn(f"The curvature is estimated from gradients alone: {error}", stacklevel=1)
        return {}


def _measure(recording: Recording, buckets: list[Bucket], seed: int) -> MomentsByIndex:
    """Run the backward pass, and measure each layer's inputs and its outputs' gradients."""
    bucket_and_position = {
        p: (bucket, k) for bucket in buckets for k, p in enumerate(bucket.parameters)
    }
    noise = Noise(seed + recording.closure_index, recording.layout.zeros())
    layers = recording.layers
    # Keep the linear and convolutional calls whose weight is used only as a layer's weight.
    uses = [
        use
        for use in layers.uses
        if use.weight.slot in layers.covered_slots and not use.is_embedding
    ]
    # Leave out slices of a weight, such as those of attention's packed projection.
    uses = [use for use in uses if use.weight.span == use.weight.slot.span]
    seeds = _backward_seeds(recording, noise) if uses else []
    if not seeds:
        return {}
    gradients = backward(seeds, [use.edge for use in uses])

    # A layer whose output reaches another layer is hidden. Any other is a last layer.
    upstream_of_a_layer = set(
        nodes_below(node for use in layers.uses for node, _ in use.node.next_functions)
    )
    found: MomentsByIndex = {}
    for use, gradient in zip(uses, gradients, strict=True):
        index = use.weight.slot.index
        bucket, position = bucket_and_position[use.weight.slot.parameter]
        widths = use.widths
        sides = SIDES  # Those that the outputs and the inputs measure.
        if use.is_transposed:  # The weight is (inputs, outputs).
            widths = widths[::-1]
            sides = sides[::-1]
        if gradient is None or widths != bucket.widths:
            continue
        # This marker is a tensor, so that it is merged over the processes along with the moments.
        place = "hidden" if use.node in upstream_of_a_layer else "last"
        found[index, place] = bucket.like.new_ones(())
        outputs = use.output_gradient_rows(gradient)
        if len(outputs) > _MOST_SAMPLES:
            outputs = outputs[noise.stratified_indices(_MOST_SAMPLES, len(outputs))]
        inputs = use.sample_inputs(_MOST_SAMPLES, noise)
        for side, samples in zip(sides, (outputs, inputs), strict=True):
            if side in bucket.factors:
                factor = _factor_of(bucket, position, side)
                moments = run_alone(factor.moments(samples.to(bucket.dtype).T[None]))
                found[index, side] = found.get((index, side), 0) + moments
    return found


def update_factors(bucket: Bucket, measured: MomentsByParameter) -> None:
    """Blend what was measured of a bucket's parameters into their factors."""
    weight = max(tuning.FACTOR_WEIGHT, 1 / (1 + bucket.factor_age / tuning.GRAPH_SETTLING_STEPS))
    factor_update = preconditioner.next_factor_update(bucket, weight)
    expiry_age = bucket.factor_age + _FRESH_STEPS
    for position, parameter in enumerate(bucket.parameters):
        for side in SIDES:
            if side in measured.get(parameter, ()):
                settings = preconditioner.settings_for(bucket, side, factor_update, from_graph=True)
                factor = _factor_of(bucket, position, side)
                factor.update_from_earlier_moments(measured[parameter][side], settings)
                bucket.entries[position]["graph_age"] = expiry_age
