"""Least squares with structure: many separate fits, and two sparse problems, in float64."""

import bz2
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.optimize import least_squares, leastsq
from scipy.sparse import csr_array
from torch import Tensor
from torchimize.functions import lsq_gna_parallel

from benchmarks.support.measuring import Result, in_parallel, spread, time_to, timed_curve
from examples.support.problems import data_folder
from torch_gnr import GradRegNewton, curve_fit

_SPOTS, _START = 10_000, (150.0, 4.0, 4.0, 1.5, 5.0)
_PIXELS = np.mgrid[:9, :9].reshape(2, -1).astype(float)
Look = Callable[[Tensor], None]  # Takes the parameters so far.


def _spot(pixels: Tensor, *p: Tensor, exp: Callable[[Tensor], Tensor] = torch.exp) -> Tensor:
    height, x, y, width, floor = p
    return height * exp(((pixels[0] - x) ** 2 + (pixels[1] - y) ** 2) / (-2 * width**2)) + floor


def _misses(counts: Tensor, p: Tensor) -> Tensor:
    return _spot(torch.from_numpy(_PIXELS), *p.split(1, 1)) - counts


def _jacobians(counts: Tensor, p: Tensor) -> Tensor:
    units = torch.eye(5)[:, None].expand(5, *p.shape)
    return torch.stack([torch.func.jvp(partial(_misses, counts), (p,), (u,))[1] for u in units], 2)


def _ours(counts: Tensor, p: Tensor, look: Look) -> None:
    optimizer, loss = GradRegNewton([p.requires_grad_()]), lambda: _misses(counts, p).square().sum()
    optimizer.minimize(loss, callback=lambda _: look(p.detach()), progress=False)


def _curve_fit(counts: Tensor, p: Tensor, look: Look) -> None:
    look(curve_fit(_spot, _PIXELS, counts, _START, progress=False).values)


def _by_hand(counts: Tensor, p: Tensor, look: Look) -> None:
    weights, misses = torch.full((len(p),), 1e-3), _misses(counts, p)
    for _ in range(30):
        j = _jacobians(counts, p)
        normal = j.mT @ j
        normal.diagonal(0, 1, 2).mul_(1 + weights[:, None])
        tried = p - torch.linalg.solve(normal, (misses[:, None] @ j)[:, 0])
        new = _misses(counts, tried)
        kept = new.norm(dim=1) < misses.norm(dim=1)
        p, misses = tried.where(kept[:, None], p), new.where(kept[:, None], misses)
        weights = (weights / 10).where(kept, weights * 10)
        look(p)


def _torchimize(counts: Tensor, p: Tensor, look: Look) -> None:
    """Its Gauss-Newton method. Its Levenberg-Marquardt one stalls here, whatever the damping."""

    def jacobians(p: Tensor) -> Tensor:
        look(p)
        return _jacobians(counts, p)[:, None]

    lsq_gna_parallel(p, lambda p: _misses(counts, p)[:, None], jacobians, ftol=0, l=1, max_iter=30)


def _scipy_loop(counts: Tensor, p: Tensor, look: Look) -> None:
    def misses(v: np.ndarray, row: np.ndarray) -> np.ndarray:
        return _spot(_PIXELS, *v, exp=np.exp) - row

    look(torch.tensor(np.array([leastsq(misses, _START, row)[0] for row in counts.numpy()])))


_FITTERS = {"ours": _ours, "ours, curve_fit": _curve_fit, "Levenberg-Marquardt by hand": _by_hand}
_FITTERS |= {"torchimize": _torchimize, "a loop over SciPy's leastsq": _scipy_loop}


def _spot_times(seed: int) -> list[float]:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(seed)
    truth = torch.tensor([200, 4, 4, 1.3, 10]) * torch.empty(_SPOTS, 5).uniform_(0.8, 1.2)
    counts, start = torch.poisson(_misses(torch.zeros(()), truth)), torch.tensor([_START] * _SPOTS)
    _jacobians(counts[:2], start[:2])  # One-time imports are not timed.
    least, latest = (
        curve_fit(_spot, _PIXELS, counts, truth, progress=False).rss.sum(),
        start.clone(),
    )

    def seconds(fitter: Callable[[Tensor, Tensor, Look], None]) -> float:
        def run(look: Callable[[], None]) -> None:
            fitter(counts, start.clone(), lambda p: [latest.copy_(p), look()][1])

        excess = lambda: float(_misses(counts, latest).square().sum() / least - 1)  # noqa: E731
        return time_to([timed_curve(run, excess, 1e-7, 100)], 1e-7)

    return [*map(seconds, _FITTERS.values())]


def many_fits(seeds: int) -> Result:
    """Gaussian spots on 9 × 9 pixels, until the sum of squares is within 10⁻⁷ of its least."""
    times = list(zip(*in_parallel(_spot_times, range(seeds)), strict=True))
    result, ours = Result(), statistics.median(times[0])
    for name, own in zip(_FITTERS, times, strict=True):
        ratio = ours / statistics.median(own)
        result.rows.append({"fitter": name, "seconds": spread(own), "ours ÷ this": ratio})
    return result


Sparse = tuple[list[Tensor], Callable[..., Tensor], list[tuple[int, Tensor]], float]
"""Tables of parameters, rows of residuals, the table and row of each use, and SciPy's `ftol`."""


def _bundle_adjustment() -> Sparse:
    words = bz2.decompress(
        (data_folder() / "sparse/problem-49-7776-pre.txt.bz2").read_bytes()
    ).split()
    cameras, points, count = map(int, words[:3])
    rest = torch.tensor([*map(float, words[3:])])
    seen, lenses, places = rest.split([4 * count, 9 * cameras, 3 * points])
    (camera, point), pixels = seen.view(-1, 4)[:, :2].long().T, seen.view(-1, 4)[:, 2:]

    def residuals(lenses: Tensor, places: Tensor) -> Tensor:
        turn, shift, focus, first, second = lenses[camera].split([3, 3, 1, 1, 1], 1)
        x, angle = places[point], turn.norm(dim=1, keepdim=True)
        across = torch.linalg.cross(turn, x)
        bend = torch.linalg.cross(turn, across) * ((1 - angle.cos()) / angle**2)
        x = x + across * (angle.sin() / angle) + bend + shift
        square = (plane := x[:, :2] / -x[:, 2:]).square().sum(1, True)
        return plane * (focus * (1 + square * (first + second * square))) - pixels

    return [lenses.view(-1, 9), places.view(-1, 3)], residuals, [(0, camera), (1, point)], 1e-4


def _pose_graph() -> Sparse:
    rows = [line.split() for line in (data_folder() / "sparse/intel.g2o").read_text().splitlines()]
    poses = torch.tensor([[*map(float, row[2:])] for row in rows if row[0] == "VERTEX_SE2"])
    links = torch.tensor([[*map(float, row[1:])] for row in rows if row[0] == "EDGE_SE2"])
    (here, there), information = links[:, :2].long().T, torch.zeros(len(links), 3, 3)
    information[:, *torch.triu_indices(3, 3)] = links[:, 5:]
    roots = torch.linalg.cholesky(information + information.triu(1).mT)
    expected = torch.complex(links[:, 2], links[:, 3]) * torch.polar(torch.ones(()), -links[:, 4])

    def residuals(poses: Tensor) -> Tensor:
        origin = poses[here]
        (x, y, turn), angle = (poses[there] - origin).T, origin[:, 2] + links[:, 4]
        cos, sin, turn = angle.cos(), angle.sin(), turn - links[:, 4]
        errors = cos * x + sin * y - expected.real, cos * y - sin * x - expected.imag
        wrapped = (turn + torch.pi).remainder(2 * torch.pi) - torch.pi
        return (torch.stack([*errors, wrapped], 1)[..., None] * roots).sum(1)

    return [poses], residuals, [(0, here), (0, there)], 1e-7


def _sparse_times(make: Callable[[], Sparse]) -> dict[str, float]:
    """Each is timed until it is within 10⁻⁶ of the value at which SciPy stops."""
    torch.set_default_dtype(torch.float64)
    tables, residuals, uses, tolerance = make()
    sizes, curve = [table.numel() for table in tables], []
    places = [
        p.view_as(t) for p, t in zip(torch.arange(sum(sizes)).split(sizes), tables, strict=True)
    ]
    columns = torch.cat([places[k][rows] for k, rows in uses], 1)
    columns = columns.repeat_interleave(residuals(*tables).shape[1], 0).numpy()
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    pattern = csr_array((np.ones(columns.size), columns.ravel(), starts))

    def flat(v: np.ndarray) -> np.ndarray:
        parts = zip(torch.from_numpy(v).split(sizes), tables, strict=True)
        found = residuals(*(part.view_as(table) for part, table in parts)).flatten().numpy()
        curve.append((time.process_time() - origin, float(found @ found)))
        return found

    start, origin = torch.cat([table.flatten() for table in tables]).numpy(), time.process_time()
    peer = least_squares(flat, start, jac_sparsity=pattern, x_scale="jac", ftol=tolerance)
    target, loss = 2 * peer.cost * (1 + 1e-6), lambda: residuals(*tables).square().sum()
    optimizer = GradRegNewton(tables := [table.clone().requires_grad_() for table in tables])

    def run(look: Callable[[], None]) -> None:
        optimizer.minimize(loss, callback=lambda _: look(), progress=False)

    ours = time_to([timed_curve(run, lambda: optimizer.last_step.loss_after, target, 100)], target)
    theirs = time_to([curve], target)
    row = {"variables": sum(sizes), "ours, s": ours, "SciPy, s": theirs}
    return row | {"ours ÷ SciPy": ours / theirs}


def sparse_fits(seeds: int) -> Result:
    """The problems have no randomness, so each runs once."""
    problems = {"bundle adjustment": _bundle_adjustment, "pose graph": _pose_graph}
    rows = in_parallel(_sparse_times, problems.values())
    return Result([{"problem": name, **row} for name, row in zip(problems, rows, strict=True)])
