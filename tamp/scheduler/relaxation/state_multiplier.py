"""A price of a busy slot that rises when many regions draw a good rate at once.

At a steady price every region may start whenever its own rate is good, which the real base
station cannot grant to all of them together. The capacity holds in every slot, so it also holds on
average over the slots with any given draw of rates. Pricing each such state of a slot on its own
is therefore still a bound, and a tighter one.

Each region scores a few points for a rate at which it likes to send. The states are ranges of the
total, which does not depend on any policy and whose distribution is known exactly.
"""

from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats, Ints
from tamp.scheduler.relaxation.solver import BestResponse, StateMultiplier

_MOST_POINTS = 6
_STATES = 12
_RAREST_STATE = 0.01


def fit_multipliers(
    counts: Sequence[int], responses: Sequence[BestResponse], busy_slot: float
) -> list[StateMultiplier] | None:
    """For each class, factors on the price at which equally many tasks start in every state.

    `responses` are the policies at the steady price `busy_slot`. None if they ignore the rates.
    """
    visits = [response.flow.visits / response.flow.cycle_slots for response in responses]
    liking = [
        np.einsum("sh,shr->r", weight, response.advantage > 0)
        for weight, response in zip(visits, responses, strict=True)
    ]
    widest = max(float(np.ptp(own)) for own in liking)
    if widest <= 0:
        return None
    points = [np.rint((own - own.min()) / widest * _MOST_POINTS).astype(np.int64) for own in liking]
    chances = state_chances(counts, points)
    overall = chances[0].mean(axis=0)

    advantages, starts = [], []
    for count, response, weight, chance in zip(counts, responses, visits, chances, strict=True):
        seen = weight > 1e-7 * weight.max()
        advantages.append(response.advantage[seen].ravel())
        by_state = count * weight[seen][:, None, None] * chance / len(chance) / overall
        starts.append(by_state.reshape(-1, len(overall)))
    order = np.argsort(-np.concatenate(advantages))
    ranked, started = np.concatenate(advantages)[order], np.concatenate(starts)[order].cumsum(0)
    wanted = sum(n / best.flow.cycle_slots for n, best in zip(counts, responses, strict=True))
    cutoffs = ranked[(started < wanted).sum(axis=0).clip(max=len(ranked) - 1)]
    factors = np.maximum(1 + (cutoffs - cutoffs @ overall) / busy_slot, 0.0)
    return [StateMultiplier(factors / (factors @ overall), chance) for chance in chances]


def state_chances(counts: Sequence[int], points: Sequence[Ints]) -> list[Floats]:
    """For each class, from (cells,) points by its own rate to (cells, states) chances."""
    singles = [np.bincount(own) / len(own) for own in points]

    def total_of(how_many: Sequence[int]) -> Floats:
        total = np.ones(1)
        for single, count in zip(singles, how_many, strict=True):
            for _ in range(count):
                total = np.convolve(total, single)
        return total

    everyone = total_of(counts)
    middle = everyone.cumsum() - everyone / 2
    ranges = np.minimum(middle * _STATES, _STATES - 1).astype(np.int64)
    common = np.flatnonzero(np.bincount(ranges, everyone) >= _RAREST_STATE)
    states = np.searchsorted(common, ranges).clip(max=len(common) - 1)
    chances = []
    for alike, own in enumerate(points):
        others = total_of([count - (index == alike) for index, count in enumerate(counts)])
        rows = [np.bincount(states[at : at + len(others)], others, len(common)) for at in own]
        chances.append(np.array(rows, dtype=np.float64))
    return chances
