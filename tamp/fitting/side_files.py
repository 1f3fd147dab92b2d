"""The files that travel with an AP table: its protocol, and its resamples."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pydantic import BaseModel

from tamp._errors import InputError
from tamp._files.documents import check_format, read_json, validate
from tamp._files.hashes import file_sha256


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
        return SideFiles(sha256)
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
            resamples = _read_resamples(parquet, ap_column)
    return SideFiles(sha256, keys, protocol, resamples, warning)


def _read_resamples(path: Path, ap_column: str) -> pd.DataFrame:
    try:
        with path.open("rb") as file:
            return pd.read_parquet(file, columns=["resample", "row", "volume_bytes", ap_column])
    except pa.ArrowException as error:
        raise InputError(f"{path}: cannot be read: {str(error).splitlines()[0]}") from None
