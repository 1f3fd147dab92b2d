"""One or more run folders as scenarios to score, refusing what does not belong together."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.data.truth import dropped_note
from tamp.perception.evaluation.recordings import LevelKey, RecordedScenario, Recording
from tamp.perception.levels import Receiver
from tamp.perception.runs.chunks import DROPPED, StoredFrame, read_frames
from tamp.perception.runs.folder import Run
from tamp.perception.runs.manifest import Manifest, PlannedSequence, read_manifest

_COMPARABLE = {  # what may differ between the scenarios of one table, with a warning
    "receiver": "receivers",
    "codec": "codecs",
    "sender_delay_s": "sender delays",
    "pose_noise": "pose noise",
}


@dataclass
class _Pool:
    """What the runs hold of one scenario."""

    manifests: dict[Path, Manifest] = field(default_factory=dict)
    sequences: dict[str, PlannedSequence] = field(default_factory=dict)
    frames: dict[str, dict[float, StoredFrame]] = field(default_factory=dict)

    @property
    def source(self) -> str:
        return ", ".join(map(str, self.manifests))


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
    pools = {name: _Pool() for name in names if scenario in (None, name)}
    for path, manifest in manifests.items():
        for sequence in manifest.sequences:
            if sequence.scenario in pools:
                _add(pools[sequence.scenario], path, manifest, sequence)

    settings = [each.settings for pool in pools.values() for each in pool.manifests.values()]
    notes = [
        f"the scenarios of this table were run with different {words}"
        for key, words in _COMPARABLE.items()
        if len({getattr(each, key) for each in settings}) > 1
    ]
    scenarios = [_scenario(name, pool, allow_incomplete, notes) for name, pool in pools.items()]
    usable = [each for each in scenarios if each.recordings]
    if not usable:
        raise InputError(f"{scenarios[0].source}: no frame is finished yet")
    empty = (each.name for each in scenarios if not each.recordings)
    left_out = [f"{name}: left out, as no frame is finished" for name in empty]
    return [replace(each, notes=(*each.notes, *left_out)) for each in usable]


def _add(pool: _Pool, path: Path, manifest: Manifest, sequence: PlannedSequence) -> None:
    def clash(cause: str, advice: str = "") -> InputError:
        return InputError(
            f"{path}: cannot be pooled with {pool.source} in the scenario "
            f"{sequence.scenario!r}: {cause}. Make a table for each{advice}"
        )

    if path not in pool.manifests:
        for other in pool.manifests.values():
            if differences := manifest.settings.differences(other.settings):
                raise clash(f"it was made with {differences}", ", or use `tamp compare`")
        if any(other.synthetic != sequence.synthetic for other in pool.sequences.values()):
            raise clash("one is synthetic and the other is not")

    stored = read_frames(path, sequence.name, with_boxes=True)
    frames = {time_s: stored.get(time_s, StoredFrame()) for time_s in sequence.times_s}
    known = pool.frames.setdefault(sequence.name, {})
    if not (frames.keys() <= known.keys() or known.keys() <= frames.keys()):
        raise clash(f"they have different frames under the name {sequence.name}")
    for time_s, frame in frames.items():
        first = known.setdefault(time_s, frame)
        if first.digest and frame.digest and first.digest != frame.digest:
            raise clash(f"they read different data for {sequence.name} at {time_s:.3f} s")
        if first is not frame:
            frame.results |= first.results
            frame.counted_bytes |= first.counted_bytes
            frame.problems |= first.problems
            if not frame.digest or first.truth_version > frame.truth_version:
                frame.digest, frame.truth, frame.dropped = first.digest, first.truth, first.dropped
                frame.truth_version = first.truth_version
            known[time_s] = frame
    pool.manifests[path] = manifest
    pool.sequences[sequence.name] = sequence


def _scenario(name: str, pool: _Pool, allow_incomplete: bool, notes: list[str]) -> RecordedScenario:
    levels = sorted({key for manifest in pool.manifests.values() for key in manifest.level_keys})
    everything = [
        (sequence, time_s, frame)
        for sequence, frames in pool.frames.items()
        for time_s, frame in frames.items()
    ]
    skipped = [
        {"sequence": sequence, "time_s": time_s, "cause": cause}
        for sequence, time_s, frame in everything
        if (cause := frame.skipped_for(levels))
    ]
    unfinished = [
        (sequence, lacking[0])
        for sequence, _, frame in everything
        if (lacking := frame.lacks(levels)) and not frame.skipped_for(levels)
    ]
    notes = [*notes, *_dataset_notes(pool)]
    if unfinished:
        state = (
            f"{pool.source}: incomplete: {len(unfinished)} of {len(everything)} {name} frames "
            f"lack results, first {unfinished[0][0]} at {unfinished[0][1]}"
        )
        if len({manifest.levels for manifest in pool.manifests.values()}) > 1:
            state += ", as the runs have different levels"
        if not allow_incomplete:
            raise InputError(
                f"{state}. Run `tamp infer` again to finish, or use the finished frames with "
                "--allow-incomplete"
            )
        begun = {level for _, _, frame in everything for level in frame.results}
        if begun and len(begun) < len(levels):
            state += f"; {len(levels) - len(begun)} level(s) have none and are left out"
        levels = sorted(begun) or levels
        notes.append(f"{state}; only frames that have all levels are used")
    if skipped:
        notes.append(f"{name}: {len(skipped)} unreadable frame(s) were skipped and do not count")

    recordings = [
        recording
        for sequence in sorted(pool.frames)
        if (recording := _recording(sequence, pool.frames[sequence], levels)).times_s
    ]
    settings = next(iter(pool.manifests.values())).settings
    dropped = [frame.dropped for _, _, frame in everything if frame.dropped]
    labels_dropped = {key: sum(row[k] for row in dropped) for k, key in enumerate(DROPPED)}
    kept = sum(len(frame.truth.boxes) for _, _, frame in everything if frame.truth)
    outside = labels_dropped["out_of_range"]
    if note := dropped_note(kept, outside, settings.benchmark):
        notes.append(f"{name}: {note}")
    finished = [frame for _, _, frame in everything if not frame.lacks(levels)]
    # Version 1 did not store which sensors took part.
    results = ((frame, result) for frame in finished if (result := frame.results[levels[0]]))
    sensors = [len(frame.taking_part or result.sensor_bytes) for frame, result in results]
    senders = sum(sensors) / max(len(sensors), 1) - (settings.receiver == Receiver.EGO)
    calibrations = [each.calibration for each in pool.manifests.values() if each.calibration]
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
            for manifest in pool.manifests.values()
            for record in manifest.passes
        ],
    }
    return RecordedScenario(
        name,
        pool.source,
        recordings,
        synthetic=any(sequence.synthetic for sequence in pool.sequences.values()),
        sensors=max(len(sequence.sensors) for sequence in pool.sequences.values()),
        range_m=settings.range_m,
        max_extent_m=settings.max_extent_m,
        benchmark=settings.benchmark,
        provenance=provenance,
        notes=tuple(notes),
    )


def _measured_compression(frames: list[StoredFrame], levels: list[LevelKey]) -> Iterator[Any]:
    """Each level's mean payload, and how many times larger its cells would be as float32."""
    for level in levels:
        sent = sum(result.volume_bytes for frame in frames if (result := frame.results[level]))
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
    results = {
        level: [result for time_s in times_s if (result := frames[time_s].results[level])]
        for level in levels
    }
    truth = [labelled for time_s in in_order if (labelled := frames[time_s].truth)]
    poses = {frame.time_s: frame.world.world_from_receiver for frame in truth if frame.world}
    known = times_s and len(poses) == len(truth) and poses.keys() >= set(times_s)
    return Recording(
        name,
        times_s,
        results,
        truth,
        np.array([poses[time_s] for time_s in times_s]) if known else None,
    )
