"""The paper's setting and nine experiments on the user's models, and its claims judged on them."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tamp._errors import InputError, warn
from tamp._files.documents import read_json
from tamp.fitting.model import FORMAT as MODEL_FORMAT
from tamp.scheduler.channels.base import MarkovChannel
from tamp.scheduler.experiments import sweep_files
from tamp.scheduler.experiments.key_sweep import Point, point_at
from tamp.scheduler.experiments.measuring import Row, Sweeper
from tamp.scheduler.experiments.sweep_files import COHERENCE_EXPERIMENT, V_EXPERIMENT, Sweep
from tamp.scheduler.policies import BASELINES, PolicySpec, policy_names, with_parameters
from tamp.scheduler.region import common_range_mb
from tamp.scheduler.results import ci95, header
from tamp.scheduler.scenario import RegionGroup, Scenario
from tamp.scheduler.settings import SimulationSettings, SweepSettings
from tamp.scheduler.simulator.simulation import runs

PAPER_REGIONS = 20
PRESETS_MB = (8.0, 14.0)
TOP_RATES_MBPS = (5, 10, 15, 20, 30, 40, 50, 60)
BUDGETS_MB = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
EXTRACTIONS_MS = (10, 20, 30, 40, 50)
CAPACITIES = range(1, 11)
FIXED_VOLUMES_MB = (1, 2, 4, 6, 8, 10, 12, 14, 17, 20, 25, 32)
V_VALUES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
COHERENCES_S = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)

_PAPER_MODELS = ("corridor", "intersection")
_SCENARIO_KEYS = ("slots", "volumes", "scan_rate_hz")
_HISTORY_POINTS = 100
_FAULTS = {"starved_regions": "starve a region", "regions_over_budget": "miss a budget"}
_ABOUT = 0.9  # "about 21%" is taken to hold from 0.9 × 21% up
_SETTING = ["experiment", "paper_x"]
_LEADS = (  # the claim, its experiment and range of settings, the paper's words, the least percent
    ("Lead at a top rate of 20 Mbps", "rate-homogeneous", (20, 20), "over 15%", 15),
    ("Lead at Γ = 0.75", "budget-homogeneous", (0.75, 0.75), "about 21%", _ABOUT * 21),
    ("Lead at Γ = 0.75", "budget-heterogeneous", (0.75, 0.75), "about 21%", _ABOUT * 21),
    ("Lead at 30 to 50 ms", "extraction-homogeneous", (30, 50), "18 to 29%", 18),
    ("Lead at 30 to 50 ms", "extraction-heterogeneous", (30, 50), "18 to 29%", 18),
    ("Lead for M > 5", "capacity", (6, 10), "about 9.5%", _ABOUT * 9.5),
)
_Experiment = tuple[Scenario, str, dict[Any, Any]]  # the key's values are by the paper's setting


def paper_scenario(model_paths: Sequence[str | PathLike[str]], *, scale: float = 1.0) -> Scenario:
    """The paper's 20 regions, split evenly among the models, with all volumes times `scale`.

    Rates and budget grow by `scale` and V by 1 / scale², which leaves every delay and decision as
    it would be for models with volumes `scale` times smaller. The volumes of a codec's models are
    real bits, so for them the paper's are first divided by its compression of 32.

    Args:
        model_paths: Model files.
        scale: The factor on volumes; see `fitting_scale`.

    Returns:
        The scenario.
    """
    if not model_paths:
        raise InputError("a scenario needs at least one model")
    if not 0 < scale < math.inf:
        raise InputError(f"scale: {scale:g} should be above 0")
    each, left_over = divmod(max(PAPER_REGIONS, len(model_paths)), len(model_paths))
    counts = [each + (index < left_over) for index in range(len(model_paths))]
    pairs = zip(map(Path, model_paths), counts, strict=True)
    paper = Scenario(regions=tuple(RegionGroup(model=path, count=count) for path, count in pairs))
    volume_scale = scale / codec_compression(paper)
    return paper.replace(
        rate_mbps=[scaled(rate, scale) for rate in paper.rate_mbps],
        budget_mb=scaled(paper.budget_mb, volume_scale),
        v=scaled(paper.v, 1 / volume_scale / volume_scale),
    )


def fitting_scale(model_paths: Sequence[str | PathLike[str]]) -> float:
    """1 if the models cover the paper's fixed volumes of 8 and 14 Mb.

    Otherwise the factor, to two digits, that puts those in the middle of the models' range.

    Args:
        model_paths: Model files.

    Returns:
        The `scale` for `paper_scenario`.
    """
    paper = paper_scenario(model_paths)
    ranges = [group.penalty_model.volume_range_mb for group in paper.regions]
    lows, highs = zip(*ranges, strict=True)
    low, high = (volume_mb * codec_compression(paper) for volume_mb in (max(lows), min(highs)))
    if low <= PRESETS_MB[0] and PRESETS_MB[1] <= high:
        return 1.0
    return float(f"{math.sqrt(low * high / math.prod(PRESETS_MB)):.2g}")


def codec_compression(scenario: Scenario) -> float:
    """By how much the paper's volumes exceed the models': its compression, if all have a codec."""
    return scenario.compression if all(g.penalty_model.codec for g in scenario.regions) else 1.0


def scaled(value: float, factor: float) -> float:
    """The product without the digits that only rounding put there."""
    return float(f"{value * factor:.12g}")


def sweep(
    models: str | PathLike[str],
    *,
    settings: SweepSettings | None = None,
    saved_in: Path | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Sweep:
    """Run the paper's experiments.

    Args:
        models: A folder of model files, such as the output of `tamp fit`.
        settings: Seeds, sizes and scale; see `fitting_scale` for the default scale.
        saved_in: A folder whose `points/` keeps each result as it ends, so as to resume.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `SweepSettings`, which win over `settings`.

    Returns:
        The tables of the experiments, and the paper's claims judged on them.
    """
    settings = SweepSettings.of(settings, options)
    seeds, paths = SimulationSettings(seeds=settings.seeds).seed_range, find_models(Path(models))
    scale, sizes = settings.scale, {key: getattr(settings, key) for key in _SCENARIO_KEYS}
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
        experiments[COHERENCE_EXPERIMENT] = scenario, "channel", channels
    sweeper, rows = Sweeper(seeds, settings.jobs, saved_in, show_progress), list[Row]()
    for name, (base, key, values) in experiments.items():
        points = [_point(base, key, paper_x, value, scale) for paper_x, value in values.items()]
        for paper_x, found in zip(values, sweeper.measure(points, name), strict=True):
            found.sort(key=lambda row: policy_names().index(row["policy"]))
            rows += [row | {"experiment": name, "paper_x": paper_x} for row in found]
    sweeper.add_bounds(_share_best_volumes(rows))
    by_v = dict.fromkeys(row["scenario"] for row in rows if row["experiment"] == V_EXPERIMENT)
    history = pd.concat([_history(system, seeds) for system in by_v], ignore_index=True)
    keys = {"seeds": settings.seeds, "scale": scale, "models": [path.stem for path in paths]}
    keys |= {"version": sweep_files.SWEEP_VERSION} if settings.coherence else {}
    table = sweep_files.results_table(rows)
    for column, fault in _FAULTS.items():
        if len(policies := table.loc[table[column] > 0, "policy"].unique()):
            warn(f"policies that {fault} at some settings: {', '.join(policies)}; see {column}")
    return Sweep(
        results=table,
        v_history=history,
        claims=judge_claims(pd.DataFrame(rows)).assign(compensation=scenario.compensation_used),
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
    for path in files if len(found) < len(_PAPER_MODELS) else ():
        data = None if path in found else read_json(path)
        if isinstance(data, dict) and data.get("format") == MODEL_FORMAT:
            found.append(path)
    if not found:
        raise InputError(f"{folder}: holds no model file, such as corridor.json from `tamp fit`")
    return found


def _experiments(bases: dict[str, Scenario], scale: float) -> dict[str, _Experiment]:
    alike, mixed = bases["homogeneous"], [*bases.values()][-1]
    found: dict[str, _Experiment] = {}
    for mix, base in bases.items():
        low, high = common_range_mb(base) or (0, 0)
        if low > high:
            raise InputError("the baselines send one volume, but the models' ranges share none")
        if len(_inside(base, PRESETS_MB, scale)) < len(PRESETS_MB):
            why = f"outside {low:g} to {high:g} Mb" if low < high else "that the models do not have"
            warn(f"{mix}: the paper's fixed volumes {why} are left out")
        rates = {top: scaled(top, scale) for top in TOP_RATES_MBPS}
        budgets = {mb: scaled(mb, scale / codec_compression(base)) for mb in BUDGETS_MB}
        delays = {mean_ms: mean_ms - base.extraction_ms[0] for mean_ms in EXTRACTIONS_MS}
        found[f"rate-{mix}"] = base, "rate_mbps.highest", rates
        found[f"budget-{mix}"] = base, "budget_mb", budgets
        found[f"extraction-{mix}"] = base, "extraction_ms.scale", delays
    volume_scale = scale / codec_compression(alike)
    # V has no effect unless the budget binds, so it is varied at the tightest one.
    tight = alike.replace(budget_mb=scaled(BUDGETS_MB[0], volume_scale))
    weights = {v: scaled(v, 1 / volume_scale / volume_scale) for v in V_VALUES}
    fixed_mb = _inside(alike, FIXED_VOLUMES_MB, scale) or sorted({*(common_range_mb(alike) or ())})
    found[V_EXPERIMENT] = tight, "v", weights
    found["capacity"] = mixed, "capacity", {places: places for places in CAPACITIES}
    found["fixed-volume"] = alike, "volume_mb", {mb / volume_scale: mb for mb in fixed_mb}
    return found


def _inside(base: Scenario, paper_mb: Sequence[float], scale: float) -> list[float]:
    low, high = common_range_mb(base) or (0, 0)
    volumes_mb = (scaled(volume_mb, scale / codec_compression(base)) for volume_mb in paper_mb)
    return [volume_mb for volume_mb in volumes_mb if low <= volume_mb <= high]


def _point(base: Scenario, key: str, paper_x: float, value: Any, scale: float) -> Point:
    """Every policy, and the baselines also at the paper's volumes or at the one that is varied."""
    fixed = [*map(PolicySpec, BASELINES)]
    if key != "volume_mb":
        presets_mb = [] if key == "channel" else _inside(base, PRESETS_MB, scale)
        fixed = [with_parameters(spec, volume_mb=mb) for spec in fixed for mb in presets_mb]
    point = point_at(base, fixed, key, value)
    x = paper_x if key in ("extraction_ms.scale", "channel") else point.x
    return point._replace(x=x, policies=[*map(PolicySpec, policy_names()), *point.policies])


def _share_best_volumes(rows: list[Row]) -> list[list[Row]]:
    """Group rows by scenario, where a baseline's best may be a preset that its search missed."""
    by_scenario: dict[Scenario, list[Row]] = {}
    for row in rows:
        by_scenario.setdefault(row["scenario"], []).append(row)
    for row in rows:
        if row["volume"] == "best":
            same = [own for own in by_scenario[row["scenario"]] if own["policy"] == row["policy"]]
            place = {key: row[key] for key in (*_SETTING, "x", "volume")}
            row |= max(same, key=lambda own: own["mean_ap"]) | place
    return [*by_scenario.values()]


def _history(scenario: Scenario, seeds: range) -> pd.DataFrame:
    """TAMP's running means of AP and volume, from the first slot up to each of 100."""
    slots = scenario.slots
    ends = np.unique(np.linspace(0, slots, _HISTORY_POINTS + 1).round().astype(int).clip(1))
    ends = ends[ends >= slots // _HISTORY_POINTS]
    sums = [
        (run.ap_by_slot.cumsum()[ends - 1], run.mb_by_slot.cumsum()[ends - 1])
        for run in runs(scenario, "tamp", seeds)
    ]
    ap, volume = np.array(sums).transpose(1, 0, 2) / ends / scenario.region_count
    means = (ap.mean(axis=0), ci95(ap), volume.mean(axis=0), ci95(volume))
    columns = (scenario.v, ends, *means, scenario.budget_mb)
    return pd.DataFrame(dict(zip(sweep_files.HISTORY_COLUMNS, columns, strict=True)))


class Gain(NamedTuple):
    """Relative, in percent, with an interval from differences paired by seed."""

    percent: float = math.nan
    ci95: float = math.nan

    def within(self, least: float, most: float = math.inf) -> str:
        """Whether the whole interval lies in this range of percent, none of it, or part."""
        if math.isnan(self.percent):
            return "not measured"
        half_width = 0.0 if math.isnan(self.ci95) else self.ci95
        low, high = self.percent - half_width, self.percent + half_width
        if high < least or low > most:
            return "no"
        return "yes" if least <= low and high <= most else "unclear"


def gain_over(rows: pd.DataFrame, others: pd.DataFrame) -> Gain:
    """Of the mean AP of `rows` against that of `others`."""
    ours, theirs = (np.mean([*side["ap_by_seed"]], axis=0) for side in (rows, others))
    if theirs.mean() <= 0:
        return Gain()
    ratio = ours.mean() / theirs.mean()
    return Gain(100 * float(ratio - 1), 100 * float(ci95(ours - ratio * theirs) / theirs.mean()))


def judge_claims(results: pd.DataFrame) -> pd.DataFrame:
    """A row per claim and reading of TAMP. `paper_x` is a result's setting in the paper's units.

    A claim holds if the whole interval reaches it, against baselines at the paper's fixed volumes.
    """
    rows = [
        (policy, claim, experiment, paper, *measured, *at_best_volume, measured.within(*limits))
        for policy in ("tamp", "tamp-monotone")
        for claim, experiment, paper, measured, at_best_volume, *limits in _claims(results, policy)
    ]
    return pd.DataFrame(rows, columns=list(sweep_files.CLAIM_COLUMNS))


def _claims(results: pd.DataFrame, policy: str) -> Iterator[tuple[Any, ...]]:
    """Claim, experiment, the paper's words, gains at preset and best volumes, limits in percent."""

    def at(prefix: str | tuple[str, ...], low: float = 0, high: float = math.inf) -> pd.DataFrame:
        named = results["experiment"].str.startswith(prefix)
        return results[named & results["paper_x"].between(low, high)]

    def lead(rows: pd.DataFrame, volume: str) -> Gain:
        """Over the best baseline of each setting, if every setting has one at such a volume."""
        ours, rivals = rows[rows["policy"] == policy], rows[rows["volume"] == volume]
        best = rivals.loc[rivals.groupby(_SETTING, sort=False)["mean_ap"].idxmax()]
        return gain_over(ours, best) if 0 < len(best) == len(ours) else Gain()

    def sorted_leads(prefix: str | tuple[str, ...], volume: str) -> list[Gain]:
        found = [lead(rows, volume) for _, rows in at(prefix).groupby(_SETTING, sort=False)]
        return sorted(gain for gain in found if not math.isnan(gain.percent)) or [Gain()]

    for claim, experiment, settings, paper, least in _LEADS:
        rows = at(experiment, *settings)
        yield claim, experiment, paper, lead(rows, "preset"), lead(rows, "best"), least

    varied = ("rate", "budget", "extraction")
    presets, bests = sorted_leads(varied, "preset"), sorted_leads(varied, "best")
    yield "Largest lead", ", ".join(varied), "up to 27%", presets[-1], bests[-1], _ABOUT * 27
    yield "Smallest lead", ", ".join(varied), "above 0", presets[0], bests[0], 0
    smallest = sorted_leads("fixed-volume", "preset")[0]
    yield "Smallest lead over any fixed volume", "fixed-volume", "above 0", smallest, Gain(), 0

    for experiment in ("budget-homogeneous", "budget-heterogeneous"):
        rows = at(experiment, 1.25, 2).query("policy == @policy")
        rise = gain_over(rows[-1:], rows[:1]) if len(rows) else Gain()
        yield "Rise of AP from Γ = 1.25 to 2", experiment, "flat", rise, Gain(), -1, 1

    by_v = at(V_EXPERIMENT).query("policy == @policy")
    ap = min(gain_over(by_v.iloc[[row]], by_v.iloc[[row + 1]]) for row in range(len(by_v) - 1))
    sent = pairwise(by_v["mean_volume_mb_per_slot"])
    rises = [100 * (smaller / larger - 1) for smaller, larger in sent if larger > 0]
    for what, gain in (("gain in AP", ap), ("rise in volume", Gain(min(rises, default=math.nan)))):
        claim = f"Least {what} from one V to the next smaller"
        yield claim, V_EXPERIMENT, "above 0", gain, Gain(), 0
