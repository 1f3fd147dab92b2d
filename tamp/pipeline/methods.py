"""Several methods on one dataset, side by side: against volume, against age, and on one link."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from tamp._errors import InputError, warn
from tamp._files.documents import suggestion
from tamp._progress import progress
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.table import tabulate
from tamp.perception.runs.folder import Run
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.settings import MethodComparisonSettings
from tamp.report.method_comparison import MethodComparison

_Source = Run | str | Path


@dataclass
class _Entry:
    """One scenario of one run or box file."""

    path: Path
    recorded: RecordedScenario
    label: str = ""  # unique within the scenario

    @property
    def method(self) -> str:
        facts = self.recorded.provenance
        return "no fusion" if facts.get("no_fusion") else str(facts.get("method", self.path.stem))

    @property
    def system(self) -> str:
        """The method with its receiver and codec."""
        facts = self.recorded.provenance
        at_edge = facts.get("receiver") == "edge" and not facts.get("no_fusion")
        name = f"{self.method} at edge" if at_edge else self.method
        return f"{name} + {facts['codec']}" if facts.get("codec") else name

    @property
    def perturbation(self) -> dict[str, float]:
        metres, degrees = self.recorded.provenance.get("pose_noise") or (0.0, 0.0)
        delay_s = self.recorded.provenance.get("sender_delay_s") or 0.0
        return {"sender_delay_s": delay_s, "pose_noise_m": metres, "pose_noise_deg": degrees}


def compare_methods(
    runs: Iterable[_Source] | Mapping[str, _Source],
    *,
    truth: str | Path | None = None,
    settings: MethodComparisonSettings | None = None,
    scenario: str | None = None,
    show_progress: bool = False,
    **options: Any,
) -> MethodComparison:
    """Score different methods alike, and each at the age that its own bytes cause.

    Args:
        runs: Run folders, named after their methods, and CSV files of detections, named after the
            file; or a mapping that names them.
        truth: The CSV file of ground truth for the files of detections.
        settings: How to score, and the link.
        scenario: The one to keep, or a name for box files that have none; None for all.
        show_progress: Draw a bar on standard error.
        **options: Fields of `MethodComparisonSettings`, which win over `settings`.

    Returns:
        One table for all methods, which `write` saves with its figures.

    Example:
        >>> found = compare_methods(["runs/late", "mine.csv"], truth="truth.csv", rate_mbps=20)
        >>> found.write("comparison", panels=["volume"], log2=True)
    """
    settings = MethodComparisonSettings.of(settings, options)
    entries = _read(runs, truth, scenario)
    compressions = _compressions(entries, settings)
    perturbed = any(any(entry.perturbation.values()) for entry in entries)
    parts, protocols = [], []
    truths: dict[str, dict[str, int]] = {entry.recorded.name: {} for entry in entries}
    with progress("Scoring", len(entries), show=show_progress) as advance:
        for entry, compression in zip(entries, compressions, strict=True):
            rows, protocol = _score(entry.recorded, replace(settings, compression=compression))
            numbers, facts = truths[entry.recorded.name], protocol["scenarios"][entry.recorded.name]
            rows["truth"] = numbers.setdefault(facts["truth_sha256"], len(numbers) + 1)
            if facts.get("codec"):
                rows["codec"] = facts["codec"]
            if perturbed:
                rows = rows.assign(series=_series(entry, entries), **entry.perturbation)
            rows.insert(0, "method", entry.label)
            parts.append(rows)
            protocols.append({"method": entry.label, **protocol})
            advance(1)
    rows = pd.concat(parts, ignore_index=True)
    notes = (*_about_truths(rows, protocols), *_about_the_link(rows), *_own(entries, protocols))
    for note in notes:
        warn(note)
    public = {name: value for name, value in vars(settings).items() if not name.startswith("_")}
    return MethodComparison(rows=rows, settings=public, runs=tuple(protocols), notes=notes)


def _read(
    runs: Iterable[_Source] | Mapping[str, _Source], truth: str | Path | None, scenario: str | None
) -> list[_Entry]:
    listed = [runs] if isinstance(runs, _Source) else runs
    named = list(runs.items()) if isinstance(runs, Mapping) else [("", run) for run in listed]
    paths = [(name, run.path if isinstance(run, Run) else Path(run)) for name, run in named]
    for path, count in Counter(path.resolve() for _, path in paths).items():
        if count > 1:
            raise InputError(f"{path}: is given twice")
    if truth is not None and all(path.is_dir() for _, path in paths):
        raise InputError(f"{truth}: is for files of detections; a run has its own ground truth")
    entries = []
    for name, path in paths:
        if truth is not None and not path.is_dir():
            scenarios = read_box_files(path, Path(truth), scenario)
        elif path.is_file():
            raise InputError(f"{path}: a file of detections needs its ground truth (--truth)")
        else:
            scenarios = read_runs(path, scenario=None, allow_incomplete=False)
        entries += [_Entry(path, each, name) for each in scenarios if scenario in (None, each.name)]
    if not entries:
        raise InputError(
            f"no run has the scenario {scenario!r}" if paths else "give run folders or box files"
        )
    choices = [_labels(entry) for entry in entries]
    taken = Counter(
        (entry.recorded.name, label)
        for entry, labels in zip(entries, choices, strict=True)
        for label in set(labels)
    )
    for entry, labels in zip(entries, choices, strict=True):
        entry.label = next(label for label in labels if taken[entry.recorded.name, label] == 1)
    return entries


def _labels(entry: _Entry) -> list[str]:
    """Its name; then with its folder, and with its whole path, for where names would be equal."""
    delay_s, metres, degrees = entry.perturbation.values()
    late = f" [{delay_s:g} s late]" if delay_s else ""
    noisy = f" [{metres:g} m/{degrees:g}°]" if metres or degrees else ""
    name, place = entry.label or entry.system + late + noisy, entry.path.resolve()
    folder = place if place.is_dir() else place.parent
    return [name, f"{name} ({folder.name})", f"{name} ({entry.path})"]


def _series(entry: _Entry, entries: list[_Entry]) -> str:
    """The name that runs share if they differ only in sender delay and pose noise."""

    def identity(other: _Entry) -> list[Any]:
        keys = ("checkpoint_sha256", "selection", "precision", "fast", "keep_intensity")
        facts = other.recorded.provenance
        return [other.recorded.name, other.system, *map(facts.get, keys)]

    namesakes = [other for other in entries if identity(other)[:2] == identity(entry)[:2]]
    same = [other for other in namesakes if identity(other) == identity(entry)]
    if len({tuple(other.perturbation.values()) for other in same}) < len(same):
        return entry.label  # they differ in something else too, so no line may join them
    return entry.system if len(same) == len(namesakes) else f"{entry.system} ({same[0].path.name})"


def _compressions(entries: list[_Entry], settings: MethodComparisonSettings) -> list[float]:
    """A codec's bytes are real, so they are divided only if its run is named by its whole label."""
    own, ratios = settings.method_compression or {}, []
    names = {name for entry in entries for name in (entry.label, entry.method)}
    for name in own:
        if name not in names:
            raise InputError(
                f"compression: no method {name!r}{suggestion(name, names)}; "
                f"there are {', '.join(sorted(names))}"
            )
    for entry in entries:
        has_codec = entry.recorded.provenance.get("codec")
        usual = 1.0 if has_codec else own.get(entry.method, settings.compression)
        ratios.append(own.get(entry.label, usual))
    return ratios


def _score(
    recorded: RecordedScenario, settings: MethodComparisonSettings
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows at the usual ages, then each level's row on the link; and the protocol."""
    table = tabulate([recorded], settings)
    parts = [table.rows]
    if lacking := {0.0, settings.at_aoi_s} - set(table.rows["aoi_s"]):
        parts.append(tabulate([recorded], replace(settings, aoi_s=tuple(lacking))).rows)
    levels = table.rows[table.rows["aoi_s"] == table.rows["aoi_s"].iloc[0]]
    for level, (_, row) in zip(recorded.levels, levels.iterrows(), strict=True):
        aoi_s = settings.age_on_arrival_s(row["volume_bytes"])
        alone = [
            replace(each, results={level: each.results[level]}) for each in recorded.recordings
        ]
        try:
            at_age = replace(settings, aoi_s=(aoi_s,))
            on_link = tabulate([replace(recorded, recordings=alone)], at_age).rows
        except InputError:  # the volume is unknown, or the age beyond the recordings: no AP
            unknown = dict.fromkeys(levels.filter(regex="^ap_").columns, math.nan)
            on_link = levels.loc[[row.name]].assign(aoi_s=aoi_s, frames=0, **unknown)
        parts.append(on_link.assign(rate_mbps=settings.rate_mbps, compression=settings.compression))
    return pd.concat(parts, ignore_index=True), table.protocol


def _about_truths(rows: pd.DataFrame, protocols: list[dict[str, Any]]) -> Iterator[str]:
    sizes = {
        (scenario, run["method"]): f"{facts['truth']['boxes']} boxes in {facts['frames']} frames"
        for run in protocols
        for scenario, facts in run["scenarios"].items()
    }
    for scenario, own in rows.groupby("scenario", sort=False):
        groups = [
            f"{truth}: {', '.join(methods)} ({sizes[scenario, methods[0]]})"
            for truth, methods in own.groupby("truth")["method"].unique().items()
        ]
        if len(groups) > 1:
            yield (
                f"{scenario}: these runs rest on different truths, so their APs do not quite "
                f"compare. Ground truth {'; '.join(groups)}"
            )


def _about_the_link(rows: pd.DataFrame) -> Iterator[str]:
    unscored = rows[rows["frames"] == 0]
    if unknown := ", ".join(unscored[unscored["aoi_s"].isna()]["method"].unique()):
        yield (
            f"the volume of {unknown} is unknown, so there is no AP on the link; a box file "
            "gives it in a column volume_bytes"
        )
    for scenario, too_old in unscored.dropna(subset="aoi_s").groupby("scenario", sort=False):
        youngest_s = too_old.groupby("method")["aoi_s"].min()
        ages = ", ".join(f"{name} ({age_s:.3g} s)" for name, age_s in youngest_s.items())
        yield (
            f"{scenario}: on this link, some results arrive older than the recordings can serve, "
            f"and have no AP: {ages}. Try a higher --rate-mbps or --compression"
        )


def _own(entries: list[_Entry], protocols: list[dict[str, Any]]) -> Iterator[str]:
    """The warnings of the methods' own tables; one that several share stands once."""
    methods: dict[str, list[str]] = {}
    mixed = any(entry.recorded.named for entry in entries)
    for entry, protocol in zip(entries, protocols, strict=True):
        notes = list(protocol["notes"])
        if mixed and not entry.recorded.named:
            notes.append("box files with no scenario are shown apart; name it with --scenario")
        for note in notes:
            methods.setdefault(note, []).append(entry.label)
    for note, names in methods.items():
        yield note if len(names) == len(entries) else f"{note} ({', '.join(dict.fromkeys(names))})"
