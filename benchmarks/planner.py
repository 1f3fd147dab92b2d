"""The planner against the bound and the best baseline, on any scenarios.

    python benchmarks/planner.py FILE.toml... [--learn-from TRACE] [--seeds N] [--scan-rate-hz HZ]

Each baseline sends its best fixed volume, and is left out if it then misses a budget. With
`--learn-from`, the planner learns that recording in place of the links that it runs on. Exits with
1 if the planner misses a budget, starves a region, trails, or leads by under 3% on a recorded link.
"""

import argparse
import sys
import time
from pathlib import Path

from tamp.scheduler import Scenario, compare, load_scenario
from tamp.scheduler.policies import BASELINES
from tamp.scheduler.results import paired_lead

LEAST_LEAD_PERCENT = 3.0


def measure(name: str, scenario: Scenario, seeds: int) -> bool:
    start_s = time.process_time()
    own = compare(scenario, policies=["planner"], seeds=seeds)
    (planner,), planner_s = own.results, time.process_time() - start_s
    rivals = compare(scenario, policies=[*BASELINES], with_bound=False, seeds=seeds).results
    best = max(rivals, key=lambda rival: (not rival.regions_over_budget, rival.mean_ap))
    lead, ci95 = paired_lead(planner.ap_by_seed, best.ap_by_seed)
    share = f"{planner.mean_ap / own.bound.upper_bound_ap:.1%} of the" if own.bound else "no"
    print(
        f"{name}: planner {planner.mean_ap:.4f} (worst region {planner.worst_region_ap:.3f}, "
        f"oldest result {planner.regions['peak_aoi_s'].max():.1f} s), {share} bound, "
        f"{lead:+.4f} ± {ci95 or 0:.4f} over {best.policy} at {best.mean_ap:.4f} "
        f"(worst region {best.worst_region_ap:.3f}); {planner_s:.1f} s of CPU"
    )
    recorded = any(group.rate_trace for group in scenario.regions)
    behind = lead < (LEAST_LEAD_PERCENT / 100 * best.mean_ap if recorded else 0)
    return not (behind or planner.starved_regions or planner.regions_over_budget)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="+", type=Path)
    parser.add_argument("--learn-from", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--scan-rate-hz", type=float)
    arguments, met = parser.parse_args(), True
    for path in arguments.scenarios:
        scenario = load_scenario(path)
        if arguments.scan_rate_hz:
            scenario = scenario.replace(scan_rate_hz=arguments.scan_rate_hz)
        if arguments.learn_from:
            groups = [own.replace(planner_trace=arguments.learn_from) for own in scenario.regions]
            scenario = scenario.replace(regions=groups)
        met &= measure(path.stem, scenario, arguments.seeds)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
