"""A simulation whose policy sees each region's tracks, made from the results delivered so far."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp.perception.evaluation.tracking import Forecast, Tracker
from tamp.pipeline.replaying.playback import Draws, Playback
from tamp.scheduler import Scenario, Simulation
from tamp.scheduler.policies.base import ArrayPolicy, Decision, IndexPolicy, Observation, Policy
from tamp.scheduler.policies.scene_planner import ScenePlanner
from tamp.scheduler.simulator.tally import Tally

_FILL_FREE_PLACES = (IndexPolicy.decide, ArrayPolicy.decide, ScenePlanner.decide)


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


class ClosedLoop(Simulation):
    """A `Simulation` over recordings. `Replayer.start` makes one.

    An observation holds copies of the delivered frames, and no way back to the recordings.
    """

    def __init__(
        self, scenario: Scenario, seed: int, playbacks: Sequence[Playback], draws: Sequence[Draws]
    ) -> None:
        super().__init__(scenario, seed)
        self.seed, self._slot_s = seed, scenario.slot_ms / 1000
        first_mb = [region.volumes_mb[0] for region in self.regions]
        self._feeds = list(map(_Feed, playbacks, draws, first_mb))
        self._views = [feed.restart(0) for feed in self._feeds]
        self._clip_changes = defaultdict[int, list[int]](list)
        for index, (playback, own) in enumerate(zip(playbacks, draws, strict=True)):
            for slot in playback.loop.clip_changes(own.position, scenario.slots).tolist():
                self._clip_changes[slot].append(index)

    def run(self, policy: Policy) -> Tally:
        """Step to the end. A policy that only fills free places is not asked when there is none."""
        always = getattr(policy.decide, "__func__", None) not in _FILL_FREE_PLACES
        while not self.done:
            self.step(policy.decide(self.observe()) if always or self._free_places else ())
        return self.tally()

    def observe(self, tracks: Callable[[int], Any] | None = None) -> Observation:
        """What the base station knows in this slot, the tracks included."""
        now_s = self.slot * self._slot_s
        return super().observe(tracks or partial(RegionTracks, self._views, now_s))

    def step(self, decisions: Iterable[Decision]) -> None:
        """Start these tasks, move on to the next slot, and deliver the results that are due."""
        super().step(decisions)
        changed = self._clip_changes.get(self.slot, ())
        if self.ended or changed:
            self._views = views = list(self._views)  # earlier observations keep theirs
            for index in changed:
                views[index] = self._feeds[index].restart(self.slot)
            for task in self.ended:
                scan_slot = task.start_slot - task.scan_age_slots
                views[task.region] = self._feeds[task.region].deliver(scan_slot, task.volume_mb)


class _Feed:
    """Gives one region's tracker what `Playback.frames` gives it afterwards, a result at a time."""

    def __init__(self, playback: Playback, draws: Draws, first_mb: float) -> None:
        self._playback, self._draws, self._updates = playback, draws, 0
        self._results = [(-1, *playback.levels([first_mb], draws))]

    def restart(self, slot: int) -> _View:
        clip, slot_in_clip = self._playback.loop.place(self._draws.position + slot)
        self._clip, self._origin, self._delivered = clip, slot - int(slot_in_clip), _Delivered()
        first = bisect_right(self._results, self._origin, lo=1, key=lambda result: result[0]) - 1
        return [self._send(*result) for result in self._results[first:]][-1]

    def deliver(self, scan_slot: int, volume_mb: float) -> _View:
        self._results.append((scan_slot, *self._playback.levels([volume_mb], self._draws)))
        return self._send(*self._results[-1])

    def _send(self, scan_slot: int, level: int) -> _View:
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
        return self._delivered, len(frames), time_s - scan_slot * loop.slot_s, self._updates
