"""A tiny DAIR-V2X-C download, of the street in `vehicle_builders`. Uses none of tamp's readers."""

import json

import numpy as np

from tests.data.builders import label, pcd_bytes
from tests.data.vehicle_builders import CAR_M, _scan, agent_poses, car_poses, carla_pose

START_US = 1_626_000_000_000_000
_NOVATEL_FROM_LIDAR = carla_pose(0.0, 0.2, 0.3, yaw=-90)


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))


def dair_label(box, category="Car"):
    return {key: value for key, value in label(0, box, category).items() if key != "track_id"}


def write_dair_dataset(root, *, batches=1, frames=3):
    """Vehicle scans are numbered from 000100 and roadside ones from 000000; return `root`.

    The roadside labels all five cars, and the vehicle the first three. The correction of the
    roadside's pose differs from pair to pair, and is "" in the first.
    """
    rng, pairs, index = np.random.default_rng(0), [], []
    for count in range(batches * frames):
        batch, frame = divmod(count, frames)
        own, other = f"{100 + count:06}", f"{count:06}"
        cars = list(car_poses(frame / 10, sequence=batch).values())
        vehicle, roadside, _ = agent_poses(frame / 10)
        offset_m = 0.5 * frame, -0.25 * frame
        written = carla_pose(-offset_m[0], -offset_m[1], 0) @ roadside
        calibrations = {
            f"vehicle-side/calib/lidar_to_novatel/{own}": {"transform": _pose(_NOVATEL_FROM_LIDAR)},
            f"vehicle-side/calib/novatel_to_world/{own}": _pose(
                vehicle @ np.linalg.inv(_NOVATEL_FROM_LIDAR)
            ),
            f"infrastructure-side/calib/virtuallidar_to_world/{other}": _pose(written)
            | {"relative_error": {"delta_x": 9, "delta_y": 9}},
        }
        for name, content in calibrations.items():
            write_json(root / f"{name}.json", content)
        _write_side(root / "vehicle-side", "lidar", own, vehicle, cars[:3], rng)
        _write_side(root / "infrastructure-side", "virtuallidar", other, roadside, cars, rng)
        deltas = offset_m if frame else ("", "")
        pairs.append(
            {
                "vehicle_pointcloud_path": f"vehicle-side/velodyne/{own}.pcd",
                "infrastructure_pointcloud_path": f"infrastructure-side/velodyne/{other}.pcd",
                "system_error_offset": dict(zip(("delta_x", "delta_y"), deltas, strict=True)),
            }
        )
        index.append(
            {
                "pointcloud_path": f"velodyne/{own}.pcd",
                "pointcloud_timestamp": str(START_US + 60_000_000 * batch + 100_000 * frame),
                "batch_id": str(batch),
            }
        )
    unpaired = {"pointcloud_path": "velodyne/000999.pcd", "pointcloud_timestamp": ""}
    write_json(root / "cooperative/data_info.json", pairs[::-1])
    write_json(root / "vehicle-side/data_info.json", [unpaired, *index])
    return root


def _pose(pose):
    return {"rotation": pose[:3, :3].tolist(), "translation": pose[:3, 3:].tolist()}


def _write_side(side, label_folder, scan, pose, cars, rng):
    back = np.linalg.inv(pose)
    seen = [back @ car for car in cars]
    labels = [dair_label([*car[:3, 3], *CAR_M, np.arctan2(car[1, 0], car[0, 0])]) for car in seen]
    labels += [dair_label([5, 9, 0, 1, 1, 2, 0], "Pedestrian"), dair_label([7, 7, 0, 0, 0, 0, 0])]
    write_json(side / "label" / label_folder / f"{scan}.json", labels)
    xyz = np.r_[_scan(cars, rng) @ back[:3, :3].T + back[:3, 3], [[np.nan] * 3]].astype("<f4")
    intensity = rng.choice([64, 192], (len(xyz), 1)).astype("u1")
    columns = [(name, xyz[:, [place]]) for place, name in enumerate("xyz")]
    (side / "velodyne").mkdir(exist_ok=True)
    (side / "velodyne" / f"{scan}.pcd").write_bytes(pcd_bytes([*columns, ("intensity", intensity)]))
