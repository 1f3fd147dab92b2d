"""A sweep over one key: its points, its result, and the value that reaches a target AP."""

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.scheduler.policies import PolicySpec, with_parameters
from tamp.scheduler.scenario import RegionGroup, Scenario

_PAIRS = {
    "rate_mbps": ("lowest", "highest"),
    "extraction_ms": ("shift", "scale"),
    "detection_ms": ("shift", "scale"),
}
_KEY = re.compile(r"(?:regions[.\[](?P<index>\d+)\]?\.)?(?P<name>[^.]*)(?:\.(?P<part>.+))?")
_WHOLE_KEYS = ("regions", "count", "capacity", "slots", "volumes")
_HALVINGS = 5  # of the gap between two given values: 2% of the value, where they double


class Point(NamedTuple):
    """What is run at one value `x` of the key."""

    key: str
    x: Any
    scenario: Scenario
    policies: Sequence[PolicySpec]


def point_at(scenario: Scenario, policies: Sequence[PolicySpec], key: str, value: Any) -> Point:
    """Set a key of the scenario, or else a parameter of every policy that has it."""
    x = value if isinstance(value, int | float) else str(value)
    fields = [getattr(type(group.channel), "model_fields", ()) for group in scenario.regions]
    of_channel = [name for names in fields for name in names if name != "name"]
    of_scenario = [*Scenario.model_fields, *RegionGroup.model_fields]
    parts = _KEY.fullmatch(key)
    try:
        if parts and parts["name"] in of_scenario:
            return Point(key, x, _with_key(scenario, value, **parts.groupdict()), policies)
        if key in of_channel:
            return Point(key, x, _with_key(scenario, value, None, "channel", key), policies)
    except InputError as error:
        raise InputError(f"{key} = {x}: {error}") from None
    name = key.removeprefix("policy.")
    if not (takers := [spec for spec in policies if name in _parameters(spec)]):
        known = [*of_scenario, *of_channel, *(p for spec in policies for p in _parameters(spec))]
        raise InputError(
            f"vary: {key!r} is no key of the scenario and no parameter of a policy"
            f"{suggestion(name, known)}; choose from {', '.join(dict.fromkeys(known))}"
        )
    if fixed := [spec for spec in takers if name in dict(spec.parameters)]:
        raise InputError(f"vary: {fixed[0].name} fixes {name}; leave it out there")
    varied = {spec.name: with_parameters(spec, **{name: value}) for spec in takers}
    return Point(key, x, scenario, [varied.get(spec.name, spec) for spec in policies])


def takes_whole_numbers(key: str, policies: Sequence[PolicySpec]) -> bool:
    """Whether the key counts something: a policy's parameter does if it is annotated `int`."""
    name = key.rpartition(".")[2]
    types = [getattr(_parameters(spec).get(name), "annotation", None) for spec in policies]
    return name in _WHOLE_KEYS or int in types or "int" in types


def _parameters(spec: PolicySpec) -> dict[str, inspect.Parameter]:
    return dict([*inspect.signature(spec.factory).parameters.items()][1:])


def _with_key(
    scenario: Scenario, value: Any, index: str | None, name: str, part: str | None
) -> Scenario:
    """Set a key in the group at `index`; with none, in the scenario and in all its groups."""
    if part and name != "channel" and part not in _PAIRS.get(name, ()):
        parts = " and ".join(_PAIRS.get(name, ["no parts"]))
        raise InputError(f"{name} has {parts}; one group's key is written like regions[0].count")
    if name == "regions":
        return _with_region_count(scenario, value)
    if index and (int(index) >= len(scenario.regions) or name not in RegionGroup.model_fields):
        raise InputError(f"no such key in the {len(scenario.regions)} groups, counted from 0")

    def changed(keys: Scenario | RegionGroup) -> Any:
        if not part:
            return value
        old: Any = getattr(keys, name) or getattr(scenario, name, None)
        if name == "channel":
            return type(old)(**dict(old) | {part: value})
        return [value, old[1]] if part == _PAIRS[name][0] else [old[0], value]

    def takes(place: int, group: RegionGroup) -> bool:
        if index:
            return place == int(index)
        if name in Scenario.model_fields:
            return getattr(group, name, None) is not None
        return bool(group.rate_trace if name.startswith("trace_") else group.channel or not part)

    groups = [*scenario.regions]
    chosen = [group for place, group in enumerate(groups) if takes(place, group)]
    shared = {name: changed(scenario)} if name in Scenario.model_fields and not index else {}
    if not (chosen or shared) or (name == "channel" and part and not chosen[0].channel):
        raise InputError(f"no group has a {'channel' if part else 'rate_trace'} to set it for")
    if name == "rate_mbps" and any(group.rate_trace for group in (chosen if index else groups)):
        raise InputError("a group is on a recorded link; vary trace_mean_mbps")
    for place, group in enumerate(groups):
        groups[place] = group.replace(**{name: changed(group)}) if takes(place, group) else group
    return scenario.replace(regions=groups, **shared)


def _with_region_count(scenario: Scenario, total: Any) -> Scenario:
    """The groups keep their shares, by Sainte-Laguë's rule: one more region never costs another."""
    if type(total) is not int or total < 1:
        raise InputError("should be a whole number, 1 or more")
    shares = np.array([group.count for group in scenario.regions])
    counts = np.maximum(total * shares // shares.sum() - len(shares), 0)
    while counts.sum() < total:
        counts[np.argmax(shares / (2 * counts + 1))] += 1
    pairs = zip(scenario.regions, counts.tolist(), strict=True)
    return scenario.replace(regions=[group.replace(count=count) for group, count in pairs if count])


class Target(NamedTuple):
    """Where a policy reaches the target AP.

    Attributes:
        status: "reached", "out of reach", or "met at every value", when the limit lies beyond them.
        side: "at least" if AP rises with the key, and else "at most".
        value: Where the mean AP crosses the target. For a count, the last that still reaches it.
        low: With `high`, the values at which the AP's 95% interval holds the target, widened to the
            measured values on either side. None where that runs past the values swept.
        best_ap: The highest mean AP measured, which was at `best_value`.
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
        """The column of leads, targets and figures, which is `streaming_ap` if replayed."""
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
