"""Every tuning constant, with its reason. Limits of floating point stay where they are used."""

# Telling one batch from many

WATCHED_STEPS = 8  # Two changes of the objective among this many comparisons mean mini-batches.
SAME_LOSS = 2**-18  # A relative difference that the order of a float32 sum can cause.
FEWEST_EQUATION_POINTS = 256  # Fewer resampled points do not pin a network down.
ROWS_PER_PARAMETER = 10  # A linear model cannot overfit a batch with this many rows for each.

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
FEW_PRODUCTS = 5  # CG seldom needs fewer, so a direct solve this cheap always pays.
GRAM_ROWS_PER_PARAMETER = 6  # Enough drawn rows for JᵀJ to be right within a factor of two,
FEWEST_GRAM_ROWS = 2048  # and no fewer than this, since small samples save nothing.
FEWEST_SAMPLED_PARAMETERS = 100  # Below this, drawing rows costs as much as using all.
CHEAP_SVD_FLOPS = 2e6  # Below this an SVD, which serves every λ, costs no more than Cholesky.
LARGEST_SVD_ENTRIES = 2**24  # Above this, more damping is cheaper than an SVD after Cholesky fails.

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
LEAST_DIAGONAL_DAMPING = 0.1  # The diagonal outside layers comes from one pass, and is noisy.

# The default search. A gain is the decrease over −⟨g, d⟩/2: 1 for Newton's step, 2 for a short one.

MAX_TRIALS = 80  # Enough halvings to cross the range of a float64.
ENOUGH_GAIN = 0.1  # Accepts the step.
GOOD_GAIN = 0.75  # Needs no second-order correction.
TIMID_GAIN = 1.2  # Shows that the step was needlessly short, so γ grows fourfold.
NOISE_IN_ROUNDING_UNITS = 8  # The error of a long sum.
MOST_BLIND_TRIALS = 3  # Trials too short for the loss to judge, before the search gives up.
MOST_CORRECTIONS = 8  # Each costs a closure call, and no new Jacobian.

# Mini-batches

MOMENTUM = 4.0  # Four fifths of each move are averaged, like an average of iterates.
HORIZON = 12  # The mean of earlier steps reaches back over about a twelfth of the run.
GROWTH = 1.25  # Doubling would have every other trial rejected.
MAX_BATCH_TRIALS = 12  # The next batch is a better use of time than more halvings.
TRUSTED_STEPS = 8  # After this many first trials pass, one step in as many is tested,
TRUSTED_SIZE = 10_000  # if the model is large enough for a forward pass to matter.
BATCH_DAMPING = (1.5, 0.6, 1.0, 0.25, 0.01, 64)  # Less damping fits noise.
LAYER_BALANCE = 1 / 3  # Without it, layers of little curvature grow without bound.
LONGEST_INTERVAL = 64  # Between measurements of B and H.
# Weights of running means. The curvature falls fast at first, so following it slowly warms up.
FACTOR_WEIGHT, CURVATURE_WEIGHT, STEP_WEIGHT = 0.6, 0.3, 0.05
SHORTEST_STRETCH, LEAST_CAP_SHARE = 25, 0.05  # For judging the run's progress against its noise.
CAP, SETTLING_STEPS = 0.22, 100  # ⟨Hd, d⟩ stays a small and shrinking share of the loss.
