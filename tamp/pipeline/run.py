"""From point clouds to a report: infer, table, fit and simulate in one call."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import suggestion
from tamp._files.names import safe_name
from tamp._progress import progress
from tamp._settings import keywords_of
from tamp.data import Dataset, open_dataset
from tamp.fitting import fit_table
from tamp.fitting.settings import ap_column
from tamp.perception import Checkpoint, Detector, Run, ap_table, infer, load_checkpoint
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.perception.inference import INFERENCE_PATIENCE
from tamp.perception.process_group import join_process_group
from tamp.pipeline.frame_views import view_frame
from tamp.pipeline.scenario_file import scenario_for
from tamp.pipeline.settings import PipelineSettings
from tamp.pipeline.summaries import pictured, summarise_scenario
from tamp.report import outcome
from tamp.report.html.page import write_report
from tamp.report.outcome import PipelineResult
from tamp.report.panels import FrameViews
from tamp.scheduler import compare
from tamp.scheduler.simulator.simulation import seed_range

_Path = str | PathLike[str]
_SCENARIOS = ("corridor", "intersection")


@keywords_of(PipelineSettings)
def run_pipeline(
    dataset: Dataset | _Path,
    checkpoint: _Path | Mapping[str, _Path],
    out: _Path,
    *,
    settings: PipelineSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> PipelineResult | None:
    """Write run folders, an AP table, models, a scenario, its results and a report.

    Calling again resumes: only missing detections are computed, and the quick steps after them
    are redone. A scenario.toml that the user has edited is kept, and is the one simulated.

    Args:
        dataset: From `open_dataset`, or a path to open with its defaults.
        checkpoint: One for all scenarios, or one per scenario name.
        out: The folder for everything.
        settings: The options of `infer`, `ap_table` and `fit_table`, and of the simulation.
        show_progress: Report on standard error.
        **options: Fields of `PipelineSettings`, which win over `settings`.

    Returns:
        The results; None in torchrun's workers other than rank 0, which only help to infer.
    """
    settings, out = PipelineSettings.of(settings, options), Path(out)
    # Inference can take hours, so whatever a later step would refuse is refused now.
    if ap_column(settings.iou) not in map(ap_column, IOU_THRESHOLDS):
        known = ", ".join(map(str, IOU_THRESHOLDS))
        raise InputError(f"iou: {settings.iou:g} is not one of {known}")
    seed_range(settings.seeds)
    if not isinstance(dataset, Dataset):
        dataset = open_dataset(Path(dataset))
    checkpoints = _checkpoints(dataset, checkpoint)

    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        runs = {
            name: infer(
                _only(dataset, name),
                loaded,
                out / "runs" / safe_name(name),
                settings=settings,
                show_progress=show_progress,
            )
            for name, loaded in checkpoints.items()
        }
    if not group.is_rank_0:
        return None

    result, failure = _score(dataset, runs, out, settings, show_progress), None
    try:
        result = replace(result, fits=fit_table(out / outcome.TABLE, settings=settings))
    except InputError as error:  # the report's pictures are the best help in finding the cause
        result, failure = replace(result, warnings=(*result.warnings, str(error))), error
    result = _simulate(result, settings, show_progress)
    write_json(out / outcome.RESULTS, result.to_dict())
    with progress("Drawing the report", 2, show=show_progress) as advance:
        views = {
            name: frame_views(result, name, dataset, checkpoints[name], settings)
            for name in result.summaries
        }
        advance(1)
        write_report(result, views)
        advance(1)
    if failure:
        raise InputError(f"{failure}. {result.report} shows a frame and its detections")
    return result


def _score(
    dataset: Dataset, runs: Mapping[str, Run], out: Path, settings: PipelineSettings, show: bool
) -> PipelineResult:
    """Write the AP table, and start the result with it."""
    table = ap_table(runs.values(), settings=settings, show_progress=show)
    table.write(out / outcome.TABLE)
    warnings = [*dataset.notes, *table.protocol["notes"]]
    for name, run in runs.items():
        selected = sum(len(sequence.frames) for sequence in _only(dataset, name).sequences)
        if run.frames > selected:
            warnings.append(
                f"{name}: the table covers all {run.frames} frames in the run folder, not only "
                f"the {selected} selected now; choose another --out to score those alone"
            )
            warn(warnings[-1])
    return PipelineResult(
        out=out,
        dataset=dataset.root,
        table=table,
        iou=settings.iou,
        summaries={
            name: summarise_scenario(table.rows, name, settings.iou)
            for name in table.protocol["scenarios"]
        },
        fits={},
        scenario=None,
        scale=None,
        comparison=None,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _simulate(result: PipelineResult, settings: PipelineSettings, show: bool) -> PipelineResult:
    """Write the fitted models and their scenario, and compare the policies on it."""
    written = [fit.write(result.out / outcome.MODELS) for fit in result.fits.values()]
    if not (models := [path for path in written if path]):
        return result
    scenario, scale = scenario_for(models, result.out / outcome.SCENARIO, settings.scale)
    comparison = compare(scenario, seeds=settings.seeds, show_progress=show)
    result = replace(result, scenario=scenario, scale=scale, comparison=comparison)
    for message in result.policies["tamp"].warnings:
        warn(message)
    return result


def frame_views(
    result: PipelineResult,
    scenario: str,
    dataset: Dataset,
    checkpoint: Checkpoint,
    settings: PipelineSettings,
) -> FrameViews | None:
    """Detect in one busy frame, for the report's pictures.

    Args:
        result: Its table gives the volumes and ages to show.
        scenario: The name of the one to picture.
        dataset: Holds its frames.
        checkpoint: The scenario's.
        settings: How the network is run.

    Returns:
        The panels; None, after a warning, if the frame is unreadable.
    """
    detector = Detector(checkpoint, settings=settings)
    shown = pictured(result.summaries[scenario], settings)
    try:
        return view_frame(_only(dataset, scenario), detector, shown)
    except (InputError, OSError) as error:
        warn(f"the report has no picture of the {scenario}: {error}")
        return None


def _only(dataset: Dataset, scenario: str) -> Dataset:
    return replace(dataset, sequences=(*(s for s in dataset.sequences if s.scenario == scenario),))


def _checkpoints(dataset: Dataset, given: _Path | Mapping[str, _Path]) -> dict[str, Checkpoint]:
    """The loaded checkpoint of each scenario in the dataset."""
    names = sorted({sequence.scenario for sequence in dataset.sequences})
    paths = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in paths:
        if name not in (*names, *_SCENARIOS):
            raise InputError(
                f"checkpoint: no scenario {name!r}{suggestion(name, (*names, *_SCENARIOS))}; "
                f"{dataset.root} has {', '.join(names)}"
            )
    for name in names:
        if name not in paths:
            raise InputError(
                f"checkpoint: none is given for the {name} of {dataset.root}; add "
                f"--checkpoint {name}=PATH, or keep to one scenario with --scenario"
            )
    loaded = {path: load_checkpoint(Path(path)) for path in {paths[name] for name in names}}
    return {name: loaded[paths[name]] for name in names}
