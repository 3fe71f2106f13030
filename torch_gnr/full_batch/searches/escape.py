"""Looks for descent where the gradient shows none: on a ridge, a saddle or a plateau."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...numerics import Noise, widest
from .. import tuning
from ..curvatures.base import CurvatureAtPoint
from ..objective import Point


class Surroundings:
    """Probes around a point at which every search has failed. Its last digits show its `noise`."""

    def __init__(self, start: Point) -> None:
        self._start, self._term, self._random = start, start.objective.term, Noise(0, start.x)
        self._value, x = start.whole, start.x
        self._sizes = torch.where(x != 0, x.abs(), x.abs().max().clamp(min=1))
        self.noise, self.is_flat = start.objective.epsilon * abs(self._value), True
        last_digits = 2 * start.objective.layout.epsilon * x
        for _ in range(tuning.NOISE_PROBES):
            change = abs(self._probe(x + last_digits * self._random.signs(len(x)))[1])
            self.noise = max(self.noise, change if change < math.inf else 0.0)
        self.least_gain = tuning.NOISE_IN_ROUNDING_UNITS * self.noise
        self._clear_rise = max(self.least_gain, tuning.CLEAR_RISE * abs(self._value))

    def _probe(self, x: Tensor) -> tuple[Point, float]:
        objective = self._start.objective
        point = objective.at(self._term.project(x) if self._term else objective.layout.rounded(x))
        change = point.whole - self._value
        return point, change if math.isfinite(change) else math.inf

    def _first_response(self, candidates: Iterator[Tensor]) -> Point | None:
        """The first candidate that is lower, unless one before it is clearly higher."""
        for x in candidates:
            point, change = self._probe(x)
            if change < -self.least_gain and point.gradient.isfinite().all():
                return point
            if change > self._clear_rise:
                break
        return None

    def _along(self, direction: Tensor) -> Point | None:
        x = self._start.x
        for ray in (direction, -direction):
            if point := self._first_response(x + t * ray for t in tuning.PROBE_LENGTHS):
                return point
        return None

    def _shrunk(self, part: Tensor) -> Point | None:
        """Saturated sigmoids and vanished exponentials come back to life as parameters shrink."""
        x, shares = self._start.x, (*tuning.PROBE_SHARES, 0.0)
        return self._first_response(x - part + share * part for share in shares)

    def _least_curved(self, hessian: CurvatureAtPoint) -> tuple[float, Tensor]:
        """Return the lowest Ritz value and vector, with each entry measured against its size."""
        sizes, v = self._sizes, self._random.uniform(len(self._sizes)) - 0.5
        basis, images = [v / v.norm()], [sizes * hessian.product(sizes * v / v.norm())]
        while len(basis) < min(len(v), tuning.LANCZOS_STEPS):
            known, v = torch.stack(basis), images[-1] / images[-1].abs().max()
            for _ in range(2):
                v = v - (known @ v) @ known
            if not (length := float(v.norm())) > torch.finfo(v.dtype).eps:
                break
            basis.append(v / length)
            images.append(sizes * hessian.product(sizes * basis[-1]))
        known = torch.stack(basis)
        projected = widest((known @ torch.stack(images).T).cpu()).nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(projected)
        lowest, highest = float(values[0]), float(values[-1])
        rounding = tuning.NOISE_IN_ROUNDING_UNITS * self._start.objective.epsilon * abs(highest)
        return lowest - rounding, sizes * (vectors[:, 0].to(v.dtype).to(v.device) @ known)

    def _is_clear_minimum(self, least_curvature: float) -> bool:
        """Tell whether the Hessian shows a clear rise in every direction."""
        is_complete = len(self._sizes) <= tuning.LANCZOS_STEPS
        return is_complete and least_curvature / 2 > self._clear_rise

    def lower_point(self, hessian: CurvatureAtPoint | None, brief: bool) -> Point | None:
        """A `brief` look is for a plateau alone."""
        x = self._start.x
        if brief:
            return self._shrunk(x)
        if hessian is not None:
            curvature, direction = self._least_curved(hessian)
            if self._is_clear_minimum(curvature):
                self.is_flat = False
                return None
            if point := self._along(direction):
                return point
        ray = self._sizes * self._random.signs(len(x))
        nearby = (abs(self._probe(x + t * tuning.FLAT_RADIUS * ray)[1]) for t in (1, -1))
        self.is_flat = all(change <= self.least_gain for change in nearby)
        parts = [x, *(x.diag() if 1 < len(x) <= tuning.TINY else ())]
        found = (self._shrunk(part) for part in parts if part.any())
        return next(filter(None, found), None) or self._along(ray)
