"""OpenCOOD's files: a folder for each sensor, and in it a cloud and a YAML file for each frame.

RCooper's converters, OPV2V, V2XSet and V2V4Real share these keys but not their meaning, which
each layout supplies.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import MAX_MAGNITUDE, entry, numbers
from tamp._files.safe_yaml import MAX_YAML_BYTES, read_yaml
from tamp._files.text import read_utf8
from tamp.data.benchmarks import OPV2V, RCOOPER, V2V4REAL, Benchmark
from tamp.data.dataset import Frame, read_cached
from tamp.data.geometry import check_rotation
from tamp.data.labels import SensorLabels, SensorReader
from tamp.data.layouts.base import Findings, folders, numbered_files

SENSOR_NUMBER = re.compile(r"-?[0-9]+")

_COMPANION = re.compile(r"[0-9]+_[a-z]\w*")  # like 000068_additional.yaml
_LARGEST_COUNTING_STEP = 10  # frames further apart are named by a clock, which may jitter
_RCOOPER_KEY = re.compile(rb"\b(true_ego_pose|object_type)\W{0,2}:", re.IGNORECASE)
_CAR_KEY = re.compile(
    rb"\b(true_ego_pos|predicted_ego_pos|plan_trajectory|ass_id)\W{0,2}:", re.IGNORECASE
)

# PyYAML's block style, in which the datasets are written.
_NUMBER = r"-?[0-9]+(?:\.[0-9]*)?(?:e[-+][0-9]+)?"
_TRIPLE = rf":\n    - ({_NUMBER})\n    - ({_NUMBER})\n    - ({_NUMBER})\n"
_VEHICLE = re.compile(
    rf"(  ([0-9]{{1,15}}):\n    angle{_TRIPLE}(?:    ass_id: (-?[0-9]{{1,15}})\n)?"
    rf"    center{_TRIPLE}    extent{_TRIPLE}    location{_TRIPLE}"
    rf"(?:    obj_type: ([A-Z][A-Za-z]{{2,}})\n)?(?:    speed: {_NUMBER}\n)?)"
)
_POSE = re.compile(r"^lidar_pose:.*\n(?:[- \n].*\n)*", re.MULTILINE)


class FrameFile(NamedTuple):
    """What one YAML file says, before any convention is applied."""

    pose: Floats  # (6,) or (4, 4)
    keys: list[Any]  # each vehicle's number or name
    rows: Floats  # (N, 9): centre, the three angles in degrees, and l, w, h
    details: list[dict[str, Any]]  # each vehicle's other keys, such as its class


@dataclass(frozen=True)
class YamlReader(SensorReader):
    """Reads a sensor's pose and labels with a layout's `parse`; once, since YAML is slow."""

    parse: Callable[[Path], tuple[Floats, SensorLabels]]

    def world_from_sensor(self, label_path: Path) -> Floats:
        return read_cached(self.parse, label_path)[0]

    def labels(self, label_path: Path) -> SensorLabels:
        return read_cached(self.parse, label_path)[1]


def read_frame_yaml(path: Path) -> FrameFile:
    return _read_block_style(path) or _read_any_style(path)


def benchmark_of(path: Path) -> Benchmark | None:
    """Whose keys a YAML file has: `RCOOPER`, `OPV2V` (V2XSet's too), `V2V4REAL`, or None."""
    content = read_utf8(path, max_bytes=MAX_YAML_BYTES)
    if _RCOOPER_KEY.search(content):
        return RCOOPER
    if not _CAR_KEY.search(content):
        return None
    return OPV2V if read_frame_yaml(path).pose.ndim == 1 else V2V4REAL


def sensor_folders(parent: Path, findings: Findings) -> list[str]:
    """List the folders that are named by a whole number."""
    names = []
    for folder in folders(parent):
        if SENSOR_NUMBER.fullmatch(folder.name):
            names.append(folder.name)
        elif any(folder.glob("*.[pP][cC][dD]")):
            findings.left_out.append(f"{folder}: holds clouds, but is not named by a number")
    return names


def list_files(sensors: Sequence[Path], findings: Findings) -> list[dict[float, Path]]:
    """By frame number, each sensor's clouds and then each sensor's YAML files; [] if any lack."""
    files = []
    for suffix in (".pcd", ".yaml"):
        for folder in sensors:
            files.append(dict(numbered_files(folder, suffix, findings, ignored=_COMPANION)))
            if not files[-1]:
                findings.left_out.append(
                    f"{folder}: no {suffix} files, so the sequence is left out"
                )
                return []
    return files


def complete_frames(
    files: list[dict[float, Path]],
    times_s: dict[float, float],
    reader: YamlReader,
    findings: Findings,
) -> Iterator[Frame]:
    """The frames of which all sensors have both files. `times_s` goes by frame number."""
    sensors = len(files) // 2
    for number, time_s in times_s.items():
        paths = tuple(found[number] for found in files if number in found)
        if len(paths) == len(files):
            yield Frame(time_s, paths[:sensors], paths[sensors:], (reader,) * sensors)
        else:
            other = next(iter(next(found for found in files if number not in found).values()))
            findings.left_out.append(f"{other.with_stem(paths[0].stem)}: the file is missing")


def frame_positions(
    files: list[dict[float, Path]], known_step: int = 0
) -> tuple[dict[float, int], float]:
    """Count frames from the first, whatever step their numbers take. A lost one keeps its place."""
    found = sorted(set().union(*files))
    gaps = [after - before for before, after in pairwise(found)]
    step = min(gaps, default=known_step or 1)
    if all(gap.is_integer() for gap in gaps) and (known_step or step <= _LARGEST_COUNTING_STEP):
        step = math.gcd(known_step, *map(int, gaps)) or 1
    positions = accumulate((round(gap / step) for gap in gaps), initial=0)
    return dict(zip(found, positions, strict=False)), step


def _read_any_style(path: Path) -> FrameFile:
    data = read_yaml(path)
    pose = _pose(data, path)
    vehicles = entry(data, "vehicles", path) or {}
    if not isinstance(vehicles, dict):
        raise InputError(f"{path}: vehicles must map track ids to boxes")
    rows = [_vehicle(vehicle, f"{path}: vehicle {key}") for key, vehicle in vehicles.items()]
    details = [
        {str(key).strip().lower(): value for key, value in vehicle.items()}
        for vehicle in vehicles.values()
    ]
    return FrameFile(pose, list(vehicles), np.array(rows).reshape(-1, 9), details)


def _read_block_style(path: Path) -> FrameFile | None:
    """The same as `_read_any_style` and many times faster; None for a file in any other form."""
    head, _, block = read_utf8(path, max_bytes=MAX_YAML_BYTES).decode().partition("\nvehicles:\n")
    found, poses = _VEHICLE.findall(block), _POSE.findall(head + "\n")
    if not found or sum(len(car[0]) for car in found) != len(block) or len(poses) != 1:
        return None
    keys = [int(car[1]) for car in found]
    values = np.array([[float(cell) for cell in car[2:5] + car[6:15]] for car in found])
    if len(set(keys)) < len(keys) or not np.abs(values).max() <= MAX_MAGNITUDE:
        return None
    try:
        data = read_yaml(path, poses[0].encode())
    except InputError:  # an alias of something else, or a fault whose line the full parser names
        return None
    angle, center, extent, location = np.hsplit(values, 4)
    details = [
        ({"ass_id": int(car[5])} if car[5] else {}) | ({"obj_type": car[15]} if car[15] else {})
        for car in found
    ]
    rows = np.hstack([location + center, angle, 2 * extent])
    return FrameFile(_pose(data, path), keys, rows, details)


def _pose(data: object, path: Path) -> Floats:
    stored = numbers(data, "lidar_pose", path, counts=(6, 16))
    if len(stored) == 6:
        return stored
    if stored[12:].tolist() != [0, 0, 0, 1]:
        raise InputError(f"{path}: lidar_pose: the last row must be 0, 0, 0, 1")
    check_rotation(stored.reshape(4, 4), f"{path}: lidar_pose")
    return stored.reshape(4, 4)


def _vehicle(vehicle: object, place: str) -> Floats:
    location, angle, extent = (
        numbers(vehicle, key, place, counts=(3,)) for key in ("location", "angle", "extent")
    )
    if isinstance(vehicle, dict) and any(str(key).strip().lower() == "center" for key in vehicle):
        location += numbers(vehicle, "center", place, counts=(3,))
    return np.concatenate([location, angle, 2 * extent])
