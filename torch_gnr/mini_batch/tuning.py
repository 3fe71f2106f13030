"""The constants of this half. `python -m benchmarks ablations` shows what each rule is worth."""

# The step

LONG_SHARE = 0.8  # Of the running mean. It acts like an average of iterates, which cancels noise.
HORIZON = 12  # That mean reaches back over a twelfth of the run, and γ settles on the same clock.
FISHER_SHARE = 2.0  # κ over the usual λ. No batch then moves over three times as far as usual.
NORM_WEIGHT = 0.02  # Of the mean of ‖g‖* that sets κ. Steps then shrink as the gradient vanishes.
WEIGHT = 0.1  # Of a new value in the other running means.
OPPOSITION = 0.3  # Directions that oppose the last by a larger cosine come from overshooting.

# γ, as the change of a tensor's entries over their size

FIRST_GAMMA = 0.12  # For weights that are still random, and so have nothing to lose,
USUAL_ENTRIES = 2**16  # and less in a larger layer than this, as the root of its width.
CAUTIOUS_GAMMA = 0.004  # For all else: trained weights, positions, scalars.
LARGEST_GAMMA = 1.5  # This limit falls as 1/√t, so that noise cannot pile up.
LEAST_SIZE = 0.2  # For what starts from zero: of PyTorch's initial size, or of 1 for a vector.
GAIN = 0.5  # Of log γ in one step. It falls as 1/√t too.
MARGIN = 0.22  # The evidence that γ needs to hold its level. Without it, noise is fitted.
FLOOR_STEPS = 80  # The test is greedy, so γ has a floor. It falls as 1/√t from about this step.

# B and H

DENSE = 130  # Up to this width, a dense factor costs about as much as a low-rank one.
RANK = 32  # Directions that a wider factor keeps. The rest of its spectrum is nearly flat.
DAMPING = 0.5  # Of a factor's mean diagonal. Less would fit the noise of rare inputs,
HELD_DAMPING = 0.002  # but for the rows of a table that weight decay holds.
WEAK_LEVEL = 0.1  # Correlations with smaller eigenvalues than this are treated alike.
STIFF_SHARE = 0.006  # A direction with over this share of a factor's trace is stiff.
LARGEST_INPUT = 5.0  # Inputs that are this far from the mean square are taken to have other units.
LONGEST_INTERVAL = 64  # Steps between two inversions of the factors, or two looks at the graph.
STACK_ENTRIES = 2**19  # A larger stack of layers falls out of the cache.

# With a closure

BOLDNESS = 3.0  # Trials let a new network start with this multiple of γ. It falls as 1/t.
MAX_TRIALS = 12  # The next batch is a better use of time than more halvings.
