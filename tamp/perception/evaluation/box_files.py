"""Any detector's boxes and their ground truth, read from two CSV files."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._files.hashes import file_sha256
from tamp.data.linking import ids_are_tracks, link_by_position
from tamp.data.poses import from_zyx_radians
from tamp.data.tracks import SAME_FRAME_S
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation import box_checks, box_rows
from tamp.perception.evaluation.box_rows import BOX_COLUMNS, rows_by_frame, split_frames
from tamp.perception.evaluation.recordings import (
    THRESHOLD,
    UNSTATED,
    VOLUME,
    FrameResult,
    LabelledFrame,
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
    found, labels = box_rows.read_detections(detections), box_rows.read_truth(truth)
    labelled = {str(name): rows for name, rows in labels.groupby("sequence", sort=False)}

    notes = [f"{detections}: {text}" for text in box_checks.file_warnings(found)]
    notes += [f"{truth}: {text}" for text in box_checks.file_warnings(labels)]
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
    digest = {"sha256": file_sha256(path)} if path.is_file() else {}  # a pipe is read only once
    return {"file": path.name, **digest}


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
        frames, made_up = _sequence_truth(labels, own, f"{truth}: {place}")
        poses = _receiver_poses(times_s, [labels, own], f"{detections}: {place}")
        recordings.append(Recording(str(sequence), times_s, results, frames, poses))
        linked += made_up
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
    if absent := sum(map(box_checks.unlabelled_frames, recordings)):
        notes.append(
            f"{truth}: {absent} frame(s) of the detections have no truth and are not scored, which "
            "hides their false boxes; mark a frame with no vehicle by a row with empty box cells"
        )
    if linked:
        notes.append(
            f"{truth}: the track_id of {linked} boxes is missing, or does not follow one vehicle "
            "from frame to frame (row numbers do not); their tracks are linked by position"
        )
    if misfit := next(filter(box_checks.poses_misfit, recordings), None):
        notes.append(
            f"{truth}: with the receiver's poses, the vehicles of {misfit.name!r} move sideways; a "
            "pose must take the receiver's frame to the world, in metres and radians"
        )
    scored = [recording.name for recording in recordings]
    counts = set(map(_sensors_in, scored))
    if "sensor_bytes" in rows:
        counts = {len(cell.split()) for cell in rows["sensor_bytes"].unique()}
    codecs = sorted(set(rows["codec"].unique()) - {""}) if "codec" in rows else []
    if len(codecs) > 1:
        raise InputError(f"{detections}: scenario {name!r} mixes the codecs {', '.join(codecs)}")
    ageing_notes = []
    # RCooper's sensors stand still, and an export has the poses of any that do not.
    unposed = sum(recording.world_from_receiver is None for recording in recordings)
    if unposed and not max(counts):
        ageing_notes.append(
            f"{truth}: no receiver poses for {unposed} sequence(s), so boxes stay in each time's "
            "own frame. If the receiver moves, its motion counts as age: add the columns "
            "receiver_x, receiver_y and receiver_yaw (zeros if it stands still)"
        )
    scenario = RecordedScenario(
        name,
        str(detections),
        recordings,
        synthetic="synthetic" in rows and bool(rows["synthetic"].str.lower().eq("true").any()),
        sensors=max(counts) or None,
        benchmark=box_rows.truth_rules([labelled[name] for name in scored], truth),
        named=name != DEFAULT_SCENARIO,
        ageing_notes=tuple(ageing_notes),
        provenance={"linked_by_position": linked, "codec": codecs[0] if codecs else None},
    )
    notes += [f"{detections}: {text}" for text in box_checks.convention_warnings(scenario)]
    return replace(scenario, notes=tuple(notes))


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


def _receiver_poses(times_s: list[float], both: list[pd.DataFrame], place: str) -> Floats | None:
    """(F, 4, 4) world_from_receiver, interpolated between either file's poses; None with none."""
    posed = [rows[rows["receiver_x"].notna()] for rows in both if "receiver_x" in rows]
    if not any(map(len, posed)):
        return None
    known = pd.concat(posed).drop_duplicates("time_s").sort_values("time_s")
    known_s = known["time_s"].to_numpy()
    if times_s[0] < known_s[0] - SAME_FRAME_S or times_s[-1] > known_s[-1] + SAME_FRAME_S:
        raise InputError(
            f"{place} has frames from {times_s[0]:.3f} to {times_s[-1]:.3f} s, but the receiver's "
            f"poses only from {known_s[0]:.3f} to {known_s[-1]:.3f} s"
        )
    values = known.reindex(columns=box_rows.POSE_COLUMNS, fill_value=0.0).to_numpy()
    columns = [*values[:, :3].T, *np.unwrap(values[:, 3:].T)]
    return from_zyx_radians(np.array([np.interp(times_s, known_s, pose) for pose in columns]).T)


def _sequence_truth(
    rows: pd.DataFrame, found: pd.DataFrame, place: str
) -> tuple[list[LabelledFrame], int]:
    """One sequence's frames, with ids that follow the vehicles, and how many were made up."""
    times_s, frames = split_frames(rows)
    poses = _receiver_poses(times_s, [rows, found], place)
    counts, boxes = rows["has_box"].to_numpy(), rows[BOX_COLUMNS].to_numpy()
    if poses is not None:
        boxes = np.where(counts[:, None], boxes, rows.reindex(columns=box_rows.OUTSIDE_COLUMNS))
    labelled = np.flatnonzero(~np.isnan(boxes[:, 0]))
    members = [labelled[own] for own in rows_by_frame(frames[labelled], len(times_s))]
    ids, missing = _numbers(rows["track_id"]), (rows["track_id"] == "").to_numpy()

    placed = boxes.copy()  # in the world frame, if that is known
    for pose, own in zip(() if poses is None else poses, members, strict=False):
        placed[own] = WorldTruth.of(boxes[own], ids[own], pose).boxes[:, :7]
    named = [own[~missing[own]] for own in members]
    if not ids_are_tracks(times_s, [placed[own] for own in named], [ids[own] for own in named]):
        missing = np.ones_like(missing)
    if missing[labelled].any():
        unnamed = [own[missing[own]] for own in members]
        links = link_by_position(times_s, [placed[own] for own in unnamed])
        ids[np.concatenate(unnamed)] = ids.min() - 1 - np.concatenate(links)

    truth = []
    for frame, own in enumerate(members):
        world = None if poses is None else WorldTruth.of(boxes[own], ids[own], poses[frame])
        inside = own[counts[own]]
        truth.append(LabelledFrame(times_s[frame], boxes[inside], ids[inside], world))
    return truth, int((missing & counts).sum()) if len(times_s) > 1 else 0


def _numbers(ids: "pd.Series[str]") -> Ints:
    """Ids are any text. Small whole numbers keep their value, which can betray row numbers."""
    codes, spellings = pd.factorize(ids)
    small = spellings.str.fullmatch(r"0|[1-9][0-9]{0,8}")
    numbers = -1 - np.arange(len(spellings))
    numbers[small] = spellings[small].astype(np.int64)
    return np.asarray(numbers[codes], dtype=np.int64)
