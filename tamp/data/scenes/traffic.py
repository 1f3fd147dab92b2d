"""Car following by the Intelligent Driver Model, through a signal or a roundabout."""

import math
from dataclasses import dataclass
from itertools import pairwise
from operator import itemgetter

import numpy as np

from tamp._arrays import Floats
from tamp.data.scenes.sites import APPROACH_M, Lane, RingRoute, Route, Site

STEP_S = 0.1
_ACCELERATION = 2.0  # m/s², as are the next two
_BRAKING = 2.5
_CORNERING = 3.0
_HEADWAY_S = 1.0
_STANDING_GAP_M = 2.0
_SLOWDOWNS_PER_S = 0.07
_DEMAND_CHANGES_PER_S = 0.05
_RING_GAP_M = 7.0  # between centres: the least that a driver accepts on entering a roundabout

# share, least and greatest (length, width, height). None is longer than Where2comm's 6 m limit.
_KINDS = {
    "car": (0.8, (3.9, 1.7, 1.4), (4.9, 1.95, 1.75)),
    "van": (0.2, (4.8, 1.9, 2.0), (5.4, 2.1, 2.45)),
}


@dataclass(slots=True)
class Vehicle:
    track_id: int
    kind: str
    size_m: tuple[float, ...]  # length, width, height
    route: Route
    sideways_m: float  # nobody drives in the very middle of a lane
    cruise_m_s: float
    speed_m_s: float
    along_m: float = 0.0
    slow_for_s: float = 0.0
    slow_share: float = 1.0
    admitted: bool = False  # too near on green to stop, so the junction is theirs until they leave

    @property
    def past_exit_m(self) -> float:
        """Negative until it has left the junction."""
        return self.along_m - self.route.exit_m

    def box(self, later_s: float = 0.0) -> tuple[float, ...]:
        """x, y, z, l, w, h, yaw in the site's frame, a moment from now at its present speed."""
        x, y, yaw = self.route.pose(self.along_m + self.speed_m_s * later_s)
        x, y = x - self.sideways_m * math.sin(yaw), y + self.sideways_m * math.cos(yaw)
        return (x, y, self.size_m[2] / 2, *self.size_m, yaw)


# By arm of a roundabout, the vehicles that pass its entry, with their distance to it (m).
_Entries = dict[int, list[tuple[float, Vehicle]]]


def _finds_gap(vehicle: Vehicle, entries: _Entries) -> bool:
    """A driver enters a roundabout if those on the ring are well ahead or well behind."""
    route = vehicle.route
    if vehicle.admitted or not isinstance(route, RingRoute):
        return True
    own_m = route.merges_m[route.arm] - vehicle.along_m
    return own_m < 3 * _RING_GAP_M and not any(
        -_RING_GAP_M < other_m - own_m < _RING_GAP_M + 1.5 * _HEADWAY_S * other.speed_m_s
        for other_m, other in entries[route.arm]
        if other.route.arm != route.arm
    )


class Traffic:
    """The vehicles of one site, starting from empty roads."""

    def __init__(self, site: Site, random: np.random.Generator) -> None:
        self._site = site
        self._random = random
        self._queues: list[list[Vehicle]] = [[] for _ in site.lanes]  # the foremost first
        self._next_track_id = 0
        self._phase = 0
        self._green_left_s = site.green_s[0] if site.green_s else math.inf
        self._demand = np.ones(len(site.lanes))  # multiplies each lane's arrivals

    @property
    def vehicles(self) -> list[Vehicle]:
        """Lane by lane, the foremost first."""
        return [vehicle for queue in self._queues for vehicle in queue]

    def boxes(self, later_s: float = 0.0) -> Floats:
        """(N, 7) boxes of `vehicles` in the site's frame, a moment from now at their speeds."""
        return np.array([vehicle.box(later_s) for vehicle in self.vehicles]).reshape(-1, 7)

    def advance(self, steps: int) -> None:
        """Let vehicles arrive, drive and leave."""
        for _ in range(steps):
            self._switch_signal()
            if self._site.uneven and self._random.random() < _DEMAND_CHANGES_PER_S * STEP_S:
                overall = self._random.uniform(0.4, 1.6)
                self._demand = overall * self._random.gamma(2.0, 0.5, len(self._demand))
            entries = self._ring_entries()
            ahead = self._vehicles_ahead(entries)
            for lane, queue, demand in zip(
                self._site.lanes, self._queues, self._demand, strict=True
            ):
                green = lane.phase == self._phase and self._green_left_s > 0
                for vehicle in queue:
                    may_go = green and _finds_gap(vehicle, entries)
                    self._drive(vehicle, ahead[vehicle.track_id], may_go)
                queue[:] = [each for each in queue if each.along_m < each.route.exit_m + APPROACH_M]
                if self._random.random() < demand * lane.arrivals_per_s * STEP_S:
                    self._arrive(lane, queue)

    def _switch_signal(self) -> None:
        self._green_left_s -= STEP_S
        crossing = (vehicle.admitted and vehicle.past_exit_m < 0 for vehicle in self.vehicles)
        if self._green_left_s <= 0 and not any(crossing):
            self._phase = (self._phase + 1) % len(self._site.green_s)
            self._green_left_s = self._site.green_s[self._phase]
            if self._site.uneven:
                self._green_left_s *= self._random.uniform(0.3, 1.7)

    def _ring_entries(self) -> _Entries:
        entries: _Entries = {arm: [] for arm in range(4)}
        for vehicle in self.vehicles:
            if vehicle.admitted and isinstance(vehicle.route, RingRoute):
                for arm, merge_m in vehicle.route.merges_m.items():
                    if vehicle.along_m < merge_m + 3 * _RING_GAP_M:
                        entries[arm].append((merge_m - vehicle.along_m, vehicle))
        return {arm: sorted(passing, key=itemgetter(0)) for arm, passing in entries.items()}

    def _vehicles_ahead(self, entries: _Entries) -> dict[int, list[tuple[float, float]]]:
        """By track id, the gap to and the speed of whoever leads on the approach, ring and exit."""
        ahead: dict[int, list[tuple[float, float]]] = {}
        exits: dict[tuple[int, float], list[Vehicle]] = {}

        def follow(vehicle: Vehicle, leader: Vehicle, apart_m: float) -> None:
            gap_m = apart_m - (leader.size_m[0] + vehicle.size_m[0]) / 2
            ahead[vehicle.track_id].append((gap_m, leader.speed_m_s))

        for queue in self._queues:
            leader = None
            for vehicle in queue:
                ahead[vehicle.track_id] = []
                if leader and (leader.route is vehicle.route or leader.past_exit_m < 0):
                    follow(vehicle, leader, leader.along_m - vehicle.along_m)
                if vehicle.admitted:
                    exits.setdefault(vehicle.route.exit_lane, []).append(vehicle)
                leader = vehicle
        for passing in entries.values():
            for (leader_m, leader), (own_m, vehicle) in pairwise(passing):
                follow(vehicle, leader, own_m - leader_m)
        for leaving in exits.values():
            leaving.sort(key=lambda vehicle: vehicle.past_exit_m)
            for vehicle, leader in pairwise(leaving):
                follow(vehicle, leader, leader.past_exit_m - vehicle.past_exit_m)
        return ahead

    def _drive(self, vehicle: Vehicle, ahead: list[tuple[float, float]], green: bool) -> None:
        speed = vehicle.speed_m_s
        if not vehicle.admitted:
            to_line_m = APPROACH_M - vehicle.along_m - vehicle.size_m[0] / 2
            if green:
                vehicle.admitted = to_line_m < speed * speed / (2 * _BRAKING) + 3.0
            else:
                ahead = [*ahead, (to_line_m + 1.0, 0.0)]
        crowding = 0.0
        for gap_m, leader_speed in ahead:
            closing_m = speed * (speed - leader_speed) / (2 * math.sqrt(_ACCELERATION * _BRAKING))
            wanted_m = _STANDING_GAP_M + max(speed * _HEADWAY_S + closing_m, 0.0)
            crowding = max(crowding, (wanted_m / max(gap_m, 0.01)) ** 2)
        free = max(1 - (speed / self._wanted_speed(vehicle)) ** 4, -_BRAKING / _ACCELERATION)
        vehicle.speed_m_s = max(speed + _ACCELERATION * (free - crowding) * STEP_S, 0.0)
        vehicle.along_m += (speed + vehicle.speed_m_s) / 2 * STEP_S

    def _wanted_speed(self, vehicle: Vehicle) -> float:
        vehicle.slow_for_s -= STEP_S
        if vehicle.slow_for_s <= 0 and self._random.random() < _SLOWDOWNS_PER_S * STEP_S:
            vehicle.slow_for_s = self._random.uniform(2.0, 5.0)
            vehicle.slow_share = self._random.uniform(0.3, 0.7)
        wanted = vehicle.cruise_m_s * (vehicle.slow_share if vehicle.slow_for_s > 0 else 1.0)
        bends = vehicle.route.turn or isinstance(vehicle.route, RingRoute)
        if bends and vehicle.past_exit_m < 0:
            to_bend_m = max(APPROACH_M - vehicle.along_m, 0.0)
            bend = math.sqrt(_CORNERING * vehicle.route.radius_m + _BRAKING * to_bend_m)
            wanted = min(wanted, bend)
        return wanted

    def _arrive(self, lane: Lane, queue: list[Vehicle]) -> None:
        random = self._random
        room_m = queue[-1].along_m - 8.0 if queue else math.inf
        if room_m <= 0:
            return
        kind = "car" if random.random() < _KINDS["car"][0] else "van"
        size_m = tuple(random.uniform(*_KINDS[kind][1:]).tolist())
        route = lane.routes[random.integers(len(lane.routes))]
        cruise = random.uniform(*lane.speed_range_m_s)
        leader_speed = queue[-1].speed_m_s if queue else 0.0
        speed = min(cruise, room_m / _HEADWAY_S, math.sqrt(leader_speed**2 + _BRAKING * room_m))
        sideways_m = random.uniform(-0.35, 0.35)
        queue.append(Vehicle(self._next_track_id, kind, size_m, route, sideways_m, cruise, speed))
        self._next_track_id += 1
