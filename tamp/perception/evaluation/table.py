"""The AP table: AP by scenario, level and age, with its protocol and its bootstrap draws."""

import hashlib
import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tamp import __version__
from tamp._errors import warn
from tamp._files.atomic import atomic_paths, write_json
from tamp._files.tables import write_csv
from tamp._files.text import file_sha256
from tamp._progress import progress
from tamp.data.geometry import footprints
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.evaluation.recordings import AgedScenario, RecordedScenario
from tamp.perception.evaluation.rows import CONFIDENCE, FEWEST_SEQUENCES, ScenarioScorer
from tamp.perception.evaluation.settings import Compensation, TableSettings
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES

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


@dataclass(frozen=True, eq=False)
class ApTable:
    """AP by scenario, level and age.

    Attributes:
        rows: One per scenario, level and age.
        protocol: How they were measured.
        resamples: The rows again for each bootstrap draw of whole sequences; empty if no
            scenario has enough sequences.
    """

    rows: pd.DataFrame
    protocol: dict[str, Any]
    resamples: pd.DataFrame

    def write(self, path: str | Path) -> None:
        """Write `X.csv`, and beside it `X.protocol.json` and, if any, `X.resamples.parquet`.

        Args:
            path: Of the CSV file. If any file cannot be written, all stay as they were.
        """
        path = Path(path)
        rows = self.rows.round(dict.fromkeys(self.rows.filter(regex="^ap_").columns, 6))
        paths = [path, path.with_suffix(".protocol.json"), path.with_suffix(".resamples.parquet")]
        # Resamples that are left lying would belong to the table just replaced.
        outdated = [paths.pop()] if self.resamples.empty else []
        with atomic_paths(*paths, remove=outdated) as partials:
            write_csv(partials[0], rows)
            hashes = {"csv_sha256": file_sha256(partials[0]), "resamples_sha256": None}
            if not outdated:
                partials[2].write_bytes(self.resamples.to_parquet(index=False))
                hashes["resamples_sha256"] = file_sha256(partials[2])
            write_json(partials[1], self.protocol | hashes)


def ap_table_from_boxes(
    detections: str | Path,
    truth: str | Path,
    *,
    settings: TableSettings | None = None,
    scenario: str | None = None,
    show_progress: bool = False,
    **options: Any,
) -> ApTable:
    """Measure any detector's AP at each volume and age, from two CSV files.

    Args:
        detections: Its boxes and scores.
        truth: The true boxes and their track ids.
        settings: How to score.
        scenario: Picks that scenario if the detections have it, and otherwise names the whole.
        show_progress: Draw a bar on standard error.
        **options: Fields of `TableSettings`, which win over `settings`.

    Returns:
        One row per scenario, level and age.

    Example:
        >>> table = ap_table_from_boxes("detections.csv", "truth.csv", compensate="kalman")
        >>> table.write("ap_table.csv")
    """
    settings = TableSettings.of(settings, options)
    scenarios = read_box_files(Path(detections), Path(truth), scenario)
    return score_scenarios(scenarios, settings, show_progress)


def score_scenarios(
    scenarios: Sequence[RecordedScenario], settings: TableSettings, show_progress: bool
) -> ApTable:
    """`tabulate`, for an exported function: the table's notes are issued as warnings."""
    table = tabulate(scenarios, settings, show_progress)
    for note in table.protocol["notes"]:
        warn(note)
    return table


def tabulate(
    scenarios: Sequence[RecordedScenario], settings: TableSettings, show_progress: bool = False
) -> ApTable:
    """Make the table of boxes in memory. Warnings are left in the protocol's `notes`."""
    notes: list[str] = []
    concerned: dict[str, list[str]] = {}  # the scenarios that each warning is about
    parts, draws, described = [], [], {}
    for scenario in scenarios:
        with progress(f"Scoring {scenario.name}", len(scenario.levels), show=show_progress) as step:
            scorer = ScenarioScorer(scenario, settings)
            rows, own_draws = scorer.rows(step)
        parts.append(rows)
        draws += own_draws
        notes += scenario.notes
        if rows["aoi_s"].any():
            notes += scenario.ageing_notes
        for text in (*scorer.notes, *_warnings(scorer.aged, rows, settings)):
            concerned.setdefault(text, []).append(scenario.name)
        described[scenario.name] = _describe_scenario(scorer)
    notes += [f"{', '.join(names)}: {text}" for text, names in concerned.items()]

    frame = pd.concat(parts, ignore_index=True)
    # The CSV may be parted from its protocol, so it repeats what a fit must not miss.
    if settings.compensate is not Compensation.NONE:
        frame["compensate"] = str(settings.compensate)
    if settings.update_interval_s:
        frame["update_interval_s"] = settings.update_interval_s
    if any(codecs := [described[name].get("codec") or "" for name in frame["scenario"]]):
        frame["codec"] = codecs
    resamples = pd.concat(draws, keys=frame.index, names=["row", "resample"]).swaplevel()
    protocol = _describe_table(settings, described) | {"notes": list(dict.fromkeys(notes))}
    return ApTable(frame, protocol, resamples.sort_index().reset_index())


def _describe_table(settings: TableSettings, scenarios: dict[str, Any]) -> dict[str, Any]:
    tracked = settings.compensate is not Compensation.NONE
    version = _TRACKED_VERSION if tracked else _STALE_VERSION
    if any(facts.get("codec") for facts in scenarios.values()):
        version = _CODEC_VERSION
    return {
        "format": "tamp-table-protocol",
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
        "versions": {
            "tamp": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
        },
    }


def _describe_scenario(scorer: ScenarioScorer) -> dict[str, Any]:
    aged, scenario = scorer.aged, scorer.aged.scenario
    return {
        "synthetic": scenario.synthetic,
        "sensors": scenario.sensors,
        "sequences": len(scenario.recordings),
        "frames": sum(len(recording.times_s) for recording in scenario.recordings),
        "resamples": scorer.resamples,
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


def _warnings(aged: AgedScenario, rows: pd.DataFrame, settings: TableSettings) -> Iterator[str]:
    """Look for reasons not to trust a scenario's rows."""
    scenario, truth = aged.scenario, _count_truth(aged.scenario)
    if not any(len(found.scores) for level in scenario.levels for found in scenario.results(level)):
        yield "nothing was detected in any frame; does the checkpoint belong to this data?"
    elif (best := rows["ap_30"].max()) < _CHANCE_AP:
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
    if aged.usual_spacing_s >= _SLOW_SPACING_S and (rows["aoi_s"] % 1).any():
        yield (
            f"labelled frames are {aged.usual_spacing_s:g} s apart, too far to interpolate well; "
            "is time_s in seconds, not frame numbers or milliseconds?"
        )
    farthest_m = max(settings.distances_m or [0])
    if farthest_m and rows.filter(regex=r"_to_\d").iloc[0].isna().all():
        yield (
            f"no true box lies within {farthest_m:g} m of the origin, from which "
            "distances are measured; are the boxes in the receiver's frame?"
        )
    sequences = len(scenario.recordings)
    ages_s = np.unique(rows["aoi_s"][rows["ap_30_low"].isna()])
    if settings.resamples and sequences < FEWEST_SEQUENCES:
        yield (
            f"no intervals: {sequences} sequence(s) are too few to resample; "
            f"it takes at least {FEWEST_SEQUENCES}"
        )
    elif settings.resamples and len(ages_s):
        yield (
            f"no intervals at age {', '.join(f'{age:g}' for age in ages_s)} s: fewer than "
            f"{FEWEST_SEQUENCES} sequences have truth there"
        )
