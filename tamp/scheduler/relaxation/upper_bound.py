"""A proven ceiling on the long-run mean AP of every policy that keeps the constraints."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from tamp._errors import InputError
from tamp.scheduler.relaxation.dual import Kind, find_prices, used_range
from tamp.scheduler.relaxation.problem import Volumes, spaced
from tamp.scheduler.relaxation.solver import solve
from tamp.scheduler.results import header
from tamp.scheduler.scenario import Scenario

_VOLUME_INTERVALS = 96


@dataclass(frozen=True, kw_only=True)
class KindAtBound:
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
    kinds: tuple[KindAtBound, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `tamp bound --json` prints."""
        keys = {name: value for name, value in vars(self).items() if name != "scenario"}
        keys["kinds"] = [asdict(kind) for kind in self.kinds]
        return header("tamp-bound", self.scenario, keys)


def bound(
    scenario: Scenario, *, any_volume: bool = False, extra_volumes_mb: Iterable[float] = ()
) -> Bound:
    """The bound for policies that send the scenario's candidate volumes or `extra_volumes_mb`.

    With `any_volume` it covers every volume inside the models' ranges, and is a little higher.
    """
    extra_mb = tuple(sorted({float(volume_mb) for volume_mb in extra_volumes_mb}))
    ranges = [group.penalty_model.volume_range_mb for group in scenario.regions]
    for volume_mb in extra_mb:
        if not any(low <= volume_mb <= high for low, high in ranges):
            raise InputError(f"a volume of {volume_mb:g} Mb is outside the range of every model")
    market = find_prices(scenario.replace(volumes=32) if any_volume else scenario, extra_mb)
    ceilings = []
    for kind in market.kinds:
        volumes = _intervals(kind) if any_volume else kind.volumes
        problem = kind.finer(volumes, most_cells=512, optimistic=True)
        ceilings.append(solve(problem, kind.prices, kind.surge, kind.solution).ceiling)
    count = scenario.region_count
    freshest = sum(kind.count * float(kind.problem.ap[:, 1].max()) for kind in market.kinds) / count
    dual_value = market.dual_value([kind.prices for kind in market.kinds], ceilings)
    market.check_floor(dual_value + 1e-9)  # a mean below the floor is a contradiction
    return Bound(
        scenario=scenario,
        upper_bound_ap=min(dual_value, freshest),
        busy_slot_price=market.kinds[0].prices.busy_slot,
        truncation_ap=sum(kind.count * kind.truncation_ap for kind in market.kinds) / count,
        any_volume=any_volume,
        extra_volumes_mb=extra_mb,
        kinds=tuple(
            KindAtBound(
                name=kind.region.name,
                count=kind.count,
                ap=kind.usage.ap,
                busy_share=kind.usage.busy,
                volume_mb_per_slot=kind.usage.mb,
                mb_price=kind.prices.mb,
            )
            for kind in market.kinds
        ),
    )


def _intervals(kind: Kind) -> Volumes:
    """The model's whole range in steps, which are finest among the volumes in use."""
    focus = used_range(kind.volumes.low_mb, kind.solution.flow.sends.sum(axis=1))
    edges = spaced(*kind.region.model.volume_range_mb, _VOLUME_INTERVALS, focus)
    return Volumes(edges[:-1], edges[1:]) if len(edges) > 1 else Volumes(edges, edges)
