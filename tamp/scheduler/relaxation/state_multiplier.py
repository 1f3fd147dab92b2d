"""A price of a busy slot that rises when many regions draw a good rate at once.

At a steady price every region may start whenever its own rate is good, which the real base
station cannot grant to all of them together. The capacity holds in every slot, so it also holds on
average over the slots with any given draw of rates. Pricing each such class of slots on its own
is therefore still a bound, and a tighter one.

Each region scores a few points for a rate at which it likes to send. The classes are ranges of the
total, which does not depend on any policy and whose distribution is known exactly.
"""

from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats, Ints
from tamp.scheduler.relaxation.solver import Solution, Surge

_MOST_POINTS = 6
_CLASSES = 12
_RAREST_CLASS = 0.01


def fit_surges(
    counts: Sequence[int], solutions: Sequence[Solution], busy_slot: float
) -> list[Surge] | None:
    """For each kind, factors at which about equally many tasks start in every class of slots.

    None if the rates make no difference to when these policies send.
    """
    visits = [solution.flow.visits / solution.flow.cycle_slots for solution in solutions]
    liking = [
        np.einsum("sh,shr->r", weight, solution.advantage > 0)
        for weight, solution in zip(visits, solutions, strict=True)
    ]
    widest = max(float(np.ptp(own)) for own in liking)
    if widest <= 0:
        return None
    points = [np.rint((own - own.min()) / widest * _MOST_POINTS).astype(np.int64) for own in liking]
    chances = class_chances(counts, points)
    overall = chances[0].mean(axis=0)

    advantages, starts = [], []
    for count, solution, weight, chance in zip(counts, solutions, visits, chances, strict=True):
        seen = weight > 1e-7 * weight.max()
        advantages.append(solution.advantage[seen].ravel())
        by_class = count * weight[seen][:, None, None] * chance / len(chance) / overall
        starts.append(by_class.reshape(-1, len(overall)))
    order = np.argsort(-np.concatenate(advantages))
    ranked, started = np.concatenate(advantages)[order], np.concatenate(starts)[order].cumsum(0)
    wanted = sum(n / one.flow.cycle_slots for n, one in zip(counts, solutions, strict=True))
    cutoffs = ranked[(started < wanted).sum(axis=0).clip(max=len(ranked) - 1)]
    factors = np.maximum(1 + (cutoffs - cutoffs @ overall) / busy_slot, 0.0)
    return [Surge(factors / (factors @ overall), chance) for chance in chances]


def class_chances(counts: Sequence[int], points: Sequence[Ints]) -> list[Floats]:
    """For each kind, the chance (cells, classes) of each class given a region's own rate cell."""
    singles = [np.bincount(own) / len(own) for own in points]

    def total_of(how_many: Sequence[int]) -> Floats:
        total = np.ones(1)
        for single, count in zip(singles, how_many, strict=True):
            for _ in range(count):
                total = np.convolve(total, single)
        return total

    everyone = total_of(counts)
    middle = everyone.cumsum() - everyone / 2
    ranges = np.minimum(middle * _CLASSES, _CLASSES - 1).astype(np.int64)
    common = np.flatnonzero(np.bincount(ranges, everyone) >= _RAREST_CLASS)
    classes = np.searchsorted(common, ranges).clip(max=len(common) - 1)
    chances = []
    for kind, own in enumerate(points):
        others = total_of([count - (index == kind) for index, count in enumerate(counts)])
        rows = [np.bincount(classes[at : at + len(others)], others, len(common)) for at in own]
        chances.append(np.array(rows, dtype=np.float64))
    return chances
