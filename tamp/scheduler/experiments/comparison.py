"""Every built-in policy on one scenario, against the bound."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.scheduler.policies import BASELINES, has_compiled_twin, policy_names
from tamp.scheduler.policies.planner import why_no_planner
from tamp.scheduler.region import common_range_mb
from tamp.scheduler.relaxation.upper_bound import Bound, bound, bound_keys, why_no_bound
from tamp.scheduler.results import Result, header
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import SimulationSettings
from tamp.scheduler.simulator.simulation import evaluate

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
        seeds = self.results[0].seeds
        keys = {"seeds": len(seeds), "first_seed": seeds.start, "results": rows}
        keys = bound_keys(self.scenario, self.bound) | keys
        return header("tamp-comparison", self.scenario, keys)


def compare(
    scenario: Scenario,
    *,
    settings: SimulationSettings | None = None,
    volumes_mb: Sequence[float] = (),
    policies: Sequence[str] | None = None,
    with_bound: bool = True,
    show_progress: bool = False,
    **options: Any,
) -> Comparison:
    """The planner, the TAMPs, each baseline at its best fixed volume, then at `volumes_mb`.

    Starvation and missed budgets are not issued as warnings; each result lists its own.

    Args:
        scenario: The system.
        settings: Seeds and floor. Its `volume_mb` joins `volumes_mb`.
        volumes_mb: Fixed volumes at which to run each baseline too.
        policies: Only these names; None for all.
        with_bound: False saves the time of the bound, which is then None.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SimulationSettings`, which win over `settings`.

    Returns:
        The results in that order, and the bound where one holds.
    """
    settings = SimulationSettings.of(settings, options)
    scenario = scenario.with_floor(settings.floor_ap)
    if settings.volume_mb is not None:
        volumes_mb = [*volumes_mb, settings.volume_mb]
    names = [*dict.fromkeys(policy_names() if policies is None else policies)]
    low, high = common_range_mb(scenario) or (0, 0)
    if low > high and set(names) & set(BASELINES):
        warn("the baselines are left out: they send one volume, and the models' ranges share none")
        names = [name for name in names if name not in BASELINES]
    if policies is None and (reason := why_no_planner(scenario)):
        warn(reason)
        names.remove("planner")
    if not names:
        raise InputError("policies: there is none to compare")
    jobs: list[tuple[str, float | None]] = [(name, None) for name in names]
    jobs += [(name, volume_mb) for volume_mb in volumes_mb for name in names if name in BASELINES]
    wanted = with_bound and not why_no_bound(scenario)
    work = settings.seeds * scenario.slots * scenario.region_count
    threaded = work <= _MOST_THREADED_WORK and all(map(has_compiled_twin, names))
    with (
        progress("Comparing policies", len(jobs) + 1, show=show_progress) as advance,
        ThreadPoolExecutor(1) as pool,
    ):

        def run(job: tuple[str, float | None]) -> tuple[tuple[str, float | None], Result]:
            result = evaluate(scenario, job[0], settings.seed_range, job[1])
            advance(1)
            return job, result

        # The baselines and then the bound take about as long as the other policies beside them.
        others = [job for job in jobs if job[0] not in BASELINES]
        beside = pool.map(run, others) if threaded else map(run, others)
        results = dict(run(job) for job in jobs if job not in others)
        sent_mb = [result.volume_mb for result in results.values() if result.volume_mb]
        ceiling = bound(scenario, extra_volumes_mb=sent_mb) if wanted else None
        advance(1)
        results.update(beside)
    return Comparison(bound=ceiling, results=tuple(results[job] for job in jobs))


def share_of_bound(result: Result, ceiling: Bound | None) -> float | None:
    """A result's mean AP over the bound.

    Args:
        result: A simulation.
        ceiling: The bound of its scenario.

    Returns:
        The ratio; None where there is no bound, or the models give no AP at all.
    """
    return (
        result.mean_ap / ceiling.upper_bound_ap if ceiling and ceiling.upper_bound_ap > 0 else None
    )


def result_row(result: Result, ceiling: Bound | None) -> dict[str, Any]:
    """The figures of a result that fit in one line of a table."""
    row = {name: getattr(result, name) for name in _COLUMNS}
    return {**row, "share_of_bound": share_of_bound(result, ceiling)}
