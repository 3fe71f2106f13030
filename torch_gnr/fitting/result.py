"""What `curve_fit` returns."""

from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True, repr=False)
class FitResult:
    """The outcome of `curve_fit`, which unpacks into `values` and `covariance`.

    It holds tensors, or NumPy arrays if `f` ran in NumPy. In the shapes below, `...` stands for the
    dimensions of `ydata` before its last one, which a single fit does not have.

    Attributes:
        values: The fitted parameters, of shape (..., parameters).
        covariance: Their covariance matrix, of shape (..., parameters, parameters).
        errors: Their standard errors, of shape (..., parameters). They are infinite where the data
            do not determine a value.
        rss: The residual sum of squares, weighted by `sigma`, of shape (...). Under a robust `loss`
            it is twice SciPy's cost, and under "poisson" it is the deviance.
        status: "converged", "stalled" or "max_steps", in nested lists for many fits.
        converged: Whether the status is "converged", as a mask of shape (...).
        names: The parameters' names in `f`.
    """

    values: Any
    covariance: Any
    errors: Any
    rss: Any
    status: Any
    converged: Any
    names: tuple[str, ...]

    def __getitem__(self, index: int) -> Any:
        return (self.values, self.covariance)[index]

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        """Return a table of the parameters: their values, or medians and ranges over many fits."""
        values = torch.as_tensor(self.values).reshape(-1, len(self.names))
        errors = torch.as_tensor(self.errors).reshape(values.shape)
        rss = torch.as_tensor(self.rss)
        title = self.status
        width = max(len("parameter"), *map(len, self.names))
        columns = {"value": values[0], "error": errors[0]}
        if rss.ndim:
            title = f"{len(values)} fits, {int(self.converged.sum())} converged, median"
            columns = {"median": values.median(0).values, "error": errors.median(0).values}
            columns |= {"lowest": values.amin(0), "highest": values.amax(0)}
        rows = [("parameter", [f"{name:>13}" for name in columns])]
        rows += [(n, [f"{c[k]:13.6g}" for c in columns.values()]) for k, n in enumerate(self.names)]
        lines = [name.ljust(width) + "".join(cells) for name, cells in rows]
        return "\n".join([f"{title}: residual sum of squares {rss.median():.6g}", *lines])
