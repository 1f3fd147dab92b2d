"""A simulation whose policy sees each region's tracks, made from the results delivered so far."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp.perception.evaluation.tracking import Forecast, Tracker
from tamp.pipeline.replaying.playback import RegionPlayback
from tamp.scheduler import Scenario, Simulation
from tamp.scheduler.policies.base import Decision, IndexPolicy, Observation, Policy, RegionStates
from tamp.scheduler.policies.scene_planner import ScenePlanner
from tamp.scheduler.simulator.compiled import CompiledSimulator
from tamp.scheduler.simulator.tally import Tally


class _Delivered:
    """The frames that one tracker has been sent. It works on them only if a policy looks."""

    def __init__(self) -> None:
        self.frames: list[tuple[Floats, Floats, float, Floats | None]] = []
        self._tracker, self._fed = Tracker(), 0

    def forecast(self, frames: int, time_s: float) -> Forecast:
        if frames < self._fed:  # for an observation that was kept
            self._tracker, self._fed = Tracker(), 0
        for frame in self.frames[self._fed : frames]:
            self._tracker.update(*frame)
        self._fed = frames
        return self._tracker.forecast(time_s)


# A region's frames, how many it has by now, their clock's time at slot 0, and all its updates.
_View = tuple[_Delivered, int, float, int]


class RegionTracks:
    """A region's N tracks, forecast to the present from the results that were delivered.

    They are in the receiver's frame of the latest result, best score first.

    Attributes:
        boxes: (N, 7).
        scores: (N,) on the detector's scale.
        velocity_m_s: (N, 2) along x and y.
        turn_rate_rad_s: (N,).
        position_std_m: (N, 2) along and across the heading.
        overlap_chance: (N,) that the box still overlaps its vehicle by an IoU of 0.5.
        hits: (N,) how many detections each track has had.
        unseen_s: (N,) since the last of them.
        updates: Grows whenever the tracker gets a result, so a policy can keep what it worked out.
    """

    def __init__(self, views: Sequence[_View], time_s: float, region: int) -> None:
        self._delivered, self._frames, start_s, self.updates = views[region]
        self._time_s = start_s + time_s

    def forecast(self, ahead_s: float) -> Forecast:
        """The tracks at another time.

        Args:
            ahead_s: From now. A time before the latest result's scan gives the tracks at that scan.

        Returns:
            The same arrays as the attributes.
        """
        return self._delivered.forecast(self._frames, self._time_s + ahead_s)

    @cached_property
    def _now(self) -> Forecast:
        return self.forecast(0.0)

    def __getattr__(self, name: str) -> Floats:
        if name not in Forecast._fields:
            raise AttributeError(f"tracks have no {name!r}, but {', '.join(Forecast._fields)}")
        return np.asarray(getattr(self._now, name))


class _Feed:
    """Gives a region's tracker, a result at a time, what `RegionPlayback` gives it afterwards."""

    def __init__(self, region: RegionPlayback) -> None:
        self._region, self._playback, self._updates = region, region.playback, 0
        self._changes = region.clip_changes.tolist()
        self._results = [(-1, int(region.next_levels(region.first_mb)))]  # scan slots and levels

    def view(self, slot: int) -> _View:
        """What has been delivered by `slot`. A new clip gets the recent results again."""
        if self._changes and slot >= self._changes[0]:
            del self._changes[: bisect_right(self._changes, slot)]
            clip, slot_in_clip = self._playback.loop.place(self._region.position + slot)
            self._clip, self._origin, self._delivered = clip, slot - int(slot_in_clip), _Delivered()
            later = bisect_right(self._results, self._origin, lo=1, key=lambda result: result[0])
            for result in self._results[later - 1 :]:
                self._send(*result)
        return self._view

    def deliver(self, slot: int, aoi_slots: int, volume_mb: float) -> None:
        self.view(slot)
        result = slot - aoi_slots, int(self._region.next_levels(volume_mb))
        self._results.append(result)
        self._send(*result)

    def _send(self, scan_slot: int, level: int) -> None:
        loop, scan_slot = self._playback.loop, max(scan_slot, self._origin)
        frame = int(loop.nearest_frame(self._clip, (scan_slot - self._origin) * loop.slot_s))
        time_s, poses = loop.time_s.item(frame), loop.world_from_receiver
        # Only a scan from before the run can be older than the result that a region starts with.
        if self._delivered.frames and time_s < self._delivered.frames[-1][2]:
            self._delivered = _Delivered()
        boxes, scores, *_ = self._playback.detections(frame, level)
        pose, frames = None if poses is None else poses[frame].copy(), self._delivered.frames
        best_first = (-scores).argsort()
        frames.append((boxes[best_first], scores[best_first], time_s, pose))
        self._updates += 1
        self._view = self._delivered, len(frames), time_s - scan_slot * loop.slot_s, self._updates


class ClosedLoop(Simulation):
    """A `Simulation` over recordings. `Replayer.start` makes one.

    An observation holds copies of the delivered frames, and no way back to the recordings.
    """

    def __init__(self, scenario: Scenario, seed: int, regions: Iterable[RegionPlayback]) -> None:
        super().__init__(scenario, seed)
        self.seed, self._feeds = seed, list(map(_Feed, regions))

    def run(self, policy: Policy) -> Tally:
        """Step to the end. A policy that only fills free places is not asked when there is none."""
        always = getattr(policy.decide, "__func__", None) is not IndexPolicy.decide
        while not self.done:
            self.step(policy.decide(self.observe()) if always or self._free_places else ())
        return self.tally()

    def observe(self, tracks: Callable[[int], Any] | None = None) -> Observation:
        """What the base station knows in this slot, the tracks included."""
        return super().observe(tracks or _tracks(self.scenario, self._feeds, self.slot))

    def step(self, decisions: Iterable[Decision]) -> None:
        """Start these tasks, move on to the next slot, and deliver the results that are due."""
        super().step(decisions)
        for task in self.ended:
            aoi_slots = self.slot - task.start_slot + task.scan_age_slots
            self._feeds[task.region].deliver(self.slot, aoi_slots, task.volume_mb)


def run_closed_loop(
    scenario: Scenario, seed: int, regions: Iterable[RegionPlayback], policy: Policy
) -> Tally:
    """One run. `scene-planner` gets the compiled simulator, which stops only at a free place."""
    if type(policy) is not ScenePlanner:
        return ClosedLoop(scenario, seed, regions).run(policy)
    feeds, scan_slots = list(map(_Feed, regions)), np.full(scenario.region_count, -1)

    def offers(states: RegionStates, slot: int) -> Floats:
        # It sends no scan twice, so every result that has arrived shows in the ages.
        for index in (scan_slots != slot - states.aoi_slots).nonzero()[0].tolist():
            feeds[index].deliver(slot, states.aoi_slots.item(index), states.shown_mb[index])
        scan_slots[:] = slot - states.aoi_slots
        policy.look(states, _tracks(scenario, feeds, slot))
        return policy._offers(states, slot)

    return CompiledSimulator(scenario).run(offers, scenario.slots, seed, log_tasks=True)


def _tracks(scenario: Scenario, feeds: list[_Feed], slot: int) -> Callable[[int], RegionTracks]:
    views = [feed.view(slot) for feed in feeds]
    return partial(RegionTracks, views, slot * (scenario.slot_ms / 1000))
