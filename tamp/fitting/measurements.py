"""The rows of one scenario that can be fitted, and an account of the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tamp.fitting.solver import Points

_SAME_VOLUME_LOG2 = 0.05  # volumes within 3.5% of each other show no trend
_FEWEST_RESAMPLES = 40  # fewer have no 2.5th percentile


@dataclass(frozen=True)
class Measurements:
    rows: pd.DataFrame  # as `read_table` gives them
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def points(self) -> Points:
        """The rows as arrays."""
        return _points(self.rows)

    @property
    def has_ages(self) -> bool:
        """Whether the rows can show a trend with age."""
        return self.rows["aoi_s"].nunique() > 1

    @property
    def has_volumes(self) -> bool:
        """Whether the rows can show a trend with volume."""
        return bool(np.ptp(self.points.log2_bytes) > _SAME_VOLUME_LOG2)

    def resampled(self, resamples: pd.DataFrame | None, ap_column: str) -> list[Points]:
        """Look these rows up in the bootstrap."""
        if resamples is None:
            return []
        drawn = resamples.rename(columns={ap_column: "ap"}).merge(self.rows[["row", "aoi_s"]])
        drawn = drawn[drawn["ap"].notna() & ((drawn["volume_bytes"] > 0) | (not self.has_volumes))]
        points, numbers = _points(drawn), drawn["resample"].to_numpy()
        tables = [points.where(numbers == number) for number in np.unique(numbers)]
        # A draw of short sequences may lack the oldest ages; with most rows gone it is no table.
        tables = [table for table in tables if 2 * len(table.ap) > len(self.rows)]
        return tables if len(tables) >= _FEWEST_RESAMPLES else []


def usable(rows: pd.DataFrame) -> Measurements:
    """Leave out the rows that no model can take, and say which."""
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
    return Measurements(rows.sort_values(["volume_bytes", "aoi_s", "ap"]), (*notes,), (*warnings,))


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


def _points(rows: pd.DataFrame) -> Points:
    volume_bytes = rows["volume_bytes"].to_numpy(np.float64)
    log2_bytes = np.log2(np.where(volume_bytes > 0, volume_bytes, 1.0))  # age curves ignore it
    return Points(rows["aoi_s"].to_numpy(np.float64), log2_bytes, rows["ap"].to_numpy(np.float64))
