"""The tasks and the raw sums of one run, which both simulators fill in."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tamp._arrays import Floats, Ints

TRACE_COLUMNS = ("aoi_slots", "shown_mb", "ap", "rate_mbps", "queue_mb", "started_mb", "active")


class Task(NamedTuple):
    """Its result arrives in `end_slot`, from a scan `scan_age_slots` older than `start_slot`."""

    region: int
    start_slot: int
    end_slot: int
    volume_mb: float
    scan_age_slots: int


class _Columns(NamedTuple):
    region: Ints
    start_slot: Ints
    end_slot: Ints
    volume_mb: Floats


class Schedule(_Columns):
    """The tasks of one run as (tasks,) arrays, ordered by start and then by region.

    A result arrives in `end_slot`, which may lie beyond the run, and is then
    `scan_age_slots + delay_slots` old. It unpacks into the four arrays that make it.
    """

    @property
    def delay_slots(self) -> Ints:
        """How long each task takes."""
        return self.end_slot - self.start_slot

    @cached_property
    def scan_age_slots(self) -> Ints:
        """How old each task's scan is when the task starts; 0 without `scan_rate_hz`."""
        return np.zeros_like(self.start_slot)


class Tally(NamedTuple):
    """Sums over slots per region, then over regions per slot, then every slot's details."""

    earned_ap: Floats
    aoi_sum: Ints
    peak_aoi: Ints
    beyond_fit_slots: Ints
    sent_mb: Floats
    tasks: Ints
    ap_by_slot: Floats
    mb_by_slot: Floats
    trace: Floats  # (slots, regions, TRACE_COLUMNS); no slots unless it was asked for
    task_log: Floats  # (tasks, the fields of `Task`); no tasks unless they were asked for

    @property
    def schedule(self) -> Schedule:
        """The logged tasks."""
        region, start, end, _, scan_age = self.task_log.T.astype(np.int64, order="C")
        schedule = Schedule(region, start, end, self.task_log[:, 3].copy())
        schedule.scan_age_slots = scan_age
        return schedule


REGION_SUMS = Tally._fields[:6]
