"""The simulators' arrays: a system, a policy and a state going in, and a run's sums coming out."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats, Ints

Records = NDArray[np.void]
Site = Any  # one record of `SITE`
TRACE_COLUMNS = ("aoi_slots", "shown_mb", "ap", "rate_mbps", "queue_mb", "started_mb", "active")


def _record(whole: str, real: str) -> np.dtype[np.void]:
    return np.dtype([(name, "i8") for name in whole.split()] + [(n, "f8") for n in real.split()])


# A region's settings, state and sums. `shown` (its latest result) and `sending` are table rows.
# On a trace, `first_seen` and the two steps say which part of the system's arrays is its link's.
# `slots_per_mb` is the time on the air at 1 Mbit/s.
SITE = _record(
    "first_row sensors aoi_slots shown sending delay_slots end_slot chosen_slot "
    "tasks aoi_sum peak_aoi beyond_fit_slots "
    "period_slots first_slot first_seen first_step last_step scan_age",
    "budget_mb v rate_low rate_high processing_slots mean_delay_slots extraction_shift "
    "extraction_scale detection_shift detection_scale oldest_fitted_slots "
    "slots_per_mb scan_period scan_phase rate_mbps previous_mbps score queue_mb sent_mb earned_ap",
)
# Where a region's part of the planner's tables starts, and how debt and lag change its score.
PLAN = _record(
    "first_cell last_age rate_cells first_level levels",
    "mb_price debt_weight lag_weight target_ap reserve overdue_weight",
)


class System(NamedTuple):
    """Each model has `volumes` rows in a run, and then one for a fixed volume."""

    volume_mb: Floats  # (rows,)
    ap: Floats  # (rows, ages), like the next two
    penalty: Floats
    penalty_sum: Floats
    steps: Floats  # (3, by trace and step): time in ms, kbit carried until then, and Mbit/s
    volumes: int
    capacity: int
    slot_ms: float
    seen_mbps: Floats = np.empty(0)  # by trace and slot
    slot_step: Ints = np.empty(0, np.int64)  # by trace and slot: the step in which the slot begins
    stream: np.uint64 = np.uint64(0)  # of the run's seed


class Rule(NamedTuple):
    """A built-in policy. The arrays that it has no use for are empty."""

    code: int
    amplitude: Floats = np.empty(0)  # (rows,), like the next
    decay_per_slot: Floats = np.empty(0)
    plans: Records = np.empty(0, PLAN)  # (regions,)
    gain: NDArray[np.float32] = np.empty(0, np.float32)  # by class, shown volume, age, rate cell
    choice: NDArray[np.uint8] = np.empty(0, np.uint8)
    edges: Floats = np.empty((0, 3))  # by class and level: the states of links with memory
    horizon: int = 0


class RegionStates(NamedTuple):
    """The fields of `RegionState` as (regions,) arrays. In slot 0 the previous rate is the rate."""

    aoi_slots: Ints
    scan_age_slots: Ints
    start_slot: Ints
    rate_mbps: Floats
    shown_mb: Floats
    queue_mb: Floats
    sent_mb: Floats
    earned_ap: Floats
    previous_rate_mbps: Floats
    sending_mb: Floats  # the volume of the running task; 0 if the region is idle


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
