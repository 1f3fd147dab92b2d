"""The pipeline's systems: their scenario files, and the AP that policies deliver on them.

A scenario file is written for the fitted models, and never over a user's edits.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path
from tamp._files.names import safe_name
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.tracks import usual_spacing
from tamp.fitting import Fit, FitSettings
from tamp.fitting.fit import fit_scenarios
from tamp.fitting.grid import MONOTONE_TABLE
from tamp.fitting.settings import ap_column
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Compensation, Labels, TableSettings
from tamp.perception.evaluation.table import ApTable, tabulate
from tamp.pipeline.replaying.replayer import Replayer
from tamp.pipeline.settings import PipelineSettings, ReplaySettings
from tamp.report.outcome import ENOUGH, MODELS, SCENARIO, TABLE, Delivery, ScenarioSummary
from tamp.scheduler import Scenario, fitting_scale, load_scenario, paper_scenario
from tamp.scheduler.settings import ChannelSettings
from tamp.scheduler.simulator.simulation import evaluate

_VOLUMES_UNDER_LOAD = 12  # candidates; the planner takes time by their number
_STAMP = b"# As generated: "
_SEEDS = 5
_INTERVAL_ROUNDS, _SAME_INTERVAL = 3, 1.25


def scenario_for(
    models: Sequence[Path], path: Path, scale: float | None, channel: ChannelSettings
) -> tuple[Scenario, float | None]:
    """Write the paper's system on these models; return it, and the scale of rates and budget.

    A `scale` of None is chosen to suit the models. An edited file is kept, and has no scale.
    """
    if _is_edited(path):
        warn(f"{path} has been edited, so it is kept and simulated; delete it for a fresh one")
        return load_scenario(path).with_channel(channel), None
    scale = scale or fitting_scale(models)
    about, scaled = "The paper's settings", "budget" if channel.rate_trace else "rates and budget"
    if scale != 1:
        about += f", with {scaled} times {scale:g} to suit these models' volumes"
    advice = f"Edit it, then: tamp simulate {path.name} --policy tamp"
    system = paper_scenario(models, scale=scale).with_channel(channel)
    return _write(system, path, f"{about}.", advice), scale


def under_load(scenario: Scenario, regions: int) -> Scenario:
    """The same groups in the same shares, with `regions` in all and one task at a time."""
    counts = np.array([group.count for group in scenario.regions])
    ends = np.round(counts.cumsum() * regions / counts.sum()).astype(int)
    sized = zip(scenario.regions, np.diff(ends, prepend=0).tolist(), strict=True)
    groups = [group.replace(count=count) for group, count in sized if count]
    volumes = min(scenario.volumes, _VOLUMES_UNDER_LOAD)
    return scenario.replace(regions=groups, capacity=1, volumes=volumes)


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
            scenario = _variant_of(system, found.fits, folder / SCENARIO)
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
    table.write(folder / TABLE)
    fitting = FitSettings(model=settings.model or MONOTONE_TABLE, iou=settings.iou)
    fits = fit_scenarios(folder / TABLE, fitting, alternatives=alternatives)
    notes = [*table.protocol["notes"]]
    for name, fit in fits.items():
        if fit.write(folder / MODELS):
            notes += [f"{name}: {text}" for text in fit.warnings]
    if _is_edited(edited := folder / SCENARIO):
        notes.append(f"{edited} has been edited, so it is kept and replayed")
    summaries = summarise_table(table, settings.iou)
    return Delivery(table=table, summaries=summaries, fits=fits, notes=tuple(notes))


def _variant_of(scenario: Scenario | None, fits: Mapping[str, Fit], path: Path) -> Scenario:
    """Write a system again with no assumed compensation, unless the file has been edited.

    The models of `fits`, beside `path`, replace those that the pipeline fitted. A user's own stays.
    """
    if scenario is None:
        raise InputError("the table determines no model for a policy to plan with")
    by_stem, groups = {safe_name(name): fit for name, fit in fits.items()}, []
    fitted = {folder.resolve() / MODELS for folder in path.parents}
    for group in scenario.regions:
        fit, beside = by_stem.get(group.model.stem), path.parent / MODELS / group.model.name
        if fit and not fit.model:
            raise InputError(f"{fit.scenario}: {fit.warnings[0]}")
        is_ours = fit and group.model.resolve().parent in fitted
        groups.append(group.replace(model=beside) if is_ours else group)
    if _is_edited(path):
        return load_scenario(path)
    about = "The pipeline's system, on the models that were measured in this folder."
    return _write(scenario.replace(regions=groups, compensation=False), path, about)


def _is_edited(path: Path) -> bool:
    """Tell a user's scenario file from a generated one."""
    if not path.exists():
        return False
    content = path.read_bytes()
    body = content.rpartition(_STAMP)[0]
    return content != body + _stamp(body)


def _write(scenario: Scenario, path: Path, *comments: str) -> Scenario:
    header = "".join(f"# {line}\n" for line in comments) + "\n"
    with atomic_path(path) as partial:
        scenario.write(partial)
        body = header.encode() + partial.read_bytes() + b"\n"
        partial.write_bytes(body + _stamp(body))
    return load_scenario(path)


def _stamp(body: bytes) -> bytes:
    return _STAMP + hashlib.sha256(body).hexdigest()[:16].encode() + b"\n"


def summarise_table(table: ApTable, iou: float) -> dict[str, ScenarioSummary]:
    scenarios = table.rows.groupby("scenario", sort=False)
    return {str(name): summarise_scenario(rows, iou) for name, rows in scenarios}


def summarise_scenario(rows: pd.DataFrame, iou: float) -> ScenarioSummary:
    """Work out what age and volume cost in one scenario."""
    rows = rows.assign(volume_mb=rows["volume_bytes"] / BYTES_PER_MEGABIT)
    levels = [own.sort_values("aoi_s") for _, own in rows.groupby(rows.groupby("aoi_s").cumcount())]
    levels.sort(key=lambda level: level["volume_mb"].iloc[0])
    volumes_mb = [float(level["volume_mb"].iloc[0]) for level in levels]
    ages_s, ap = levels[-1][["aoi_s", ap_column(iou)]].to_numpy().T
    halved_s = None
    if ap[0] > 0 and (below := np.flatnonzero(ap <= ap[0] / 2)).size:
        pair = [below[0], below[0] - 1]
        halved_s = float(np.interp(ap[0] / 2, ap[pair], ages_s[pair]))
    is_enough = [level[ap_column(iou)].iloc[0] >= ENOUGH * ap[0] for level in levels]
    return ScenarioSummary(
        levels=levels,
        iou=iou,
        youngest_s=float(ages_s[0]),
        oldest_s=float(ages_s[-1]),
        fresh_ap=float(ap[0]),
        oldest_ap=float(ap[-1]),
        halved_s=halved_s,
        full_mb=volumes_mb[-1],
        enough_mb=volumes_mb[is_enough.index(True)],
    )
