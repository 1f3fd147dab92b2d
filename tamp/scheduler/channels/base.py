"""What the simulators ask of a channel: the rate that a policy sees, and a task's sending time."""

import math
from abc import abstractmethod
from typing import Protocol

from typing_extensions import override

from tamp.scheduler.keys import Keys


class Uplink(Protocol):
    """What a channel reads of a `Region`."""

    @property
    def rate_mbps(self) -> tuple[float, float]: ...

    @property
    def slot_ms(self) -> float: ...

    def transmission_slots(self, volume_mb: float, rate_mbps: float) -> float: ...


class Channel(Keys):
    """The uplinks of a group of regions. Its fields are the keys of the group's `channel` table.

    It keeps no state: whatever is random comes from the draws, so all policies meet the same link.
    """

    name: str

    @abstractmethod
    def rate_mbps(self, region: Uplink, slot: int, draw: float) -> float:
        """The rate that the policy sees.

        Args:
            region: The region, with its `rate_mbps` and `slot_ms`.
            slot: The slot, on the link's own clock; see `period_slots`.
            draw: Uniform on (0, 1), and new for each seed, slot and region.

        Returns:
            Mbit/s, above 0.
        """

    def sending_slots(
        self, region: Uplink, slot: int, extraction_ms: float, volume_mb: float, rate_mbps: float
    ) -> float:
        """A task's time on the air. By default the rate that was seen holds until the end.

        Args:
            region: The region that sends.
            slot: The slot in which the task starts.
            extraction_ms: How long after that the sending starts.
            volume_mb: Megabits before compression.
            rate_mbps: The rate that the policy saw.

        Returns:
            Slots, not rounded.
        """
        return region.transmission_slots(volume_mb, rate_mbps)

    def typical_rate_mbps(self, region: Uplink) -> float:
        """The one rate that stands for the link where a policy ignores the present one.

        Args:
            region: The region.

        Returns:
            Mbit/s; by default the middle of the region's `rate_mbps`.
        """
        return sum(region.rate_mbps) / 2

    def period_slots(self, region: Uplink) -> int:
        """Each region's clock starts at a slot below this one, which the seed draws.

        Args:
            region: The region.

        Returns:
            By default 1, so that the link's clock is the run's.
        """
        return 1

    def for_training(self) -> "Channel":
        """The link that the planner learns from: by default this one."""
        return self


class UniformChannel(Channel):
    """The paper's channel: in each slot a new rate, uniform over the region's `rate_mbps`."""

    name: str = "uniform"

    @override
    def rate_mbps(self, region: Uplink, slot: int, draw: float) -> float:
        low, high = region.rate_mbps
        return low + (high - low) * draw

    @override
    def typical_rate_mbps(self, region: Uplink) -> float:
        """The harmonic mean, at which a task has the mean delay."""
        low, high = region.rate_mbps
        return (high - low) / math.log1p((high - low) / low) if high > low else low
