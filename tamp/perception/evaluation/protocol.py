"""How a table was measured, for `X.protocol.json`, and what to know before trusting it."""

import hashlib
import platform
from collections.abc import Iterator
from typing import Any

import numpy as np

from tamp import __version__
from tamp.data.geometry import footprints
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.ap import CONFIDENCE, FEWEST_SEQUENCES, IOU_THRESHOLDS
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.rows import Row, ScenarioScorer
from tamp.perception.evaluation.settings import Compensation, TableSettings
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES

_FORMAT = "tamp-table-protocol"
# A reader of version 1 would compensate a tracked table again, and one of version 2 would divide a
# codec's real bytes by the assumed compression.
_STALE_VERSION, _TRACKED_VERSION, _CODEC_VERSION = 1, 2, 3
_VOLUME = {
    "volume_bytes": "the mean over all of a scenario's frames of the bytes that its senders send "
    "together; its volume_counting has the formula for one frame",
    "with_a_codec": "a run's volume is the length of its payloads, with headers and positions",
    "without_a_codec": "a run's volume is counted, uncompressed, and no message is made. Not "
    "charged: headers, poses, the positions of the cells, and the pixels around them that the "
    "receiver reads through a resized mask",
    "megabits": "volume_bytes * 8 / 1e6",
    "log2": "log2(volume_bytes) for all senders, or log2(volume_bytes / mean_senders) for one; "
    "Where2comm's paper plots log2(cells sent * channels * 32 / 8) of one message",
}
_CHANCE_AP = 0.001
_SLOW_SPACING_S = 1.0


def describe_table(
    settings: TableSettings, scenarios: dict[str, dict[str, Any]], notes: list[str]
) -> dict[str, Any]:
    """Make the protocol."""
    tracked = settings.compensate is not Compensation.NONE
    version = _TRACKED_VERSION if tracked else _STALE_VERSION
    if any(facts.get("codec") for facts in scenarios.values()):
        version = _CODEC_VERSION
    return {
        "format": _FORMAT,
        "version": version,
        "synthetic": any(facts["synthetic"] for facts in scenarios.values()),
        "labels": str(settings.labels),
        "ranking": str(settings.ranking),
        "compensate": str(settings.compensate),
        "update_interval_s": settings.update_interval_s,
        "warm_up_frames": WARM_UP_FRAMES if tracked else 0,
        "distances_m": settings.distances_m,
        "iou": list(IOU_THRESHOLDS),
        "same_frame_s": SAME_FRAME_S,
        "longest_gap_spacings": LONGEST_GAP_SPACINGS,
        "confidence": CONFIDENCE,
        "volume": dict(_VOLUME),
        "scenarios": scenarios,
        "notes": notes,
        "versions": {
            "tamp": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
        },
    }


def describe_scenario(scorer: ScenarioScorer, resamples: int) -> dict[str, Any]:
    """Make one scenario's part of the protocol."""
    aged, scenario = scorer.aged, scorer.aged.scenario
    return {
        "synthetic": scenario.synthetic,
        "sensors": scenario.sensors,
        "sequences": len(scenario.recordings),
        "frames": sum(len(recording.times_s) for recording in scenario.recordings),
        "resamples": resamples,
        "aged_in": "receiver" if aged.world_from_receiver is None else "world",
        "sequence_ap_50": scorer.sequence_spread(),
        **scenario.provenance,
        "truth": _count_truth(scenario) | scenario.provenance.get("truth", {}),
        "truth_sha256": _truth_digest(scenario),
    }


def _truth_digest(scenario: RecordedScenario) -> str:
    """Of names, times and boxes to the millisecond and millimetre, in whatever order they came."""
    digest = hashlib.sha256()
    for recording in sorted(scenario.recordings, key=lambda recording: recording.name):
        times_s = [frame.time_s for frame in recording.truth]
        counts = [len(frame.boxes) for frame in recording.truth]
        boxes = np.concatenate([frame.boxes for frame in recording.truth])
        rows = np.column_stack([np.repeat(times_s, counts), boxes])
        # Labels are round numbers, so the edges of the rounding must not be.
        rounded = np.floor(1000 * np.append(times_s, rows) + 1 / np.pi).astype("<i8")
        stamps, cells = rounded[: len(times_s)], rounded[len(times_s) :].reshape(-1, 8)
        digest.update(recording.name.encode(errors="backslashreplace") + b"\0" + stamps.tobytes())
        digest.update(cells[np.lexsort(cells.T[::-1])].tobytes())
    return digest.hexdigest()


def _count_truth(scenario: RecordedScenario) -> dict[str, int | None]:
    """Count the true boxes, and those that the detector cannot output; None where unknown."""
    frames = (frame for recording in scenario.recordings for frame in recording.truth)
    boxes = np.concatenate([frame.boxes for frame in frames])
    low, high = np.reshape(scenario.range_m or (-np.inf,) * 3 + (np.inf,) * 3, (2, 3))
    half_size = boxes[:, 5:6] * [0, 0, 0.5]  # in height, any part of a vehicle in range will do
    outside = ((boxes[:, :3] + half_size < low) | (boxes[:, :3] - half_size > high)).any(axis=1)
    large = 2 * footprints(boxes)[:, 6:].max(axis=1) > (scenario.max_extent_m or np.inf)
    limited = scenario.range_m or scenario.max_extent_m
    return {
        "boxes": len(boxes),
        "beyond_reach": int((outside | large).sum()) if limited else None,
        "out_of_range": int(outside.sum()) if scenario.range_m else None,
        "too_large": int(large.sum()) if limited else None,
    }


def table_warnings(aged: AgedScenario, rows: list[Row], resamples: int) -> Iterator[str]:
    """Look for reasons not to trust a scenario's rows."""
    scenario, truth = aged.scenario, _count_truth(aged.scenario)
    if not any(row.detections for row in rows):
        yield "nothing was detected in any frame; does the checkpoint belong to this data?"
    elif (best := max(row.ap[0, 0] for row in rows)) < _CHANCE_AP:
        yield (
            f"there are detections, but {'hardly any' if best else 'none'} of them matches a true "
            "box. That points to a frame mismatch (boxes in another coordinate frame, other "
            "units or another clock) or to a checkpoint that does not belong to this data"
        )
    if truth["beyond_reach"] and truth["boxes"]:
        causes = [f"{truth['out_of_range']} outside its range"] if scenario.range_m else []
        if limit_m := scenario.max_extent_m:
            causes.append(f"{truth['too_large']} larger than the {limit_m:g} m it may output")
        yield (
            f"{truth['beyond_reach']} of {truth['boxes']} true boxes "
            f"({truth['beyond_reach'] / truth['boxes']:.1%}) are beyond the detector's reach: "
            f"{', and '.join(causes)}. They still count as truth"
        )
    if aged.usual_spacing_s >= _SLOW_SPACING_S and any(row.aoi_s % 1 for row in rows):
        yield (
            f"labelled frames are {aged.usual_spacing_s:g} s apart, too far to interpolate well; "
            "is time_s in seconds, not frame numbers or milliseconds?"
        )
    if (nearer := list(rows[0].by_distance.values())[:-1]) and np.isnan(nearer).all():
        yield (
            f"no true box lies within {max(rows[0].by_distance)[0]:g} m of the origin, from which "
            "distances are measured; are the boxes in the receiver's frame?"
        )
    sequences = len(scenario.recordings)
    ages_s = sorted({row.aoi_s for row in rows if np.isnan(row.low[0])})
    if resamples and sequences < FEWEST_SEQUENCES:
        yield (
            f"no intervals: {sequences} sequence(s) are too few to resample; "
            f"it takes at least {FEWEST_SEQUENCES}"
        )
    elif resamples and ages_s:
        yield (
            f"no intervals at age {', '.join(f'{age:g}' for age in ages_s)} s: fewer than "
            f"{FEWEST_SEQUENCES} sequences have truth there"
        )
