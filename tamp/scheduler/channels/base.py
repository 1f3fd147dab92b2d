"""What the simulators ask of a channel, and the built-in ones: uniform, recorded and Markov."""

import hashlib
import math
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, InstanceOf
from typing_extensions import override

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp._files.documents import NUMBER
from tamp.scheduler.draws import stream_of, uniforms
from tamp.scheduler.keys import Keys, Positive

WINDOW_MS = 100.0  # a policy sees the mean rate of this much of the past
LEAST_SEEN_SHARE = 0.01  # of the mean rate
ALL_BUT_ROUNDING = 1 - 1e-9  # so that the last bit of a message does not wait out an outage
_PATH_SLOTS = 2**19
_FEWEST_STAYS, _MOST_STAYS = 1024, 2**19
_TRAINING_SLOTS, _FEWEST_TRAINING_STAYS = 2**20, 64
_LONGEST_COHERENCE_S = 86_400  # a longer path would lose the precision of its running sum
_SEEDS = 2**32  # the planner learns from the paths of the seeds above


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


@dataclass(frozen=True)
class RateTrace:
    """A rate that holds from each time to the next, and repeats. Make one with `of`.

    Mbit/s times ms are kbit, so `carried_kbit` is the running sum of rate times duration.
    """

    times_ms: Floats = field(compare=False, repr=False)  # (K + 1,), from 0 to the period
    rates_mbps: Floats = field(compare=False, repr=False)  # (K,)
    carried_kbit: Floats = field(compare=False, repr=False)  # (K + 1,)
    mean_mbps: float
    longest_outage_ms: float  # for which the rate stays under 1% of the mean
    digest: bytes = field(repr=False)

    @classmethod
    def of(
        cls, times_ms: ArrayLike, rates_mbps: ArrayLike, mean_mbps: float | None = None
    ) -> "RateTrace":
        """Make a trace.

        Args:
            times_ms: (K + 1,), rising: when each rate begins, and then when the last ends.
            rates_mbps: (K,), 0 or more, and not all 0.
            mean_mbps: Scales the rates to this mean over time.

        Returns:
            The trace, from time 0 and with equal neighbours joined.
        """
        times, rates = np.asarray(times_ms, np.float64), np.asarray(rates_mbps, np.float64)
        if times.shape != (len(rates) + 1,) or not (np.diff(times) > 0).all():
            raise InputError("a trace needs rising times, and one more of them than rates")
        if not (np.isfinite(rates).all() and rates.any() and rates.min() >= 0):
            raise InputError("a trace needs rates that are finite, 0 or more, and not all 0")
        changes = np.flatnonzero(np.diff(rates, prepend=-1.0))
        times, rates = np.append(times[changes], times[-1]) - times[0], rates[changes]
        # Not a dot product, whose last digit depends on the processor.
        mean = math.fsum(rates * (np.diff(times) / times[-1]))
        if mean_mbps is not None:
            rates, mean = rates / mean * mean_mbps, mean_mbps
        carried = np.append(0.0, np.cumsum(rates * np.diff(times)))
        working = np.flatnonzero(rates >= LEAST_SEEN_SHARE * mean)
        outages_ms = (
            np.append(times[working[1:]], times[working[0]] + times[-1]) - times[working + 1]
        )
        digest = hashlib.sha256(np.append(times, rates).data).digest()
        return cls(times, rates, carried, mean, float(outages_ms.max()), digest)

    @property
    def period_ms(self) -> float:
        """After this long the trace repeats."""
        return float(self.times_ms[-1])

    def seen_mbps(self, slots: Ints, slot_ms: float) -> Floats:
        """What a policy sees: the mean of the last 100 ms, and at least 1% of the trace's mean.

        Args:
            slots: Counted from the start of the trace, in any shape.
            slot_ms: The length of a slot.

        Returns:
            Mbit/s, in that shape.
        """
        time_ms = slots.astype(np.float64) * slot_ms
        share = self.kbit_between(time_ms - WINDOW_MS, time_ms) / WINDOW_MS / self.mean_mbps
        # Rounded, or the noise of a long running sum would decide between equal rates.
        return np.maximum(share.round(7), LEAST_SEEN_SHARE) * self.mean_mbps

    def kbit_between(self, start_ms: Floats, end_ms: Floats) -> Floats:
        """What the link can carry in spans of time.

        Args:
            start_ms: Any shape.
            end_ms: The same shape.

        Returns:
            Kilobits, in that shape.
        """
        laps, within_ms = np.divmod([start_ms, end_ms], self.period_ms)
        before, after = self._carried_by(within_ms)
        return np.asarray((laps[1] - laps[0]) * self.carried_kbit[-1] + (after - before))

    def sending_ms(self, start_ms: ArrayLike, kbit: ArrayLike) -> Floats:
        """How long the link takes to carry a message, stalls included.

        Args:
            start_ms: When sending starts.
            kbit: The size on the air, above 0. It broadcasts with the starts.

        Returns:
            Milliseconds, in the broadcast shape.
        """
        within_ms = np.mod(start_ms, self.period_ms)
        target = self._carried_by(within_ms) + np.multiply(kbit, ALL_BUT_ROUNDING)
        laps, rest = np.divmod(target, self.carried_kbit[-1])
        last = np.searchsorted(self.carried_kbit, rest, side="right") - 1
        end_ms = self.times_ms[last] + (rest - self.carried_kbit[last]) / self.rates_mbps[last]
        return np.asarray(laps * self.period_ms + end_ms - within_ms)

    def _carried_by(self, within_ms: Floats) -> Floats:
        step = np.searchsorted(self.times_ms[:-1], within_ms, side="right") - 1
        return self.carried_kbit[step] + (within_ms - self.times_ms[step]) * self.rates_mbps[step]


class TraceChannel(Channel):
    """Each region plays a trace from a place that the seed draws. A subclass writes `trace`.

    Such a channel runs in the compiled simulator, and the planner learns its statistics.
    """

    @abstractmethod
    def trace(self, region: Uplink) -> RateTrace:
        """The link's rate over time. It is asked for often, so keep it in a cache.

        Args:
            region: The region, with its `rate_mbps` and `slot_ms`.

        Returns:
            The same trace each time.
        """

    @override
    def period_slots(self, region: Uplink) -> int:
        return math.ceil(self.trace(region).period_ms / region.slot_ms)

    @override
    def rate_mbps(self, region: Uplink, slot: int, draw: float) -> float:
        """The mean rate of the last 100 ms, and at least 1% of the trace's mean."""
        return self.trace(region).seen_mbps(np.array([slot]), region.slot_ms).item()

    @override
    def sending_slots(
        self, region: Uplink, slot: int, extraction_ms: float, volume_mb: float, rate_mbps: float
    ) -> float:
        """From the end of extraction until the trace has carried the compressed volume."""
        start_ms = slot * region.slot_ms + extraction_ms
        kbit = volume_mb * region.transmission_slots(1.0, 1.0) * region.slot_ms
        return float(self.trace(region).sending_ms(start_ms, kbit)) / region.slot_ms

    @override
    def typical_rate_mbps(self, region: Uplink) -> float:
        return self.trace(region).mean_mbps

    def is_down(self, region: Uplink, slots: Ints) -> Bools:
        """Where the link carries next to nothing.

        Args:
            region: The region.
            slots: (N,), counted from the trace's start.

        Returns:
            (N,), True for a slot with under 1% of the mean rate.
        """
        trace, start_ms = self.trace(region), slots.astype(np.float64) * region.slot_ms
        rate_mbps = trace.kbit_between(start_ms, start_ms + region.slot_ms) / region.slot_ms
        return rate_mbps < LEAST_SEEN_SHARE * trace.mean_mbps


class RecordedChannel(TraceChannel):
    """The planner learns from `training` if there is one, and else from the recording itself."""

    name: str = "recorded"
    recording: InstanceOf[RateTrace]
    training: InstanceOf[RateTrace] | None = None

    @override
    def trace(self, region: Uplink) -> RateTrace:
        return self.recording

    @override
    def for_training(self) -> "RecordedChannel":
        return RecordedChannel(recording=self.training) if self.training else self


class MarkovChannel(TraceChannel):
    """A rate holds for an exponential time with the mean `coherence_s`, and is then drawn anew.

    It is 0 for `outage_share` of the time, and else uniform over the region's `rate_mbps`. So the
    correlation of two rates t apart is exp(-t / coherence_s). `seed` decides one long path.
    """

    name: str = "markov"
    coherence_s: Annotated[Positive, Field(le=_LONGEST_COHERENCE_S)]
    outage_share: Annotated[float, Field(ge=0, le=0.99), NUMBER] = 0.0
    seed: Annotated[int, Field(ge=0, lt=_SEEDS), NUMBER] = 0

    @override
    def trace(self, region: Uplink) -> RateTrace:
        """A path of the chain: about half a million slots, and at least 1024 stays."""
        return _path(self, region.rate_mbps, region.slot_ms)

    @override
    def for_training(self) -> "MarkovChannel":
        """The same chain on a path that no scenario can ask for."""
        return self.model_copy(update={"seed": self.seed + _SEEDS})


@lru_cache(maxsize=256)
def _path(chain: MarkovChannel, rate_mbps: tuple[float, float], slot_ms: float) -> RateTrace:
    coherence_ms, (low, high) = 1000 * chain.coherence_s, rate_mbps
    stays = int(np.clip(_PATH_SLOTS * slot_ms / coherence_ms, _FEWEST_STAYS, _MOST_STAYS))
    if chain.seed >= _SEEDS:  # the planner counts every slot of its path, so keep that short
        training_ms = _TRAINING_SLOTS * slot_ms
        coherence_ms = min(coherence_ms, training_ms / _FEWEST_TRAINING_STAYS)
        stays = min(stays, int(training_ms / coherence_ms))
    draws = uniforms(stream_of(chain.seed), 2**32, stays)  # a slot that no run reaches
    times_ms = np.append(0.0, np.cumsum(1e-6 - np.log(draws[:, 0]))) * coherence_ms
    # Each stay takes its own part of the distribution, as large as its share of the time, so that
    # even a short path has the chain's distribution, and its mean.
    order = np.argsort(draws[:, 1])
    shares = np.diff(times_ms)[order] / times_ms[-1]
    quantiles = np.empty(stays)
    quantiles[order] = shares.cumsum() - shares / 2
    working = (quantiles - chain.outage_share) / (1 - chain.outage_share)
    return RateTrace.of(times_ms, np.where(working < 0, 0.0, low + (high - low) * working))
