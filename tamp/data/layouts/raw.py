"""RCooper as it is downloaded: files named by time stamp, labels in each sensor's own frame."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import read_json
from tamp._files.names import name_as_text
from tamp.data.benchmarks import RCOOPER_VALIDATION
from tamp.data.dataset import Frame
from tamp.data.geometry import rigid
from tamp.data.labels import SensorLabels, SensorReader, parse_pose, read_labels
from tamp.data.layouts.base import Findings, ListedSequence, child_folder, folders, numbered_files

SHAPE = "data/<scene>/<sensor>/seq-<n>/lidar/<unix seconds>.pcd"
LABEL_FOLDERS = ("label", "labels")
NOT_SENSORS = {"coop", "infos"}  # the same vehicles again, and no labels at all
MAX_OFFSET_S = 0.1  # RCooper's sensors are up to 76 ms apart

# A pair is worth this much, less its offset. Where frames come 0.1 s apart, a sensor that runs
# 76 ms late is nearer to the next frame, and only the worth of a further pair keeps it in step.
_PAIR_WORTH_S = 0.2

_SEQUENCE = re.compile(r"seq-([0-9]+)", re.IGNORECASE)
_LATEST_TIME_S = 1e11
_WITHIN = f"within {MAX_OFFSET_S * 1000:.0f} ms"
_Stamped = list[tuple[float, Path]]  # files with their times, in that order


@dataclass(frozen=True, eq=False)
class _FixedSensor(SensorReader):
    pose: Floats
    stretch: Floats  # (3, 3): what the calibration does beyond the rigid pose

    def world_from_sensor(self, label_path: Path) -> Floats:
        return self.pose

    def labels(self, label_path: Path) -> SensorLabels:
        # The benchmark's labels go through the calibration as it is written, rounded or not.
        labels = read_labels(label_path)
        for own in filter(None, (labels, labels.unmerged)):
            own.boxes[:, :3] = own.boxes[:, :3] @ self.stretch.T
        return labels


def find(root: Path, frame_rate_hz: float | None, findings: Findings) -> list[ListedSequence]:
    """List the sequences of every scene in `data/`."""
    data = child_folder(root, "data")
    if data is None:
        return []
    listed = []
    label_root = child_folder(root, *LABEL_FOLDERS)
    homes = [data, label_root] if label_root and folders(data) else [data]
    # Labels count too, so that a sequence whose clouds are missing is reported.
    for scene in sorted({folder.name for home in homes for folder in folders(home)} - NOT_SENSORS):
        sensors = _sensors(root, scene, findings)
        places = [home / scene / sensor for home in homes for sensor in sensors]
        names = {folder.name for place in places for folder in folders(place)}
        if not names:
            findings.left_out.append(f"{data / scene}: holds no sensor that its name lists")
        for name in sorted(names):
            if match := _SEQUENCE.fullmatch(name):
                frames = partial(_frames, root, data / scene, sensors, name, findings)
                shown = tuple(map(name_as_text, sensors))
                listed.append(ListedSequence(name_as_text(scene), int(match[1]), shown, frames))
            else:
                findings.left_out.append(f"{data / scene / '*' / name}: not named seq-<n>")
    if frame_rate_hz is not None:
        findings.notes.append("the frame rate is ignored: raw files carry their own time stamps")
    return listed


def _sensors(root: Path, scene: str, findings: Findings) -> list[str]:
    """The parts of the scene's name that are sensors; if none is, its folders."""
    home = (child_folder(root, "data") or root) / scene
    present = [child.name for child in folders(home) if child.name not in NOT_SENSORS]
    sensors = parts = scene.split("-")
    if present and scene not in RCOOPER_VALIDATION:
        real = [part for part in parts if part in present or _calibration(root, part).exists()]
        sensors = list(dict.fromkeys(real)) if set(real) & set(present) else present
    if sensors != parts:
        findings.notes.append(
            f"scene {scene} is not named after its sensors, so they are taken as "
            f"{', '.join(sensors)}, with {sensors[0]} as the receiver"
        )
    for name in present:
        if name not in sensors:
            findings.left_out.append(f"{home / name}: no sensor that the scene's name lists")
    return sensors


def _calibration(root: Path, sensor: str) -> Path:
    return (child_folder(root, "calib") or root / "calib") / "lidar2world" / f"{sensor}.json"


def _calibrated(root: Path, sensor: str) -> _FixedSensor:
    path = _calibration(root, sensor)
    if not path.exists():
        raise InputError(f"{path}: the calibration of sensor {sensor} is missing")
    written = parse_pose(read_json(path), path)
    pose = rigid(written)
    return _FixedSensor(pose, pose[:3, :3].T @ written[:3, :3])


def _frames(
    root: Path, scene: Path, sensors: list[str], sequence: str, findings: Findings
) -> list[Frame]:
    # A scene of which only the labels are there needs no calibration.
    annotations = tuple(_calibrated(root, sensor) for sensor in sensors) if scene.is_dir() else ()
    label_root = child_folder(root, *LABEL_FOLDERS)
    if label_root is None:
        raise InputError(f"{root / 'label'}: no such folder (nor labels); tamp needs the labels")

    clouds, labels = [], []
    for sensor in sensors:
        home = scene / sensor / sequence
        lidar = child_folder(home, "lidar") or home / "lidar"
        label_folder = label_root / scene.name / sensor / sequence
        clouds.append(_stamped(lidar, ".pcd", findings))
        labels.append(_stamped(label_folder, ".json", findings))
        if not clouds[-1] or not labels[-1]:
            folder, what = (label_folder, "labels") if clouds[-1] else (lidar, "clouds")
            what += " for its labels" if labels[-1] else ""
            findings.left_out.append(f"{folder}: no {what}, so the whole sequence is left out")
            return []

    partners, labelled = [], dict[Path, Path]()
    for sensor, own_clouds, own_labels in zip(sensors, clouds, labels, strict=True):
        partners.append(_paired(clouds[0], own_clouds, sensors[0], findings))
        labelled |= _paired(own_clouds, own_labels, sensor, findings)

    frames = []
    for time_s, path in clouds[0]:
        for sensor, partner in zip(sensors, partners, strict=True):
            if partner.get(path) not in labelled:
                what = "label file" if path in partner else "cloud"
                findings.left_out.append(f"{path}: sensor {sensor} has no {what} {_WITHIN}")
                break
        else:
            paths = tuple(partner[path] for partner in partners)
            frames.append(Frame(time_s, paths, tuple(labelled[own] for own in paths), annotations))
    return frames


def _stamped(folder: Path, suffix: str, findings: Findings) -> _Stamped:
    files = numbered_files(folder, suffix, findings)
    if files and files[-1][0] > _LATEST_TIME_S:
        raise InputError(f"{files[-1][1]}: the name must be a time in seconds, not in ms or ns")
    return files


def _paired(clouds: _Stamped, files: _Stamped, sensor: str, findings: Findings) -> dict[Path, Path]:
    """The file that goes with each of a sensor's clouds. The other files are reported."""
    pairs = pair_by_time([time_s for time_s, _ in clouds], [time_s for time_s, _ in files])
    for index in sorted(set(range(len(files))) - set(pairs.values())):
        findings.left_out.append(f"{files[index][1]}: no free cloud of sensor {sensor} {_WITHIN}")
    return {clouds[own][1]: files[other][1] for own, other in pairs.items()}


class _Chain(NamedTuple):
    worth_s: float
    pair: tuple[int, int] | None
    before: "_Chain | None"


def pair_by_time(times_s: Sequence[float], others_s: Sequence[float]) -> dict[int, int]:
    """Pair two lists of times: nearest in time, one to one, and in order."""
    best = [_Chain(0.0, None, None)]  # best[j]: the best pairing that uses only others_s[:j]
    for index, time_s in enumerate(times_s):
        first = bisect_left(others_s, time_s - MAX_OFFSET_S)
        end = bisect_right(others_s, time_s + MAX_OFFSET_S)
        best.extend([best[-1]] * (end + 1 - len(best)))
        for other, before in enumerate(best[first:end], first):
            worth_s = before.worth_s + _PAIR_WORTH_S - abs(others_s[other] - time_s)
            options = (best[other + 1], best[other], _Chain(worth_s, (index, other), before))
            best[other + 1] = max(options, key=lambda chain: chain.worth_s)
    pairs = []
    chain: _Chain | None = best[-1]
    while chain and chain.pair:
        pairs.append(chain.pair)
        chain = chain.before
    return dict(reversed(pairs))
