"""A simulation whose policy sees each region's tracks, made from the results delivered so far."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp.perception.evaluation.tracking import Forecast, Tracker
from tamp.pipeline.replaying.playback import RegionPlayback
from tamp.scheduler import Scenario, Simulation
from tamp.scheduler.policies.base import Decision, IndexPolicy, Observation, Policy, RegionStates
from tamp.scheduler.policies.scene_planner import ScenePlanner
from tamp.scheduler.simulator.arrays import Tally
from tamp.scheduler.simulator.compiled import CompiledSimulator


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
        outside_m: (N,) how far each is beyond the area in which vehicles have been detected.
        updates: Grows whenever the tracker gets a result, so a policy can keep what it worked out.
    """

    def __init__(self, delivered: _Delivered, time_s: float, updates: int) -> None:
        self._delivered, self._frames = delivered, len(delivered.frames)
        self._time_s, self.updates = time_s, updates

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
        if name not in (known := (*Forecast._fields, "overlap_chance")):
            raise AttributeError(f"tracks have no {name!r}, but {', '.join(known)}")
        return np.asarray(getattr(self._now, name))


class _Feed:
    """Gives a region's tracker, a result at a time, what `RegionPlayback` gives it afterwards."""

    def __init__(self, region: RegionPlayback) -> None:
        self._region, self._playback, self._updates = region, region.playback, 0
        self.results = [(-1, region.first_mb)]  # the scan's slot and the Mb, in order of arrival
        self._changes, self._levels = region.clip_changes.tolist(), list[int]()

    def tracks(self, slot: int) -> RegionTracks:
        """Pass on the `results` that are new. A new clip gets the recent ones again."""
        first, loop = len(self._levels), self._playback.loop
        if len(self.results) > first:
            volumes_mb = [volume_mb for _, volume_mb in self.results[first:]]
            self._levels += self._region.next_levels(volumes_mb).tolist()
        if self._changes and slot >= self._changes[0]:
            del self._changes[: bisect_right(self._changes, slot)]
            clip, slot_in_clip = loop.place(self._region.position + slot)
            self._clip, self._origin, self._delivered = clip, slot - int(slot_in_clip), _Delivered()
            first = bisect_right(self.results, (self._origin, math.inf), lo=1) - 1
        for place in range(first, len(self.results)):
            self._send(self.results[place][0], self._levels[place])
        return RegionTracks(self._delivered, self._start_s + slot * loop.slot_s, self._updates)

    def _send(self, scan_slot: int, level: int) -> None:
        loop, scan_slot = self._playback.loop, max(scan_slot, self._origin)
        frame = int(loop.nearest_frame(self._clip, (scan_slot - self._origin) * loop.slot_s))
        time_s, poses = loop.time_s.item(frame), loop.world_from_receiver
        # Only a scan from before the run can be older than the result that a region starts with.
        if self._delivered.frames and time_s < self._delivered.frames[-1][2]:
            self._delivered = _Delivered()
        boxes, scores, *_ = self._playback.detections(frame, level)
        pose, best_first = None if poses is None else poses[frame].copy(), (-scores).argsort()
        self._delivered.frames.append((boxes[best_first], scores[best_first], time_s, pose))
        self._start_s = time_s - scan_slot * loop.slot_s  # the frames' clock at slot 0
        self._updates += 1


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
        own = [feed.tracks(self.slot) for feed in self._feeds]
        return super().observe(tracks or own.__getitem__)

    def step(self, decisions: Iterable[Decision]) -> None:
        """Start these tasks, move on to the next slot, and deliver the results that are due."""
        super().step(decisions)
        for task in self.ended:
            scan_slot = task.start_slot - task.scan_age_slots
            self._feeds[task.region].results.append((scan_slot, task.volume_mb))


def run_closed_loop(
    scenario: Scenario, seed: int, regions: Iterable[RegionPlayback], policy: Policy
) -> Tally:
    """One run. `scene-planner` gets the compiled simulator, which stops only at a free place."""
    if type(policy) is not ScenePlanner:
        return ClosedLoop(scenario, seed, regions).run(policy)
    feeds = list(map(_Feed, regions))

    def offers(states: RegionStates, slot: int) -> Floats:
        # It sends no scan twice, so every result that has arrived shows in the ages.
        latest = zip((slot - states.aoi_slots).tolist(), states.shown_mb.tolist(), strict=True)
        for feed, result in zip(feeds, latest, strict=True):
            if result != feed.results[-1]:
                feed.results.append(result)
        policy.tracks_of = lambda index: feeds[index].tracks(slot)
        return policy._offers(states, slot)

    return CompiledSimulator(scenario).run(offers, scenario.slots, seed, log_tasks=True)
