"""A synthetic link with memory, for those who have no recording."""

from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field
from typing_extensions import override

from tamp.scheduler.channels.base import Uplink
from tamp.scheduler.channels.traces import RateTrace, TraceChannel
from tamp.scheduler.draws import stream_of, uniforms
from tamp.scheduler.keys import NUMBER, Positive

_PATH_SLOTS = 2**19
_FEWEST_STAYS, _MOST_STAYS = 1024, 2**19
_TRAINING_SLOTS, _FEWEST_TRAINING_STAYS = 2**20, 64
_LONGEST_COHERENCE_S = 86_400  # a longer path would lose the precision of its running sum
_SEEDS = 2**32  # the planner learns from the paths of the seeds above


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
