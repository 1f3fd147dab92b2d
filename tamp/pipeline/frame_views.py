"""Choose a frame, detect in it, and match the result against the truth of each age."""

from collections import abc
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
    from tamp.perception.detector import Detector

_FRAMES_COMPARED = 40


def choose_frame(dataset: Dataset, settings: ViewSettings) -> tuple[Sequence, int]:
    """Find the frame that the settings name, or a busy one that can serve most of their ages.

    Args:
        dataset: The frames to choose from.
        settings: With `frame` alone, the first sequence is meant.

    Returns:
        The sequence, and the frame's place in it.
    """
    named = [one for one in dataset.sequences if settings.sequence in (None, one.name)]
    if not named:
        near = suggestion(settings.sequence or "", (one.name for one in dataset.sequences))
        raise InputError(f"{dataset.root}: no sequence {settings.sequence!r}{near}")
    if settings.frame is None:
        return _busy_frame(named, settings.labels.sign * np.array(settings.aoi_s))
    if not 0 <= settings.frame < len(named[0].frames):
        raise InputError(
            f"{named[0].name}: no frame {settings.frame}; it has 0 to {len(named[0].frames) - 1}"
        )
    return named[0], settings.frame


def _busy_frame(sequences: abc.Sequence[Sequence], offsets_s: Floats) -> tuple[Sequence, int]:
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


def view_frame(dataset: Dataset, detector: "Detector | None", settings: ViewSettings) -> FrameViews:
    """Run the detector on one frame and set its results against the truth at each age.

    Args:
        dataset: Holds the frame.
        detector: None for points and truth alone.
        settings: The frame, the levels and the ages.

    Returns:
        The panels. An age that the frame cannot serve has none.
    """
    sequence, index = choose_frame(dataset, settings)
    frame = sequence.frames[index]
    points, fresh = frame.load_points(), frame.load_truth().boxes
    sensors_m = frame.receiver_from_sensor()[:, :3, 3]
    backdrop = Backdrop(
        title=f"{sequence.name}, frame {index}{' (synthetic)' * dataset.synthetic}",
        sensors=sequence.sensors,
        sensors_m=sensors_m,
        points=points,
        window=choose_window(fresh, sensors_m[:, :2], settings.width_m),
        range_m=tuple(detector.config.range_m) if detector else None,
    )
    levels = settings.levels or [Level(threshold=0.01)]
    results = detector.detect(detector.prepare(points), levels) if detector else []
    by_volume = [
        _panel(backdrop, _volume_title(result), fresh, result.boxes, _sent_cells(result))
        for result in results
    ] or [_panel(backdrop, "Points and truth", fresh, None)]
    fullest = max(results, key=lambda result: result.volume_bytes).boxes if results else None
    truths = truth_at_ages(sequence, index, settings.aoi_s, settings.labels)
    by_age = [
        _panel(backdrop, f"Age {age_s:g} s", truth, fullest)
        for age_s, truth in zip(settings.aoi_s, truths, strict=True)
        if truth is not None
    ]
    return FrameViews(by_volume, by_age)


def with_age(volume: Panel, age: Panel) -> Panel:
    """Cross a level with an age.

    Args:
        volume: Gives the cells sent and the detections.
        age: Gives the truth.

    Returns:
        A panel in which those are matched anew.
    """
    title = age.title if volume.sent is None else f"{volume.title}, {age.title.lower()}"
    return _panel(volume.backdrop, title, age.truth, volume.detections, volume.sent)


def _sent_cells(result: Detections) -> Bools:
    # An `ego` receiver's own mask is full, but nothing of it is sent.
    return np.asarray(result.masks & (np.array(result.sensor_bytes) > 0)[:, None, None])


def _volume_title(result: Detections) -> str:
    volume_mb = result.volume_bytes / BYTES_PER_MEGABIT
    return f"{megabits(volume_mb)} Mb sent" if volume_mb else "Nothing sent"


def _panel(
    backdrop: Backdrop,
    title: str,
    truth: Floats,
    detections: Floats | None,
    sent: Bools | None = None,
) -> Panel:
    if detections is None:
        return Panel(backdrop, title, f"{len(truth)} true boxes", truth)
    correct, found = match_frame(detections, truth, MATCH_IOU)
    caption = f"{found.sum()} of {len(truth)} found, {(~correct).sum()} false"
    return Panel(backdrop, title, caption, truth, detections, correct, sent)
