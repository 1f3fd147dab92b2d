"""CPU time of one seed of tracked replay: in closed loop, in open loop, and in another checkout.

    python benchmarks/replay.py TRACKS.csv [--against CHECKOUT] [--intervals-s 0.2,1.4]

The system is that of `real_traffic.py`: 20 regions and 5,000 slots. A seed's time is what five more
seeds add, so it leaves out reading, planning and compiling. CHECKOUT is a folder that holds another
version of the package `tamp`. A closed-loop seed should take at most three times as long as a seed
of the open-loop replay before 0.3.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from real_traffic import loaded_system, open_site

from tamp.fitting import save_model

# Uses only what every version has. Reading the files again would cost more than the seeds.
TIMED = """
import functools, sys, time, warnings
from tamp.perception.evaluation import box_files
box_files.read_box_files = functools.cache(box_files.read_box_files)
from tamp.pipeline import replay
warnings.simplefilter("ignore")
def cpu_s(seeds):
    started_s = time.process_time()
    replay("system.toml", policy=sys.argv[1], detections="detections.csv", truth="truth.csv",
           recorded_as="site", compensate="kalman", seeds=seeds)
    return time.process_time() - started_s
cpu_s(1)
print((cpu_s(6) - cpu_s(1)) / 5)
"""


def seed_cpu_s(folder: Path, policy: str, checkout: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-c", TIMED, policy]
    return float(subprocess.check_output(command, cwd=folder, env=environment))


def write_for_any_version(system, folder: Path) -> None:
    """Earlier versions know neither scans nor a model's update interval."""
    (group,) = system.regions
    save_model(replace(group.penalty_model, update_interval_s=None), folder / "site.json")
    keys = system.model_dump(include=system.model_fields_set - {"regions", "scan_rate_hz"})
    lines = [
        f"{key} = {list(value) if isinstance(value, tuple) else value}"
        for key, value in keys.items()
    ]
    lines += ["[[regions]]", "model = 'site.json'", f"count = {group.count}"]
    (folder / "system.toml").write_text("\n".join(lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracks", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--intervals-s", default="0.2,1.4")
    options, here = parser.parse_args(), Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as name:
        replayer = open_site(options.tracks, folder := Path(name), seeds=1)
        for interval_s in map(float, options.intervals_s.split(",")):
            write_for_any_version(loaded_system(replayer, interval_s, folder), folder)
            closed_s = seed_cpu_s(folder, "scene-planner", here)
            print(f"A task every {interval_s:g} s: closed loop {closed_s:.2f} s", flush=True)
            for checkout in filter(None, (here, options.against)):
                open_s = seed_cpu_s(folder, "planner", checkout)
                print(
                    f"  {closed_s / open_s:.1f} times the open loop of {checkout} ({open_s:.2f} s)"
                )


if __name__ == "__main__":
    main()
