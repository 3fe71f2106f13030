"""When secant steps go first, and with which parts."""

from .. import tuning
from ..evaluation.point import Point
from ..options import Options
from ..penalties import CompositeTerm
from ..steppers.state import FullBatchState
from .plan import Plan, curvature_at
from .structure import Structure


def opens_with_secant(options: Options, start: Point, term: CompositeTerm | None) -> bool:
    """Secant steps cost next to nothing, so they go first unless Newton steps are known to win."""
    if options.fixes_curvature or term is not None:
        return options.curvature == "secant"
    structure, size = Structure(start), len(start.x)
    if structure.least_squares and size <= tuning.SMALL:
        return False
    fitted_network = structure.least_squares and structure.has_layers and not structure.affine
    tall = structure.affine and structure.outputs * size > tuning.LARGE_LINEAR_ENTRIES
    if not (fitted_network or tall) or (curvature := curvature_at(start, "auto")) is None:
        return True
    plan = Plan(options, curvature, term, FullBatchState(), structure)
    return not (plan.has_cheap_rows() if fitted_network else plan.large_linear_model() is not None)


def secant_moves(options: Options, steps: int) -> int:
    """How many moves one step may make. The first step cannot tell that it has all the data."""
    unsure = steps == 0 and options.stochastic is None
    single = options.curvature == "secant" or options.follows_paper or unsure
    return 1 if single else tuning.SECANT_MOVES


def secant_capacity(options: Options, start: Point) -> int:
    entries = start.count(lambda recording: [recording.tape.entries])[0]
    costly = entries >= max(
        tuning.COSTLY_GRAPH_ENTRIES, tuning.ENTRIES_PER_PARAMETER * len(start.x)
    )
    fitting = max(tuning.FEWEST_SECANT_PAIRS, tuning.SECANT_BYTES // (2 * start.x.nbytes))
    wanted = tuning.MOST_SECANT_PAIRS if costly else tuning.SECANT_PAIRS
    return options.history_size or min(wanted, fitting)


def secant_metric(options: Options, structure: Structure) -> str:
    if options.metric != "auto":
        return str(options.metric)
    return "kronecker" if structure.has_layers and structure.has_samples else "identity"
