"""Two least-squares problems with sparse Jacobians, read from the data folder.

PyTorch's default dtype must be float64.
"""

import bz2
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from examples.support.problems import data_folder

_TURN_COLUMN = 4  # Of a pose graph's edge: the measured change of heading.


class Lookup(NamedTuple):
    """Which row of one parameter tensor each measurement depends on."""

    parameter_index: int
    row_indices: Tensor  # (measurements,)


class SparseProblem(NamedTuple):
    """A least-squares problem in which each measurement depends on a few rows of the parameters.

    Attributes:
        parameters: The starting values. Each tensor has a row for each camera, point or pose.
        compute_residuals: Takes those tensors, and returns (measurements, residuals of each).
        lookups: The rows that the measurements depend on. Only SciPy is told of them.
        scipy_ftol: The `ftol` at which SciPy stops.
    """

    parameters: list[Tensor]
    compute_residuals: Callable[..., Tensor]
    lookups: list[Lookup]
    scipy_ftol: float


def bundle_adjustment() -> SparseProblem:
    """Return the problem of placing 49 cameras and 7,776 points so that they match the images.

    A camera has a rotation vector, a translation, a focal length and two coefficients of radial
    distortion. A residual is where it would see a point, minus where it did, in pixels.
    """
    path = data_folder() / "sparse/problem-49-7776-pre.txt.bz2"
    words = bz2.decompress(path.read_bytes()).split()
    camera_count, point_count, observation_count = map(int, words[:3])
    numbers = torch.tensor([float(word) for word in words[3:]])
    observations, first_cameras, first_points = numbers.split(
        [4 * observation_count, 9 * camera_count, 3 * point_count]
    )
    observations = observations.view(-1, 4)
    camera_indices, point_indices = observations[:, :2].long().T
    observed_pixels = observations[:, 2:]

    def compute_residuals(cameras: Tensor, points: Tensor) -> Tensor:
        """Map cameras, (cameras, 9), and points, (points, 3), to errors, (observations, 2)."""
        rotation, translation, focal_length, k1, k2 = cameras[camera_indices].split(
            [3, 3, 1, 1, 1], dim=1
        )
        position = points[point_indices]

        # Rodrigues' formula rotates each point into its camera's frame.
        angle = rotation.norm(dim=1, keepdim=True)
        cross = torch.linalg.cross(rotation, position)
        cosine_term = torch.linalg.cross(rotation, cross) * ((1 - angle.cos()) / angle**2)
        position = position + cross * (angle.sin() / angle) + cosine_term + translation

        projected = position[:, :2] / -position[:, 2:]  # The camera looks along −z.
        squared_radius = projected.square().sum(1, True)
        distortion = 1 + squared_radius * (k1 + k2 * squared_radius)
        return projected * (focal_length * distortion) - observed_pixels

    return SparseProblem(
        parameters=[first_cameras.view(-1, 9), first_points.view(-1, 3)],
        compute_residuals=compute_residuals,
        lookups=[Lookup(0, camera_indices), Lookup(1, point_indices)],
        scipy_ftol=1e-4,
    )


def _read_pose_graph() -> tuple[Tensor, Tensor]:
    """Return the poses, (poses, 3), and the edges, (edges, 11), of the Intel Research Lab.

    A pose is x, y and a heading. An edge has the indices of two poses, the second's measured pose
    in the frame of the first, and the upper triangle of that measurement's information matrix.
    """
    text = (data_folder() / "sparse/intel.g2o").read_text()
    poses = []
    edges = []
    for line in text.splitlines():
        kind, *fields = line.split()
        if kind == "VERTEX_SE2":
            poses.append([float(field) for field in fields[1:]])  # The first is its index.
        elif kind == "EDGE_SE2":
            edges.append([float(field) for field in fields])
    return torch.tensor(poses), torch.tensor(edges)


def _information_roots(upper_triangles: Tensor) -> Tensor:
    """Return the Cholesky factors, (edges, 3, 3), of symmetric matrices given as (edges, 6)."""
    upper = torch.zeros(len(upper_triangles), 3, 3)
    rows, columns = torch.triu_indices(3, 3)
    upper[:, rows, columns] = upper_triangles
    return torch.linalg.cholesky(upper + upper.triu(1).mT)


def pose_graph() -> SparseProblem:
    """Return the problem of finding a robot's poses in a plane from measured relative poses.

    A residual is an edge's relative pose minus the measured one, in the measured pose's frame,
    weighted by the root of the edge's information matrix.
    """
    first_poses, edges = _read_pose_graph()
    source_indices, target_indices = edges[:, :2].long().T
    information_roots = _information_roots(edges[:, 5:])
    # The measured offsets as x + iy, rotated into the measured pose's frame.
    rotations = torch.polar(torch.ones(()), -edges[:, _TURN_COLUMN])
    measured_offsets = torch.complex(edges[:, 2], edges[:, 3]) * rotations

    def compute_residuals(poses: Tensor) -> Tensor:
        """Map poses, (poses, 3), to weighted errors, (edges, 3)."""
        sources = poses[source_indices]
        dx, dy, turn = (poses[target_indices] - sources).T
        frame_angle = sources[:, 2] + edges[:, _TURN_COLUMN]
        cos = frame_angle.cos()
        sin = frame_angle.sin()
        turn_error = turn - edges[:, _TURN_COLUMN]
        x_error = cos * dx + sin * dy - measured_offsets.real
        y_error = cos * dy - sin * dx - measured_offsets.imag
        wrapped_turn_error = (turn_error + torch.pi).remainder(2 * torch.pi) - torch.pi
        errors = torch.stack([x_error, y_error, wrapped_turn_error], 1)
        return (errors[..., None] * information_roots).sum(1)

    return SparseProblem(
        parameters=[first_poses],
        compute_residuals=compute_residuals,
        lookups=[Lookup(0, source_indices), Lookup(0, target_indices)],
        scipy_ftol=1e-7,
    )
