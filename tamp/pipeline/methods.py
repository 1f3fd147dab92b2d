"""Several runs on one dataset, side by side: against volume, against age, and on one link."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tamp._errors import InputError, TampWarning, warn
from tamp._progress import progress
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.table import ApTable, score_scenarios
from tamp.perception.runs.folder import Run
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.method_settings import MethodComparisonSettings
from tamp.report.method_comparison import MethodComparison

_Folder = Run | str | Path


class _Scored(NamedTuple):
    """One scenario of one run."""

    name: str | None  # the caller's own for the run
    run: Path
    scenario: str
    rows: pd.DataFrame
    protocol: dict[str, Any]

    @property
    def facts(self) -> dict[str, Any]:
        return dict(self.protocol["scenarios"][self.scenario])


def compare_methods(
    runs: Iterable[_Folder] | Mapping[str, _Folder],
    *,
    settings: MethodComparisonSettings | None = None,
    scenario: str | None = None,
    show_progress: bool = False,
    **options: Any,
) -> MethodComparison:
    """Score runs of different methods alike, and each at the age that its own bytes cause.

    Args:
        runs: Run folders, named after their methods; or a mapping that names them.
        settings: How to score, and the link.
        scenario: The one to keep; None for all.
        show_progress: Draw a bar on standard error.
        **options: Fields of `MethodComparisonSettings`, which win over `settings`.

    Returns:
        One table for all runs, which `write` saves with its figure.
    """
    settings = MethodComparisonSettings.of(settings, options)
    listed = [runs] if isinstance(runs, _Folder) else runs
    named = list(runs.items()) if isinstance(runs, Mapping) else [(None, run) for run in listed]
    paths = [(name, run.path if isinstance(run, Run) else Path(run)) for name, run in named]
    for path, count in Counter(path.resolve() for _, path in paths).items():
        if count > 1:
            raise InputError(f"{path}: is given twice")
    scored = []
    with progress("Scoring runs", len(paths), show=show_progress) as advance:
        for name, path in paths:
            for recorded in read_runs(path, scenario=None, allow_incomplete=False):
                if scenario in (None, recorded.name):
                    scored.append(_Scored(name, path, recorded.name, *_score(recorded, settings)))
            advance(1)
    if not scored:
        raise InputError(f"no run has the scenario {scenario!r}" if paths else "give a run folder")

    labels, truths = _labels(scored), _truths(scored)
    rows = pd.concat(
        [one.rows.assign(method=labels[k], truth=truths[k]) for k, one in enumerate(scored)],
        ignore_index=True,
    )
    rows = rows[["method", *rows.columns.drop("method")]]
    notes = [*_about_truths(scored, labels, truths), *_about_the_link(rows), *_own(scored, labels)]
    for note in notes:
        warn(note)
    return MethodComparison(
        rows=rows,
        settings=vars(settings),
        runs=tuple(
            {"method": label, **one.protocol} for label, one in zip(labels, scored, strict=True)
        ),
        notes=tuple(notes),
    )


def _score(
    recorded: RecordedScenario, settings: MethodComparisonSettings
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows at the usual ages, then each level's row on the link; and the protocol."""
    table = _table(recorded, settings)
    parts = [table.rows]
    if lacking := {0.0, settings.at_aoi_s} - set(table.rows["aoi_s"]):
        parts.append(_table(recorded, replace(settings, aoi_s=tuple(lacking))).rows)
    levels = table.rows[table.rows["aoi_s"] == table.rows["aoi_s"].iloc[0]]
    for level, (_, row) in zip(recorded.levels, levels.iterrows(), strict=True):
        aoi_s = settings.age_on_arrival_s(row["volume_bytes"])
        alone = [replace(one, results={level: one.results[level]}) for one in recorded.recordings]
        try:
            at_age = replace(settings, aoi_s=(aoi_s,))
            on_link = _table(replace(recorded, recordings=alone), at_age).rows
        except InputError:  # older than the recordings can serve: left empty, not extrapolated
            unknown = dict.fromkeys(levels.filter(regex="^ap_").columns, math.nan)
            on_link = levels.loc[[row.name]].assign(aoi_s=aoi_s, frames=0, **unknown)
        parts.append(on_link.assign(rate_mbps=settings.rate_mbps))
    return pd.concat(parts), table.protocol


def _table(recorded: RecordedScenario, settings: MethodComparisonSettings) -> ApTable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TampWarning)  # `_own` issues them once, naming the method
        return score_scenarios([recorded], settings, False)


def _labels(scored: list[_Scored]) -> list[str]:
    """The method's name; with the folder's, or its whole path, where runs would share one."""

    def choices(one: _Scored) -> list[str]:
        method = "no fusion" if one.facts["no_fusion"] else one.facts["method"]
        at_edge = " at edge" * (one.facts["receiver"] == "edge" and not one.facts["no_fusion"])
        plain = one.name or method + at_edge
        return [plain, f"{plain} ({one.run.resolve().name})", f"{plain} ({one.run})"]

    taken = Counter((one.scenario, label) for one in scored for label in set(choices(one)))
    return [next(c for c in choices(one) if taken[one.scenario, c] == 1) for one in scored]


def _truths(scored: list[_Scored]) -> list[int]:
    """Within a scenario, runs with the same number were scored against the very same boxes."""
    numbers: dict[str, dict[str, int]] = {one.scenario: {} for one in scored}
    return [
        numbers[one.scenario].setdefault(one.facts["truth_sha256"], len(numbers[one.scenario]) + 1)
        for one in scored
    ]


def _about_truths(scored: list[_Scored], labels: list[str], truths: list[int]) -> Iterable[str]:
    for scenario in dict.fromkeys(one.scenario for one in scored):
        groups: dict[tuple[int, str], list[str]] = {}
        for one, label, truth in zip(scored, labels, truths, strict=True):
            if one.scenario == scenario:
                size = f"{one.facts['truth']['boxes']} boxes in {one.facts['frames']} frames"
                groups.setdefault((truth, size), []).append(label)
        if len(groups) > 1:
            told = (f"{n}: {', '.join(names)} ({size})" for (n, size), names in groups.items())
            yield (
                f"{scenario}: these runs rest on different truths, so their APs do not quite "
                f"compare. Truth {'; truth '.join(told)}"
            )


def _about_the_link(rows: pd.DataFrame) -> Iterable[str]:
    for scenario, unserved in rows[rows["frames"] == 0].groupby("scenario", sort=False):
        ages = (f"{name} ({one.min():.3g} s)" for name, one in unserved.groupby("method")["aoi_s"])
        yield (
            f"{scenario}: on this link, some results arrive older than the recordings can serve, "
            f"and have no AP: {', '.join(ages)}. Try a higher --rate-mbps or --compression"
        )


def _own(scored: list[_Scored], labels: list[str]) -> Iterable[str]:
    """The notes of the runs' own tables; one that several share stands once."""
    methods: dict[str, list[str]] = {}
    for one, label in zip(scored, labels, strict=True):
        for note in one.protocol["notes"]:
            methods.setdefault(note, []).append(label)
    return (f"{note} ({', '.join(dict.fromkeys(names))})" for note, names in methods.items())
