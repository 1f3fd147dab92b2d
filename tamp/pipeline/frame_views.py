"""Choose a frame, detect in it, and match the result against the truth of each age."""

from collections import abc
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tamp._arrays import Bools, Floats
from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.dataset import Dataset, Sequence
from tamp.data.tracks import SAME_FRAME_S
from tamp.perception.evaluation.ageing import truth_at_ages
from tamp.perception.evaluation.ap import match_frame
from tamp.perception.levels import Detections, Level
from tamp.pipeline.settings import ViewSettings
from tamp.report.figures.framing import choose_window
from tamp.report.outcome import megabits
from tamp.report.panels import MATCH_IOU, Backdrop, FrameViews, Panel

if TYPE_CHECKING:
    from tamp.perception.runs.job import FrameDetector
    from tamp.perception.runs.reading import Load

_FRAMES_COMPARED = 40


def choose_frame(dataset: Dataset, settings: ViewSettings) -> tuple[Sequence, int]:
    """Find the frame that the settings name, or a busy one that can serve most of their ages."""
    named = [one for one in dataset.sequences if settings.sequence in (None, one.name)]
    if not named:
        near = suggestion(settings.sequence or "", (one.name for one in dataset.sequences))
        raise InputError(f"{dataset.root}: no sequence {settings.sequence!r}{near}")
    if settings.frame is None:
        return busy_frame(named, settings.labels.sign * np.array(settings.aoi_s))
    if not 0 <= settings.frame < len(named[0].frames):
        raise InputError(
            f"{named[0].name}: no frame {settings.frame}; it has 0 to {len(named[0].frames) - 1}"
        )
    return named[0], settings.frame


def busy_frame(sequences: abc.Sequence[Sequence], offsets_s: Floats) -> tuple[Sequence, int]:
    """Find a frame with much traffic, among those whose sequence spans most of some times.

    Args:
        sequences: To choose from.
        offsets_s: (A,) the times, from the frame's own.

    Returns:
        The sequence, and the frame's place in it.
    """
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
        title=f"{sequence.name}, frame {index}{' (synthetic)' * dataset.synthetic}",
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
    """Run the detector on one frame and set its results against the truth at each age.

    Args:
        dataset: Holds the frame.
        detector: None for points and truth alone.
        settings: The frame, the levels and the ages.
        load: Reads a frame for the detector, if it needs more than the points.

    Returns:
        The panels. An age that the frame cannot serve has none.
    """
    sequence, index = choose_frame(dataset, settings)
    backdrop = backdrop_of(dataset, sequence, index, settings.width_m)
    fresh, results = sequence.frames[index].load_truth().boxes, []
    if detector:
        clouds = load(sequence.frames[index]) if load else (backdrop.points,)
        levels = settings.levels or [Level(threshold=0.01)]
        results = detector.detect(detector.prepare(*clouds), levels)
    if config := getattr(detector, "config", None):  # a user's own model has none, and no cells
        backdrop = replace(backdrop, range_m=tuple(config.range_m))
    by_volume = [
        matched_panel(backdrop, _volume_title(result), fresh, result.boxes, _sent_cells(result))
        for result in results
    ] or [matched_panel(backdrop, "Points and truth", fresh, None)]
    fullest = max(results, key=lambda result: result.volume_bytes).boxes if results else None
    truths = truth_at_ages(sequence, index, settings.aoi_s, settings.labels)
    by_age = [
        matched_panel(backdrop, f"Age {age_s:g} s", truth, fullest)
        for age_s, truth in zip(settings.aoi_s, truths, strict=True)
        if truth is not None
    ]
    return FrameViews(by_volume, by_age)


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
    """Match detections against the truth, as the AP table does.

    Args:
        backdrop: The frame.
        title: Of the panel.
        truth: (N, 7) boxes in the receiver's frame.
        detections: (M, 7), best score first; None if there is no detector.
        sent: (sensor, y, x), the cells that were sent.

    Returns:
        The panel, with the counts as its caption.
    """
    if detections is None:
        return Panel(backdrop, title, f"{len(truth)} true boxes", truth)
    correct, found = match_frame(detections, truth, MATCH_IOU)
    caption = f"{found.sum()} of {len(truth)} found, {(~correct).sum()} false"
    return Panel(backdrop, title, caption, truth, detections, correct, sent)
