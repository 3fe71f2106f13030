"""The constants of this half. `python -m benchmarks ablations` shows what each rule is worth."""

# The step

LONG_SHARE = 0.8  # Of the running mean. It acts like an average of iterates, and cancels noise.
HORIZON = 12  # That mean reaches back over a twelfth of the run, and γ settles on the same clock.
FISHER_SHARE = 2.0  # κ over the usual λ. No batch then moves over three times as far as usual.
WEIGHT = 0.1  # Of a new value in the other running means. Slow ones take its square.
OPPOSITION = 0.3  # Directions that oppose the last by a larger cosine come from overshooting.

# γ, as the change of a tensor's entries over their size

FIRST_GAMMA = 0.13  # For weights that are still random, and so have nothing to lose,
USUAL_ENTRIES = 2**18  # and less in a larger layer than this, as the root of its width.
CAUTIOUS_GAMMA = 0.004  # For trained weights, positions and scalars. It falls as that width itself.
LARGEST_GAMMA = 0.6  # This limit falls as 1/√t, for a slope that never ends, as under a clamp.
LEAST_SIZE = 0.2  # For what starts from zero: of PyTorch's initial size, or of 1 for a vector.
GAIN = 0.55  # Of log γ in one step. It falls as 1/√t too.
MARGIN = 0.3  # The evidence that γ needs to hold its level. Without it, noise is fitted.
FLOOR_STEPS = 45  # The test is greedy, so γ has a floor. It falls as 1/√t from about this step.
SCHEDULED_FLOOR = 1.4  # Over the first γ, while a schedule does the warming up and the annealing.

# B and H

FACTOR_WEIGHT = 0.25  # The least of a new measurement. They are rare, so old ones are stale.
RANK = 32  # Directions that a wide factor keeps. The rest of its spectrum is nearly flat.
DAMPING = 1.0  # Of a factor's mean diagonal. Less would fit the noise of rare inputs,
HELD_DAMPING = 0.001  # but for rows that weight decay holds. They may gain thirtyfold, as in Adam.
WEAK_LEVEL = 0.15  # The damping of the correlations is this,
STIFF_SHARE = 0.006  # and this share of their trace. Only stiffer directions are taken out.
GRADIENT_POWER = 0.85  # Of the inverse. A batch's gradient overstates the stiff directions.
LARGEST_INPUT = 30.0  # Inputs that are this far over the mean square must have other units.
LONGEST_INTERVAL = 64  # Steps between two inversions of the factors, or two looks at the graph.

# With a closure

BOLDNESS = 1.8  # Trials let a new network start with this multiple of γ,
BOLD_STEPS = 110  # which falls as 1/t² from about this step.
