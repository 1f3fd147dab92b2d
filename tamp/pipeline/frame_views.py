"""Choose a frame, detect in it, and match the result against the ground truth of each age."""

from collections import abc
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tamp._arrays import Bools, Floats
from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.dataset import Dataset, Sequence
from tamp.data.tracks import SAME_FRAME_S, usual_spacing
from tamp.perception.evaluation.ageing import truth_at_ages
from tamp.perception.evaluation.ap import match_frame
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Labels
from tamp.perception.evaluation.tracking import Tracker
from tamp.perception.levels import Detections, Level
from tamp.pipeline.settings import ViewSettings
from tamp.report.figures.framing import choose_window
from tamp.report.outcome import megabits, synthetic_mark
from tamp.report.panels import MATCH_IOU, Backdrop, FrameViews, Panel

if TYPE_CHECKING:
    from tamp.perception.runs.job import FrameDetector
    from tamp.perception.runs.reading import Load

_FRAMES_COMPARED = 40
_REPORT_AGE_S = 0.3  # a car in town has moved its own length
_FRAMES_BEFORE = 3  # which give the tracker its speeds


def choose_frame(dataset: Dataset, settings: ViewSettings) -> tuple[Sequence, int]:
    """Find the frame that the settings name, or a busy one that can serve most of their ages."""
    named = [own for own in dataset.sequences if settings.sequence in (None, own.name)]
    if not named:
        near = suggestion(settings.sequence or "", (own.name for own in dataset.sequences))
        raise InputError(f"{dataset.root}: no sequence {settings.sequence!r}{near}")
    if settings.frame is None:
        return busy_frame(named, settings.labels.sign * np.array(settings.aoi_s))
    if not 0 <= settings.frame < len(named[0].frames):
        raise InputError(
            f"{named[0].name}: no frame {settings.frame}; it has 0 to {len(named[0].frames) - 1}"
        )
    return named[0], settings.frame


def busy_frame(sequences: abc.Sequence[Sequence], offsets_s: Floats) -> tuple[Sequence, int]:
    """A frame with much traffic, whose sequence spans most of the (A,) `offsets_s` from it."""
    served = []
    for sequence in sequences:
        times_s = np.array([frame.time_s for frame in sequence.frames])
        wanted_s = times_s[:, None] + offsets_s
        inside = (times_s[0] - SAME_FRAME_S <= wanted_s) & (wanted_s <= times_s[-1] + SAME_FRAME_S)
        served += [(ages, sequence, index) for index, ages in enumerate(inside.sum(axis=1))]
    most = max(ages for ages, _, _ in served)
    options = [(sequence, index) for ages, sequence, index in served if ages == most]

    def traffic(option: tuple[Sequence, int]) -> int:
        try:
            return len(option[0].frames[option[1]].load_truth().boxes)
        except InputError:  # a run may have skipped this frame, and so may its picture
            return -1

    return max(options[:: max(1, len(options) // _FRAMES_COMPARED)], key=traffic)


def backdrop_of(
    dataset: Dataset, sequence: Sequence, index: int, width_m: float | None = None
) -> Backdrop:
    """Read what every panel of a frame shows."""
    frame = sequence.frames[index]
    sensors_m = frame.receiver_from_sensor()[:, :3, 3]
    return Backdrop(
        title=f"{sequence.name}, frame {index}{synthetic_mark(dataset.synthetic)}",
        sensors=tuple(sequence.sensors[place] for place in frame.taking_part()),
        sensors_m=sensors_m,
        points=frame.load_points(),
        window=choose_window(frame.load_truth().boxes, sensors_m[:, :2], width_m),
    )


def view_frame(
    dataset: Dataset,
    detector: "FrameDetector | None",
    settings: ViewSettings,
    load: "Load | None" = None,
) -> FrameViews:
    """Detect in one frame, if there is a detector, and match the boxes at each age it can serve."""
    sequence, index = choose_frame(dataset, settings)
    backdrop = backdrop_of(dataset, sequence, index, settings.width_m)
    fresh, results = sequence.frames[index].load_truth().boxes, []
    if detector:
        clouds = load(sequence.frames[index]) if load else (backdrop.points,)
        levels = settings.levels or [Level(threshold=0.01)]
        prepared = detector.prepare(*clouds)
        if getattr(detector, "needs_calibration", False):
            detector.calibrate([prepared])
        results = detector.detect(prepared, levels)
    if config := getattr(detector, "config", None):  # a user's own model has none, and no cells
        backdrop = replace(backdrop, range_m=tuple(config.range_m))
    by_volume = [
        matched_panel(backdrop, _volume_title(result), fresh, result.boxes, _sent_cells(result))
        for result in results
    ] or [matched_panel(backdrop, "Points and ground truth", fresh, None)]
    fullest = max(results, key=lambda result: result.volume_bytes).boxes if results else None
    truths = truth_at_ages(sequence, index, settings.aoi_s, settings.labels)
    by_age = [
        matched_panel(backdrop, f"Age {age_s:g} s", truth, fullest)
        for age_s, truth in zip(settings.aoi_s, truths, strict=True)
        if truth is not None
    ]
    return FrameViews(by_volume, by_age)


def stored_panels(dataset: Dataset, recorded: RecordedScenario) -> list[Panel]:
    """A busy frame's stored boxes: fresh and, if the sequence is long enough, stale and tracked."""
    recordings = {recording.name: recording for recording in recorded.recordings}
    spacing_s = usual_spacing([recording.times_s for recording in recorded.recordings])
    stored = [own for own in dataset.sequences if own.name in recordings]
    sequence, index = busy_frame(stored, np.array([_REPORT_AGE_S, -_FRAMES_BEFORE * spacing_s]))
    recording, time_s = recordings[sequence.name], sequence.frames[index].time_s
    try:
        step, backdrop = recording.times_s.index(time_s), backdrop_of(dataset, sequence, index)
        fresh, later = truth_at_ages(sequence, index, (0, _REPORT_AGE_S), Labels.LATER)
    except (ValueError, OSError):  # the run skipped this frame as unreadable
        return []
    results, poses = recording.results[recorded.fullest_level], recording.world_from_receiver
    boxes, tracker = results[step].boxes, Tracker(recorded.benchmark)
    for place, result in enumerate(results[: step + 1]):
        pose = None if poses is None else poses[place]
        tracker.update(result.boxes, result.scores, recording.times_s[place], pose)
    shown = {
        "Fresh": (fresh, boxes),
        f"Stale, {_REPORT_AGE_S} s old": (later, boxes),
        f"Tracked, {_REPORT_AGE_S} s old": (later, tracker.forecast(time_s + _REPORT_AGE_S).boxes),
    }
    return [
        matched_panel(backdrop, title, truth, found)
        for title, (truth, found) in shown.items()
        if truth is not None
    ]


def with_age(volume: Panel, age: Panel) -> Panel:
    """Cross a level with an age."""
    title = age.title if volume.detections is None else f"{volume.title}, {age.title.lower()}"
    return matched_panel(volume.backdrop, title, age.truth, volume.detections, volume.sent)


def _sent_cells(result: Detections) -> Bools | None:
    if not result.masks.size:  # the method sends no choice of cells
        return None
    # An `ego` receiver's own mask is full, but nothing of it is sent.
    return np.asarray(result.masks & (np.array(result.sensor_bytes) > 0)[:, None, None])


def _volume_title(result: Detections) -> str:
    volume_mb = result.volume_bytes / BYTES_PER_MEGABIT
    return f"{megabits(volume_mb)} Mb sent" if volume_mb else "Nothing sent"


def matched_panel(
    backdrop: Backdrop,
    title: str,
    truth: Floats,
    detections: Floats | None,
    sent: Bools | None = None,
) -> Panel:
    """Match (M, 7) detections, best first, to (N, 7) true boxes. `sent` is (sensor, y, x)."""
    if detections is None:
        return Panel(backdrop, title, f"{len(truth)} true boxes", truth)
    correct, found = match_frame(detections, truth, MATCH_IOU)
    caption = f"{found.sum()} of {len(truth)} found, {(~correct).sum()} false"
    return Panel(backdrop, title, caption, truth, detections, correct, sent)
