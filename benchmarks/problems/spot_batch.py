"""Many separate fits as one least-squares problem: Gaussian spots on 9 × 9 pixels.

A spot has five parameters: its height, x, y, width and floor. The parameters of all spots are
(spots, 5), and their photon counts (spots, 81). PyTorch's default dtype must be float64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

PIXELS = np.mgrid[:9, :9].reshape(2, -1).astype(float)  # Their coordinates, (2, 81).
FIRST_GUESS = (150.0, 4.0, 4.0, 1.5, 5.0)
_TYPICAL_SPOT = (200, 4, 4, 1.3, 10)
_PARAMETERS = 5


def spot_brightness(pixels: Any, *parameters: Any, exp: Callable[[Any], Any] = torch.exp) -> Any:
    """Return the expected count at each pixel. With `exp=np.exp`, it works on NumPy arrays."""
    height, x, y, width, floor = parameters
    return height * exp(((pixels[0] - x) ** 2 + (pixels[1] - y) ** 2) / (-2 * width**2)) + floor


def spot_residuals(counts: Tensor, parameters: Tensor) -> Tensor:
    """Return the expected minus the observed counts, (spots, 81)."""
    return spot_brightness(torch.from_numpy(PIXELS), *parameters.split(1, dim=1)) - counts


def spot_jacobians(counts: Tensor, parameters: Tensor) -> Tensor:
    """Return the Jacobian of each spot's residuals, (spots, 81, 5).

    The spots are independent, so one forward-mode pass gives the same column of all Jacobians.
    """
    tangents = torch.eye(_PARAMETERS)[:, None].expand(_PARAMETERS, *parameters.shape)
    residuals = partial(spot_residuals, counts)
    columns = [torch.func.jvp(residuals, (parameters,), (tangent,))[1] for tangent in tangents]
    return torch.stack(columns, dim=2)


def draw_spot_batch(spots: int) -> tuple[Tensor, Tensor]:
    """Return true parameters within a fifth of a typical spot's, and Poisson counts for them."""
    factors = torch.empty(spots, _PARAMETERS).uniform_(0.8, 1.2)
    true_parameters = torch.tensor(_TYPICAL_SPOT) * factors
    expected_counts = spot_residuals(torch.zeros(()), true_parameters)
    return true_parameters, torch.poisson(expected_counts)
