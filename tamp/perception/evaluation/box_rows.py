"""One CSV file of boxes: its columns, and the checks of its cells."""

import json
import math
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from tamp._arrays import Ints
from tamp._errors import InputError
from tamp._files.tables import read_csv
from tamp._files.units import Quantity
from tamp.data.benchmarks import Benchmark

BOX_COLUMNS = ["x", "y", "z", "l", "w", "h", "yaw"]
POSE_COLUMNS = [f"receiver_{name}" for name in ("x", "y", "z", "yaw", "pitch", "roll")]
OUTSIDE_COLUMNS = [f"outside_{name}" for name in BOX_COLUMNS]  # a label that is out of range
RULES_COLUMN = "truth_rules"

_SAME_STAMP_S = 0.001  # rows of one frame, written with different rounding
_NO_ID = ["", "-1", "nan", "none", "null", "na", "n/a"]
_LEVEL_COLUMNS = ["threshold", "volume_bytes", "target_volume_mb"]
_UNUSED_RULES = {
    "name": "",
    "communication_range_m": 0,
    "max_extent_m": None,
    "box_z_range_m": None,
}
_UNITS = {
    "time_s": Quantity("s", "time", "timestamp", "t"),
    **{name: Quantity("m", name) for name in ("x", "y", "z", *POSE_COLUMNS[:3])},
    **{name[0]: Quantity("m", name[0], name) for name in ("length", "width", "height")},
    "yaw": Quantity("rad", "yaw", "heading"),
    **{name: Quantity("rad", name) for name in POSE_COLUMNS[3:]},
    "volume_bytes": Quantity("B", "volume"),
}


def read_detections(path: Path) -> pd.DataFrame:
    """Read and check a file of detections: rows by line, in seconds, metres, radians and bytes.

    `has_box`, `level` (NaN if none is stated) and `by_volume` are added.
    """
    rows = _read(path, "score", ["score", *_LEVEL_COLUMNS], ["synthetic", "sensor_bytes", "codec"])
    for name in _LEVEL_COLUMNS:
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
    return rows


def read_truth(path: Path) -> pd.DataFrame:
    """Read and check a file of true boxes: rows by line, in seconds, metres and radians.

    `has_box` is added. Ids are text that is spelt one way, and empty for a box that has none.
    """
    rows = _read(path, "track_id", OUTSIDE_COLUMNS, ["track_id", RULES_COLUMN])
    if set(OUTSIDE_COLUMNS) & set(rows):
        filled = rows.reindex(columns=OUTSIDE_COLUMNS).notna()
        for name in OUTSIDE_COLUMNS:
            _refuse(path, filled.any(axis=1) & ~filled[name], name, "is empty, unlike the others")
    codes, spellings = pd.factorize(rows["track_id"])
    plain = spellings.str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)
    rows["track_id"] = plain.where(~plain.str.lower().isin(_NO_ID), "")[codes]
    return rows


def rules_cell(benchmark: Benchmark) -> str:
    """Write the range tests for `truth_rules` to read. It is short, as every row repeats it."""
    names = ["on_vehicle", "truth_range_m", "truth_corners", "truth_in_sensor_frame"]
    if benchmark.truth_crop != "none":
        names += ["truth_crop", "point_range_m"]
    rules = {name: getattr(benchmark, name) for name in names}
    stated = {k: value for k, value in rules.items() if value != getattr(Benchmark, k, None)}
    return json.dumps(stated, separators=(",", ":"))


def truth_rules(sequences: list[pd.DataFrame], path: Path) -> Benchmark | None:
    """The range tests that an exported scenario's rows state; None if they need none."""
    stated = [rows[RULES_COLUMN] for rows in sequences if RULES_COLUMN in rows]
    cells = pd.concat(stated or [pd.Series([], dtype=str)]).drop_duplicates()
    found = set()
    for line, cell in cells[cells != ""].items():
        place = f"{path}: line {line}, column {RULES_COLUMN}"
        try:
            fields = _UNUSED_RULES | json.loads(cell)
            found.add(rules := TypeAdapter(Benchmark).validate_python(fields))
        except (ValueError, TypeError, RecursionError):
            raise InputError(f"{place}: is not as `tamp export` writes it") from None
        if len(found) > 1 or len(rules.truth_range_m) != 6:
            raise InputError(f"{place}: a scenario must have one set of rules, with a whole range")
    if not found and any(rows.get("outside_x", pd.Series()).notna().any() for rows in sequences):
        raise InputError(
            f"{path}: has boxes outside the truth range, but no {RULES_COLUMN} to give that "
            "range; keep that column as `tamp export` writes it"
        )
    return found.pop() if found else None


def split_frames(rows: pd.DataFrame) -> tuple[list[float], Ints]:
    """The times of one sequence's frames in order, and (N,) each row's frame."""
    stamps_s, row_stamps = np.unique(rows["time_s"].to_numpy(), return_inverse=True)
    begins = np.diff(stamps_s, prepend=-np.inf) > _SAME_STAMP_S
    return stamps_s[begins].tolist(), (np.cumsum(begins) - 1)[row_stamps]


def rows_by_frame(frames: Ints, count: int) -> Iterator[Ints]:
    """The positions of each frame's rows, from (N,) each row's frame."""
    order = np.argsort(frames, kind="stable")
    edges = np.searchsorted(frames[order], np.arange(count + 1))
    return (order[edges[frame] : edges[frame + 1]] for frame in range(count))


def _read(path: Path, last: str, numeric: list[str], text: list[str]) -> pd.DataFrame:
    numeric = ["time_s", *BOX_COLUMNS, *POSE_COLUMNS, *numeric]
    rows = read_csv(
        path,
        required=["sequence", "time_s", *BOX_COLUMNS, last],
        numeric=numeric,
        text=["sequence", "scenario", *text],
        units={name: unit for name, unit in _UNITS.items() if name in numeric},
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
    for name in numeric:
        if name in rows:
            _refuse(path, rows[name].abs() == math.inf, name, "is infinite")
    rows["has_box"] = rows[BOX_COLUMNS].notna().any(axis=1)
    for name in BOX_COLUMNS:
        _refuse(path, rows["has_box"] & rows[name].isna(), name, "is empty, but the row has a box")
    for name in ("l", "w", "h"):
        _refuse(path, rows[name] < 0, name, "is negative")
    if given := [name for name in POSE_COLUMNS if name in rows]:
        posed = rows[given].notna().any(axis=1)
        for name in dict.fromkeys(["receiver_x", "receiver_y", "receiver_yaw", *given]):
            if name not in rows:
                raise InputError(f"{path}: has the column {given[0]}, so it also needs {name}")
            _refuse(path, posed & rows[name].isna(), name, "is empty, but the row has a pose")
    return rows


def _composed(names: "pd.Series[str]") -> "pd.Series[str]":
    """macOS spells an accent as two characters."""
    spellings = {name: unicodedata.normalize("NFC", name) for name in names.unique()}
    return names if list(spellings) == list(spellings.values()) else names.map(spellings)


def _refuse(path: Path, bad: "pd.Series[bool]", column: str, cause: str) -> None:
    if bad.any():
        raise InputError(f"{path}: line {bad.idxmax()}, column {column}: {cause}")
