"""From point clouds to a report: infer, table, fit, simulate and replay in one call."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from operator import call
from os import PathLike
from pathlib import Path
from typing import Any

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import suggestion
from tamp._files.names import safe_name
from tamp._progress import progress
from tamp.data import Dataset, open_dataset
from tamp.fitting.fit import fit_scenarios
from tamp.perception import Run, infer
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.table import tabulate
from tamp.perception.inference import INFERENCE_PATIENCE, Model, find_model, set_up
from tamp.perception.own_model import OwnModel
from tamp.perception.process_group import join_process_group
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.delivery import Study, summarise_table
from tamp.pipeline.frame_views import stored_panels
from tamp.pipeline.scenario_file import scenario_for, under_load
from tamp.pipeline.settings import PipelineSettings
from tamp.report import outcome
from tamp.report.figures.fits import save_fit_figures
from tamp.report.headline import caveats
from tamp.report.html.page import write_report
from tamp.report.outcome import BOXES, LOAD, STALE, TRACKED, PipelineResult
from tamp.scheduler import Scenario, compare
from tamp.scheduler.channels.links import LinkKeys
from tamp.scheduler.policies import BASELINES

_Path = str | PathLike[str]
_SCENARIOS = ("corridor", "intersection", "opv2v", "v2xset", "v2v4real", "dair-v2x")
_SCAN_RATE_HZ = 10.0
_LOAD_POLICIES = ("scene-planner", "planner", "tamp", *BASELINES)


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

    Example:
        >>> result = run_pipeline("RCooper", "corridor_where2comm", "study", codec="transform")
        >>> result.deliveries["tracked"].policies["planner"].streaming_ap
    """
    settings, out = PipelineSettings.of(settings, options), Path(out)
    if not isinstance(dataset, Dataset):
        dataset = open_dataset(Path(dataset))
    models = load_models(dataset, checkpoint, settings)
    return run_steps(dataset, models, out, settings, show_progress)


def inferences(
    dataset: Dataset, models: Mapping[str, Model], out: Path, settings: PipelineSettings
) -> dict[tuple[str, str], Callable[..., Run]]:
    """The calls of `infer`, by folder and scenario. With a feature codec, boxes are sent too."""
    kinds = {"": settings}
    if settings.codec not in (None, BOXES) and settings.replay_seeds != 0:
        kinds[BOXES] = replace(
            settings, codec=BOXES, codec_step=None, thresholds=None, volumes_mb=None
        )
    return {
        (folder, name): partial(
            infer,
            _only(dataset, name),
            model,
            out / folder / "runs" / safe_name(name),
            settings=own,
        )
        for folder, own in kinds.items()
        for name, model in models.items()
    }


def run_steps(
    dataset: Dataset,
    models: Mapping[str, Model],
    out: Path,
    settings: PipelineSettings,
    show_progress: bool,
    map_jobs: Callable[..., Iterable[Any]] = map,
) -> PipelineResult | None:
    """Do the work of `run_pipeline`. Steps that can run side by side go through `map_jobs`."""
    # Inference can take hours, so whatever a later step would refuse is refused now.
    LinkKeys(rate_trace=settings.rate_trace, **settings.trace_keys).read_channels()
    parts = {
        name: set_up(_only(dataset, name), model, settings).dataset
        for name, model in models.items()
    }

    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        calls = inferences(dataset, models, out, settings).items()
        runs = {key: run(show_progress=show_progress and map_jobs is map) for key, run in calls}
    if not group.is_rank_0:
        return None

    def read(folder: str) -> Sequence[RecordedScenario]:
        chosen = [run for (place, _), run in runs.items() if place == folder]
        return read_runs(chosen, scenario=None, allow_incomplete=False) if chosen else []

    recorded = read("")
    result, failure = _fit(_score(dataset, recorded, out, settings), settings)
    studies = _studies(result.scenario, recorded, read(BOXES), out, settings)
    jobs: dict[Any, Callable[[], Any]] = {key: study.deliver for key, study in studies.items()}
    if result.scenario:
        jobs["comparison"] = partial(compare, result.scenario, seeds=settings.seeds)
    for name, fit in result.fits.items():
        jobs["figures", name] = partial(save_fit_figures, fit, out / outcome.MODELS)
    done = {}
    with progress("Scheduling and replaying", len(jobs), show=show_progress) as advance:
        for key, value in zip(jobs, map_jobs(call, jobs.values()), strict=True):
            done[key] = value
            advance(1)

    def deliveries(folder: str) -> dict[Any, Any]:
        return {name: done[place, name] for place, name in studies if place == folder}

    result = replace(
        result,
        comparison=done.get("comparison"),
        deliveries=deliveries(""),
        box_messages=deliveries(BOXES),
        load=dict(sorted(deliveries(LOAD).items())),
    )
    write_json(out / outcome.RESULTS, result.to_dict())
    panels = {own.name: stored_panels(parts[own.name], own) for own in recorded}
    write_report(result, panels)
    for message in caveats(result):
        if message not in dataset.notes:  # `open_dataset` has issued those
            warn(message)
    if failure:
        raise InputError(f"{failure}. {result.report} shows a frame and its detections")
    return result


def _score(
    dataset: Dataset, recorded: Sequence[RecordedScenario], out: Path, settings: PipelineSettings
) -> PipelineResult:
    """Write the AP table, and start the result with it."""
    table = tabulate(recorded, settings)
    table.write(out / outcome.TABLE)
    warnings = [*dataset.notes, *table.protocol["notes"]]
    for name, facts in table.protocol["scenarios"].items():
        selected = sum(len(sequence.frames) for sequence in _only(dataset, name).sequences)
        if facts["frames"] > selected:
            warnings.append(
                f"{name}: the table covers all {facts['frames']} frames in the run folder, not "
                f"only the {selected} selected now; choose another --out to score those alone"
            )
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
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _fit(
    result: PipelineResult, settings: PipelineSettings
) -> tuple[PipelineResult, InputError | None]:
    """Write the models and their scenario. An error waits for the report, whose pictures help."""
    try:
        fits = fit_scenarios(result.out / outcome.TABLE, settings)
    except InputError as error:
        return replace(result, warnings=(*result.warnings, str(error))), error
    scenario, scale = None, None
    written = (fit.write(result.out / outcome.MODELS) for fit in fits.values())
    if models := [path for path in written if path]:
        path = result.out / outcome.SCENARIO
        scenario, scale = scenario_for(models, path, settings.scale, settings)
    return replace(result, fits=fits, scenario=scenario, scale=scale), None


def _studies(
    system: Scenario | None,
    recorded: Sequence[RecordedScenario],
    box_messages: Sequence[RecordedScenario],
    out: Path,
    settings: PipelineSettings,
) -> dict[tuple[str, str | int], Study]:
    """Every replay of the report, by folder and name. Those that take longest come first."""
    if settings.replay_seeds == 0:
        return {}
    if system:
        scan_rate_hz = settings.scan_rate_hz or system.scan_rate_hz or _SCAN_RATE_HZ
        system = system.replace(scan_rate_hz=scan_rate_hz)
    stale, tracked = (
        Study(
            recorded=recorded,
            system=system,
            folder=out / name,
            tracked=name == TRACKED,
            settings=settings,
        )
        for name in (STALE, TRACKED)
    )
    studies: dict[tuple[str, str | int], Study] = {("", STALE): stale, ("", TRACKED): tracked}
    if system is None:
        return studies
    for regions in sorted({round(count) for count in settings.load_regions if count}, reverse=True):
        studies[LOAD, regions] = replace(
            tracked,
            system=under_load(system, regions),
            folder=out / LOAD / f"{regions}-regions",
            brief=True,
            policies=_LOAD_POLICIES,
        )
    if box_messages:
        for study in (stale, tracked):
            studies[BOXES, study.folder.name] = replace(
                study,
                recorded=box_messages,
                folder=out / BOXES / study.folder.name,
                brief=True,
                policies=("planner",),
            )
    return studies


def _only(dataset: Dataset, scenario: str) -> Dataset:
    chosen = (sequence for sequence in dataset.sequences if sequence.scenario == scenario)
    return replace(dataset, sequences=tuple(chosen))


def load_models(
    dataset: Dataset,
    given: _Path | OwnModel | Mapping[str, _Path | OwnModel],
    settings: PipelineSettings,
) -> dict[str, Model]:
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
    load = cache(partial(find_model, settings=settings))  # a checkpoint may serve several
    return {
        name: load(Path(model) if isinstance(model := chosen[name], PathLike) else model)
        for name in names
    }
