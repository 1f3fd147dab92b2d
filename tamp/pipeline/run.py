"""From point clouds to a report: infer, table, fit, simulate and replay in one call."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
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
from tamp.perception import infer
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.table import tabulate
from tamp.perception.inference import INFERENCE_PATIENCE, Model, find_model, set_up
from tamp.perception.own_model import OwnModel
from tamp.perception.process_group import join_process_group
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.delivery import deliver, scenario_for, summarise_table, under_load
from tamp.pipeline.frame_views import stored_panels
from tamp.pipeline.settings import PipelineSettings
from tamp.report import outcome
from tamp.report.figures.fits import save_fit_figures
from tamp.report.html.page import write_report
from tamp.report.outcome import BOXES, LOAD, STALE, TRACKED, PipelineResult
from tamp.report.tables import caveats
from tamp.scheduler import Scenario, compare
from tamp.scheduler.channels import LinkKeys
from tamp.scheduler.policies import BASELINES
from tamp.scheduler.scenario import under_settings
from tamp.scheduler.settings import SimulationSettings

_Path = str | PathLike[str]
_Checkpoints = _Path | OwnModel | Mapping[str, _Path | OwnModel]
_Jobs = dict[tuple[str, str | int], Callable[[], Any]]  # by the place in `out`, and a name
_SCENARIOS = ("corridor", "intersection", "opv2v", "v2xset", "v2v4real", "dair-v2x")
_SCAN_RATE_HZ = 10.0
_LOAD_POLICIES = ("scene-planner", "planner", "tamp", *BASELINES)


def run_pipeline(
    dataset: Dataset | _Path,
    checkpoint: _Checkpoints,
    out: _Path,
    *,
    settings: PipelineSettings | None = None,
    show_progress: bool = False,
    map_jobs: Callable[..., Iterable[Any]] = map,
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
        map_jobs: Does the steps that can run side by side; like the `map` of a pool of processes.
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

    def do(title: str, jobs: _Jobs, show: bool) -> dict[Any, Any]:
        done = {}
        with progress(title, len(jobs), show=show) as advance:
            for key, value in zip(jobs, map_jobs(call, jobs.values()), strict=True):
                done[key] = value
                advance(1)
        return done

    # Inference can take hours, so whatever a later step would refuse is refused now.
    models = _load_models(dataset, checkpoint, settings)
    LinkKeys(rate_trace=settings.rate_trace, **settings.trace_keys).read_channels()
    parts = {name: set_up(_only(dataset, name), models[name], settings).dataset for name in models}

    in_turn = map_jobs is map  # each inference then shows its own progress
    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        jobs = _inferences(dataset, models, out, settings, show_progress and in_turn)
        runs = do("Detecting", jobs, show_progress and not in_turn)
    if not group.is_rank_0:
        return None

    recorded, box_messages = (
        read_runs(list(own), scenario=None, allow_incomplete=False) if own else []
        for own in (_under("", runs).values(), _under(BOXES, runs).values())
    )
    result, failure = _score_and_fit(dataset, recorded, out, settings)
    jobs = _studies(result.scenario, recorded, box_messages, out, settings)
    if result.scenario:
        jobs[outcome.SCENARIO, ""] = partial(compare, result.scenario, seeds=settings.seeds)
    for name, fit in result.fits.items():
        jobs[outcome.MODELS, name] = partial(save_fit_figures, fit, out / outcome.MODELS)
    done = do("Scheduling and replaying", jobs, show_progress)
    result = replace(
        result,
        comparison=done.get((outcome.SCENARIO, "")),
        deliveries=_under("", done),
        box_messages=_under(BOXES, done),
        load=dict(sorted(_under(LOAD, done).items())),
    )
    write_json(out / outcome.RESULTS, result.to_dict())
    write_report(result, {own.name: stored_panels(parts[own.name], own) for own in recorded})
    for message in caveats(result):
        if message not in dataset.notes:  # `open_dataset` has issued those
            warn(message)
    if failure:
        raise InputError(f"{failure}. {result.report} shows a frame and its detections")
    return result


def _under(folder: str, done: Mapping[tuple[str, Any], Any]) -> dict[Any, Any]:
    return {name: value for (place, name), value in done.items() if place == folder}


def _inferences(
    dataset: Dataset, models: Mapping[str, Model], out: Path, settings: PipelineSettings, show: bool
) -> _Jobs:
    """The calls of `infer` for each scenario. With a feature codec, boxes are sent too."""
    fill = partial(infer, settings=settings, show_progress=show)
    calls = {"": fill}
    if settings.codec not in (None, BOXES) and settings.replay_seeds != 0:
        calls[BOXES] = partial(fill, codec=BOXES, codec_step=None, thresholds=None, volumes_mb=None)
    jobs = _Jobs()
    for (folder, fill), name in product(calls.items(), models):
        run = out / folder / "runs" / safe_name(name)
        jobs[folder, name] = partial(fill, _only(dataset, name), models[name], run)
    return jobs


def _only(dataset: Dataset, scenario: str) -> Dataset:
    chosen = (sequence for sequence in dataset.sequences if sequence.scenario == scenario)
    return replace(dataset, sequences=tuple(chosen))


def _score_and_fit(
    dataset: Dataset, recorded: Sequence[RecordedScenario], out: Path, settings: PipelineSettings
) -> tuple[PipelineResult, InputError | None]:
    """Write the table, models and scenario. An error waits for the report, whose pictures help."""
    table = tabulate(recorded, settings)
    table.write(out / outcome.TABLE)
    warnings = [*dataset.notes, *table.protocol["notes"]]
    for name, facts in table.protocol["scenarios"].items():
        selected = sum(len(own.frames) for own in dataset.sequences if own.scenario == name)
        if facts["frames"] > selected:
            warnings.append(
                f"{name}: the table covers all {facts['frames']} frames in the run folder, not "
                f"only the {selected} selected now; choose another --out to score those alone"
            )
    scenario = scale = None
    try:
        fits, failure = fit_scenarios(out / outcome.TABLE, settings), None
    except InputError as error:
        fits, failure = {}, error
        warnings.append(str(error))
    written = (fit.write(out / outcome.MODELS) for fit in fits.values())
    if models := [path for path in written if path]:
        scenario, scale = scenario_for(models, out / outcome.SCENARIO, settings.scale, settings)
    result = PipelineResult(
        out=out,
        dataset=dataset.root,
        table=table,
        iou=settings.iou,
        summaries=summarise_table(table, settings.iou),
        fits=fits,
        scenario=scenario,
        scale=scale,
        comparison=None,
        warnings=tuple(dict.fromkeys(warnings)),
    )
    return result, failure


def _studies(
    system: Scenario | None,
    recorded: Sequence[RecordedScenario],
    box_messages: Sequence[RecordedScenario],
    out: Path,
    settings: PipelineSettings,
) -> _Jobs:
    """Every replay of the report. Those that take longest come first."""
    if settings.replay_seeds == 0:
        return {}
    if system:
        system = system.replace(scan_rate_hz=system.scan_rate_hz or _SCAN_RATE_HZ)
        system = under_settings(system, SimulationSettings(scan_rate_hz=settings.scan_rate_hz))
    study, jobs = partial(deliver, settings=settings), _Jobs()
    for name in (STALE, TRACKED):
        jobs["", name] = partial(study, recorded, system, out / name, tracked=name == TRACKED)
    if system is None:
        return jobs
    for regions in sorted({round(count) for count in settings.load_regions if count}, reverse=True):
        loaded, folder = under_load(system, regions), out / LOAD / f"{regions}-regions"
        jobs[LOAD, regions] = partial(study, recorded, loaded, folder, only=_LOAD_POLICIES)
    if box_messages:
        on_boxes = partial(study, box_messages, system, only=("planner",))
        for name in (STALE, TRACKED):
            jobs[BOXES, name] = partial(on_boxes, out / BOXES / name, tracked=name == TRACKED)
    return jobs


def _load_models(
    dataset: Dataset, given: _Checkpoints, settings: PipelineSettings
) -> dict[str, Model]:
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
