"""Run a policy over seeds, in compiled code where it has a twin there."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.scheduler.policies import BASELINES, has_compiled_twin, make_policy
from tamp.scheduler.policies.base import Policy
from tamp.scheduler.policies.compiled import CompiledPolicy
from tamp.scheduler.region import common_range_mb, regions_of
from tamp.scheduler.results import Result, summarise
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import SimulationSettings
from tamp.scheduler.simulator.compiled import CompiledSimulator, has_compiled_channels
from tamp.scheduler.simulator.reference import run_reference
from tamp.scheduler.simulator.tally import Schedule, Tally

PolicyChoice = str | Callable[[Scenario], Policy]

MAX_TRACE_ROWS = 20_000_000
_QUICK_REGION_SLOTS = {True: 10**8, False: 5 * 10**5}  # compiled, reference: no bar for less
_SCOUTING_SEEDS = 3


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
        policy: A registered name, or a class or function that makes a policy from the scenario and
            is called anew for each seed.
        settings: Seeds, floor and fixed volume. A baseline with no volume gets its best.
        trace: Keep every slot of the first run, as `Result.trace`.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SimulationSettings`, which win over `settings`.

    Returns:
        Means and intervals over the seeds, overall and by region.
    """
    settings = SimulationSettings.of(settings, options)
    scenario = scenario.with_floor(settings.floor_ap)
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


def evaluate(
    scenario: Scenario,
    policy: PolicyChoice,
    seeds: range,
    volume_mb: float | None = None,
    *,
    trace: bool = False,
    show: bool = False,
) -> Result:
    """`simulate` with its warnings left in the result.

    Args:
        scenario: The system.
        policy: A registered name, or a class or function that makes a policy from the scenario and
            is called anew for each seed.
        seeds: The seeds to run.
        volume_mb: A baseline's volume; None for its best.
        trace: Keep every slot of the first run.
        show: Show a progress bar if the work is long.

    Returns:
        Means and intervals over the seeds.
    """
    volume_mb = _fixed_volume_mb(scenario, policy, seeds, volume_mb)
    name = policy if isinstance(policy, str) else getattr(policy, "__name__", "own policy")
    work = len(seeds) * scenario.slots * scenario.region_count
    slow = work > _QUICK_REGION_SLOTS[_is_compiled(scenario, policy)]
    tallies = []
    with progress(f"Simulating {name}", len(seeds), show=show and slow) as advance:
        for tally in runs(scenario, policy, seeds, volume_mb, trace=trace):
            tallies.append(tally._replace(ap_by_slot=np.empty(0), mb_by_slot=np.empty(0)))
            advance(1)
    regions = regions_of(scenario)
    return summarise(scenario, regions, tallies, policy=name, volume_mb=volume_mb, seeds=seeds)


def runs(
    scenario: Scenario,
    policy: PolicyChoice,
    seeds: range,
    volume_mb: float | None = None,
    *,
    trace: bool = False,
    log_tasks: bool = False,
) -> Iterator[Tally]:
    """Run each seed, in the compiled simulator if it can take the same decisions."""

    def fresh() -> Policy:
        if isinstance(policy, str):
            return make_policy(policy, scenario, volume_mb=volume_mb)
        if volume_mb is not None:
            raise InputError(
                f"a fixed volume is for {', '.join(BASELINES)}, not a policy of your own"
            )
        if not callable(policy):
            raise InputError(
                "policy: give a name, or a class or function that makes a policy from the "
                "scenario, so that each seed starts with a fresh one"
            )
        return policy(scenario)

    first, regions = fresh(), regions_of(scenario)
    if _is_compiled(scenario, policy):
        simulator, rule = CompiledSimulator(scenario, volume_mb), cast(CompiledPolicy, first).rule()
        for seed in seeds:
            traced = trace and seed == seeds[0]
            yield simulator.run(rule, scenario.slots, seed, trace=traced, log_tasks=log_tasks)
    else:
        yield run_reference(scenario, regions, first, seeds[0], trace=trace, log_tasks=log_tasks)
        for seed in seeds[1:]:
            yield run_reference(scenario, regions, fresh(), seed, log_tasks=log_tasks)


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
    volume_mb = _fixed_volume_mb(scenario, policy, seeds, volume_mb)
    for tally in runs(scenario, policy, seeds, volume_mb, log_tasks=True):
        region, start_slot, end_slot = tally.task_log[:, :3].T.astype(np.int64, order="C")
        yield Schedule(region, start_slot, end_slot, tally.task_log[:, 3].copy())


def _fixed_volume_mb(
    scenario: Scenario, policy: PolicyChoice, seeds: range, volume_mb: float | None
) -> float | None:
    if isinstance(policy, str) and policy in BASELINES and volume_mb is None:
        return _best_volume_mb(scenario, policy, seeds)
    return volume_mb


def _is_compiled(scenario: Scenario, policy: PolicyChoice) -> bool:
    return isinstance(policy, str) and has_compiled_twin(policy) and has_compiled_channels(scenario)


def _best_volume_mb(scenario: Scenario, baseline: str, seeds: range) -> float | None:
    """The fixed volume with the highest mean AP, to about 4%, on these very seeds.

    Choosing and measuring on the same seeds can only favour the baseline.
    """
    if not (common := common_range_mb(scenario)):
        return None
    low, high = common
    if low == high:
        return low
    if low > high:
        raise InputError(f"{baseline} sends one fixed volume, but the models' ranges share none")

    def best_of(volumes_mb: list[float], seeds: range) -> float:
        def earned(volume_mb: float) -> float:
            return sum(run.earned_ap.sum() for run in runs(scenario, baseline, seeds, volume_mb))

        rounded = {min(max(float(f"{volume_mb:.3g}"), low), high) for volume_mb in volumes_mb}
        return max(sorted(rounded), key=earned)

    steps = max(int(np.ceil(np.log(high / low) / np.log(1.6))), 1)
    ratio = (high / low) ** (1 / steps)
    best = best_of([low * ratio**step for step in range(steps + 1)], seeds[:_SCOUTING_SEEDS])
    best = best_of([best * ratio ** (step / 3) for step in range(-2, 3)], seeds[:_SCOUTING_SEEDS])
    return best_of([best * ratio ** (step / 6) for step in range(-1, 2)], seeds)
