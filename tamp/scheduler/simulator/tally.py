"""The raw sums of one run, which both simulators fill in."""

from typing import NamedTuple

import numpy as np

from tamp._arrays import Floats, Ints

TRACE_COLUMNS = ("aoi_slots", "shown_mb", "ap", "rate_mbps", "queue_mb", "started_mb", "active")


class Schedule(NamedTuple):
    """The tasks of one run as (tasks,) arrays, ordered by start and then by region.

    A result goes on show in `end_slot`, as old as its delay. That may lie beyond the run.
    """

    region: Ints
    start_slot: Ints
    end_slot: Ints
    volume_mb: Floats

    @property
    def delay_slots(self) -> Ints:
        """How long each task takes."""
        return self.end_slot - self.start_slot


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
    task_log: Floats  # (tasks, the fields of `Schedule`); no tasks unless they were asked for


REGION_SUMS = Tally._fields[:6]


def empty_trace(slots: int, regions: int) -> Floats:
    """Room for the details of a run.

    Args:
        slots: How many slots to keep; 0 for no trace.
        regions: How many regions.

    Returns:
        Zeros, (slots, regions, TRACE_COLUMNS).
    """
    return np.zeros((slots, regions, len(TRACE_COLUMNS)))
