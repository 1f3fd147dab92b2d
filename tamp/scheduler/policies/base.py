"""The policy interface: observations in, decisions out. Nothing here needs the simulator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from tamp._errors import InputError
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.scenario import Scenario


@dataclass(frozen=True, slots=True, kw_only=True)
class RegionState:
    """An idle region at the start of a slot.

    `shown_mb` is the volume of the result on show, `queue_mb` the paper's virtual queue Q,
    `sent_mb` all volume started so far and `earned_ap` the AP summed over slots 0..k.
    `previous_rate_mbps` is the rate of the slot before, if there was one.
    """

    index: int
    aoi_slots: int
    rate_mbps: float
    shown_mb: float
    queue_mb: float = 0.0
    sent_mb: float = 0.0
    earned_ap: float = 0.0
    previous_rate_mbps: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Observation:
    """What the base station knows in slot k. A region that is not in `idle` is at work."""

    slot: int
    free_places: int
    idle: Sequence[RegionState]


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """Start a task in `region`, which holds `bandwidth_share` of the band until it ends."""

    region: int
    volume_mb: float
    bandwidth_share: float


class Policy(Protocol):
    """Anything that maps observations to decisions. It is asked once in every slot."""

    def decide(self, observation: Observation, /) -> Sequence[Decision]:
        """The tasks to start now: idle regions only, and no more than there are free places.

        Args:
            observation: The slot, the free places and the idle regions.

        Returns:
            One decision per task; none to wait.
        """


class IndexPolicy(ABC):
    """A policy that lets each idle region bid, and gives the free places to the best bids."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.regions = regions_of(scenario)

    @abstractmethod
    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        """What an idle region offers for a place.

        Args:
            region: The region's settings and penalty.
            state: Its age, rate and sums so far.
            slot: The present slot, from 0.

        Returns:
            Its score and the Mb it would send, or None if it is not eligible.
        """

    def decide(self, observation: Observation, /) -> list[Decision]:
        """Best score first, ties to the lower index; each task gets 1/M of the band.

        Args:
            observation: The slot, the free places and the idle regions.

        Returns:
            At most one decision per free place.
        """
        if observation.free_places <= 0:
            return []
        bids = []
        for state in observation.idle:
            bid = self.bid(self.regions[state.index], state, observation.slot)
            if bid is not None:
                score, volume_mb = bid
                if score != score:
                    raise InputError(
                        f"the policy scored region {state.index} NaN in slot {observation.slot}"
                    )
                bids.append((-score, state.index, volume_mb))
        share = 1 / self.scenario.capacity
        return [
            Decision(region=index, volume_mb=volume_mb, bandwidth_share=share)
            for _, index, volume_mb in sorted(bids)[: observation.free_places]
        ]
