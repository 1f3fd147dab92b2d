"""A spinning LiDAR over flat ground and upright boxes. Each ray returns its nearest hit."""

import math

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats, Ints
from tamp._jit import jit

GROUND = -1
REACH_M = 35.0
_COLUMNS = 512
# Beams crowd towards the horizon, as on roadside units, so that far lanes are still covered.
_ELEVATIONS = -np.radians(np.geomspace(4.5, 50.0, 32))
_RANGE_NOISE_M = 0.02
_LOST_SHARE = 0.05


def scan(
    site_from_sensor: Floats, solids: Floats, random: np.random.Generator
) -> tuple[NDArray[np.float32], Ints]:
    """Cast one turn's rays from a (4, 4) pose at (M, 7) solids in the site's frame.

    Returns (N, 4) x, y, z, intensity in the sensor's frame, and (N,) the solid hit, or `GROUND`.
    """
    azimuths = (np.arange(_COLUMNS)[:, None] + random.random()) * (2 * math.pi / _COLUMNS)
    rays = np.empty((_COLUMNS, len(_ELEVATIONS), 3))
    rays[..., 0] = np.cos(azimuths) * np.cos(_ELEVATIONS)
    rays[..., 1] = np.sin(azimuths) * np.cos(_ELEVATIONS)
    rays[..., 2] = np.sin(_ELEVATIONS)
    ranges_m = np.empty(rays.shape[:2])
    hits = np.full(rays.shape[:2], GROUND, dtype=np.int64)
    origin = site_from_sensor[:3, 3].copy()
    _cast(origin, rays @ site_from_sensor[:3, :3].T, np.ascontiguousarray(solids), ranges_m, hits)

    kept = (ranges_m < REACH_M) & (random.random(ranges_m.shape) >= _LOST_SHARE)
    measured_m = ranges_m[kept] + random.normal(0.0, _RANGE_NOISE_M, int(kept.sum()))
    points = np.empty((len(measured_m), 4), dtype=np.float32)
    points[:, :3] = rays[kept] * measured_m[:, None]
    points[:, 3] = np.where(hits[kept] == GROUND, 0.2, 0.7) * (1 - measured_m / (2 * REACH_M))
    return points, hits[kept]


@jit
def _cast(origin: Floats, rays: Floats, solids: Floats, ranges_m: Floats, hits: Ints) -> None:
    """Fill `ranges_m` and `hits` for (column, beam, 3) unit rays, all of which point downward."""
    columns, beams = ranges_m.shape
    for column in range(columns):
        for beam in range(beams):
            ranges_m[column, beam] = -origin[2] / rays[column, beam, 2]
    for index in range(len(solids)):
        solid = solids[index]
        dx, dy, dz = origin[0] - solid[0], origin[1] - solid[1], origin[2] - solid[2]
        cos, sin = math.cos(solid[6]), math.sin(solid[6])
        start = (cos * dx + sin * dy, cos * dy - sin * dx, dz)
        radius_m = math.hypot(solid[3], solid[4]) / 2 + 0.5  # a tilted column is not quite upright
        for column in range(columns):
            across_m = dx * rays[column, 0, 1] - dy * rays[column, 0, 0]
            behind_m = dx * rays[column, 0, 0] + dy * rays[column, 0, 1]
            if abs(across_m) > radius_m or behind_m > radius_m:
                continue
            for beam in range(beams):
                x, y, z = rays[column, beam, 0], rays[column, beam, 1], rays[column, beam, 2]
                direction = (cos * x + sin * y, cos * y - sin * x, z)
                enter_m, leave_m = 0.0, ranges_m[column, beam]
                for axis in range(3):
                    pace = direction[axis] if direction[axis] != 0.0 else 1e-12
                    middle_m, half_m = -start[axis] / pace, solid[3 + axis] / (2 * abs(pace))
                    enter_m = max(enter_m, middle_m - half_m)
                    leave_m = min(leave_m, middle_m + half_m)
                if enter_m < leave_m:
                    ranges_m[column, beam] = enter_m
                    hits[column, beam] = index
