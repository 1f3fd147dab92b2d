"""DAIR-V2X-C as it is downloaded, read as HEAL reads it: pairs of a car's and a roadside scan."""

from dataclasses import dataclass
from functools import partial
from os.path import isfile
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.documents import entry, number, read_json, read_list
from tamp.data.benchmarks import DAIR_V2X
from tamp.data.dataset import Frame
from tamp.data.geometry import from_zyx_radians, zyx_radians
from tamp.data.labels import NO_TRACK, SensorLabels, SensorReader, collect, parse_label, parse_pose
from tamp.data.layouts.base import Findings, ListedSequence, folders

SHAPE = "cooperative/data_info.json beside vehicle-side/ (DAIR-V2X-C)"

_CLASSES = {"car", "van", "truck", "bus"}
_IGNORED = {"pedestrian", "cyclist", "tricyclist", "motorcyclist", "barrowlist", "trafficcone"}
_INTENSITY_SCALE = 256  # HEAL's for both sides, although only the vehicle stores bytes
_SPLIT_FILE = "cooperative-split-data.json"


@dataclass(frozen=True)
class _Side(SensorReader):
    label_folder: str
    calibrations: tuple[str, ...]  # their product leads from the LiDAR to the world
    offset_m: tuple[float, float] = (0.0, 0.0)  # in the world's x and y

    def files(self, side: str, scan: str) -> list[str]:
        """A scan's cloud, labels and calibrations. Text, since a Path costs more than a stat."""
        places = [f"label/{self.label_folder}", *(f"calib/{name}" for name in self.calibrations)]
        return [f"{side}/velodyne/{scan}.pcd", *(f"{side}/{at}/{scan}.json" for at in places)]

    def world_from_sensor(self, label_path: Path) -> Floats:
        pose = np.eye(4)
        for path in self.files(str(label_path.parents[2]), label_path.stem)[2:]:
            data = read_json(path)
            nested = isinstance(data, dict) and "transform" in data
            pose = pose @ parse_pose(data["transform"] if nested else data, path)
        pose[:2, 3] += self.offset_m
        return from_zyx_radians(np.r_[pose[:3, 3], zyx_radians(pose)])  # so that it is rigid

    def labels(self, label_path: Path) -> SensorLabels:
        vehicles = []
        for item, place in read_list(label_path, "label"):
            if (kind := str(entry(item, "type", place)).strip().lower()) in _CLASSES:
                vehicles.append(parse_label(item, place)._replace(track_id=NO_TRACK))
            elif kind not in _IGNORED:
                warn(f"{label_path.parent}: labels of the unknown type {kind!r} are left out")
        return collect(vehicles)

    def points(self, cloud_path: Path, dtype: type) -> NDArray[Any]:
        points = super().points(cloud_path, dtype)
        points[:, 3] /= _INTENSITY_SCALE
        return points.compress(~np.isnan(points.sum(axis=1)), axis=0)


_VEHICLE = _Side("lidar", ("novatel_to_world", "lidar_to_novatel"))


def find(root: Path, frame_rate_hz: float | None, findings: Findings) -> list[ListedSequence]:
    """List one sequence for each `batch_id` of the vehicle's index that has pairs."""
    for _ in range(2):  # archives unpack into a folder of their own
        if len(inside := folders(root)) == 1 and inside[0].name != "cooperative":
            root = inside[0]
    if not (root / "cooperative").is_dir() or not (root / "vehicle-side").is_dir():
        return []
    index = root / "vehicle-side" / "data_info.json"
    scans = {_scan(item, "", place): (item, place) for item, place in read_list(index, "scan")}
    batches: dict[str, dict[float, tuple[str, str, _Side]]] = {}
    for pair, place in read_list(root / "cooperative" / "data_info.json", "pair"):
        own, other = _scan(pair, "vehicle_", place), _scan(pair, "infrastructure_", place)
        if own not in scans:
            findings.left_out.append(f"{place}: {index} has no entry for scan {own}")
            continue
        item, item_place = scans[own]
        pairs = batches.setdefault(f"batch-{number(item, 'batch_id', item_place):.0f}", {})
        if (time_s := _time_s(item, item_place)) in pairs:
            findings.left_out.append(f"{place}: scan {own} has the time stamp of an earlier pair")
            continue
        roadside = _Side("virtuallidar", ("virtuallidar_to_world",), _offset_m(pair, place))
        pairs[time_s] = own, other, roadside
    if not batches:
        raise InputError(f"{root / 'cooperative' / 'data_info.json'}: lists no scan of {index}")
    _describe(root, frame_rate_hz, findings)

    splits, listed = _splits(root), []
    for name, pairs in batches.items():
        frames = partial(_frames, root, findings)
        by_split = {
            split: partial(frames, part)
            for split, members in splits.items()
            if (part := {time_s: pair for time_s, pair in pairs.items() if pair[0] in members})
        }
        sensors, whole = ("vehicle", "infrastructure"), partial(frames, pairs)
        listed.append(ListedSequence(name, None, sensors, whole, None, DAIR_V2X, by_split))
    return listed


def _scan(item: object, prefix: str, place: str) -> str:
    """The number that names a scan's files."""
    key = f"{prefix}pointcloud_path"
    if not isinstance(path := entry(item, key, place), str):
        raise InputError(f"{place}: {key} must be a path, like velodyne/000010.pcd")
    return PureWindowsPath(path.strip()).stem  # which takes either kind of slash


def _time_s(item: object, place: str) -> float:
    stamp_us = number(item, "pointcloud_timestamp", place, limit=1e17)
    if not 1e14 < stamp_us < 1e16:
        raise InputError(f"{place}: pointcloud_timestamp {stamp_us:.0f} is not Unix time in µs")
    return stamp_us / 1e6


def _offset_m(pair: object, place: str) -> tuple[float, float]:
    """The correction to the roadside's position. The download writes "" where there is none."""
    offset = entry(pair, "system_error_offset", place) or {"delta_x": "", "delta_y": ""}
    x, y = (
        0.0 if entry(offset, key, place) == "" else number(offset, key, place)
        for key in ("delta_x", "delta_y")
    )
    return x, y


def _describe(root: Path, frame_rate_hz: float | None, findings: Findings) -> None:
    backups = ("vehicle-side/label/lidar_backup", "cooperative/label_world_backup")
    if present := [name for name in backups if (root / name).is_dir()]:
        findings.facts["labels"] = f"taken as complemented, all round: found {', '.join(present)}"
    else:
        findings.facts["labels"] = f"taken as the original ones: no {' or '.join(backups)}"
        findings.notes.append(
            f"{root}: has no {backups[0]}, so its labels look like the original ones, which cover "
            "only the camera's view. HEAL's published AP uses CoAlign's complemented labels"
        )
    if frame_rate_hz is not None:
        findings.notes.append("the frame rate is ignored: DAIR-V2X-C has its own time stamps")


def _splits(root: Path) -> dict[str, set[str]]:
    """The vehicle's scans in each split: by HEAL's lists, or else by the devkit's."""
    paths = {split: root / f"{split}.json" for split in ("train", "val", "test")}
    lists = {split: (read_json(path), path) for split, path in paths.items() if path.is_file()}
    if not lists and (path := root / _SPLIT_FILE).is_file():
        both = entry(read_json(path), "cooperative_split", path)
        lists = {split: (entry(both, split, path), path) for split in ("train", "val")}
    for split, (scans, path) in lists.items():
        if not isinstance(scans, list) or not all(type(scan) in (str, int) for scan in scans):
            raise InputError(f'{path}: {split} must be a list of vehicle scans, like ["015372"]')
    return {
        split: {str(scan).strip().zfill(6) for scan in scans} for split, (scans, _) in lists.items()
    }


def _frames(
    root: Path, findings: Findings, pairs: dict[float, tuple[str, str, _Side]]
) -> list[Frame]:
    frames = []
    for time_s, (own, other, roadside) in sorted(pairs.items()):
        ours = _VEHICLE.files(f"{root}/vehicle-side", own)
        theirs = roadside.files(f"{root}/infrastructure-side", other)
        if missing := [path for path in ours + theirs if not isfile(path)]:  # noqa: PTH113
            findings.left_out.append(f"{missing[0]}: the file is missing")
        else:
            clouds, labels = ((Path(ours[kind]), Path(theirs[kind])) for kind in (0, 1))
            frames.append(Frame(time_s, clouds, labels, (_VEHICLE, roadside)))
    return frames
