"""The paper's channel: in each slot a new rate, uniform over the region's `rate_mbps`."""

import math
from typing import TYPE_CHECKING

from tamp.scheduler.channels.base import Channel

if TYPE_CHECKING:
    from tamp.scheduler.region import Region


class UniformChannel(Channel):
    """Rates are independent. The typical one is their harmonic mean, which has the mean delay."""

    name: str = "uniform"

    def rate_mbps(self, region: "Region", slot: int, draw: float) -> float:
        low, high = region.rate_mbps
        return low + (high - low) * draw

    def typical_rate_mbps(self, region: "Region") -> float:
        low, high = region.rate_mbps
        return (high - low) / math.log1p((high - low) / low) if high > low else low
