"""Run a policy over seeds, in compiled code where it has a twin there."""

from collections.abc import Callable, Iterator

import numpy as np

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.scheduler.policies import BASELINES, make_policy
from tamp.scheduler.policies.base import Policy
from tamp.scheduler.policies.compiled import CompiledPolicy
from tamp.scheduler.region import regions_of
from tamp.scheduler.results import Result, summarise
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.compiled import pack, run_tuned
from tamp.scheduler.simulator.draws import MAX_SEED
from tamp.scheduler.simulator.reference import run_plain
from tamp.scheduler.simulator.tally import Tally

PolicyChoice = str | Callable[[Scenario], Policy]

MAX_SEEDS = 10_000
MAX_TRACE_ROWS = 20_000_000
_QUICK_REGION_SLOTS = {True: 10**8, False: 5 * 10**5}  # compiled, plain: no bar for less
_SCOUTING_SEEDS = 3


def simulate(
    scenario: Scenario,
    policy: PolicyChoice = "tamp",
    *,
    volume_mb: float | None = None,
    seeds: int = 20,
    first_seed: int = 0,
    trace: bool = False,
    show_progress: bool = False,
) -> Result:
    """Simulate a policy, and warn if it starves a region or misses a budget or the floor.

    `policy` is a built-in name, or a class or function that makes a policy from the scenario,
    which is called anew for each seed. A baseline with no `volume_mb` gets its best fixed volume.
    With the same seeds, all policies meet the same random draws.
    """
    chosen = seed_range(seeds, first_seed)
    if trace and scenario.slots * scenario.region_count > MAX_TRACE_ROWS:
        raise InputError(
            f"a trace of {scenario.slots} slots × {scenario.region_count} regions is over the "
            f"limit of {MAX_TRACE_ROWS} rows; lower `slots`"
        )
    result = evaluate(scenario, policy, chosen, volume_mb, trace=trace, show=show_progress)
    for message in result.warnings:
        warn(message)
    return result


def seed_range(seeds: int, first_seed: int = 0) -> range:
    """The seeds to run, checked."""
    if not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"seeds: {seeds} should be from 1 to {MAX_SEEDS}")
    if not 0 <= first_seed <= MAX_SEED - seeds:
        raise InputError(f"first_seed: {first_seed} should be from 0 to {MAX_SEED - seeds}")
    return range(first_seed, first_seed + seeds)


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
    if isinstance(policy, str) and policy in BASELINES and volume_mb is None:
        volume_mb = best_volume_mb(scenario, policy, seeds)
    name = policy if isinstance(policy, str) else getattr(policy, "__name__", "own policy")
    work = len(seeds) * scenario.slots * scenario.region_count
    slow = work > _QUICK_REGION_SLOTS[isinstance(policy, str)]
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
) -> Iterator[Tally]:
    """One tally per seed; only the first is traced."""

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
    if isinstance(policy, str) and isinstance(first, CompiledPolicy):
        tables, rule = pack(scenario, regions, volume_mb), first.rule()
        for seed in seeds:
            yield run_tuned(tables, rule, scenario.slots, seed, trace=trace and seed == seeds[0])
    else:
        yield run_plain(scenario, regions, first, seeds[0], trace=trace)
        for seed in seeds[1:]:
            yield run_plain(scenario, regions, fresh(), seed)


def common_range_mb(scenario: Scenario) -> tuple[float, float]:
    """The volumes that every model covers; the ends cross if there is none."""
    lows, highs = zip(
        *(group.penalty_model.volume_range_mb for group in scenario.regions), strict=True
    )
    return max(lows), min(highs)


def best_volume_mb(scenario: Scenario, baseline: str, seeds: range) -> float:
    """The fixed volume with the highest mean AP, to about 4%, on these very seeds.

    Choosing and measuring on the same seeds can only favour the baseline.
    """
    low, high = common_range_mb(scenario)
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
