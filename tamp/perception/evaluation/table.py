"""The AP table: AP by scenario, level and age, with its protocol and its bootstrap draws."""

import math
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tamp import __version__
from tamp._errors import warn
from tamp._files.atomic import atomic_path, write_json
from tamp._files.hashes import file_sha256
from tamp._files.tables import write_csv
from tamp._progress import progress
from tamp._settings import keywords_of
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S
from tamp.perception.evaluation.ageing import AgedScenario, Row
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.perception.evaluation.bootstrap import CONFIDENCE
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.evaluation.recordings import VOLUME, RecordedScenario
from tamp.perception.evaluation.settings import DEFAULT_AGES_S, TableSettings
from tamp.perception.evaluation.table_checks import count_truth, doubts

_FORMAT, _VERSION = "tamp-table-protocol", 1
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
            path: Of the CSV file.
        """
        path = Path(path)
        write_csv(path, self.rows.round(dict.fromkeys(self.rows.filter(regex="^ap_").columns, 6)))
        hashes = {"csv_sha256": file_sha256(path), "resamples_sha256": None}
        resamples_path = path.with_suffix(".resamples.parquet")
        if self.resamples.empty:
            resamples_path.unlink(missing_ok=True)  # it would belong to the table just replaced
        else:
            with atomic_path(resamples_path) as partial:
                partial.write_bytes(self.resamples.to_parquet(index=False))
            hashes["resamples_sha256"] = file_sha256(resamples_path)
        write_json(path.with_suffix(".protocol.json"), self.protocol | hashes)


@keywords_of(TableSettings)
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
    """
    settings = TableSettings.of(settings, options)
    scenarios = read_box_files(Path(detections), Path(truth), scenario)
    return score_scenarios(scenarios, settings, show_progress)


def score_scenarios(
    scenarios: Sequence[RecordedScenario], settings: TableSettings, show_progress: bool
) -> ApTable:
    """Make the table of boxes in memory, with a warning for each reason to doubt it.

    Args:
        scenarios: From run folders or from box files.
        settings: An age that no frame can serve is an error, unless it is a default one.
        show_progress: Draw a bar on standard error.

    Returns:
        One row per scenario, level and age.
    """
    notes: list[str] = []

    def note(message: str) -> None:
        if message not in notes:
            notes.append(message)
            warn(message)

    rows: list[tuple[str, Row]] = []
    described = {}
    for scenario in scenarios:
        for message in scenario.notes:
            note(message)
        aged = AgedScenario(scenario, settings.labels)
        unserved = [age for age in settings.aoi_s or DEFAULT_AGES_S if not aged.add_age(age)]
        if unserved and (settings.aoi_s or not aged.truths):
            raise aged.unservable(unserved[0])
        if unserved:
            ages = ", ".join(f"{age:g}" for age in unserved)
            note(f"{scenario.name}: left out the ages that no frame can serve: {ages} s")
        levels = len(scenario.levels)
        with progress(f"Scoring {scenario.name}", levels, show=show_progress) as advance:
            scored = aged.score(settings.ranking, settings.resamples, advance)
        truth = count_truth(scenario)
        for message in doubts(aged, scored, truth, settings.resamples):
            note(f"{scenario.name}: {message}")
        rows += [(scenario.name, row) for row in scored]
        described[scenario.name] = {
            "synthetic": scenario.synthetic,
            "sensors": scenario.sensors,
            "sequences": len(scenario.recordings),
            "frames": sum(len(one.times_s) for one in scenario.recordings),
            "resamples": len(scored[0].volume_bytes) - 1,
            "truth": truth,
            **scenario.provenance,
        }
    protocol = {
        "format": _FORMAT,
        "version": _VERSION,
        "synthetic": any(scenario.synthetic for scenario in scenarios),
        "labels": str(settings.labels),
        "ranking": str(settings.ranking),
        "iou": list(IOU_THRESHOLDS),
        "same_frame_s": SAME_FRAME_S,
        "longest_gap_spacings": LONGEST_GAP_SPACINGS,
        "confidence": CONFIDENCE,
        "scenarios": described,
        "notes": notes,
        "versions": {
            "tamp": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
        },
    }
    return ApTable(_rows_frame(rows), protocol, _resamples_frame([row for _, row in rows]))


def _rows_frame(rows: list[tuple[str, Row]]) -> pd.DataFrame:
    frame = pd.DataFrame(
        {
            "scenario": name,
            "threshold": row.threshold,
            "volume_bytes": row.volume_bytes[0],
            "aoi_s": row.aoi_s,
            **dict(zip(_AP_COLUMNS, row.ap[:, 0], strict=True)),
            "frames": row.frames,
            **{
                f"{column}_{end}": ends[k]
                for k, column in enumerate(_AP_COLUMNS)
                for end, ends in (("low", row.low), ("high", row.high))
            },
        }
        for name, row in rows
    )
    targets_mb = [row.level.value if row.level.kind == VOLUME else math.nan for _, row in rows]
    return frame if np.isnan(targets_mb).all() else frame.assign(target_volume_mb=targets_mb)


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
