"""The ground truth in a box file as tracks, and the poses of its receiver."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp.data.benchmarks import Benchmark
from tamp.data.linking import ids_are_tracks, link_by_position
from tamp.data.poses import from_zyx_radians
from tamp.data.tracks import SAME_FRAME_S
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation.box_rows import (
    BOX_COLUMNS,
    OUTSIDE_COLUMNS,
    POSE_COLUMNS,
    RULES_COLUMN,
    rows_by_frame,
    split_frames,
)
from tamp.perception.evaluation.recordings import LabelledFrame

_UNUSED_RULES = {
    "name": "",
    "communication_range_m": 0,
    "max_extent_m": None,
    "box_z_range_m": None,
}


class SequenceTruth(NamedTuple):
    """One sequence of a truth file."""

    frames: list[LabelledFrame]
    linked: int  # boxes whose ids were missing or no track ids, and were linked by position


def receiver_poses(times_s: list[float], both: list[pd.DataFrame], place: str) -> Floats | None:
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
    values = known.reindex(columns=POSE_COLUMNS, fill_value=0.0).to_numpy()
    columns = [*values[:, :3].T, *np.unwrap(values[:, 3:].T)]
    return from_zyx_radians(np.array([np.interp(times_s, known_s, pose) for pose in columns]).T)


def sequence_truth(rows: pd.DataFrame, detections: pd.DataFrame, place: str) -> SequenceTruth:
    """Make frames of one sequence's rows, with ids that follow the vehicles."""
    times_s, frames = split_frames(rows)
    poses = receiver_poses(times_s, [rows, detections], place)
    counts, boxes = rows["has_box"].to_numpy(), rows[BOX_COLUMNS].to_numpy()
    if poses is not None:
        boxes = np.where(counts[:, None], boxes, rows.reindex(columns=OUTSIDE_COLUMNS).to_numpy())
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
    return SequenceTruth(truth, int((missing & counts).sum()) if len(times_s) > 1 else 0)


def rules_cell(benchmark: Benchmark) -> str:
    """Write the range tests for `truth_rules` to read. It is short, as every row repeats it."""
    names = ["on_vehicle", "truth_range_m", "truth_corners", "truth_in_sensor_frame"]
    if benchmark.truth_crop != "none":
        names += ["truth_crop", "point_range_m"]
    rules = {name: getattr(benchmark, name) for name in names}
    stated = {k: value for k, value in rules.items() if value != getattr(Benchmark, k, None)}
    return json.dumps(stated, separators=(",", ":"))


def truth_rules(sequences: list[pd.DataFrame], path: Path) -> Benchmark | None:
    """The range tests that an exported truth was made with.

    Args:
        sequences: The rows of one scenario's sequences.
        path: The file.

    Returns:
        The rules; None if it states none, and has no boxes that need them.
    """
    stated = [rows[RULES_COLUMN] for rows in sequences if RULES_COLUMN in rows]
    cells = pd.concat(stated or [pd.Series([], dtype=str)]).drop_duplicates()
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
    if not found and any(rows.get("outside_x", pd.Series()).notna().any() for rows in sequences):
        raise InputError(
            f"{path}: has boxes outside the truth range, but no {RULES_COLUMN} to give that "
            "range; keep that column as `tamp export` writes it"
        )
    return found.pop() if found else None


def _numbers(ids: "pd.Series[str]") -> Ints:
    """Ids are any text. Small whole numbers keep their value, which can betray row numbers."""
    codes, spellings = pd.factorize(ids)
    small = spellings.str.fullmatch(r"0|[1-9][0-9]{0,8}")
    numbers = -1 - np.arange(len(spellings))
    numbers[small] = spellings[small].astype(np.int64)
    return np.asarray(numbers[codes], dtype=np.int64)
