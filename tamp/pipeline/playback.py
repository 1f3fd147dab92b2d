"""The AP that one region's tasks deliver over recorded boxes. No penalty model takes part."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.ap import RankedDetections
from tamp.perception.evaluation.frame_boxes import FrameBoxes, FrameTruth
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Labels, Ranking
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES, track
from tamp.pipeline.loops import Delivered, Loop, RecordedLevels

_TRUTHS_KEPT = 30_000  # pairs of frame and age
_AGE_GROUPS = 10
# The first column pools all groups, and each other one scores one group alone.
_WEIGHTS = np.c_[np.ones(_AGE_GROUPS), np.eye(_AGE_GROUPS)].astype(np.int32)


class Tasks(NamedTuple):
    """One region's K results, in the order in which they go on show."""

    start_slot: Ints  # (K,)
    end_slot: Ints  # (K,) the first slot on show; 0 for the first
    volume_mb: Floats  # (K,)


class RegionScore(NamedTuple):
    """One region in one run."""

    ap: Floats  # (3,) at each IoU threshold; NaN if the scored slots hold no true box
    unpooled_ap: Floats  # (3,) the mean AP of the slots in groups of like age
    capped_share: float  # of the scored slots


class Playback:
    """One recorded scenario, ready to serve the tasks of any number of regions and runs.

    Attributes:
        scenario: The recordings.
        levels: The levels that tasks get.
        oldest_s: Older results are scored at this age.
    """

    def __init__(self, scenario: RecordedScenario, slot_s: float, *, tracked: bool) -> None:
        self.scenario, self._slot_s, self._tracked = scenario, slot_s, tracked
        self._aged = AgedScenario(scenario, Labels.LATER)
        self._loop = Loop(self._aged, WARM_UP_FRAMES if tracked else 0)
        self.levels = RecordedLevels(scenario)
        self._oldest_slots = math.floor(self._loop.oldest_s / slot_s + 1e-3)
        self.oldest_s = self._oldest_slots * slot_s
        if self._oldest_slots < 1:
            raise InputError(
                f"{scenario.source}: scenario {scenario.name!r} is too short to replay: it serves "
                f"ages up to {self._loop.oldest_s:.3g} s, and one slot is {slot_s:g} s"
            )
        self._truth = lru_cache(_TRUTHS_KEPT)(self._truth_at)

    def describe(self) -> dict[str, Any]:
        """Say what is played."""
        return {
            "scenario": self.scenario.name,
            "source": self.scenario.source,
            "sequences": len(np.unique(self._loop.recording)),
            "frames": len(self._loop.index),
            "volumes_mb": self.levels.volumes_mb,
            "truth_dropped_share": self.scenario.provenance.get("truth_dropped_share"),
            "oldest_age_s": round(self.oldest_s, 9),
        }

    def score(
        self, tasks: Tasks, slots: int, samples: int, random: np.random.Generator
    ) -> RegionScore:
        """Pool what a region has on show into one AP."""
        offset_s = random.random() * self._loop.period_s
        # One slot from each equal span: a fixed step could fall in time with a periodic schedule.
        edges = np.linspace(0, slots, min(samples, slots) + 1).astype(np.int64)
        sampled = random.integers(edges[:-1], edges[1:])
        level = self.levels.draw(tasks.volume_mb, random)
        peak_slots = np.r_[tasks.end_slot[1:], slots] - 1 - tasks.start_slot
        delivered = self._loop.deliver(
            offset_s + tasks.start_slot * self._slot_s,
            np.minimum(peak_slots, self._oldest_slots) * self._slot_s,
        )
        task = np.searchsorted(tasks.end_slot, sampled, side="right") - 1
        if self._tracked:
            counts = ~self._only_start_the_tracker(delivered, peak_slots)[task]
            task, sampled = task[counts], sampled[counts]
        if not len(task):
            return RegionScore(np.full(3, np.nan), np.full(3, np.nan), 0.0)
        aoi_slots = sampled - tasks.start_slot[task]
        capped_share = float((aoi_slots > self._oldest_slots).mean())
        aoi_slots = np.minimum(aoi_slots, self._oldest_slots)

        if self._tracked:
            shown = self._predicted(delivered, level, task, aoi_slots * self._slot_s)
        else:
            boxes, _, place = self._boxes(delivered.frame[task], level[task])
            shown = boxes.take(place)
        pairs = zip(delivered.frame[task].tolist(), aoi_slots.tolist(), strict=True)
        truth = FrameTruth.of([self._truth(*pair) for pair in pairs])
        group = np.argsort(np.argsort(aoi_slots, kind="stable")) * _AGE_GROUPS // len(task)
        ap = RankedDetections(shown, group, Ranking.GLOBAL).average_precision(truth, _WEIGHTS)
        by_age = ap[:, 1:][:, np.isfinite(ap[0, 1:])]
        return RegionScore(ap[:, 0], by_age.mean(axis=1) if by_age.size else ap[:, 0], capped_share)

    def _only_start_the_tracker(self, delivered: Delivered, peak_slots: Ints) -> Bools:
        """The first frames of a pass. At a pace that leaves no more, they must count after all."""
        ancestor = delivered.previous
        for _ in range(WARM_UP_FRAMES - 1):
            ancestor = np.where(ancestor >= 0, delivered.previous[ancestor], -1)
        brief_s = self._loop.clip_s[delivered.frame] / (WARM_UP_FRAMES + 1)
        return np.asarray((ancestor < 0) & (peak_slots * self._slot_s <= brief_s))

    def _predicted(
        self, delivered: Delivered, level: Ints, task: Ints, aoi_s: Floats
    ) -> FrameBoxes:
        """What the region's tracker shows for these tasks at these ages."""
        steps = np.union1d(task, delivered.previous[delivered.previous >= 0])
        previous = delivered.previous[steps]
        boxes, frame, place = self._boxes(delivered.frame[steps], level[steps])
        poses = self._aged.world_from_receiver
        tracks = track(
            boxes,
            self._loop.time_s[frame],
            np.where(previous >= 0, np.searchsorted(steps, previous), -1),
            world_from_receiver=None if poses is None else poses[self._loop.row[frame]],
            shown=place,
            benchmark=self.scenario.benchmark,
        )
        return tracks.predict(np.searchsorted(steps, task), aoi_s)

    def _boxes(self, frame: Ints, level: Ints) -> tuple[FrameBoxes, Ints, Ints]:
        """The boxes and frame of each distinct pair, and the place of each given pair in them."""
        count = len(self.levels.keys)
        distinct, place = np.unique(frame * count + level, return_inverse=True)
        frame, level = np.divmod(distinct, count)
        found = [
            self.scenario.recordings[recording].results[self.levels.keys[key]][index][:2]
            for recording, index, key in np.c_[
                self._loop.recording[frame], self._loop.index[frame], level
            ].tolist()
        ]
        return FrameBoxes.of(found), frame, place

    def _truth_at(self, frame: int, aoi_slots: int) -> Floats | None:
        recording, time_s = int(self._loop.recording[frame]), float(self._loop.time_s[frame])
        return self._aged.truth_at(recording, time_s, aoi_slots * self._slot_s)
