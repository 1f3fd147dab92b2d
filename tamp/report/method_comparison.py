"""What a comparison of methods found, and the files and text that show it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from tamp._files.atomic import write_json
from tamp._files.tables import write_csv
from tamp._text import text_table
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.settings import ap_column
from tamp.report.figures import methods, style


@dataclass(frozen=True, kw_only=True, eq=False)
class MethodComparison:
    """Runs of several methods, scored alike.

    `rows` is an AP table with three more columns: `method`; `truth`, which within a scenario is the
    same for runs scored against the same boxes; and `rate_mbps`, which is set in the rows whose
    age is the one that their own bytes cause on that link. `runs` holds each table's protocol.
    """

    rows: pd.DataFrame
    settings: Mapping[str, Any]
    runs: tuple[dict[str, Any], ...]
    notes: tuple[str, ...]

    @property
    def synthetic(self) -> bool:
        """Whether any run is of generated data."""
        return any(run["synthetic"] for run in self.runs)

    @property
    def best_on_link(self) -> pd.DataFrame:
        """One row per scenario and method: its level of highest AP on the link, best first."""
        rows = self.rows[self.rows["rate_mbps"].notna()]
        order = ["scenario", ap_column(self.settings["iou"]), "volume_bytes"]
        ranked = rows.sort_values(order, ascending=[True, False, True])
        return ranked.drop_duplicates(["scenario", "method"])

    def summary(self) -> str:
        """Give the headline of each method.

        Returns:
            For each scenario, a text table of each method at its best level on the link.
        """
        ap, parts = ap_column(self.settings["iou"]), []
        fresh = self.rows[(self.rows["aoi_s"] == 0) & self.rows["rate_mbps"].isna()]
        best_fresh = fresh.groupby(["scenario", "method"])[ap].max()
        for scenario, rows in self.best_on_link.groupby("scenario"):
            cells = [
                (
                    *(row["method"], f"{best_fresh[scenario, row['method']]:.3f}"),
                    *(f"{row['volume_bytes'] / BYTES_PER_MEGABIT:.3g}", f"{row['aoi_s']:.3f}"),
                    *("too old" if math.isnan(row[ap]) else f"{row[ap]:.3f}", str(row["truth"])),
                )
                for _, row in rows.iterrows()
            ]
            heads = ("method", "best fresh AP", "Mb sent", "age (s)", "AP on the link", "truth")
            title = f"{scenario}{' (synthetic)' * self.synthetic}: AP@{self.settings['iou']:g}"
            parts.append(
                f"{title}, {methods.link_text(self.settings)}\n{text_table([heads, *cells])}"
            )
        return "\n\n".join(parts)

    def write(self, out: str | PathLike[str], *, formats: Sequence[str] = ("png",)) -> list[Path]:
        """Write `methods.csv`, `methods.json` with the protocols, and the figure.

        Args:
            out: The folder.
            formats: The figure's file types, such as "png" and "pdf".

        Returns:
            The files written.
        """
        table, protocol = Path(out) / "methods.csv", Path(out) / "methods.json"
        write_csv(table, self.rows.round(dict.fromkeys(self.rows.filter(regex="^ap_").columns, 6)))
        head = {"format": "tamp-method-comparison", "version": 1, "synthetic": self.synthetic}
        write_json(
            protocol, head | {key: getattr(self, key) for key in ("settings", "notes", "runs")}
        )
        figure = methods.methods_figure(self.rows, self.best_on_link, self.settings, self.synthetic)
        return [table, protocol, *style.save(figure, Path(out) / "methods", formats)]
