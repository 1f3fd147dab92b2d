"""Any detector's boxes and their ground truth, read from two CSV files."""

import json
import math
import re
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._files.tables import read_csv
from tamp._files.text import file_sha256
from tamp._files.units import Quantity
from tamp.data.benchmarks import Benchmark
from tamp.data.geometry import from_zyx_radians
from tamp.data.linking import ids_are_tracks, link_by_position
from tamp.data.tracks import SAME_FRAME_S
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation import box_checks
from tamp.perception.evaluation.recordings import (
    THRESHOLD,
    UNSTATED,
    VOLUME,
    AgedScenario,
    FrameResult,
    LabelledFrame,
    LevelKey,
    RecordedScenario,
    Recording,
)

BOX_COLUMNS = ["x", "y", "z", "l", "w", "h", "yaw"]
POSE_COLUMNS = [f"receiver_{name}" for name in ("x", "y", "z", "yaw", "pitch", "roll")]
OUTSIDE_COLUMNS = [f"outside_{name}" for name in BOX_COLUMNS]  # a label that is out of range
RULES_COLUMN = "truth_rules"

_DEFAULT_SCENARIO = "default"
_SAME_STAMP_S = 0.001  # rows of one frame, written with different rounding
_NO_ID = ["", "-1", "nan", "none", "null", "na", "n/a"]
_LEVEL_COLUMNS = ["threshold", "volume_bytes", "target_volume_mb"]
_UNUSED_RULES = {
    "name": "",
    "communication_range_m": 0,
    "max_extent_m": None,
    "box_z_range_m": None,
}
_UNITS = {
    "time_s": Quantity("s", "time", "timestamp", "t"),
    **{name: Quantity("m", name) for name in ("x", "y", "z", *POSE_COLUMNS[:3])},
    **{name[0]: Quantity("m", name[0], name) for name in ("length", "width", "height")},
    "yaw": Quantity("rad", "yaw", "heading"),
    **{name: Quantity("rad", name) for name in POSE_COLUMNS[3:]},
    "volume_bytes": Quantity("B", "volume"),
}
_RCOOPER_NAME = re.compile(r"(?!(?:19|20)\d\d-\d\d-\d\d)(\d+(?:-\d+)+)[/_]seq-\d+")  # not a date
_NOTHING = FrameResult(np.empty((0, 7)), np.empty(0), math.nan, math.nan)
_WARNINGS = {  # by the name under which they are counted
    "filled": "{detections}: {count} time(s) a frame has rows at one level and none at another; "
    "it counts there as a frame with no detections",
    "unseen": "{detections}: has {count} frame(s) fewer than the truth, and only its own frames "
    "are scored; mark a frame in which nothing was detected by a row with empty box cells",
    "absent": "{truth}: {count} frame(s) of the detections have no truth and are not scored, which "
    "hides their false boxes; mark a frame with no vehicle by a row with empty box cells",
    "linked": "{truth}: the track_id of {count} boxes is missing, or does not follow one vehicle "
    "from frame to frame (row numbers do not); their tracks are linked by position",
}


def read_box_files(detections: Path, truth: Path, scenario: str | None) -> list[RecordedScenario]:
    """`scenario` picks that scenario if the detections have it, and otherwise names the whole."""
    if scenario is not None and not scenario.strip():
        raise InputError("scenario: the name is empty")
    found, labels = _read_detections(detections), _read_truth(truth)
    notes = [f"{detections}: {text}" for text in box_checks.file_warnings(found)]
    notes += [f"{truth}: {text}" for text in box_checks.file_warnings(labels)]
    if undetected := sorted(set(labels["sequence"].unique()) - set(found["sequence"].unique())):
        notes.append(
            f"{detections}: no row for {len(undetected)} sequence(s) of the truth, such as "
            f"{undetected[0]!r}; they are not scored"
        )
    if "scenario" not in found:
        sensors = found["sequence"].map(cache(_sensors_in))
        kinds = np.where(sensors <= 3, "corridor", "intersection")
        found["scenario"] = kinds if sensors.all() else _DEFAULT_SCENARIO
    names = sorted(found["scenario"].unique())
    if scenario in names:
        found = found[found["scenario"] == scenario]
    elif scenario is not None:
        found["scenario"] = scenario
        if len(names) > 1:
            notes.append(f"{detections}: its scenarios {', '.join(names)} are scored as one")

    files = {"detections": _described(detections), "truth": _described(truth)}
    scenarios = [_scenario(own, labels, detections, truth) for _, own in found.groupby("scenario")]
    return [
        replace(read, provenance=files | read.provenance, notes=(*notes, *read.notes))
        for read in scenarios
    ]


def rules_cell(benchmark: Benchmark) -> str:
    """Write the range tests for `_truth_rules` to read. It is short, as every row repeats it."""
    names = ["on_vehicle", "truth_range_m", "truth_corners", "truth_in_sensor_frame"]
    if benchmark.truth_crop != "none":
        names += ["truth_crop", "point_range_m"]
    rules = {name: getattr(benchmark, name) for name in names}
    stated = {k: value for k, value in rules.items() if value != getattr(Benchmark, k, None)}
    return json.dumps(stated, separators=(",", ":"))


def _read_detections(path: Path) -> pd.DataFrame:
    """Also adds `level`, which is NaN if none is stated, and `by_volume`."""
    rows = _read(path, "score", ["score", *_LEVEL_COLUMNS], ["synthetic", "sensor_bytes", "codec"])
    rows = rows.assign(**{name: math.nan for name in _LEVEL_COLUMNS if name not in rows})
    _refuse(path, rows["has_box"] & rows["score"].isna(), "score", "is empty")
    _refuse(path, rows["volume_bytes"] < 0, "volume_bytes", "is negative")
    # The threshold of a target volume changes from frame to frame, so it cannot name the level.
    rows["level"] = rows["target_volume_mb"].fillna(rows["threshold"])
    rows["by_volume"] = rows["target_volume_mb"].notna()
    if rows["level"].notna().any():
        unplaced = rows["level"].isna() & rows["has_box"]
        _refuse(path, unplaced, "threshold", "is empty, unlike in other rows")
    return rows


def _read_truth(path: Path) -> pd.DataFrame:
    """Ids are any text. It gets one spelling, which is empty for none, and a `track_number`."""
    rows = _read(path, "track_id", OUTSIDE_COLUMNS, ["track_id", RULES_COLUMN])
    if set(OUTSIDE_COLUMNS) & set(rows):
        filled = rows.reindex(columns=OUTSIDE_COLUMNS).notna()
        for name in OUTSIDE_COLUMNS:
            _refuse(path, filled.any(axis=1) & ~filled[name], name, "is empty, unlike the others")
    codes, spellings = pd.factorize(rows["track_id"])
    plain = spellings.str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)
    plain = plain.where(~plain.str.lower().isin(_NO_ID), "")
    # Small whole numbers keep their value, which can betray row numbers.
    numbers = np.where(plain.str.fullmatch(r"0|[1-9][0-9]{0,8}"), plain, -1 - plain.factorize()[0])
    return rows.assign(track_id=plain[codes], track_number=numbers.astype(np.int64)[codes])


def _read(path: Path, last: str, numeric: list[str], text: list[str]) -> pd.DataFrame:
    """Rows by line, in seconds, metres, radians and bytes, with `has_box` and `frame_s` added."""
    numeric = ["time_s", *BOX_COLUMNS, *POSE_COLUMNS, *numeric]
    rows = read_csv(
        path,
        required=["sequence", "time_s", *BOX_COLUMNS, last],
        numeric=numeric,
        text=["sequence", "scenario", *text],
        units={name: unit for name, unit in _UNITS.items() if name in numeric},
    )
    if rows.empty:
        raise InputError(f"{path}: has a header but no rows")
    if "scenario" in rows and (rows["scenario"] == "").all():
        del rows["scenario"]
    _refuse(path, rows["sequence"] == "", "sequence", "is empty")
    if "scenario" in rows:
        _refuse(path, rows["scenario"] == "", "scenario", "is empty")
        first = rows.groupby("sequence")["scenario"].transform("first")
        cause = "differs from an earlier row of the same sequence; a sequence has one scenario"
        _refuse(path, rows["scenario"] != first, "scenario", cause)
    _refuse(path, rows["time_s"].isna(), "time_s", "is empty")
    for name in pd.Index(numeric).intersection(rows.columns):
        _refuse(path, rows[name].abs() == math.inf, name, "is infinite")
    rows["frame_s"] = rows.groupby("sequence")["time_s"].transform(_frame_times)
    rows["has_box"] = rows[BOX_COLUMNS].notna().any(axis=1)
    for name in BOX_COLUMNS:
        _refuse(path, rows["has_box"] & rows[name].isna(), name, "is empty, but the row has a box")
    for name in ("l", "w", "h"):
        _refuse(path, rows[name] < 0, name, "is negative")
    if given := [name for name in POSE_COLUMNS if name in rows]:
        posed = rows[given].notna().any(axis=1)
        for name in dict.fromkeys(["receiver_x", "receiver_y", "receiver_yaw", *given]):
            if name not in rows:
                raise InputError(f"{path}: has the column {given[0]}, so it also needs {name}")
            _refuse(path, posed & rows[name].isna(), name, "is empty, but the row has a pose")
    return rows


def _frame_times(stamps_s: "pd.Series[float]") -> Floats:
    """(N,) the first time stamp of each row's frame, from those of one sequence's rows."""
    distinct_s, place = np.unique(stamps_s.to_numpy(), return_inverse=True)
    begins = np.diff(distinct_s, prepend=-np.inf) > _SAME_STAMP_S
    return np.asarray(distinct_s[begins][np.cumsum(begins) - 1][place])


def _refuse(path: Path, bad: "pd.Series[bool]", column: str, cause: str) -> None:
    if bad.any():
        raise InputError(f"{path}: line {bad.idxmax()}, column {column}: {cause}")


def _sensors_in(sequence: str) -> int:
    """The number of sensors in a name like RCooper's `106-105/seq-0`; 0 for any other name."""
    match = _RCOOPER_NAME.fullmatch(sequence)
    return match[1].count("-") + 1 if match else 0


def _described(path: Path) -> dict[str, str]:
    digest = {"sha256": file_sha256(path)} if path.is_file() else {}  # a pipe is read only once
    return {"file": path.name, **digest}


def _scenario(
    rows: pd.DataFrame, labels: pd.DataFrame, detections: Path, truth: Path
) -> RecordedScenario:
    """One scenario's rows of detections, with the labels of its sequences."""
    name, notes = rows["scenario"].iloc[0], []
    has_truth = rows["sequence"].isin(labels["sequence"].unique())
    if len(unlabelled := rows["sequence"][~has_truth].unique()):
        if not has_truth.any():
            raise InputError(
                f"{truth}: has none of the sequences of {detections}: it names "
                f"{labels['sequence'].iloc[0]!r}, where the detections name {unlabelled[0]!r}"
            )
        notes.append(
            f"{truth}: no truth for {len(unlabelled)} sequence(s) of the detections, such as "
            f"{unlabelled[0]!r}; they are not scored"
        )
    stated = rows[["by_volume", "level"]].dropna().drop_duplicates().itertuples(index=False)
    levels = [LevelKey(VOLUME if by_volume else THRESHOLD, value) for by_volume, value in stated]
    labels = labels[labels["sequence"].isin(rows["sequence"].unique())]
    labelled, recordings, counts = labels.groupby("sequence"), [], Counter[str]()
    for sequence, own in rows[has_truth].groupby("sequence", sort=False):
        times_s, results = _results(own, levels or [LevelKey(UNSTATED, 0)], detections)
        own_labels, place = labelled.get_group(sequence), f"sequence {sequence!r}"
        frames, linked = _sequence_truth(own_labels, own, f"{truth}: {place}")
        poses = _receiver_poses(times_s, [own_labels, own], f"{detections}: {place}")
        recordings.append(Recording(str(sequence), times_s, results, frames, poses))
        counts["filled"] += sum(found is _NOTHING for level in results.values() for found in level)
        counts["unseen"] += max(len(frames) - len(times_s), 0)
        counts["absent"] += box_checks.unlabelled_frames(recordings[-1])
        counts["linked"] += linked

    for kind, text in _WARNINGS.items():
        if counts[kind]:
            notes.append(text.format(count=counts[kind], detections=detections, truth=truth))
    if misfit := next(filter(box_checks.poses_misfit, recordings), None):
        notes.append(
            f"{truth}: with the receiver's poses, the vehicles of {misfit.name!r} move sideways; a "
            "pose must take the receiver's frame to the world, in metres and radians"
        )
    sensors = max(_sensors_in(recording.name) for recording in recordings)
    if "sensor_bytes" in rows:
        sensors = max(len(cell.split()) for cell in rows["sensor_bytes"].unique())
    codecs = sorted(set(rows["codec"].unique()) - {""}) if "codec" in rows else []
    if len(codecs) > 1:
        raise InputError(f"{detections}: scenario {name!r} mixes the codecs {', '.join(codecs)}")
    ageing_notes = []
    # RCooper's sensors stand still, and an export has the poses of any that do not.
    unposed = sum(recording.world_from_receiver is None for recording in recordings)
    if unposed and not sensors:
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
        sensors=sensors or None,
        benchmark=_truth_rules(labels, truth),
        named=name != _DEFAULT_SCENARIO,
        ageing_notes=tuple(ageing_notes),
        provenance={"linked_by_position": counts["linked"], "codec": min(codecs, default=None)},
    )
    conventions = box_checks.convention_warnings(AgedScenario(scenario))
    return replace(scenario, notes=(*notes, *(f"{detections}: {text}" for text in conventions)))


def _results(
    rows: pd.DataFrame, levels: list[LevelKey], path: Path
) -> tuple[list[float], dict[LevelKey, list[FrameResult]]]:
    """One sequence's times, and each level's result at each of them."""
    frames = _frames(rows)
    has_box, by_volume = rows["has_box"].to_numpy(), rows["by_volume"].to_numpy()
    boxes: Floats = rows[BOX_COLUMNS].to_numpy()
    scores, thresholds = rows["score"].to_numpy(), rows["threshold"].to_numpy()
    volumes, values = rows["volume_bytes"].to_numpy(), rows["level"].to_numpy()
    results: dict[LevelKey, list[FrameResult]] = {level: [] for level in levels}
    for level in levels:
        # A row that names no level has no box unless it is the only level, and holds for all.
        at_level = (values == level.value) & (by_volume == (level.kind == VOLUME))
        at_level |= np.isnan(values)
        for members in frames.values():
            own = members[at_level[members]]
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
            result = FrameResult(boxes[kept], scores[kept], thresholds[own[0]], volume_bytes)
            results[level].append(result)
    return list(frames), results


def _frames(rows: pd.DataFrame) -> dict[float, Ints]:
    """The positions of one sequence's rows, by their frame's time, in order."""
    frames: dict[Any, Any] = rows.groupby("frame_s").indices
    return {float(time_s): frames[time_s] for time_s in sorted(frames)}


def _receiver_poses(times_s: list[float], both: list[pd.DataFrame], place: str) -> Floats | None:
    """(F, 4, 4) world_from_receiver, interpolated between either file's poses; None with none."""
    posed = [rows[rows["receiver_x"].notna()] for rows in both if "receiver_x" in rows]
    if not any(map(len, posed)):
        return None
    known = pd.concat(posed).reindex(columns=["time_s", *POSE_COLUMNS]).groupby("time_s").first()
    known_s = known.index
    if times_s[0] < known_s[0] - SAME_FRAME_S or times_s[-1] > known_s[-1] + SAME_FRAME_S:
        raise InputError(
            f"{place} has frames from {times_s[0]:.3f} to {times_s[-1]:.3f} s, but the receiver's "
            f"poses only from {known_s[0]:.3f} to {known_s[-1]:.3f} s"
        )
    values = np.zeros((len(times_s), 6))
    for k, name in enumerate(POSE_COLUMNS):
        if len(given := known[name].dropna()):  # z, pitch and roll may be in one file, or in none
            values[:, k] = np.interp(times_s, given.index, given if k < 3 else np.unwrap(given))
    return from_zyx_radians(values)


def _sequence_truth(
    rows: pd.DataFrame, found: pd.DataFrame, place: str
) -> tuple[list[LabelledFrame], int]:
    """One sequence's frames, with ids that follow the vehicles, and how many were made up."""
    frames = _frames(rows)
    times_s = list(frames)
    poses = _receiver_poses(times_s, [rows, found], place)
    counts, boxes = rows["has_box"].to_numpy(), rows[BOX_COLUMNS].to_numpy()
    if poses is not None:
        boxes = np.where(counts[:, None], boxes, rows.reindex(columns=OUTSIDE_COLUMNS))
    labelled = ~np.isnan(boxes[:, 0])
    members = [own[labelled[own]] for own in frames.values()]
    ids, missing = np.array(rows["track_number"]), (rows["track_id"] == "").to_numpy()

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


def _truth_rules(rows: pd.DataFrame, path: Path) -> Benchmark | None:
    """The range tests that an exported scenario's rows state; None if they need none."""
    cells = rows.get(RULES_COLUMN, pd.Series([], dtype=str)).drop_duplicates()
    found = set()
    for line, cell in cells[cells != ""].items():
        place = f"{path}: line {line}, column {RULES_COLUMN}"
        try:
            fields = _UNUSED_RULES | json.loads(cell)
            found.add(rules := TypeAdapter(Benchmark).validate_python(fields))
        except (ValueError, TypeError, RecursionError):
            raise InputError(f"{place}: is not as `tamp export` writes it") from None
        if len(found) > 1 or len(rules.truth_range_m) != 6:
            raise InputError(f"{place}: a scenario must have one set of rules, with a whole range")
    if not found and "outside_x" in rows and rows["outside_x"].notna().any():
        raise InputError(
            f"{path}: has boxes outside the truth range, but no {RULES_COLUMN} to give that "
            "range; keep that column as `tamp export` writes it"
        )
    return found.pop() if found else None
