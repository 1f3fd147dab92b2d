"""The AP that each policy delivers when nothing is assumed: measure, plan on that, and replay."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from tamp._errors import InputError, TampWarning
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

_COMPENSATIONS = {outcome.STALE: Compensation.NONE, outcome.TRACKED: Compensation.KALMAN}
_SEEDS = 5


@contextmanager
def held_back() -> Iterator[None]:
    """Silence the warnings of a step whose result keeps them, for its caller to choose from.

    Yields:
        Nothing.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TampWarning)
        yield


def deliver(
    result: PipelineResult,
    recorded: Sequence[RecordedScenario],
    settings: PipelineSettings,
    show_progress: bool,
) -> dict[str, Delivery]:
    """Write a table, models and a scenario for stale and for tracked boxes, and replay both.

    Args:
        result: Gives the folder, and the system to replay.
        recorded: The detections and their truth.
        settings: The ages, the model, the IoU and the seeds.
        show_progress: Report on standard error.

    Returns:
        The two results. One that the data is too short for goes as far as it can, and says why.
    """
    deliveries = {}
    for boxes in _COMPENSATIONS:
        found = Delivery()
        try:
            with held_back():
                for step in _steps(boxes, result, recorded, settings, show_progress):
                    found = step
        except InputError as error:
            found = replace(found, failure=str(error))
        deliveries[boxes] = found
    return deliveries


def _steps(
    boxes: str,
    result: PipelineResult,
    recorded: Sequence[RecordedScenario],
    settings: PipelineSettings,
    show_progress: bool,
) -> Iterator[Delivery]:
    """The result so far, after each step."""
    folder, compensate = result.out / boxes, _COMPENSATIONS[boxes]
    for one in recorded:  # names the cause better than a table with too few ages would
        Loop(AgedScenario(one, Labels.LATER), WARM_UP_FRAMES * (boxes == outcome.TRACKED))
    # As replay scores. Tracked AP falls slowly, so its table finds its own, older ages.
    scoring = TableSettings(
        aoi_s=settings.aoi_s if compensate is Compensation.NONE else None,
        labels=Labels.LATER,
        compensate=compensate,
        resamples=settings.resamples,
    )
    table = score_scenarios(recorded, scoring, show_progress)
    table.write(folder / outcome.TABLE)
    summaries, notes = summarise_table(table, settings.iou), table.protocol["notes"]
    yield (found := Delivery(table=table, summaries=summaries, notes=(*notes,)))

    model = settings.model or MONOTONE_TABLE
    fits = fit_table(folder / outcome.TABLE, model=model, iou=settings.iou)
    models = {name: fit.write(folder / outcome.MODELS) for name, fit in fits.items()}
    yield (found := replace(found, fits=fits))

    if result.scenario is None:
        raise InputError("the table determines no model for a policy to plan with")
    replaced = {}
    for name, path in models.items():
        if path:
            replaced[result.out / outcome.MODELS / path.name] = path
        elif result.fits[name].model:
            raise InputError(f"{name}: {fits[name].warnings[0]}")
    path = folder / outcome.SCENARIO
    notes = [*notes, *(f"{name}: {text}" for name, fit in fits.items() for text in fit.warnings)]
    notes += [f"{path} has been edited, so it is kept and replayed"] * is_edited(path)
    seeds = min(settings.seeds, _SEEDS) if settings.replay_seeds is None else settings.replay_seeds
    how = ReplaySettings(compensate=compensate, iou=settings.iou, seeds=seeds)
    player = Player(variant_of(result.scenario, replaced, path), recorded, how)
    found = replace(found, replays=player.play_all(show_progress))
    # The other policies' warnings stand beside their results.
    notes += [*found.best.warnings, *found.policies["tamp"].warnings]
    yield replace(found, notes=(*dict.fromkeys(notes),))
