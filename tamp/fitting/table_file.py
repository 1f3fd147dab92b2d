"""An AP table and its side files, read into seconds, bytes and AP in 0..1, less unusable rows."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import BaseModel

from tamp._errors import InputError
from tamp._files.documents import check_format, read_json, suggestion, validate
from tamp._files.tables import read_csv
from tamp._files.text import file_sha256
from tamp._files.units import Conversion, Quantity
from tamp.fitting.formulas import FORMULAS
from tamp.fitting.settings import ap_column

MAX_ROWS = 20_000  # a table of 12 thresholds and 11 ages has 132 per scenario

_UNITS = {
    "aoi_s": Quantity("s", "aoi", "age"),
    "volume_bytes": Quantity("B", "volume", "communication volume", "comm volume"),
}
_LOG2_BYTES = (5, 40)  # 32 B to 1 TB
_NONE = ("none", "no", "false", "0", "na", "nan", "-")
_PREFERRED = {"ranking": "global", "labels": "earlier", "compensate": "none"}


class ScenarioFacts(BaseModel):
    sensors: int | None = None
    sequences: int | None = None
    synthetic: bool | None = None
    codec: str | None = None


class _Protocol(BaseModel):
    """The few keys that a fit reads; the table's writer owns the rest."""

    csv_sha256: str | None = None
    resamples_sha256: str | None = None
    synthetic: bool = False
    compensate: str = "none"
    update_interval_s: float | None = None
    scenarios: dict[str, ScenarioFacts] = {}


@dataclass(frozen=True)
class SideFiles:
    table_name: str
    table_sha256: str
    keys: _Protocol = field(default_factory=_Protocol)
    protocol: dict[str, Any] = field(default_factory=dict)  # empty unless it matches the table
    resamples: pd.DataFrame | None = None  # resample, row, volume_bytes and the AP column
    warning: str | None = None


def read_side_files(table: Path, ap_column: str) -> SideFiles:
    """Read the protocol and the resamples that lie beside a table."""
    sha256 = file_sha256(table)
    path, parquet = table.with_suffix(".protocol.json"), table.with_suffix(".resamples.parquet")
    if not path.is_file():
        return SideFiles(table.name, sha256)
    protocol = read_json(path)
    check_format(protocol, path, "tamp-table-protocol", 3)
    keys = validate(_Protocol, protocol, path)
    resamples, warning = None, None
    if keys.csv_sha256 != sha256:
        protocol = {}
        warning = (
            f"{table.name} has changed since {path.name} was written, so its resamples are not "
            "used. The sensors, codec, tracker and synthetic mark are still taken from it"
        )
    elif keys.resamples_sha256:
        if not parquet.is_file():
            warning = f"{parquet.name} is missing, so sequences cannot be resampled"
        elif file_sha256(parquet) != keys.resamples_sha256:
            warning = f"{parquet.name} does not belong to this table and is not used"
        else:
            columns = ["resample", "row", "volume_bytes", ap_column]
            try:
                with parquet.open("rb") as file:
                    resamples = pd.read_parquet(file, columns=columns)
            except pa.ArrowException as error:
                cause = str(error).splitlines()[0]
                raise InputError(f"{parquet}: cannot be read: {cause}") from None
    return SideFiles(table.name, sha256, keys, protocol, resamples, warning)


def read_table(
    path: Path, iou: float, scenario: str | None, *, measured: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """Read the rows, and say what was assumed. If tamp `measured` them, their units are sure.

    The columns are scenario, threshold (text), volume_bytes and ap (NaN if empty), aoi_s,
    compensated, codec, update_interval_s and row (from 0). The index is the line number.
    """
    wanted = ap_column(iou)
    ap_names = (wanted, f"ap@{iou:g}", f"ap@{iou:.2f}", "ap")
    found = read_csv(
        path,
        required=(),
        numeric=(*_UNITS, *ap_names, "update_interval_s"),
        text=("scenario", "method", "threshold", "frames", "codec", *_PREFERRED),
        units=_UNITS,
    )
    notes: list[str] = []
    age, ap = (_column(found, names, path) for names in (("aoi_s",), ap_names))
    volume = "volume_bytes" if "volume_bytes" in found else None
    if found.empty:
        raise InputError(f"{path}: has a header but no rows")
    if len(found) > MAX_ROWS:
        raise InputError(f"{path}: {len(found):,} rows are more than the limit of {MAX_ROWS:,}")
    _refuse(path, found[age], found[age].isna(), "is empty")
    for name in filter(None, (age, volume, ap)):
        _refuse(path, found[name], found[name] < 0, "is negative")
        _refuse(path, found[name], found[name] > 1e15, "is too large")
    if ap == "ap":
        notes.append(f"the column 'ap' names no IoU and is taken as AP@{iou:g}")

    def stated(column: str) -> "pd.Series[str]":
        cells = found.get(column, pd.Series("", index=found.index))
        return cells.mask(cells.str.lower().isin(_NONE), "")

    rows = pd.DataFrame(
        {
            "scenario": _scenario_names(found, path, scenario),
            "threshold": found.get("threshold", ""),
            "volume_bytes": found[volume] if volume else np.nan,
            "aoi_s": found[age].round(9),  # 0.1 + 0.2 is the age 0.3
            "ap": found[ap],
            "compensated": stated("compensate") != "",
            "codec": stated("codec"),
            "update_interval_s": found.get("update_interval_s", np.nan),
            "row": np.arange(len(found)),
        }
    )
    rows["ap"] = _as_fraction(found[ap], rows["scenario"], path, notes)
    rows = _one_protocol(_selected(rows, scenario, path), found, notes)
    if volume is None and rows.duplicated(["scenario", "aoi_s"]).any():
        _column(found, ("volume_bytes",), path)  # the rows differ in something: name what is absent
    for column in found.columns.intersection(["method", "codec", "update_interval_s"]):
        for values in found.loc[rows.index, column].groupby(rows["scenario"]).unique():
            if len(values) > 1:
                listed = ", ".join(str(value or "none") for value in values)[:200]
                raise InputError(f"{path}: mixes the {column}s {listed}; fit each on its own")
    if not measured:
        notes += _unit_warnings(rows, found.attrs["headers"].get(volume, ""), path)
    return rows, notes


def _unit_warnings(rows: pd.DataFrame, volume_header: str, path: Path) -> list[str]:
    warnings = []
    if rows["aoi_s"].max() >= 50:
        warnings.append(f"ages reach {rows['aoi_s'].max():g} s; if those are ms, head them aoi_ms")
    volumes = rows["volume_bytes"][rows["volume_bytes"] > 0]
    unit = _UNITS["volume_bytes"].conversion(volume_header) or Conversion()
    if volumes.empty or unit.log2:
        return warnings
    written = volumes / unit.apply(np.ones(1))[0]
    low, high = _LOG2_BYTES
    # Papers plot log2(bytes), which spans a few units where any linear measure spans decades.
    if (
        written.nunique() > 2
        and low <= written.min()
        and written.max() <= min(high, 3 * written.min())
    ):
        seen = f"{volume_header} runs from {written.min():g} to {written.max():g}"
        if volumes.max() <= high:
            raise InputError(
                f"{path}: {seen}, too little for bytes. If that is log2(bytes), head it "
                "log2_bytes; if megabits, volume_mb"
            )
        if written.max() > 15:
            warnings.append(f"{seen}; if that is log2(bytes), head it log2_bytes")
    elif volumes.max() < 500:
        warnings.append(
            "all volumes are under 500 bytes; if they are megabits, head them volume_mb, and if "
            "log2(bytes), log2_bytes"
        )
    return warnings


def _column(found: pd.DataFrame, names: tuple[str, ...], path: Path) -> str:
    for name in names:
        if name in found:
            return name
    header = [str(name) for name in found.columns]
    known = ("scenario", "threshold", "frames", *_PREFERRED, *_UNITS)
    others = [name for name in header if name not in known]
    other_iou = names[0].startswith("ap") and any(name.lower().startswith("ap") for name in others)
    hint = " (--iou chooses the AP column)" if other_iou else suggestion(names[0], others)
    raise InputError(
        f"{path}: no column {names[0]!r}{hint}; the header has: {', '.join(header)[:200]}"
    )


def _refuse(path: Path, column: "pd.Series[float]", bad: "pd.Series[bool]", cause: str) -> None:
    if bad.any():
        line, value = next(iter(column[bad].items()))
        shown = "the cell" if np.isnan(value) else f"{value:g}"
        raise InputError(f"{path}: line {line}, column {column.name}: {shown} {cause}")


def _scenario_names(found: pd.DataFrame, path: Path, asked: str | None) -> "pd.Series[str]":
    def usual(name: str) -> str | None:
        known = {formula.default_for for formula in FORMULAS.values()}
        return name.lower() if name.lower() in known else None

    if "scenario" not in found or (found["scenario"] == "").all():
        name = (usual(asked) or asked) if asked else (usual(path.stem) or "unnamed")
        return pd.Series(name, index=found.index)
    names = found["scenario"].map(lambda name: usual(name) or name)
    if (names == "").any():
        raise InputError(
            f"{path}: line {names.index[names == ''][0]}, column scenario: the cell is empty; "
            "name the scenario in every row"
        )
    first_spelling: dict[str, str] = {}
    for line, name in names.drop_duplicates().items():
        if (other := first_spelling.setdefault(name.casefold(), name)) != name:
            raise InputError(
                f"{path}: line {line}, column scenario: {name!r} and {other!r} differ only in "
                "case, and would share one file on Windows and macOS"
            )
    return names


def _selected(rows: pd.DataFrame, scenario: str | None, path: Path) -> pd.DataFrame:
    if scenario is None:
        return rows
    chosen = rows[rows["scenario"].str.casefold() == scenario.casefold()]
    if chosen.empty:
        there = ", ".join(rows["scenario"].unique())[:200]
        raise InputError(f"{path}: no scenario {scenario!r}; the table has: {there}")
    return chosen


def _as_fraction(
    ap: "pd.Series[float]", scenarios: "pd.Series[str]", path: Path, notes: list[str]
) -> "pd.Series[float]":
    above = ap > 1 + 1e-6
    if not above.any():
        return ap.clip(upper=1.0)
    _refuse(path, ap, ap > 100, "is above 1, and too large for a percentage")
    # In percent, old ages can be below 1 too. But a stray large value is a slip, not a unit.
    best = ap.groupby(scenarios).max()
    few = above.sum() < max(2, 0.2 * (ap > 0).sum())
    if few or ap.max() < 2 or best.between(0, 1, inclusive="right").any():
        _refuse(path, ap, above, "is above 1; give every AP in 0..1, or every AP in percent")
    notes.append(f"AP reaches {ap.max():g}, so it is read as percent")
    return (ap / 100).round(12)


def _one_protocol(rows: pd.DataFrame, found: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Rows scored in different ways lie on different surfaces: keep one way per scenario."""
    for column, preferred in _PREFERRED.items():
        if column not in found:
            continue
        for name, group in rows.groupby("scenario", sort=False):
            ways = found.loc[group.index, column].str.lower()
            if ways.nunique() > 1:
                kept = preferred if (ways == preferred).any() else ways.iloc[0]
                rows = rows.drop(ways.index[ways != kept])
                notes.append(
                    f"{name}: the table mixes several kinds of {column}; only the rows with "
                    f"{kept!r} are fitted"
                )
    return rows


def usable(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str], list[str]]:
    """One scenario's rows that a model can take, and the notes and warnings about the others."""
    notes: list[str] = []
    warnings: list[str] = []

    def without(left_out: "pd.Series[bool]", what: str, account: list[str]) -> pd.DataFrame:
        if left_out.any():
            count, line = int(left_out.sum()), rows.index[left_out][0]
            counted = f"{count} rows" if count > 1 else "1 row"
            account.append(f"{counted} left out (from line {line}): {what}")
        return rows[~left_out]

    rows = without(rows["ap"].isna(), "the AP is empty", warnings)
    if (rows["volume_bytes"] > 0).any():
        rows = without(rows["volume_bytes"].isna(), "the volume is unknown", warnings)
        rows = without(rows["volume_bytes"] == 0, "zero bytes has no logarithm", notes)
        rows = _one_volume_per_threshold(rows, notes)
    elif rows["threshold"].nunique() > 1:
        best = rows.groupby("threshold")["ap"].mean().idxmax()
        why = f"with no volume to tell thresholds apart, only the best ({best}) is fitted"
        rows = without(rows["threshold"] != best, why, warnings)
    copies = rows.duplicated(["volume_bytes", "aoi_s", "ap"])
    rows = without(copies, "a copy of another row is no new measurement", notes)
    if (repeats := rows.duplicated(["volume_bytes", "aoi_s"])).any():
        warnings.append(
            f"line {rows.index[repeats][0]} has the age and volume of an earlier row but another "
            "AP; such rows are fitted as repeated measurements of one surface"
        )
    return rows.sort_values(["volume_bytes", "aoi_s", "ap"]), notes, warnings


def _one_volume_per_threshold(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Some tools average a threshold's volume over the frames scored, which differ by age."""
    volumes = rows.groupby("threshold")["volume_bytes"]
    spread = volumes.transform("max") / volumes.transform("min")
    repeated = rows.duplicated(["threshold", "aoi_s"]).groupby(rows["threshold"]).transform("any")
    drifting = (rows["threshold"] != "") & ~repeated & spread.between(1, 1.25, inclusive="right")
    if not drifting.any():
        return rows
    notes.append("a threshold's volume differs a little from age to age; its mean is used")
    return rows.assign(volume_bytes=rows["volume_bytes"].mask(drifting, volumes.transform("mean")))
