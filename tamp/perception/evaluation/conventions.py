"""Other toolboxes' ways to write a box, tried on detections to see whether one fits better.

A wrong convention seldom gives an AP of 0: mirrored headings still match on a straight road. So
boxes are paired with true boxes by their centres, and each part of them is then compared in turn.
"""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from tamp._arrays import Floats, Ints
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Labels

_MOST_FRAMES, _MOST_BOXES = 100, 50  # the best of each frame
_NEAR_M, _SAME_VEHICLE_M = 1.0, 3.0  # between centres
_SIZE_RATIO, _HEIGHT_RATIO = 1.35, 1.8  # beyond which usual sizes differ
_LEAST_GAIN_DEG, _LEAST_GAIN_M, _GAIN_OVER_LOSS = 1.0, 0.1, 3.0  # over all pairs

_UNITS = {"metres": 1.0, "centimetres": 0.01, "millimetres": 0.001, "feet": 0.3048}
_AXES = {  # what to read as x and y: two columns, and their signs
    "x, y": ((0, 1), (1, 1)),
    "x, -y (mirrored, as between CARLA's left-handed axes and right-handed ones)": (
        (0, 1),
        (1, -1),
    ),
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


def convention_warnings(scenario: RecordedScenario) -> Iterator[str]:
    """Compare a sample of the detections with the ground truth. Nothing is corrected."""
    frames = _sample(scenario)
    if not frames:
        return
    frames, warning = _best_axes(frames)
    found, truth = _pairs(frames, _SAME_VEHICLE_M)
    if not (paired := len(found) > 0):
        found, truth = (np.concatenate(side) for side in zip(*frames, strict=True))
    size_warning = _size_warning(found, truth, paired)
    warnings = [warning, size_warning]
    if paired:
        heading_warning = _heading_warning(found, truth)
        if heading_warning and size_warning:
            heading_warning = f"with those sizes, {heading_warning}"
        warnings += [heading_warning, *_off_centre(found, truth)]
    yield from (f"{text}. They are scored as written" for text in warnings if text)


def _sample(scenario: RecordedScenario) -> _Frames:
    aged, level = AgedScenario(scenario, Labels.LATER), scenario.fullest_level
    everything = [
        (index, time_s, result)
        for index, recording in sorted(
            enumerate(scenario.recordings), key=lambda pair: pair[1].name
        )
        for time_s, result in zip(recording.times_s, recording.results[level], strict=True)
        if len(result.scores)
    ]
    frames = []
    for index, time_s, result in everything[:: 1 + len(everything) // _MOST_FRAMES]:
        if (truth := aged.truth_at(index, time_s, 0)) is not None and len(truth):
            frames.append((result.boxes[np.argsort(-result.scores)[:_MOST_BOXES]], truth))
    return frames


def _nearest(found_m: Floats, truth: Floats, within_m: float) -> tuple[Ints, Ints]:
    """The rows of detections and of true boxes that are each other's nearest."""
    apart_m = np.hypot(found_m[:, :1] - truth[:, 0], found_m[:, 1:2] - truth[:, 1])
    nearest, rows = apart_m.argmin(axis=1), np.arange(len(found_m))
    kept = (apart_m.argmin(axis=0)[nearest] == rows) & (apart_m[rows, nearest] < within_m)
    return rows[kept], nearest[kept]


def _pairs(frames: _Frames, within_m: float) -> tuple[Floats, Floats]:
    rows = [_nearest(found, truth, within_m) for found, truth in frames]
    found, truth = (
        np.concatenate([frame[side][own[side]] for frame, own in zip(frames, rows, strict=True)])
        for side in (0, 1)
    )
    return found, truth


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
    sizes_m = found[:, 3:6][:, order] * scale
    if misfit(readings[0]).max() < 1:  # width and height are alike, so only pairs can tell
        errors_m = (abs(read - truth[:, 3:6]).sum(axis=1) for read in (sizes_m, found[:, 3:6]))
        if not (paired and _clearly_less(next(errors_m), next(errors_m), _LEAST_GAIN_M)):
            return ""
    warning = (
        f"the boxes' usual sizes differ from the truth's: l, w, h are {_listed(usual_m)} m, "
        f"against {_listed(true_m)} m"
    )
    if misfit(best).max() >= 1:
        return warning
    if order != [0, 1, 2]:
        warning += (
            f"; they seem to be in the order {', '.join('lwh'[k] for k in np.argsort(order))}"
        )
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
    low, ahead_m, high = np.percentile(
        abs(dx * np.cos(truth[:, 6]) + dy * np.sin(truth[:, 6])), [25, 50, 75]
    )
    if len(found) > 3 and ahead_m > max(length_m / 5, 2 * (high - low)):
        yield (
            f"the boxes usually lie {ahead_m:.2f} m ahead of or behind the true centres, as if "
            "x and y gave an axle or a bumper, or time_s were shifted"
        )


def _listed(sizes_m: Floats) -> str:
    return ", ".join(f"{size_m:.3g}" for size_m in sizes_m)
