"""A simulation whose policy sees each region's tracks, made from the results delivered so far."""

import copy
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp.perception.evaluation.tracking import Forecast, Tracker
from tamp.pipeline.replaying.playback import Draws, Playback
from tamp.scheduler import Decision, Observation, Scenario, Simulation

# A region's tracker, the time on its clock at slot 0, and how many frames it has been given.
_View = tuple[Tracker, float, int]


class RegionTracks:
    """A region's N tracks, forecast to the present from the results that were delivered.

    They are in the receiver's frame of the latest result, best score first.

    Attributes:
        boxes: (N, 7).
        scores: (N,).
        velocity_m_s: (N, 2) along x and y.
        turn_rate_rad_s: (N,).
        position_std_m: (N, 2) along and across the heading.
        overlap_chance: (N,) that the box still overlaps its vehicle by an IoU of 0.5.
        hits: (N,) how many detections each track has had.
        unseen_s: (N,) since the last of them.
        updates: Grows whenever the tracker gets a result, so a policy can keep what it worked out.
    """

    def __init__(self, views: Sequence[_View], time_s: float, region: int) -> None:
        self._tracker, start_s, self.updates = views[region]
        self._time_s = start_s + time_s

    def forecast(self, ahead_s: float) -> Forecast:
        """The tracks at another time.

        Args:
            ahead_s: From now. A time before the latest result's scan gives the tracks at that scan.

        Returns:
            The same arrays as the attributes.
        """
        return self._tracker.forecast(self._time_s + ahead_s)

    @cached_property
    def _now(self) -> Forecast:
        return self.forecast(0.0)

    def __getattr__(self, name: str) -> Floats:
        if name not in Forecast._fields:
            raise AttributeError(f"tracks have no {name!r}, but {', '.join(Forecast._fields)}")
        return np.asarray(getattr(self._now, name))


class ClosedLoop(Simulation):
    """A `Simulation` over recordings. `Replayer.start` makes one, and `Replayer.score` scores it.

    An observation holds trackers alone, and no way back to the recordings.
    """

    def __init__(
        self, scenario: Scenario, seed: int, playbacks: Sequence[Playback], draws: Sequence[Draws]
    ) -> None:
        super().__init__(scenario, seed)
        self.seed, self._slot_s = seed, scenario.slot_ms / 1000
        self._feeds = [
            _Feed(playback, own, region.volumes_mb[0])
            for playback, own, region in zip(playbacks, draws, self.regions, strict=True)
        ]
        self._views = [feed.restart(0) for feed in self._feeds]
        self._clip_changes = defaultdict[int, list[int]](list)
        for index, (playback, own) in enumerate(zip(playbacks, draws, strict=True)):
            for slot in playback.loop.clip_changes(own.position, scenario.slots).tolist():
                self._clip_changes[slot].append(index)

    def observe(self, tracks: Callable[[int], Any] | None = None) -> Observation:
        """What the base station knows in this slot.

        Args:
            tracks: Gives a region's tracks by its index, in place of those of the replay.

        Returns:
            A snapshot, which later steps do not change.
        """
        now_s = self.slot * self._slot_s
        return super().observe(tracks or partial(RegionTracks, self._views, now_s))

    def step(self, decisions: Iterable[Decision]) -> None:
        """Start these tasks, move on to the next slot, and track the results that arrive in it.

        Args:
            decisions: For idle regions only, and no more than there are free places.
        """
        super().step(decisions)
        changed = self._clip_changes.get(self.slot, ())
        if self.ended or changed:
            self._views = views = list(self._views)  # earlier observations keep theirs
            for index in changed:
                views[index] = self._feeds[index].restart(self.slot)
            for task in self.ended:
                feed, scan_slot = self._feeds[task.region], task.start_slot - task.scan_age_slots
                views[task.region] = feed.deliver(scan_slot, task.volume_mb)


class _Feed:
    """Gives one region's tracker what `Playback.frames` gives it afterwards, a result at a time."""

    def __init__(self, playback: Playback, draws: Draws, first_mb: float) -> None:
        self._playback, self._draws, self._updates = playback, draws, 0
        self._results = [(-1, int(playback.level(first_mb, draws.levels)))]

    def restart(self, slot: int) -> _View:
        clip, slot_in_clip = self._playback.loop.place(self._draws.position + slot)
        self._clip, self._origin, self._tracker = clip, slot - int(slot_in_clip), Tracker()
        first = bisect_right(self._results, self._origin, lo=1, key=lambda result: result[0]) - 1
        return [self._track(*result) for result in self._results[first:]][-1]

    def deliver(self, scan_slot: int, volume_mb: float) -> _View:
        level = int(self._playback.level(volume_mb, self._draws.levels))
        self._results.append((scan_slot, level))
        return self._track(scan_slot, level)

    def _track(self, scan_slot: int, level: int) -> _View:
        loop, scan_slot = self._playback.loop, max(scan_slot, self._origin)
        frame = int(loop.nearest_frame(self._clip, (scan_slot - self._origin) * loop.slot_s))
        time_s, poses = loop.time_s.item(frame), loop.world_from_receiver
        # Only a scan from before the run can be older than the result that a region starts with.
        self._tracker = Tracker() if time_s < self._tracker.time_s else copy.copy(self._tracker)
        boxes, scores, *_ = self._playback.detections(frame, level)
        self._tracker.update(boxes, scores, time_s, None if poses is None else poses[frame])
        self._updates += 1
        return self._tracker, time_s - scan_slot * loop.slot_s, self._updates
