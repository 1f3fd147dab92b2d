"""Pictures of one frame: choose it, detect in it, and match the boxes at each age."""

from collections import abc
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tamp._arrays import Bools, Floats
from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._text import megabits, synthetic_mark
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.dataset import Dataset, Sequence
from tamp.data.geometry import corners
from tamp.data.tracks import SAME_FRAME_S, usual_spacing
from tamp.perception.evaluation.ap import match_frame
from tamp.perception.evaluation.recordings import RecordedScenario, truth_at_ages
from tamp.perception.evaluation.settings import Labels
from tamp.perception.evaluation.tracking import Tracker
from tamp.perception.levels import Level
from tamp.perception.runs.settings import InferenceSettings
from tamp.pipeline.settings import ViewSettings
from tamp.report.figures import style, window3d
from tamp.report.figures.birdseye import MATCH_IOU, Backdrop, Panel, choose_window, panels_figure

if TYPE_CHECKING:
    from tamp.perception.detector import Detector
    from tamp.perception.own_model import OwnModel
    from tamp.perception.runs.job import FrameDetector, Load

_FRAMES_COMPARED = 40
_REPORT_AGE_S = 0.3  # a car in town has moved its own length
_FRAMES_BEFORE = 3  # which give the tracker its speeds


def view(
    dataset: Dataset,
    out: str | Path,
    *,
    checkpoint: "str | Path | OwnModel | None" = None,
    settings: ViewSettings | None = None,
    **options: Any,
) -> Path:
    """Draw one frame from above, with a panel for each level and age.

    Args:
        dataset: From `open_dataset`.
        out: A `.png`, `.pdf` or `.svg` file.
        checkpoint: A path, or a model from `register_model`. Adds detections and the cells sent.
            Without it torch is not imported.
        settings: The frame, the levels and the ages, and how the network is run.
        **options: Fields of `ViewSettings`, which win over `settings`.

    Returns:
        The picture's path. With `window`, once the user has closed it.
    """
    settings, out = ViewSettings.of(settings, options), Path(out)
    style.file_format(out)
    if checkpoint is not None:
        from tamp.perception.inference import find_model, set_up

        shared = vars(settings).keys() & vars(InferenceSettings()).keys()
        inference = InferenceSettings(**{name: getattr(settings, name) for name in shared})
        setup = set_up(dataset, find_model(checkpoint), inference)
        settings = replace(settings, thresholds=setup.settings.thresholds)  # a method may fix them
        panels = view_frame(setup.dataset, setup.detector(), settings, setup.load)
    elif settings.levels or settings.no_fusion:
        raise InputError("a threshold, a volume or --no-fusion needs a checkpoint")
    else:
        panels = view_frame(dataset, None, settings)
    ages = len(settings.aoi_s)
    figure = panels_figure(panels, columns=ages if 1 < ages < len(panels) else None)
    style.save(figure, out.with_suffix(""), [out.suffix[1:]], dpi=200)
    if settings.window:
        try:
            window3d.show(panels[0])
        except InputError as error:
            raise InputError(f"{error} (the picture is in {out})") from None
    return out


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
) -> list[Panel]:
    """A panel for each level and, within it, each age. With no detector there are no levels."""
    sequence, index = choose_frame(dataset, settings)
    backdrop = backdrop_of(dataset, sequence, index, settings.width_m)
    ages_s = settings.aoi_s if any(settings.aoi_s) else (0.0,)
    aged = zip(ages_s, truth_at_ages(sequence, index, ages_s, settings.labels), strict=True)
    truths = [(age_s, truth) for age_s, truth in aged if truth is not None]
    if len(truths) < len(ages_s):
        raise InputError(
            f"{backdrop.title} has no ground truth up to {max(ages_s):g} s {settings.labels}: "
            "that is outside the sequence or in a gap; choose another frame or a smaller age"
        )
    if detector is None:
        title = "Age {:g} s" if any(ages_s) else "Points and ground truth"
        return [
            Panel(backdrop, title.format(age_s), f"{len(truth)} true boxes", truth)
            for age_s, truth in truths
        ]
    clouds = load(sequence.frames[index]) if load else (backdrop.points,)
    prepared = detector.prepare(*clouds)
    if getattr(detector, "needs_calibration", False):
        cast("Detector", detector).calibrate([prepared])
    if config := getattr(detector, "config", None):  # a user's own model has none, and no cells
        backdrop = replace(backdrop, range_m=tuple(config.range_m))
    panels = []
    for result in detector.detect(prepared, settings.levels or [Level(threshold=0.01)]):
        volume_mb = result.volume_bytes / BYTES_PER_MEGABIT
        sent = f"{megabits(volume_mb)} Mb sent" if volume_mb else "Nothing sent"
        # An `ego` receiver's own mask is full, but nothing of it is sent.
        sending = np.array(result.sensor_bytes)[:, None, None] > 0
        cells = result.masks & sending if result.masks.size else None
        for age_s, truth in truths:
            title = f"{sent}, age {age_s:g} s" if any(ages_s) else sent
            panels.append(matched_panel(backdrop, title, truth, result.boxes, cells))
    return panels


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
    boxes, tracker = results[step].boxes, Tracker()
    for place, result in enumerate(results[: step + 1]):
        pose = None if poses is None else poses[place]
        tracker.update(result.boxes, result.scores, recording.times_s[place], pose)
    tracked = tracker.forecast(time_s + _REPORT_AGE_S).boxes
    if poses is not None and recorded.benchmark:  # as in a table, for a receiver that moves
        tracked = tracked[recorded.benchmark.within_xy(corners(tracked))]
    shown = {
        "Fresh": (fresh, boxes),
        f"Stale, {_REPORT_AGE_S} s old": (later, boxes),
        f"Tracked, {_REPORT_AGE_S} s old": (later, tracked),
    }
    return [
        matched_panel(backdrop, title, truth, found)
        for title, (truth, found) in shown.items()
        if truth is not None
    ]


def matched_panel(
    backdrop: Backdrop, title: str, truth: Floats, detections: Floats, sent: Bools | None = None
) -> Panel:
    """Match (M, 7) detections, best first, to (N, 7) true boxes. `sent` is (sensor, y, x)."""
    correct, found = match_frame(detections, truth, MATCH_IOU)
    caption = f"{found.sum()} of {len(truth)} found, {(~correct).sum()} false"
    return Panel(backdrop, title, caption, truth, detections, correct, sent)
