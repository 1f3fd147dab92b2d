"""The AP that policies deliver when nothing is assumed: measure a table, plan on it, and replay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tamp._errors import InputError
from tamp._files.names import safe_name
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.tracks import usual_spacing
from tamp.fitting import FitSettings
from tamp.fitting.fit import fit_scenarios
from tamp.fitting.grid import MONOTONE_TABLE
from tamp.fitting.settings import ap_column
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Compensation, Labels, TableSettings
from tamp.perception.evaluation.table import ApTable, tabulate
from tamp.pipeline.replaying import Replayer, ReplaySettings
from tamp.pipeline.scenario_file import is_edited, variant_of
from tamp.pipeline.settings import PipelineSettings
from tamp.report import outcome
from tamp.report.outcome import Delivery, ScenarioSummary
from tamp.scheduler import Scenario
from tamp.scheduler.simulator.simulation import evaluate

_SEEDS = 5
_INTERVAL_ROUNDS, _SAME_INTERVAL = 3, 1.25


@dataclass(frozen=True, kw_only=True)
class Study:
    """One system, replayed with stale or with tracked boxes. Its files go into `folder`."""

    recorded: Sequence[RecordedScenario]
    system: Scenario | None  # on the models of the main table; None if that gave none
    folder: Path
    tracked: bool
    settings: PipelineSettings
    policies: tuple[str, ...] = ("all",)
    brief: bool = False  # only the model to plan on: no intervals, and no other formulas

    def deliver(self) -> Delivery:
        """Write the table, models and scenario, and replay. A step that fails sets `failure`."""
        settings, found = self.settings, Delivery()
        seeds = settings.replay_seeds or min(settings.seeds, _SEEDS)
        replayer = Replayer(
            self.recorded,
            ReplaySettings(compensate=self._compensate, iou=settings.iou, seeds=seeds),
        )
        try:
            interval_s = None
            if self.system:
                replayer.playbacks(self.system)  # names the cause better than a table would
                interval_s = self._task_interval_s(self.system, "gea")
            # The tracker's AP depends on how often it is fed, and the schedule on that AP.
            for _ in range(_INTERVAL_ROUNDS):
                found = self._measure(interval_s)
                scenario = self._scenario(found)
                planned_s = self._task_interval_s(scenario, "planner")
                if self._alike(interval_s, planned_s):
                    break
                interval_s = planned_s
            return replace(found, replays=replayer.play_all(scenario, self.policies))
        except InputError as error:
            return replace(found, failure=str(error))

    @property
    def _compensate(self) -> Compensation:
        return Compensation.KALMAN if self.tracked else Compensation.NONE

    def _task_interval_s(self, scenario: Scenario, policy: str) -> float | None:
        """The mean time between a region's tasks; None where no tracker depends on it."""
        if not self.tracked:
            return None
        result = evaluate(scenario, policy, range(1), None)
        rates_hz = [1 / (interval_s or math.inf) for interval_s in result.task_interval_s]
        rate_hz = np.average(rates_hz, weights=[group.count for group in scenario.regions])
        return float(f"{1 / rate_hz:.2g}") if rate_hz else None

    def _alike(self, first_s: float | None, second_s: float | None) -> bool:
        """Whether two intervals feed the tracker alike. It cannot see more than every frame."""
        recordings = [recording for scenario in self.recorded for recording in scenario.recordings]
        spacing_s = usual_spacing([recording.times_s for recording in recordings])
        shorter_s, longer_s = sorted(max(value or 0, spacing_s) for value in (first_s, second_s))
        return longer_s <= _SAME_INTERVAL * shorter_s

    def _measure(self, interval_s: float | None) -> Delivery:
        settings, path = self.settings, self.folder / outcome.TABLE
        scoring = TableSettings(
            aoi_s=None if self.tracked else settings.aoi_s,  # tracked AP falls at older ages
            labels=Labels.LATER,
            compensate=self._compensate,
            update_interval_s=interval_s,
            resamples=0 if self.brief else settings.resamples,
        )
        table = tabulate(self.recorded, scoring)
        table.write(path)
        fitting = FitSettings(model=settings.model or MONOTONE_TABLE, iou=settings.iou)
        fits = fit_scenarios(path, fitting, alternatives=not self.brief)
        notes = [*table.protocol["notes"]]
        for name, fit in fits.items():
            if fit.write(self.folder / outcome.MODELS):
                notes += [f"{name}: {text}" for text in fit.warnings]
        if is_edited(edited := self.folder / outcome.SCENARIO):
            notes.append(f"{edited} has been edited, so it is kept and replayed")
        summaries = summarise_table(table, settings.iou)
        return Delivery(table=table, summaries=summaries, fits=fits, notes=tuple(notes))

    def _scenario(self, found: Delivery) -> Scenario:
        if self.system is None:
            raise InputError("the table determines no model for a policy to plan with")
        models = {}
        for name, fit in found.fits.items():
            if fit.model:
                models[safe_name(name)] = self.folder / outcome.MODELS / f"{safe_name(name)}.json"
            elif any(group.model.stem == safe_name(name) for group in self.system.regions):
                raise InputError(f"{name}: {fit.warnings[0]}")
        return variant_of(self.system, models, self.folder / outcome.SCENARIO)


def summarise_table(table: ApTable, iou: float) -> dict[str, ScenarioSummary]:
    """Work out what age and volume cost in each scenario of a table."""
    return {name: summarise_scenario(table.rows, name, iou) for name in table.protocol["scenarios"]}


def summarise_scenario(rows: pd.DataFrame, scenario: str, iou: float) -> ScenarioSummary:
    """Work out what age and volume cost in one scenario."""
    rows = rows[rows["scenario"] == scenario]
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
