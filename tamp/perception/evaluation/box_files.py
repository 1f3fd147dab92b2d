"""Any detector's boxes and their truth, read from two CSV files."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.hashes import file_sha256
from tamp.perception.evaluation.box_checks import file_warnings, poses_misfit, unlabelled_frames
from tamp.perception.evaluation.box_rows import (
    BOX_COLUMNS,
    read_detections,
    read_truth,
    rows_by_frame,
    split_frames,
)
from tamp.perception.evaluation.box_truth import receiver_poses, sequence_truth, truth_rules
from tamp.perception.evaluation.conventions import convention_warnings
from tamp.perception.evaluation.recordings import (
    THRESHOLD,
    UNSTATED,
    VOLUME,
    FrameResult,
    LevelKey,
    RecordedScenario,
    Recording,
)

DEFAULT_SCENARIO = "default"

_RCOOPER_NAME = re.compile(r"(?!(?:19|20)\d\d-\d\d-\d\d)(\d+(?:-\d+)+)[/_]seq-\d+")  # not a date
_NOTHING = FrameResult(np.empty((0, 7)), np.empty(0), math.nan, math.nan)


def read_box_files(detections: Path, truth: Path, scenario: str | None) -> list[RecordedScenario]:
    """Read and check the two files."""
    if scenario is not None and not scenario.strip():
        raise InputError("scenario: the name is empty")
    found, labels = read_detections(detections), read_truth(truth)
    labelled = {str(name): rows for name, rows in labels.groupby("sequence", sort=False)}

    notes = [f"{detections}: {text}" for text in file_warnings(found)]
    notes += [f"{truth}: {text}" for text in file_warnings(labels)]
    if undetected := sorted(labelled.keys() - set(found["sequence"].unique())):
        notes.append(
            f"{detections}: no row for {len(undetected)} sequence(s) of the truth, such as "
            f"{undetected[0]!r}; they are not scored"
        )
    found["scenario"] = _scenario_names(found)
    names = sorted(found["scenario"].unique())
    if scenario in names:
        found = found[found["scenario"] == scenario]
    elif scenario is not None:
        found["scenario"] = scenario
        if len(names) > 1:
            notes.append(f"{detections}: its scenarios {', '.join(names)} are scored as one")

    provenance = {"detections": _described(detections), "truth": _described(truth)}
    scenarios = [
        _scenario(str(name), rows, labelled, detections, truth, notes)
        for name, rows in found.groupby("scenario", sort=True)
    ]
    return [replace(read, provenance=provenance | read.provenance) for read in scenarios]


def _scenario_names(rows: pd.DataFrame) -> "pd.Series[str]":
    if "scenario" in rows:
        return rows["scenario"]
    sensors = {name: _sensors_in(name) for name in rows["sequence"].unique()}
    if not all(sensors.values()):
        return pd.Series(DEFAULT_SCENARIO, index=rows.index)
    kinds = {name: "corridor" if count <= 3 else "intersection" for name, count in sensors.items()}
    return rows["sequence"].map(kinds)


def _sensors_in(sequence: str) -> int:
    """The number of sensors in a name like RCooper's `106-105/seq-0`; 0 for any other name."""
    match = _RCOOPER_NAME.fullmatch(sequence)
    return match[1].count("-") + 1 if match else 0


def _described(path: Path) -> dict[str, str]:
    if not path.is_file():  # a pipe can be read only once
        return {"file": path.name}
    return {"file": path.name, "sha256": file_sha256(path)}


def _scenario(
    name: str,
    rows: pd.DataFrame,
    labelled: dict[str, pd.DataFrame],
    detections: Path,
    truth: Path,
    notes: list[str],
) -> RecordedScenario:
    stated = rows[["by_volume", "level"]].dropna().drop_duplicates().itertuples(index=False)
    levels = [LevelKey(VOLUME if by_volume else THRESHOLD, value) for by_volume, value in stated]
    recordings, unlabelled, filled, linked = [], [], 0, 0
    for sequence, own in rows.groupby("sequence", sort=False):
        if sequence not in labelled:
            unlabelled.append(str(sequence))
            continue
        times_s, results = _results(own, levels or [LevelKey(UNSTATED, 0)], detections)
        filled += sum(result is _NOTHING for level in results.values() for result in level)
        labels, place = labelled[str(sequence)], f"sequence {sequence!r}"
        known = sequence_truth(labels, own, f"{truth}: {place}")
        poses = receiver_poses(times_s, [labels, own], f"{detections}: {place}")
        recordings.append(Recording(str(sequence), times_s, results, known.frames, poses))
        linked += known.linked
    if not recordings:
        raise InputError(
            f"{truth}: has none of the sequences of {detections}: it names "
            f"{next(iter(labelled))!r}, where the detections name {unlabelled[0]!r}"
        )

    notes = list(notes)
    if unlabelled:
        notes.append(
            f"{truth}: no truth for {len(unlabelled)} sequence(s) of the detections, such as "
            f"{unlabelled[0]!r}; they are not scored"
        )
    if filled:
        notes.append(
            f"{detections}: {filled} time(s) a frame has rows at one level and none at another; "
            "it counts there as a frame with no detections"
        )
    fewer = (len(recording.truth) - len(recording.times_s) for recording in recordings)
    if unseen := sum(max(count, 0) for count in fewer):
        notes.append(
            f"{detections}: has {unseen} frame(s) fewer than the truth, and only its own frames "
            "are scored; mark a frame in which nothing was detected by a row with empty box cells"
        )
    if absent := sum(map(unlabelled_frames, recordings)):
        notes.append(
            f"{truth}: {absent} frame(s) of the detections have no truth and are not scored, which "
            "hides their false boxes; mark a frame with no vehicle by a row with empty box cells"
        )
    if linked:
        notes.append(
            f"{truth}: the track_id of {linked} boxes is missing, or does not follow one vehicle "
            "from frame to frame (row numbers do not); their tracks are linked by position"
        )
    if misfits := [recording.name for recording in recordings if poses_misfit(recording.truth)]:
        notes.append(
            f"{truth}: with the receiver's poses, the vehicles of {misfits[0]!r} move sideways; a "
            "pose must take the receiver's frame to the world, in metres and radians"
        )
    counts = {_sensors_in(recording.name) for recording in recordings}
    if "sensor_bytes" in rows:
        counts = {len(cell.split()) for cell in rows["sensor_bytes"].unique()}
    codecs = sorted(set(rows["codec"].unique()) - {""}) if "codec" in rows else []
    if len(codecs) > 1:
        raise InputError(f"{detections}: scenario {name!r} mixes the codecs {', '.join(codecs)}")
    scenario = RecordedScenario(
        name,
        str(detections),
        recordings,
        synthetic="synthetic" in rows and bool(rows["synthetic"].str.lower().eq("true").any()),
        sensors=max(counts) or None,
        benchmark=truth_rules([labelled[recording.name] for recording in recordings], truth),
        named=name != DEFAULT_SCENARIO,
        # RCooper's sensors stand still, and an export has the poses of any that do not.
        ageing_notes=() if max(counts) else tuple(_without_poses(recordings, truth)),
        provenance={"linked_by_position": linked, "codec": codecs[0] if codecs else None},
    )
    notes += [f"{detections}: {text}" for text in convention_warnings(scenario)]
    return replace(scenario, notes=tuple(notes))


def _without_poses(recordings: list[Recording], truth: Path) -> Iterator[str]:
    if unknown := sum(recording.world_from_receiver is None for recording in recordings):
        yield (
            f"{truth}: no receiver poses for {unknown} sequence(s), so boxes stay in each time's "
            "own frame. If the receiver moves, its motion counts as age: add the columns "
            "receiver_x, receiver_y and receiver_yaw (zeros if it stands still)"
        )


def _results(
    rows: pd.DataFrame, levels: list[LevelKey], path: Path
) -> tuple[list[float], dict[LevelKey, list[FrameResult]]]:
    times_s, frames = split_frames(rows)
    has_box, by_volume = rows["has_box"].to_numpy(), rows["by_volume"].to_numpy()
    boxes: Floats = rows[BOX_COLUMNS].to_numpy()
    scores, thresholds, volumes, values = (
        rows[name].to_numpy() for name in ("score", "threshold", "volume_bytes", "level")
    )
    results: dict[LevelKey, list[FrameResult]] = {}
    for level in levels:
        # A row that names no level has no box unless it is the only level, and holds for all.
        at_level = (values == level.value) & (by_volume == (level.kind == VOLUME))
        chosen = np.flatnonzero(at_level | np.isnan(values))
        results[level] = []
        for members in rows_by_frame(frames[chosen], len(times_s)):
            own = chosen[members]
            if not len(own):
                results[level].append(_NOTHING)
                continue
            volume_bytes = np.fmax.reduce(volumes[own])
            if (differs := volumes[own] < volume_bytes).any():
                raise InputError(
                    f"{path}: line {rows.index[own[differs.argmax()]]}, column volume_bytes: "
                    "differs within one frame; give each level its own `threshold`"
                )
            kept = own[has_box[own]]
            results[level].append(
                FrameResult(boxes[kept], scores[kept], thresholds[own[0]], volume_bytes)
            )
    return times_s, results
