"""What the bird's-eye pictures of one frame show, apart from how it is drawn."""

from __future__ import annotations

from collections import abc
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.dataset import Dataset, Sequence
from tamp.data.geometry import bev_iou
from tamp.data.tracks import TrackedTruth
from tamp.perception.levels import Detections, Level
from tamp.report.figures.framing import Window, choose_window

if TYPE_CHECKING:
    from tamp.perception.detector import Detector

MATCH_IOU = 0.5
_FRAMES_COMPARED = 40
_SAME_TIME_S = 0.005


@dataclass(frozen=True, eq=False)
class Scene:
    """What all panels of one frame share. Positions are in the receiver's frame."""

    title: str
    sensors: tuple[str, ...]
    sensors_m: NDArray[np.float64]  # (S, 3)
    points: list[NDArray[np.float32]]  # per sensor, (N, 4)
    window: Window
    range_m: tuple[float, ...] | None  # the detector's, which its map of cells spans


@dataclass(frozen=True, eq=False)
class Panel:
    """One picture."""

    scene: Scene
    title: str
    caption: str
    truth: NDArray[np.float64]  # (N, 7)
    found: NDArray[np.bool_]  # (N,)
    detections: NDArray[np.float64] | None = None  # (M, 7)
    correct: NDArray[np.bool_] | None = None  # (M,)
    sent: NDArray[np.bool_] | None = None  # (sensor, y, x)


@dataclass(frozen=True)
class FrameViews:
    by_volume: list[Panel]  # one per level, at age 0
    by_age: list[Panel]  # one per age that the sequence can serve, at the level that sends most


def busy_frame(
    dataset: Dataset,
    *,
    scenario: str | None = None,
    aoi_s: abc.Sequence[float] = (0.0,),
    labels: str = "earlier",
) -> tuple[Sequence, int]:
    """A frame with much traffic, among those that can serve most of these ages."""
    sign = _direction(labels)
    served = [
        (sum(_spans(sequence, frame.time_s + sign * age_s) for age_s in aoi_s), sequence, index)
        for sequence in dataset.sequences
        if scenario in (None, sequence.scenario)
        for index, frame in enumerate(sequence.frames)
    ]
    if not served:
        raise InputError(f"{dataset.root}: no scenario {scenario!r}")
    most = max(ages for ages, _, _ in served)
    options = [(sequence, index) for ages, sequence, index in served if ages == most]

    def traffic(option: tuple[Sequence, int]) -> int:
        try:
            return len(option[0].frames[option[1]].load_truth().boxes)
        except InputError:  # a run may have skipped this frame, and so may its picture
            return -1

    return max(options[:: max(1, len(options) // _FRAMES_COMPARED)], key=traffic)


def view_frame(
    sequence: Sequence,
    index: int,
    detector: Detector | None = None,
    *,
    levels: abc.Sequence[Level] = (Level(threshold=0.0),),
    aoi_s: abc.Sequence[float] = (0.0,),
    labels: str = "earlier",
    synthetic: bool = False,
    width_m: float | None = None,
) -> FrameViews:
    """Run the detector on one frame and set its results against the truth at each age."""
    frame = sequence.frames[index]
    points = frame.load_points()
    fresh = frame.load_truth().boxes
    sensors_m = frame.receiver_from_sensor()[:, :3, 3]
    scene = Scene(
        title=f"{sequence.name}, frame {index}{' (synthetic)' if synthetic else ''}",
        sensors=sequence.sensors,
        sensors_m=sensors_m,
        points=points,
        window=choose_window(fresh, sensors_m[:, :2], width_m),
        range_m=tuple(detector.config.range_m) if detector else None,
    )
    results = detector.detect(detector.prepare(points), levels) if detector else []
    fullest = max(results, key=lambda result: result.volume_bytes, default=None)
    by_volume = [
        _panel(scene, _volume_title(result), fresh, result, _sent_cells(result))
        for result in results
    ] or [_panel(scene, "Points and truth", fresh, None, None)]

    by_age = []
    sign = _direction(labels)
    for age_s in aoi_s:
        truth = _truth_at(sequence, frame.time_s + sign * age_s) if age_s else fresh
        if truth is not None:
            by_age.append(_panel(scene, f"Age {age_s:g} s", truth, fullest, None))
    return FrameViews(by_volume, by_age)


def with_age(volume: Panel, age: Panel) -> Panel:
    """The first panel's cells and detections against the second one's truth."""
    title = age.title if volume.sent is None else f"{volume.title}, {age.title.lower()}"
    return _scored(volume.scene, title, age.truth, volume.detections, volume.sent)


def _direction(labels: str) -> int:
    if labels not in ("earlier", "later"):
        raise InputError(f"labels {labels!r}: must be earlier or later")
    return -1 if labels == "earlier" else 1


def _spans(sequence: Sequence, time_s: float) -> bool:
    first, last = sequence.frames[0], sequence.frames[-1]
    return first.time_s - _SAME_TIME_S <= time_s <= last.time_s + _SAME_TIME_S


def _truth_at(sequence: Sequence, time_s: float) -> NDArray[np.float64] | None:
    """As the AP table has it. Velocities and the usual frame gap come from the whole sequence."""
    times_s, truths = [], []
    for frame in sequence.frames:
        try:
            truths.append(frame.load_truth())
            times_s.append(frame.time_s)
        except InputError:
            if abs(frame.time_s - time_s) < 1:
                raise
    boxes, track_ids = [truth.boxes for truth in truths], [truth.track_ids for truth in truths]
    return TrackedTruth(times_s, boxes, track_ids).at(time_s)


def _sent_cells(result: Detections) -> NDArray[np.bool_]:
    # An `ego` receiver's own mask is full, but nothing of it is sent.
    return np.asarray(result.masks & (np.array(result.sensor_bytes) > 0)[:, None, None])


def _volume_title(result: Detections) -> str:
    if not result.volume_bytes:
        return "Nothing sent"
    volume_mb = result.volume_bytes / BYTES_PER_MEGABIT
    return f"{volume_mb:,.0f} Mb sent" if volume_mb >= 100 else f"{volume_mb:.3g} Mb sent"


def _panel(
    scene: Scene,
    title: str,
    truth: NDArray[np.float64],
    result: Detections | None,
    sent: NDArray[np.bool_] | None,
) -> Panel:
    return _scored(scene, title, truth, result.boxes if result else None, sent)


def _scored(
    scene: Scene,
    title: str,
    truth: NDArray[np.float64],
    detections: NDArray[np.float64] | None,
    sent: NDArray[np.bool_] | None,
) -> Panel:
    found = np.zeros(len(truth), bool)
    if detections is None:
        return Panel(scene, title, f"{len(truth)} true boxes", truth, found)
    correct = np.zeros(len(detections), bool)
    for place, overlaps in enumerate(bev_iou(detections, truth)):  # best score first
        free = np.where(found, 0, overlaps)
        if free.max(initial=0) >= MATCH_IOU:
            found[free.argmax()] = correct[place] = True
    caption = f"{found.sum()} of {len(truth)} found, {(~correct).sum()} false"
    return Panel(scene, title, caption, truth, found, detections, correct, sent)
