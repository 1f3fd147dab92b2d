"""Scheduling on recorded traffic. The motion is real, and the detector is synthetic.

    python benchmarks/real_traffic.py TRACKS.csv... --out DIR     # box files for `tamp`
    python benchmarks/real_traffic.py TRACKS.csv... [--intervals-s 0.2,1.4] [--seeds 3]

Each file has INTERACTION's columns. Without --out, each is a site of its own, which 20 regions play
through one place, with scans at 10 Hz. The link is scaled to give a region a task at each interval,
and the model is fitted for that interval. The simulated and the replayed AP of `planner` should
agree within 0.03 up to 1.5 s; `scene-planner` should lead it by 0.02 from 1.3 s on.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tamp.fitting import fit_table
from tamp.perception import TableSettings
from tamp.perception.evaluation.table import tabulate
from tamp.pipeline import ReplaySettings
from tamp.pipeline.replaying.replayer import Replayer, open_recordings
from tamp.scheduler import RegionGroup, Scenario
from tamp.scheduler.results import paired_lead

# By the bytes of a message: the error of a box's centre, and the share of vehicles that is found.
DETECTOR = {2000: (0.1, 0.97), 1000: (0.2, 0.8)}
SHORTEST_VEHICLE_M = 3.0
REGIONS = 20


def write_box_files(tracks: list[Path], out: Path) -> tuple[Path, Path]:
    """One sequence for each file."""
    random, labels, detections = np.random.default_rng(0), [], []
    for path in tracks:
        rows = pd.read_csv(path).rename(columns={"length": "l", "width": "w", "psi_rad": "yaw"})
        rows["time_s"] = ((rows["timestamp_ms"] - rows["timestamp_ms"].min()) / 1000).round(1)
        frames = pd.DataFrame({"time_s": np.arange(round(10 * rows["time_s"].max()) + 1) / 10})
        frames["sequence"] = f"{path.parent.name}/{path.stem}"
        vehicles = rows[rows["l"] > SHORTEST_VEHICLE_M].assign(z=0.0, h=1.5)
        vehicles = vehicles[["time_s", "x", "y", "z", "l", "w", "h", "yaw", "track_id"]]
        vehicles[["x", "y"]] -= vehicles[["x", "y"]].median()
        # A left join keeps a row for a frame with no vehicle.
        standing = frames.assign(receiver_x=0, receiver_y=0, receiver_yaw=0)
        labels.append(standing.merge(vehicles.astype({"track_id": str}), how="left"))
        for volume_bytes, (error_m, found_share) in DETECTOR.items():
            boxes = vehicles.drop(columns="track_id").sample(frac=found_share, random_state=random)
            for column, error in (("x", error_m), ("y", error_m), ("yaw", error_m / 5)):
                boxes[column] += error * random.standard_normal(len(boxes))
            boxes["score"] = 1 - random.random(len(boxes)) / 2
            level = {"threshold": 1 / volume_bytes, "volume_bytes": volume_bytes, "synthetic": True}
            detections.append(frames.assign(**level).merge(boxes, how="left"))
    out.mkdir(parents=True, exist_ok=True)
    pd.concat(detections).round(4).to_csv(out / "detections.csv", index=False)
    pd.concat(labels).round(4).to_csv(out / "truth.csv", index=False)
    return out / "detections.csv", out / "truth.csv"


def open_site(tracks: Path, folder: Path, seeds: int) -> Replayer:
    settings = ReplaySettings(compensate="kalman", seeds=seeds, recorded_as="site")
    return Replayer(open_recordings((), *write_box_files([tracks], folder), settings), settings)


def loaded_system(replayer: Replayer, interval_s: float, folder: Path) -> Scenario:
    """About half of a task is processing, and half is sending at a rate that varies."""
    scoring = TableSettings(compensate="kalman", update_interval_s=interval_s, resamples=0)
    tabulate(replayer.recorded, scoring).write(folder / "table.csv")
    fit = fit_table(folder / "table.csv", model="monotone-table", sensors=1)["site"]
    capacity = 1 if interval_s > 0.5 else 4  # a task takes a few slots at least
    half_ms = (1000 * interval_s * capacity / REGIONS - 5) / 2  # 5 ms round it up to whole slots
    rate_mbps = 8 * max(DETECTOR) / 1000 / half_ms
    return Scenario(
        regions=[RegionGroup(model=fit.write(folder / f"{interval_s:g}"), count=REGIONS)],
        capacity=capacity,
        scan_rate_hz=10,
        compression=1,
        rate_mbps=(0.3 * rate_mbps, 1.2 * rate_mbps),
        extraction_ms=(0.3 * half_ms, 0.2 * half_ms),
        detection_ms=(0.3 * half_ms, 0.2 * half_ms),
        volumes=4,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tracks", type=Path, nargs="+")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--intervals-s", default="0.2,0.7,1.4,2")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if options.out:
        print(*write_box_files(options.tracks, options.out))
        return
    print("AP@0.5 with real motion and a synthetic detector")
    print("task every  simulated  planner  scene-planner's lead  site")
    for path in options.tracks:
        with tempfile.TemporaryDirectory() as folder:
            replayer = open_site(path, Path(folder), options.seeds)
            for interval_s in map(float, options.intervals_s.split(",")):
                system = loaded_system(replayer, interval_s, Path(folder))
                planner, scene = replayer.play_all(system, ["planner", "scene-planner"])
                lead, half_width = paired_lead(scene.ap_by_seed, planner.ap_by_seed)
                spread = "?" if half_width is None else f"{half_width:.3f}"
                print(
                    f"{planner.simulated.task_interval_s[0]:8.2f} s"
                    f"{planner.simulated.mean_ap:11.3f}{planner.streaming_ap:9.3f}"
                    f"{lead:+14.3f} ± {spread}  {path.parent.name}/{path.stem}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
