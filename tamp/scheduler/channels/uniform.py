"""The paper's channel: in each slot a new rate, uniform over the region's `rate_mbps`."""

import math
from typing import TYPE_CHECKING

from typing_extensions import override

from tamp.scheduler.channels.base import Channel

if TYPE_CHECKING:
    from tamp.scheduler.region import Region


class UniformChannel(Channel):
    """Independent rates, each of which holds for a task that starts in its slot."""

    name: str = "uniform"

    @override
    def rate_mbps(self, region: "Region", slot: int, draw: float) -> float:
        """A rate that owes nothing to the slots before."""
        low, high = region.rate_mbps
        return low + (high - low) * draw

    @override
    def typical_rate_mbps(self, region: "Region") -> float:
        """The harmonic mean, at which a task has the mean delay."""
        low, high = region.rate_mbps
        return (high - low) / math.log1p((high - low) / low) if high > low else low
