"""Signs that box files mean something else than they are read as. Nothing is corrected.

Another toolbox's convention seldom gives an AP of 0: mirrored headings still match on a straight
road. So boxes are paired with true ones by their centres, and each part is then compared in turn.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise, permutations

import numpy as np
import pandas as pd

from tamp._arrays import Floats
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S, usual_spacing
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation.recordings import AgedScenario, LabelledFrame, Recording

_SUSPECT_SHARE = 0.05  # of the boxes
_SIDEWAYS_M_S = 0.5
_ROAD_SPREAD_M, _STEEPEST_ROAD = 1.5, 0.6  # a standard deviation, and the sine of a slope
_SWEEP_S, _FASTEST_M_S = 0.09, 40.0  # a LiDAR takes 0.1 s a sweep
_MOST_FRAMES, _MOST_BOXES = 100, 50  # the best of each frame
_NEAR_M, _SAME_VEHICLE_M = 1.0, 3.0  # between centres
_SIZE_RATIO, _HEIGHT_RATIO = 1.35, 1.8  # beyond which usual sizes differ
_LEAST_GAIN_DEG, _LEAST_GAIN_M, _GAIN_OVER_LOSS = 1.0, 0.1, 3.0  # over all pairs

_UNITS = {"metres": 1.0, "centimetres": 0.01, "millimetres": 0.001, "feet": 0.3048}
_AXES = {  # what to read as x and y: two columns, and their signs
    "x, y": ((0, 1), (1, 1)),
    "x, -y (mirrored, as between CARLA's axes and right-handed ones)": ((0, 1), (1, -1)),
    "-x, y (mirrored)": ((0, 1), (-1, 1)),
    "y, x (swapped)": ((1, 0), (1, 1)),
    "-y, -x (mirrored)": ((1, 0), (-1, -1)),
    "-x, -y (turned by 180°)": ((0, 1), (-1, -1)),
    "y, -x (y points forward, as in nuScenes)": ((1, 0), (1, -1)),
    "-y, x (turned by 90°)": ((1, 0), (-1, 1)),
    "z, -x (a camera's axes, as in KITTI's labels)": ((2, 0), (1, -1)),
}
_HEADINGS: dict[str, Callable[[Floats], Floats]] = {  # a half turn makes no difference
    "yaw": lambda yaw: yaw,
    "-yaw (clockwise)": lambda yaw: -yaw,
    "yaw ± π/2 (measured from the y axis)": lambda yaw: yaw + np.pi / 2,
    "-yaw - π/2 (as in KITTI and older toolboxes)": lambda yaw: -yaw - np.pi / 2,
}

_Frames = list[tuple[Floats, Floats]]  # detections, and their truth


def file_warnings(rows: pd.DataFrame) -> Iterator[str]:
    """Check the rows of one file, as `box_files` has read them."""
    boxes = rows[rows["has_box"]]
    for name in ("yaw", "receiver_yaw", "receiver_pitch", "receiver_roll"):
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
    if "receiver_x" in rows and "truth_rules" not in rows and _poses_in_degrees(rows):
        yield (
            "receiver_x and receiver_y look like longitude and latitude in degrees, but are read "
            "as metres, so the receiver seems to stand still; project them first, as to UTM"
        )
    if any(_stamped_by_box(own) for _, own in boxes.groupby("sequence")):
        yield (
            "the boxes of one sweep seem to have time stamps of their own, but each time_s is "
            "read as a whole frame; give all boxes of a frame the same time stamp"
        )
    frame = ["sequence", "time_s", *rows.columns.intersection(["level", "by_volume"])]
    alike = boxes[boxes.duplicated(["time_s", "x"], keep=False)]  # a quick first sieve
    if (repeats := alike.duplicated([*frame, "x", "y", "z", "l", "w", "h", "yaw"])).any():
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
    places = posed.sort_values("time_s").groupby("sequence")[["receiver_x", "receiver_y"]]
    sizes = places.diff(), places.max() - places.min(), posed[["receiver_x", "receiver_y"]]
    step, travel, largest = (size.abs().fillna(0).to_numpy().max(initial=0) for size in sizes)
    return bool(0.1 < largest <= 180 and step < 1e-3 and travel > max(1.9 * step, 1e-5))


def _stamped_by_box(boxes: pd.DataFrame) -> bool:
    """Whether frames last long, or follow each other within a sweep and show other vehicles."""
    places_m = boxes[["x", "y"]].to_numpy()
    times_s, frames = np.unique(boxes["frame_s"], return_inverse=True)
    if (boxes["time_s"] - boxes["frame_s"] > SAME_FRAME_S).mean() > _SUSPECT_SHARE:
        return True
    gaps_s = np.diff(times_s)
    if 4 * len(quick := np.flatnonzero(gaps_s < _SWEEP_S)) <= len(gaps_s):
        return False
    continued = []
    for frame in quick[:: 1 + len(quick) // 100]:
        offsets_m = places_m[frames == frame][:100, None] - places_m[frames == frame + 1]
        reach_m = _NEAR_M + _FASTEST_M_S * gaps_s[frame]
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


def poses_misfit(recording: Recording) -> bool:
    """Check poses against the labels: on the ground, vehicles do not move sideways."""
    in_world, as_seen = [np.empty(0)], [np.empty(0)]
    for before, now in pairwise(recording.truth):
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


def convention_warnings(aged: AgedScenario) -> Iterator[str]:
    """Compare a sample of the detections with the ground truth. Nothing is corrected."""
    frames = _sample(aged)
    if not frames:
        return
    frames, warning = _best_axes(frames)
    pairs = [_nearest(found, truth, _SAME_VEHICLE_M) for found, truth in frames]
    paired = any(len(found) for found, _ in pairs)
    found, truth = map(np.concatenate, zip(*(pairs if paired else frames), strict=True))
    size_warning = _size_warning(found, truth, paired)
    warnings = [warning, size_warning]
    if paired:
        heading_warning = _heading_warning(found, truth)
        if heading_warning and size_warning:
            heading_warning = f"with those sizes, {heading_warning}"
        warnings += [heading_warning, *_off_centre(found, truth)]
    yield from (f"{text}. They are scored as written" for text in warnings if text)


def _sample(aged: AgedScenario) -> _Frames:
    level = aged.scenario.fullest_level
    by_name = sorted(enumerate(aged.scenario.recordings), key=lambda pair: pair[1].name)
    everything = [
        (index, time_s, result)
        for index, recording in by_name
        for time_s, result in zip(recording.times_s, recording.results[level], strict=True)
        if len(result.scores)
    ]
    frames = []
    for index, time_s, result in everything[:: 1 + len(everything) // _MOST_FRAMES]:
        if (truth := aged.truth_at(index, time_s, 0)) is not None and len(truth):
            frames.append((result.boxes[np.argsort(-result.scores)[:_MOST_BOXES]], truth))
    return frames


def _nearest(found_m: Floats, truth: Floats, within_m: float) -> tuple[Floats, Floats]:
    """The detections and the true boxes that are each other's nearest."""
    apart_m = np.hypot(found_m[:, :1] - truth[:, 0], found_m[:, 1:2] - truth[:, 1])
    nearest, rows = apart_m.argmin(axis=1), np.arange(len(found_m))
    kept = (apart_m.argmin(axis=0)[nearest] == rows) & (apart_m[rows, nearest] < within_m)
    return found_m[kept], truth[nearest[kept]]


def _best_axes(frames: _Frames) -> tuple[_Frames, str]:
    def read_as(axes: str, unit: str) -> _Frames:
        columns, signs = _AXES[axes]
        scale = np.append(np.full(6, _UNITS[unit]), 1.0)
        return [
            (np.column_stack([found[:, columns] * signs, found[:, 2:]]) * scale, truth)
            for found, truth in frames
        ]

    def near(reading: _Frames) -> int:
        return sum(len(_nearest(found, truth, _NEAR_M)[0]) for found, truth in reading)

    written, possible = near(frames), sum(min(map(len, frame)) for frame in frames)
    if 2 * written > possible:
        return frames, ""
    counts = {(axes, unit): near(read_as(axes, unit)) for unit in _UNITS for axes in _AXES}
    axes, unit = best = max(counts, key=counts.__getitem__)
    if counts[best] < max(2 * written + 2, possible / 5):
        return frames, ""
    changes = [] if axes == "x, y" else [f"x, y read as {axes}"]
    if unit != "metres":
        changes.append(f"lengths in {unit}")
    return read_as(*best), (
        f"the boxes would match much better with {' and '.join(changes)}: {counts[best]} of "
        f"{possible} sampled then lie within {_NEAR_M:g} m of a true box, against {written}"
    )


def _size_warning(found: Floats, truth: Floats, paired: bool) -> str:
    usual_m, true_m = (np.median(boxes[:, 3:6], axis=0) + 1e-9 for boxes in (found, truth))
    limits = np.log([_SIZE_RATIO, _SIZE_RATIO, _HEIGHT_RATIO])

    def misfit(reading: tuple[list[int], float]) -> Floats:
        return np.asarray(abs(np.log(usual_m[reading[0]] * reading[1] / true_m)) / limits)

    readings = [(list(order), scale) for scale in (1, 2, 0.5) for order in permutations(range(3))]
    order, scale = best = min(readings, key=lambda reading: misfit(reading).sum())
    if misfit(readings[0]).max() < 1:  # width and height are alike, so only pairs can tell
        sizes_m = found[:, 3:6][:, order] * scale, found[:, 3:6]  # as best read, and as written
        errors_m = [abs(read - truth[:, 3:6]).sum(axis=1) for read in sizes_m if paired]
        if not (paired and _clearly_less(errors_m[0], errors_m[1], _LEAST_GAIN_M)):
            return ""
    ours, theirs = (", ".join(f"{size:.3g}" for size in sizes) for sizes in (usual_m, true_m))
    warning = f"the boxes' usual sizes differ: l, w, h are {ours} m, and the true ones {theirs} m"
    if misfit(best).max() >= 1:
        return warning
    if order != [0, 1, 2]:
        written = ", ".join("lwh"[k] for k in np.argsort(order))
        warning += f"; they seem to be in the order {written}"
    if scale != 1:
        warning += "; one file seems to have half sizes, like OpenCOOD's `extent`"
    return warning


def _heading_warning(found: Floats, truth: Floats) -> str:
    yaw = found[:, 6]
    readings = {name: turn(yaw) for name, turn in _HEADINGS.items()}

    def error_deg(turned: Floats) -> Floats:
        return np.asarray(abs((np.degrees(turned - truth[:, 6]) + 90) % 180 - 90))

    for name, turn in _HEADINGS.items():
        # Radians read as degrees are all near 0, which can beat a poor detector on a straight road.
        in_degrees, constant = turn(np.radians(yaw)), turn(np.zeros_like(yaw))
        if 2 * error_deg(in_degrees).mean() < error_deg(constant).mean() or abs(yaw).max() > 7:
            readings[f"{name} in degrees"] = in_degrees
    errors_deg = {name: error_deg(turned) for name, turned in readings.items()}
    best = min(errors_deg, key=lambda name: errors_deg[name].mean().round(3))
    if not _clearly_less(errors_deg[best], errors_deg["yaw"], _LEAST_GAIN_DEG):
        return ""
    return (
        f"the boxes would match much better under another heading convention, {best}: they are "
        f"then {errors_deg[best].mean():.1f}° off the truth on average, against "
        f"{errors_deg['yaw'].mean():.1f}°"
    )


def _clearly_less(errors: Floats, as_written: Floats, least: float) -> bool:
    """Whether paired errors fall by this much on average, and seldom rise."""
    change = as_written - errors
    gain, loss = change[change > 0].sum(), -change[change < 0].sum()
    return bool(change.mean() >= least and gain > _GAIN_OVER_LOSS * loss)


def _off_centre(found: Floats, truth: Floats) -> Iterator[str]:
    dx, dy, dz = (found[:, :3] - truth[:, :3]).T
    length_m, height_m = np.median(truth[:, [3, 5]], axis=0)
    low, rise_m, high = np.percentile(dz, [25, 50, 75])
    if max(abs(abs(rise_m) - height_m / 2), (high - low) / 2) < height_m / 6:
        yield (
            f"the boxes' z is usually {rise_m:+.2f} m from the truth's, half a height: one file "
            "seems to give the bottom of a box, not its centre, which bird's-eye AP does not mind"
        )
    along_m = dx * np.cos(truth[:, 6]) + dy * np.sin(truth[:, 6])
    low, ahead_m, high = np.percentile(abs(along_m), [25, 50, 75])
    if len(found) > 3 and ahead_m > max(length_m / 5, 2 * (high - low)):
        yield (
            f"the boxes usually lie {ahead_m:.2f} m ahead of or behind the true centres, as if "
            "x and y gave an axle or a bumper, or time_s were shifted"
        )
