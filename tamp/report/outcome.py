"""What the pipeline found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tamp import __version__

if TYPE_CHECKING:
    import pandas as pd

    from tamp.fitting import Fit
    from tamp.perception import ApTable
    from tamp.scheduler import Comparison, Result, Scenario

TABLE, MODELS, SCENARIO = "ap_table.csv", "models", "scenario.toml"
RESULTS, REPORT, OVERVIEW = "results.json", "report.html", "overview.png"


@dataclass(frozen=True, kw_only=True, eq=False)
class PipelineResult:
    """Everything that `run_pipeline` wrote into the folder `out`.

    `scenario` and `comparison` are None if the table determined no model. `scale` is what the
    paper's rates and budget were multiplied by; None if the scenario file was the user's own.
    `warnings` are those about the data and the table; fits and policies hold their own.
    """

    out: Path
    dataset: Path
    table: ApTable
    iou: float
    fits: Mapping[str, Fit]
    scenario: Scenario | None
    scale: float | None
    comparison: Comparison | None
    warnings: tuple[str, ...]

    @property
    def report(self) -> Path:
        """The HTML report."""
        return self.out / REPORT

    @property
    def synthetic(self) -> bool:
        """Whether the dataset is a generated one."""
        return bool(self.table.protocol["synthetic"])

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as in results.json. The three figures at its top are those of `tamp`."""
        tamp = policy_result(self, "tamp")
        return {
            "format": "tamp-pipeline-results",
            "version": 1,
            "tamp": __version__,
            "synthetic": self.synthetic,
            "mean_ap": tamp and tamp.mean_ap,
            "worst_region_ap": tamp and tamp.worst_region_ap,
            "mean_volume_mb_per_slot": tamp and tamp.mean_volume_mb_per_slot,
            "upper_bound_ap": self.comparison and self.comparison.bound.upper_bound_ap,
            "scale": self.scale,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "comparison": self.comparison and self.comparison.to_dict(),
            "warnings": list(self.warnings),
        }


def policy_result(result: PipelineResult, policy: str) -> Result | None:
    results = result.comparison.results if result.comparison else ()
    return next((one for one in results if one.policy == policy), None)


def scenario_names(result: PipelineResult) -> list[str]:
    return list(result.table.protocol["scenarios"])


def levels_of(result: PipelineResult, scenario: str) -> list[pd.DataFrame]:
    """A scenario's rows, one frame per level (youngest age first), smallest volume first."""
    rows = result.table.rows[result.table.rows["scenario"] == scenario]
    by_level = rows.groupby(rows.groupby("aoi_s").cumcount())
    levels = [level.sort_values("aoi_s") for _, level in by_level]
    return sorted(levels, key=lambda level: float(level["volume_bytes"].iloc[0]))
