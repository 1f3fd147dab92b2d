"""The AP table: AP by scenario, level and age, with its protocol and its bootstrap draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tamp._errors import warn
from tamp._files.atomic import atomic_paths, write_json
from tamp._files.hashes import file_sha256
from tamp._files.tables import write_csv
from tamp._progress import progress
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.evaluation.protocol import describe_scenario, describe_table, table_warnings
from tamp.perception.evaluation.recordings import VOLUME, RecordedScenario
from tamp.perception.evaluation.rows import Row, ScenarioScorer
from tamp.perception.evaluation.settings import Compensation, TableSettings

_AP_COLUMNS = ("ap_30", "ap_50", "ap_70")


@dataclass(frozen=True, eq=False)
class ApTable:
    """AP by scenario, level and age.

    Attributes:
        rows: One per scenario, level and age.
        protocol: How they were measured.
        resamples: The rows again for each bootstrap draw of whole sequences; empty if no
            scenario has enough sequences.
    """

    rows: pd.DataFrame
    protocol: dict[str, Any]
    resamples: pd.DataFrame

    def write(self, path: str | Path) -> None:
        """Write `X.csv`, and beside it `X.protocol.json` and, if any, `X.resamples.parquet`.

        Args:
            path: Of the CSV file. If any file cannot be written, all stay as they were.
        """
        path = Path(path)
        rows = self.rows.round(dict.fromkeys(self.rows.filter(regex="^ap_").columns, 6))
        paths = [path, path.with_suffix(".protocol.json"), path.with_suffix(".resamples.parquet")]
        # Resamples that are left lying would belong to the table just replaced.
        outdated = [paths.pop()] if self.resamples.empty else []
        with atomic_paths(*paths, remove=outdated) as partials:
            write_csv(partials[0], rows)
            hashes = {"csv_sha256": file_sha256(partials[0]), "resamples_sha256": None}
            if not outdated:
                partials[2].write_bytes(self.resamples.to_parquet(index=False))
                hashes["resamples_sha256"] = file_sha256(partials[2])
            write_json(partials[1], self.protocol | hashes)


def ap_table_from_boxes(
    detections: str | Path,
    truth: str | Path,
    *,
    settings: TableSettings | None = None,
    scenario: str | None = None,
    show_progress: bool = False,
    **options: Any,
) -> ApTable:
    """Measure any detector's AP at each volume and age, from two CSV files.

    Args:
        detections: Its boxes and scores.
        truth: The true boxes and their track ids.
        settings: How to score.
        scenario: Picks that scenario if the detections have it, and otherwise names the whole.
        show_progress: Draw a bar on standard error.
        **options: Fields of `TableSettings`, which win over `settings`.

    Returns:
        One row per scenario, level and age.

    Example:
        >>> table = ap_table_from_boxes("detections.csv", "truth.csv", compensate="kalman")
        >>> table.write("ap_table.csv")
    """
    settings = TableSettings.of(settings, options)
    scenarios = read_box_files(Path(detections), Path(truth), scenario)
    return score_scenarios(scenarios, settings, show_progress)


def score_scenarios(
    scenarios: Sequence[RecordedScenario], settings: TableSettings, show_progress: bool
) -> ApTable:
    """`tabulate`, for an exported function: the table's notes are issued as warnings."""
    table = tabulate(scenarios, settings, show_progress)
    for note in table.protocol["notes"]:
        warn(note)
    return table


def tabulate(
    scenarios: Sequence[RecordedScenario], settings: TableSettings, show_progress: bool = False
) -> ApTable:
    """Make the table of boxes in memory. Warnings are left in the protocol's `notes`."""
    notes: list[str] = []
    concerned: dict[str, list[str]] = {}  # the scenarios that each warning is about
    rows: list[tuple[str, Row]] = []
    described = {}
    for scenario in scenarios:
        with progress(f"Scoring {scenario.name}", len(scenario.levels), show=show_progress) as step:
            scorer = ScenarioScorer(scenario, settings)
            scored = scorer.rows(step)
        notes += scenario.notes
        if any(row.aoi_s for row in scored):
            notes += scenario.ageing_notes
        for text in (*scorer.notes, *table_warnings(scorer.aged, scored, settings.resamples)):
            concerned.setdefault(text, []).append(scenario.name)
        rows += [(scenario.name, row) for row in scored]
        described[scenario.name] = describe_scenario(scorer, len(scored[0].volume_bytes) - 1)
    notes += [f"{', '.join(names)}: {text}" for text, names in concerned.items()]

    frame = pd.DataFrame({"scenario": name, **_cells(row)} for name, row in rows)
    targets_mb = [row.level.value if row.level.kind == VOLUME else np.nan for _, row in rows]
    if not np.isnan(targets_mb).all():
        frame["target_volume_mb"] = targets_mb
    # The CSV may be parted from its protocol, so it repeats what a fit must not miss.
    if settings.compensate is not Compensation.NONE:
        frame["compensate"] = str(settings.compensate)
    if settings.update_interval_s:
        frame["update_interval_s"] = settings.update_interval_s
    if any(codecs := [described[name].get("codec") or "" for name, _ in rows]):
        frame["codec"] = codecs
    protocol = describe_table(settings, described, list(dict.fromkeys(notes)))
    return ApTable(frame, protocol, _resamples_frame([row for _, row in rows]))


def _cells(row: Row) -> dict[str, float]:
    cells = {"threshold": row.threshold, "volume_bytes": row.volume_bytes[0], "aoi_s": row.aoi_s}
    cells |= {**dict(zip(_AP_COLUMNS, row.ap[:, 0], strict=True)), "frames": row.frames}
    for k, column in enumerate(_AP_COLUMNS):
        cells |= {f"{column}_low": row.low[k], f"{column}_high": row.high[k]}
    for (near_m, far_m), ap in row.by_distance.items():
        cells |= {f"{name}_{near_m:g}_to_{far_m:g}_m": ap[k] for k, name in enumerate(_AP_COLUMNS)}
    return cells


def _resamples_frame(rows: list[Row]) -> pd.DataFrame:
    counts = [len(row.volume_bytes) - 1 for row in rows]
    ap = np.concatenate([row.ap[:, 1:] for row in rows], axis=1)
    frame = pd.DataFrame(
        {
            "resample": np.concatenate([np.arange(count) for count in counts]),
            "row": np.repeat(np.arange(len(rows)), counts),
            "volume_bytes": np.concatenate([row.volume_bytes[1:] for row in rows]),
            **dict(zip(_AP_COLUMNS, ap, strict=True)),
        }
    )
    return frame.sort_values(["resample", "row"], ignore_index=True)
