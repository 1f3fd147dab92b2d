"""A proven ceiling on the long-run mean AP of every policy that keeps the constraints."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, cast

from tamp._errors import InputError, warn
from tamp.scheduler.channels.base import UniformChannel
from tamp.scheduler.region import regions_of
from tamp.scheduler.relaxation.dual import find_prices
from tamp.scheduler.relaxation.problem import Volumes, spaced
from tamp.scheduler.relaxation.solver import IndependentClass, solve, used_range
from tamp.scheduler.results import header
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import SimulationSettings

_VOLUME_INTERVALS = 96


@dataclass(frozen=True, kw_only=True)
class ClassAtBound:
    """What regions with equal settings get in the relaxed system, and their price of a Mb."""

    name: str
    count: int
    ap: float
    busy_share: float
    volume_mb_per_slot: float
    mb_price: float


@dataclass(frozen=True, kw_only=True)
class Bound:
    """No policy within capacity, budgets and floor beats `upper_bound_ap` in the long run.

    Prices are in AP·slots: what one more slot of a place, or one more Mb, would add to the sum
    over regions. `truncation_ap` estimates how much of the bound is owed to cutting off old ages.
    """

    scenario: Scenario
    upper_bound_ap: float
    busy_slot_price: float
    truncation_ap: float
    any_volume: bool
    extra_volumes_mb: tuple[float, ...]
    kinds: tuple[ClassAtBound, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `tamp bound --json` prints: the bound, its prices and the scenario."""
        keys = {name: value for name, value in vars(self).items() if name != "scenario"}
        keys["kinds"] = [asdict(alike) for alike in self.kinds]
        return header("tamp-bound", self.scenario, keys)


def why_no_bound(scenario: Scenario) -> str | None:
    """Why none is proven, as a sentence, or None. The proof needs independent rates."""
    for region in regions_of(scenario):
        if type(region.channel) is not UniformChannel:
            return (
                f"there is no bound for this scenario: it is proven for independent, uniform rates "
                f"only, and {region.name!r} has a {region.channel.name} channel"
            )
    return None


def bound_keys(scenario: Scenario, ceiling: Bound | None) -> dict[str, Any]:
    """For JSON: `upper_bound_ap`, which may be None, and `no_bound` with the reason if so."""
    reason = {"no_bound": why} if (why := why_no_bound(scenario)) else {}
    return {"upper_bound_ap": ceiling.upper_bound_ap if ceiling else None, **reason}


def bound(
    scenario: Scenario, *, any_volume: bool = False, extra_volumes_mb: Iterable[float] = ()
) -> Bound:
    """The long-run mean AP that no policy within the constraints can beat.

    Args:
        scenario: The system.
        any_volume: Cover every volume inside the models' ranges, which gives a little more.
        extra_volumes_mb: Volumes to cover beside the scenario's candidates.

    Returns:
        The bound, and the relaxed system that attains it.

    Raises:
        InputError: If a channel has memory, since the bound is not proven there.
    """
    if reason := why_no_bound(scenario):
        raise InputError(reason)
    for message in scenario.warnings:
        warn(message)
    extra_mb = tuple(sorted({float(volume_mb) for volume_mb in extra_volumes_mb}))
    ranges = [group.penalty_model.volume_range_mb for group in scenario.regions]
    for volume_mb in extra_mb:
        if not any(low <= volume_mb <= high for low, high in ranges):
            raise InputError(f"a volume of {volume_mb:g} Mb is outside the range of every model")
    relaxed = scenario.replace(volumes=32) if any_volume else scenario
    if any(region.scan_period_slots for region in regions_of(scenario)):
        # A scan in every slot can only help, since AP does not rise with age.
        relaxed = relaxed.with_settings(SimulationSettings(scan_rate_hz=2000 / scenario.slot_ms))
    dual = find_prices(relaxed, extra_mb)
    classes, ceilings = cast(tuple[IndependentClass, ...], dual.classes), []
    for alike in classes:
        volumes = alike.volumes
        if any_volume:  # the model's whole range in steps, finest among the volumes in use
            focus = used_range(volumes.low_mb, alike.response.flow.sends.sum(axis=1))
            edges = spaced(*alike.region.model.volume_range_mb, _VOLUME_INTERVALS, focus)
            volumes = Volumes(edges[:-1], edges[1:]) if len(edges) > 1 else Volumes(edges, edges)
        problem = alike.finer(volumes, most_cells=512, optimistic=True)
        ceilings.append(solve(problem, alike.prices, alike.multiplier, alike.response).ceiling)
    count = scenario.region_count
    freshest = sum(alike.count * float(alike.problem.ap[:, 1].max()) for alike in classes) / count
    dual_value = dual.dual_value([alike.prices for alike in classes], ceilings)
    dual.check_floor(dual_value + 1e-9)  # a mean below the floor is a contradiction
    return Bound(
        scenario=scenario,
        upper_bound_ap=min(dual_value, freshest),
        busy_slot_price=classes[0].prices.busy_slot,
        truncation_ap=sum(alike.count * alike.truncation_ap for alike in classes) / count,
        any_volume=any_volume,
        extra_volumes_mb=extra_mb,
        kinds=tuple(
            ClassAtBound(
                name=alike.region.name,
                count=alike.count,
                ap=alike.usage.ap,
                busy_share=alike.usage.busy,
                volume_mb_per_slot=alike.usage.mb,
                mb_price=alike.prices.mb,
            )
            for alike in classes
        ),
    )
