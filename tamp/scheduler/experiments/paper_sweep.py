"""The paper's nine experiments, on the user's models."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tamp._errors import InputError, warn
from tamp._files.documents import read_json
from tamp.fitting.model_file import FORMAT as MODEL_FORMAT
from tamp.scheduler.channels.markov import MarkovChannel
from tamp.scheduler.experiments import sweep_files
from tamp.scheduler.experiments.claims import Outcomes, judge_claims
from tamp.scheduler.experiments.measuring import Row, Sweeper
from tamp.scheduler.experiments.paper import (
    PRESETS_MB,
    codec_compression,
    fitting_scale,
    paper_scenario,
    scaled,
)
from tamp.scheduler.experiments.points import Entry, Point, point_at
from tamp.scheduler.experiments.settings import SweepSettings
from tamp.scheduler.experiments.sweep_files import COHERENCE_EXPERIMENT, V_EXPERIMENT, Sweep
from tamp.scheduler.policies import BASELINES, PolicySpec, policy_names
from tamp.scheduler.region import common_range_mb
from tamp.scheduler.results import ci95, header
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import SimulationSettings
from tamp.scheduler.simulator.simulation import runs

TOP_RATES_MBPS = (5, 10, 15, 20, 30, 40, 50, 60)
BUDGETS_MB = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
EXTRACTIONS_MS = (10, 20, 30, 40, 50)
CAPACITIES = range(1, 11)
FIXED_VOLUMES_MB = (1, 2, 4, 6, 8, 10, 12, 14, 17, 20, 25, 32)
V_VALUES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
COHERENCES_S = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)

_PAPER_MODELS = ("corridor", "intersection")
_HISTORY_POINTS = 100


class _Experiment(NamedTuple):
    """A sweep of one key. `values` are by their setting in the paper's units."""

    name: str
    scenario: Scenario
    key: str
    values: dict[float, Any]


def sweep(
    models: str | PathLike[str],
    *,
    settings: SweepSettings | None = None,
    saved_in: str | PathLike[str] | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Sweep:
    """Run the paper's experiments.

    Args:
        models: A folder of model files, such as the output of `tamp fit`.
        settings: Seeds, sizes and scale; see `fitting_scale` for the default scale.
        saved_in: A folder that keeps each point as it ends, from which a later call resumes.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SweepSettings`, which win over `settings`.

    Returns:
        The tables of the experiments, and the paper's claims judged on them.
    """
    settings = SweepSettings.of(settings, options)
    chosen, paths = SimulationSettings(seeds=settings.seeds).seed_range, find_models(Path(models))
    scale, sizes = settings.scale, dict[str, Any]()
    sizes |= {"slots": settings.slots, "volumes": settings.volumes}
    sizes |= {"scan_rate_hz": settings.scan_rate_hz} if settings.scan_rate_hz is not None else {}
    if scale is None:
        scale = fitting_scale(paths)
        if scale != 1:
            warn(
                f"the models do not cover the paper's 8 and 14 Mb, so its rates, budgets and "
                f"volumes are multiplied by {scale:g}"
            )
    mixes = {"homogeneous": paths[:1], "heterogeneous": paths}
    if len(paths) == 1:
        warn(f"{models} holds one model, so the three heterogeneous experiments are left out")
        del mixes["heterogeneous"]
    bases = {
        mix: paper_scenario(files, scale=scale).replace(**sizes) for mix, files in mixes.items()
    }
    scenario = [*bases.values()][-1]
    experiments = _experiments(bases, scale)
    if settings.coherence:
        channels = {time_s: MarkovChannel(coherence_s=time_s) for time_s in COHERENCES_S}
        experiments.append(_Experiment(COHERENCE_EXPERIMENT, scenario, "channel", {**channels}))
    places = [(experiment, paper_x) for experiment in experiments for paper_x in experiment.values]
    points = [_point(*place, scale) for place in places]
    folder = Path(saved_in) if saved_in else None
    sweeper = Sweeper(seeds=chosen, jobs=settings.jobs, folder=folder, show_progress=show_progress)
    measured = sweeper.measure(_sharing_volumes(points))

    rows, outcomes = [], Outcomes()
    for (experiment, paper_x), point, found in zip(places, points, measured, strict=True):
        for row in _reported(found, point):
            outcomes.add(experiment.name, paper_x, row["volume"], SimpleNamespace(**row))
            rows.append(row | {"experiment": experiment.name, "x": point.x})
    by_v = [point for point in points if point.key == V_EXPERIMENT]
    history = pd.concat([_history(point, chosen) for point in by_v])
    keys = {"seeds": settings.seeds, "scale": scale, "models": [path.stem for path in paths]}
    keys |= {"version": sweep_files.SWEEP_VERSION} if settings.coherence else {}
    table = sweep_files.results_table(rows)
    _warn_of_faults(table)
    return Sweep(
        results=table,
        v_history=history.reset_index(drop=True),
        claims=judge_claims(outcomes).assign(compensation=scenario.compensation_used),
        protocol=header(sweep_files.SWEEP_FORMAT, scenario, keys),
    )


def find_models(folder: Path) -> list[Path]:
    """The corridor and the intersection if both are there; else every model, a corridor first."""
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder; give the one that `tamp fit` wrote")
    files = sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() == ".json" and path.is_file() and not path.name.startswith(".")
    )
    by_name = {path.stem.lower(): path for path in files}
    found = [by_name[name] for name in _PAPER_MODELS if name in by_name]
    if len(found) < len(_PAPER_MODELS):
        for path in files:
            data = None if path in found else read_json(path)
            if isinstance(data, dict) and data.get("format") == MODEL_FORMAT:
                found.append(path)
    if not found:
        raise InputError(f"{folder}: holds no model file, such as corridor.json from `tamp fit`")
    return found


def _warn_of_faults(table: pd.DataFrame) -> None:
    faults = {"starved_regions": "starve a region", "regions_over_budget": "miss a budget"}
    for column, fault in faults.items():
        if len(policies := table.loc[table[column] > 0, "policy"].unique()):
            warn(f"policies that {fault} at some settings: {', '.join(policies)}; see {column}")


def _experiments(bases: dict[str, Scenario], scale: float) -> list[_Experiment]:
    alike, mixed = bases["homogeneous"], [*bases.values()][-1]
    volume_scale, found = scale / codec_compression(mixed), []
    for mix, base in bases.items():
        low, high = common_range_mb(base) or (0, 0)
        if low > high:
            raise InputError("the baselines send one volume, but the models' ranges share none")
        if len(_inside(base, PRESETS_MB, scale)) < len(PRESETS_MB):
            why = f"outside {low:g} to {high:g} Mb" if low < high else "that the models do not have"
            warn(f"{mix}: the paper's fixed volumes {why} are left out")
        rates = {top: scaled(top, scale) for top in TOP_RATES_MBPS}
        budgets = {budget_mb: scaled(budget_mb, volume_scale) for budget_mb in BUDGETS_MB}
        delays = {mean_ms: mean_ms - base.extraction_ms[0] for mean_ms in EXTRACTIONS_MS}
        found += [
            _Experiment(f"rate-{mix}", base, "rate_mbps.highest", {**rates}),
            _Experiment(f"budget-{mix}", base, "budget_mb", budgets),
            _Experiment(f"extraction-{mix}", base, "extraction_ms.scale", {**delays}),
        ]
    # V has no effect unless the budget binds, so it is varied at the tightest one.
    tight = alike.replace(budget_mb=scaled(BUDGETS_MB[0], volume_scale))
    weights = {v: scaled(v, 1 / volume_scale / volume_scale) for v in V_VALUES}
    fixed_mb = _inside(alike, FIXED_VOLUMES_MB, scale) or sorted({*(common_range_mb(alike) or ())})
    return [
        *found,
        _Experiment(V_EXPERIMENT, tight, "v", weights),
        _Experiment("capacity", mixed, "capacity", {places: places for places in CAPACITIES}),
        _Experiment("fixed-volume", alike, "volume_mb", {mb / volume_scale: mb for mb in fixed_mb}),
    ]


def _inside(base: Scenario, paper_mb: Sequence[float], scale: float) -> list[float]:
    low, high = common_range_mb(base) or (0, 0)
    volumes_mb = (scaled(volume_mb, scale / codec_compression(base)) for volume_mb in paper_mb)
    return [volume_mb for volume_mb in volumes_mb if low <= volume_mb <= high]


def _point(experiment: _Experiment, paper_x: float, scale: float) -> Point:
    """Every policy, and the baselines also at the paper's volumes or at the one that is varied."""
    name, base, key, values = experiment
    presets_mb = [] if name == COHERENCE_EXPERIMENT else _inside(base, PRESETS_MB, scale)
    given = [{}] if key == "volume_mb" else [{"volume_mb": mb} for mb in presets_mb]
    fixed = [Entry(own, PolicySpec.of(own, **keys)) for own in BASELINES for keys in given]
    point = point_at(base, fixed, key, values[paper_x])
    in_papers_terms = key in ("extraction_ms.scale", "channel")
    entries = (*(Entry(own, PolicySpec(own)) for own in policy_names()), *point.entries)
    return replace(point, x=paper_x if in_papers_terms else point.x, entries=entries)


def _sharing_volumes(points: list[Point]) -> list[Point]:
    """Points on one scenario get the same policies, so it is run once and has one bound."""
    entries: dict[Scenario, dict[Entry, None]] = {}
    for point in points:
        entries.setdefault(point.scenario, {}).update(dict.fromkeys(point.entries))
    return [replace(point, entries=(*entries[point.scenario],)) for point in points]


def _reported(rows: list[Row], point: Point) -> Iterator[Row]:
    """A baseline's best row may be at a preset volume, where the search missed that."""
    own_mb = {dict(spec.parameters).get("volume_mb") for _, spec in point.entries}
    for row in rows:
        if row["volume"] == "best":
            same = [other for other in rows if other["policy"] == row["policy"]]
            yield max(same, key=lambda other: other["mean_ap"]) | {"volume": "best"}
        elif row["volume"] == "adaptive" or row["volume_mb"] in own_mb:
            yield row


def _history(point: Point, seeds: range) -> pd.DataFrame:
    """TAMP's running means of AP and volume, from the first slot up to each of 100."""
    scenario = point.scenario
    ends = np.unique(
        np.linspace(0, scenario.slots, _HISTORY_POINTS + 1).round().astype(int).clip(1)
    )
    ends = ends[ends >= scenario.slots // _HISTORY_POINTS]
    sums = [
        (run.ap_by_slot.cumsum()[ends - 1], run.mb_by_slot.cumsum()[ends - 1])
        for run in runs(scenario, "tamp", seeds)
    ]
    ap, volume = np.array(sums).transpose(1, 0, 2) / ends / scenario.region_count
    return pd.DataFrame(
        {
            "v": point.x,
            "slots": ends,
            "mean_ap": ap.mean(axis=0),
            "mean_ap_ci95": ci95(ap),
            "mean_volume_mb_per_slot": volume.mean(axis=0),
            "mean_volume_mb_per_slot_ci95": ci95(volume),
            "budget_mb": scenario.budget_mb,
        }
    )
