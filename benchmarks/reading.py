"""CPU time to open a dataset of RCooper's size and to read a large box CSV, against plain code.

Run as `python benchmarks/reading.py`. The dataset's files are empty: opening must not read them.
"""

import json
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from tamp._files.tables import read_csv
from tamp.data import open_dataset

SCENES = {"1-2": 225, "3-4-5-6": 35}  # sequences of 50 frames: 13,000 in all
CSV_ROWS = 2_000_000


def cpu_s(work: Callable[[], object]) -> float:
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def write_empty_dataset(root: Path) -> None:
    calibration = json.dumps({"rotation": np.eye(3).tolist(), "translation": [0, 0, 0]})
    (root / "calib/lidar2world").mkdir(parents=True)
    for scene, sequences in SCENES.items():
        for place, sensor in enumerate(scene.split("-")):
            (root / f"calib/lidar2world/{sensor}.json").write_text(calibration)
            for sequence in range(sequences):
                part = f"{scene}/{sensor}/seq-{sequence}"
                for folder, suffix in ((f"data/{part}/lidar", "pcd"), (f"label/{part}", "json")):
                    (root / folder).mkdir(parents=True)
                    for frame in range(50):
                        (root / folder / f"{1.7e9 + frame / 3 + place / 50:.6f}.{suffix}").touch()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        write_empty_dataset(root)
        plain_s = cpu_s(lambda: [Path(at, name) for at, _, all_ in os.walk(root) for name in all_])
        ours_s = cpu_s(lambda: open_dataset(root))
        print(f"open 13,000 frames: {ours_s:.2f} s, {ours_s / plain_s:.1f} x listing their paths")

        names = ["time_s", *"xyzlwh", "yaw", "score"]
        values = np.random.default_rng(0).normal(0, 50, (len(names), CSV_ROWS)).round(4)
        columns = {"sequence": ["1-2/seq-0"] * CSV_ROWS, **dict(zip(names, values, strict=True))}
        path = root / "boxes.csv"
        pyarrow.csv.write_csv(pa.table(columns), path)
        plain_s = cpu_s(lambda: pd.read_csv(path))
        ours_s = cpu_s(lambda: read_csv(path, required=list(columns), numeric=names))
        print(f"read {CSV_ROWS:,} boxes: {ours_s:.2f} s, {ours_s / plain_s:.1f} x pandas.read_csv")


if __name__ == "__main__":
    main()
