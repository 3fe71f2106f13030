"""The constants of the mini-batch step. Each serves one rule.

`python -m benchmarks ablations` shows what the rules are worth. A *weight* is that of the newest
value in a moving average. Unless it is stated otherwise, γ is relative to a tensor's size.
"""

# The direction and the momentum

CURVATURE_SHARE = 2.0  # κ over the usual ‖g‖*/γ. No batch moves over three times as far as usual.
NORM_WEIGHT = 0.01  # Of ‖p‖² in its moving average. It is slow, so steps shrink with the gradient.
LARGEST_NORM_RATIO = 10.0  # An outlier enters that average as this multiple of the usual norm.
LARGEST_GRADIENT_RATIO = 2.5  # The same for ‖g‖. It is lower, since that average's peak is kept.
UNCAPPED_NORMS = 3  # So many first norms enter whole, since a gradient may all but vanish at first.
MOMENTUM_SHARE = 0.8  # Of the step. The rest is the batch's own direction.
HORIZON_DIVISOR = 12.0  # The momentum reaches back over its age divided by this.
RESTART_SURPRISE = 3.0  # A gradient over this multiple of the usual one cuts the momentum's age.
CORRELATED_FORGETTING = 0.3  # The share of its age that it loses in a step, times the correlation².
OVERSHOOT_COSINE = -0.3  # Successive directions with a lower cosine come from overshooting.
OVERSHOOT_GAIN = 0.55  # How quickly the share of the batch's own direction answers to that.
LEAST_DIRECT_SHARE = 0.01  # Of its usual value.

# The test of γ

ADAPTATION_INTERVAL = 16  # Steps between two adaptations, at most `adaptation.HISTORY_STEPS`.
EAGER_ADAPTATIONS = 32  # So many first steps each have one, before the intervals grow.
TEST_GAIN = 0.55  # The largest change of log γ in a step, at the start.
TEST_SETTLING_STEPS = 12.0  # From about this step on, that gain falls as 1/√t.
TEST_MARGIN = 0.3  # The evidence that γ needs to hold its level. Fitting noise gives less.
SLOPE_WEIGHT = 0.1  # Of the squared slope in its moving average, which is the evidence's unit.
EVIDENCE_WEIGHT = 0.01  # Of the evidence in its moving average, late in a run.
EVIDENCE_MEMORY_DIVISOR = 4.0  # Early on, that average spans the run divided by this.

# The envelope of γ

FIRST_GAMMA = 0.19  # Its lower edge at the start, for new weights in a small, shallow model.
ENVELOPE_HEIGHT = 2.0  # Its upper edge over its lower edge.
STEADY_SLOPE_HEIGHT = 2.0  # A steady slope multiplies that by 1 + this × the squared mean evidence.
DECAY_STEPS = 50.0  # From about this step on, it falls as 1/√t.
SCHEDULE_SENSITIVITY = 30.0  # A schedule that changes lr as t^(±1/this) halves the clock's speed.
PROGRESS_POWER = 0.25  # It falls as this power of the gradient's norm over its peak.
NOISE_STEPS = 42.0  # From about this step on, pure noise lowers its lower edge as 1/t besides.
VALLEY_EVIDENCE = -0.5  # A mean evidence this low comes from a valley's walls, and not from noise.
WIDE_ENTRIES = 2**18  # Above this many entries, it falls as the root of the layer's width.
SHALLOW_DEPTH = 5.0  # Above this effective depth,
DEPTH_POWER = 0.75  # it falls as this power of the depth.
DEPTH_PRIOR_STEPS = 15.0  # Counting the matrices weighs as much as this many measurements,
DEPTH_WEIGHT = 0.01  # and a measurement has at least this weight.
DEPENDENCE_SENSITIVITY = 280.0  # It is divided by 1 + this × correlation × volatility².
PERSISTENCE_ALLOWANCE = 1.5  # This multiple of a lasting correlation is taken off that one.
MEAN_DIRECTION_WEIGHT = 0.03  # Of a direction in the moving average that tells what lasts.
CHANCE_CORRELATION = 0.04  # A correlation this small is ignored: a sample shows it by chance.
IMPLIED_VOLATILITY = 0.25  # The volatility counts as at least the correlation, up to this value.
LEAST_INDEPENDENCE = 0.015  # Dependent batches never lower the envelope below this share.
DEPENDENCE_WEIGHT = 0.035  # Of a step in the moving averages of the correlation and the volatility.
DEPENDENCE_PRIOR_STEPS = 3.0  # The correlation starts as if this many steps had shown none.
LARGEST_LOG_CHANGE = 2.0  # Of the gradient's norm in one step, as the volatility counts it.
LONE_GAMMA = 0.004  # The most for a single number that is no bias, relative to 1 or its size.
LEAST_KEPT = 0.5  # Of a tensor, by decoupled weight decay in one step.

# Where a tensor starts

TRAINED_SHARE = 0.06  # The lower edge for trained weights, positions and scalars, over that of new.
WARM_UP_WIDTH = 30.0  # Theirs rises for one step for each so much of the widest layer's width.
LEAST_MATRIX_SIZE = 0.2  # For one that starts near zero, as a share of PyTorch's initial size.
CONSTANT_VECTOR_SIZE = 0.14  # For a vector whose entries start alike, such as zeros or ones.
BIAS_CAUTION = 0.2  # The lower edge for a bias that was drawn at random, over that of new weights.

# The Kronecker factors

FACTOR_WEIGHT = 0.25  # Of a new measurement. The stiff directions change within a few steps.
UPDATE_INTERVALS = {128: 8, 256: 4}  # Steps between updates, by the largest width that they serve.
WIDE_UPDATE_INTERVAL = 2  # The same for wider layers.
SLOWDOWN_STEPS = 128  # From this step on, the narrow layers' intervals double as the step doubles,
LARGEST_SLOWDOWN = 8  # up to this multiple. A measurement's weight falls by as much,
LEAST_FACTOR_WEIGHT = 0.06  # down to this.
EARLY_DAMPING_STEPS = 32  # In so many first steps, a factor has extra damping that falls as 1/t².
EAGER_UPDATES = 8  # So many first steps each update the factors, before the intervals grow.
DENSE_WIDTH = 128  # Up to this width, a dense factor costs no more time than a low-rank one.
NARROW_RANK = 32  # A wider factor keeps so many directions if its layer's updates grow rare,
RANK_SHARE = 0.25  # and otherwise this share of the layer's shorter side,
LARGEST_RANK = 128  # but at most so many.
DIAGONAL_DAMPING = 1.0  # Of the diagonal's mean. Less would fit the noise of rare inputs.
DECAYED_ROW_DAMPING = 0.001  # The same for rows that weight decay keeps from doing so.
BASE_DAMPING = 0.15  # The damping of the correlations is this,
WIDTH_DAMPING = 0.006  # plus this share of their trace. Only stiffer directions are taken out.
CHANCE_DAMPING = 0.5  # Times width ÷ samples, which is how stiff a few samples look by chance.
LARGEST_INPUT = 30.0  # An input whose square is this far over the mean must have other units.
SMALLEST_INPUT = 0.1  # So must one of the data's own columns that is this far under it,
STEADY_INPUT = 0.9  # if this share of the batches has had it.

# On a device

READ_INTERVAL = 8  # Steps between two looks by the host at whether the gradients were finite.

# With a closure

EAGER_TESTS = 4  # So many first steps each have a trial, before the intervals grow.
LONGEST_TEST_INTERVAL = 64  # Steps between two trials.
REPEATED_TRUST = 0.5  # Of γ, at most, where the closure has shown that each batch comes again.
GRAPH_SETTLING_STEPS = 90  # Until about this step, a measurement from the graph replaces a factor.
WEIGHT_BESIDE_GRAPH = 0.07  # Of a gradient in a narrow layer's factors, beside the graph.
HEAD_WARM_UP = 0.3  # Steps for the last layer, times (the hidden layers' entries ÷ its own)²,
LONGEST_HEAD_WARM_UP = 3000.0  # but at most so many.

# With conjugate gradients on the batch's curvature

SOLVED_GAMMA_SAMPLES = 16.0  # γ is multiplied by the batch's samples over this,
SOLVED_GAMMA_POWER = 1 / 3  # to this power,
LARGEST_SOLVED_GAMMA = 8.0  # and at most by this.
SMALL_BATCH = 512  # Each doubling of the samples beyond this adds an iteration
LEAST_ITERATIONS = 2  # to these,
MOST_ITERATIONS = 8  # up to so many.
ITERATIONS_FOR_A_TOLERANCE = 200  # The limit if the user gives a tolerance and no other limit.
MOST_SOLVES = 12  # γ is halved and the system solved again, at most so often, if it is indefinite.
LEAST_CURVATURE = 0.5  # Negative curvature may cancel the damping down to this share of it.
LEAST_SOLVED_GAIN = 0.25  # A trial must gain this share of what the gradient predicts.
