"""Time and memory of the whole `tamp table` command on synthetic runs of two sizes.

    python benchmarks/table.py [--frames 2500] [--factor 10]

The smaller run is the size of RCooper's validation set: 12 thresholds, 11 ages, about 30 vehicles
and 30 to 60 detections a frame, default intervals. It should take under 30 s and 2 GB, compiling
included, and the larger one no more than in proportion. With `--compensate kalman`, whose default
ages go on to 7 s here, it should take at most three times as long. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import os
import tempfile
from pathlib import Path

import numpy as np
from whole_command import whole_command

from tamp.perception.runs.chunks import TRUTH, Entry, write_chunk
from tamp.perception.runs.manifest import Manifest, write_manifest

FRAMES_PER_SEQUENCE, FRAMES_PER_FILE = 44, 11
THRESHOLDS = [level / 100 for level in range(12)]
VEHICLES = 33  # nine in ten are labelled in any one frame


def write_run(run: Path, frames: int) -> None:
    rng = np.random.default_rng(0)
    sequences = []
    for number, first in enumerate(range(0, frames, FRAMES_PER_SEQUENCE)):
        steps_s = np.resize([0.3, 0.3, 0.4], min(FRAMES_PER_SEQUENCE, frames - first))
        times_s = 1.7e9 + np.cumsum(steps_s)
        scenario, sensors = ("intersection", "abcd") if number % 6 == 5 else ("corridor", "ab")
        name = f"{scenario}/seq-{number}"
        entries = sequence_entries(rng, times_s, len(sensors))
        step = FRAMES_PER_FILE * (1 + len(THRESHOLDS))
        for start in range(0, len(entries), step):
            write_chunk(run, name, entries[start : start + step])
        facts = {"name": name, "scenario": scenario, "sensors": list(sensors), "synthetic": True}
        sequences.append(facts | {"times_s": times_s.tolist()})
    settings = {
        **{"checkpoint_sha256": "0" * 64, "receiver": "ego", "precision": "fp32", "network": {}},
        **{"fast": False, "keep_intensity": False, "tf32": False, "bytes_per_cell": 1024},
        **{"range_m": [-200, -200, -11, 200, 200, 0], "max_extent_m": 6},
    }
    levels = [["threshold", threshold] for threshold in THRESHOLDS]
    content = {"settings": settings, "levels": levels, "passes": [], "sequences": sequences}
    write_manifest(run, Manifest.model_validate(content))


def sequence_entries(rng: np.random.Generator, times_s: np.ndarray, sensors: int) -> list[Entry]:
    """Six lanes of a diagonal road; half the vehicles stand, so that old boxes still match."""
    along_m, lane_m = rng.uniform(-80, 80, VEHICLES), 3.5 * rng.integers(-3, 3, VEHICLES)
    speed_mps = rng.uniform(-8, 8, VEHICLES) * (rng.random(VEHICLES) < 0.5)
    entries = []
    for time_s in times_s:
        x_m = along_m + speed_mps * (time_s - times_s[0])
        boxes = np.tile([0, 0, -4.7, 4.5, 1.9, 1.6, np.arctan2(3, 4)], (VEHICLES, 1))
        boxes[:, 0], boxes[:, 1] = 0.8 * x_m - 0.6 * lane_m, 0.6 * x_m + 0.8 * lane_m
        ids = np.flatnonzero(rng.random(VEHICLES) < 0.9)
        entries.append(Entry(time_s, *TRUTH, boxes[ids], track_ids=ids, digest="synthetic"))
        for level, threshold in enumerate(THRESHOLDS):
            count, seen = rng.integers(30, 61), rng.permutation(ids)[: 28 - level]
            false = boxes[rng.integers(0, VEHICLES, count - len(seen))]
            false[:, :2] += rng.normal(0, 6, (len(false), 2))
            found = np.vstack([boxes[seen], false]) + rng.normal(0, 0.1, (count, 7))
            scores = np.r_[rng.uniform(0.3, 1, len(seen)), rng.uniform(0.2, 0.6, len(false))]
            order = np.argsort(-scores)
            sent = [0] + [1024 * (40_000 >> level)] * (sensors - 1)
            entries.append(
                Entry(time_s, "threshold", threshold, found[order], scores[order], threshold, sent)
            )
    return entries


def measure(title: str, run: Path, cache: Path) -> np.ndarray:
    """(2, 3): wall time, CPU time and memory, of the stale table and of the tracked one."""
    costs = []
    for compensate in ("none", "kalman"):
        options = "--compensate", compensate, "--out", run / "table.csv"
        costs.append(whole_command("table", run, *options, numba_cache=cache))
        print(f"{title:<24} {compensate:<7} {costs[-1]}", flush=True)
    return np.array(costs)


def ratios(title: str, costs: np.ndarray) -> None:
    print("{}: {:.1f}x wall, {:.1f}x CPU, {:.1f}x memory".format(title, *costs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=2500)
    parser.add_argument("--factor", type=int, default=10, help="size of the larger run; 1: none")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        cache, figures = Path(scratch, "compiled"), []
        for frames in sorted({options.frames, options.frames * options.factor}):
            run = Path(scratch, str(frames))
            # In a process of its own, as a child's peak memory starts from its parent's.
            writer = multiprocessing.Process(target=write_run, args=(run, frames))
            writer.start()
            writer.join()
            if not figures:
                figures.append(measure(f"{frames} frames, compiling", run, cache))
            figures.append(measure(f"{frames} frames", run, cache))
    wall_s, _, peak_gb = figures[0][0]
    met = wall_s < 30 and peak_gb < 2
    print(f"synthetic runs, {os.cpu_count()} cores; under 30 s and 2 GB: {'yes' if met else 'NO'}")
    ratios("tracked over stale, at most 3", figures[1][1] / figures[1][0])
    if options.factor > 1:
        for kind, growth in zip(("stale", "tracked"), figures[2] / figures[1], strict=True):
            ratios(f"{kind}, {options.factor}x the frames", growth)


if __name__ == "__main__":
    main()
