"""What a comparison of methods found, and the files and text that show it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from tamp._files.atomic import atomic_paths, write_json
from tamp._files.tables import write_csv
from tamp._text import text_table
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.settings import ap_column
from tamp.report.figures import methods, style

_LINK_HEADS = ("Mb", "compression", "age (s)", "AP on the link")


@dataclass(frozen=True, kw_only=True, eq=False)
class MethodComparison:
    """Runs of several methods, scored alike.

    Attributes:
        rows: An AP table with more columns. `truth` is equal, within a scenario, for methods
            scored against the same boxes. `rate_mbps` and `compression` are set in the rows whose
            age is the one that their own bytes cause on the link. If any run has late senders or
            pose noise, there are `sender_delay_s`, `pose_noise_m`, `pose_noise_deg`, and
            `series`, which is equal for runs that differ in nothing else.
        settings: The options, by name.
        runs: The protocol of each method's table.
        notes: The warnings.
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
        """Give a text table for each scenario: each method at its best level on the link."""
        ap, parts = ap_column(self.settings["iou"]), []
        fresh = self.rows[(self.rows["aoi_s"] == 0) & self.rows["rate_mbps"].isna()]
        best_fresh = fresh.groupby(["scenario", "method"])[ap].max()
        for scenario, rows in self.best_on_link.groupby("scenario"):
            cells = [("method", "best fresh AP", *_LINK_HEADS, "ground truth")]
            for _, row in rows.iterrows():
                fresh_ap = f"{best_fresh[scenario, row['method']]:.3f}"
                cells.append((row["method"], fresh_ap, *_on_link(row, ap), str(row["truth"])))
            origin = " (synthetic)" if self.synthetic else ""
            title = f"{scenario}{origin}: AP@{self.settings['iou']:g}"
            parts.append(f"{title}, {methods.link_text(self.settings)}\n{text_table(cells)}")
        return "\n\n".join(parts)

    def write(
        self,
        out: str | PathLike[str],
        *,
        formats: Sequence[str] = ("png",),
        panels: Sequence[str] | None = None,
        log2: bool = False,
    ) -> list[Path]:
        """Write `methods.csv`, `methods.json` with the protocols, and the figures.

        Args:
            out: The folder.
            formats: The figures' file types, such as "png" and "pdf".
            panels: Of the figure `methods`: "volume", "aged", "age", "link", "delay" or "noise".
                By default it has the first four, and a figure `robustness` has those of the last
                two that differ among the runs.
            log2: Draw volume as log2(bytes), as papers do.

        Returns:
            The files written.
        """
        figures = {"methods": methods.check_panels(panels or methods.METHOD_PANELS)}
        if not panels and (varied := methods.varied_panels(self.rows)):
            figures["robustness"] = varied
        paths = [Path(out) / "methods.csv", Path(out) / "methods.json"]
        head = {"format": "tamp-method-comparison", "version": 1, "synthetic": self.synthetic}
        body = {"settings": self.settings, "notes": self.notes, "runs": self.runs}
        with atomic_paths(*paths) as (table, protocol):
            digits = dict.fromkeys(self.rows.filter(regex="^ap_").columns, 6)
            write_csv(table, self.rows.round(digits))
            write_json(protocol, head | body)
        draw = partial(methods.methods_figure, self.rows, self.best_on_link, self.settings)
        for name, shown in figures.items():
            figure = draw(shown, synthetic=self.synthetic, log2=log2)
            paths += style.save(figure, Path(out) / name, formats)
        return paths


def _on_link(row: "pd.Series[Any]", ap_name: str) -> tuple[str, str, str, str]:
    """The volume, the compression, the age on arrival, and the AP at that age."""
    if math.isnan(row["volume_bytes"]):
        return "unknown", "", "", ""
    volume = f"{row['volume_bytes'] / BYTES_PER_MEGABIT:.3g}"
    compression = f"{row['compression']:g}"
    if isinstance(row.get("codec"), str):
        volume += f" ({row['volume_bytes'] / 1e3:.1f} kB)"
        compression = "codec" if row["compression"] == 1 else compression
    ap = "too old" if math.isnan(row[ap_name]) else f"{row[ap_name]:.3f}"
    return volume, compression, f"{row['aoi_s']:.3f}", ap
