"""Several policies on one scenario, against each other and the bound."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.scheduler.policies import BASELINES, PolicyChoice, PolicySpec, expand_policies
from tamp.scheduler.relaxation.dual import Bound, bound, bound_keys, why_no_bound
from tamp.scheduler.results import Result, header, paired_lead
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import SimulationSettings
from tamp.scheduler.simulator.simulation import check_policy, evaluate, resolve_settings

if TYPE_CHECKING:
    import pandas as pd

_MOST_THREADED_WORK = 10**7  # region-slots: a thread cannot be interrupted, so it must end soon
_COLUMNS = (
    *("policy", "volume_mb", "mean_ap", "mean_ap_ci95", "worst_region_ap", "worst_region_ap_ci95"),
    *("mean_volume_mb_per_slot", "mean_aoi_s", "beyond_fitted_ages"),
    *("starved_regions", "regions_over_budget"),
)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Results on common seeds, and a bound that covers every volume they sent, if there is one."""

    bound: Bound | None
    results: tuple[Result, ...]

    @property
    def scenario(self) -> Scenario:
        """The system that the policies ran on."""
        return self.results[0].scenario

    @property
    def no_bound(self) -> str | None:
        """Why no bound holds for this scenario, as a sentence; None if one does."""
        return why_no_bound(self.scenario)

    @property
    def against(self) -> Result:
        """Leads are over this, the best baseline (within budget if any is), or the first row."""
        baselines = [result for result in self.results if result.baseline]
        return max(
            baselines or self.results[:1],
            key=lambda result: (not result.regions_over_budget, result.mean_ap),
        )

    def _rows(self) -> list[dict[str, Any]]:
        rival, rows = self.against, [result_row(result, self.bound) for result in self.results]
        for row, result in zip(rows, self.results, strict=True):
            row["lead"], row["lead_ci95"] = paired_lead(result.ap_by_seed, rival.ap_by_seed)
        return rows

    def table(self) -> "pd.DataFrame":
        """One row per result: its figures, its share of the bound, and its lead over `against`."""
        import pandas as pd

        optional = ("volume_mb", "mean_ap_ci95", "worst_region_ap_ci95", "beyond_fitted_ages")
        floats = dict.fromkeys((*optional, "share_of_bound", "lead_ci95"), float)
        return pd.DataFrame(self._rows()).astype(floats)

    def to_dict(self) -> dict[str, Any]:
        """What `tamp simulate --policy all --json` prints: the bound, the rows and the scenario."""
        rows = [
            row | {"task_interval_s": result.task_interval_s, "warnings": list(result.warnings)}
            for row, result in zip(self._rows(), self.results, strict=True)
        ]
        seeds = self.results[0].seeds
        keys: dict[str, Any] = {"seeds": len(seeds), "first_seed": seeds.start}
        keys |= {"against": self.against.policy, "results": rows}
        keys = bound_keys(self.scenario, self.bound) | keys
        return header("tamp-comparison", self.scenario, keys)


def compare(
    scenario: Scenario,
    *,
    settings: SimulationSettings | None = None,
    volumes_mb: Sequence[float] = (),
    policies: Sequence[PolicyChoice] | None = None,
    with_bound: bool = True,
    show_progress: bool = False,
    **options: Any,
) -> Comparison:
    """The planner, the TAMPs, each baseline at its best fixed volume, then at `volumes_mb`.

    Starvation and missed budgets are not issued as warnings; each result lists its own.

    Args:
        scenario: The system.
        settings: Seeds, floor and scan rate. Its `volume_mb` joins `volumes_mb`.
        volumes_mb: Fixed volumes at which to run each baseline too.
        policies: Each as for `simulate`, or "all"; None for all.
        with_bound: False saves the time of the bound, which is then None.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SimulationSettings`, which win over `settings`.

    Returns:
        The results in that order, and the bound where one holds.

    Example:
        >>> compare(scenario, policies=["all", "mine.py:Gain"], seeds=5).table()
    """
    scenario, settings = resolve_settings(scenario, settings, options)
    if settings.volume_mb is not None:
        volumes_mb = [*volumes_mb, settings.volume_mb]
    specs, warnings = expand_policies(["all"] if policies is None else policies, scenario)
    for message in warnings:
        warn(message)
    free = [spec for spec in specs if spec.is_baseline and "volume_mb" not in dict(spec.parameters)]
    if settings.volume_mb is not None and not (free or warnings):
        raise InputError(f"a fixed volume is for {', '.join(BASELINES)}, and none is named")
    jobs: list[tuple[PolicySpec, float | None]] = [(spec, None) for spec in specs]
    jobs += [(spec, volume_mb) for volume_mb in volumes_mb for spec in free]
    for spec in specs:
        check_policy(spec)
    built_in = all(spec.is_compiled for spec in specs)
    work = settings.seeds * scenario.slots * scenario.region_count
    with (
        progress("Comparing policies", len(jobs) + 1, show=show_progress) as advance,
        ThreadPoolExecutor(1) as pool,
    ):

        def run(job: tuple[PolicySpec, float | None]) -> Result:
            result = evaluate(scenario, job[0], settings.seed_range, job[1])
            advance(1)
            return result

        # The baselines and then the bound take about as long as the other policies beside them.
        apply = pool.map if built_in and work <= _MOST_THREADED_WORK else map
        others = apply(run, [job for job in jobs if not job[0].is_baseline])
        baselines = [run(job) for job in jobs if job[0].is_baseline]
        sent_mb = [result.volume_mb for result in baselines]
        ceiling = covering_bound(scenario, specs, sent_mb) if with_bound else None
        advance(1)
        results = tuple(baselines.pop(0) if spec.is_baseline else next(others) for spec, _ in jobs)
    return Comparison(bound=ceiling, results=results)


def covering_bound(
    scenario: Scenario, policies: Sequence[PolicySpec], fixed_mb: Sequence[float | None]
) -> Bound | None:
    """A bound on every volume that these policies can have sent; None if none is proven."""
    if why_no_bound(scenario):
        return None
    any_volume = not all(spec.is_compiled for spec in policies)
    return bound(scenario, any_volume=any_volume, extra_volumes_mb=filter(None, fixed_mb))


def share_of_bound(result: Result, ceiling: Bound | None) -> float | None:
    """A result's mean AP over the bound; None with no bound, or one of 0."""
    return (
        result.mean_ap / ceiling.upper_bound_ap if ceiling and ceiling.upper_bound_ap > 0 else None
    )


def result_row(result: Result, ceiling: Bound | None) -> dict[str, Any]:
    """The figures of a result that fit in one line of a table."""
    row = {name: getattr(result, name) for name in _COLUMNS}
    return {**row, "share_of_bound": share_of_bound(result, ceiling)}
