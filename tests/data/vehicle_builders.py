"""Tiny OPV2V, V2XSet and V2V4Real datasets. Uses none of tamp's readers or geometry.

The receiver drives along a street at 10 m/s and pitches a little. Four cars are parked beside
it and one drives ahead. One sender stays near; another starts 69 m away, and is out of range
from the third frame on. In the first two frames everything else lies within 16 m of the receiver.
"""

from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from tests.data.builders import pcd_bytes

PARKED_IDS, DRIVING_ID = (11, 12, 13, 14), 15
CAR_M = (4.2, 1.8, 1.5)
AGENTS = {  # the receiver, the near sender, the one that leaves
    "opv2v": ("1045", "641", "650"),
    "v2xset": ("1045", "-1", "650"),
    "v2v4real": ("0", "1", "2"),
}

_LIDAR_HEIGHT_M = 1.9


def carla_pose(x, y, z, roll=0.0, yaw=0.0, pitch=0.0):
    """The 4x4 matrix of six numbers in CARLA's order, in metres and degrees."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("ZYX", [yaw, -pitch, -roll], degrees=True).as_matrix()
    pose[:3, 3] = x, y, z
    return pose


def carla_numbers(pose):
    """The inverse of `carla_pose`."""
    yaw, pitch, roll = Rotation.from_matrix(pose[:3, :3]).as_euler("ZYX", degrees=True)
    return [float(value) for value in (*pose[:3, 3], -roll, yaw, -pitch)]


_WORLD_FROM_STREET = carla_pose(300.0, -120.0, 5.0, yaw=35.0)


def agent_poses(time_s):
    """`world_from_sensor` of the receiver, the near sender and the one that leaves."""
    on_street = (
        carla_pose(10 * time_s, 0, _LIDAR_HEIGHT_M, 0.3, 4 * time_s, 0.5 + time_s),
        carla_pose(12, 9, _LIDAR_HEIGHT_M, -0.5, 160, 1.0),
        carla_pose(69 + 17 * time_s, 0, _LIDAR_HEIGHT_M),
    )
    return [_WORLD_FROM_STREET @ pose for pose in on_street]


def car_poses(time_s, *, parked_only=False, sequence=0):
    """`world_from_car` by track id."""
    places = {11: (-6, 4, 0), 12: (2, -4, 180), 13: (7, 4.5, 10), 14: (11, -4, 0)}
    places |= {} if parked_only else {DRIVING_ID: (8 + 15 * time_s, 0, 0)}
    return {
        track: _WORLD_FROM_STREET @ carla_pose(x + 0.7 * sequence, y, CAR_M[2] / 2, yaw=yaw)
        for track, (x, y, yaw) in places.items()
    }


def vehicle(pose, size_m=CAR_M, **more):
    """One entry of `vehicles`, for a box with this 4x4 pose."""
    x, y, z, *angle = carla_numbers(pose)
    extent = [side / 2 for side in size_m]
    return {
        "angle": angle,
        "center": [0.0, 0.0, extent[2]],
        "extent": extent,
        "location": [x, y, z - extent[2]],
    } | more


def write_agent_frame(stem, kind, pose, vehicles, points):
    """Write `<stem>.yaml` and `<stem>.pcd`, of (N, 4) points whose intensity is in 0..1."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    if kind == "v2v4real":
        document = {"ego_speed": 0, "lidar_pose": pose, "true_ego_pos": pose}
    else:
        document = {
            "camera0": {"cords": carla_numbers(pose), "extrinsic": np.eye(4).tolist()},
            "lidar_pose": carla_numbers(pose),
            "true_ego_pos": carla_numbers(pose),
        }
    dumper = getattr(yaml, "CDumper", yaml.Dumper)
    text = yaml.dump(document | {"vehicles": vehicles}, Dumper=dumper)
    stem.with_suffix(".yaml").write_text(text)
    points = np.array(points, float).reshape(-1, 4)
    red = np.rint(points[:, 3:] * 255).astype("<u4") << 16
    columns = [(name, points[:, [place]].astype("<f4")) for place, name in enumerate("xyz")]
    columns.append(("rgb", red.view("<f4") if kind == "opv2v" else red))
    stem.with_suffix(".pcd").write_bytes(pcd_bytes(columns, "ascii"))


def write_vehicle_dataset(
    root, kind="opv2v", *, sequences=1, frames=4, split="test", parked_only=False, seed=0
):
    """Write the street as "opv2v", "v2xset" or "v2v4real", with points on its cars; return `root`.

    Sequences are named 2021_08_20_00_00_00, ..._01 and so on, and frames are 0.1 s apart.
    """
    rng = np.random.default_rng(seed)
    for sequence in range(sequences):
        folder = Path(root, split, f"2021_08_20_00_00_{sequence:02}")
        for frame in range(frames):
            cars = car_poses(frame / 10, parked_only=parked_only, sequence=sequence)
            stem = f"{frame if kind == 'v2v4real' else 68 + 2 * frame:06}"
            for agent, pose in zip(AGENTS[kind], agent_poses(frame / 10), strict=True):
                back = np.linalg.inv(pose)
                if kind == "v2v4real":
                    vehicles = {
                        row: vehicle(back @ car, ass_id=track, obj_type="Car")
                        for row, (track, car) in enumerate(cars.items(), 1)
                    }
                else:
                    vehicles = {track: vehicle(car, speed=0.0) for track, car in cars.items()}
                xyz = _scan(cars.values(), rng) @ back[:3, :3].T + back[:3, 3]
                points = np.c_[xyz, rng.uniform(0, 1, len(xyz))]
                write_agent_frame(folder / agent / stem, kind, pose, vehicles, points)
    return Path(root)


def _scan(cars, rng):
    parts = [(_WORLD_FROM_STREET, np.c_[rng.uniform(-15, 15, (100, 2)), np.zeros(100)])]
    for pose in cars:
        inside = rng.uniform(-0.5, 0.5, (50, 3))
        parts.append((pose, inside / (2 * np.abs(inside).max(axis=1, keepdims=True)) * CAR_M))
    return np.vstack([xyz @ pose[:3, :3].T + pose[:3, 3] for pose, xyz in parts])
