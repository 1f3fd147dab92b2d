"""How much faster a sweep is on two processes than on one, with identical results.

    python benchmarks/sweep.py [--seeds 20] [--jobs 2]

Each figure is the wall time of the whole `tamp sweep` command, so run it on an idle machine.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tamp.scheduler import paper_scenario

MODELS = Path(__file__).parents[1] / "tests" / "fixtures" / "scheduler"
POLICY = """
from tamp.scheduler import IndexPolicy

class Gain(IndexPolicy):
    def bid(self, region, state, slot):
        return state.aoi_slots * state.rate_mbps, 8.0
"""


def sweep(folder: Path, out: str, *options: object) -> float:
    """Seconds for a policy of one's own beside TAMP and the planner, at eight capacities."""
    command = ["sweep", "road.toml", "--vary", "capacity=1,2,3,4,5,6,8,10", "--out", out]
    command += ["--policy", "tamp,planner,mine.py:Gain", *map(str, options)]
    started_s = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "tamp", *command], cwd=folder, check=True, capture_output=True
    )
    return time.perf_counter() - started_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        models = [MODELS / "corridor.json", MODELS / "intersection.json"]
        paper_scenario(models).write(folder / "road.toml")
        (folder / "mine.py").write_text(POLICY)
        sweep(folder, "compiled", "--seeds", 1, "--slots", 50, "--volumes", 3, "--jobs", 1)
        one_s = sweep(folder, "one", "--seeds", arguments.seeds, "--jobs", 1)
        many_s = sweep(folder, "many", "--seeds", arguments.seeds, "--jobs", arguments.jobs)
        again_s = sweep(folder, "many", "--seeds", arguments.seeds, "--jobs", arguments.jobs)
        tables = {(folder / out / "capacity.csv").read_bytes() for out in ("one", "many")}
    print(f"one process {one_s:.1f} s, {arguments.jobs} processes {many_s:.1f} s")
    print(f"{one_s / many_s:.2f} times faster (target on two cores: 1.7)")
    print(f"resumed with every point saved: {again_s:.1f} s")
    if len(tables) > 1:
        raise SystemExit("the tables differ")
    print("the tables are identical")


if __name__ == "__main__":
    main()
