"""Teach tamp a dataset layout of your own: KITTI-style clouds, and labels with no track ids.

    <drive>/<sensor>/<seconds>.bin    float32 x, y, z, intensity
    <drive>/<sensor>/<seconds>.txt    rows of x y z l w h yaw, in the sensor's frame
    <drive>/<sensor>/<seconds>.pose   a 4x4 matrix from the sensor to the world

Every command then reads it: `tamp inspect drives --load examples/own_layout.py`. Run as a script,
this file writes a small synthetic drive and reads it back.
"""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tamp.data import (
    OPV2V,
    Frame,
    ListedSequence,
    SensorLabels,
    SensorReader,
    open_dataset,
    register_layout,
)

SENSORS = ("car", "pole")  # the receiver first
RULES = replace(OPV2V, name="drives", truth_range_m=(-60, -60, -4, 60, 60, 2))


class Reader(SensorReader):
    def world_from_sensor(self, label_path):
        return np.loadtxt(label_path.with_suffix(".pose"))

    def labels(self, label_path):
        numbers = np.array(label_path.read_text().split(), float)
        return SensorLabels.of(numbers.reshape(-1, 7))  # tamp links boxes that have no ids

    def points(self, cloud_path, dtype):
        return np.fromfile(cloud_path, "<f4").reshape(-1, 4)


def list_frames(drive, findings):
    frames = []
    for own in sorted(drive.glob("car/*.bin"), key=lambda path: float(path.stem)):
        clouds = tuple(drive / sensor / own.name for sensor in SENSORS)
        labels = tuple(path.with_suffix(".txt") for path in clouds)
        if missing := [path for path in clouds + labels if not path.exists()]:
            findings.left_out.append(f"{missing[0]}: the file is missing")
        else:
            frames.append(Frame(float(own.stem), clouds, labels, (Reader(),) * len(SENSORS)))
    return frames


@register_layout("drives", shape="<drive>/car/<seconds>.bin")
def find(root, frame_rate_hz, findings):
    drives = sorted(folder.parent for folder in root.glob("*/car"))
    return [
        ListedSequence(
            drive.name, None, SENSORS, partial(list_frames, drive, findings), benchmark=RULES
        )
        for drive in drives
    ]


def write_synthetic_drive(drive):
    """A car drives at 10 m/s past a pole and three parked cars, which both sensors label."""
    parked = np.array([[x, 4, 0.8, 4.2, 1.8, 1.6, 0] for x in (8, 16, 24)])
    random = np.random.default_rng(0)
    for time_s in np.arange(5) / 10:
        for sensor, position_m in (("car", (10 * time_s, 0, 1.9)), ("pole", (20, -6, 5))):
            pose, boxes = np.eye(4), parked.copy()
            pose[:3, 3] = position_m
            boxes[:, :3] -= position_m
            xyz = boxes[:, :3] + boxes[:, 3:6] * random.uniform(-0.5, 0.5, (50, 3, 3))
            cloud = np.c_[xyz.reshape(-1, 3), random.random(150)]
            (drive / sensor).mkdir(parents=True, exist_ok=True)
            cloud.astype("<f4").tofile(drive / sensor / f"{time_s}.bin")
            np.savetxt(drive / sensor / f"{time_s}.txt", boxes)
            np.savetxt(drive / sensor / f"{time_s}.pose", pose)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_synthetic_drive(Path(folder, "monday"))
        for frame in open_dataset(folder).sequences[0].frames:
            points = sum(map(len, frame.load_points()))
            tracks = frame.load_truth().track_ids
            print(f"Synthetic frame at {frame.time_s} s: {points} points, tracks {tracks}")
