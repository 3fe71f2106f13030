"""Warns of unusable derivatives, fits that did not converge, and undetermined parameters."""

import itertools
import warnings

from .answers import CONVERGED, STATUSES, Answers
from .linearised import Task
from .scipy_options import warning_class


def warn_of_doubts(task: Task, answers: Answers, names: tuple[str, ...]) -> None:
    """Issue one warning for each kind of trouble, at the line that called `curve_fit`."""
    problem = task.problem
    messages = []
    if any(task.derivatives.distrusted):
        listed = ", ".join(itertools.compress(names, task.derivatives.distrusted))
        messages.append(
            f"The derivative by {listed} is NaN, missing or wrong, so differences are used for it. "
            "The fit holds, and is only slower."
        )
    for code in sorted({*answers.statuses.tolist()} - {CONVERGED}):
        where = problem.which(answers.statuses == code)
        messages.append(f"The run ended as {STATUSES[code]!r}{where}. Try another p0, or bounds.")
    is_unknown = answers.covariance.diagonal(0, 1, 2).isinf()
    if is_unknown.any():
        listed = ", ".join(itertools.compress(names, is_unknown.any(0)))
        messages.append(
            f"The data do not determine {listed}{problem.which(is_unknown.any(1))}. The standard "
            "error is infinite. Fix a parameter, add data, or try another p0."
        )
    for message in messages:
        warnings.warn(message, warning_class(), stacklevel=3)
