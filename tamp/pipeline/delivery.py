"""The AP that each policy delivers when nothing is assumed: measure, plan on that, and replay."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from tamp._errors import InputError, TampWarning
from tamp._files.names import safe_name
from tamp.fitting import fit_table
from tamp.fitting.grid import MONOTONE_TABLE
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Compensation, Labels, TableSettings
from tamp.perception.evaluation.table import score_scenarios
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES
from tamp.pipeline.loops import Loop
from tamp.pipeline.player import Player
from tamp.pipeline.scenario_file import is_edited, variant_of
from tamp.pipeline.settings import PipelineSettings, ReplaySettings
from tamp.pipeline.summaries import summarise_table
from tamp.report import outcome
from tamp.report.outcome import Delivery, PipelineResult
from tamp.scheduler import Scenario

_COMPENSATIONS = {outcome.STALE: Compensation.NONE, outcome.TRACKED: Compensation.KALMAN}
_SEEDS = 5


@contextmanager
def held_back() -> Iterator[None]:
    """Silence the warnings of a step whose result keeps them, for its caller to choose from."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TampWarning)
        yield


def measure(
    recorded: Sequence[RecordedScenario], out: Path, settings: PipelineSettings, show_progress: bool
) -> dict[str, Delivery]:
    """Write an AP table and its models for stale boxes, and again for tracked ones."""
    if settings.replay_seeds == 0:
        return {}
    with held_back():
        return {
            boxes: _measure(recorded, out / boxes, compensate, settings, show_progress)
            for boxes, compensate in _COMPENSATIONS.items()
        }


def _measure(
    recorded: Sequence[RecordedScenario],
    folder: Path,
    compensate: Compensation,
    settings: PipelineSettings,
    show_progress: bool,
) -> Delivery:
    tracked, found = compensate is Compensation.KALMAN, Delivery()
    # As replay scores. Tracked AP falls slowly, so its table finds its own, older ages.
    scoring = TableSettings(
        aoi_s=None if tracked else settings.aoi_s,
        labels=Labels.LATER,
        compensate=compensate,
        resamples=settings.resamples,
    )
    try:
        for one in recorded:  # names the cause better than a table with too few ages would
            Loop(AgedScenario(one, Labels.LATER), WARM_UP_FRAMES * tracked)
        table = score_scenarios(recorded, scoring, show_progress)
        table.write(folder / outcome.TABLE)
        summaries, notes = summarise_table(table, settings.iou), (*table.protocol["notes"],)
        found = Delivery(table=table, summaries=summaries, notes=notes)
        model = settings.model or MONOTONE_TABLE
        fits = fit_table(folder / outcome.TABLE, model=model, iou=settings.iou)
    except InputError as error:
        return replace(found, failure=str(error))
    for fit in fits.values():
        fit.write(folder / outcome.MODELS)
    doubts = (f"{name}: {text}" for name, fit in fits.items() if fit.model for text in fit.warnings)
    return replace(found, fits=fits, notes=(*notes, *doubts))


def replay_measured(
    result: PipelineResult,
    recorded: Sequence[RecordedScenario],
    settings: PipelineSettings,
    show_progress: bool,
) -> dict[str, Delivery]:
    """Plan each policy on the stale and on the tracked models, and replay its schedules."""
    seeds = settings.replay_seeds or min(settings.seeds, _SEEDS)
    deliveries = dict(result.deliveries)
    for boxes, found in result.deliveries.items():
        if found.failure:
            continue
        how = ReplaySettings(compensate=_COMPENSATIONS[boxes], iou=settings.iou, seeds=seeds)
        path = result.out / boxes / outcome.SCENARIO
        edited = [f"{path} has been edited, so it is kept and replayed"] * is_edited(path)
        try:
            with held_back():
                player = Player(_variant(result, found, path), recorded, how)
                found = replace(found, replays=player.play_all(show_progress))
        except InputError as error:
            deliveries[boxes] = replace(found, failure=str(error))
            continue
        # The other policies' warnings stand beside their results.
        notes = [*found.notes, *edited, *found.best.warnings, *found.policies["tamp"].warnings]
        deliveries[boxes] = replace(found, notes=(*dict.fromkeys(notes),))
    return deliveries


def _variant(result: PipelineResult, found: Delivery, path: Path) -> Scenario:
    if result.scenario is None:
        raise InputError("the table determines no model for a policy to plan with")
    replaced = {}
    for name, fit in found.fits.items():
        file = Path(outcome.MODELS, f"{safe_name(name)}.json")
        if fit.model:
            replaced[result.out / file] = path.parent / file
        elif result.fits[name].model:
            raise InputError(f"{name}: {fit.warnings[0]}")
    return variant_of(result.scenario, replaced, path)
