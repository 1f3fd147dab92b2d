"""RCooper after its own converters: numbered frames, with pose and labels in one YAML file.

The OPV2V converter writes a pose of six numbers and vehicles in the world frame. The V2V4Real
converter writes a 4x4 pose and vehicles in the sensor's frame.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.names import name_as_text
from tamp.data.benchmarks import RCOOPER, RCOOPER_VALIDATION
from tamp.data.dataset import Frame
from tamp.data.geometry import from_xzy_degrees, rigid
from tamp.data.labels import SensorLabels, collect, make_label
from tamp.data.layouts import frame_files
from tamp.data.layouts.base import Findings, ListedSequence, folders, named_path

SHAPE = "<scene>_seq-<n>/<sensor index>/<frame>.pcd"
ASSUMED_RATE_HZ = 3.0

_SEQUENCE = re.compile(r"(.+)_seq-([0-9]+)", re.IGNORECASE)
_SPLITS = {"train": "train", "val": "val", "validate": "val", "validation": "val"}
_MAX_DEPTH = 4  # reaches data/corridor/val/<sequence>


def find(root: Path, frame_rate_hz: float | None, findings: Findings) -> list[ListedSequence]:
    """List the folders named `<scene>_seq-<n>`, a few levels down too."""
    found = []
    seen: dict[str, set[str]] = {}
    for folder, match in _sequence_folders(root, _MAX_DEPTH, findings):
        scene, names = name_as_text(match[1]), frame_files.sensor_folders(folder, findings)
        found.append((folder, scene, int(match[2]), names))
        seen.setdefault(scene, set()).update(names)
    listed = []
    for folder, scene, number, names in found:
        sensors = _sensors(scene, names, seen[scene], findings)
        places = [folder / name for name in sensors]
        frames = partial(_frames, places, frame_rate_hz, findings)
        split = _SPLITS.get(folder.absolute().parent.name.lower())
        listed.append(ListedSequence(scene, number, tuple(sensors.values()), frames, split))
    if frame_rate_hz is None:
        findings.notes.append(
            f"converted files have no time stamps, so frames are taken as {ASSUMED_RATE_HZ:g} Hz "
            "and evenly spaced; --frame-rate sets another rate"
        )
    return listed


def read_frame_file(path: Path) -> tuple[Floats, SensorLabels]:
    """One sensor's (4, 4) `world_from_sensor` and its labels, from either converter's file."""
    stored, track_ids, rows, details = frame_files.read_frame_yaml(path)
    if stored.ndim == 1:
        pose = from_xzy_degrees(stored)
        sensor_from_stored = np.linalg.inv(pose)
    else:
        pose = rigid(stored)
        sensor_from_stored = np.linalg.inv(pose) @ stored
    sensor_from_box = sensor_from_stored @ from_xzy_degrees(rows[:, :6])
    yaw = np.arctan2(sensor_from_box[:, 1, 0], sensor_from_box[:, 0, 0])
    boxes = np.column_stack([sensor_from_box[:, :3, 3], rows[:, 6:], yaw]).tolist()
    categories = [more.get("object_type", "unknown") for more in details]
    places = [f"{path}: vehicle {track_id}" for track_id in track_ids]
    return pose, collect(map(make_label, track_ids, boxes, categories, places))


def _sensors(scene: str, own: list[str], seen: set[str], findings: Findings) -> dict[str, str]:
    """Each sensor's folder and name. `seen` are the folders of all the scene's sequences."""
    parts = scene.split("-")
    named = {str(place): part for place, part in enumerate(parts)}
    if scene in RCOOPER_VALIDATION or str(len(parts) - 1) in seen or not own:
        if set(own) <= set(named):
            return named
    elif all(part.isdecimal() for part in parts) and len(own) < len(parts):
        findings.notes.append(
            f"scene {scene} has {len(own)} sensor folder(s), so its name is not taken as a list "
            f"of {len(parts)} sensors"
        )
    # A folder that the scene's other sequences have is expected here too, so that its loss shows.
    expected = {name for name in seen if 0 <= int(name) < max(map(int, own))}
    ordered = sorted({*own, *expected}, key=lambda name: (int(name) < 0, abs(int(name))))
    counted = [int(name) for name in ordered if int(name) >= 0]
    if not counted or counted != list(range(len(counted))):
        findings.notes.append(
            f"scene {scene}: its sensor folders do not count from 0 without a gap; they are taken "
            f"as {', '.join(ordered)}, with {ordered[0]} as the receiver"
        )
    return {name: name for name in ordered}


def _sequence_folders(
    folder: Path, depth: int, findings: Findings
) -> Iterator[tuple[Path, re.Match[str]]]:
    name = named_path(folder).name
    if match := _SEQUENCE.fullmatch(name):
        yield folder, match
    elif "_seq-" in name and (folder / "0").is_dir():
        findings.left_out.append(f"{folder}: not named <scene>_seq-<n>")
    elif depth:
        for child in folders(folder):
            yield from _sequence_folders(child, depth - 1, findings)


def _from_rcoopers_converter(label_paths: dict[float, Path]) -> bool:
    try:
        return frame_files.benchmark_of(next(iter(label_paths.values()))) == RCOOPER
    except InputError:  # reported when that frame is loaded
        return False


def _frames(sensors: list[Path], rate_hz: float | None, findings: Findings) -> list[Frame]:
    files = frame_files.list_files(sensors, findings)
    if len({max(found) for found in files}) > 1:
        findings.notes.append(
            f"{sensors[0].parent}: its sensors end at different frame numbers. The converter "
            "numbers files by position, so frames after a missing raw file may be out of step"
        )
    positions, step = frame_files.frame_positions(files)
    steps = f"frames are numbered in steps of {step:.3g}"
    if step != 1 and rate_hz is None and _from_rcoopers_converter(files[-1]):
        findings.notes.append(
            f"{steps}, but RCooper's converter counts in ones: the others are taken as removed"
        )
        positions, step = frame_files.frame_positions(files, known_step=1)
    rate_hz = rate_hz or ASSUMED_RATE_HZ
    if step != 1:
        findings.notes.append(
            f"{steps}, and each step is taken as one frame, {1 / rate_hz:.3g} s; if frames were "
            "removed, --frame-rate gives the rate of the rest"
        )
    first = min(positions, default=0) if step == 1 else 0
    reader = frame_files.YamlReader(read_frame_file)
    times_s = {number: (first + position) / rate_hz for number, position in positions.items()}
    return list(frame_files.complete_frames(files, times_s, reader, findings))
