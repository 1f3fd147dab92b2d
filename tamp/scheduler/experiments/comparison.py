"""Every built-in policy on one scenario, against the bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tamp._errors import warn
from tamp._progress import progress
from tamp._settings import keywords_of
from tamp.scheduler.policies import BASELINES, POLICIES
from tamp.scheduler.relaxation.upper_bound import Bound, bound
from tamp.scheduler.results import Result, header
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import SimulationSettings
from tamp.scheduler.simulator.simulation import common_range_mb, evaluate

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = (
    *("policy", "volume_mb", "mean_ap", "mean_ap_ci95", "worst_region_ap", "worst_region_ap_ci95"),
    *("mean_volume_mb_per_slot", "mean_aoi_s", "beyond_fitted_ages"),
    *("starved_regions", "regions_over_budget"),
)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Results on common seeds, and a bound that covers every volume they sent."""

    bound: Bound
    results: tuple[Result, ...]

    def table(self) -> "pd.DataFrame":
        """One row per result.

        Returns:
            The policy, its volume, its figures and its share of the bound.
        """
        import pandas as pd

        frame = pd.DataFrame([result_row(result, self.bound) for result in self.results])
        optional = ("volume_mb", "mean_ap_ci95", "worst_region_ap_ci95", "beyond_fitted_ages")
        return frame.astype(dict.fromkeys((*optional, "share_of_bound"), float))

    def to_dict(self) -> dict[str, Any]:
        """What `tamp simulate --policy all --json` prints.

        Returns:
            Plain data: the bound, a row per result, and the scenario.
        """
        rows = [
            {**result_row(result, self.bound), "warnings": list(result.warnings)}
            for result in self.results
        ]
        keys = {"upper_bound_ap": self.bound.upper_bound_ap, "seeds": len(self.results[0].seeds)}
        keys["first_seed"] = self.results[0].seeds.start
        return header("tamp-comparison", self.bound.scenario, {**keys, "results": rows})


@keywords_of(SimulationSettings)
def compare(
    scenario: Scenario,
    *,
    settings: SimulationSettings | None = None,
    volumes_mb: Sequence[float] = (),
    show_progress: bool = False,
    **options: Any,
) -> Comparison:
    """The planner, the TAMPs, each baseline at its best fixed volume, then at `volumes_mb`.

    Starvation and missed budgets are not issued as warnings; each result lists its own.

    Args:
        scenario: The system.
        settings: Seeds and floor. Its `volume_mb` joins `volumes_mb`.
        volumes_mb: Fixed volumes at which to run each baseline too.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SimulationSettings`, which win over `settings`.

    Returns:
        The results in that order, and the bound.
    """
    settings = SimulationSettings.of(settings, options)
    scenario = scenario.with_floor(settings.floor_ap)
    if settings.volume_mb is not None:
        volumes_mb = [*volumes_mb, settings.volume_mb]
    jobs: list[tuple[str, float | None]] = [(name, None) for name in POLICIES]
    low, high = common_range_mb(scenario)
    if low <= high:
        jobs += [(name, None) for name in BASELINES]
    else:
        warn("the baselines are left out: they send one volume, and the models' ranges share none")
    jobs += [(name, volume_mb) for volume_mb in volumes_mb for name in BASELINES]
    results = []
    with progress("Comparing policies", len(jobs) + 1, show=show_progress) as advance:
        for name, volume_mb in jobs:
            results.append(evaluate(scenario, name, settings.seed_range, volume_mb))
            advance(1)
        sent_mb = [result.volume_mb for result in results if result.volume_mb]
        ceiling = bound(scenario, extra_volumes_mb=sent_mb)
        advance(1)
    return Comparison(bound=ceiling, results=tuple(results))


def share_of_bound(result: Result, ceiling: Bound) -> float | None:
    """A result's mean AP over the bound.

    Args:
        result: A simulation.
        ceiling: The bound of its scenario.

    Returns:
        The ratio; None where the models give no AP at all.
    """
    return result.mean_ap / ceiling.upper_bound_ap if ceiling.upper_bound_ap > 0 else None


def result_row(result: Result, ceiling: Bound) -> dict[str, Any]:
    """The figures of a result that fit in one line of a table.

    Args:
        result: A simulation.
        ceiling: The bound of its scenario.

    Returns:
        Values by column.
    """
    row = {name: getattr(result, name) for name in _COLUMNS}
    return {**row, "share_of_bound": share_of_bound(result, ceiling)}
