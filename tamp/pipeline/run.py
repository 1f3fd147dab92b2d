"""From point clouds to a report: infer, table, fit and simulate in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import suggestion
from tamp._files.names import safe_name
from tamp._progress import progress
from tamp.data import Dataset, open_dataset
from tamp.fitting import fit_table
from tamp.perception import Checkpoint, Run, infer
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.table import score_scenarios
from tamp.perception.inference import INFERENCE_PATIENCE, find_model, set_up
from tamp.perception.own_model import OwnModel
from tamp.perception.process_group import join_process_group
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.delivery import held_back, measure, replay_measured
from tamp.pipeline.report_frames import frame_views
from tamp.pipeline.scenario_file import scenario_for
from tamp.pipeline.second_process import Start, in_this_process
from tamp.pipeline.settings import PipelineSettings
from tamp.pipeline.summaries import summarise_table
from tamp.report import outcome
from tamp.report.delivered import caveats
from tamp.report.html.page import write_report
from tamp.report.outcome import PipelineResult
from tamp.scheduler import compare
from tamp.scheduler.channels.trace_files import read_trace

_Path = str | PathLike[str]
_Model = Checkpoint | OwnModel
_SCENARIOS = ("corridor", "intersection", "opv2v", "v2xset", "v2v4real")


def run_pipeline(
    dataset: Dataset | _Path,
    checkpoint: _Path | OwnModel | Mapping[str, _Path | OwnModel],
    out: _Path,
    *,
    settings: PipelineSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> PipelineResult | None:
    """Write run folders, AP tables, models, scenarios, their results and replays, and a report.

    Calling again resumes: only missing detections are computed, and the quick steps after them
    are redone. A scenario.toml that the user has edited is kept, and is the one simulated.

    Args:
        dataset: From `open_dataset`, or a path to open with its defaults.
        checkpoint: One for all scenarios, or one per scenario name. Each is a path, or a model
            from `register_model`.
        out: The folder for everything.
        settings: The options of `infer`, `ap_table` and `fit_table`, and of the simulation.
        show_progress: Report on standard error.
        **options: Fields of `PipelineSettings`, which win over `settings`.

    Returns:
        The results; None in torchrun's workers other than rank 0, which only help to infer.
    """
    settings, out = PipelineSettings.of(settings, options), Path(out)
    if not isinstance(dataset, Dataset):
        dataset = open_dataset(Path(dataset))
    return run_steps(dataset, load_models(dataset, checkpoint), out, settings, show_progress)


def run_steps(
    dataset: Dataset,
    models: Mapping[str, _Model],
    out: Path,
    settings: PipelineSettings,
    show_progress: bool,
    start: Start = in_this_process,
) -> PipelineResult | None:
    """Do the work of `run_pipeline`."""
    # Inference can take hours, so whatever a later step would refuse is refused now.
    with held_back():  # those steps repeat the warnings
        for trace in settings.rate_trace or ():
            read_trace(Path(trace), settings.trace_mean_mbps)
        setups = {name: set_up(_only(dataset, name), one, settings) for name, one in models.items()}

    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        runs = {
            name: infer(
                _only(dataset, name),
                model,
                out / "runs" / safe_name(name),
                settings=settings,
                show_progress=show_progress,
            )
            for name, model in models.items()
        }
    if not group.is_rank_0:
        return None

    recorded = read_runs(runs.values(), scenario=None, allow_incomplete=False)
    measured = start(partial(measure, recorded, out, settings, show_progress))
    result, failure = _fit(_score(dataset, runs, recorded, out, settings, show_progress), settings)
    result = replace(result, deliveries=measured())
    replayed = start(partial(replay_measured, result, recorded, settings, show_progress))
    if result.scenario:
        comparison = compare(result.scenario, seeds=settings.seeds, show_progress=show_progress)
        result = replace(result, comparison=comparison)
    result = replace(result, deliveries=replayed())
    write_json(out / outcome.RESULTS, result.to_dict())
    for message in caveats(result)[len(result.warnings) :]:
        warn(message)

    with progress("Drawing the report", 2, show=show_progress) as advance:
        views = {
            one.name: frame_views(result, setups[one.name], one, settings.labels)
            for one in recorded
        }
        advance(1)
        write_report(result, views)
        advance(1)
    if failure:
        raise InputError(f"{failure}. {result.report} shows a frame and its detections")
    return result


def _score(
    dataset: Dataset,
    runs: Mapping[str, Run],
    recorded: Sequence[RecordedScenario],
    out: Path,
    settings: PipelineSettings,
    show: bool,
) -> PipelineResult:
    """Write the AP table, and start the result with it."""
    with held_back():  # the dataset has issued some of these
        table = score_scenarios(recorded, settings, show)
    table.write(out / outcome.TABLE)
    warnings = [*dataset.notes, *table.protocol["notes"]]
    for name, run in runs.items():
        selected = sum(len(sequence.frames) for sequence in _only(dataset, name).sequences)
        if run.frames > selected:
            warnings.append(
                f"{name}: the table covers all {run.frames} frames in the run folder, not only "
                f"the {selected} selected now; choose another --out to score those alone"
            )
    warnings = list(dict.fromkeys(warnings))
    for message in warnings:
        if message not in dataset.notes:
            warn(message)
    return PipelineResult(
        out=out,
        dataset=dataset.root,
        table=table,
        iou=settings.iou,
        summaries=summarise_table(table, settings.iou),
        fits={},
        scenario=None,
        scale=None,
        comparison=None,
        warnings=tuple(warnings),
    )


def _fit(
    result: PipelineResult, settings: PipelineSettings
) -> tuple[PipelineResult, InputError | None]:
    """Write the models and their scenario. An error waits for the report, whose pictures help."""
    try:
        with held_back():
            fits = fit_table(result.out / outcome.TABLE, settings=settings)
    except InputError as error:
        return replace(result, warnings=(*result.warnings, str(error))), error
    scenario, scale = None, None
    if models := [
        path for fit in fits.values() if (path := fit.write(result.out / outcome.MODELS))
    ]:
        path = result.out / outcome.SCENARIO
        scenario, scale = scenario_for(models, path, settings.scale, settings)
    return replace(result, fits=fits, scenario=scenario, scale=scale), None


def _only(dataset: Dataset, scenario: str) -> Dataset:
    return replace(dataset, sequences=(*(s for s in dataset.sequences if s.scenario == scenario),))


def load_models(
    dataset: Dataset, given: _Path | OwnModel | Mapping[str, _Path | OwnModel]
) -> dict[str, _Model]:
    """Give each scenario its model."""
    names = sorted({sequence.scenario for sequence in dataset.sequences})
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in chosen:
        if name not in (*names, *_SCENARIOS):
            raise InputError(
                f"checkpoint: no scenario {name!r}{suggestion(name, (*names, *_SCENARIOS))}; "
                f"{dataset.root} has {', '.join(names)}"
            )
    for name in names:
        if name not in chosen:
            raise InputError(
                f"checkpoint: none is given for the {name} of {dataset.root}; add "
                f"--checkpoint {name}=PATH, or keep to one scenario with --scenario"
            )
    wanted = {
        name: Path(one) if isinstance(one := chosen[name], PathLike) else one for name in names
    }
    loaded = {one: find_model(one) for one in dict.fromkeys(wanted.values())}
    return {name: loaded[one] for name, one in wanted.items()}
