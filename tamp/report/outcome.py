"""What the pipeline found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from tamp import __version__
from tamp.fitting import Fit
from tamp.perception import ApTable
from tamp.report.replays import ReplayResult
from tamp.scheduler import Comparison, Result, Scenario

_Key = TypeVar("_Key")

TABLE, MODELS, SCENARIO = "ap_table.csv", "models", "scenario.toml"
RESULTS, REPORT, OVERVIEW = "results.json", "report.html", "overview.png"
STALE, TRACKED, LOAD, BOXES = "stale", "tracked", "load", "boxes"  # folders, and keys of results
ENOUGH = 0.95  # of the AP at the largest volume


@dataclass(frozen=True, kw_only=True, eq=False)
class ScenarioSummary:
    """The figures that sum up one scenario's AP table. Ages are at the largest volume."""

    levels: list[pd.DataFrame]  # each level's rows by age, with `volume_mb`; smallest volume first
    iou: float
    youngest_s: float
    oldest_s: float
    fresh_ap: float
    oldest_ap: float
    halved_s: float | None  # linear between the measured ages
    full_mb: float
    enough_mb: float  # the least measured volume that keeps `ENOUGH` of the fresh AP


@dataclass(frozen=True, kw_only=True, eq=False)
class Delivery:
    """What the policies deliver with stale or with tracked boxes, planned on their own table."""

    table: ApTable | None = None  # against the later ground truth, with nothing assumed
    summaries: Mapping[str, ScenarioSummary] = field(default_factory=dict)  # of that table
    fits: Mapping[str, Fit] = field(default_factory=dict)  # which the policies plan with
    replays: tuple[ReplayResult, ...] = ()  # one per policy
    notes: tuple[str, ...] = ()  # what a reader of these should be warned of
    failure: str | None = None  # why some of the above are missing

    @property
    def policies(self) -> dict[str, ReplayResult]:
        """The replays by policy."""
        return {replay.policy: replay for replay in self.replays}

    @property
    def best(self) -> ReplayResult:
        """The replay with the highest streaming AP."""
        return max(self.replays, key=lambda replay: replay.streaming_ap)

    def to_dict(self) -> dict[str, Any]:
        """Its entry in results.json, with the `tamp` policy's streaming AP at the top."""
        tamp, first = self.policies.get("tamp"), next(iter(self.replays), None)
        return {
            "assumptions": first and first.assumptions,
            "streaming_ap": tamp and tamp.streaming_ap,
            "seeds": first and len(first.ap_by_seed),
            "update_interval_s": self.table and self.table.protocol["update_interval_s"],
            "results": [replay.row() for replay in self.replays],
            "recordings": first and first.recordings,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "warnings": list(self.notes),
            "failure": self.failure,
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class PipelineResult:
    """Everything that `run_pipeline` wrote into the folder `out`.

    `scenario` and `comparison` are None if the table determined no model. `scale` is what the
    paper's rates and budget were multiplied by; None if the scenario file was the user's own.
    `warnings` are those about the data and the table; fits and policies hold their own.
    `deliveries` has the replays under "stale" and "tracked"; it is empty if none was asked for.
    `box_messages` has the same for sensors that send boxes, if a codec sent features. `load` has
    tracked replays with one task at a time, by the number of regions.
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
    summaries: Mapping[str, ScenarioSummary] = field(default_factory=dict)
    deliveries: Mapping[str, Delivery] = field(default_factory=dict)
    box_messages: Mapping[str, Delivery] = field(default_factory=dict)
    load: Mapping[int, Delivery] = field(default_factory=dict)

    @property
    def assumes_compensation(self) -> bool:
        """Whether the simulated scenario takes the first 0.1 s of age as nearly free."""
        return bool(self.scenario and "assumed" in self.scenario.compensation_used)

    @property
    def upper_bound_ap(self) -> float | None:
        """The bound of the simulated scenario; None without one, as on a recorded channel."""
        bound = self.comparison and self.comparison.bound
        return bound.upper_bound_ap if bound else None

    @property
    def policies(self) -> dict[str, Result]:
        """The simulated results by policy; empty if nothing was simulated."""
        results = self.comparison.results if self.comparison else ()
        return {result.policy: result for result in results}

    @property
    def report(self) -> Path:
        """The HTML report."""
        return self.out / REPORT

    @property
    def synthetic(self) -> bool:
        """Whether the dataset is a generated one."""
        return bool(self.table.protocol["synthetic"])

    def to_dict(self) -> dict[str, Any]:
        """What results.json holds. The three figures at its top are those of the `tamp` policy."""
        tamp = self.policies.get("tamp")
        return {
            "format": "tamp-pipeline-results",
            "version": 1,
            "tamp": __version__,
            "synthetic": self.synthetic,
            "mean_ap": tamp and tamp.mean_ap,
            "worst_region_ap": tamp and tamp.worst_region_ap,
            "mean_volume_mb_per_slot": tamp and tamp.mean_volume_mb_per_slot,
            "upper_bound_ap": self.upper_bound_ap,
            "scale": self.scale,
            "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
            "comparison": self.comparison and self.comparison.to_dict(),
            "replay": {name: found.to_dict() for name, found in self.deliveries.items()},
            "box_messages": {name: found.to_dict() for name, found in self.box_messages.items()},
            "load": {str(regions): found.to_dict() for regions, found in self.load.items()},
            "warnings": list(self.warnings),
        }


def replayed(deliveries: Mapping[_Key, Delivery]) -> dict[_Key, Delivery]:
    """Those that got as far as a replay."""
    return {key: found for key, found in deliveries.items() if found.replays}
