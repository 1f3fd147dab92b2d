"""A sweep's tables, and the folder that holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from tamp._errors import InputError
from tamp._files.atomic import write_json, write_text
from tamp._files.documents import check_format, read_json, validate
from tamp._files.tables import read_csv, write_csv

SWEEP_FORMAT = "tamp-sweep"
SWEEP_VERSION = 2  # has the experiment on coherence; a sweep without it is written as 1
V_EXPERIMENT, COHERENCE_EXPERIMENT = "v", "coherence"
EXPERIMENTS = (
    *("rate-homogeneous", "budget-homogeneous", "extraction-homogeneous"),
    *("rate-heterogeneous", "budget-heterogeneous", "extraction-heterogeneous"),
    *(V_EXPERIMENT, "capacity", "fixed-volume"),
)
CLAIM_COLUMNS = (
    *("policy", "claim", "experiment", "paper", "measured_percent", "measured_ci95"),
    *("at_best_volume_percent", "at_best_volume_ci95", "holds"),
)
_ASSUMPTIONS = {
    "assumed": "the paper's assumed compensation",
    "tracked": "compensation measured with a tracker",
    "none": "no compensation",
}
_RESULT_TEXT = ("experiment", "volume", "policy")
_RESULT_NUMBERS = (
    *("x", "volume_mb", "mean_ap", "mean_ap_ci95", "worst_region_ap", "worst_region_ap_ci95"),
    *("mean_volume_mb_per_slot", "mean_aoi_s", "beyond_fitted_ages", "starved_regions"),
    *("regions_over_budget", "share_of_bound", "upper_bound_ap"),
)
HISTORY_COLUMNS = (
    *("v", "slots", "mean_ap", "mean_ap_ci95"),
    *("mean_volume_mb_per_slot", "mean_volume_mb_per_slot_ci95", "budget_mb"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sweep:
    """`results` has a row per experiment, setting `x`, policy and `volume`.

    The last is "adaptive", "preset" (the paper's) or "best" (the baseline's best fixed volume).
    """

    results: pd.DataFrame
    v_history: pd.DataFrame
    claims: pd.DataFrame
    protocol: Mapping[str, Any]

    @property
    def assumption(self) -> str:
        """What made up for latency, in words."""
        used = str(self.protocol.get("compensation", "assumed"))
        return " and ".join(_ASSUMPTIONS.get(word, word) for word in used.split(" and "))

    def write(self, folder: str | PathLike[str]) -> None:
        """A CSV per experiment, the claims as CSV and Markdown, and `sweep.json` last.

        Args:
            folder: Where to write; it is made if need be.
        """
        folder, experiments = Path(folder), list(self.results["experiment"].unique())
        for name in experiments:
            write_csv(folder / f"{name}.csv", self.results[self.results["experiment"] == name])
        write_csv(folder / "v-history.csv", self.v_history)
        write_csv(folder / "claims.csv", self.claims)
        write_text(folder / "claims.md", self.claims_markdown())
        write_json(folder / "sweep.json", {**self.protocol, "experiments": experiments})

    def claims_markdown(self) -> str:
        """The claims in Markdown, as a table for each reading of TAMP."""
        lines = [f"Judged with {self.assumption}.", ""]
        if self.protocol["synthetic"]:
            lines = ["The models were fitted on synthetic data.", "", *lines]
        if scan_rate_hz := self.protocol.get("scenario", {}).get("scan_rate_hz"):
            lines += [f"The sensors scan at {scan_rate_hz:g} Hz.", ""]
        for policy, claims in self.claims.groupby("policy", sort=False):
            lines += [
                f"| Claim, for `{policy!s}` | Experiment | Paper | Measured "
                "| Baselines at their best volume | Holds |",
                "|---|---|---|---|---|---|",
            ]
            for row in claims.to_dict("records"):
                measured = _percent(row["measured_percent"], row["measured_ci95"])
                at_best = _percent(row["at_best_volume_percent"], row["at_best_volume_ci95"])
                cells = (row["claim"], row["experiment"], row["paper"], measured, at_best)
                lines.append(f"| {' | '.join(cells)} | {row['holds']} |")
            lines.append("")
        return "\n".join(lines)


def results_table(rows: Sequence[Mapping[str, Any]], more: Sequence[str] = ()) -> pd.DataFrame:
    """The columns that every sweep has, then `more`. A figure that is None becomes NaN."""
    table = pd.DataFrame(rows)[["experiment", "x", "volume", "policy", *_RESULT_NUMBERS[1:], *more]]
    numbers = table.columns.difference([*_RESULT_TEXT, "x", "against"])
    return table.astype({name: float for name in numbers if table[name].dtype == object})


class _Protocol(BaseModel):
    experiments: list[str]
    synthetic: bool
    seeds: int
    scale: float
    models: list[str]


def load_sweep(folder: str | PathLike[str]) -> Sweep:
    """Read what `tamp sweep` wrote, to draw or judge it again without running it.

    Args:
        folder: The folder with `sweep.json`.

    Returns:
        The tables.
    """
    folder = Path(folder)
    path = folder / "sweep.json"
    protocol = read_json(path)
    check_format(protocol, path, SWEEP_FORMAT, SWEEP_VERSION)
    names = validate(_Protocol, protocol, path).experiments
    known = (*EXPERIMENTS, COHERENCE_EXPERIMENT)
    if not names or set(names) - set(known):
        raise InputError(f"{path}: experiments: should list some of {', '.join(known)}")

    def table(name: str, numeric: tuple[str, ...], text: tuple[str, ...] = ()) -> pd.DataFrame:
        rows = read_csv(folder / f"{name}.csv", required=(*text, *numeric), numeric=numeric)
        return rows.reset_index(drop=True)

    results = [table(name, _RESULT_NUMBERS, _RESULT_TEXT) for name in names]
    return Sweep(
        results=pd.concat(results, ignore_index=True),
        v_history=table("v-history", HISTORY_COLUMNS),
        claims=table("claims", CLAIM_COLUMNS[4:8], (*CLAIM_COLUMNS[:4], "holds")),
        protocol=protocol,
    )


def _percent(value: float, half_width: float) -> str:
    if pd.isna(value):
        return ""
    return f"{value:+.1f}%" + ("" if pd.isna(half_width) else f" ± {half_width:.1f}")
