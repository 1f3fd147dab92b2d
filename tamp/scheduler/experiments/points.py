"""The points of a sweep: a scenario and its policies, with one key at each of several values."""

import inspect
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.scheduler.policies import PolicySpec
from tamp.scheduler.scenario import RegionGroup, Scenario

Entry = tuple[str, PolicySpec]

_PAIRS = {
    "rate_mbps": ("lowest", "highest"),
    "extraction_ms": ("shift", "scale"),
    "detection_ms": ("shift", "scale"),
}
_KEY = re.compile(r"(?:regions[.\[](?P<group>\d+)\]?\.)?(?P<name>[^.]*)(?:\.(?P<part>.+))?")
_WHOLE_KEYS = ("regions", "count", "capacity", "slots", "volumes")


class Point(NamedTuple):
    """What is run at one value `x` of the key. `entries` are policies with their rows' names."""

    key: str
    x: Any
    scenario: Scenario
    entries: tuple[Entry, ...]


def point_at(scenario: Scenario, entries: Sequence[Entry], key: str, value: Any) -> Point:
    """Set a key of the scenario, or else a parameter of every policy that has it."""
    x = value if isinstance(value, int | float) else str(value)
    fields = [getattr(type(group.channel), "model_fields", ()) for group in scenario.regions]
    of_channel = [name for names in fields for name in names if name != "name"]
    of_scenario = [*Scenario.model_fields, *RegionGroup.model_fields]
    parts = _KEY.fullmatch(key)
    try:
        if parts and parts["name"] in of_scenario:
            return Point(key, x, _with_key(scenario, value, **parts.groupdict()), (*entries,))
        if key in of_channel:
            return Point(key, x, _with_key(scenario, value, None, "channel", key), (*entries,))
    except InputError as error:
        raise InputError(f"{key} = {x}: {error}") from None
    name = key.removeprefix("policy.")
    takers = {own: spec for own, spec in entries if name in _parameters(spec)}
    if not takers:
        known = [*of_scenario, *of_channel, *(p for _, spec in entries for p in _parameters(spec))]
        raise InputError(
            f"vary: {key!r} is no key of the scenario and no parameter of a policy"
            f"{suggestion(name, known)}; choose from {', '.join(dict.fromkeys(known))}"
        )
    if fixed := [own for own, spec in takers.items() if name in dict(spec.parameters)]:
        raise InputError(f"vary: {fixed[0]} fixes {name}; leave it out there")
    varied = {own: PolicySpec.of(spec, **{name: value}) for own, spec in takers.items()}
    return Point(key, x, scenario, tuple((own, varied.get(own, spec)) for own, spec in entries))


def takes_whole_numbers(key: str, entries: Sequence[Entry]) -> bool:
    """Whether the key counts something: a policy's parameter does if it is annotated `int`."""
    name = key.rpartition(".")[2]
    declared = [_parameters(spec).get(name) for _, spec in entries]
    return name in _WHOLE_KEYS or any(own and own.annotation in (int, "int") for own in declared)


def _parameters(spec: PolicySpec) -> dict[str, inspect.Parameter]:
    return dict([*inspect.signature(spec.factory).parameters.items()][1:])


def _with_key(
    scenario: Scenario, value: Any, group: str | None, name: str, part: str | None
) -> Scenario:
    """Without `group`, the key is set for all regions, also where a group had its own value."""
    if part and name != "channel" and part not in _PAIRS.get(name, ()):
        parts = " and ".join(_PAIRS.get(name, ["no parts"]))
        raise InputError(f"{name} has {parts}; one group's key is written like regions[0].count")
    if name == "regions":
        return _with_region_count(scenario, value)
    if group and (int(group) >= len(scenario.regions) or name not in RegionGroup.model_fields):
        raise InputError(f"no such key in the {len(scenario.regions)} groups, counted from 0")

    def changed(keys: Scenario | RegionGroup) -> Any:
        if not part:
            return value
        old: Any = getattr(keys, name) or getattr(scenario, name, None)
        if name == "channel":
            return type(old)(**dict(old) | {part: value})
        return [value if own == part else end for own, end in zip(_PAIRS[name], old, strict=True)]

    def takes(place: int, own: RegionGroup) -> bool:
        if group:
            return place == int(group)
        if name in Scenario.model_fields:  # a recording refuses rate_mbps, and says why
            return getattr(own, name, None) is not None or bool(
                name == "rate_mbps" and own.rate_trace
            )
        return bool(own.rate_trace) if name.startswith("trace_") else bool(own.channel or not part)

    chosen = [own for place, own in enumerate(scenario.regions) if takes(place, own)]
    shared = {name: changed(scenario)} if name in Scenario.model_fields and not group else {}
    if not (chosen or shared) or (name == "channel" and part and not chosen[0].channel):
        raise InputError(f"no group has a {'channel' if part else 'rate_trace'} to set it for")
    if name == "rate_mbps" and any(own.rate_trace for own in chosen):
        raise InputError("a group is on a recorded link; vary trace_mean_mbps")
    groups = [
        own.replace(**{name: changed(own)}) if takes(place, own) else own
        for place, own in enumerate(scenario.regions)
    ]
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
