"""The policy interface: observations in, decisions out. Nothing here needs the simulator."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.scheduler.region import Region, Regions, regions_of
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.arrays import RegionStates as RegionStates
from tamp.scheduler.simulator.arrays import Rule


@dataclass(frozen=True, slots=True, kw_only=True)
class RegionState:
    """An idle region at the start of slot k.

    Attributes:
        index: Its number, from 0.
        aoi_slots: The age h of its latest result.
        rate_mbps: The rate that the policy sees.
        shown_mb: The volume of its latest result.
        queue_mb: The paper's virtual queue Q.
        sent_mb: All volume started so far.
        earned_ap: Its model's AP, summed over slots 0..k.
        previous_rate_mbps: The rate of the slot before, if there was one.
        scan_age_slots: The age s of the scan that a task would send. It is new if s < h.
        start_slot: When its latest task began; -1 before the first.
        tracks: In a replay, its tracks as forecast to the present; None in a simulation.
    """

    index: int
    aoi_slots: int
    rate_mbps: float
    shown_mb: float
    queue_mb: float = 0.0
    sent_mb: float = 0.0
    earned_ap: float = 0.0
    previous_rate_mbps: float | None = None
    scan_age_slots: int = 0
    start_slot: int = -1
    tracks: Any = None


@dataclass(eq=False)
class IdleStates(Sequence[RegionState]):
    """The idle regions' states, built only if a policy looks at them."""

    _states: RegionStates
    _slot: int
    _tracks: Callable[[int], Any] | None

    @cached_property
    def _items(self) -> list[RegionState]:
        rows = enumerate(zip(*(column.tolist() for column in self._states), strict=True))
        return [
            RegionState(
                index=index,
                aoi_slots=age,
                rate_mbps=rate,
                shown_mb=shown,
                queue_mb=queue,
                sent_mb=sent,
                earned_ap=earned,
                previous_rate_mbps=before if self._slot else None,
                scan_age_slots=scan,
                start_slot=start,
                tracks=self._tracks and self._tracks(index),
            )
            for index, (age, scan, start, rate, shown, queue, sent, earned, before, sending) in rows
            if not sending
        ]

    def __getitem__(self, place: Any) -> Any:
        return self._items[place]

    def __iter__(self) -> Any:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)


@dataclass(frozen=True, slots=True, kw_only=True)
class Observation:
    """What the base station knows in slot k.

    Attributes:
        slot: k, from 0.
        free_places: How many tasks may start.
        idle: The regions that may start one.
        states: All regions as arrays, the busy ones too.
        tracks: In a replay, gives a region's forecast tracks by its index.
        rng: A generator seeded by the run's seed, for a policy that draws lots.
    """

    slot: int
    free_places: int
    idle: Sequence[RegionState]
    states: RegionStates | None = None
    tracks: Callable[[int], Any] | None = None
    rng: np.random.Generator = field(default_factory=np.random.default_rng, compare=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """Start a task in `region`, which holds `bandwidth_share` of the band until it ends."""

    region: int
    volume_mb: float
    bandwidth_share: float


class Policy(Protocol):
    """Anything that maps observations to decisions. It is asked once in every slot.

    A class that sets `sees_scene = True` gets each region's tracks, and so runs only in a replay.
    """

    def decide(self, observation: Observation, /) -> Sequence[Decision]:
        """The tasks to start now: idle regions only, and no more than there are free places.

        Args:
            observation: The slot, the free places and the regions' states.

        Returns:
            One decision per task; none to wait.
        """


class _Auction(Policy):
    """Gives the free places to the best bids. During a run, `rng` is its seeded generator."""

    scenario: Scenario
    rng: np.random.Generator

    @abstractmethod
    def _ranks(self, observation: Observation) -> list[tuple[float, int, float]]:
        """(-score, region, Mb) for each idle region that has a new scan and bids."""

    @override
    def decide(self, observation: Observation, /) -> list[Decision]:
        """Best score first, ties to the lower index; each task gets 1/M of the band."""
        if observation.free_places <= 0:
            return []
        vars(self).setdefault("rng", observation.rng)  # a subclass may have one of its own
        ranks, share = self._ranks(observation), 1 / self.scenario.capacity
        for rank, index, _ in ranks:
            if rank != rank:
                raise InputError(f"the policy scored region {index} NaN in slot {observation.slot}")
        return [
            Decision(region=index, volume_mb=volume_mb, bandwidth_share=share)
            for _, index, volume_mb in sorted(ranks)[: observation.free_places]
        ]


class IndexPolicy(_Auction):
    """A policy that lets each idle region bid, and gives the free places to the best bids.

    A region with no scan newer than its latest result is not asked. `self.rng` is seeded.

    Example:
        >>> class Oldest(IndexPolicy):
        ...     def bid(self, region, state, slot):
        ...         return state.aoi_slots, region.volumes_mb[0]
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.regions = scenario, regions_of(scenario)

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

    def _ranks(self, observation: Observation) -> list[tuple[float, int, float]]:
        ranks = []
        for state in observation.idle:
            sent = 0 < state.aoi_slots <= state.scan_age_slots
            bid = None if sent else self.bid(self.regions[state.index], state, observation.slot)
            if bid is not None:
                ranks.append((-bid[0], state.index, bid[1]))
        return ranks


class ArrayPolicy(_Auction):
    """Like an `IndexPolicy`, but it bids for all regions at once, which is several times faster."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.regions = scenario, Regions(scenario)

    @abstractmethod
    def bids(
        self, regions: Regions, states: RegionStates, slot: int, /
    ) -> tuple[ArrayLike, ArrayLike]:
        """What every region offers. Bids of busy regions, and of those with no new scan, are void.

        Args:
            regions: The regions' settings and AP.
            states: Their ages, rates and sums so far.
            slot: The present slot, from 0.

        Returns:
            (regions,) scores, -inf to wait; and the Mb to send, (regions,) or one number.
        """

    def _ranks(self, observation: Observation) -> list[tuple[float, int, float]]:
        if (states := observation.states) is None:
            raise InputError("an ArrayPolicy needs an observation that has `states`")
        ready = ((states.sending_mb == 0) & (states.scan_age_slots < states.aoi_slots)).tolist()
        bids = enumerate(self._offers(states, observation.slot).T.tolist())
        return [(-score, at, mb) for at, (score, mb) in bids if ready[at] and score != -math.inf]

    def _offers(self, states: RegionStates, slot: int) -> Floats:
        """The bids as one array, (2, regions)."""
        answer, offers = self.bids(self.regions, states, slot), np.empty((2, len(states.aoi_slots)))
        try:
            offers[0], offers[1] = answer
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the policy's bids in slot {slot} should be a score and a volume for each of "
                f"{offers.shape[1]} regions: {error}"
            ) from None
        return offers


class CompiledPolicy(IndexPolicy):
    """`bid` says what the policy does; `code` names its twin in `simulator/kernel.py`."""

    code: ClassVar[int]

    def rule(self) -> Rule:
        """The policy for the compiled simulator."""
        return Rule(self.code)
