"""Signs that a box file means something else than it is read as. Nothing is corrected."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from tamp._arrays import Floats
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S, usual_spacing
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation.box_rows import (
    BOX_COLUMNS,
    POSE_COLUMNS,
    RULES_COLUMN,
    rows_by_frame,
    split_frames,
)
from tamp.perception.evaluation.recordings import LabelledFrame, Recording

_SUSPECT_SHARE = 0.05  # of the boxes
_SIDEWAYS_M_S = 0.5
_ROAD_SPREAD_M, _STEEPEST_ROAD = 1.5, 0.6  # a standard deviation, and the sine of a slope
_SWEEP_S, _SAME_VEHICLE_M, _FASTEST_M_S = 0.09, 1.0, 40.0  # a LiDAR takes 0.1 s a sweep


def file_warnings(rows: pd.DataFrame) -> Iterator[str]:
    """Check the rows of one file, as `read_detections` or `read_truth` gives them."""
    boxes = rows[rows["has_box"]]
    for name in ("yaw", *POSE_COLUMNS[3:]):
        if name in rows and (rows[name].abs() > 2.1 * math.pi).sum() > _SUSPECT_SHARE * len(boxes):
            yield (
                f"{name} reaches {rows[name].abs().max():g}; it is read as radians, not "
                f"degrees, unless its header is {name}_deg"
            )
    length_m, width_m, height_m = boxes[["l", "w", "h"]].median()
    if 1.3 * length_m < width_m or (1.3 * length_m < height_m and height_m > 3):
        yield (
            f"its usual box has l, w, h = {length_m:.3g}, {width_m:.3g}, {height_m:.3g} m, "
            "which is no vehicle's size; l must be the length, along yaw"
        )
    if len(boxes) and _spread_along_z(boxes):
        yield (
            "the boxes spread along z, as in a camera's axes, and AP sees only x and y. Give z "
            "upward: from a camera's axes, write z, -x, -y as x, y, z, and -yaw - π/2 as yaw"
        )
    if "receiver_x" in rows and RULES_COLUMN not in rows and _poses_in_degrees(rows):
        yield (
            "receiver_x and receiver_y look like longitude and latitude in degrees, but are read "
            "as metres, so the receiver seems to stand still; project them first, as to UTM"
        )
    if any(
        _stamped_by_box(own) for _, own in boxes[["time_s", "x", "y"]].groupby(boxes["sequence"])
    ):
        yield (
            "the boxes of one sweep seem to have time stamps of their own, but each time_s is "
            "read as a whole frame; give all boxes of a frame the same time stamp"
        )
    frame = ["sequence", "time_s", *rows.columns.intersection(["level", "by_volume"])]
    alike = boxes[boxes.duplicated(["time_s", "x"], keep=False)]  # a quick first sieve
    if (repeats := alike.duplicated([*frame, *BOX_COLUMNS])).any():
        yield (
            f"{repeats.sum()} rows repeat an earlier box of their frame, first at line "
            f"{repeats.idxmax()}. Each counts again, which lowers AP; remove the repeated rows"
        )
    if "track_id" in rows and "level" not in rows:
        repeats = boxes.duplicated([*frame, "track_id"]) & (boxes["track_id"] != "")
        if repeats.sum() > _SUSPECT_SHARE * len(boxes):
            yield (
                f"{repeats.sum()} boxes repeat a track_id within their frame, first at "
                f"line {repeats.idxmax()}; has a spreadsheet rounded time_s?"
            )


def _spread_along_z(boxes: pd.DataFrame) -> bool:
    """Whether the line or plane in which the centres lie is too steep for a road."""
    centres = boxes[["x", "y", "z"]]
    offsets_m = (centres - centres.groupby(boxes["sequence"]).transform("mean")).to_numpy()
    if not np.isfinite(covariance := offsets_m.T @ offsets_m / len(offsets_m)).all():
        return False
    variances, axes = np.linalg.eigh(covariance)
    return bool(np.linalg.norm(axes[2, 1:][variances[1:] > _ROAD_SPREAD_M**2]) > _STEEPEST_ROAD)


def _poses_in_degrees(rows: pd.DataFrame) -> bool:
    """Whether the receiver creeps on by under a millimetre a frame, at a place on the globe."""
    posed = rows.dropna(subset="receiver_x").drop_duplicates(["sequence", "time_s"])
    places = posed.sort_values("time_s").groupby("sequence")[POSE_COLUMNS[:2]]
    step, travel = places.diff().abs().max(axis=None), (places.max() - places.min()).max(axis=None)
    on_globe = 0.1 < posed[POSE_COLUMNS[:2]].abs().max(axis=None) <= 180
    return bool(on_globe and step < 1e-3 and travel > max(1.9 * step, 1e-5))


def _stamped_by_box(boxes: pd.DataFrame) -> bool:
    """Whether frames last long, or follow each other within a sweep and show other vehicles."""
    stamps_s, places_m = boxes["time_s"].to_numpy(), boxes[["x", "y"]].to_numpy()
    times_s, frames = split_frames(boxes)
    if np.mean(stamps_s - np.take(times_s, frames) > SAME_FRAME_S) > _SUSPECT_SHARE:
        return True
    gaps_s = np.diff(times_s)
    if 4 * len(quick := np.flatnonzero(gaps_s < _SWEEP_S)) <= len(gaps_s):
        return False
    members, continued = list(rows_by_frame(frames, len(times_s))), []
    for frame in quick[:: 1 + len(quick) // 100]:
        offsets_m = places_m[members[frame][:100], None] - places_m[members[frame + 1]]
        reach_m = _SAME_VEHICLE_M + _FASTEST_M_S * gaps_s[frame]
        continued.append(np.linalg.norm(offsets_m, axis=2).min() < reach_m)
    return continued.count(False) > max(len(continued) / 2, 2)


def unlabelled_frames(recording: Recording) -> int:
    """Count the frames of detections beyond the ground truth's ends, or in its long gaps."""
    labelled_s = np.array([frame.time_s for frame in recording.truth])
    spacing_s = usual_spacing([labelled_s if len(labelled_s) > 1 else recording.times_s])
    edges_s = np.concatenate([[-np.inf], labelled_s, [np.inf]])
    after = np.searchsorted(edges_s, recording.times_s)
    since_s, until_s = recording.times_s - edges_s[after - 1], edges_s[after] - recording.times_s
    apart = np.minimum(since_s, until_s) > 0.9 * spacing_s  # sparser labels may end a little early
    return int((apart & (since_s + until_s > LONGEST_GAP_SPACINGS * spacing_s)).sum())


def poses_misfit(frames: list[LabelledFrame]) -> bool:
    """Check poses against the labels: on the ground, vehicles do not move sideways."""
    in_world, as_seen = [np.empty(0)], [np.empty(0)]
    for before, now in pairwise(frames):
        if before.world is not None and now.world is not None:
            gap_s = now.time_s - before.time_s
            in_world.append(_sideways_m(before.world, now.world) / gap_s)
            as_seen.append(_sideways_m(before, now) / gap_s)
    world_m_s, seen_m_s = np.concatenate(in_world), np.concatenate(as_seen)
    return len(seen_m_s) > 0 and bool(np.median(world_m_s) > np.median(seen_m_s) + _SIDEWAYS_M_S)


def _sideways_m(before: LabelledFrame | WorldTruth, now: LabelledFrame | WorldTruth) -> Floats:
    old, new = np.nonzero(before.track_ids[:, None] == now.track_ids)
    dx, dy = (now.boxes[new, :2] - before.boxes[old, :2]).T
    return np.asarray(abs(dy * np.cos(before.boxes[old, 6]) - dx * np.sin(before.boxes[old, 6])))
