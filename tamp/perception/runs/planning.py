"""What is left to do in a run folder, whether it may be done there, and who does it."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data.dataset import Sequence
from tamp.perception.evaluation.recordings import THRESHOLD, LevelKey
from tamp.perception.runs.chunks import StoredFrame, has_results, read_frames
from tamp.perception.runs.job import Job, digest, stamp
from tamp.perception.runs.manifest import MANIFEST, Manifest, PlannedSequence, read_manifest

_Stored = dict[float, StoredFrame]

_ENCODING_LEVELS = 2  # encoding a frame costs about as much as this many levels


class Task(NamedTuple):
    """One frame and the levels it lacks; with none, its ground truth is read again."""

    sequence: str
    time_s: float
    levels: tuple[LevelKey, ...]


def plan_run(job: Job, choose_thresholds: Callable[[], list[float]]) -> tuple[Manifest, list[Task]]:
    """Extend a run by a dataset and levels, refusing what cannot be mixed with its results."""
    run, dataset = job.run, job.dataset
    old = read_manifest(run) if (run / MANIFEST).exists() else None
    differences = old.settings.differences(job.stored) if old else ""
    asked = {LevelKey.of(level) for level in job.settings.levels}
    if not has_results(run):
        # A run without any result yet owes nothing to the command that began it, which may have
        # failed for its settings or its selection. Its levels serve where no others are given.
        if old and not differences and not asked:
            asked = set(old.level_keys)
        old = None
    elif old is None:
        raise InputError(f"{run}: holds results but no {MANIFEST}; choose another folder")
    elif differences:
        raise InputError(
            f"{run}: this run was made with {differences}. Results of both cannot be mixed: "
            "use the same checkpoint and options, or choose another folder"
        )
    else:
        asked.update(old.level_keys)
    levels = sorted(asked or {LevelKey(THRESHOLD, float(value)) for value in choose_thresholds()})
    planned = {sequence.name: sequence for sequence in old.sequences} if old else {}

    tasks, holds_version_1, truth_is_wrong = [], False, False
    to_check = sum(len(each.frames) for each in dataset.sequences if each.name in planned)
    with progress("Checking the data", to_check, show=job.show_progress) as advance:
        for sequence in dataset.sequences:
            stored = read_frames(run, sequence.name)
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
                lacking = stored[frame.time_s].lacks(levels)
                if lacking or stored[frame.time_s].has_version_1_truth:
                    tasks.append(Task(sequence.name, frame.time_s, tuple(lacking)))
            holds_version_1 |= any(frame.has_version_1_truth for frame in stored.values())
            truth_is_wrong = truth_is_wrong or _version_1_misleads(sequence, stored)
    # A finished run of version 1 is left as it is, unless that would keep wrong ground truth.
    if not (truth_is_wrong or any(task.levels for task in tasks)):
        tasks = []
    elif job.stored.keep_intensity and holds_version_1:
        warn(
            f"{run}: tamp 0.1 took an intensity stored as `rgb` to be 1. If these clouds have "
            "no `intensity` field, old and new results differ: choose another folder"
        )
    manifest = Manifest(
        settings=job.stored,
        levels=tuple(levels),
        calibration=old.calibration if old else None,
        passes=old.passes if old else (),
        sequences=tuple(planned[name] for name in sorted(planned)),
    )
    if len({sequence.synthetic for sequence in manifest.sequences}) > 1:
        raise InputError(f"{run}: one run cannot hold both synthetic and real data")
    return manifest, tasks


def share_tasks(tasks: list[Task], manifest: Manifest, workers: int) -> list[list[Task]]:
    """Deal out whole sequences: the costliest first, each to whoever has least so far."""
    sensors = {sequence.name: len(sequence.sensors) for sequence in manifest.sequences}
    costs: Counter[str] = Counter()
    for task in tasks:
        costs[task.sequence] += sensors[task.sequence] * (_ENCODING_LEVELS + len(task.levels))
    loads, owners = [0] * workers, {}
    for name, cost in costs.most_common():
        owners[name] = loads.index(min(loads))
        loads[owners[name]] += cost
    return [[task for task in tasks if owners[task.sequence] == rank] for rank in range(workers)]


def _kept_times(
    run: Path, sequence: Sequence, earlier: PlannedSequence, stored: _Stored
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
    run: Path, sequence: Sequence, stored: _Stored, advance: Callable[[int], None]
) -> None:
    poses_checked = False  # calibration is in no frame's stamp, so one frame is checked in full
    for frame in sequence.frames:
        known = stored[frame.time_s]
        if known.digest and not (poses_checked and stamp(frame) == known.stamp):
            poses_checked = True
            if digest(frame) != known.digest:
                raise InputError(
                    f"{frame.cloud_paths[0]}: a cloud, label or calibration of this frame has "
                    f"changed since {run} stored its results; restore the data, or choose "
                    "another folder"
                )
        advance(1)


def _version_1_misleads(sequence: Sequence, stored: _Stored) -> bool:
    """Version 1 merged labels that had no track ids, and took a receiver to stand still."""
    old = [frame for frame in sequence.frames if stored[frame.time_s].has_version_1_truth]
    if not old:
        return False
    sample = old[0], old[len(old) // 2], old[-1]  # reading every label file would take minutes
    poses = np.array([frame.world_from_receiver() for frame in sample])
    moves = bool(np.ptp(poses, axis=0).max() > 1e-3)
    return moves or any(frame.load_truth().untracked for frame in sample)
