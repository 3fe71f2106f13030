"""Probes for a lower point where the gradient shows no descent: on a crest, a saddle or a plateau.

They run before a point x is called converged. A probe is one call of the closure. All vectors are
flat, with the shape (parameters,).
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...numerics import Noise, upcast
from .. import tuning
from ..curvatures.base import CurvatureAtPoint
from ..objective import Point

_LAST_DIGITS_IN_ROUNDING_UNITS = 2  # A relative change of x that is sure to survive rounding.
_ORTHOGONALISATION_PASSES = 2  # A second pass of Gram-Schmidt removes the first one's rounding.


class Surroundings:
    """The neighbourhood of a point at which every search has failed.

    Building it calls the closure a few times, to measure the noise.

    Attributes:
        noise: How much the objective changes if only the last digits of the parameters do.
        least_gain: The smallest decrease that is clearly more than that noise.
        is_flat: Whether the objective is constant nearby. It is true until `find_lower_point` has
            seen otherwise.
    """

    def __init__(self, start: Point) -> None:
        x = start.x
        self._start = start
        self._penalty = start.objective.composite_term
        self._random = Noise(0, x)
        self._value = start.full_value
        # Probes move each entry relative to its magnitude. A zero takes the largest, or else 1.
        self._magnitudes = torch.where(x != 0, x.abs(), x.abs().max().clamp(min=1))

        self.is_flat = True
        self.noise = self._measure_noise()
        self.least_gain = tuning.NOISE_IN_ROUNDING_UNITS * self.noise
        self._clear_rise = max(self.least_gain, tuning.CLEAR_RISE * abs(self._value))

    def find_lower_point(
        self, hessian: CurvatureAtPoint | None, is_only_for_plateau: bool
    ) -> Point | None:
        """Return a point with a clearly lower objective, or None if the probes find none.

        They go along the least curved direction of the `hessian`, if there is one, then towards
        zero, and then in a random direction. If `is_only_for_plateau`, they only go towards zero,
        which finds the way off a plateau.
        """
        x = self._start.x
        if is_only_for_plateau:
            return self._probe_by_shrinking(x)

        if hessian is not None:
            least_curvature, direction = self._least_curved_direction(hessian)
            if self._is_clear_minimum(least_curvature):
                self.is_flat = False
                return None
            point = self._probe_along(direction)
            if point is not None:
                return point

        random_direction = self._magnitudes * self._random.signs(len(x))
        self.is_flat = self._is_flat_along(random_direction)

        parts_to_shrink = [x]
        if 1 < len(x) <= tuning.TINY_PROBLEM_SIZE:
            # So few entries can also be shrunk one at a time.
            parts_to_shrink.extend(x.diag())
        for part in parts_to_shrink:
            if not part.any():
                continue
            point = self._probe_by_shrinking(part)
            if point is not None:
                return point
        return self._probe_along(random_direction)

    def _probe(self, x: Tensor) -> tuple[Point, float]:
        """Evaluate the objective at the feasible point nearest to x.

        Return that point and the change from the start, which is +∞ if it is not finite.
        """
        objective = self._start.objective
        if self._penalty is None:
            feasible = objective.layout.rounded(x)
        else:
            feasible = self._penalty.project(x)
        point = objective.evaluate_at(feasible)
        change = point.full_value - self._value
        if not math.isfinite(change):
            return point, math.inf
        return point, change

    def _absolute_change_at(self, x: Tensor) -> float:
        """Return how far the objective at x is from that at the start. No graph is kept."""
        _, change = self._probe(x)
        return abs(change)

    def _measure_noise(self) -> float:
        """Return the most that random last digits change the objective, or one rounding error."""
        objective = self._start.objective
        x = self._start.x
        noise = objective.epsilon * abs(self._value)
        last_digits = _LAST_DIGITS_IN_ROUNDING_UNITS * objective.layout.epsilon * x
        for _ in range(tuning.NOISE_PROBES):
            change = self._absolute_change_at(x + last_digits * self._random.signs(len(x)))
            if change < math.inf:
                noise = max(noise, change)
        return noise

    def _is_flat_along(self, direction: Tensor) -> bool:
        """Tell whether a short move to either side leaves the objective within its noise."""
        x = self._start.x
        return all(
            self._absolute_change_at(x + sign * tuning.FLAT_RADIUS * direction) <= self.least_gain
            for sign in (1, -1)
        )

    def _first_lower(self, candidates: Iterator[Tensor]) -> Point | None:
        """Return the first candidate that is lower, unless one before it is clearly higher."""
        for x in candidates:
            point, change = self._probe(x)
            if change < -self.least_gain and point.gradient.isfinite().all():
                return point
            if change > self._clear_rise:
                break
        return None

    def _probe_along(self, direction: Tensor) -> Point | None:
        """Look for a lower point ever further along a direction, and then along its opposite."""
        x = self._start.x
        for ray in (direction, -direction):
            point = self._first_lower(x + length * ray for length in tuning.PROBE_LENGTHS)
            if point is not None:
                return point
        return None

    def _probe_by_shrinking(self, part: Tensor) -> Point | None:
        """Look for a lower point by shrinking a part of x to zero: all of it, or one entry.

        Saturated sigmoids and vanished exponentials come back to life as parameters shrink.
        """
        x = self._start.x
        shares = (*tuning.SHRINKING_PROBE_SHARES, 0.0)
        return self._first_lower(x - part + share * part for share in shares)

    def _least_curved_direction(self, hessian: CurvatureAtPoint) -> tuple[float, Tensor]:
        """Estimate the Hessian's lowest eigenvalue and its eigenvector, by the Lanczos method.

        Each entry is measured against its own magnitude. The value is lowered by its rounding
        error, and the vector is in the parameters' own units.
        """
        basis, products = self._lanczos_basis(hessian)
        projected = upcast((basis @ products.T).cpu()).nan_to_num(0, 0, 0)
        eigenvalues, eigenvectors = torch.linalg.eigh(projected)
        lowest = float(eigenvalues[0])
        highest = float(eigenvalues[-1])
        epsilon = self._start.objective.epsilon
        rounding_error = tuning.NOISE_IN_ROUNDING_UNITS * epsilon * abs(highest)
        coefficients = eigenvectors[:, 0].to(basis.dtype).to(basis.device)
        return lowest - rounding_error, self._magnitudes * (coefficients @ basis)

    def _lanczos_basis(self, hessian: CurvatureAtPoint) -> tuple[Tensor, Tensor]:
        """Return an orthonormal basis of a Krylov space of DHD, and DHD times each of its vectors.

        H is the Hessian, and D the diagonal matrix of the magnitudes. Both results have the shape
        (vectors, parameters).
        """
        magnitudes = self._magnitudes
        v = self._random.uniform(len(magnitudes)) - 0.5
        basis = [v / v.norm()]
        products = [magnitudes * hessian.product(magnitudes * v / v.norm())]
        while len(basis) < min(len(v), tuning.LANCZOS_STEPS):
            stacked_basis = torch.stack(basis)
            v = products[-1] / products[-1].abs().max()
            for _ in range(_ORTHOGONALISATION_PASSES):
                v = v - (stacked_basis @ v) @ stacked_basis
            length = float(v.norm())
            if not length > torch.finfo(v.dtype).eps:
                break  # The Krylov space has no further direction.
            basis.append(v / length)
            products.append(magnitudes * hessian.product(magnitudes * basis[-1]))
        return torch.stack(basis), torch.stack(products)

    def _is_clear_minimum(self, least_curvature: float) -> bool:
        """Tell whether the Hessian shows a clear rise in every direction."""
        has_seen_every_direction = len(self._magnitudes) <= tuning.LANCZOS_STEPS
        return has_seen_every_direction and least_curvature / 2 > self._clear_rise
