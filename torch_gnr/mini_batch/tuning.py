"""The constants of the mini-batch step. Each serves one rule.

`python -m benchmarks ablations` shows what the rules are worth. A *weight* is that of the newest
value in a moving average. γ is a tensor's step size, relative to the tensor's size unless stated
otherwise. g is its gradient, and p its preconditioned gradient. A *usual* norm is the moving root
mean square of that norm. `schedule.py` says which layers are *narrow* and which *wide*, and the
package's docstring defines the other terms.
"""

# The direction and the momentum

# The assumed curvature κ, over the usual damping ‖g‖*/γ (see `update.py`). With 2, no batch moves a
# tensor over three times as far as usual.
CURVATURE_SHARE = 2.0
# The weight of a step in the usual norms. It is small, so steps shrink with the gradient.
NORM_WEIGHT = 0.01
# An outlier enters the usual ‖p‖ as at most this multiple of it.
LARGEST_NORM_RATIO = 10.0
# An outlier enters the usual ‖g‖ as at most this multiple of it. The cap is low, since the peak of
# the usual ‖g‖ is remembered.
LARGEST_GRADIENT_RATIO = 2.5
# So many first norms enter the usual norms uncapped, since a gradient may all but vanish at first.
UNCAPPED_NORMS = 3
# The momentum's share of the step. The rest is the batch's own direction.
MOMENTUM_SHARE = 0.8
# The momentum averages over the steps since its last restart, divided by this.
HORIZON_DIVISOR = 12.0
# A ‖p‖ over this multiple of the usual one cuts the momentum's age, and so its memory.
RESTART_SURPRISE = 3.0
# In each step, the momentum loses this share of its age, times the squared correlation of
# successive directions.
CORRELATED_FORGETTING = 0.3
# Successive directions with a lower cosine come from overshooting.
OVERSHOOT_COSINE = -0.3
# How quickly overshooting shrinks the share of the batch's own direction in the step.
OVERSHOOT_GAIN = 0.55
# Overshooting leaves the batch's own direction at least this fraction of its usual share.
LEAST_DIRECT_SHARE = 0.01

# The test of γ, which follows the evidence: the hypergradient, normalised to [−1, 1]

# Steps between two adaptations of γ. It must not exceed `adaptation.HISTORY_STEPS`.
ADAPTATION_INTERVAL = 16
# So many first steps each adapt γ, before the intervals grow.
EAGER_ADAPTATIONS = 32
# The change of log γ in a step for each unit of evidence, at the start of a run.
TEST_GAIN = 0.55
# From about this step on, the gain of the test of γ falls as 1/√t.
TEST_SETTLING_STEPS = 12.0
# The evidence that γ needs to hold its level. Fitting noise gives less.
TEST_MARGIN = 0.3
# The weight of a step in the mean square of the hypergradient, whose root normalises it.
SLOPE_WEIGHT = 0.1
# The weight of a step in the mean evidence, late in a run.
EVIDENCE_WEIGHT = 0.01
# Early in a run, the mean evidence spans the steps so far divided by this.
EVIDENCE_MEMORY_DIVISOR = 4.0

# The envelope: the interval that γ is clamped to

# The envelope's lower edge at the start, for new weights in a small, shallow model.
FIRST_GAMMA = 0.19
# The envelope's upper edge over its lower edge, for new weights at the start.
ENVELOPE_HEIGHT = 2.0
# A steady downhill slope multiplies the envelope's upper edge by 1 + this × (mean evidence)².
STEADY_SLOPE_HEIGHT = 2.0
# From about this step on, the envelope falls as 1/√t.
DECAY_STEPS = 50.0
# A schedule that changes lr as t^(±1/this) halves the speed of the envelope's clock, its time t.
SCHEDULE_SENSITIVITY = 30.0
# The envelope falls as this power of the usual ‖g‖ over its peak.
PROGRESS_POWER = 0.25
# From about this step on, a gradient of pure noise lowers the envelope's lower edge by another 1/t.
NOISE_STEPS = 42.0
# A mean evidence this low comes from a valley's walls, and not from noise.
VALLEY_EVIDENCE = -0.5
# For a tensor with more entries than this, the envelope falls as 1/√width.
WIDE_ENTRIES = 2**18
# The model's depth lowers the envelope only above this effective depth (see `signals.py`).
SHALLOW_DEPTH = 5.0
# In a deep model, the envelope falls as this power of the effective depth.
DEPTH_POWER = 0.75
# The effective depth starts as the number of matrices, which counts as so many measurements.
DEPTH_PRIOR_STEPS = 15.0
# The least weight of a measurement in the effective depth.
DEPTH_WEIGHT = 0.01
# Dependent batches divide the envelope by 1 + this × correlation × volatility². The correlation is
# the mean cosine of successive directions, and the volatility the mean change of log ‖p‖.
DEPENDENCE_SENSITIVITY = 280.0
# A lasting correlation shows a true slope and not dependent batches, so this multiple of it is
# taken off the correlation of successive directions.
PERSISTENCE_ALLOWANCE = 1.5
# The weight of a step in the mean direction, against which the lasting correlation is measured.
MEAN_DIRECTION_WEIGHT = 0.03
# A correlation of directions this small is ignored: a sample of entries shows it by chance.
CHANCE_CORRELATION = 0.04
# The volatility of ‖p‖ counts as at least the correlation of directions, up to this value.
IMPLIED_VOLATILITY = 0.25
# Dependent batches never lower the envelope below this share.
LEAST_INDEPENDENCE = 0.015
# The least weight of a step in the correlation of directions and in the volatility of ‖p‖.
DEPENDENCE_WEIGHT = 0.035
# The correlation of directions starts as if this many steps had shown none.
DEPENDENCE_PRIOR_STEPS = 3.0
# One step's change of log ‖p‖ enters the volatility as at most this.
LARGEST_LOG_CHANGE = 2.0
# The largest γ of a one-entry parameter that is no bias, relative to the larger of 1 and its size.
LONE_GAMMA = 0.004
# Decoupled weight decay leaves at least this share of a tensor in one step.
LEAST_KEPT = 0.5

# Where a tensor starts

# The envelope's lower edge for trained weights, coordinates and scalars, over new weights' edge.
TRAINED_SHARE = 0.06
# A trained tensor's warm-up lasts the widest layer's width divided by this, in steps.
WARM_UP_WIDTH = 30.0
# The size that γ is relative to for a matrix that starts near zero, as a share of the size that
# PyTorch would initialise it with.
LEAST_MATRIX_SIZE = 0.2
# The size that γ is relative to for a vector whose entries start alike, such as zeros or ones.
CONSTANT_VECTOR_SIZE = 0.14
# The envelope's lower edge for a bias that was drawn at random, over that for new weights.
BIAS_CAUTION = 0.2

# The Kronecker factors

# The weight of a measurement in a factor. It is large: stiff directions change within a few steps.
FACTOR_WEIGHT = 0.25
# Steps between two updates of a narrow layer's factors, by an upper limit on its width.
UPDATE_INTERVALS = {128: 8, 256: 4}
# Steps between two updates of a wide layer's factors: one beyond all limits of `UPDATE_INTERVALS`.
WIDE_UPDATE_INTERVAL = 2
# From this step on, a narrow layer's update interval doubles whenever the step count doubles.
SLOWDOWN_STEPS = 128
# The most by which a narrow layer's update interval grows, and a measurement's weight falls.
LARGEST_SLOWDOWN = 8
# The least weight of a gradient in a narrow layer's factors, as their updates grow rare.
LEAST_FACTOR_WEIGHT = 0.06
# In so many first steps, a factor has extra damping that falls as 1/t².
EARLY_DAMPING_STEPS = 32
# So many first steps each update the factors, before the intervals grow.
EAGER_UPDATES = 8
# Up to this width, a dense factor costs no more time than a low-rank one.
DENSE_WIDTH = 128
# The rank of a low-rank factor in a narrow layer, whose updates grow rare.
NARROW_RANK = 32
# The rank of a low-rank factor in a wide layer, as a share of the layer's shorter side.
RANK_SHARE = 0.25
# A gradient's singular values under this share of the largest do not count towards its rank.
RANK_TOLERANCE = 1e-6
# A gradient's rank is read from a square sketch this wide. It must exceed the limits of
# `UPDATE_INTERVALS` clearly, since a sketch shrinks its last singular values.
RANK_SKETCH_WIDTH = 320
# While a gradient's rank is low, it is measured again whenever the step count has grown by this
# factor. The first gradients may be degenerate, as behind a layer that starts at zero.
RANK_MEASUREMENT_GROWTH = 8
# The largest rank of any low-rank factor.
LARGEST_RANK = 128
# The damping of a factor's diagonal, over its mean. Less would fit the noise of rare inputs.
DIAGONAL_DAMPING = 1.0
# The damping of a row factor's diagonal under coupled weight decay, which itself keeps rare rows
# from fitting their noise.
DECAYED_ROW_DAMPING = 0.001
# The constant term in the damping of a factor's correlation matrix.
BASE_DAMPING = 0.15
# The share of its trace that is added to the damping of a factor's correlation matrix. Only
# directions that are stiffer than the damping are taken out.
WIDTH_DAMPING = 0.006
# A factor with fewer samples than its width gets the extra damping this × (width/samples − 1),
# since a few samples look that stiff by chance.
CHANCE_DAMPING = 0.5
# An input whose mean square is over this multiple of the layer's mean has other units.
LARGEST_INPUT = 30.0
# A raw feature whose mean square is under this share of the layer's mean has other units.
SMALLEST_INPUT = 0.1
# A small raw feature is rescaled only if it was nonzero in over this share of the batches.
STEADY_INPUT = 0.9

# On a device

# Steps between two looks by the host at whether the gradients were finite.
READ_INTERVAL = 8

# With a closure

# So many first steps each have a trial, which evaluates the closure after the step. Later, the
# intervals grow.
EAGER_TESTED_STEPS = 4
# The most steps between two steps that have a trial.
LONGEST_TESTED_STEP_INTERVAL = 64
# The largest trust, which multiplies γ, if the script takes several steps on each batch.
REPEATED_TRUST = 0.5
# Until about this step, a measurement from the autograd graph all but replaces a factor.
GRAPH_SETTLING_STEPS = 90
# The weight of a gradient in a narrow layer's factors, while the autograd graph feeds them too.
WEIGHT_BESIDE_GRAPH = 0.07
# While the autograd graph feeds a narrow layer's factors, their updates from the gradient are at
# least this many times rarer.
SLOWDOWN_BESIDE_GRAPH = 4
# The last layer's warm-up lasts this × (the hidden layers' entries ÷ its own)² steps.
HEAD_WARM_UP = 0.3
# The most steps that the last layer's warm-up lasts.
LONGEST_HEAD_WARM_UP = 3000.0

# With conjugate gradients (CG) on the batch's curvature

# With CG, γ is multiplied by (the batch's samples ÷ this)^`SOLVED_GAMMA_POWER`, if that exceeds 1.
SOLVED_GAMMA_SAMPLES = 16.0
# With CG, γ grows as this power of the batch's samples.
SOLVED_GAMMA_POWER = 1 / 3
# With CG, γ is multiplied by at most this.
LARGEST_SOLVED_GAMMA = 8.0
# Each doubling of the batch's samples beyond this adds a CG iteration.
SMALL_BATCH = 512
# The CG iterations for a small batch.
LEAST_ITERATIONS = 2
# The most CG iterations for any batch, unless the user gives a tolerance.
MOST_ITERATIONS = 8
# The most CG iterations if the user gives a tolerance and no limit.
ITERATIONS_FOR_A_TOLERANCE = 200
# The most solves in a step. While the system is indefinite, γ is halved and it is solved again.
MOST_SOLVES = 12
# The system counts as indefinite once negative curvature leaves at most this share of the damping.
LEAST_CURVATURE = 0.5
# A step from CG passes its trial if the loss falls by this share of what the gradient predicts.
LEAST_SOLVED_GAIN = 0.25
