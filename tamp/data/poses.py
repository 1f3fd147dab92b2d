"""Sensor poses as 4x4 float64 matrices, and points moved by them."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.documents import read_json
from tamp.data.values import numbers

_DOUBTFUL_STRETCH = 0.01
_MAX_STRETCH = 0.2


def read_calibration(path: str | Path) -> Floats:
    """Read a lidar2world file.

    Args:
        path: JSON with `rotation` (3, 3) and `translation` (3,) in metres.

    Returns:
        (4, 4) `world_from_sensor` as it is written, which may be rounded; see `rigid`.
    """
    data = read_json(path)
    pose = np.eye(4)
    pose[:3, :3] = numbers(data, "rotation", path, counts=(9,)).reshape(3, 3)
    pose[:3, 3] = numbers(data, "translation", path, counts=(3,))
    check_rotation(pose, f"{path}: rotation")
    return pose


def check_rotation(pose: Floats, place: str) -> None:
    """Refuse a matrix that mirrors or clearly scales.

    Args:
        pose: (4, 4) as a file gives it.
        place: The file and the key, for messages.
    """
    stretch = np.abs(np.linalg.svd(pose[:3, :3], compute_uv=False) - 1).max()
    if stretch > _MAX_STRETCH:
        raise InputError(f"{place} is not a rotation matrix: it changes lengths by {stretch:.0%}")
    if np.linalg.det(pose[:3, :3]) < 0:
        raise InputError(f"{place} is not a rotation matrix: it mirrors (negative determinant)")
    if stretch > _DOUBTFUL_STRETCH:
        warn(f"{place} changes lengths by up to {stretch:.1%}; using the nearest true rotation")


def rigid(pose: Floats) -> Floats:
    """Make a pose rigid, as RCooper's converter does.

    Args:
        pose: (4, 4), possibly rounded.

    Returns:
        (4, 4) with the nearest true rotation.
    """
    left, _, right = np.linalg.svd(pose[:3, :3])
    result = pose.copy()
    result[:3, :3] = left @ right
    return result


def from_xzy_degrees(values: Floats) -> Floats:
    """Poses from RCooper's six numbers.

    Args:
        values: (..., 6): a position in metres, then degrees about the fixed x, z and y axes.

    Returns:
        (..., 4, 4) matrices.
    """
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


def move_points(points: NDArray[np.float32], target_from_source: Floats) -> NDArray[np.float32]:
    """Move points to another frame, in float32 arithmetic like OpenCOOD's.

    One unit in the last place can put a point in the next pillar. OpenCOOD leaves the order of
    the sum to its BLAS. This order is the same on every machine, and is MKL's on an AMD EPYC.

    Args:
        points: (N, 4) x, y, z in metres, and intensity.
        target_from_source: A (4, 4) transform.

    Returns:
        (N, 4) in the target frame.
    """
    moved = points.copy()
    x, y, z = np.ascontiguousarray(points[:, :3].T)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, row in enumerate(target_from_source[:3].astype(np.float32)):
            moved[:, axis] = (x * row[0] + z * row[2]) + (y * row[1] + row[3])
    return moved
