"""The constants of this half, with their reasons. Limits of floating point are not here."""

MOST_CARRIED_STEPS = 15  # In a row that start without a call, which alone could show a change.

# Choosing a solver

SMALL = 64  # With this many parameters or fewer, dense matrices cost next to nothing.
TINY = 16  # With this many or fewer, even a pass through the graph for each one is cheap.
DIRECT_BYTES = 2**30  # What a laptop can spare.
DIRECT_FLOPS = 2e11  # A few seconds on two cores.
DIRECT_GRAPH_ENTRIES = 3e8  # The same time, spent in batched passes through the graph.
PRODUCT_OVERHEAD_FLOPS = 5e6  # A product has a fixed cost in Python,
PRODUCT_FLOPS_PER_ENTRY = 25  # and then runs at the speed of memory,
PRODUCT_ENTRIES_LINEAR = 4e6  # over at most this many entries of a linear model's Jacobian,
PRODUCT_ENTRIES_NETWORK = 1e6  # or this many of a network's, whose layers share their work.
CHEAP_ROW_PASSES = 64  # A Jacobian that takes no more passes through the graph is read off layers.
NODE_ENTRIES = 4000  # Each node of a graph costs a pass as much as this many entries do.
LEAST_GRAPH_ENTRIES = 2e5  # That cost does not matter beside the rest of a step on a smaller graph.
FEW_PRODUCTS = 5  # CG seldom needs fewer, so a direct solve this cheap always pays.
FACES = 4  # Bounds or an L1 norm take a factorisation for each set of free variables.
GRAM_ROWS_PER_PARAMETER = 6  # Enough drawn rows for JᵀJ to be right within a factor of two,
FEWEST_GRAM_ROWS = 2048  # and no fewer than this, since small samples save nothing.
FEWEST_SAMPLED_PARAMETERS = 100  # Below this, drawing rows costs as much as using all.
FEWEST_DRAWN_SAMPLES = 512  # A term with a smaller share keeps all of its rows.
CHEAP_SVD_FLOPS = 2e6  # Below this an SVD, which serves every λ, costs no more than Cholesky.
LARGEST_SVD_ENTRIES = 2**24  # Above this, more damping is cheaper than an SVD after Cholesky fails.

# A wide network on many points of an equation: each step fits a fresh sample of the rows.

SKETCH_WORK = 64  # The first sample's rows² over all rows. Its solve then costs about a gradient.
FEWEST_SKETCH_ROWS = 400  # Fewer do not stand for the others.
ROWS_PER_FITTED = 6  # For each direction that a step fits. With fewer, it fits the sample alone.
SKETCH_WEIGHT = 0.3  # Of one step's count of those directions, which is noisy.
SKETCH_SAVING = 1.5  # All rows are used unless they cost this many times more.

# Conjugate gradients

LOOSEST_RESIDUAL, TIGHTEST_RESIDUAL = 0.3, 0.03  # Far from the solution, exact solves buy little.
LARGEST_BASIS = 200  # Orthogonalising against more vectors costs more than a product.
MOST_EXACT_ITERATIONS = 2000  # For the paper's searches, whose solves must reach round-off.

# A large linear model

LARGE_LINEAR_ENTRIES = 2**24  # A smaller Jacobian is as cheap to use whole.
SAMPLED_ROWS_PER_INPUT = 16  # The sampled H is then right within about a half.
BLOCK_ROWS_PER_INPUT = 3  # A preconditioner may be rougher.
MOST_BLOCK_BYTES = 2**28  # As much as the Krylov basis that the blocks replace.
PRODUCTS_BEFORE_BLOCKS = 3  # B alone serves while CG is this quick.
REBUILD_BLOCKS_AT = 0.02  # Of the gradient at which they were built: by then H has moved.

# Measuring B on one batch

WIDEST_FACTOR = 2048  # A wider Kronecker factor costs more to invert than it saves.
LARGEST_FACTOR_BYTES = 2**30  # An explicit "kronecker" is refused past this.
MEASURED_ROWS = 4096  # More rows do not improve a preconditioner.
EXACT_COLUMNS = 10  # Up to this many outputs get a backward pass each, and more share one.
STEPS_PER_MEASUREMENT = 4  # A network's curvature moves, and B must follow it.
SLOW_PRODUCTS = 15  # A linear model's B is worth measuring again once CG needs more.
# Multiples of the mean diagonal of the input and output factors, and of the input's own diagonal.
LINEAR_DAMPING = (1e-12, 1.0, 1e-2)  # The inputs never change, so their factor can be trusted.
NETWORK_DAMPING = (1e-2, 1e-2, 0.0)
LEAST_EFFECT = 1e-4  # In B, of a tensor outside layers over a bias.
MOST_COEFFICIENTS = 16  # So many parameters outside the layers each get their own unit,
COEFFICIENT_BAND = 1e4  # if their curvature is further than this factor from a weight's.
LEAST_DIAGONAL_DAMPING = 0.1  # The diagonal outside layers comes from one pass, and is noisy.

# The default search. A gain is the decrease over −⟨g, d⟩/2: 1 for Newton's step, 2 for a short one.

MAX_TRIALS = 80  # Enough halvings to cross the range of a float64.
ENOUGH_GAIN = 0.1  # Accepts the step.
GOOD_GAIN = 0.75  # Needs no second-order correction.
TIMID_GAIN = 1.2  # Shows that the step was needlessly short, so γ grows fourfold.
NOISE_IN_ROUNDING_UNITS = 8  # The error of a long sum.
MOST_BLIND_TRIALS = 3  # Trials too short for the loss to judge, before the search gives up.
MOST_CORRECTIONS = 8  # Each costs a closure call, and no new Jacobian.
LEAST_CORRECTION_GAIN = 0.05  # A correction that the Jacobian expects less of is not tried.
FAR_OFF_GAIN = -10  # A trial that is worse shortens the step fourfold.
LINEAR_GAIN, LINEAR_GROWTH = 1.8, 8  # Shows no curvature yet, so a longer trial follows at once.
NEWTON_MOMENTUM = 0.99  # The search shortens it whenever it overshoots, so it can be nearly whole.
BLIND_GROWTH = 2**6  # For a γ whose trial is too short for the loss to show.

# Sparse Jacobians, and separate fits

FIRST_FIT_GAMMA = 100  # Over the root of a fit's loss. λ is then about 1% of H's diagonal.
LEAST_FIT_SHARE = 1e-5  # Of that, for a start near zero. The loss could not show a shorter step.
LEAST_SCALE_KEPT = 0.25  # Of an entry of B, from one step to the next.
MOST_FIT_TRIALS = 4  # In one step. Fits that have passed wait no longer for the others.
SEPARATION_PROBE = 1e-4  # Of each parameter, in the move that shows whether fits are separate.
SPARSE_FLOPS_PER_ENTRY = 100  # A sparse product or sum runs at the speed of scattered memory,
CALL_FLOPS = 2e6  # and an iteration of CG, or a layer of a banded solve, has this cost in Python.
SPARSE_RESIDUAL = 0.1  # A product is cheap beside a Jacobian, so CG goes further.

# Secant steps

SECANT_MOVES = 20  # In one step under "auto": about the work of the Newton step that it replaces.
SECANT_SHRINKING = 1e-3  # Of ‖g‖*, which ends that step as a Newton step would.
QUICK_SECANT_RATE = 0.85  # Of ‖g‖* for each trial. Newton steps would do no better for their cost.
SECANT_PAIRS, MOST_SECANT_PAIRS = 24, 100  # More pairs save gradients, and cost Python and memory,
COSTLY_GRAPH_ENTRIES = 1e5  # which pays on a graph this large,
ENTRIES_PER_PARAMETER = 10  # and with this many entries for each parameter.
SECANT_BYTES, FEWEST_SECANT_PAIRS = 2**27, 4  # A step holds two copies of the pairs.
LEAST_SECANT_CURVATURE = 0.1  # Of what H believed. Less would leave H nearly singular.
MOST_CURVATURE_CHANGE = 2.0  # A cubic may multiply or divide a pair's curvature by this.
PRECISE_DECREASE = 1e3  # Times the loss's noise. Below it, that cubic would fit rounding.
ENOUGH_SECANT_GAIN = 1e-3  # Any progress is worth keeping, since the pair corrects H.
SECANT_GROWTH = 2**12  # After a move that passed at once, λ should be negligible again.
LEAST_TRUSTED_SHARE = 0.02  # A trial that overshot by more says little about H near x.
MAX_SECANT_TRIALS = 40
MOST_USES_OF_A_WEIGHT = (
    8  # Kronecker factors take the uses for independent. A recurrence's are not.
)
SECANT_DAMPING = (1.0, 1.0, 0.0)  # The pairs learn the rest, and light damping fits rare features.

# Secant steps against Newton steps. Costs are in gradients.

STEP_OVERHEAD = 6  # Reading the graph and building a system, in Python.
USUAL_PRODUCTS = 30  # For a solve by CG, before any has been counted.
PASS_ENTRIES = 2e4  # Batched passes through a smaller graph cost less than a gradient each.
STEPS_PER_UNIT, LEAST_UNIT = 4, 20  # A fair try: γ needs a few steps to settle.
FIRST_NEWTON_TURN = 0.75  # Secant steps are cheap to try, so a few poor Newton steps are enough.
FIRST_TURN, TURN_GROWTH = 2.0, 3.0  # A challenger that keeps losing gets an ever smaller share.
DECISIVE_SHRINKING = 0.02  # Of ‖g‖* in one try. Near the end, gains are small for both.
MISPREDICTION = 0.5  # The error of the predicted gradient, over ‖g‖*, that makes a step poor.

# Before a point is called converged

NOISE_PROBES = 3  # Changes of the last digits, which show how noisy the loss is.
UNEXPLAINED_PROMISE = 300  # Times that noise. Rounding alone does not suggest a larger gain.
NEAR_TRIALS = 1e6  # Only trials that predict at most this many rounding errors have a say.
EQUILIBRATIONS = 6  # Each halves the logarithm of the error in the scale of each parameter.
LANCZOS_STEPS = 16  # Clearly negative curvature shows within this many products.
CLEAR_RISE = 1e-2  # Of the loss. A probe that rises less may be about to fall.
FLAT_RADIUS = 1e-2  # Of each parameter's size.
PROBE_LENGTHS = (1e-4, 1e-2, 0.1, 1.0)  # Of each parameter's size, until the loss responds.
PROBE_SHARES = tuple(0.5 * 4.0**-k for k in range(16))  # What shrinking leaves of a parameter.

# An objective that changes, but is solved for

UNDONE_SHARE = 0.1  # Of the last step's slope. Noise turns half of it around, and a drift none.
FEWEST_EQUATION_POINTS = 256  # Fewer resampled points do not pin a network down.
MAX_BATCH_TRIALS = 12  # The next batch is a better use of time than more halvings.
SOLVED_GAMMA, SOLVED_STEPS = 0.3, 30  # The limit on γ where a named solver fits each batch.
