"""The result of a sweep over one key, and the search for the value that reaches a target AP."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tamp._arrays import Floats

_HALVINGS = 5  # of the gap between two given values: 2% of the value, where they double


class Target(NamedTuple):
    """Where a policy reaches the target AP.

    Attributes:
        policy: Its name.
        status: "reached", "out of reach", or "met at every value", when the limit lies beyond them.
        side: "at least" if AP rises with the key, and else "at most".
        value: Where the mean AP crosses the target. For a count, the last that still reaches it.
        low: With `high`, the values at which the AP's 95% interval holds the target, widened to the
            measured values on either side. None where that runs past the values swept.
        high: See `low`.
        best_ap: The highest mean AP measured.
        best_value: Where that was.
    """

    policy: str
    status: str
    side: str
    value: float | None
    low: float | None
    high: float | None
    best_ap: float
    best_value: float


@dataclass(frozen=True, kw_only=True, eq=False)
class KeySweep:
    """What `sweep_key` measured.

    Attributes:
        key: What was varied.
        results: A row for each value `x` and policy. `lead` is the difference from the policy in
            `against`, paired by seed; in a replay it is of `streaming_ap`.
        targets: With a `target_ap`, where each policy reaches it.
        protocol: The assumptions, the seeds and the scenario before its key was varied.
    """

    key: str
    results: pd.DataFrame
    targets: tuple[Target, ...]
    protocol: Mapping[str, Any]

    @property
    def ap_column(self) -> str:
        """The AP that leads, targets and figures use: `streaming_ap` if replayed, or `mean_ap`."""
        return "streaming_ap" if "streaming_ap" in self.results else "mean_ap"

    def to_dict(self) -> dict[str, Any]:
        """What `tamp sweep --json` prints: the protocol, the rows and the targets."""
        targets = [target._asdict() for target in self.targets]
        return {**self.protocol, "results": self.results.to_dict("records"), "targets": targets}


def is_number(x: object) -> bool:
    """Whether a value has a place on a numeric axis."""
    return isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x)


class TargetSearch:
    """Bisects between the values on either side of the target, since AP is seldom linear in a key.

    `measured` has the mean AP and the half width of its interval, by value.
    """

    def __init__(
        self, measured: Mapping[float, tuple[float, float]], target_ap: float, *, whole: bool
    ) -> None:
        self.measured, self._target_ap, self._whole = dict(measured), target_ap, whole
        self._rising = measured[max(measured)][0] >= measured[min(measured)][0]
        self._most = len(measured) + (64 if whole else _HALVINGS)

    def _curve(self) -> tuple[Floats, Floats, Floats]:
        """Values, AP and half widths, from the end with the lower AP."""
        values = sorted(self.measured, reverse=not self._rising)
        ap, half_width = np.array([self.measured[value] for value in values]).T
        return np.array(values), ap, half_width

    def next_value(self) -> float | None:
        """What to measure next; None when the search is over."""
        values, ap, _ = self._curve()
        first = int(np.argmax(ap >= self._target_ap))
        if first == 0 or len(values) >= self._most:
            return None
        short, enough = values[first - 1 : first + 1].tolist()
        middle = math.sqrt(short * enough) if min(short, enough) > 0 else (short + enough) / 2
        value = round((short + enough) / 2) if self._whole else float(f"{middle:.6g}")
        return None if value in self.measured else value

    def result(self, policy: str) -> Target:
        """The answer from what has been measured."""
        values, ap, half_width = self._curve()
        side, best = "at least" if self._rising else "at most", int(ap.argmax())
        peak = (float(ap[best]), values[best].item())
        if ap[best] < self._target_ap:
            return Target(policy, "out of reach", side, None, None, None, *peak)
        first, value = int(np.argmax(ap >= self._target_ap)), self._crossing(values, ap)
        ends = [self._crossing(values, ap + half_width), self._crossing(values, ap - half_width)]
        # AP moves in steps where delays are constant, so a crossing may be anywhere in the gap.
        if ends[0] is not None and not self._whole:
            ends[0] = (min if self._rising else max)(ends[0], values[first - 1].item())
        if ends[1] is not None:
            ends[1] = (max if self._rising else min)(ends[1], values[first].item())
        low, high = ends if self._rising else ends[::-1]
        if value is None:
            status = "met at every value" if ap.min() >= self._target_ap else "reached"
            return Target(policy, status, side, values[0].item(), low, high, *peak)
        return Target(policy, "reached", side, value, low, high, *peak)

    @property
    def falls_short_again(self) -> bool:
        """Whether the AP is clearly under the target somewhere beyond the value found."""
        _, ap, half_width = self._curve()
        reached = np.maximum.accumulate(ap >= self._target_ap)
        return bool((reached & (ap + half_width < self._target_ap)).any())

    def _crossing(self, values: Floats, ap: Floats) -> float | None:
        """Where the line through the points first reaches the target; None if not between two."""
        if not (first := int(np.argmax(ap >= self._target_ap))):
            return None
        around = slice(first - 1, first + 1)
        value = float(np.interp(self._target_ap, ap[around], values[around]))
        return (math.ceil if self._rising else math.floor)(value) if self._whole else value
