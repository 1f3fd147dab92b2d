"""One worker's share of a run: read ahead, detect, save."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data import Frame
from tamp.perception.levels import Audit, Engine
from tamp.perception.process_group import ProcessGroup, spare_cores
from tamp.perception.read_ahead import read_ahead
from tamp.perception.runs import chunks
from tamp.perception.runs.chunks import DROPPED, TRUTH, Entry
from tamp.perception.runs.job import FrameDetector, Job
from tamp.perception.runs.manifest import amend_last_pass, read_calibration
from tamp.perception.runs.planning import Task
from tamp.perception.runs.reading import FrameContent, read_frame, read_request

SAVE_EVERY_S = 5.0
SAVE_EVERY_FRAMES = 128

_MOST_READERS = 8
_FRAMES_PER_READER = 16  # fewer do not repay starting a process
_MOST_SAMPLES = 4  # in each scenario


class ShareReport(NamedTuple):
    """How a worker computed its share, and what it saw."""

    engines: tuple[Engine, ...]
    audit: Audit | None
    labels: Counter[str]  # boxes `kept` as truth, `out_of_range`, and `untracked`


class _Prepared(NamedTuple):
    inputs: Any
    content: FrameContent


def detect_share(job: Job, work: Sequence[tuple[Task, Frame]], group: ProcessGroup) -> ShareReport:
    """Compute and store this worker's frames. Whatever stops it, finished frames are saved."""
    detector = job.detector()
    if calibration := read_calibration(job.run):
        detector.calibration = calibration
    audited = not chunks.shortcut_is_void(job.run)
    engines: list[Engine] = []
    labels: Counter[str] = Counter()
    title = "Detecting" if group.size == 1 else f"Detecting (share of 1 worker in {group.size})"
    requests = [(frame, job.load if task.levels else None) for task, frame in work]
    read, readers = partial(read_request, requests), min(_readers(job, len(work)), len(work))
    frames = read_ahead(read, range(len(work)), partial(_prepare, job, detector), readers)
    saver = _Saver(job.run)
    try:
        with (
            progress(title, len(work), show=job.show_progress and group.is_rank_0) as advance,
            closing(frames),
        ):
            prepared: _Prepared | str
            for (task, _), prepared in zip(work, frames, strict=True):
                if job.stored.fast and chunks.shortcut_is_void(job.run):
                    detector.drop_shortcut()
                entries = _entries(task, prepared, detector)
                if detector.audit is not None and detector.audit.failed:
                    chunks.void_shortcut(job.run)
                saver.add(task.sequence, entries)
                if (engine := detector.engine) and engine not in (Engine.AUTO, *engines):
                    engines.append(engine)
                    reason = f", {detector.engine_reason}" if detector.engine_reason else ""
                    job.say(f"Engine: {engine}{reason}", group)
                    if group.is_rank_0:  # at once, since the pass may never reach its end
                        amend_last_pass(job.run, engines=tuple(engines))
                if isinstance(prepared, _Prepared):
                    truth = prepared.content.truth
                    labels.update(kept=len(truth.boxes), out_of_range=truth.out_of_range)
                    labels.update(untracked=truth.untracked)
                advance(1)
    except BaseException:
        with suppress(OSError):  # the first error is the one to show
            saver.save()
        raise
    saver.save()
    return ShareReport(tuple(engines), detector.audit if audited else None, labels)


def sample_frames(job: Job, frames_per_sample: int) -> list[Any]:
    """Prepare a few frames spread over each scenario, to choose thresholds or calibrate on."""
    by_scenario: dict[str, list[Frame]] = {}
    for sequence in job.dataset.sequences:
        by_scenario.setdefault(sequence.scenario, []).extend(sequence.frames)
    samples, alone, problem = [], [], ""
    for frames in by_scenario.values():
        count = min(max(len(frames) // frames_per_sample, 1), _MOST_SAMPLES)
        for part in range(count):
            for frame in frames[part * len(frames) // count : (part + 1) * len(frames) // count]:
                prepared = _prepare(job, job.detector(), read_frame(frame, job.load))
                if isinstance(prepared, str):
                    problem = prepared
                elif len(prepared.content.taking_part) == 1 < len(frame.cloud_paths):
                    alone = [prepared.inputs]  # shows nothing of what senders would send
                else:
                    samples.append(prepared.inputs)
                    break
    if not (samples := samples or alone):
        raise InputError(f"{job.dataset.root}: no frame can be read. The last: {problem}")
    return samples


def _readers(job: Job, frames: int) -> int:
    """On a CPU the network wants every core; an accelerator needs one to be fed by."""
    if job.settings.readers is not None:
        return job.settings.readers
    if job.record.device == "cpu":
        return 0
    return min(spare_cores() - 1, _MOST_READERS, frames // _FRAMES_PER_READER)


def _prepare(job: Job, detector: FrameDetector, content: FrameContent | str) -> _Prepared | str:
    """The frame ready to detect in, or why it is skipped."""
    if not isinstance(content, str):
        inputs = detector.prepare(*content.inputs) if content.inputs else None
        return _Prepared(inputs, content._replace(inputs=()))
    if job.settings.skip_unreadable:
        return content
    raise InputError(
        f"{content}. Finished frames are saved: repair this and run again, "
        "or go on without the frame with --skip-unreadable"
    )


def _entries(task: Task, prepared: _Prepared | str, detector: FrameDetector) -> list[Entry]:
    if isinstance(prepared, str):
        if not task.levels:
            warn(f"{prepared}; this frame keeps the truth that tamp 0.1 stored")
        return [Entry(task.time_s, *level, problem=prepared) for level in task.levels]
    levels = [level.level() for level in task.levels]
    try:
        answers = detector.detect(prepared.inputs, levels) if levels else []
    except InputError as error:
        raise InputError(f"{error} (in {task.sequence} at {task.time_s:.3f} s)") from error
    return [_truth_entry(task.time_s, prepared.content)] + [
        Entry(
            task.time_s,
            *level,
            found.boxes,
            found.scores,
            found.threshold,
            found.sensor_bytes,
            exact=found.exact,
            counted_bytes=found.counted_bytes,
        )
        for level, found in zip(task.levels, answers, strict=True)
    ]


def _truth_entry(time_s: float, content: FrameContent) -> Entry:
    truth, world = content.truth, content.truth.world
    assert world is not None
    return Entry(
        time_s,
        *TRUTH,
        truth.boxes,
        track_ids=truth.track_ids,
        dropped=[getattr(truth, name) for name in DROPPED],
        stamp=content.stamp,
        digest=content.digest,
        taking_part=content.taking_part,
        world_from_receiver=world.world_from_receiver,
        world_boxes=world.boxes,
        world_track_ids=world.track_ids,
    )


class _Saver:
    """Holds finished frames for a few seconds, so that a quick GPU makes few files."""

    def __init__(self, run: Path) -> None:
        self._run = run
        self._sequence = ""
        self._frames: list[list[Entry]] = []
        self._due_s = 0.0  # the first frame is saved at once, which shows that saving works

    def add(self, sequence: str, entries: list[Entry]) -> None:
        if sequence != self._sequence:
            self.save()
            self._sequence = sequence
        self._frames.append(entries)
        if len(self._frames) >= SAVE_EVERY_FRAMES or time.monotonic() >= self._due_s:
            self.save()

    def save(self) -> None:
        if entries := [row for rows in self._frames for row in rows]:
            chunks.write_chunk(self._run, self._sequence, entries)
            self._frames = []
            self._due_s = time.monotonic() + SAVE_EVERY_S
