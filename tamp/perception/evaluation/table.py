"""The AP table: AP by scenario, level and age, with its protocol and its resamples."""

import math
import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tamp import __version__
from tamp._choices import choice
from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path, write_json
from tamp._files.hashes import file_sha256
from tamp._files.tables import write_csv
from tamp._progress import progress
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S
from tamp.perception.evaluation.ageing import AgedScenario, Labels, Row
from tamp.perception.evaluation.ap import IOU_THRESHOLDS, Ranking
from tamp.perception.evaluation.bootstrap import CONFIDENCE
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.evaluation.recordings import VOLUME, RecordedScenario
from tamp.perception.evaluation.table_checks import count_truth, doubts
from tamp.perception.runs.folder import Run
from tamp.perception.runs.merge import read_runs

DEFAULT_AGES_S = tuple(step / 10 for step in range(11))
DEFAULT_RESAMPLES = 200
MOST_RESAMPLES = 10_000

_FORMAT, _VERSION = "tamp-table-protocol", 1
_AP_COLUMNS = ("ap_30", "ap_50", "ap_70")


@dataclass(frozen=True, eq=False)
class ApTable:
    """`rows` has one row per scenario, level and age; `protocol` says how they were measured.

    `resamples` holds the rows again for each draw of whole sequences, and is empty if no
    scenario has enough sequences.
    """

    rows: pd.DataFrame
    protocol: dict[str, Any]
    resamples: pd.DataFrame

    def write(self, path: str | Path) -> None:
        """Write `X.csv`, and beside it `X.protocol.json` and, if any, `X.resamples.parquet`."""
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


def ap_table(
    runs: Run | str | Path | Iterable[Run | str | Path],
    *,
    aoi_s: Iterable[float] | None = None,
    labels: Labels | str = Labels.EARLIER,
    ranking: Ranking | str = Ranking.GLOBAL,
    scenario: str | None = None,
    resamples: int = DEFAULT_RESAMPLES,
    allow_incomplete: bool = False,
    show_progress: bool = False,
) -> ApTable:
    """AP of one or more run folders at the ages `aoi_s`, by default 0 to 1 s in steps of 0.1.

    Runs are pooled by scenario, and `scenario` picks one. An age that no frame can serve is an
    error if it was asked for; a default age is left out with a warning. `resamples=0` turns
    intervals off. With `allow_incomplete`, the frames that have every level are scored.
    """
    options = check_table_options(aoi_s, labels, ranking, resamples)
    scenarios = read_runs(runs, scenario=scenario, allow_incomplete=allow_incomplete)
    return _table(scenarios, options, show_progress)


def ap_table_from_boxes(
    detections: str | Path,
    truth: str | Path,
    *,
    aoi_s: Iterable[float] | None = None,
    labels: Labels | str = Labels.EARLIER,
    ranking: Ranking | str = Ranking.GLOBAL,
    scenario: str | None = None,
    resamples: int = DEFAULT_RESAMPLES,
    show_progress: bool = False,
) -> ApTable:
    """The same as `ap_table` for any detector, from CSV files of its boxes and of the truth.

    `scenario` picks that scenario if the detections have it, and otherwise names the whole.
    """
    options = check_table_options(aoi_s, labels, ranking, resamples)
    if scenario is not None and not scenario.strip():
        raise InputError("scenario: the name is empty")
    return _table(read_box_files(Path(detections), Path(truth), scenario), options, show_progress)


@dataclass(frozen=True)
class _Options:
    aoi_s: list[float] | None
    labels: Labels
    ranking: Ranking
    resamples: int


def check_table_options(
    aoi_s: Iterable[float] | None, labels: str, ranking: str, resamples: int
) -> _Options:
    """Refuse bad options; a pipeline calls this before it spends hours on inference."""
    ages_s = None if aoi_s is None else sorted({float(age) + 0.0 for age in aoi_s})
    if ages_s == []:
        raise InputError("aoi: give at least one age")
    for age_s in ages_s or []:
        if not 0 <= age_s < math.inf:
            raise InputError(f"aoi: {age_s:g} s is no age; for truth ahead, use labels 'later'")
    if resamples != 0 and not 20 <= resamples <= MOST_RESAMPLES:
        raise InputError(f"resamples: {resamples} is neither 0 nor 20 to {MOST_RESAMPLES}")
    return _Options(ages_s, choice(Labels, labels), choice(Ranking, ranking), resamples)


def _table(
    scenarios: Sequence[RecordedScenario], options: _Options, show_progress: bool
) -> ApTable:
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
        aged = AgedScenario(scenario, options.labels)
        unserved = [age for age in options.aoi_s or DEFAULT_AGES_S if not aged.add_age(age)]
        if unserved and (options.aoi_s or not aged.truths):
            raise aged.unservable(unserved[0])
        if unserved:
            ages = ", ".join(f"{age:g}" for age in unserved)
            note(f"{scenario.name}: left out the ages that no frame can serve: {ages} s")
        levels = len(scenario.levels)
        with progress(f"Scoring {scenario.name}", levels, show=show_progress) as advance:
            scored = aged.score(options.ranking, options.resamples, advance)
        truth = count_truth(scenario)
        for message in doubts(aged, scored, truth, options.resamples):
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
        "labels": str(options.labels),
        "ranking": str(options.ranking),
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
