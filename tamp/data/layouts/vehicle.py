"""OPV2V, V2XSet and V2V4Real as they are downloaded, told apart by the keys of their YAML files."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import number
from tamp._files.names import name_as_text
from tamp.data.benchmarks import OPV2V, RCOOPER, V2V4REAL, V2XSET, Benchmark
from tamp.data.dataset import Frame
from tamp.data.geometry import from_zyx_radians, move_tilted
from tamp.data.labels import SensorLabels, make_label, stack
from tamp.data.layouts import frame_files
from tamp.data.layouts.base import Findings, ListedSequence, folders, named_path, numbered_files

SHAPE = "<split>/<scenario>/<agent>/<frame>.pcd (OPV2V, V2XSet, V2V4Real)"
RATE_HZ = 10.0

_MAX_DEPTH = 4
_FILES_TRIED = 3  # of each agent, to recognise a scenario
_SPLIT = re.compile(r"(train|val|validate|validation|test|test_culver_?city)(?:_[0-9]+)?")
_IDS_PER_AGENT = 100


def find(root: Path, frame_rate_hz: float | None, findings: Findings) -> list[ListedSequence]:
    """List the scenario folders in a download, in a split, or the one that `root` is."""
    found = list(_scenarios(root, _MAX_DEPTH, findings))
    scenarios = {folder: kind for folder, kind, _ in found}
    if set(scenarios.values()) <= {RCOOPER}:
        if not found or any("_seq-" in named_path(folder).name.lower() for folder in scenarios):
            return []
        scenarios = dict.fromkeys(scenarios, _assumed_benchmark(found[0][2], findings))
    for folder in [folder for folder, kind in scenarios.items() if kind == RCOOPER]:
        findings.left_out.append(f"{folder}: its files are not those of a vehicle dataset")
        del scenarios[folder]
    agents = {folder: frame_files.sensor_folders(folder, findings) for folder in scenarios}
    benchmark = _one_benchmark(root, scenarios, agents)
    repeated = Counter(named_path(folder).name for folder in scenarios)
    listed, on_poles = [], []
    for folder, names in agents.items():
        if names[0].startswith("-"):  # OpenCOOD moves only this one roadside unit to the end
            names = [*names[1:], names[0]]
        if names[0].startswith("-"):
            on_poles.append(f"{names[0]} in {named_path(folder).name}")
        path = named_path(folder)
        name = f"{path.parent.name}/{path.name}" if repeated[path.name] > 1 else path.name
        frames = partial(_frames, folder, names, benchmark, frame_rate_hz, findings)
        name, split = name_as_text(name), _split(path.parent.name)
        listed.append(
            ListedSequence(name, None, tuple(names), frames, split, benchmark, trusted_ids=True)
        )
    if on_poles:
        findings.notes.append(
            f"the receiver is a roadside unit, as in OpenCOOD, in {len(on_poles)} scenario(s), "
            f"such as {on_poles[0]}. The ranges suit a car's LiDAR, so labels may fall below "
            "them; for a car to receive, rename all units' folders but one to numbers like 99999"
        )
    if frame_rate_hz not in (None, RATE_HZ):
        findings.notes.append(
            f"frames are taken as {frame_rate_hz:g} Hz, as --frame-rate says, although "
            f"{benchmark.name} is recorded at {RATE_HZ:g} Hz"
        )
    return listed


def read_frame_file(path: Path, v2v4real: bool) -> tuple[Floats, SensorLabels]:
    """One agent's (4, 4) `world_from_sensor`, and its labels in its own frame, with their tilt."""
    stored, keys, rows, details = frame_files.read_frame_yaml(path)
    if (stored.ndim == 2) != v2v4real:
        expected = "a 4x4 matrix" if v2v4real else "six numbers"
        raise InputError(f"{path}: lidar_pose must be {expected}, as in the dataset's other files")
    pose = stored if v2v4real else from_zyx_radians(np.r_[stored[:3], _from_carla(stored[3:])])
    boxes = np.hstack([rows[:, :3], rows[:, 6:], _from_carla(rows[:, 3:6])])
    if not v2v4real:
        boxes = move_tilted(boxes, np.linalg.inv(pose).astype(np.float64))

    labels = []
    for key, box, more in zip(keys, boxes.tolist(), details, strict=True):
        place = f"{path}: vehicle {key}"
        label = make_label(key, box, more.get("obj_type", "vehicle"), place)
        if v2v4real and label.category.strip().lower() == "pedestrian":
            continue
        if v2v4real and "ass_id" in more:
            shared = int(number(more, "ass_id", place))
            agent = path.parent.name
            offset = _IDS_PER_AGENT * int(agent) if agent.isdecimal() else 0
            label = label._replace(track_id=label.track_id + offset if shared == -1 else shared)
        labels.append(label)
    return pose, stack(labels)


def _from_carla(degrees: Floats) -> Floats:
    """CARLA's roll, yaw, pitch as yaw, pitch, roll. Its pitch and roll turn the other way."""
    return np.radians(degrees[..., [1, 2, 0]] * (1.0, -1.0, -1.0))


def _split(folder_name: str) -> str | None:
    if not (match := _SPLIT.fullmatch(folder_name.lower())):
        return None
    return "val" if match[1].startswith("val") else match[1].replace("culvercity", "culver_city")


def _assumed_benchmark(path: Path, findings: Findings) -> Benchmark:
    """The rules for folders that are laid out as OPV2V, with the keys of no known dataset."""
    pose, _, _, details = frame_files.read_frame_yaml(path)
    if any("object_type" in more for more in details):
        raise InputError(
            f"{path}: has the key object_type of RCooper's converters, whose angles differ from "
            "OPV2V's; name each sequence's folder <scene>_seq-<n>"
        )
    benchmark = OPV2V if pose.ndim == 1 else V2V4REAL
    findings.notes.append(
        f"{path}: none of the keys true_ego_pos, predicted_ego_pos, plan_trajectory or ass_id "
        f"tells the dataset, so the poses, boxes and ranges of {benchmark.name} are assumed, and "
        "every class counts; check the result with `tamp view`"
    )
    return benchmark


def _scenarios(
    folder: Path, depth: int, findings: Findings
) -> Iterator[tuple[Path, Benchmark, Path]]:
    """Each folder of agents, with one of its files. `RCOOPER` stands for any other keys."""
    children, tried = folders(folder), None
    for agent in children:
        if frame_files.SENSOR_NUMBER.fullmatch(agent.name):
            for _, path in numbered_files(agent, ".yaml", Findings())[:_FILES_TRIED]:
                tried = path
                with suppress(InputError):  # reported when that frame is loaded
                    if kind := frame_files.benchmark_of(path):
                        yield folder, kind, path
                        return
    if tried:
        yield folder, RCOOPER, tried
    elif any(folder.glob("*[0-9]/*.pcd")):
        findings.left_out.append(f"{folder}: clouds with no .yaml files")
    elif depth:
        for child in children:
            yield from _scenarios(child, depth - 1, findings)


def _one_benchmark(
    root: Path, scenarios: dict[Path, Benchmark], agents: dict[Path, list[str]]
) -> Benchmark:
    """A download is V2XSet if any of its scenarios has a roadside unit."""
    homes = {
        folder: next(above for above in named_path(folder).parents if not _split(above.name))
        for folder in scenarios
    }
    with_units = {homes[folder] for folder, names in agents.items() if names[0].startswith("-")}
    kinds = {
        V2XSET if kind == OPV2V and homes[folder] in with_units else kind: folder
        for folder, kind in scenarios.items()
    }
    if len(kinds) > 1:
        found = " and ".join(f"{kind.name} ({folder})" for kind, folder in kinds.items())
        raise InputError(f"{root}: holds several datasets, {found}; name the folder of one")
    return next(iter(kinds))


def _frames(
    folder: Path, agents: list[str], benchmark: Benchmark, rate_hz: float | None, findings: Findings
) -> list[Frame]:
    files = frame_files.list_files([folder / agent for agent in agents], findings)
    v2v4real = benchmark == V2V4REAL
    known_step = 1 if v2v4real else 2
    positions, step = frame_files.frame_positions(files, 0 if rate_hz else known_step)
    if rate_hz is None and (spacing := frame_files.frame_positions(files)[1]) > known_step:
        findings.notes.append(
            f"frames are numbered in steps of {spacing:g}, where {benchmark.name} takes {step:g}, "
            f"so they are taken as {spacing / step / RATE_HZ:g} s apart; --frame-rate sets the rate"
        )
    reader = frame_files.YamlReader(partial(read_frame_file, v2v4real=v2v4real))
    times_s = {number: position / (rate_hz or RATE_HZ) for number, position in positions.items()}
    return list(frame_files.complete_frames(files, times_s, reader, findings))
