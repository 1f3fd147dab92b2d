"""Run policies over seeds: one alone, or several against each other and the bound."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.scheduler.policies import PolicyChoice, PolicySpec, expand_policies, make_policy
from tamp.scheduler.policies.base import ArrayPolicy, CompiledPolicy
from tamp.scheduler.region import common_range_mb, regions_of
from tamp.scheduler.relaxation.dual import Bound, bound, bound_keys, why_no_bound
from tamp.scheduler.results import Result, header, paired_lead, summarise
from tamp.scheduler.scenario import Scenario, under_settings
from tamp.scheduler.settings import ChannelSettings, SimulationSettings
from tamp.scheduler.simulator.arrays import Schedule, Tally
from tamp.scheduler.simulator.compiled import CompiledSimulator, has_compiled_channels
from tamp.scheduler.simulator.reference import run_reference

if TYPE_CHECKING:
    import pandas as pd

MAX_TRACE_ROWS = 20_000_000
_QUICK_REGION_SLOTS = {True: 10**8, False: 5 * 10**5}  # compiled, reference: no bar for less
_SCOUTING_SEEDS = 3
_MOST_THREADED_WORK = 10**7  # region-slots: a thread cannot be interrupted, so it must end soon
_COLUMNS = (
    *("policy", "volume_mb", "mean_ap", "mean_ap_ci95", "worst_region_ap", "worst_region_ap_ci95"),
    *("mean_volume_mb_per_slot", "mean_aoi_s", "beyond_fitted_ages"),
    *("starved_regions", "regions_over_budget"),
)


def simulate(
    scenario: Scenario,
    policy: PolicyChoice = "tamp",
    *,
    settings: SimulationSettings | None = None,
    trace: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> Result:
    """Simulate a policy, and warn if it starves a region or misses a budget or the floor.

    With the same seeds, all policies meet the same random draws.

    Args:
        scenario: The system.
        policy: A registered name, text like `mine.py:Gain:weight=2`, a `PolicySpec`, or a class or
            function that makes a policy from the scenario. Each seed gets a fresh policy.
        settings: Seeds, floor, scan rate and fixed volume. A baseline with no volume gets its best.
        trace: Keep every slot of the first run, as `Result.trace`.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SimulationSettings`, which win over `settings`.

    Returns:
        Means and intervals over the seeds, overall and by region.

    Example:
        >>> result = simulate(load_scenario("road.toml"), "planner", seeds=5, scan_rate_hz=10)
        >>> print(result.assumptions, result.mean_ap)
    """
    scenario, settings = _resolved(scenario, settings, options)
    if trace and scenario.slots * scenario.region_count > MAX_TRACE_ROWS:
        raise InputError(
            f"a trace of {scenario.slots} slots × {scenario.region_count} regions is over the "
            f"limit of {MAX_TRACE_ROWS} rows; lower `slots`"
        )
    result = evaluate(
        scenario, policy, settings.seed_range, settings.volume_mb, trace=trace, show=show_progress
    )
    for message in result.warnings:
        warn(message)
    return result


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
    scenario, settings = _resolved(scenario, settings, options)
    if settings.volume_mb is not None:
        volumes_mb = [*volumes_mb, settings.volume_mb]
    specs, warnings = expand_policies(["all"] if policies is None else policies, scenario)
    for message in warnings:
        warn(message)
    free = [spec for spec in specs if spec.is_baseline and "volume_mb" not in dict(spec.parameters)]
    if settings.volume_mb is not None and not (free or warnings):
        raise InputError("a fixed volume is for baselines such as age-prio, and none is named")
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


def _resolved(
    scenario: Scenario, given: SimulationSettings | None, options: dict[str, Any]
) -> tuple[Scenario, SimulationSettings]:
    """Apply the options that change the system, among them the links of a replay's settings."""
    settings = SimulationSettings.of(given, options)
    if isinstance(given, ChannelSettings):
        scenario = scenario.with_channel(given)
    return under_settings(scenario, settings), settings


def evaluate(
    scenario: Scenario,
    policy: PolicyChoice,
    seeds: range,
    volume_mb: float | None = None,
    *,
    trace: bool = False,
    show: bool = False,
) -> Result:
    """`simulate` with its warnings left in the result."""
    spec = PolicySpec.of(policy)
    volume_mb = baseline_volume_mb(scenario, spec, seeds, volume_mb)
    work = len(seeds) * scenario.slots * scenario.region_count
    slow = work > _QUICK_REGION_SLOTS[spec.is_compiled and has_compiled_channels(scenario)]
    tallies = []
    with progress(f"Simulating {spec.name}", len(seeds), show=show and slow) as advance:
        for tally in runs(scenario, spec, seeds, volume_mb, trace=trace):
            tallies.append(tally._replace(ap_by_slot=np.empty(0), mb_by_slot=np.empty(0)))
            advance(1)
    about: dict[str, Any] = {"policy": spec.name, "volume_mb": volume_mb, "seeds": seeds}
    return summarise(scenario, regions_of(scenario), tallies, baseline=spec.is_baseline, **about)


def runs(
    scenario: Scenario,
    policy: PolicyChoice,
    seeds: range,
    volume_mb: float | None = None,
    *,
    trace: bool = False,
    log_tasks: bool = False,
) -> Iterator[Tally]:
    """Run each seed once, in the compiled simulator if it can take the same decisions."""
    spec, regions = PolicySpec.of(policy), regions_of(scenario)
    check_policy(spec)
    compiled = spec.is_compiled and has_compiled_channels(scenario)
    fixed_mb = dict(spec.parameters).get("volume_mb", volume_mb) if spec.is_baseline else None
    simulator = cache(partial(CompiledSimulator, scenario, fixed_mb))
    make = partial(make_policy, spec, scenario, volume_mb=volume_mb)
    rule = cast(CompiledPolicy, make()).rule() if compiled else None
    for seed in seeds:
        keep = {"trace": trace and seed == seeds[0], "log_tasks": log_tasks}
        if rule:
            yield simulator().run(rule, scenario.slots, seed, **keep)
            continue
        fresh: Any = make()
        _refuse_scene(spec.name, fresh)  # a function may make one, and not say so itself
        auctions = getattr(fresh.decide, "__func__", None) is ArrayPolicy.decide
        if auctions and isinstance(fresh, ArrayPolicy) and has_compiled_channels(scenario):
            vars(fresh).setdefault("rng", np.random.default_rng(seed))
            yield simulator().run(fresh._offers, scenario.slots, seed, **keep)
        else:
            yield run_reference(scenario, regions, fresh, seed, **keep)


def schedules(
    scenario: Scenario, policy: PolicyChoice, seeds: range, volume_mb: float | None = None
) -> Iterator[Schedule]:
    """The tasks of the very runs that `simulate` averages.

    Args:
        scenario: The system.
        policy: As for `simulate`.
        seeds: The seeds to run.
        volume_mb: A baseline's volume; None for its best on these seeds.

    Yields:
        Each seed's tasks. Before its first result a region shows its smallest volume, from age 1.
    """
    volume_mb = baseline_volume_mb(scenario, PolicySpec.of(policy), seeds, volume_mb)
    for tally in runs(scenario, policy, seeds, volume_mb, log_tasks=True):
        yield tally.schedule


def check_policy(spec: PolicySpec) -> None:
    """Name a policy that cannot be simulated, or a wrong parameter, before any other is run."""
    _refuse_scene(spec.name, spec.factory)
    spec.check_parameters()


def _refuse_scene(name: str, policy: object) -> None:
    """A simulation has ages and models, but no vehicles."""
    if getattr(policy, "sees_scene", False):
        raise InputError(
            f"{name} looks at the scene, and a simulation has none; run it with `tamp replay`"
        )


def baseline_volume_mb(
    scenario: Scenario, spec: PolicySpec, seeds: range, volume_mb: float | None
) -> float | None:
    """A baseline's volume: as given, or the best to about 4% on these very seeds.

    Choosing and measuring on the same seeds can only favour the baseline.
    """
    if not spec.is_baseline:
        return volume_mb
    volume_mb = dict(spec.parameters).get("volume_mb", volume_mb)
    if volume_mb is not None or not (common := common_range_mb(scenario)):
        return volume_mb
    low, high = common
    if low == high:
        return low
    if low > high:
        raise InputError(f"{spec.name} sends one fixed volume, but the models' ranges share none")

    def best_of(volumes_mb: list[float], seeds: range) -> float:
        def earned(volume_mb: float) -> float:
            return sum(run.earned_ap.sum() for run in runs(scenario, spec, seeds, volume_mb))

        rounded = {min(max(float(f"{volume_mb:.3g}"), low), high) for volume_mb in volumes_mb}
        return max(sorted(rounded), key=earned)

    steps = max(int(np.ceil(np.log(high / low) / np.log(1.6))), 1)
    ratio = (high / low) ** (1 / steps)
    best = best_of([low * ratio**step for step in range(steps + 1)], seeds[:_SCOUTING_SEEDS])
    best = best_of([best * ratio ** (step / 3) for step in range(-2, 3)], seeds[:_SCOUTING_SEEDS])
    return best_of([best * ratio ** (step / 6) for step in range(-1, 2)], seeds)
