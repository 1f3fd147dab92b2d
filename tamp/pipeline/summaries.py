"""What an AP table says of one scenario, and which of its levels and ages are worth a picture."""

from typing import TypeVar

import numpy as np
import pandas as pd

from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.settings import ap_column
from tamp.perception.evaluation.settings import Labels
from tamp.perception.evaluation.table import ApTable
from tamp.pipeline.settings import ViewSettings
from tamp.report.outcome import ENOUGH, ScenarioSummary

_T = TypeVar("_T")


def summarise_table(table: ApTable, iou: float) -> dict[str, ScenarioSummary]:
    """Sum up each scenario of a table."""
    return {name: summarise_scenario(table.rows, name, iou) for name in table.protocol["scenarios"]}


def summarise_scenario(rows: pd.DataFrame, scenario: str, iou: float) -> ScenarioSummary:
    """Work out what age and volume cost."""
    rows = rows[rows["scenario"] == scenario]
    rows = rows.assign(volume_mb=rows["volume_bytes"] / BYTES_PER_MEGABIT)
    levels = [one.sort_values("aoi_s") for _, one in rows.groupby(rows.groupby("aoi_s").cumcount())]
    levels.sort(key=_volume_mb)
    column = ap_column(iou)
    ages_s, ap = levels[-1]["aoi_s"].to_numpy(), levels[-1][column].to_numpy()
    halved_s = None
    if ap[0] > 0 and (below := np.flatnonzero(ap <= ap[0] / 2)).size:
        pair = [below[0], below[0] - 1]
        halved_s = float(np.interp(ap[0] / 2, ap[pair], ages_s[pair]))
    enough = next(level for level in levels if level[column].iloc[0] >= ENOUGH * ap[0])
    return ScenarioSummary(
        levels=levels,
        iou=iou,
        youngest_s=float(ages_s[0]),
        oldest_s=float(ages_s[-1]),
        fresh_ap=float(ap[0]),
        oldest_ap=float(ap[-1]),
        halved_s=halved_s,
        full_mb=_volume_mb(levels[-1]),
        enough_mb=_volume_mb(enough),
    )


def pictured(summary: ScenarioSummary, labels: Labels) -> ViewSettings:
    """Choose up to four of the table's levels and four of its ages."""
    *smaller, largest = summary.levels
    # Most of the change lies below the volume that is enough, so that is where the panels go.
    rising = [level for level in smaller if 0 < _volume_mb(level) <= summary.enough_mb]
    shown = [one.iloc[0] for one in (*_spread(rising if len(rising) >= 3 else smaller, 3), largest)]
    rows = pd.DataFrame(shown).reindex(columns=["threshold", "target_volume_mb"])
    return ViewSettings(
        thresholds=(*rows["threshold"][rows["target_volume_mb"].isna()],),
        volumes_mb=(*rows["target_volume_mb"].dropna(),),
        aoi_s=(*_spread(largest["aoi_s"].tolist(), 4),),
        labels=labels,
    )


def _volume_mb(level: pd.DataFrame) -> float:
    return float(level["volume_mb"].iloc[0])


def _spread(items: list[_T], count: int) -> list[_T]:
    """Up to `count` items at even steps, with both ends."""
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[place] for place in places]
