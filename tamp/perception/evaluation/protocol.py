"""How a table was measured: the content of `X.protocol.json`."""

import hashlib
import platform
from typing import Any

import numpy as np

from tamp import __version__
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.perception.evaluation.bootstrap import CONFIDENCE
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.rows import ScenarioScorer
from tamp.perception.evaluation.settings import Compensation, TableSettings
from tamp.perception.evaluation.table_checks import count_truth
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
        "truth": count_truth(scenario) | scenario.provenance.get("truth", {}),
        "truth_sha256": _truth_digest(scenario),
    }


def _truth_digest(scenario: RecordedScenario) -> str:
    """Of names, times and boxes to the millisecond and millimetre, in whatever order they came."""
    digest = hashlib.sha256()
    for recording in sorted(scenario.recordings, key=lambda recording: recording.name):
        times_s, counts = np.array(
            [(frame.time_s, len(frame.boxes)) for frame in recording.truth]
        ).T
        boxes = np.concatenate([frame.boxes for frame in recording.truth])
        rows = np.column_stack([np.repeat(times_s, counts.astype(int)), boxes])
        # Labels are round numbers, so the edges of the rounding must not be.
        rounded = np.floor(1000 * np.append(times_s, rows) + 1 / np.pi).astype("<i8")
        stamps, cells = rounded[: len(times_s)], rounded[len(times_s) :].reshape(-1, 8)
        digest.update(recording.name.encode(errors="backslashreplace") + b"\0" + stamps.tobytes())
        digest.update(cells[np.lexsort(cells.T[::-1])].tobytes())
    return digest.hexdigest()
