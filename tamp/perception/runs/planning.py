"""What is left to do in a run folder, whether it may be done there, and who does it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tamp import data
from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.perception.evaluation.recordings import LevelKey
from tamp.perception.runs.chunks import StoredFrame, has_results, read_frames
from tamp.perception.runs.manifest import (
    MANIFEST,
    Manifest,
    PlannedSequence,
    StoredSettings,
    read_manifest,
)
from tamp.perception.runs.reading import digest, stamp

_ENCODING_LEVELS = 2  # encoding a frame costs about as much as this many levels


class Task(NamedTuple):
    """One frame and the levels it lacks; with none, its ground truth is read again."""

    sequence: str
    time_s: float
    levels: tuple[LevelKey, ...]


def plan_run(
    run: Path,
    dataset: "data.Dataset",
    settings: StoredSettings,
    asked: Sequence[LevelKey],
    choose_levels: Callable[[], Sequence[LevelKey]],
    show_progress: bool,
) -> tuple[Manifest, list[Task]]:
    """Extend a run by a dataset and levels, refusing what cannot be mixed with its results."""
    started = has_results(run)
    old = read_manifest(run) if (run / MANIFEST).exists() else None
    if old is None and started:
        raise InputError(f"{run}: holds results but no {MANIFEST}; choose another folder")
    if old and (differences := old.settings.differences(settings)):
        if started:
            raise InputError(
                f"{run}: this run was made with {differences}. Results of both cannot be mixed: "
                "use the same checkpoint and options, or choose another folder"
            )
        old = None
    # A run without any result yet owes nothing to the command that began it, which may have
    # failed for its settings or its selection.
    planned = {sequence.name: sequence for sequence in old.sequences} if old and started else {}
    kept = old.level_keys if old and (started or not asked) else []
    levels = tuple(sorted({*kept, *asked} or set(choose_levels())))

    tasks, holds_version_1, truth_is_wrong = [], False, False
    to_check = sum(len(each.frames) for each in dataset.sequences if each.name in planned)
    with progress("Checking the data", to_check, show=show_progress) as advance:
        for sequence in dataset.sequences:
            stored = read_frames(run, sequence.name, with_boxes=False)
            times_s = {frame.time_s for frame in sequence.frames}
            if earlier := planned.get(sequence.name):
                times_s |= _kept_times(run, sequence, earlier, stored)
                _check_content(run, sequence, stored, advance)
            planned[sequence.name] = PlannedSequence(
                name=sequence.name,
                scenario=sequence.scenario,
                sensors=sequence.sensors,
                synthetic=dataset.synthetic or bool(earlier and earlier.synthetic),
                times_s=tuple(sorted(times_s)),
            )
            for frame in sequence.frames:
                known = stored.get(frame.time_s, StoredFrame())
                if (lacking := known.lacks(levels)) or known.truth_version == 1:
                    tasks.append(Task(sequence.name, frame.time_s, tuple(lacking)))
            holds_version_1 |= any(frame.truth_version == 1 for frame in stored.values())
            truth_is_wrong = truth_is_wrong or _version_1_misleads(sequence, stored)
    # A finished run of version 1 is left as it is, unless that would keep wrong ground truth.
    if not (truth_is_wrong or any(task.levels for task in tasks)):
        tasks = []
    elif settings.keep_intensity and holds_version_1:
        warn(
            f"{run}: tamp 0.1 took an intensity stored as `rgb` to be 1. If these clouds have "
            "no `intensity` field, old and new results differ: choose another folder"
        )
    manifest = Manifest.model_validate(
        {
            "settings": settings,
            "levels": [tuple(level) for level in levels],
            "calibration": old.calibration if old and started else None,
            "passes": old.passes if old and started else (),
            "sequences": [planned[name] for name in sorted(planned)],
        }
    )
    if len({sequence.synthetic for sequence in manifest.sequences}) > 1:
        raise InputError(f"{run}: one run cannot hold both synthetic and real data")
    return manifest, tasks


def share_tasks(tasks: Sequence[Task], manifest: Manifest, workers: int) -> list[list[Task]]:
    """Deal out whole sequences: the costliest first, each to whoever has least so far."""
    sensors = {sequence.name: len(sequence.sensors) for sequence in manifest.sequences}
    costs = dict.fromkeys((task.sequence for task in tasks), 0)
    for task in tasks:
        costs[task.sequence] += sensors[task.sequence] * (_ENCODING_LEVELS + len(task.levels))
    loads, owners = [0] * workers, {}
    for name in sorted(costs, key=lambda name: -costs[name]):
        owners[name] = loads.index(min(loads))
        loads[owners[name]] += costs[name]
    shares: list[list[Task]] = [[] for _ in range(workers)]
    for task in tasks:
        shares[owners[task.sequence]].append(task)
    return shares


def _kept_times(
    run: Path, sequence: "data.Sequence", earlier: PlannedSequence, stored: dict[float, StoredFrame]
) -> set[float]:
    """Frames that stay in the run though the dataset, cut short by `max_frames`, has them not."""
    offered = {frame.time_s for frame in sequence.frames}
    done = {time_s for time_s, frame in stored.items() if frame.digest}
    absent = done - offered
    if absent and (min(absent) < max(offered) or not offered <= set(earlier.times_s)):
        raise InputError(
            f"{run}: holds a frame of {sequence.name} at {min(absent):.3f} s, and the dataset has "
            "none at that time; use the same data and frame rate, or choose another folder"
        )
    if forgotten := set(earlier.times_s) - offered - done:
        warn(
            f"{run}: {len(forgotten)} unfinished frame(s) of {sequence.name}, from "
            f"{min(forgotten):.3f} s, are no longer among those given and leave the run"
        )
    return absent


def _check_content(
    run: Path,
    sequence: "data.Sequence",
    stored: dict[float, StoredFrame],
    advance: Callable[[int], None],
) -> None:
    poses_checked = False  # calibration is in no frame's stamp, so one frame is checked in full
    for frame in sequence.frames:
        known = stored.get(frame.time_s, StoredFrame())
        if known.digest and not (poses_checked and stamp(frame) == known.stamp):
            poses_checked = True
            if digest(frame) != known.digest:
                raise InputError(
                    f"{frame.cloud_paths[0]}: a cloud, label or calibration of this frame has "
                    f"changed since {run} stored its results; restore the data, or choose "
                    "another folder"
                )
        advance(1)


def _version_1_misleads(sequence: "data.Sequence", stored: dict[float, StoredFrame]) -> bool:
    """Version 1 merged labels that had no track ids, and took a receiver to stand still."""
    old = [f for f in sequence.frames if stored.get(f.time_s, StoredFrame()).truth_version == 1]
    if not old:
        return False
    sample = old[0], old[len(old) // 2], old[-1]  # reading every label file would take minutes
    poses = np.array([frame.world_from_receiver() for frame in sample])
    moves = bool(np.ptp(poses, axis=0).max() > 1e-3)
    return moves or any(frame.load_truth().untracked for frame in sample)
