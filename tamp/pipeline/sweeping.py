"""`sweep_key`: from a scenario, and perhaps recordings, to a table, a figure and a target."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json, write_text
from tamp._files.names import safe_name
from tamp._files.tables import write_csv
from tamp.pipeline.replaying.replayer import Replayer, open_recordings
from tamp.pipeline.settings import KeySweepSettings, ReplaySettings
from tamp.report.latex import sweep_latex
from tamp.scheduler.experiments import key_sweep
from tamp.scheduler.experiments.key_sweep import KeySweep, Target, is_number, point_at
from tamp.scheduler.experiments.measuring import REPLAYED, Row, Sweeper
from tamp.scheduler.experiments.sweep_files import results_table
from tamp.scheduler.policies import PolicyChoice, PolicySpec, expand_policies, with_parameters
from tamp.scheduler.results import header, paired_lead
from tamp.scheduler.scenario import Scenario, under_settings

_OF_REPLAY = ("compensate", "iou", "scored_slots", "recorded_as", "allow_incomplete")


def sweep_key(
    scenario: Scenario | str | Path,
    key: str,
    values: Iterable[Any],
    policies: Iterable[PolicyChoice] = ("tamp",),
    *,
    runs: Any = (),
    detections: str | Path | None = None,
    truth: str | Path | None = None,
    out: str | Path | None = None,
    settings: KeySweepSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> KeySweep:
    """Run policies at several values of one key, on common seeds and through joblib.

    Args:
        scenario: The system, or its TOML file.
        key: Of the scenario or its groups; `regions` for their number; or a policy's parameter.
        values: What it is set to.
        policies: Each as in `simulate`, or "all".
        runs: One or more run folders, to replay each point as well.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of ground truth that goes with `detections`.
        out: A folder for `<key>.csv`, `.json`, `.pdf`, `.png` and `.tex`. Each point is saved there
            as it ends, and the same call resumes.
        settings: Seeds, the rival, the target, and the options of `replay`.
        show_progress: Report on standard error.
        **options: Fields of `KeySweepSettings`, which win over `settings`.

    Returns:
        The table, and where each policy reaches the target.

    Example:
        >>> found = sweep_key("road.toml", "regions", [4, 8, 16], ["planner"], target_ap=0.5)
        >>> print(found.results[["x", "mean_ap"]], found.targets[0].value)
    """
    settings = KeySweepSettings.of(settings, options)
    system, replayer = under_settings(scenario, settings), None
    scoring = {name: getattr(settings, name) for name in _OF_REPLAY}
    if runs or detections or truth:
        recorded = open_recordings(runs, detections, truth, settings)
        replayer = Replayer(recorded, ReplaySettings(**scoring))
    elif unused := [name for name in scoring if scoring[name] != getattr(KeySweepSettings, name)]:
        raise InputError(f"{unused[0]}: is for a replay; give runs, or detections and truth")
    specs = _policies([policies] if isinstance(policies, str) else [*policies], system, settings)
    plain = (value.item() if hasattr(value, "item") else value for value in values)
    points = [*{repr(value): point_at(system, specs, key, value) for value in plain}.values()]
    if not points:
        raise InputError(f"vary: give values, like {key}=1,2,4")
    if settings.target_ap and not (len(points) > 1 and all(is_number(at.x) for at in points)):
        raise InputError(f"target_ap: needs two or more values of {key}, and all of them numbers")
    folder = Path(out) if out else None
    stem = f"{folder}/{safe_name(key)}"
    more_columns = ("lead", "lead_ci95", "against", *(REPLAYED if replayer else ()))
    sweeper = Sweeper(settings.seed_range, settings.jobs, folder, show_progress, replayer)
    by_point, target_ap = [], settings.target_ap
    for found in sweeper.measure(points):
        by_point.append(_with_leads(found, settings.against))
        rows = [*chain(*by_point)]
        if out:
            write_csv(f"{stem}.partial.csv", results_table(rows, more_columns))
    sweeper.add_bounds(by_point, any_volume=not all(spec.is_compiled for spec in specs))
    _warn(rows)
    by_topic = zip(*(row["assumptions"].split("; ") for row in rows), strict=False)
    protocol: Row = {"key": key, "assumptions": "; ".join(map(_in_common, by_topic))}
    protocol |= {"synthetic": any(row["synthetic"] for row in rows), "target_ap": target_ap}
    protocol |= {"seeds": settings.seeds, "first_seed": settings.first_seed}
    protocol = header("tamp-key-sweep", system, protocol | {"replay": replayer and scoring})
    targets = _targets(sweeper, system, key, specs, rows, target_ap) if target_ap else ()
    table = results_table(rows, more_columns)
    result = KeySweep(key=key, results=table, targets=targets, protocol=protocol)
    if out:
        from tamp.report.figures.style import save  # matplotlib is slow to import
        from tamp.report.figures.sweeps import key_figure

        write_csv(f"{stem}.csv", result.results)
        write_json(f"{stem}.json", result.to_dict())
        write_text(f"{stem}.tex", sweep_latex(result))
        save(key_figure(result), Path(stem), ("pdf", "png"), dpi=300)
        Path(f"{stem}.partial.csv").unlink(missing_ok=True)
    return result


def _policies(
    policies: list[PolicyChoice], scenario: Scenario, settings: KeySweepSettings
) -> list[PolicySpec]:
    """The policies with the rival among them, and the baselines at the volume of the settings."""
    tracked = settings.compensate != "none"
    specs, warnings = expand_policies(policies, scenario, with_scene=tracked)
    for message in warnings:
        warn(message)
    if settings.against:
        rival = PolicySpec.of(settings.against)
        specs += [] if rival.name in (spec.name for spec in specs) else [rival]
    free = [spec for spec in specs if spec.is_baseline and not spec.parameters]
    if settings.volume_mb is not None and not free:
        raise InputError("volume_mb: is for baselines, and none without a volume is named")
    fixed = {} if settings.volume_mb is None else {"volume_mb": settings.volume_mb}
    return [with_parameters(spec, **fixed) if spec in free else spec for spec in specs]


def _ap(row: Row) -> tuple[float, float]:
    """The replayed AP if there is one, or else the simulated, with its interval's half width."""
    column = "streaming_ap" if "streaming_ap" in row else "mean_ap"
    return row[column], row[f"{column}_ci95"] or 0.0


def _with_leads(rows: list[Row], against: str | None) -> list[Row]:
    """Over the policy named; or the best baseline, preferably within budget; or the first."""
    named = [row for row in rows if against and row["policy"] == PolicySpec.of(against).name]
    baselines = [row for row in rows if row["volume"] != "adaptive"]
    within_budget = [row for row in baselines if not row["regions_over_budget"]]
    rival = max(named or within_budget or baselines or rows[:1], key=_ap)
    for row in rows:
        row["lead"], row["lead_ci95"] = paired_lead(row["ap_by_seed"], rival["ap_by_seed"])
    return [row | {"against": rival["policy"]} for row in rows]


def _targets(
    sweeper: Sweeper, base: Scenario, key: str, specs: list[PolicySpec], rows: list[Row], ap: float
) -> tuple[Target, ...]:
    """Run each policy at further values, all in step, until its crossing is narrowed down."""
    whole, searches = key_sweep.takes_whole_numbers(key, specs), {}
    for spec in specs:
        curve = {row["x"]: _ap(row) for row in rows if row["policy"] == spec.name}
        searches[spec.name] = key_sweep.TargetSearch(curve, ap, whole=whole)
    while True:
        finer = []
        for place, search in enumerate(searches.values()):
            if (value := search.next_value()) is not None:
                point = point_at(base, specs, key, value)
                finer.append(point._replace(policies=[point.policies[place]]))
        if not finer:
            break
        for (row,) in sweeper.measure(finer):
            searches[row["policy"]].measured[row["x"]] = _ap(row)
    if peaked := [name for name, search in searches.items() if search.falls_short_again]:
        warn(f"the AP of {', '.join(peaked)} falls under the target again; see the figure")
    return tuple(search.result(name) for name, search in searches.items())


def _in_common(variants: Sequence[str]) -> str:
    """One assumption over all points, with x for the number that is varied."""
    distinct, number = [*dict.fromkeys(variants)], r"\d[\d.]*(?:e[-+]\d+)?"
    if len({re.sub(number, "", text) for text in distinct}) > 1:
        return " or ".join(distinct).replace(" or Assumes:", " or")
    columns = zip(*(re.findall(number, text) for text in distinct), strict=False)
    shown = (column[0] if len({*column}) == 1 else "x" for column in columns)
    return re.sub(number, lambda _: next(shown), distinct[0])


def _warn(rows: list[Row]) -> None:
    """Each kind of fault once: its first case in full, and who else has it."""
    by_kind: dict[str, list[tuple[Row, str]]] = {}
    for row in rows:
        for text in row["warnings"]:
            words = re.findall("[a-z]+", text.removeprefix(row["policy"]))
            kind = "starves" if "starves" in words else " ".join(words[:3])
            by_kind.setdefault(kind, []).append((row, text))
    for (row, text), *others in by_kind.values():
        names = ", ".join(dict.fromkeys(other["policy"] for other, _ in others))
        more = f" (likewise in {len(others)} of the other rows: {names})" if others else ""
        everywhere = all(text in other["warnings"] for other in rows)
        warn(text if everywhere else f"at {row['experiment']} = {row['x']}, {text}{more}")
