"""A run's detections and ground truth as CSV files of boxes."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path
from tamp._files.tables import guard
from tamp.data.geometry import move_tilted
from tamp.perception.evaluation import box_files
from tamp.perception.evaluation.recordings import VOLUME, AgedScenario, RecordedScenario, Recording
from tamp.perception.runs.folder import Run
from tamp.perception.runs.merge import read_runs

_BOX_DECIMALS = 6
_POSE_DECIMALS = 9  # an angle is multiplied by the range
_SCORE_DECIMALS = 9  # keeps different float32 scores different, and so keeps the ranking


def export_run(
    run: Run | str | Path,
    out: str | Path,
    *,
    truth_out: str | Path | None = None,
    scenario: str | None = None,
    allow_incomplete: bool = False,
) -> int:
    """Write a run's boxes as CSV files, from which `ap_table_from_boxes` gives its table.

    Args:
        run: A run folder.
        out: The file for the detections.
        truth_out: The file for the truth; None for no such file.
        scenario: The one to keep; None for all.
        allow_incomplete: Write the frames that have every level, where some do not.

    Returns:
        The number of detections, over all levels.
    """
    if truth_out is not None and Path(truth_out).resolve() == Path(out).resolve():
        raise InputError(f"{out}: cannot hold both the detections and the truth")
    scenarios = read_runs(run, scenario=scenario, allow_incomplete=allow_incomplete)
    for note in dict.fromkeys(note for each in scenarios for note in each.notes):
        warn(note)
    by_volume = any(level.kind == VOLUME for each in scenarios for level in each.levels)
    pairs = [(each, recording) for each in scenarios for recording in each.recordings]
    _write(out, (table for pair in pairs for table in _detections(*pair, by_volume)))
    if truth_out is not None:
        aged = (AgedScenario(each) for each in scenarios)
        moving = any(each.world_from_receiver is not None for each in aged)
        _write(truth_out, ((_truth_with_poses if moving else _truth)(*pair) for pair in pairs))
    levels = (results for _, recording in pairs for results in recording.results.values())
    return sum(len(result.scores) for results in levels for result in results)


def _detections(scenario: RecordedScenario, recording: Recording, by_volume: bool) -> Iterator[Any]:
    for level, results in recording.results.items():
        per_frame = {
            "threshold": pa.array([result.threshold for result in results], pa.float64()),
            "volume_bytes": _cells([result.volume_bytes for result in results]).cast(pa.int64()),
            "sensor_bytes": pa.array([" ".join(map(str, each.sensor_bytes)) for each in results]),
        }
        if codec := scenario.provenance["codec"]:  # so that nobody compresses these bytes again
            per_frame["codec"] = pa.repeat(guard(codec), len(results))
        if by_volume:
            target_mb = level.value if level.kind == VOLUME else None
            per_frame["target_volume_mb"] = pa.array([target_mb] * len(results), pa.float64())
        scores = np.concatenate([result.scores for result in results]).round(_SCORE_DECIMALS)
        boxes = [result.boxes for result in results]
        yield _rows(scenario, recording, recording.times_s, boxes, {"score": scores}, per_frame)


def _truth(scenario: RecordedScenario, recording: Recording) -> Any:
    times_s, boxes, ids, _ = zip(*recording.truth, strict=True)
    return _rows(scenario, recording, times_s, boxes, {"track_id": np.concatenate(ids)}, {})


def _truth_with_poses(scenario: RecordedScenario, recording: Recording) -> Any:
    """Ageing in the world frame also needs the labels that are out of range, and that range.

    They have columns of their own, so that no other reader takes them for truth.
    """
    times_s, boxes, ids, poses = [], [], [], []
    for frame in recording.truth:
        outside, outside_ids, pose = np.empty((0, 7)), frame.track_ids[:0], np.full(6, np.nan)
        if (world := frame.world) and recording.world_from_receiver is not None:
            dropped = ~np.isin(world.track_ids, frame.track_ids)
            outside = world.seen_from(world.world_from_receiver)[dropped]
            outside_ids = world.track_ids[dropped]
            pose = move_tilted(np.zeros((1, 7)), world.world_from_receiver)[0, [0, 1, 2, 6, 7, 8]]
        both = np.full((len(frame.boxes) + len(outside), 14), np.nan)
        both[: len(frame.boxes), :7], both[len(frame.boxes) :, 7:] = frame.boxes, outside
        times_s.append(frame.time_s)
        boxes.append(both)
        ids.append(np.concatenate([frame.track_ids, outside_ids]))
        poses.append(pose.round(_POSE_DECIMALS))
    outside = np.concatenate(boxes)[:, 7:].round(_BOX_DECIMALS)
    per_box = {
        "track_id": np.concatenate(ids),
        **dict(zip(box_files.OUTSIDE_COLUMNS, outside.T, strict=True)),
    }
    per_frame = dict(zip(box_files.POSE_COLUMNS, map(_cells, np.transpose(poses)), strict=True))
    table = _rows(scenario, recording, times_s, [box[:, :7] for box in boxes], per_box, per_frame)
    rules = box_files.rules_cell(scenario.benchmark) if scenario.benchmark else ""
    return table.append_column(box_files.RULES_COLUMN, pa.repeat(rules, len(table)))


def _cells(values: Any) -> Any:
    return pa.array(values, from_pandas=True)  # NaN becomes an empty cell


def _rows(
    scenario: RecordedScenario,
    recording: Recording,
    times_s: Sequence[float],
    boxes: Sequence[Floats],
    per_box: dict[str, Any],
    per_frame: dict[str, Any],
) -> Any:
    """One row per box, and one with empty box cells for each frame that has none."""
    counts = np.array([len(frame) for frame in boxes])
    frame = np.repeat(np.arange(len(boxes)), np.maximum(counts, 1))
    has_box = counts[frame] > 0
    box = pa.array(np.cumsum(has_box) - 1, mask=~has_box)
    values = np.concatenate(boxes).round(_BOX_DECIMALS).T
    per_box = dict(zip(box_files.BOX_COLUMNS, values, strict=True)) | per_box
    columns = {
        "sequence": pa.repeat(guard(recording.name), len(frame)),
        "time_s": np.array(times_s)[frame],
        **{name: _cells(cells).take(box) for name, cells in per_box.items()},
        **{name: cells.take(frame) for name, cells in per_frame.items()},
        "scenario": pa.repeat(guard(scenario.name), len(frame)),
    }
    if scenario.synthetic:
        columns["synthetic"] = pa.repeat(True, len(frame))
    return pa.table(columns)


def _write(path: str | Path, tables: Iterable[Any]) -> None:
    """pyarrow formats millions of rows many times quicker than pandas."""
    with atomic_path(path) as partial, partial.open("wb") as stream:
        for index, table in enumerate(tables):
            if not index:
                stream.write(",".join(table.column_names).encode() + b"\n")
            try:
                stream.write(_lines(table, "none"))
            except pa.ArrowInvalid:  # a name holds a comma or a quote
                stream.write(_lines(table, "needed"))


def _lines(table: Any, quoting: str) -> Any:
    lines = pa.BufferOutputStream()
    options = arrow_csv.WriteOptions(include_header=False, quoting_style=quoting)
    arrow_csv.write_csv(table, lines, options)
    return lines.getvalue()
