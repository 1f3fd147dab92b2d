"""The raw sums of one run, which both simulators fill in."""

from typing import NamedTuple

import numpy as np

from tamp._arrays import Floats, Ints

TRACE_COLUMNS = ("aoi_slots", "shown_mb", "ap", "rate_mbps", "queue_mb", "started_mb", "active")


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


def empty_tally(regions: int, slots: int, *, trace: bool) -> Tally:
    """All zeros."""
    return Tally(
        earned_ap=np.zeros(regions),
        aoi_sum=np.zeros(regions, np.int64),
        peak_aoi=np.zeros(regions, np.int64),
        beyond_fit_slots=np.zeros(regions, np.int64),
        sent_mb=np.zeros(regions),
        tasks=np.zeros(regions, np.int64),
        ap_by_slot=np.zeros(slots),
        mb_by_slot=np.zeros(slots),
        trace=np.zeros((slots if trace else 0, regions, len(TRACE_COLUMNS))),
    )
