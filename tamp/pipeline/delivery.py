"""The AP that policies deliver when nothing is assumed: measure a table, plan on it, and replay."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.tracks import usual_spacing
from tamp.fitting import FitSettings
from tamp.fitting.fit import fit_scenarios
from tamp.fitting.grid import MONOTONE_TABLE
from tamp.fitting.settings import ap_column
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Compensation, Labels, TableSettings
from tamp.perception.evaluation.table import ApTable, tabulate
from tamp.pipeline.replaying import Replayer
from tamp.pipeline.scenario_file import is_edited, variant_of
from tamp.pipeline.settings import PipelineSettings, ReplaySettings
from tamp.report import outcome
from tamp.report.outcome import Delivery, ScenarioSummary
from tamp.scheduler import Scenario
from tamp.scheduler.simulator.simulation import evaluate

_SEEDS = 5
_INTERVAL_ROUNDS, _SAME_INTERVAL = 3, 1.25


def deliver(
    recorded: Sequence[RecordedScenario],
    system: Scenario | None,
    folder: Path,
    *,
    settings: PipelineSettings,
    tracked: bool = True,
    only: tuple[str, ...] = (),
) -> Delivery:
    """Write a table, models and scenario into `folder`, and replay. An error becomes `failure`.

    `system` is on the models of the main table; None if that gave none. With `only` some policies,
    just the model to plan on is fitted: no intervals, and no other formulas.
    """
    compensate = Compensation.KALMAN if tracked else Compensation.NONE
    seeds = settings.replay_seeds or min(settings.seeds, _SEEDS)
    replaying = ReplaySettings(compensate=compensate, iou=settings.iou, seeds=seeds)
    scoring = TableSettings(
        aoi_s=None if tracked else settings.aoi_s,  # tracked AP falls at older ages
        labels=Labels.LATER,
        compensate=compensate,
        resamples=0 if only else settings.resamples,
    )
    replayer, found = Replayer(recorded, replaying), Delivery()
    try:
        if system:
            replayer.playbacks(system)  # names the cause better than a table would
        # The tracker's AP depends on how often it is fed, and the schedule on that AP.
        interval_s = _task_interval_s(system, "gea") if tracked and system else None
        for _ in range(_INTERVAL_ROUNDS):
            table = tabulate(recorded, replace(scoring, update_interval_s=interval_s))
            found = _fit(table, folder, settings, alternatives=not only)
            scenario = variant_of(system, found.fits, folder / outcome.SCENARIO)
            planned_s = _task_interval_s(scenario, "planner") if tracked else None
            if _feed_alike(recorded, interval_s, planned_s):
                break
            interval_s = planned_s
        return replace(found, replays=replayer.play_all(scenario, only or ["all"]))
    except InputError as error:
        return replace(found, failure=str(error))


def _task_interval_s(scenario: Scenario, policy: str) -> float | None:
    """The mean time between a region's tasks; None if there is no task."""
    result = evaluate(scenario, policy, range(1), None)
    rates_hz = [1 / interval_s if interval_s else 0 for interval_s in result.task_interval_s]
    rate_hz = np.average(rates_hz, weights=[group.count for group in scenario.regions])
    return float(f"{1 / rate_hz:.2g}") if rate_hz else None


def _feed_alike(recorded: Sequence[RecordedScenario], *intervals_s: float | None) -> bool:
    """Whether a tracker gets about as much at each interval. It cannot see more than all frames."""
    spacing_s = usual_spacing([own.times_s for scenario in recorded for own in scenario.recordings])
    fed_s = [max(interval_s or 0, spacing_s) for interval_s in intervals_s]
    return max(fed_s) <= _SAME_INTERVAL * min(fed_s)


def _fit(table: ApTable, folder: Path, settings: PipelineSettings, alternatives: bool) -> Delivery:
    table.write(folder / outcome.TABLE)
    fitting = FitSettings(model=settings.model or MONOTONE_TABLE, iou=settings.iou)
    fits = fit_scenarios(folder / outcome.TABLE, fitting, alternatives=alternatives)
    notes = [*table.protocol["notes"]]
    for name, fit in fits.items():
        if fit.write(folder / outcome.MODELS):
            notes += [f"{name}: {text}" for text in fit.warnings]
    if is_edited(edited := folder / outcome.SCENARIO):
        notes.append(f"{edited} has been edited, so it is kept and replayed")
    summaries = summarise_table(table, settings.iou)
    return Delivery(table=table, summaries=summaries, fits=fits, notes=tuple(notes))


def summarise_table(table: ApTable, iou: float) -> dict[str, ScenarioSummary]:
    scenarios = table.rows.groupby("scenario", sort=False)
    return {str(name): summarise_scenario(rows, iou) for name, rows in scenarios}


def summarise_scenario(rows: pd.DataFrame, iou: float) -> ScenarioSummary:
    """Work out what age and volume cost in one scenario."""
    rows = rows.assign(volume_mb=rows["volume_bytes"] / BYTES_PER_MEGABIT)
    by_level = rows.groupby(rows.groupby("aoi_s").cumcount())
    levels = sorted((level.sort_values("aoi_s") for _, level in by_level), key=_volume_mb)
    column = ap_column(iou)
    ages_s, ap = levels[-1]["aoi_s"].to_numpy(), levels[-1][column].to_numpy()
    halved_s = None
    if ap[0] > 0 and (below := np.flatnonzero(ap <= ap[0] / 2)).size:
        pair = [below[0], below[0] - 1]
        halved_s = float(np.interp(ap[0] / 2, ap[pair], ages_s[pair]))
    enough = next(level for level in levels if level[column].iloc[0] >= outcome.ENOUGH * ap[0])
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


def _volume_mb(level: pd.DataFrame) -> float:
    return float(level["volume_mb"].iloc[0])
