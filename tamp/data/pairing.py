"""Which file of one sensor belongs with which of another."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

MAX_OFFSET_S = 0.1  # RCooper's sensors are up to 76 ms apart

# A pair is worth this much, less its offset. Where frames come 0.1 s apart, a sensor that runs
# 76 ms late is nearer to the next frame, and only the worth of a further pair keeps it in step.
_PAIR_WORTH_S = 0.2


class _Chain(NamedTuple):
    worth_s: float
    pair: tuple[int, int] | None
    before: "_Chain | None"


def pair_by_time(times_s: Sequence[float], others_s: Sequence[float]) -> dict[int, int]:
    """Pair two lists of times: nearest in time, one to one, and in order."""
    best = [_Chain(0.0, None, None)]  # best[j]: the best pairing that uses only others_s[:j]
    for index, time_s in enumerate(times_s):
        first = bisect_left(others_s, time_s - MAX_OFFSET_S)
        end = bisect_right(others_s, time_s + MAX_OFFSET_S)
        best.extend([best[-1]] * (end + 1 - len(best)))
        for other, before in enumerate(best[first:end], first):
            worth_s = before.worth_s + _PAIR_WORTH_S - abs(others_s[other] - time_s)
            options = (best[other + 1], best[other], _Chain(worth_s, (index, other), before))
            best[other + 1] = max(options, key=lambda chain: chain.worth_s)
    pairs = []
    chain: _Chain | None = best[-1]
    while chain and chain.pair:
        pairs.append(chain.pair)
        chain = chain.before
    return dict(reversed(pairs))
