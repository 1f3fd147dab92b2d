"""Whether `infer` slows down or grows over a long run.

    python benchmarks/long_run.py [--frames 3200] [--dataset PATH --checkpoint PATH] [--device D]

One sequence is repeated to the length asked for, and read from its files each time. Without a
dataset it is a synthetic one, with the bundled weights. Needs Linux or macOS.
"""

import argparse
import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from tamp.data import generate_scenes, open_dataset
from tamp.perception import Detector, infer
from tamp.perception.weights import bundled_checkpoint

PARTS = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=3200)
    parser.add_argument("--dataset", type=Path)
    parser.add_argument("--checkpoint", type=Path, default=bundled_checkpoint())
    parser.add_argument("--thresholds", default="0.1")
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    marks = []  # wall seconds, CPU seconds and peak MB as each frame begins
    detect = Detector.detect

    def marked(*arguments: object) -> object:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak_mb = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        marks.append((time.perf_counter(), time.process_time(), peak_mb))
        return detect(*arguments)

    with tempfile.TemporaryDirectory() as scratch, patch.object(Detector, "detect", marked):
        root = options.dataset or Path(scratch, "scenes")
        if options.dataset is None:
            generate_scenes(root, sequences=1, frames=10)
        dataset = open_dataset(root, scenario="corridor" if options.dataset is None else None)
        first = dataset.sequences[0]
        frames = tuple(
            replace(first.frames[index % len(first.frames)], time_s=index / 3)
            for index in range(options.frames)
        )
        infer(
            replace(dataset, sequences=(replace(first, frames=frames),)),
            options.checkpoint,
            Path(scratch, "run"),
            thresholds=map(float, options.thresholds.split(",")),
            device=options.device,
        )

    print(f"{options.frames} {'synthetic ' * dataset.synthetic}frames, in {PARTS} parts")
    print("wall ms/frame   CPU ms/frame   peak MB")
    rows = []
    for part in np.array_split(np.array(marks), PARTS):
        wall_ms, cpu_ms, _ = 1000 * (part[-1] - part[0]) / (len(part) - 1)
        rows.append((wall_ms, cpu_ms, part[-1, 2]))
        print(f"{wall_ms:13.1f} {cpu_ms:14.1f} {part[-1, 2]:9.0f}")
    wall, cpu, memory = np.divide(rows[-1], rows[1])  # the first part holds the warming up
    print(f"last part over second: {wall:.2f}x wall, {cpu:.2f}x CPU, {memory:.3f}x memory")


if __name__ == "__main__":
    main()
