"""`sweep_key`: from a scenario, and perhaps recordings, to a table, a figure and a target."""

import tempfile
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json, write_text
from tamp._files.names import safe_name
from tamp._files.tables import write_csv
from tamp.pipeline import replaying
from tamp.pipeline.sweep_settings import KeySweepSettings
from tamp.scheduler import Scenario, load_scenario
from tamp.scheduler.experiments.key_sweep import KeySweep, run_key_sweep
from tamp.scheduler.experiments.measuring import SAVED_FOLDER, Sweeper
from tamp.scheduler.experiments.points import Entry
from tamp.scheduler.policies import PolicyChoice, PolicySpec, expand_policies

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
        truth: The CSV file of true boxes that goes with `detections`.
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
    system = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    system, replayer = system.with_settings(settings).with_channel(settings), None
    scoring = {name: getattr(settings, name) for name in _OF_REPLAY}
    if runs or detections or truth:
        recorded = replaying.open_recordings(runs, detections, truth, settings)
        replayer = replaying.Replayer(recorded, replaying.ReplaySettings(**scoring))
    elif unused := [
        f.name for f in fields(settings) if scoring.get(f.name, f.default) != f.default
    ]:
        raise InputError(f"{unused[0]}: is for a replay; give runs, or detections and truth")
    entries = _entries([policies] if isinstance(policies, str) else [*policies], system, settings)
    folder, stem = Path(out) if out is not None else None, safe_name(key)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()  # fail now, not after hours of work

    def save_finished(table: pd.DataFrame) -> None:
        if folder:
            write_csv(folder / f"{stem}.partial.csv", table)

    sweeper = Sweeper(
        seeds=settings.seed_range,
        jobs=settings.jobs,
        folder=folder and folder / SAVED_FOLDER,
        replayer=replayer,
        show_progress=show_progress,
    )
    result = run_key_sweep(
        *(sweeper, system, key),
        [value.item() if hasattr(value, "item") else value for value in values],
        entries,
        against=settings.against and PolicySpec.of(settings.against).name,
        target_ap=settings.target_ap,
        on_point=save_finished,
    )
    if replayer:
        result = replace(result, protocol={**result.protocol, "replay": scoring})
    if folder:
        _write(result, folder / stem)
    return result


def _entries(
    policies: list[PolicyChoice], scenario: Scenario, settings: KeySweepSettings
) -> list[Entry]:
    """The policies with the rival among them, and the baselines at the volume of the settings."""
    tracked = settings.compensate != "none"
    specs, warnings = expand_policies(policies, scenario, with_scene=tracked)
    for message in warnings:
        warn(message)
    if settings.against:
        rival = PolicySpec.of(settings.against)
        specs += [] if rival.name in (spec.name for spec in specs) else [rival]
    entries = [Entry(spec.name, spec) for spec in specs]
    if settings.volume_mb is None:
        return entries
    free = [spec for spec in specs if spec.is_baseline and not spec.parameters]
    if not free:
        raise InputError("volume_mb: is for baselines, and none without a volume is named")
    fixed = {spec.name: PolicySpec.of(spec, volume_mb=settings.volume_mb) for spec in free}
    return [Entry(name, fixed.get(name, spec)) for name, spec in entries]


def _write(result: KeySweep, stem: Path) -> None:
    from tamp.report.figures.style import save  # matplotlib is slow to import
    from tamp.report.figures.sweeps import key_figure
    from tamp.report.latex import sweep_latex

    write_csv(f"{stem}.csv", result.results)
    write_json(f"{stem}.json", result.to_dict())
    write_text(f"{stem}.tex", sweep_latex(result))
    save(key_figure(result), stem, ("pdf", "png"), dpi=300)
    Path(f"{stem}.partial.csv").unlink(missing_ok=True)
