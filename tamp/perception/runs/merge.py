"""Run folders pooled by scenario, refusing what does not belong together, and their AP table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.data.truth import dropped_note
from tamp.perception.evaluation.recordings import LevelKey, RecordedScenario, Recording
from tamp.perception.evaluation.settings import TableSettings
from tamp.perception.evaluation.table import ApTable, score_scenarios
from tamp.perception.levels import Receiver
from tamp.perception.runs.chunks import DROPPED, StoredFrame, read_entries
from tamp.perception.runs.folder import Run, method_title
from tamp.perception.runs.manifest import Manifest, read_manifest

_COMPARABLE = {  # what may differ between the scenarios of one table, with a warning
    "receiver": "receivers",
    "codec": "codecs",
    "sender_delay_s": "sender delays",
    "pose_noise": "pose noise",
}


def ap_table(
    runs: Run | str | Path | Iterable[Run | str | Path],
    *,
    settings: TableSettings | None = None,
    scenario: str | None = None,
    allow_incomplete: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> ApTable:
    """Measure AP at each volume and age.

    Args:
        runs: One or more run folders, all of one method, which are pooled by scenario.
        settings: How to score. An age that no frame can serve is an error if it was asked for;
            a default age is left out with a warning.
        scenario: The one to keep; None for all.
        allow_incomplete: Score the frames that have every level, where some do not.
        show_progress: Draw a bar on standard error.
        **options: Fields of `TableSettings`, which win over `settings`.

    Returns:
        One row per scenario, level and age.

    Example:
        >>> ap_table("run", aoi_s=[0, 0.1, 0.3]).write("ap_table.csv")
    """
    settings = TableSettings.of(settings, options)
    scenarios = read_runs(runs, scenario=scenario, allow_incomplete=allow_incomplete)
    methods = {
        method_title(each.provenance["method"], each.provenance["no_fusion"]): each.source
        for each in scenarios
    }
    if len(methods) > 1:
        each = " and ".join(f"{source} is of {method}" for method, source in methods.items())
        raise InputError(
            f"a table is of one method, but {each}. Make a table for each, or use `tamp compare`"
        )
    return score_scenarios(scenarios, settings, show_progress)


def read_runs(
    runs: Run | str | Path | Iterable[Run | str | Path],
    *,
    scenario: str | None,
    allow_incomplete: bool,
) -> list[RecordedScenario]:
    """Pool the runs' frames by scenario, or keep one. A frame that two runs share counts once."""
    listed = [runs] if isinstance(runs, Run | str | Path) else list(runs)
    paths = [run.path if isinstance(run, Run) else Path(run) for run in listed]
    if not paths:
        raise InputError("give at least one run folder")
    manifests = {path: read_manifest(path) for path in paths}
    names = sorted({seq.scenario for manifest in manifests.values() for seq in manifest.sequences})
    if scenario is not None and scenario not in names:
        raise InputError(
            f"{', '.join(map(str, paths))}: no scenario {scenario!r}{suggestion(scenario, names)}, "
            f"only {', '.join(names)}"
        )
    pools = [_Pool(name) for name in names if scenario in (None, name)]
    for pool in pools:
        for path, manifest in manifests.items():
            if any(sequence.scenario == pool.name for sequence in manifest.sequences):
                pool.add(path, manifest)
    settings = [each.settings for pool in pools for each in pool.manifests.values()]
    notes = [
        f"the scenarios of this table were run with different {words}"
        for key, words in _COMPARABLE.items()
        if len({getattr(each, key) for each in settings}) > 1
    ]
    scenarios = [_scenario(pool, allow_incomplete, notes) for pool in pools]
    usable = [each for each in scenarios if each.recordings]
    if not usable:
        raise InputError(f"{scenarios[0].source}: no frame is finished yet")
    empty = (each.name for each in scenarios if not each.recordings)
    left_out = [f"{name}: left out, as no frame is finished" for name in empty]
    return [replace(each, notes=(*each.notes, *left_out)) for each in usable]


@dataclass
class _Pool:
    """What the runs hold of one scenario."""

    name: str
    manifests: dict[Path, Manifest] = field(default_factory=dict)
    frames: dict[str, dict[float, StoredFrame]] = field(default_factory=dict)  # by sequence
    most_sensors: int = 0

    @property
    def source(self) -> str:
        return ", ".join(map(str, self.manifests))

    def add(self, path: Path, manifest: Manifest) -> None:
        def clash(cause: str, advice: str = "") -> InputError:
            return InputError(
                f"{path}: cannot be pooled with {self.source} in the scenario {self.name!r}: "
                f"{cause}. Make a table for each{advice}"
            )

        for other in self.manifests.values():
            if differences := manifest.settings.differences(other.settings):
                raise clash(f"it was made with {differences}", ", or use `tamp compare`")
            if other.synthetic != manifest.synthetic:
                raise clash("one is synthetic and the other is not")
        for sequence in (each for each in manifest.sequences if each.scenario == self.name):
            name, times_s = sequence.name, sequence.times_s
            frames = self.frames.setdefault(name, {})
            if not (frames.keys() <= set(times_s) or frames.keys() >= set(times_s)):
                raise clash(f"they have different frames under the name {name}")
            known = {time_s: frames.setdefault(time_s, StoredFrame()).digest for time_s in times_s}
            for entry in (each for each in read_entries(path, name) if each.time_s in known):
                if entry.digest and known[entry.time_s] not in ("", entry.digest):
                    raise clash(f"they read different data for {name} at {entry.time_s:.3f} s")
                frames[entry.time_s].add(entry)
            self.most_sensors = max(self.most_sensors, len(sequence.sensors))
        self.manifests[path] = manifest


def _scenario(pool: _Pool, allow_incomplete: bool, notes: list[str]) -> RecordedScenario:
    name, manifests = pool.name, list(pool.manifests.values())
    levels = sorted({key for manifest in manifests for key in manifest.level_keys})
    frames = [frame for by_time in pool.frames.values() for frame in by_time.values()]
    skipped, unfinished = [], []
    for sequence, by_time in pool.frames.items():
        for time_s, frame in by_time.items():
            if cause := frame.skipped_for(levels):
                skipped.append({"sequence": sequence, "time_s": time_s, "cause": cause})
            elif lacking := frame.lacks(levels):
                unfinished.append(f"{sequence} at {lacking[0]}")
    notes = [*notes, *_dataset_notes(pool)]
    if unfinished:
        state = (
            f"{pool.source}: incomplete: {len(unfinished)} of {len(frames)} {name} frames "
            f"lack results, first {unfinished[0]}"
        )
        if len({manifest.levels for manifest in manifests}) > 1:
            state += ", as the runs have different levels"
        if not allow_incomplete:
            raise InputError(
                f"{state}. Run `tamp infer` again to finish, or use the finished frames with "
                "--allow-incomplete"
            )
        begun = {level for frame in frames for level in frame.results}
        if begun and len(begun) < len(levels):
            state += f"; {len(levels) - len(begun)} level(s) have none and are left out"
        levels = sorted(begun) or levels
        notes.append(f"{state}; only frames that have all levels are used")
    if skipped:
        notes.append(f"{name}: {len(skipped)} unreadable frame(s) were skipped and do not count")

    recordings = [_recording(key, pool.frames[key], levels) for key in sorted(pool.frames)]
    settings, truth = manifests[0].settings, [frame.truth for frame in frames if frame.truth]
    dropped = [row.dropped for row in truth if row.dropped]
    labels_dropped = {key: sum(row[k] for row in dropped) for k, key in enumerate(DROPPED)}
    kept, outside = sum(len(row.track_ids) for row in truth), labels_dropped["out_of_range"]
    if note := dropped_note(kept, outside, settings.benchmark):
        notes.append(f"{name}: {note}")
    finished = [frame for frame in frames if not frame.lacks(levels)]
    sensors = [  # version 1 did not store which took part
        len(frame.truth.taking_part or frame.results[levels[0]].sensor_bytes)
        for frame in finished
        if frame.truth
    ]
    senders = sum(sensors) / max(len(sensors), 1) - (settings.receiver == Receiver.EGO)
    calibrations = [each.calibration for each in manifests if each.calibration]
    provenance: dict[str, Any] = {
        **settings.model_dump(mode="json", exclude={"network"}),
        "calibration_bytes": max((each.size_bytes for each in calibrations), default=0),
        "measured_compression": list(_measured_compression(finished, levels)),
        "complete": not unfinished,
        "skipped_frames": skipped,
        "labels_dropped": labels_dropped,
        "truth_dropped_share": outside / max(kept + outside, 1),
        "mean_senders": 0.0 if settings.no_fusion else senders,
        "inference": [
            record.model_dump(mode="json", exclude={"dataset", "checkpoint", "checkout"})
            for manifest in manifests
            for record in manifest.passes
        ],
    }
    return RecordedScenario(
        name,
        pool.source,
        [recording for recording in recordings if recording.times_s],
        synthetic=manifests[0].synthetic,
        sensors=pool.most_sensors,
        range_m=settings.range_m,
        max_extent_m=settings.max_extent_m,
        benchmark=settings.benchmark,
        provenance=provenance,
        notes=tuple(notes),
    )


def _measured_compression(frames: list[StoredFrame], levels: list[LevelKey]) -> Iterator[Any]:
    """Each level's mean payload, and how many times larger its cells would be as float32."""
    for level in levels:
        sent = sum(frame.results[level].volume_bytes for frame in frames)
        counted = sum(frame.counted_bytes[level] for frame in frames)
        if sent > 0 and counted > 0:  # NaN is neither
            yield {"volume_bytes": sent / len(frames), "ratio": counted / sent}


def _dataset_notes(pool: _Pool) -> Iterator[str]:
    """What `infer` said of the data. A fault that only an earlier pass saw may be mended."""
    last_passes = (last for manifest in pool.manifests.values() for last in manifest.passes[-1:])
    latest = [note for last in last_passes for note in last.notes]
    yield from latest
    for path, manifest in pool.manifests.items():
        earlier = (note for each in manifest.passes for note in each.notes if note not in latest)
        yield from (f"{path}, in an earlier pass of `tamp infer`: {note}" for note in earlier)


def _recording(name: str, frames: dict[float, StoredFrame], levels: list[LevelKey]) -> Recording:
    in_order = sorted(frames)
    times_s = [time_s for time_s in in_order if not frames[time_s].lacks(levels)]
    results = {level: [frames[time_s].results[level] for time_s in times_s] for level in levels}
    truth = [entry.labelled() for time_s in in_order if (entry := frames[time_s].truth)]
    poses = {frame.time_s: frame.world.world_from_receiver for frame in truth if frame.world}
    if times_s and len(poses) == len(truth) and poses.keys() >= set(times_s):
        return Recording(name, times_s, results, truth, np.array([poses[at] for at in times_s]))
    return Recording(name, times_s, results, truth)
