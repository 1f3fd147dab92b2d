"""From point clouds to a report: infer, table, fit and simulate in one call."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import suggestion
from tamp._files.names import safe_name
from tamp._progress import progress
from tamp.data import Dataset, open_dataset
from tamp.fitting import Fit, fit_table
from tamp.fitting.fit import check_options
from tamp.fitting.table_file import ap_column
from tamp.perception import (
    Checkpoint,
    Detector,
    Precision,
    Receiver,
    ap_table,
    infer,
    load_checkpoint,
)
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.perception.evaluation.table import DEFAULT_RESAMPLES, check_table_options
from tamp.perception.inference import INFERENCE_PATIENCE
from tamp.perception.process_group import join_process_group
from tamp.pipeline.scenario_file import scenario_for
from tamp.report import outcome
from tamp.report.figures.overview import frame_views
from tamp.report.html.page import write_report
from tamp.report.outcome import PipelineResult
from tamp.scheduler import compare
from tamp.scheduler.simulator.simulation import seed_range

_Path = str | PathLike[str]
_SCENARIOS = ("corridor", "intersection")


def run_pipeline(
    dataset: Dataset | _Path,
    checkpoint: _Path | Mapping[str, _Path],
    out: _Path,
    *,
    thresholds: Iterable[float] | None = None,
    volumes_mb: Iterable[float] | None = None,
    receiver: Receiver | str = Receiver.EGO,
    device: str = "auto",
    precision: Precision | str = Precision.FP32,
    fast: bool = False,
    keep_intensity: bool = False,
    tf32: bool = False,
    skip_unreadable: bool = False,
    aoi_s: Iterable[float] | None = None,
    labels: str = "earlier",
    ranking: str = "global",
    resamples: int = DEFAULT_RESAMPLES,
    model: str | None = None,
    iou: float = 0.5,
    seeds: int = 20,
    scale: float | None = None,
    show_progress: bool = False,
) -> PipelineResult | None:
    """Write run folders, an AP table, models, a scenario, its results and a report into `out`.

    Calling again resumes: only missing detections are computed, and the quick steps after them
    are redone. A scenario.toml that the user has edited is kept, and is the one simulated.

    The options are those of `infer`, `ap_table`, `fit_table` and `compare`.

    Args:
        dataset: from `open_dataset`, or a path to open with its defaults.
        checkpoint: one for all scenarios, or one per scenario name.
        scale: multiplies the paper's rates and budget. By default 1 if the measured volumes
            include the paper's 8 and 14 Mb, and otherwise what brings those among them.

    Returns:
        The results; None in all but the first torchrun worker, which only help to infer.
    """
    out = Path(out)
    thresholds, volumes_mb, aoi_s = (
        None if values is None else list(values) for values in (thresholds, volumes_mb, aoi_s)
    )
    # Inference can take hours, so whatever a later step would refuse is refused now.
    check_table_options(aoi_s, labels, ranking, resamples)
    check_options(model=model, iou=iou)
    if ap_column(iou) not in map(ap_column, IOU_THRESHOLDS):
        raise InputError(f"iou: {iou:g} is not one of {', '.join(map(str, IOU_THRESHOLDS))}")
    seed_range(seeds)
    if scale is not None and not 1e-6 <= scale <= 1e6:
        raise InputError(f"scale: {scale:g} must be from 1e-6 to 1e6")
    if not isinstance(dataset, Dataset):
        dataset = open_dataset(Path(dataset))
    checkpoints = _checkpoints(dataset, checkpoint)

    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        runs = [
            infer(
                _only(dataset, name),
                loaded,
                out / "runs" / safe_name(name),
                thresholds=thresholds,
                volumes_mb=volumes_mb,
                receiver=receiver,
                device=device,
                precision=precision,
                fast=fast,
                keep_intensity=keep_intensity,
                tf32=tf32,
                skip_unreadable=skip_unreadable,
                show_progress=show_progress,
            )
            for name, loaded in checkpoints.items()
        ]
    if not group.is_rank_0:
        return None

    table = ap_table(
        runs,
        aoi_s=aoi_s,
        labels=labels,
        ranking=ranking,
        resamples=resamples,
        show_progress=show_progress,
    )
    table.write(out / outcome.TABLE)
    warnings = [*dataset.notes, *table.protocol["notes"]]
    for name, run in zip(checkpoints, runs, strict=True):
        selected = sum(len(sequence.frames) for sequence in _only(dataset, name).sequences)
        if run.frames > selected:
            warnings.append(
                f"{name}: the table covers all {run.frames} frames in the run folder, not only "
                f"the {selected} selected now; choose another --out to score those alone"
            )
            warn(warnings[-1])

    fits: dict[str, Fit] = {}
    failure = None
    try:
        fits = fit_table(out / outcome.TABLE, model=model, iou=iou)
    except InputError as error:  # the report's pictures are the best help in finding the cause
        failure = error
        warnings.append(str(error))
    models = [path for fit in fits.values() if (path := fit.write(out / outcome.MODELS))]
    scenario, comparison = None, None
    if models:
        scenario, scale = scenario_for(models, out / outcome.SCENARIO, scale)
        comparison = compare(scenario, seeds=seeds, show_progress=show_progress)
    result = PipelineResult(
        out=out,
        dataset=dataset.root,
        table=table,
        iou=iou,
        fits=fits,
        scenario=scenario,
        scale=scale if scenario else None,
        comparison=comparison,
        warnings=tuple(dict.fromkeys(warnings)),
    )
    write_json(out / outcome.RESULTS, result.to_dict())
    if tamp := outcome.policy_result(result, "tamp"):
        for message in tamp.warnings:
            warn(message)

    with progress("Drawing the report", 2, show=show_progress) as advance:
        views = {}
        for name in outcome.scenario_names(result):
            detector = Detector(
                checkpoints[name],
                receiver=receiver,
                device=device,
                precision=precision,
                fast=fast,
                keep_intensity=keep_intensity,
                tf32=tf32,
            )
            views[name] = frame_views(result, dataset, name, detector)
        advance(1)
        write_report(result, views)
        advance(1)
    if failure:
        raise InputError(f"{failure}. {result.report} shows a frame and its detections")
    return result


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
