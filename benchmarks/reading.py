"""CPU time to open large datasets and to read their files, each against ordinary code.

Run as `python benchmarks/reading.py [opening dair_v2x frame_yaml ascii_cloud box_csv]`.
All data is synthetic. Most of the datasets' files are empty: opening must not read them.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import yaml

from tamp._files.tables import read_csv
from tamp.data import open_dataset, read_pcd
from tamp.data.layouts import vehicle

SCENES = {"1-2": 225, "3-4-5-6": 35}  # sequences of 50 frames: 13,000 in all
CSV_ROWS = 2_000_000
OPV2V_SCENARIOS, OPV2V_AGENTS, OPV2V_FRAMES = 44, 3, 250  # 11,000 frames
DAIR_PAIRS, DAIR_SCANS = 6_600, 15_000
CLOUD_POINTS = 200_000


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


def opv2v_yaml(vehicles: int) -> str:
    random = np.random.default_rng(0)

    def some(*shape: int) -> list[object]:
        return list(random.uniform(0.5, 90, shape).tolist())

    keys = ("angle", "center", "extent", "location")
    camera = {"cords": (6,), "extrinsic": (4, 4), "intrinsic": (3, 3)}
    document = {
        f"camera{n}": {key: some(*shape) for key, shape in camera.items()} for n in range(4)
    }
    cars = {n: {key: some(3) for key in keys} | {"speed": 1.5} for n in range(vehicles)}
    poses = {"lidar_pose": some(6), "true_ego_pos": some(6), "plan_trajectory": some(8, 3)}
    return yaml.dump(document | poses | {"vehicles": cars})


def compare_opening(root: Path, title: str) -> None:
    listing_s = cpu_s(lambda: [Path(at, name) for at, _, all_ in os.walk(root) for name in all_])
    ours_s = cpu_s(lambda: open_dataset(root))
    print(f"open {title}: {ours_s:.2f} s, {ours_s / listing_s:.1f} x listing their paths")


def opening(root: Path) -> None:
    write_empty_dataset(root / "rcooper")
    compare_opening(root / "rcooper", "13,000 RCooper frames")

    text = opv2v_yaml(40)
    endings = [".pcd", ".yaml", *(f"_camera{n}.png" for n in range(4))]
    for scenario in range(OPV2V_SCENARIOS):
        for agent in range(OPV2V_AGENTS):
            folder = root / f"opv2v/train/2021_{scenario}/{640 + agent}"
            folder.mkdir(parents=True)
            for frame in range(OPV2V_FRAMES):
                for ending in endings:
                    (folder / f"{68 + 2 * frame:06}{ending}").touch()
            (folder / "000068.yaml").write_text(text)
    compare_opening(root / "opv2v", "11,000 OPV2V frames")


def dair_v2x(root: Path) -> None:
    """The download's size: 6,600 pairs, among 15,000 scans in the vehicle's index."""
    own = ["label/lidar", "calib/lidar_to_novatel", "calib/novatel_to_world"]
    sides = {
        "vehicle": own,
        "infrastructure": ["label/virtuallidar", "calib/virtuallidar_to_world"],
    }
    scans = [f"{scan:06}" for scan in range(DAIR_SCANS)]
    paired = scans[::2][:DAIR_PAIRS]
    for side, folders in sides.items():
        for folder in ("velodyne", *folders):
            (place := root / f"{side}-side" / folder).mkdir(parents=True)
            for scan in paired:
                (place / f"{scan}.{'pcd' if folder == 'velodyne' else 'json'}").touch()
    index = [
        {f"unused_path_{n}": f"calib/camera_intrinsic/{scan}.json" for n in range(11)}
        | {"pointcloud_path": f"velodyne/{scan}.pcd", "batch_id": str(count // 150)}
        | {"pointcloud_timestamp": str(1_626_000_000_000_000 + 100_000 * count)}
        for count, scan in enumerate(scans)
    ]
    pairs = [
        {f"{side}_pointcloud_path": f"{side}-side/velodyne/{scan}.pcd" for side in sides}
        | {"system_error_offset": {"delta_x": 0.5, "delta_y": 0.5}}
        for scan in paired
    ]
    for folder in ("cooperative", "vehicle-side/label/lidar_backup"):
        (root / folder).mkdir()
    (root / "cooperative/data_info.json").write_text(json.dumps(pairs))
    (root / "vehicle-side/data_info.json").write_text(json.dumps(index))
    compare_opening(root, f"{DAIR_PAIRS:,} DAIR-V2X-C pairs")
    assert sum(len(sequence.frames) for sequence in open_dataset(root).sequences) == DAIR_PAIRS


def frame_yaml(root: Path) -> None:
    paths = [root / f"{n:06}.yaml" for n in range(21)]
    for path in paths:
        path.write_text(opv2v_yaml(40))
    vehicle.read_frame_file(paths.pop(), v2v4real=False)  # imports
    ours_s = cpu_s(lambda: [vehicle.read_frame_file(path, v2v4real=False) for path in paths])
    line = f"an OPV2V YAML file of 40 vehicles: {ours_s / len(paths) * 1000:.1f} ms"
    for name, loader in (("PyYAML", yaml.SafeLoader), ("its C loader", yaml.CSafeLoader)):
        theirs_s = cpu_s(lambda: [yaml.load(path.read_text(), loader) for path in paths])  # noqa: B023
        line += f", {theirs_s / ours_s:.0f} x as fast as {name}"
    print(line)


def ascii_cloud(root: Path) -> None:
    values = np.random.default_rng(0).normal(0, 40, (CLOUD_POINTS, 4)).astype(np.float32)
    path = root / "cloud.pcd"
    for digits, field in ((6, "intensity"), (18, "intensity"), (10, "intensity"), (10, "rgb")):
        if field == "rgb":  # as in OPV2V
            values[:, 3] = (np.arange(CLOUD_POINTS, dtype=np.uint32) % 256 << 16).view(np.float32)
        header = f"FIELDS x y z {field}\nPOINTS {CLOUD_POINTS}\nDATA ascii"
        np.savetxt(path, values, f"%.{digits}g", header=header, comments="")
        points = read_pcd(path)  # imports
        quick_s, general_s = [], []
        for _ in range(3):
            quick_s.append(cpu_s(lambda: read_pcd(path)))
            with mock.patch("tamp.data.pcd._regular_rows", return_value=None):
                general_s.append(cpu_s(lambda: read_pcd(path)))
                assert np.array_equal(read_pcd(path), points)
        print(
            f"an ASCII cloud of {CLOUD_POINTS:,} points with {field}, {digits} digits: "
            f"{min(quick_s) * 1000:.0f} ms, {min(general_s) / min(quick_s):.1f} x as fast as "
            "with numpy.loadtxt"
        )
    elapsed_s = []
    for threads in (1, 2):
        with ThreadPoolExecutor(threads) as pool:
            started_s = time.perf_counter()
            list(pool.map(read_pcd, [path] * 16))
            elapsed_s.append(time.perf_counter() - started_s)
    print(f"two threads read such clouds {elapsed_s[0] / elapsed_s[1]:.1f} x as fast as one")


def box_csv(root: Path) -> None:
    names = ["time_s", *"xyzlwh", "yaw", "score"]
    values = np.random.default_rng(0).normal(0, 50, (len(names), CSV_ROWS)).round(4)
    columns = {"sequence": ["1-2/seq-0"] * CSV_ROWS, **dict(zip(names, values, strict=True))}
    path = root / "boxes.csv"
    pyarrow.csv.write_csv(pa.table(columns), path)
    pandas_s = cpu_s(lambda: pd.read_csv(path))
    ours_s = cpu_s(lambda: read_csv(path, required=list(columns), numeric=names))
    print(f"read {CSV_ROWS:,} boxes: {ours_s:.2f} s, {ours_s / pandas_s:.1f} x pandas.read_csv")


def main() -> None:
    for part in (opening, dair_v2x, frame_yaml, ascii_cloud, box_csv):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main()
