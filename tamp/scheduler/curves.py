"""A model's AP and penalty at whole slots of age, with latency compensation."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp.fitting import PenaltyModel

COMPENSATED_S = 0.1
COMPENSATION_COST_AP = 0.02


def compensated_ap(
    model: PenaltyModel, aoi_s: ArrayLike, volume_mb: ArrayLike, *, compensation: bool = True
) -> Floats:
    """The AP that a region earns, in 0..1, at ages in seconds and volumes in Mb, which broadcast.

    With the paper's compensation the first 100 ms cost at most 0.02, and later ages count 100 ms
    less. A model of tracked boxes has its compensation measured already, and gets none on top.
    """
    ages_s = np.asarray(aoi_s, dtype=np.float64)
    ap = model.ap(ages_s, volume_mb)
    if compensation and not model.compensated:
        cost = COMPENSATION_COST_AP * np.minimum(ages_s / COMPENSATED_S, 1.0)
        ap = np.maximum(ap, model.ap(np.maximum(ages_s - COMPENSATED_S, 0.0), volume_mb) - cost)
    return np.clip(ap, 0.0, 1.0)


class SlotCurves:
    """Rows over the ages 0..`last_age`, one per volume. Beyond `last_age` the AP stays level."""

    def __init__(self, model: PenaltyModel, slot_s: float, compensation: bool, last_age: int):
        self.model, self.slot_s, self.compensation = model, slot_s, compensation
        self.last_age = last_age
        self.best_ap = float(self.at(0, model.volume_range_mb[1]))
        self.rows = lru_cache(maxsize=512)(self._rows)

    def at(self, aoi_slots: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """The AP from the model itself, at any ages and volumes, which broadcast."""
        ages_s = np.asarray(aoi_slots) * self.slot_s
        return compensated_ap(self.model, ages_s, volume_mb, compensation=self.compensation)

    def settled_age(self, oldest: int, tolerance: float) -> int:
        """The age in slots at which the AP has levelled off, at every volume."""
        ages = np.append(2 ** np.arange(1, oldest.bit_length()), oldest)
        ap = self.at(ages[:, None], np.geomspace(*self.model.volume_range_mb, 33))
        return int(ages[np.argmax((ap - ap[-1]).max(axis=1) <= tolerance)])

    def _rows(self, volume_mb: float) -> tuple[Floats, Floats, Floats]:
        """The AP, the penalty f and its running sum F."""
        ap = self.at(np.arange(self.last_age + 1), volume_mb)
        penalty = self.best_ap - ap
        return ap, penalty, np.cumsum(penalty)
