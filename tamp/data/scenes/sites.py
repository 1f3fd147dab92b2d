"""The simulated places: their lanes, signal phases, sensor poles and street furniture.

A site's frame has its origin on the ground in the middle of the site, z up. Traffic keeps right.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from tamp._arrays import Floats

APPROACH_M = 70.0  # from where vehicles appear to the stop line: well beyond the sensors' reach
_STOP_LINE_M = 11.0  # from the middle of the site
_INNER_M, _OUTER_M = 1.75, 5.25  # lane centres, from the middle of the road
_POLE_M = 5.5
_RING_M, _BEND_M = 12.0, 10.0  # radii of a roundabout's lane, and of the bends into and out of it
_GIVE_WAY_M = 2.0  # from the start of the entry bend


@dataclass(frozen=True)
class Route:
    """One way through a site: an approach, a straight or a quarter circle, and an exit."""

    arm: int  # the direction of approach, in quarter turns from +x
    offset_m: float  # to the right of the middle of the road
    turn: int = 0  # 1 left, -1 right

    @property
    def radius_m(self) -> float:
        """Of the quarter circle, if the route turns."""
        return _STOP_LINE_M + self.turn * self.offset_m

    @cached_property
    def exit_m(self) -> float:
        """The distance along the route at which it leaves the junction."""
        return APPROACH_M + (self.radius_m * math.pi / 2 if self.turn else 2 * _STOP_LINE_M)

    @property
    def exit_lane(self) -> tuple[int, float]:
        """The arm and the offset at which it leaves; routes that share them merge."""
        return (self.arm + self.turn) % 4, self.offset_m

    def pose(self, along_m: float) -> tuple[float, float, float]:
        """x, y (m) and heading (radians) in the site's frame, that far from the route's start."""
        x, y, heading = along_m - APPROACH_M - _STOP_LINE_M, -self.offset_m, 0.0
        if self.turn and along_m > APPROACH_M:
            angle = min((along_m - APPROACH_M) / self.radius_m, math.pi / 2)
            beyond_m = max(along_m - self.exit_m, 0.0)
            x = self.radius_m * math.sin(angle) - _STOP_LINE_M
            y += self.turn * (self.radius_m * (1 - math.cos(angle)) + beyond_m)
            heading = self.turn * angle
        return self._on_arm(x, y, heading)

    def _on_arm(self, x: float, y: float, heading: float) -> tuple[float, float, float]:
        arm = self.arm * math.pi / 2
        cos, sin = math.cos(arm), math.sin(arm)
        return cos * x - sin * y, sin * x + cos * y, heading + arm


@dataclass(frozen=True)
class RingRoute(Route):
    """One way through a roundabout: a bend to the right, the ring, and a bend to the right."""

    @property
    def radius_m(self) -> float:
        """Of the ring."""
        return _RING_M

    @cached_property
    def _arcs(self) -> tuple[tuple[float, float], ...]:
        """The length (m) and curvature (1/m, to the left) of the three arcs."""
        bend = math.acos((self.offset_m + _BEND_M) / (_RING_M + _BEND_M))
        ring = (2 * bend + self.turn * math.pi / 2) * _RING_M, 1 / _RING_M
        return (bend * _BEND_M, -1 / _BEND_M), ring, (bend * _BEND_M, -1 / _BEND_M)

    @cached_property
    def exit_m(self) -> float:
        """The distance along the route at which the last bend ends."""
        return APPROACH_M - _GIVE_WAY_M + sum(length_m for length_m, _ in self._arcs)

    @cached_property
    def merges_m(self) -> dict[int, float]:
        """For each arm whose entry the route passes, its own first, the distance to there."""
        own_m = APPROACH_M - _GIVE_WAY_M + self._arcs[0][0]
        return {(self.arm + n) % 4: own_m + n * _RING_M * math.pi / 2 for n in range(self.turn + 2)}

    def pose(self, along_m: float) -> tuple[float, float, float]:
        x = -math.sqrt((_RING_M + _BEND_M) ** 2 - (self.offset_m + _BEND_M) ** 2)
        y, heading, left_m = -self.offset_m, 0.0, along_m - APPROACH_M + _GIVE_WAY_M
        for length_m, curvature in self._arcs:
            driven_m = min(max(left_m, 0.0), length_m)
            turned = heading + curvature * driven_m
            x += (math.sin(turned) - math.sin(heading)) / curvature
            y -= (math.cos(turned) - math.cos(heading)) / curvature
            heading, left_m = turned, left_m - driven_m
        return self._on_arm(x + left_m * math.cos(heading), y + left_m * math.sin(heading), heading)


@dataclass(frozen=True)
class Lane:
    """An approach lane. Each vehicle takes one of its routes, with equal chance."""

    routes: tuple[Route, ...]
    arrivals_per_s: float
    speed_range_m_s: tuple[float, float] = (8.0, 13.0)  # what drivers want on an open road
    phase: int = 0  # the signal phase that lets it go


@dataclass(frozen=True)
class Sensor:
    """A LiDAR on a pole, never quite level and never quite in step with the others."""

    name: str
    position_m: tuple[float, float]
    yaw_pitch_roll_deg: tuple[float, float, float]
    stamp_offset_ms: int

    def site_from_sensor(self) -> Floats:
        """The (4, 4) pose on its pole, in metres."""
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_euler("ZYX", self.yaw_pitch_roll_deg, degrees=True).as_matrix()
        pose[:3, 3] = (*self.position_m, _POLE_M)
        return pose


@dataclass(frozen=True)
class Site:
    sensors: tuple[Sensor, ...]
    lanes: tuple[Lane, ...]
    green_s: tuple[float, ...]  # per phase; empty where there is no signal
    origin_m: tuple[float, float, float]  # in the world
    uneven: bool = False  # demand and the signal's phases vary at random


def _junction_lanes(arm: int) -> tuple[Lane, Lane]:
    ahead, right = Route(arm, _OUTER_M), Route(arm, _OUTER_M, -1)
    phase = 2 * (arm % 2)
    return (
        Lane((ahead, ahead, right), arrivals_per_s=0.095, phase=phase),
        Lane((Route(arm, _INNER_M, 1),), arrivals_per_s=0.025, phase=phase + 1),
    )


SITES = {
    "corridor": Site(
        sensors=(
            Sensor("sim1", (-10.0, -9.5), (3.0, 0.06, -0.08), 0),
            Sensor("sim2", (10.0, 9.5), (176.0, -0.2, 0.3), 17),
        ),
        lanes=tuple(
            Lane((Route(arm, offset_m),), arrivals_per_s=0.36, speed_range_m_s=speeds)
            for arm in (0, 2)
            for offset_m, speeds in ((_INNER_M, (12.0, 20.0)), (_OUTER_M, (7.0, 14.0)))
        ),
        green_s=(),
        origin_m=(1200.0, -800.0, 15.0),
    ),
    "intersection": Site(
        sensors=(
            Sensor("sim3", (-10.0, -10.0), (-2.0, -0.07, 0.05), 0),
            Sensor("sim4", (10.0, -10.0), (131.0, 0.3, 0.1), 21),
            Sensor("sim5", (10.0, 10.0), (-139.0, -0.1, 0.25), -13),
            Sensor("sim6", (-10.0, 10.0), (-42.0, 0.2, -0.3), 8),
        ),
        lanes=tuple(lane for arm in range(4) for lane in _junction_lanes(arm)),
        green_s=(15.0, 4.0, 15.0, 4.0),
        origin_m=(1900.0, -350.0, 17.0),
    ),
}

URBAN_SITES = {
    "corridor": Site(  # with side streets, and a crossing whose phase 1 lets no vehicle go
        sensors=tuple(
            replace(sensor, name=f"street{number}")
            for number, sensor in enumerate(SITES["corridor"].sensors, 1)
        ),
        lanes=tuple(
            Lane(tuple(Route(arm, offset_m, turn) for turn in turns), 0.16, (6.0, 14.0))
            for arm in (0, 2)
            for offset_m, turns in ((_INNER_M, (0,)), (_OUTER_M, (0, -1)))
        ),
        green_s=(9.0, 7.0),
        origin_m=(600.0, 1400.0, 12.0),
        uneven=True,
    ),
    "intersection": Site(
        sensors=tuple(
            replace(sensor, name=f"ring{number}")
            for number, sensor in enumerate(SITES["intersection"].sensors, 1)
        ),
        lanes=tuple(
            Lane(tuple(RingRoute(arm, 2.0, turn) for turn in (-1, 0, 1)), 0.17) for arm in range(4)
        ),
        green_s=(),
        origin_m=(-900.0, 700.0, 21.0),
        uneven=True,
    ),
}


def street_furniture(site: Site, random: np.random.Generator) -> Floats:
    """(N, 7) buildings, trees, shelters and hedges beside the roads, in the site's frame."""
    junction = any(route.turn for lane in site.lanes for route in lane.routes)
    boxes = []
    for arm in sorted({lane.routes[0].arm for lane in site.lanes}):
        cos, sin = math.cos(arm * math.pi / 2), math.sin(arm * math.pi / 2)
        for x, y, *rest in _roadside(random, keep_clear_m=14.0 if junction else 0.0):
            centre = (cos * x - sin * y, sin * x + cos * y)
            if all(math.dist(centre, sensor.position_m) > 5.0 for sensor in site.sensors):
                boxes.append((*centre, *rest, arm * math.pi / 2))
    return np.array(boxes).reshape(-1, 7)


def _roadside(random: np.random.Generator, keep_clear_m: float) -> list[tuple[float, ...]]:
    """What stands to the right of a road along +x: x, y, z, length, width, height."""
    uniform = random.uniform
    things: list[tuple[float, ...]] = []
    x = uniform(-50, -42)
    while x < 50:
        kind, y = random.integers(3), -uniform(8.6, 10.0)
        if abs(x) > keep_clear_m and kind == 0:
            crown_m = uniform(1.5, 3.0)
            things += [(x, y, 1.5, 0.3, 0.3, 3.0), (x, y, 3.8, crown_m, crown_m, 1.6)]
        elif abs(x) > keep_clear_m:
            height_m = uniform(2.2, 3.0) if kind == 1 else uniform(0.6, 1.3)
            things.append((x, y, height_m / 2, uniform(1.0, 5.0), uniform(0.4, 1.2), height_m))
        x += uniform(7, 18)
    x = uniform(-60, -45)
    while x < 50:
        length_m, height_m = uniform(8, 20), uniform(4, 12)
        if abs(x + length_m / 2) - length_m / 2 > keep_clear_m or not keep_clear_m:
            y = -uniform(19, 25)
            things.append((x + length_m / 2, y, height_m / 2, length_m, 8.0, height_m))
        x += length_m + uniform(3, 14)
    return things
