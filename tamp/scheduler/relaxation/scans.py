"""The scan clock inside one region's tables.

A result's age h counts from its scan, so the latest scan's age is h modulo the period: the clock
needs no state of its own. A task started at age h delivers a result that much older.
"""

import numpy as np

from tamp._arrays import Floats

_SCAN_AGE_BITS = 4  # older scans are told apart less finely
_NO_NEW_SCAN = -1e9  # the value of a task that may not start


class ScanClock:
    """`ages` are the K scan ages told apart, and `index` (H + 1,) gives each age h its own."""

    def __init__(self, period_slots: float, last_age: int) -> None:
        self._all = np.arange(last_age + 1)
        scan_age = np.floor(self._all % (period_slots or 1)).astype(np.int64)
        scan_age[-1] = period_slots / 2  # H stands for every phase
        unit = 2 ** np.maximum(np.frexp(scan_age)[1] - _SCAN_AGE_BITS, 0)
        scan_age = scan_age // unit * unit
        self.ages, self.index = np.unique(scan_age, return_inverse=True)
        self._waits = self._all < min(period_slots, last_age)

    def older(self, value: Floats, axis: int) -> list[Floats]:
        """For each scan age s, the value at age h + s in place of that at h."""
        return [value.take(self._all + age, axis, mode="clip") for age in self.ages]

    def by_age(self, values: list[Floats]) -> Floats:
        """From K arrays by scan age to one with the ages h on a last axis, of 1 without a clock."""
        if not self._waits.any():
            return values[0][..., None]
        stacked = np.stack(values, axis=-1).take(self.index, axis=-1)
        stacked[..., self._waits] = _NO_NEW_SCAN
        return stacked

    def arrivals(self, by_delay: list[Floats], axis: int) -> Floats:
        """The chances of a new result's age, from those of its task's delay at each scan age."""
        total = np.zeros_like(by_delay[0])
        for age, chances in zip(self.ages, by_delay, strict=True):
            into, part = total.swapaxes(0, axis), chances.swapaxes(0, axis)
            kept = max(len(into) - age, 0)
            into[len(into) - kept :] += part[:kept]
            into[-1] += part[kept:].sum(axis=0)
        return total
