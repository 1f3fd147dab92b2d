"""The compiled simulator against the reference one, and its cost on traces and by size.

    python benchmarks/simulator.py [--sweep]

Times are CPU seconds of one process, after compilation. The models are the made-up ones of the
tests. Exits with 1 if results differ or a target is missed.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from tamp import TampWarning
from tamp.scheduler import (
    ChannelSettings,
    Policy,
    RegionGroup,
    Scenario,
    make_policy,
    policy_names,
    simulate,
    sweep,
)
from tamp.scheduler.channels.trace_files import read_trace
from tamp.scheduler.draws import stream_of, uniforms
from tamp.scheduler.policies import BASELINES
from tamp.scheduler.region import regions_of

Value = TypeVar("Value")

MODELS = Path(__file__).parents[1] / "tests" / "fixtures" / "scheduler"
LEAST_SPEED_UP = 30
MOST_TRACE_COST = 2.0  # against the uniform channel
MOST_GROWTH = 2.0  # of the cost per region and slot, over the whole range of sizes


def city(regions: int = 20, slots: int = 5000) -> Scenario:
    groups = [
        RegionGroup(model=MODELS / f"{name}.json", count=regions // 2)
        for name in ("corridor", "intersection")
    ]
    return Scenario(regions=tuple(groups), capacity=regions // 4, slots=slots)


def timed(run: Callable[[], Value], repeats: int) -> tuple[float, Value]:
    """The least time, which leaves out compiling and planning when there are several."""
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        result = run()
        times_s.append(time.process_time() - start_s)
    return min(times_s), result


def speed_ups() -> bool:
    print(f"{'policy':16} {'reference s':>11} {'compiled s':>10} {'ratio':>6}  identical")
    scenario, met = city(), True
    for name in policy_names():
        volume_mb = 8.0 if name in BASELINES else None
        compiled = partial(simulate, scenario, name, volume_mb=volume_mb, seeds=1)
        compiled_s, fast = timed(compiled, repeats=5)
        # Given as a function and not by name, the same policy runs in the reference simulator.
        by_hand: Callable[[Scenario], Policy] = partial(make_policy, name, volume_mb=volume_mb)
        reference_s, slow = timed(partial(simulate, scenario, by_hand, seeds=1), repeats=1)
        same = fast.mean_ap == slow.mean_ap and fast.regions.equals(slow.regions)
        ratio = reference_s / compiled_s
        print(f"{name:16} {reference_s:11.3f} {compiled_s:10.4f} {ratio:6.0f}  {same}")
        met &= same and reference_s >= LEAST_SPEED_UP * compiled_s
    return met


def bare_gea(scenario: Scenario, volume_mb: float) -> float:
    """GEA's mean AP from a lean Python loop: lists, no policy interface, no statistics."""
    regions, stream = regions_of(scenario), stream_of(0)
    count = len(regions)
    age, shown = [1] * count, [region.volumes_mb[0] for region in regions]
    end, delay, sent, earned = [-1] * count, [0] * count, [0.0] * count, [0.0] * count
    for slot in range(scenario.slots):
        draws, bids, free = uniforms(stream, slot, count).tolist(), [], scenario.capacity
        for i, region in enumerate(regions):
            if end[i] == slot:
                age[i], shown[i] = delay[i], volume_mb
            earned[i] += region.ap(age[i], shown[i])
            if end[i] > slot:
                free -= 1
            elif sent[i] <= region.budget_mb * slot:
                low, high = region.rate_mbps
                rate = low + (high - low) * draws[i][0]
                bids.append((region.expected_delay_slots(volume_mb, rate) - (age[i] + 1), i, rate))
            age[i] += 1
        for _, i, rate in sorted(bids)[:free]:
            delay[i] = regions[i].task_delay_slots(volume_mb, rate, *draws[i][1:3])
            end[i], sent[i] = slot + delay[i], sent[i] + volume_mb
    return float((np.array(earned) / scenario.slots).mean())


def speed_up_over_bare_loop() -> bool:
    scenario = city()
    compiled_s, fast = timed(partial(simulate, scenario, "gea", volume_mb=8.0, seeds=1), repeats=5)
    bare_s, mean_ap = timed(partial(bare_gea, scenario, 8.0), repeats=2)
    same = mean_ap == fast.mean_ap
    ratio = bare_s / compiled_s
    print(f"{'gea, bare loop':16} {bare_s:11.3f} {compiled_s:10.4f} {ratio:6.0f}  {same}")
    return same and bare_s >= LEAST_SPEED_UP * compiled_s


def on_a_trace() -> bool:
    """The compiled simulator on two minutes of a synthetic link that changes every millisecond."""
    print(f"\n{'policy':16} {'uniform s':>10} {'trace s':>8} {'ratio':>6}")
    with tempfile.TemporaryDirectory() as folder:
        recorded = city().with_channel(
            ChannelSettings(rate_trace=[packets(Path(folder), 120, 10.5)])
        )
    met = True
    for name in policy_names():
        volume_mb = 8.0 if name in BASELINES else None
        runs = [partial(simulate, one, name, volume_mb=volume_mb) for one in (city(), recorded)]
        uniform_s, trace_s = np.min([[timed(run, 1)[0] for run in runs] for _ in range(4)], axis=0)
        print(f"{name:16} {uniform_s:10.3f} {trace_s:8.3f} {trace_s / uniform_s:6.2f}")
        met &= trace_s <= MOST_TRACE_COST * uniform_s
    return met


def packets(folder: Path, seconds: int, mean_mbps: float) -> Path:
    """A file in Mahimahi's format, whose rate is drawn anew each second."""
    generator = np.random.default_rng(0)
    per_ms = generator.uniform(0.1, 1.9, seconds).repeat(1000) * mean_mbps / 12
    counts = generator.poisson(per_ms).tolist()
    with (folder / "link.up").open("w") as file:
        file.writelines(f"{ms}\n" * count for ms, count in enumerate(counts, 1))
    return folder / "link.up"


def loading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = packets(Path(folder), 3600, 100)
        read_s, _ = timed(partial(read_trace, path), repeats=1)
        print(
            f"\nan hour at 100 Mbit/s, {path.stat().st_size / 1e6:.0f} MB: read in {read_s:.1f} s"
        )


def growth(sizes: list[tuple[int, int]]) -> bool:
    print(f"\n{'regions':>8} {'slots':>8}  ns per region and slot: tamp, gea")
    costs_ns = []
    for regions, slots in sizes:
        scenario = city(regions, slots)
        runs = [
            partial(simulate, scenario, name, volume_mb=volume_mb, seeds=1)
            for name, volume_mb in (("tamp", None), ("gea", 8.0))
        ]
        costs_ns.append([1e9 * timed(run, repeats=2)[0] / regions / slots for run in runs])
        print(f"{regions:8} {slots:8}  {costs_ns[-1][0]:6.0f} {costs_ns[-1][1]:6.0f}")
    return all(max(costs) <= MOST_GROWTH * costs[0] for costs in zip(*costs_ns, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweep", action="store_true", help="also time the full sweep")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TampWarning)
    met = [
        speed_ups(),
        speed_up_over_bare_loop(),
        on_a_trace(),
        growth([(20, 5000), (20, 50_000), (20, 500_000)]),
        growth([(20, 1000), (100, 1000), (1000, 1000), (10_000, 1000)]),
    ]
    loading()
    if arguments.sweep:
        start_s, start_cpu_s = time.monotonic(), time.process_time()
        sweep(MODELS, show_progress=True)
        wall_s, cpu_s = time.monotonic() - start_s, time.process_time() - start_cpu_s
        print(f"\nfull sweep, 20 seeds, no figures: {wall_s:.0f} s, {cpu_s:.0f} s of CPU")
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
