"""Any detector's boxes and their truth, read from two CSV files."""

import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._files.hashes import file_sha256
from tamp._files.tables import read_csv
from tamp.perception.evaluation.recordings import (
    THRESHOLD,
    UNSTATED,
    VOLUME,
    FrameResult,
    LabelledFrame,
    LevelKey,
    RecordedScenario,
    Recording,
)

BOX_COLUMNS = ["x", "y", "z", "l", "w", "h", "yaw"]
DEFAULT_SCENARIO = "default"

_SAME_STAMP_S = 0.001  # rows of one frame, written with different rounding
_SUSPECT_SHARE = 0.05  # of the boxes
_RCOOPER_NAME = re.compile(r"(\d+(?:-\d+)+)[/_]seq-\d+")
_NOTHING = FrameResult(np.empty((0, 7)), np.empty(0), math.nan, math.nan)


def read_box_files(detections: Path, truth: Path, scenario: str | None) -> list[RecordedScenario]:
    """Read and check the two files.

    Args:
        detections: CSV of boxes with `score`.
        truth: CSV of boxes with `track_id`.
        scenario: Picks that scenario if the detections have it, and otherwise names the whole.

    Returns:
        The scenarios, by name.
    """
    if scenario is not None and not scenario.strip():
        raise InputError("scenario: the name is empty")
    found = _read(
        detections,
        "score",
        numeric=["score", "threshold", "volume_bytes", "target_volume_mb"],
        text=["synthetic", "sensor_bytes"],
    )
    labels = _read(truth, "track_id", numeric=[], text=["track_id"])
    _check_detections(found, detections)
    labels["track_id"] = _track_numbers(labels["track_id"])
    labelled = {str(name): rows for name, rows in labels.groupby("sequence", sort=False)}

    notes = [*_degrees(found, detections), *_degrees(labels, truth), *_merged_frames(labels, truth)]
    if undetected := sorted(labelled.keys() - set(found["sequence"].unique())):
        notes.append(
            f"{detections}: no row for {len(undetected)} sequence(s) of the truth, such as "
            f"{undetected[0]!r}; they are not scored"
        )
    found["scenario"] = _scenario_names(found)
    names = sorted(found["scenario"].unique())
    if scenario in names:
        found = found[found["scenario"] == scenario]
    elif scenario is not None:
        found["scenario"] = scenario
        if len(names) > 1:
            notes.append(f"{detections}: its scenarios {', '.join(names)} are scored as one")

    provenance = {"detections": _described(detections), "truth": _described(truth)}
    return [
        _scenario(str(name), rows, labelled, detections, truth, provenance, notes)
        for name, rows in found.groupby("scenario", sort=True)
    ]


def _read(path: Path, last: str, *, numeric: list[str], text: list[str]) -> pd.DataFrame:
    rows = read_csv(
        path,
        required=["sequence", "time_s", *BOX_COLUMNS, last],
        numeric=["time_s", *BOX_COLUMNS, *numeric],
        text=["sequence", "scenario", *text],
    )
    if rows.empty:
        raise InputError(f"{path}: has a header but no rows")
    if "scenario" in rows and (rows["scenario"] == "").all():
        del rows["scenario"]
    for name in ("sequence", "scenario"):
        if name in rows:
            _refuse(path, rows[name] == "", name, "is empty")
            rows[name] = _composed(rows[name])
    if "scenario" in rows:
        first = rows.groupby("sequence")["scenario"].transform("first")
        cause = "differs from an earlier row of the same sequence; a sequence has one scenario"
        _refuse(path, rows["scenario"] != first, "scenario", cause)
    _refuse(path, rows["time_s"].isna(), "time_s", "is empty")
    for name in ("time_s", *BOX_COLUMNS, *numeric):
        if name in rows:
            _refuse(path, rows[name].abs() == math.inf, name, "is infinite")
    rows["has_box"] = rows[BOX_COLUMNS].notna().any(axis=1)
    for name in BOX_COLUMNS:
        _refuse(path, rows["has_box"] & rows[name].isna(), name, "is empty, but the row has a box")
    for name in ("l", "w", "h"):
        _refuse(path, rows[name] < 0, name, "is negative")
    return rows


def _composed(names: "pd.Series[str]") -> "pd.Series[str]":
    """macOS spells an accent as two characters."""
    spellings = {name: unicodedata.normalize("NFC", name) for name in names.unique()}
    return names if list(spellings) == list(spellings.values()) else names.map(spellings)


def _degrees(rows: pd.DataFrame, path: Path) -> Iterator[str]:
    if (rows["yaw"].abs() > 2.1 * math.pi).sum() > _SUSPECT_SHARE * rows["has_box"].sum():
        yield f"{path}: yaw reaches {rows['yaw'].abs().max():g}; it is read as radians, not degrees"


def _merged_frames(truth: pd.DataFrame, path: Path) -> Iterator[str]:
    repeats = truth.duplicated(["sequence", "time_s", "track_id"]) & truth["has_box"]
    if repeats.sum() > _SUSPECT_SHARE * truth["has_box"].sum():
        yield (
            f"{path}: {repeats.sum()} boxes repeat a track_id within their frame, first at "
            f"line {repeats.idxmax()}; has a spreadsheet rounded time_s?"
        )


def _refuse(path: Path, bad: "pd.Series[bool]", column: str, cause: str) -> None:
    if bad.any():
        raise InputError(f"{path}: line {bad.idxmax()}, column {column}: {cause}")


def _check_detections(rows: pd.DataFrame, path: Path) -> None:
    for name in ("threshold", "volume_bytes", "target_volume_mb"):
        if name not in rows:
            rows[name] = math.nan
    _refuse(path, rows["has_box"] & rows["score"].isna(), "score", "is empty")
    _refuse(path, rows["volume_bytes"] < 0, "volume_bytes", "is negative")
    # The threshold of a target volume changes from frame to frame, so it cannot name the level.
    rows["level"] = rows["target_volume_mb"].fillna(rows["threshold"])
    rows["by_volume"] = rows["target_volume_mb"].notna()
    if rows["level"].notna().any():
        unplaced = rows["level"].isna() & rows["has_box"]
        _refuse(path, unplaced, "threshold", "is empty, unlike in other rows")


def _track_numbers(ids: "pd.Series[str]") -> Ints:
    """Ids are any text. A box with none, or with -1, has a track of its own."""
    codes, spellings = pd.factorize(ids)
    plain = spellings.str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)
    numbers = pd.factorize(plain)[0][codes]
    untracked = plain.str.lower().isin(["", "-1", "nan"])[codes]
    return np.where(untracked, -1 - np.arange(len(ids)), numbers).astype(np.int64)


def _scenario_names(rows: pd.DataFrame) -> "pd.Series[str]":
    if "scenario" in rows:
        return rows["scenario"]
    sensors = {name: _sensors_in(name) for name in rows["sequence"].unique()}
    if not all(sensors.values()):
        return pd.Series(DEFAULT_SCENARIO, index=rows.index)
    kinds = {name: "corridor" if count <= 3 else "intersection" for name, count in sensors.items()}
    return rows["sequence"].map(kinds)


def _sensors_in(sequence: str) -> int:
    """The number of sensors in a name like RCooper's `106-105/seq-0`; 0 for any other name."""
    match = _RCOOPER_NAME.fullmatch(sequence)
    return match[1].count("-") + 1 if match else 0


def _described(path: Path) -> dict[str, str]:
    if not path.is_file():  # a pipe can be read only once
        return {"file": path.name}
    return {"file": path.name, "sha256": file_sha256(path)}


def _scenario(
    name: str,
    rows: pd.DataFrame,
    labelled: dict[str, pd.DataFrame],
    detections: Path,
    truth: Path,
    provenance: dict[str, dict[str, str]],
    notes: list[str],
) -> RecordedScenario:
    stated = rows[["by_volume", "level"]].dropna().drop_duplicates().itertuples(index=False)
    levels = [LevelKey(VOLUME if by_volume else THRESHOLD, value) for by_volume, value in stated]
    recordings, unlabelled, filled = [], [], 0
    for sequence, own in rows.groupby("sequence", sort=False):
        if sequence not in labelled:
            unlabelled.append(str(sequence))
            continue
        times_s, results = _results(own, levels or [LevelKey(UNSTATED, 0)], detections)
        filled += sum(result is _NOTHING for level in results.values() for result in level)
        recordings.append(
            Recording(str(sequence), times_s, results, _truth(labelled[str(sequence)]))
        )
    if not recordings:
        raise InputError(
            f"{truth}: has none of the sequences of {detections}: it names "
            f"{next(iter(labelled))!r}, where the detections name {unlabelled[0]!r}"
        )

    notes = list(notes)
    if unlabelled:
        notes.append(
            f"{truth}: no truth for {len(unlabelled)} sequence(s) of the detections, such as "
            f"{unlabelled[0]!r}; they are not scored"
        )
    if filled:
        notes.append(
            f"{detections}: {filled} time(s) a frame has rows at one level and none at another; "
            "it counts there as a frame with no detections"
        )
    if unseen := sum(max(len(one.truth) - len(one.times_s), 0) for one in recordings):
        notes.append(
            f"{detections}: has {unseen} frame(s) fewer than the truth, and only its own frames "
            "are scored; mark a frame in which nothing was detected by a row with empty box cells"
        )
    counts = {_sensors_in(recording.name) for recording in recordings}
    if "sensor_bytes" in rows:
        counts = {len(cell.split()) for cell in rows["sensor_bytes"].unique()}
    return RecordedScenario(
        name,
        str(detections),
        recordings,
        synthetic="synthetic" in rows and bool(rows["synthetic"].str.lower().eq("true").any()),
        sensors=max(counts) or None,
        provenance=provenance,
        notes=tuple(notes),
    )


def _frames(rows: pd.DataFrame) -> tuple[list[float], Ints]:
    """The time of each frame in order, and each row's frame."""
    stamps_s, row_stamps = np.unique(rows["time_s"].to_numpy(), return_inverse=True)
    begins = np.diff(stamps_s, prepend=-np.inf) > _SAME_STAMP_S
    return stamps_s[begins].tolist(), (np.cumsum(begins) - 1)[row_stamps]


def _rows_by_frame(frames: Ints, count: int) -> Iterator[Ints]:
    order = np.argsort(frames, kind="stable")
    edges = np.searchsorted(frames[order], np.arange(count + 1))
    return (order[edges[frame] : edges[frame + 1]] for frame in range(count))


def _truth(rows: pd.DataFrame) -> list[LabelledFrame]:
    times_s, frames = _frames(rows)
    has_box = rows["has_box"].to_numpy()
    boxes, ids = rows[BOX_COLUMNS].to_numpy()[has_box], rows["track_id"].to_numpy()[has_box]
    members = _rows_by_frame(frames[has_box], len(times_s))
    return [LabelledFrame(t, boxes[own], ids[own]) for t, own in zip(times_s, members, strict=True)]


def _results(
    rows: pd.DataFrame, levels: list[LevelKey], path: Path
) -> tuple[list[float], dict[LevelKey, list[FrameResult]]]:
    times_s, frames = _frames(rows)
    has_box, by_volume = rows["has_box"].to_numpy(), rows["by_volume"].to_numpy()
    boxes: Floats = rows[BOX_COLUMNS].to_numpy()
    scores, thresholds, volumes, values = (
        rows[name].to_numpy() for name in ("score", "threshold", "volume_bytes", "level")
    )
    results: dict[LevelKey, list[FrameResult]] = {}
    for level in levels:
        # A row that names no level has no box unless it is the only level, and holds for all.
        at_level = (values == level.value) & (by_volume == (level.kind == VOLUME))
        chosen = np.flatnonzero(at_level | np.isnan(values))
        results[level] = []
        for members in _rows_by_frame(frames[chosen], len(times_s)):
            own = chosen[members]
            if not len(own):
                results[level].append(_NOTHING)
                continue
            volume_bytes = np.fmax.reduce(volumes[own])
            if (differs := volumes[own] < volume_bytes).any():
                raise InputError(
                    f"{path}: line {rows.index[own[differs.argmax()]]}, column volume_bytes: "
                    "differs within one frame; give each level its own `threshold`"
                )
            kept = own[has_box[own]]
            results[level].append(
                FrameResult(boxes[kept], scores[kept], thresholds[own[0]], volume_bytes)
            )
    return times_s, results
