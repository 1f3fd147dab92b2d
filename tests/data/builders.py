"""Tiny datasets for tests. Uses none of tamp's readers or geometry, so it can check them."""

import json
import struct
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

START_S = 1_700_000_000.0
GROUND_Z_M = -5.5  # in the receiver's frame
CAR_M = (4.2, 1.8, 1.6)
_WORLD_ORIGIN_M = (3000.0, -2000.0, 25.0)


def frame_times_s(frames):
    """Seconds since the first frame, at RCooper's uneven 3 Hz: 0, 0.3, 0.6, 1.0, ..."""
    return [index // 3 + 0.3 * (index % 3) for index in range(frames)]


def vehicle_boxes(elapsed_s, *, vehicles=4, speed_mps=5.0, sequence=0):
    """The true (vehicles, 7) boxes in the receiver's frame; row i is track i + 1.

    Lanes are 3.5 m apart and alternate in direction. The last vehicle is parked.
    """
    boxes = []
    for index in range(vehicles):
        heading = 1 if index % 2 == 0 else -1
        speed = 0.0 if index == vehicles - 1 and vehicles > 1 else speed_mps
        x = heading * (speed * elapsed_s - 8.0 + index + 0.7 * sequence)
        y = 3.5 * (index - (vehicles - 1) / 2)
        boxes.append([x, y, GROUND_Z_M + CAR_M[2] / 2, *CAR_M, 0.0 if heading > 0 else np.pi])
    return np.array(boxes).reshape(-1, 7)


def write_dataset(
    root, *, scenes=("11-12",), sequences=2, frames=4, vehicles=4, speed_mps=5.0, seed=0
):
    """Write a raw dataset whose truth is `vehicle_boxes`, with points on them; return `root`.

    A scene's name lists its sensors: "21-22-23-24" is an intersection. With the default
    numbers everything lies within 16 m of the receiver. Each further sensor is 20 ms later.
    """
    root = Path(root)
    rng = np.random.default_rng(seed)
    for scene in scenes:
        for place, sensor in enumerate(scene.split("-")):
            pose = _pose([6.0 * (place % 2), 3.0 * place, 0.0], 1.1 * place)
            world = _pose(_WORLD_ORIGIN_M, 0.4) @ pose
            calibration = {"rotation": world[:3, :3].tolist(), "translation": world[:3, 3].tolist()}
            _write_json(root / "calib" / "lidar2world" / f"{sensor}.json", calibration)
            back = np.linalg.inv(pose)
            for sequence in range(sequences):
                for elapsed_s in frame_times_s(frames):
                    boxes = vehicle_boxes(
                        elapsed_s, vehicles=vehicles, speed_mps=speed_mps, sequence=sequence
                    )
                    points = _scan(boxes, rng)
                    points[:, :3] = points[:, :3] @ back[:3, :3].T + back[:3, 3]
                    boxes[:, :3] = boxes[:, :3] @ back[:3, :3].T + back[:3, 3]
                    boxes[:, 6] -= 1.1 * place
                    stamp = f"{START_S + 100 * sequence + elapsed_s + 0.02 * place:.6f}"
                    folder = Path(scene, sensor, f"seq-{sequence}")
                    write_pcd(root / "data" / folder / "lidar" / f"{stamp}.pcd", points)
                    labels = [label(track, box) for track, box in enumerate(boxes, 1)]
                    _write_json(root / "label" / folder / f"{stamp}.json", labels)
    return root


def convert_dataset(raw, out, *, dialect="opv2v"):
    """Rewrite a raw dataset in the converted layout, numpy tags and all; return `out`."""
    for lidar in (raw / "data").glob("*/*/*/lidar"):
        scene, sensor, sequence = lidar.parts[-4:-1]
        calibration = json.loads((raw / "calib" / "lidar2world" / f"{sensor}.json").read_text())
        matrix, shift = np.array(calibration["rotation"]), np.array(calibration["translation"])
        left, _, right = np.linalg.svd(matrix)  # as recent versions of scipy do themselves
        turn = Rotation.from_matrix(left @ right)
        name = f"{scene}_seq-{int(sequence[4:]):03}"
        folder = out / name / str(scene.split("-").index(sensor))
        folder.mkdir(parents=True)
        for index, cloud in enumerate(sorted(lidar.iterdir())):
            (folder / f"{index:05}.pcd").write_bytes(cloud.read_bytes())
            source = raw / "label" / scene / sensor / sequence / f"{cloud.stem}.json"
            vehicles = {}
            for item in json.loads(source.read_text()):
                centre = np.array([item["3d_location"][axis] for axis in "xyz"])
                heading = Rotation.from_euler("z", item["rotation"])
                if dialect == "opv2v":
                    centre, heading = matrix @ centre + shift, turn * heading
                # Around the vertical, xzy angles are ambiguous only at exactly ±90°.
                vehicles[item["track_id"]] = {
                    "location": centre,
                    "angle": heading.as_euler("xzy", degrees=True),
                    "center": [0, 0, 0],
                    "extent": [item["3d_dimensions"][side] / 2 for side in "lwh"],
                    "object_type": item["type"],
                }
            pose = np.r_[shift, turn.as_euler("xzy", degrees=True)]
            if dialect == "v2v4real":
                pose = np.vstack([np.c_[matrix, shift], [0, 0, 0, 1]])
            document = yaml.dump({"lidar_pose": pose, "vehicles": vehicles})
            (folder / f"{index:05}.yaml").write_text(document)
    return out


def label(track_id, box, category="car"):
    """One entry of a label file."""
    return {
        "type": category,
        "track_id": track_id,
        "3d_location": dict(zip("xyz", map(float, box[:3]), strict=True)),
        "3d_dimensions": dict(zip("lwh", map(float, box[3:6]), strict=True)),
        "rotation": float(box[6]),
    }


def write_pcd(path, points):
    """Write (N, 4) points as a binary PCD file."""
    names = ("x", "y", "z", "intensity")
    columns = [(name, points[:, [place]].astype("<f4")) for place, name in enumerate(names)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pcd_bytes(columns))
    return path


def pcd_bytes(columns, encoding="binary"):
    """A PCD file of (name, (N, count) array) columns."""
    arrays = [array for _, array in columns]
    count = len(arrays[0])
    header = (
        f"# .PCD v0.7\nVERSION 0.7\nFIELDS {' '.join(name for name, _ in columns)}\n"
        f"SIZE {' '.join(str(array.itemsize) for array in arrays)}\n"
        f"TYPE {' '.join(array.dtype.kind.upper() for array in arrays)}\n"
        f"COUNT {' '.join(str(array.shape[1]) for array in arrays)}\n"
        f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA {encoding}\n"
    ).encode()
    if encoding == "ascii":
        rows = ([value for array in arrays for value in array[n].tolist()] for n in range(count))
        return header + "".join(" ".join(map(repr, row)) + "\n" for row in rows).encode()
    if encoding == "binary":
        return header + np.hstack([array.view(np.uint8) for array in arrays]).tobytes()
    data = b"".join(array.tobytes() for array in arrays)
    packed = lzf_compress(data)
    return header + struct.pack("<II", len(packed), len(data)) + packed


def lzf_compress(data):
    """A plain greedy LZF encoder that uses literals and both lengths of back reference."""
    out, seen, at = bytearray(), {}, 0
    while at < len(data):
        source = seen.get(data[at : at + 3], -(2**20))
        seen[data[at : at + 3]] = at
        if at - source > 8192:
            run = data[at : at + 2]
            out += bytes([len(run) - 1]) + run
            at += len(run)
            continue
        length = 3
        while length < min(264, len(data) - at) and data[source + length] == data[at + length]:
            length += 1
        high, low = divmod(at - source - 1, 256)
        extra = [length - 9] if length >= 9 else []
        out += bytes([min(length - 2, 7) << 5 | high, *extra, low])
        at += length
    return bytes(out)


def _scan(boxes, rng):
    ground = np.c_[rng.uniform(-15, 15, (150, 2)), np.full(150, GROUND_Z_M)]
    parts = [ground]
    for box in boxes:
        inside = rng.uniform(-0.5, 0.5, (80, 3))
        on_faces = inside / (2 * np.abs(inside).max(axis=1, keepdims=True))
        parts.append(box[:3] + on_faces * box[3:6])  # headings are 0 or π, so no turn is needed
    xyz = np.vstack(parts)
    return np.c_[xyz, rng.uniform(0, 1, len(xyz))]


def _pose(position_m, yaw):
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("z", yaw).as_matrix()
    pose[:3, 3] = position_m
    return pose


def _write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))
