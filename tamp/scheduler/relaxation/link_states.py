"""The states into which the planner sorts a link with memory, by the last two rates that it saw.

The rate is in one of about twelve levels, and within its level it is falling, steady or rising.
A falling rate is the only warning of an outage.
"""

import numpy as np

from tamp._arrays import Floats, Ints
from tamp.scheduler.channels.traces import LEAST_SEEN_SHARE

_LEVELS = 12
_MARGIN = 1e-6  # of the mean rate: keeps rates that differ by rounding on one side of an edge


def learn_edges(seen_mbps: Floats, mean_mbps: float) -> Floats:
    """Cut a link's rates into about equally common states. An outage is a level of its own.

    Gives (levels, 3) in Mbit/s: each level's top rate, then the largest change from the slot before
    that counts as falling, and as steady.
    """
    margin, change = _MARGIN * mean_mbps, seen_mbps - np.roll(seen_mbps, 1)
    tops = np.quantile(seen_mbps, np.arange(1, _LEVELS + 1) / _LEVELS, method="lower")
    tops = np.unique([LEAST_SEEN_SHARE * mean_mbps, *tops]) + margin
    level = np.searchsorted(tops, seen_mbps)
    edges = np.array(
        [
            [tops[at], *np.quantile(change[level == at], [1 / 3, 2 / 3], method="lower") + margin]
            for at in np.unique(level)
        ]
    )
    edges[-1, 0] = np.inf
    return edges


def link_states(seen_mbps: Floats, edges: Floats) -> Ints:
    """(slots,) three times the level, plus 0 if falling, 1 if steady and 2 if rising."""
    level, change = np.searchsorted(edges[:, 0], seen_mbps), seen_mbps - np.roll(seen_mbps, 1)
    return np.asarray(3 * level + (change > edges[level, 1]) + (change > edges[level, 2]))
