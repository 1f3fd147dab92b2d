"""The paper's nine experiments, on the user's models."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tamp._errors import InputError, warn
from tamp._files.documents import read_json
from tamp._progress import progress
from tamp.fitting.model_file import FORMAT as MODEL_FORMAT
from tamp.scheduler.channels.markov import MarkovChannel
from tamp.scheduler.experiments.claims import Outcomes, judge_claims
from tamp.scheduler.experiments.comparison import result_row
from tamp.scheduler.experiments.paper import PRESETS_MB, fitting_scale, paper_scenario, scaled
from tamp.scheduler.experiments.sweep_files import (
    COHERENCE_EXPERIMENT,
    SWEEP_FORMAT,
    SWEEP_VERSION,
    V_EXPERIMENT,
    Sweep,
)
from tamp.scheduler.policies import BASELINES, POLICIES
from tamp.scheduler.region import common_range_mb
from tamp.scheduler.relaxation.upper_bound import Bound, bound, why_no_bound
from tamp.scheduler.results import Result, ci95, header
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import SimulationSettings, SweepSettings
from tamp.scheduler.simulator.simulation import evaluate, runs

TOP_RATES_MBPS = (5, 10, 15, 20, 30, 40, 50, 60)
BUDGETS_MB = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
EXTRACTIONS_MS = (10, 20, 30, 40, 50)
CAPACITIES = range(1, 11)
FIXED_VOLUMES_MB = (1, 2, 4, 6, 8, 10, 12, 14, 17, 20, 25, 32)
V_VALUES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
COHERENCES_S = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)

_PAPER_MODELS = ("corridor", "intersection")
_HISTORY_POINTS = 100
_MOST_THREADS = 8


@dataclass(frozen=True)
class _Point:
    """`paper_x` is the setting in the paper's units, and `x` the same at the models' scale."""

    experiment: str
    paper_x: float
    x: float
    scenario: Scenario
    fixed_mb: tuple[float, ...]


def sweep(
    models: str | PathLike[str],
    *,
    settings: SweepSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Sweep:
    """Run the paper's experiments.

    Args:
        models: A folder of model files, such as the output of `tamp fit`.
        settings: Seeds, sizes and scale; see `fitting_scale` for the default scale.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SweepSettings`, which win over `settings`.

    Returns:
        The tables of the experiments, and the paper's claims judged on them.
    """
    settings = SweepSettings.of(settings, options)
    chosen, paths = SimulationSettings(seeds=settings.seeds).seed_range, find_models(Path(models))
    scale, sizes = settings.scale, {"slots": settings.slots, "volumes": settings.volumes}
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
    points = _points(bases, scale) + _coherence_points(scenario) * settings.coherence
    done = _run_all(points, chosen, show_progress)

    rows, outcomes = [], Outcomes()
    for point in points:
        ceiling, results = done[point.scenario]
        for volume, result in results:
            if volume != "preset" or result.volume_mb in point.fixed_mb:
                outcomes.add(point.experiment, point.paper_x, volume, result)
                place = {"experiment": point.experiment, "x": point.x, "volume": volume}
                top = {"upper_bound_ap": ceiling.upper_bound_ap if ceiling else None}
                rows.append(place | result_row(result, ceiling) | top)
    history = pd.concat([_history(p, chosen) for p in points if p.experiment == V_EXPERIMENT])
    keys = {"seeds": settings.seeds, "scale": scale, "models": [path.stem for path in paths]}
    keys |= {"version": SWEEP_VERSION} if settings.coherence else {}
    table = pd.DataFrame(rows)
    _warn_of_faults(table)
    numbers = table.columns.difference(["experiment", "volume", "policy"])
    return Sweep(
        results=table.astype({name: float for name in numbers if table[name].dtype == object}),
        v_history=history.reset_index(drop=True),
        claims=judge_claims(outcomes).assign(compensation=scenario.compensation_used),
        protocol=header(SWEEP_FORMAT, scenario, keys),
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


def _points(bases: dict[str, Scenario], scale: float) -> list[_Point]:
    points: list[_Point] = []

    def inside(base: Scenario, volumes_mb: Sequence[float]) -> tuple[float, ...]:
        low, high = common_range_mb(base) or (0, 0)
        return tuple(mb for mb in (scaled(mb, scale) for mb in volumes_mb) if low <= mb <= high)

    def add(experiment: str, paper_x: float, x: float, base: Scenario, **changes: object) -> None:
        presets_mb = inside(base, PRESETS_MB)
        points.append(_Point(experiment, paper_x, x, base.replace(**changes), presets_mb))

    for mix, base in bases.items():
        low, high = common_range_mb(base) or (0, 0)
        if low > high:
            raise InputError("the baselines send one volume, but the models' ranges share none")
        if len(inside(base, PRESETS_MB)) < len(PRESETS_MB):
            why = f"outside {low:g} to {high:g} Mb" if low < high else "that the models do not have"
            warn(f"{mix}: the paper's fixed volumes {why} are left out")
        for top in TOP_RATES_MBPS:
            x = scaled(top, scale)
            add(f"rate-{mix}", top, x, base, rate_mbps=(base.rate_mbps[0], x))
        for budget_mb in BUDGETS_MB:
            x = scaled(budget_mb, scale)
            add(f"budget-{mix}", budget_mb, x, base, budget_mb=x)
        for mean_ms in EXTRACTIONS_MS:
            shift_ms = base.extraction_ms[0]
            delay_ms = (shift_ms, mean_ms - shift_ms)
            add(f"extraction-{mix}", mean_ms, mean_ms, base, extraction_ms=delay_ms)
    alike, mixed = bases["homogeneous"], [*bases.values()][-1]
    # V has no effect unless the budget binds, so it is varied at the tightest one.
    tight = alike.replace(budget_mb=scaled(BUDGETS_MB[0], scale))
    for v in V_VALUES:
        x = scaled(v, 1 / scale / scale)
        points.append(_Point(V_EXPERIMENT, v, x, tight.replace(v=x), inside(tight, PRESETS_MB)))
    for capacity in CAPACITIES:
        add("capacity", capacity, capacity, mixed, capacity=capacity)
    for volume_mb in inside(alike, FIXED_VOLUMES_MB) or sorted({*(common_range_mb(alike) or ())}):
        points.append(_Point("fixed-volume", volume_mb / scale, volume_mb, alike, (volume_mb,)))
    return points


def _coherence_points(base: Scenario) -> list[_Point]:
    points = []
    for coherence_s in COHERENCES_S:
        channel = MarkovChannel(coherence_s=coherence_s)
        groups = [group.replace(channel=channel) for group in base.regions]
        scenario = base.replace(regions=groups)
        points.append(_Point(COHERENCE_EXPERIMENT, coherence_s, coherence_s, scenario, ()))
    return points


_Measured = tuple[Bound | None, list[tuple[str, Result]]]


def _run_all(points: Sequence[_Point], seeds: range, show: bool) -> dict[Scenario, _Measured]:
    """Each distinct scenario once, on threads: the compiled loops release the GIL."""
    fixed_mb: dict[Scenario, set[float]] = {}
    for point in points:
        fixed_mb.setdefault(point.scenario, set()).update(point.fixed_mb)
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        jobs = {pool.submit(_measure, key, sorted(mb), seeds): key for key, mb in fixed_mb.items()}
        done = {}
        with progress("Sweeping", len(jobs), show=show) as advance:
            for job in as_completed(jobs):
                done[jobs[job]] = job.result()
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)
    return done


def _measure(scenario: Scenario, fixed_mb: Sequence[float], seeds: range) -> _Measured:
    results = [("adaptive", evaluate(scenario, name, seeds)) for name in POLICIES]
    for name in BASELINES:
        presets = [evaluate(scenario, name, seeds, volume_mb) for volume_mb in fixed_mb]
        best = max([evaluate(scenario, name, seeds), *presets], key=lambda result: result.mean_ap)
        results += [("best", best), *(("preset", result) for result in presets)]
    sent_mb = [result.volume_mb for _, result in results if result.volume_mb]
    return None if why_no_bound(scenario) else bound(scenario, extra_volumes_mb=sent_mb), results


def _history(point: _Point, seeds: range) -> pd.DataFrame:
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
