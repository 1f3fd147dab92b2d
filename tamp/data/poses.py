"""Sensor poses as 4x4 float64 matrices, and points moved by them."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tamp._errors import InputError, warn
from tamp._files.documents import read_json
from tamp.data.values import numbers

_DOUBTFUL_STRETCH = 0.01
_MAX_STRETCH = 0.2


def read_calibration(path: str | Path) -> NDArray[np.float64]:
    """`world_from_sensor` as a lidar2world file writes it; see `rigid`."""
    data = read_json(path)
    pose = np.eye(4)
    pose[:3, :3] = numbers(data, "rotation", path, counts=(9,)).reshape(3, 3)
    pose[:3, 3] = numbers(data, "translation", path, counts=(3,))
    check_rotation(pose, f"{path}: rotation")
    return pose


def check_rotation(pose: NDArray[np.float64], place: str) -> None:
    """Refuse a matrix that mirrors or clearly scales."""
    stretch = np.abs(np.linalg.svd(pose[:3, :3], compute_uv=False) - 1).max()
    if stretch > _MAX_STRETCH:
        raise InputError(f"{place} is not a rotation matrix: it changes lengths by {stretch:.0%}")
    if np.linalg.det(pose[:3, :3]) < 0:
        raise InputError(f"{place} is not a rotation matrix: it mirrors (negative determinant)")
    if stretch > _DOUBTFUL_STRETCH:
        warn(f"{place} changes lengths by up to {stretch:.1%}; using the nearest true rotation")


def rigid(pose: NDArray[np.float64]) -> NDArray[np.float64]:
    """The pose with the nearest true rotation, as RCooper's converter stores it."""
    left, _, right = np.linalg.svd(pose[:3, :3])
    result = pose.copy()
    result[:3, :3] = left @ right
    return result


def from_xzy_degrees(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """(..., 4, 4) poses from (..., 6) rows: a position, then turns about the fixed x, z and y."""
    pose = np.broadcast_to(np.eye(4), (*values.shape[:-1], 4, 4)).copy()
    for column, (first, second) in enumerate([(1, 2), (0, 1), (2, 0)], start=3):
        angle = np.radians(values[..., column])
        turn = np.broadcast_to(np.eye(4), pose.shape).copy()
        turn[..., first, first] = turn[..., second, second] = np.cos(angle)
        turn[..., second, first] = np.sin(angle)
        turn[..., first, second] = -np.sin(angle)
        pose = turn @ pose
    pose[..., :3, 3] = values[..., :3]
    return pose


def move_points(
    points: NDArray[np.float32], target_from_source: NDArray[np.float64]
) -> NDArray[np.float32]:
    """(N, 4) points in the target frame, in float32 arithmetic like OpenCOOD's.

    One unit in the last place can put a point in the next pillar. OpenCOOD leaves the order of
    the sum to its BLAS. This order is the same on every machine, and is MKL's on an AMD EPYC.
    """
    moved = points.copy()
    x, y, z = np.ascontiguousarray(points[:, :3].T)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, row in enumerate(target_from_source[:3].astype(np.float32)):
            moved[:, axis] = (x * row[0] + z * row[2]) + (y * row[1] + row[3])
    return moved
