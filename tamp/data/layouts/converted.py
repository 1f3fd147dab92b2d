"""RCooper after its own converters: numbered frames, with pose and labels in one YAML file.

The OPV2V converter writes a pose of six numbers and vehicles in the world frame. The V2V4Real
converter writes a 4x4 pose and vehicles in the sensor's frame.
"""

import re
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import read_yaml
from tamp.data.dataset import Frame
from tamp.data.labels import SensorLabels, collect, make_label
from tamp.data.layouts.base import Findings, ListedSequence, folders, numbered_files
from tamp.data.poses import check_rotation, from_xzy_degrees, rigid
from tamp.data.values import entry, numbers

SHAPE = "<scene>_seq-<n>/<sensor index>/<frame>.pcd"
ASSUMED_RATE_HZ = 3.0

_SEQUENCE = re.compile(r"(.+)_seq-([0-9]+)", re.IGNORECASE)
_SPLITS = {"train": "train", "val": "val", "validate": "val", "validation": "val"}
_MAX_DEPTH = 4  # reaches data/corridor/val/<sequence>


class _YamlSensor:
    def world_from_sensor(self, label_path: Path) -> Floats:
        return read_frame_file(label_path)[0]

    def labels(self, label_path: Path) -> SensorLabels:
        return read_frame_file(label_path)[1]


def find(root: Path, frame_rate_hz: float | None, findings: Findings) -> list[ListedSequence]:
    """List the folders named `<scene>_seq-<n>`, a few levels down too.

    Args:
        root: The folder that the user named.
        frame_rate_hz: What the user gave, if anything.
        findings: Takes what is assumed or left out.

    Returns:
        One sequence for each.
    """
    listed = []
    for folder, match in _sequence_folders(root, _MAX_DEPTH, findings):
        scene, number = match[1], int(match[2])
        sensors = tuple(scene.split("-"))
        present = sum(child.name.isdecimal() for child in folders(folder))
        if present > len(sensors):  # a scene that is not named after its sensors
            sensors = tuple(map(str, range(present)))
        rate_hz = frame_rate_hz or ASSUMED_RATE_HZ
        frames = partial(_frames, folder, len(sensors), rate_hz, findings)
        split = _SPLITS.get(folder.absolute().parent.name.lower())
        listed.append(ListedSequence(scene, number, sensors, frames, split))
    if frame_rate_hz is None:
        findings.notes.append(
            f"converted files have no time stamps, so frames are taken as {ASSUMED_RATE_HZ:g} Hz "
            "and evenly spaced; --frame-rate sets another rate"
        )
    return listed


def read_frame_file(path: Path) -> tuple[Floats, SensorLabels]:
    """Read one sensor's YAML file.

    Args:
        path: The file, from either of RCooper's converters.

    Returns:
        The (4, 4) `world_from_sensor`, and the labels in the sensor's frame.
    """
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return _parse(path.absolute(), (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=64)  # points and truth both need the file, and YAML is slow
def _parse(path: Path, _version: object) -> tuple[Floats, SensorLabels]:
    data = read_yaml(path)
    stored = numbers(data, "lidar_pose", path, counts=(6, 16))
    if len(stored) == 6:
        pose = from_xzy_degrees(stored)
        sensor_from_stored = np.linalg.inv(pose)
    else:
        if stored[12:].tolist() != [0, 0, 0, 1]:
            raise InputError(f"{path}: lidar_pose: the last row must be 0, 0, 0, 1")
        check_rotation(stored.reshape(4, 4), f"{path}: lidar_pose")
        pose = rigid(stored.reshape(4, 4))
        sensor_from_stored = np.linalg.inv(pose) @ stored.reshape(4, 4)

    vehicles = entry(data, "vehicles", path) or {}
    if not isinstance(vehicles, dict):
        raise InputError(f"{path}: vehicles must map track ids to boxes")
    places = [f"{path}: vehicle {track_id}" for track_id in vehicles]
    rows = np.array(list(map(_vehicle, vehicles.values(), places))).reshape(-1, 9)
    sensor_from_box = sensor_from_stored @ from_xzy_degrees(rows[:, :6])
    yaw = np.arctan2(sensor_from_box[:, 1, 0], sensor_from_box[:, 0, 0])
    boxes = np.column_stack([sensor_from_box[:, :3, 3], 2 * rows[:, 6:], yaw]).tolist()
    categories = [vehicle.get("object_type", "unknown") for vehicle in vehicles.values()]
    return pose, collect(map(make_label, vehicles, boxes, categories, places))


def _vehicle(vehicle: object, place: str) -> Floats:
    """Centre, angles and half sizes."""
    location, angle, extent = (
        numbers(vehicle, key, place, counts=(3,)) for key in ("location", "angle", "extent")
    )
    if isinstance(vehicle, dict) and "center" in vehicle:
        location += numbers(vehicle, "center", place, counts=(3,))
    return np.concatenate([location, angle, extent])


def _sequence_folders(
    folder: Path, depth: int, findings: Findings
) -> Iterator[tuple[Path, re.Match[str]]]:
    name = folder.resolve().name if folder.name in ("", "..") else folder.name
    if match := _SEQUENCE.fullmatch(name):
        yield folder, match
    elif "_seq-" in name and (folder / "0").is_dir():
        findings.left_out.append(f"{folder}: not named <scene>_seq-<n>")
    elif depth:
        for child in folders(folder):
            yield from _sequence_folders(child, depth - 1, findings)


def _frames(folder: Path, sensors: int, rate_hz: float, findings: Findings) -> list[Frame]:
    files = {
        (folder / str(sensor), suffix): dict(numbered_files(folder / str(sensor), suffix, findings))
        for suffix in (".pcd", ".yaml")
        for sensor in range(sensors)
    }
    for (place, suffix), found in files.items():
        if not found:
            findings.left_out.append(f"{place}: no {suffix} files, so the sequence is left out")
            return []
    if len({max(found) for found in files.values()}) > 1:
        findings.notes.append(
            f"{folder}: its sensors end at different frame numbers. The converter numbers files "
            "by position, so frames after a missing raw file may be out of step"
        )
    frames = []
    annotations = (_YamlSensor(),) * sensors
    for number in sorted({number for found in files.values() for number in found}):
        absent = [key for key, found in files.items() if number not in found]
        if absent:
            place, suffix = absent[0]
            findings.left_out.append(f"{place / f'{number:05.0f}{suffix}'}: the file is missing")
        else:
            paths = tuple(found[number] for found in files.values())
            frames.append(Frame(number / rate_hz, paths[:sensors], paths[sensors:], annotations))
    return frames
