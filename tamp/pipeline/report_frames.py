"""The frames that the report pictures: at several volumes and ages, and stale beside tracked."""

from dataclasses import replace

import numpy as np

from tamp._errors import InputError, warn
from tamp.data.dataset import Dataset
from tamp.data.tracks import usual_spacing
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.frame_boxes import FrameBoxes
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Labels
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES, track
from tamp.perception.inference import Setup
from tamp.pipeline.frame_views import backdrop_of, busy_frame, matched_panel, view_frame
from tamp.pipeline.summaries import pictured
from tamp.report.outcome import TRACKED, Delivery, PipelineResult
from tamp.report.panels import FrameViews, Panel

_AGE_S = 0.3  # a car in town has moved its own length


def frame_views(
    result: PipelineResult, setup: Setup, recorded: RecordedScenario, labels: Labels
) -> FrameViews | None:
    """Prepare the pictures of one scenario.

    Args:
        result: Its tables give the volumes and ages to show.
        setup: The scenario's frames and detector. The cells sent are not stored, so it runs again.
        recorded: The scenario's stored boxes, for the tracker.
        labels: The direction of ageing in the main table.

    Returns:
        The panels; None, after a warning, if a frame is unreadable.
    """
    shown = pictured(result.summaries[recorded.name], labels)
    tracked = result.deliveries.get(TRACKED, Delivery()).summaries.get(recorded.name)
    try:
        views = view_frame(setup.dataset, setup.detector(), shown, setup.load)
        if tracked and (age_s := min(_AGE_S, tracked.oldest_s)):
            return replace(
                views, by_compensation=_stale_and_tracked(setup.dataset, recorded, age_s)
            )
        return views
    except (InputError, OSError) as error:
        warn(f"the report has no picture of the {recorded.name}: {error}")
        return None


def _stale_and_tracked(dataset: Dataset, recorded: RecordedScenario, age_s: float) -> list[Panel]:
    """A busy frame's stored boxes at the largest volume; nothing if the frame cannot serve them."""
    places = {one.name: place for place, one in enumerate(recorded.recordings)}
    spacing_s = usual_spacing([one.times_s for one in recorded.recordings])
    sequence, index = busy_frame(
        [one for one in dataset.sequences if one.name in places],
        np.array([age_s, -WARM_UP_FRAMES * spacing_s]),
    )
    recording, time_s = recorded.recordings[places[sequence.name]], sequence.frames[index].time_s
    aged = AgedScenario(replace(recorded, recordings=[recording]), Labels.LATER)
    if time_s not in recording.times_s or (truth := aged.truth_at(0, time_s, age_s)) is None:
        return []
    steps = recording.times_s.index(time_s) + 1
    results = recording.results[recorded.fullest_level]
    frames = FrameBoxes.of([one[:2] for one in results])
    tracks = track(
        frames,
        recording.times_s,
        np.arange(steps) - 1,
        world_from_receiver=aged.world_from_receiver,
        benchmark=recorded.benchmark,
    )
    backdrop = backdrop_of(dataset, sequence, index)
    shown = {"Stale": frames.take([steps - 1]), "Tracked": tracks.predict([steps - 1], age_s)}
    return [
        matched_panel(backdrop, f"{title}, {age_s:g} s old", truth, found.boxes)
        for title, found in shown.items()
    ]
