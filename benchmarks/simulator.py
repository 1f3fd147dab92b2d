"""The compiled simulator against the reference one, array bids, and the cost of traces and size.

    python benchmarks/simulator.py [--sweep] [--release CHECKOUT]

Times are CPU seconds of one process, after compilation. The models are the made-up ones of the
tests. Exits with 1 if results differ or a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tamp import TampWarning
from tamp.scheduler import (
    ArrayPolicy,
    ChannelSettings,
    IndexPolicy,
    Policy,
    Region,
    RegionGroup,
    Regions,
    RegionState,
    RegionStates,
    Scenario,
    make_policy,
    policy_names,
    simulate,
    sweep,
)
from tamp.scheduler.channels.trace_files import read_traces
from tamp.scheduler.policies import BASELINES

Value = TypeVar("Value")

ROOT = Path(__file__).parents[1]
MODELS = ROOT / "tests" / "fixtures" / "scheduler"
LEAST_SPEED_UP = 30
LEAST_ARRAY_SPEED_UP = 5
MOST_SLOWER = 1.1  # than a release that had no scans
MOST_TRACE_COST = 2.0  # against the uniform channel
MOST_GROWTH = 2.0  # of the cost per region and slot, over the whole range of sizes
TIMING = """
import sys, time, timeit
from tamp.scheduler import load_scenario, simulate
from tamp.scheduler.policies import BASELINES
city = load_scenario("city.toml")
for name in sys.argv[1:]:
    run = lambda: simulate(city, name, seeds=5, volume_mb=8 if name in BASELINES else None)
    print(min(timeit.repeat(run, timer=time.process_time, number=1, repeat=10)))
"""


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


class Gain(IndexPolicy):
    """A user's policy: the AP that a task adds, for each slot that it takes."""

    def bid(self, region: Region, state: RegionState, slot: int) -> tuple[float, float] | None:
        if state.sent_mb > region.budget_mb * slot:
            return None
        mb = region.volumes_mb[14]
        delay = region.expected_delay_slots(mb, state.rate_mbps)
        return (region.ap(int(delay), mb) - region.ap(state.aoi_slots, state.shown_mb)) / delay, mb


class ArrayGain(ArrayPolicy):
    """The same, for all regions at once."""

    def bids(
        self, regions: Regions, states: RegionStates, slot: int
    ) -> tuple[ArrayLike, ArrayLike]:
        mb = regions.volumes_mb[:, 14]
        delay = regions.expected_delay_slots(mb, states.rate_mbps)
        gain = (regions.ap(delay, mb) - regions.ap(states.aoi_slots, states.shown_mb)) / delay
        return np.where(states.sent_mb > regions.budget_mb * slot, -np.inf, gain), mb


def on_arrays() -> bool:
    print(f"\n{'regions':>8} {'bid s':>8} {'bids s':>8} {'ratio':>6}  identical")
    met = True
    for scenario in (city(), city(200, 1000)):
        slow_s, slow = timed(partial(simulate, scenario, Gain, seeds=1), repeats=3)
        fast_s, fast = timed(partial(simulate, scenario, ArrayGain, seeds=1), repeats=5)
        same, ratio = fast.regions.equals(slow.regions), slow_s / fast_s
        print(f"{scenario.region_count:8} {slow_s:8.3f} {fast_s:8.3f} {ratio:6.1f}  {same}")
        met &= same and ratio >= LEAST_ARRAY_SPEED_UP
    return met


def against_release(release: Path) -> bool:
    """Without scans, the compiled simulator of this checkout and of another, taking turns."""
    print(f"\n{'policy':16} {'release s':>10} {'now s':>8} {'ratio':>6}")
    with tempfile.TemporaryDirectory() as folder:
        city().write(Path(folder) / "city.toml")

        def times_s(checkout: Path) -> list[float]:
            environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
            command = [sys.executable, "-W", "ignore", "-c", TIMING, *policy_names()]
            return [
                *map(float, subprocess.check_output(command, cwd=folder, env=environment).split())
            ]

        least_s = np.min([[times_s(release), times_s(ROOT)] for _ in range(3)], axis=0)
    for name, before_s, now_s in zip(policy_names(), *least_s, strict=True):
        print(f"{name:16} {before_s:10.4f} {now_s:8.4f} {now_s / before_s:6.2f}")
    return bool((least_s[1] <= MOST_SLOWER * least_s[0]).all())


def on_a_trace() -> bool:
    """The compiled simulator on two minutes of a synthetic link that changes every millisecond."""
    print(f"\n{'policy':16} {'uniform s':>10} {'trace s':>8} {'ratio':>6}")
    with tempfile.TemporaryDirectory() as folder:
        recorded = city().with_channel(
            ChannelSettings(rate_trace=(str(packets(Path(folder), 120, 10.5)),))
        )
    met = True
    for name in policy_names():
        volume_mb = 8.0 if name in BASELINES else None
        runs = [partial(simulate, own, name, volume_mb=volume_mb) for own in (city(), recorded)]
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
        read_s, _ = timed(partial(read_traces, [path], ChannelSettings()), repeats=1)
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
    parser.add_argument("--release", type=Path, help="a checkout to compare the speed with")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TampWarning)
    met = [
        speed_ups(),
        on_arrays(),
        on_a_trace(),
        growth([(20, 5000), (20, 50_000), (20, 500_000)]),
        growth([(20, 1000), (100, 1000), (1000, 1000), (10_000, 1000)]),
    ]
    if arguments.release:
        met.append(against_release(arguments.release))
    loading()
    if arguments.sweep:
        start_s, start_cpu_s = time.monotonic(), time.process_time()
        sweep(MODELS, show_progress=True)
        wall_s, cpu_s = time.monotonic() - start_s, time.process_time() - start_cpu_s
        print(f"\nfull sweep, 20 seeds, no figures: {wall_s:.0f} s, {cpu_s:.0f} s of CPU")
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
