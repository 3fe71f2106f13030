"""The tuning constants of the full-batch stepper, each with its meaning and its reason.

H is the curvature, B the metric, g the gradient, ‖g‖* its dual norm, γ the bound on a step's length
and λ = ‖g‖*/γ the damping. These words recur:

    Newton step    A step whose H is read from the closure's autograd graph.
    secant step    A step whose H is that of L-BFGS.
    trial          A candidate step, which is tested by evaluating the closure at its end.
    gain           A decrease of the objective.
    product        One multiplication of a vector by H, as in an iteration of conjugate gradients.
    direct solve   A solve that factorises a matrix.
    row            A row of the Jacobian J: one number that the loss receives from the model.
    pass           One backward pass through the graph. A batched pass carries many vectors.
    rounding unit  One rounding error of the loss: machine epsilon times its value.
    equation       A loss made of the residuals of a differential equation.
    separate fits  Many independent problems whose losses are added up in one closure.
    "auto"         The default value of the option in question.

Read a constant as `tuning.NAME` where it is used, so that tests can replace it. Limits that only
come from floating point or from a solver's storage stand beside the code that needs them.
"""

# --------------------------------------------------------------------------------------------------
# Steps that follow each other with no user code in between, as under `max_iter`
# --------------------------------------------------------------------------------------------------

# At most this many steps in a row start from the last step's end without calling the closure. Only
# a call can show that the objective has changed.
MOST_CARRIED_STEPS = 15

# --------------------------------------------------------------------------------------------------
# Choosing between a direct solve and CG
# --------------------------------------------------------------------------------------------------

# A problem with at most this many parameters is small: its dense matrices cost next to nothing.
SMALL_PROBLEM_SIZE = 64

# With at most this many parameters, even a pass through the graph for each one is cheap.
TINY_PROBLEM_SIZE = 16

# The most memory for a direct solve under "auto". It is what a laptop can spare.
MOST_DIRECT_BYTES = 2**30

# The most operations for a direct solve under "auto": a few seconds on two cores.
MOST_DIRECT_FLOPS = 2e11

# The most numbers that may flow through the graph, in batched passes, to build the matrix of a
# direct solve under "auto". That too is a few seconds on two cores.
MOST_DIRECT_GRAPH_ENTRIES = 3e8

# The fixed cost in Python of one curvature product, in floating-point operations.
PRODUCT_OVERHEAD_FLOPS = 5e6

# The cost of a curvature product for each entry of the Jacobian. It runs at the speed of memory.
PRODUCT_FLOPS_PER_ENTRY = 25

# The cost of a product counts at most this many entries of a linear model's Jacobian.
PRODUCT_ENTRIES_LINEAR = 4e6

# The cost of a product counts at most this many entries of a network's Jacobian. That is fewer than
# for a linear model, since the layers share their work.
PRODUCT_ENTRIES_NETWORK = 1e6

# A Jacobian is cheap if it takes at most this many passes through the graph, as one does that is
# read off the layers.
CHEAP_JACOBIAN_PASSES = 64

# Visiting one node of a graph costs a pass as much as this many tensor entries do.
NODE_COST_IN_ENTRIES = 4000

# When the cost of its nodes is judged, a graph counts as having at least this many entries. On a
# smaller one, that cost does not matter beside the rest of a step.
LEAST_GRAPH_ENTRIES = 2e5

# A direct solve that costs at most this many products always pays, since CG seldom needs fewer.
FEWEST_CG_PRODUCTS = 5

# How many factorisations a direct solve is expected to take under bounds or an L1 norm. It needs
# one for each set of free variables that it tries.
ACTIVE_SET_FACTORISATIONS = 4

# Under bounds or a penalty, nonlinear least squares starts with direct solves only if one costs at
# most this many products, which is the limit on an inexact solve by CG.
MOST_COMPOSITE_DIRECT_COST = 200

# --------------------------------------------------------------------------------------------------
# Direct solves
# --------------------------------------------------------------------------------------------------

# How many rows of the Jacobian J are drawn for each parameter to estimate JᵀJ. The estimate is then
# right within a factor of two.
GRAM_ROWS_PER_PARAMETER = 6

# At least this many rows are drawn to estimate JᵀJ, since smaller samples save nothing.
FEWEST_GRAM_ROWS = 2048

# JᵀJ comes from a sample only if J has more than this many times the sample's rows.
GRAM_SAMPLE_SAVING = 2

# JᵀJ comes from a sample only above this many parameters. Below, drawing rows costs as much as
# using all.
FEWEST_SAMPLED_PARAMETERS = 100

# A term of the loss keeps all of its rows if its share of a draw would be fewer samples than this.
FEWEST_DRAWN_SAMPLES = 512

# Up to this many operations, an SVD costs no more than Cholesky, and it serves every damping λ.
CHEAP_SVD_FLOPS = 2e6

# An SVD takes over from a failed Cholesky factorisation only if the Jacobian has at most this many
# entries. Above that, more damping is cheaper.
LARGEST_SVD_ENTRIES = 2**24

# --------------------------------------------------------------------------------------------------
# Sketches: for a wide network on many points of an equation, each step fits a sample of the rows
# --------------------------------------------------------------------------------------------------

# The first sketch has √(this × all rows) rows. Its solve then costs about as much as a gradient.
SKETCH_WORK = 64

# A sketch has at least this many rows. Fewer do not stand for the others.
FEWEST_SKETCH_ROWS = 400

# The share of `MOST_DIRECT_FLOPS` that forming a sketch's JJᵀ may take.
SKETCH_FLOPS_SHARE = 0.25

# How many rows a sketch should have for each direction that the step fits. With fewer, the step
# fits the sample alone.
SKETCH_ROWS_PER_DIRECTION = 6

# The weight of the latest step in the moving average of a sketch's rows. One step's count of fitted
# directions is noisy.
SKETCH_ROWS_AVERAGING_WEIGHT = 0.3

# A step uses all rows unless they cost at least this many times as much as a sketch.
SKETCH_SAVING = 1.5

# --------------------------------------------------------------------------------------------------
# Conjugate gradients (CG)
# --------------------------------------------------------------------------------------------------

# The relative residual at which CG ends early in a run. Far from the solution, exact solves buy
# little.
LOOSEST_RESIDUAL = 0.3

# The relative residual at which CG ends late in a run, unless the solve must be exact.
TIGHTEST_RESIDUAL = 0.03

# Between its loosest and tightest values, CG's relative residual is (‖g‖* over the run's first
# ‖g‖*) to this power, so solves tighten slowly as the run converges.
INEXACT_RESIDUAL_EXPONENT = 0.25

# An exact solve ends at a relative residual of machine epsilon to this power, just above round-off.
EXACT_RESIDUAL_EXPONENT = 0.8

# CG keeps at most this many Krylov vectors. Orthogonalising against more costs more than a product.
LARGEST_BASIS = 200

# The limit on the iterations of an inexact solve. It is as many as the largest Krylov basis holds.
MOST_INEXACT_ITERATIONS = 200

# The limit on the iterations of a solve that must reach its tolerance: round-off for the paper's
# searches, the user's own tolerance, or that of a sparse problem.
MOST_EXACT_ITERATIONS = 2000

# The limit on CG's iterations in a Newton step that checks a failed secant step, where the metric
# is close to H and few are needed.
MOST_FALLBACK_ITERATIONS = 30

# --------------------------------------------------------------------------------------------------
# A large linear model, for which CG multiplies by a sample of the rows
# --------------------------------------------------------------------------------------------------

# CG's preconditioner here has one diagonal *block* of H for each output of the model.

# A linear model is large if its Jacobian has more entries than this. A smaller one is as cheap to
# use whole.
LARGE_LINEAR_ENTRIES = 2**24

# How many rows are drawn for each input feature. The sampled H is then right within about a half.
SAMPLED_ROWS_PER_INPUT = 16

# How many rows are drawn for each input feature to build a block of the preconditioner, which may
# be rougher than H.
BLOCK_ROWS_PER_INPUT = 3

# The most memory for the preconditioner's blocks. It is as much as the Krylov basis that they
# replace.
MOST_BLOCK_BYTES = 2**28

# The blocks are built once CG takes more products than this. Until then, the metric alone is its
# preconditioner.
PRODUCTS_BEFORE_BLOCKS = 3

# The blocks are built again when ‖g‖* has fallen to this share of what it was when they were built.
# By then H has moved.
REBUILD_BLOCKS_AT = 0.02

# --------------------------------------------------------------------------------------------------
# Measuring the Kronecker factors of the metric B
# --------------------------------------------------------------------------------------------------

# As in K-FAC, each layer has an input factor and an output factor. Their *damping* is added to
# their diagonals, and is not the step's λ.

# Under "auto", a wider factor keeps only its diagonal. It would cost more to invert than it saves.
WIDEST_FACTOR = 2048

# An explicit metric="kronecker" is refused if one factor needs more memory than this.
LARGEST_FACTOR_BYTES = 2**30

# A factor is measured on about this many rows of the batch. More do not improve a preconditioner.
MEASURED_ROWS = 4096

# Up to this many outputs of a model get a backward pass each. More outputs share one random pass.
MOST_OUTPUTS_WITH_OWN_PASS = 10

# A network's factors are measured again after this many steps. Its curvature moves, and B must
# follow.
STEPS_PER_MEASUREMENT = 4

# A linear model's factors are worth measuring again once CG needs more products than this.
PRODUCTS_BEFORE_REMEASURING = 15

# What is added to the factors' diagonals for a linear model, as multiples of: the input factor's
# mean diagonal, the output factor's mean diagonal, and the input factor's own diagonal. The inputs
# never change, so their factor can be trusted.
LINEAR_DAMPING = (1e-12, 1.0, 1e-2)

# The damping of the factors for a network's Newton step, in the form of `LINEAR_DAMPING`.
NETWORK_DAMPING = (1e-2, 1e-2, 0.0)

# The damping of the factors for a secant step, in the form of `LINEAR_DAMPING`. It is heavy, since
# L-BFGS learns the rest, and light damping would fit rare features.
SECANT_DAMPING = (1.0, 1.0, 0.0)

# B's entries for a tensor outside the layers are at least about this share of those for a bias. A
# later normalisation can cancel the tensor's effect, and rounding error would then throw it far.
LEAST_EFFECT_OVER_BIAS = 1e-4

# The least damping of B's diagonal outside the layers, as a multiple of its mean. That diagonal
# comes from one pass, and is noisy.
LEAST_DIAGONAL_DAMPING = 0.1

# --------------------------------------------------------------------------------------------------
# Diagonal metrics from the parameters' scales
# --------------------------------------------------------------------------------------------------

# Up to this many entries outside a network's layers each get their own scale, for a product each.
MOST_COEFFICIENTS = 16

# An entry outside the layers gets its own scale only if its curvature differs from a weight's by
# more than this factor.
COEFFICIENT_BAND = 1e4

# The scale of an entry outside the layers grows by at most this factor in a step. An entry whose
# effect suddenly fades would otherwise be thrown far.
MOST_COEFFICIENT_SCALE_GROWTH = 2

# An entry's first magnitude is at least its reach over this, where the reach is the change that
# would account for the whole loss. An entry that starts near zero could otherwise hardly move.
MOST_REACH_OVER_MAGNITUDE = 100

# The rounds that estimate the parameters' scales from random products. Each halves the logarithm of
# the error in each scale.
EQUILIBRATION_ROUNDS = 6

# --------------------------------------------------------------------------------------------------
# The default search
# --------------------------------------------------------------------------------------------------

# A trial's gain ratio is its decrease of the objective over −⟨g, d⟩/2, where d is its step. On a
# quadratic, that ratio is 1 for Newton's step and 2 for a very short one.

# The most trials in one search: enough halvings of γ to cross the range of a float64.
MAX_TRIALS = 80

# A trial with at least this gain ratio is accepted.
ENOUGH_GAIN = 0.1

# A trial with at least this gain ratio needs no second-order correction. For one of many separate
# fits, it makes γ grow fourfold.
GOOD_GAIN = 0.75

# A higher gain ratio shows that the step was needlessly short, so γ grows fourfold.
TOO_SHORT_GAIN = 1.2

# A higher gain ratio shows no curvature yet, so a longer trial follows at once.
LINEAR_GAIN = 1.8

# The factor on γ for the longer trial that follows one which showed no curvature.
GAMMA_GROWTH_WHILE_LINEAR = 8

# On a small problem, a trial with a lower gain ratio shortens the step fourfold.
FAR_OFF_GAIN = -10

# The noise of a loss, as a multiple of its rounding error. It is the error of a long sum.
NOISE_IN_ROUNDING_UNITS = 8

# A search gives up after rejecting this many trials that are too short for the loss to judge.
MOST_TRIALS_BELOW_NOISE = 3

# The factor on a γ whose trial is too short for the loss to show any change.
GAMMA_GROWTH_BELOW_NOISE = 2**6

# The most second-order corrections of one trial. Each costs a closure call, and no new Jacobian.
MOST_CORRECTIONS = 8

# A correction is not tried if the Jacobian expects it to add less than this to the gain ratio.
LEAST_CORRECTION_GAIN = 0.05

# The share of the last step that a Newton step with momentum is pulled towards. The search shortens
# it whenever it overshoots, so it can be nearly 1.
NEWTON_MOMENTUM = 0.99

# Newton steps have momentum only above this many parameters. It is for the long, flat valleys of a
# network's least squares.
MOST_PARAMETERS_WITHOUT_MOMENTUM = 64

# --------------------------------------------------------------------------------------------------
# Sparse Jacobians, and separate fits
# --------------------------------------------------------------------------------------------------

# The first γ of a fit is at most this times the square root of its loss. The damping λ is then
# about 1% of H's diagonal.
FIRST_FIT_GAMMA = 100

# A fit that starts near zero gets at least this share of the largest first γ. The loss could not
# show a shorter step.
LEAST_FIRST_GAMMA_SHARE = 1e-5

# Where B is the diagonal of H, each entry keeps at least this share of itself from step to step. A
# column of the Jacobian that suddenly fades would otherwise be left undamped.
LEAST_METRIC_SHARE_KEPT = 0.25

# Once a trial of some fit is accepted, a step ends after this many trials, so that it waits no
# longer for the other fits.
MOST_FIT_TRIALS = 4

# The relative change of each parameter, in the move that shows whether the fits are separate.
SEPARATION_PROBE = 1e-4

# The cost of a sparse product or sum for each entry. It runs at the speed of scattered memory.
SPARSE_FLOPS_PER_ENTRY = 100

# The unit, in floating-point operations, of the fixed cost in Python of one iteration of CG or of
# one level of a banded solve.
PYTHON_OVERHEAD_FLOPS = 2e6

# The loosest relative residual for CG on a sparse problem. A product is cheap beside a Jacobian, so
# CG goes further than it usually does.
SPARSE_RESIDUAL = 0.1

# --------------------------------------------------------------------------------------------------
# Secant steps
# --------------------------------------------------------------------------------------------------

# A secant step consists of *moves*, each of which is one iteration of L-BFGS. H is built from
# *pairs* of a move and the change of the gradient along it.

# The most moves in one secant step under "auto". That is about the work of the Newton step which it
# replaces.
MOST_SECANT_MOVES = 20

# A secant step ends once ‖g‖* has fallen to this share, as it would have in a Newton step.
SECANT_TARGET_NORM_RATIO = 1e-3

# With more parameters than this, a run's first secant step makes a single move. Its closure may
# give a mini-batch, which further moves would overfit.
MOST_PARAMETERS_THAT_CANNOT_OVERFIT = 64

# A secant step is good if each trial multiplies ‖g‖* by at most this, on average. Newton steps
# would do no better for their cost.
QUICK_SECANT_RATE = 0.85

# How many secant pairs are usually kept. More pairs save gradients, and cost Python time and
# memory.
SECANT_PAIRS = 24

# How many secant pairs are kept where a gradient is so costly that more pairs pay.
MOST_SECANT_PAIRS = 100

# A gradient is costly enough for more pairs only if at least this many numbers flow through the
# graph.
COSTLY_GRAPH_ENTRIES = 1e5

# A gradient is costly enough for more pairs only if the graph has this many numbers for each
# parameter.
COSTLY_ENTRIES_PER_PARAMETER = 10

# The most memory for the secant pairs. A step holds two copies of them.
MOST_SECANT_BYTES = 2**27

# At least this many secant pairs are kept, however much memory they take.
FEWEST_SECANT_PAIRS = 4

# A new pair's curvature is raised to at least this share of what H predicted along it. Less would
# leave H nearly singular.
LEAST_SECANT_CURVATURE = 0.1

# The cubic through both ends of a move may multiply or divide a pair's curvature by at most this.
MOST_CURVATURE_CHANGE = 2.0

# A cubic corrects a pair only if the move's descent is this many times the noise of the loss. Below
# that, it would fit rounding error.
PRECISE_DECREASE = 1e3

# A secant trial with at least this gain ratio is accepted. Any progress is worth keeping, since the
# pair corrects H.
ENOUGH_SECANT_GAIN = 1e-3

# The factor on γ after a move whose first trial passed. The damping λ should then be negligible
# again.
SECANT_GAMMA_GROWTH = 2**12

# A rejected trial gives a pair only if the minimum along it lies beyond this share of its length. A
# trial that overshot by more says little about H near x.
LEAST_TRUSTED_SHARE = 0.02

# The most trials in the search for one secant move.
MAX_SECANT_TRIALS = 40

# A secant step has no Kronecker metric if each weight is used more often than this, on average. The
# factors take the uses for independent, and those of a recurrence are not.
MOST_USES_OF_A_WEIGHT = 8

# --------------------------------------------------------------------------------------------------
# The contest between secant and Newton steps
# --------------------------------------------------------------------------------------------------

# Costs are in evaluations of the gradient. `contest.py` explains leaders, challengers and units.

# The cost of a Newton step beside its solve: reading the graph and building a system, in Python.
STEP_OVERHEAD = 6

# How many products a solve by CG is assumed to take, before any has been counted.
USUAL_PRODUCTS = 30

# A gradient costs at least as much as this many entries of a batched pass. So batched passes
# through a smaller graph cost less than a gradient each.
LEAST_ENTRIES_PER_GRADIENT = 2e4

# One unit is the cost of this many Newton steps. That is a fair try, since γ needs a few steps to
# settle.
STEPS_PER_UNIT = 4

# One unit costs at least this many gradients, however cheap a Newton step is.
LEAST_UNIT_COST = 20

# The first turn of a run that opens with Newton steps, in units. Secant steps are cheap to try, so
# a few poor Newton steps are enough.
FIRST_NEWTON_TURN = 0.75

# The first turn of a new leader, and of a run that opens with secant steps, in units.
FIRST_TURN = 2.0

# The factor on the leader's turn after it beats a challenger. A challenger that keeps losing thus
# gets an ever smaller share of the run.
TURN_GROWTH = 3.0

# A step's weight in the moving average of the leader's rate is this times its cost in units. The
# average thus reaches back over about half a unit.
RATE_WEIGHT_PER_UNIT = 2

# A challenger wins at once if it shrinks ‖g‖* to this share. Near the end of a run, the gains are
# small for both kinds of step.
DECISIVE_NORM_RATIO = 0.02

# A Newton step is poor if the gradient that H predicted is wrong by more than this share of ‖g‖*.
MOST_GRADIENT_MISPREDICTION = 0.5

# --------------------------------------------------------------------------------------------------
# The convergence check
# --------------------------------------------------------------------------------------------------

# How many times the parameters' last digits are changed, to see how noisy the loss is.
NOISE_PROBES = 3

# A run has stalled if its rejected trials promise more than this many times the noise of the loss.
# Rounding alone does not suggest a larger gain.
STALL_GAIN_OVER_NOISE = 300

# Only a rejected trial that predicts at most this many rounding errors has a say in the gain that a
# failed search promises. A longer one may have reached a plateau.
NEAR_TRIAL_ROUNDING_UNITS = 1e6

# The most products in the search for negative curvature. Any that is clear shows within so many.
LANCZOS_STEPS = 16

# Probes along a ray end once the loss has risen by this share of itself. A loss that rises less may
# be about to fall.
CLEAR_RISE = 1e-2

# The loss counts as flat if it stays the same when each parameter changes by this share of its
# size.
FLAT_RADIUS = 1e-2

# The lengths of the probes along a ray, as shares of each parameter's size. They are tried in turn
# until the loss responds.
PROBE_LENGTHS = (1e-4, 1e-2, 0.1, 1.0)

# The shares of a parameter that the shrinking probes leave, in turn. Saturated units come back to
# life as their parameters shrink.
SHRINKING_PROBE_SHARES = tuple(0.5 * 4.0**-k for k in range(16))

# --------------------------------------------------------------------------------------------------
# An objective that changes from step to step
# --------------------------------------------------------------------------------------------------

# Two calls at one point count as one objective if their gradients differ by at most this share of
# the largest entry, plus an allowance for rounding.
REPEATED_GRADIENT_TOLERANCE = 0.01

# A changed objective has only *drifted*, as under an outer loop, if its uphill slope along the last
# step is less than this share of the downhill slope at that step's start. The share is about a half
# for a new mini-batch, and near zero for a drift.
MOST_SLOPE_UNDONE_BY_DRIFT = 0.1

# A drift is recognised only in a model without hidden layers that has at most this many parameters,
# or no more parameters than outputs. A larger model has room to fit each batch on its own.
MOST_PARAMETERS_FOR_DRIFT = 64

# An equation keeps its Newton steps on resampled points only if it has at least this many
# residuals. Fewer do not pin a network down.
FEWEST_EQUATION_POINTS = 256

# The most trials in a step on a mini-batch. The next batch is a better use of time than more
# halvings.
MAX_BATCH_TRIALS = 12

# Where this stepper serves mini-batches, γ is at most this times the `gamma` option at first.
MINI_BATCH_GAMMA_LIMIT = 0.3

# Where this stepper serves mini-batches, the limit on γ is divided by √(1 + steps/this).
MINI_BATCH_GAMMA_DECAY_STEPS = 30

# Where this stepper serves mini-batches, a step starts from a γ at most this factor below the
# limit, so that one bad batch does not shorten the steps for long.
MINI_BATCH_GAMMA_RANGE = 2**4
