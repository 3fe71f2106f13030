"""The constants of this half, with their reasons."""

# The step. `python -m benchmarks ablations` shows what each rule is worth.

MOMENTUM = 0.8  # The short mean damps the oscillation across a narrow valley.
LONG_SHARE = 0.7  # Of each step. It acts like an average of iterates, which cancels noise.
HORIZON = 20  # The long mean reaches back over about a twentieth of the run,
LEAST_WEIGHT = 1e-3  # and at most a thousand steps, so that a drifting objective is followed.
FISHER_SHARE = 2.0  # κ over the usual λ. No batch then moves over three times as far as usual.
NORM_WEIGHT = 0.02  # Of the mean of ‖g‖* that sets κ. Steps then shrink as the gradient vanishes.
WARM_UP_STEPS = 2  # The first B has seen one batch.

# γ. It is the change of a layer's entries, relative to their size.

FIRST_GAMMA, USUAL_SIZE = 0.15, 1e5  # For a model with this many parameters.
GAMMA_POWER = 0.66  # The changes of more parameters add up to more, so each must be smaller.
LARGEST_FIRST_GAMMA = 0.12  # Larger first steps saturate units, which does lasting harm.
FLOOR_STEPS = 80  # The test is greedy, so γ has a floor. It falls as 1/√t from about this step.
CATCH_UP = 1.1  # γ rises to a floor by this factor a step.
LEAST_GROWTH = 1e-3  # Of γ over its first value, so that it can recover.
# The limit on γ falls as 1/√t, so that noise cannot pile up.
LARGEST_GAMMA, SETTLING_STEPS = 1.5, 20
NEEDED_EVIDENCE = 0.15  # To keep γ up. Fitting noise shows a faint slope too.
NOISE_POWER = 4  # A gradient that has lost a third of its length is seldom mostly noise.
CONFIRMED_SHARE = 0.05  # In noise, other batches must confirm this much of a step's own gain,
NOISY_FALL = 2.5  # and the floor falls this much faster, or a long run would fit the noise.
GAIN = 0.5  # Of log γ in one step.
GAIN_STEPS, LEAST_GAIN = 10, 0.02  # It falls as evidence adds up, but never freezes γ.
FIRST_SLOPES = 8  # Earlier slopes raise γ less: they have little to be judged against.
SLOPE_WEIGHT = 0.1  # Of the running size of the slope, against which it is judged.
SCHEDULED_FALL = 0.1  # The test is greedy, and a schedule will remove the noise that it sees.
SIZE_POWER = 0.5  # How far a step follows the growth of its layer.
LEAST_SIZE = 0.1  # Of PyTorch's initial size, for a weight that starts from zero.
VECTOR_SHARE, LEAST_VECTOR_SIZE = 0.3, 0.1  # Gains start at one, and biases at zero.

# B

DENSE_COLUMNS = 130  # Up to here, a dense factor costs about as much as a low-rank one,
DENSE_KERNEL_COLUMNS = 400  # or here for a convolution, whose gradient costs far more.
RANK = 32  # Directions that a wider factor keeps. The rest of its spectrum is nearly flat.
FACTOR_DAMPING = 0.1  # Of the correlations. Less would fit the noise of weak directions,
RARE_DAMPING = 0.03  # and this, of the mean diagonal, that of rare rows and inputs.
USUAL_DENSITY = 0.9  # An input that is present in this share of the batches is not rare,
LARGEST_INPUT = 5.0  # Of the mean diagonal. A bias beside small inputs would limit every step.
SMALLEST_INPUT = 0.2  # so below this share of the mean diagonal it must be in other units.
FACTOR_WEIGHT = 0.1  # Of a new measurement in the running factors.
FIRST_MEASUREMENTS = 8  # Steps that all measure them.
# Later the interval is this share of the run so far, between a shortest and a longest one.
MEASUREMENTS, REFRESHES = (32, 4, 8), (4, 16, 64)
STACK_ENTRIES = 2**19  # A larger stack of layers falls out of the cache.

# With a closure

MAX_TRIALS = 12  # The next batch is a better use of time than more halvings.
NOISE_IN_ROUNDING_UNITS = 8  # The error of a long sum.
