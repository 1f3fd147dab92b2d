"""Filling a run folder: rank 0 plans the work, and every worker reads, detects and saves."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data.dataset import Dataset, Frame
from tamp.data.truth import dropped_note
from tamp.perception.levels import Audit, Engine
from tamp.perception.process_group import spare_cores
from tamp.perception.read_ahead import read_ahead
from tamp.perception.runs import chunks
from tamp.perception.runs.chunks import DROPPED, TRUTH, Entry
from tamp.perception.runs.folder import Run, open_run, write_lock
from tamp.perception.runs.job import FrameContent, FrameDetector, Job, read_frame, read_request
from tamp.perception.runs.manifest import Calibration, Manifest, read_manifest, write_manifest
from tamp.perception.runs.planning import Task, plan_run, share_tasks

SHARED_FOLDER_PATIENCE_S = 70.0  # NFS may show another host's write only after a minute
SAVE_EVERY_S = 5.0

_MOST_READERS = 8
_FRAMES_PER_READER = 16  # fewer do not repay starting a process
_MOST_SAMPLES = 4  # in each scenario


class _ShareReport(NamedTuple):
    """How a worker computed its share, and what it saw."""

    engines: tuple[Engine, ...]
    audit: Audit | None
    labels: Counter[str]  # boxes `kept` as ground truth, `out_of_range`, and `untracked`


def fill_run(job: Job) -> Run:
    """Do this worker's share of what the folder lacks, and wait for the others."""
    group = job.group
    with ExitStack() as locks:
        group.on_rank_0(lambda: locks.enter_context(write_lock(job.run, 0)))
        manifest, shares = group.on_rank_0(lambda: _begin(job))

        def join() -> None:
            if not group.is_rank_0:
                _check_same_job(job, manifest)
                locks.enter_context(write_lock(job.run, group.rank))

        group.on_every_rank(join)
        while any(shares) and _pass_fails_audit(job, shares[group.rank]):
            _, shares = group.on_rank_0(lambda: _begin(job))
        run = group.on_rank_0(lambda: open_run(job.run))
    if group.is_rank_0:
        _report(run)
    return replace(run, leader=group.is_rank_0)


def _begin(job: Job) -> tuple[Manifest, list[list[Task]]]:
    chunks.remove_partial_files(job.run)
    manifest, tasks = plan_run(
        job, lambda: job.detector().choose_thresholds(_sample_frames(job, frames_per_sample=8))
    )
    # Once a run has a result, every later pass and every worker reads the stored calibration.
    detector: Any = job.detector() if job.stored.codec and not manifest.passes else None
    if detector and detector.needs_calibration:
        detector.calibrate(_sample_frames(job, frames_per_sample=2))
        calibration = Calibration.write(job.run, detector.calibration)
        manifest = manifest.model_copy(update={"calibration": calibration})
    elif tasks and manifest.calibration:
        manifest.calibration.read(job.run)  # a refusal must come before the plan grows
    if tasks:
        manifest = manifest.model_copy(update={"passes": (*manifest.passes, job.record)})
    if tasks or manifest.sequences != read_manifest(job.run).sequences:
        write_manifest(job.run, manifest)
    shares = share_tasks(tasks, manifest, job.group.size)
    if tasks and (idle := sum(not share for share in shares)):
        warn(f"{idle} of {len(shares)} workers have nothing to do, as each takes whole sequences")
    return manifest, shares


def _pass_fails_audit(job: Job, tasks: list[Task]) -> bool:
    """Do the tasks. True if the shortcut lost boxes in any worker, which voids its results."""
    frames = job.group.on_every_rank(lambda: _frames_of(tasks, job.dataset))
    own = _detect_share(job, tasks, frames) if tasks else _ShareReport((), None, Counter())
    reports = job.group.gather(lambda: own)
    return job.group.on_rank_0(lambda: _end(job, reports))


def _end(job: Job, reports: list[_ShareReport]) -> bool:
    """Record and tell what the pass showed. True if the audit failed."""
    engines = dict.fromkeys(engine for report in reports for engine in report.engines)
    labels: Counter[str] = sum((report.labels for report in reports), Counter())
    if dropped := dropped_note(labels["kept"], labels["out_of_range"], job.stored.benchmark):
        job.say(f"Ground truth: {dropped}")  # no warning, since `table` gives one for the whole run
    notes, linked = job.record.notes, "linked by position"
    if labels["untracked"] and not any(linked in note for note in notes):
        notes += (f"{labels['untracked']:,} labels have no usable track id, so they are {linked}",)
        warn(notes[-1])
    audit = None
    if audits := [report.audit for report in reports if report.audit]:
        frames, boxes, lost, failures = map(sum, zip(*map(astuple, audits), strict=True))
        audit = Audit(frames, boxes, lost, bool(failures))
    _amend_last_pass(job.run, engines=tuple(engines), audit=audit, notes=notes)
    if audit is None:
        return False
    if audit.failed:
        chunks.void_shortcut(job.run)
        warn(f"{job.run}: --fast failed its audit, so the frames that it served are computed again")
    else:
        job.say(
            f"--fast lost {audit.lost} of {audit.boxes} boxes in {audit.frames} audited frame(s)"
        )
    return audit.failed


def _amend_last_pass(run: Path, **facts: Any) -> None:
    """Record what is known of a pass only once it is under way."""
    manifest = read_manifest(run)
    *earlier, last = manifest.passes
    if (amended := last.model_copy(update=facts)) != last:
        write_manifest(run, manifest.model_copy(update={"passes": (*earlier, amended)}))


def _check_same_job(job: Job, manifest: Manifest) -> None:
    worker = f"{job.run}: worker {job.group.rank}"
    if differences := manifest.settings.differences(job.stored):
        raise InputError(f"{worker} differs from the first, which has {differences}")
    deadline_s = time.monotonic() + SHARED_FOLDER_PATIENCE_S
    while time.monotonic() <= deadline_s:
        with suppress(InputError):
            if read_manifest(job.run).passes == manifest.passes:
                return
        time.sleep(0.5)
    raise InputError(
        f"{worker} does not see what the first worker wrote there; "
        "the run folder must be on a file system that all hosts share"
    )


def _frames_of(tasks: list[Task], dataset: Dataset) -> list[Frame]:
    frames = {(seq.name, frame.time_s): frame for seq in dataset.sequences for frame in seq.frames}
    for task in tasks:
        if (task.sequence, task.time_s) not in frames:
            raise InputError(
                f"{dataset.root}: lacks the frame of {task.sequence} at {task.time_s:.3f} s that "
                "the first worker has; all workers need the same dataset"
            )
    return [frames[task.sequence, task.time_s] for task in tasks]


def _report(run: Run) -> None:
    for frame in run.skipped:
        warn(f"skipped {frame.sequence} at {frame.time_s:.3f} s: {frame.cause}")
    if run.skipped and not run.frames and run.complete:
        raise InputError(f"{run.path}: none of its {len(run.skipped)} frames could be read")
    if not run.complete:
        warn(
            f"{run.path}: still incomplete: {run.missing_frames} frame(s) that an earlier command "
            "selected lack results; run again with those frames included"
        )


def _detect_share(job: Job, tasks: list[Task], frames: list[Frame]) -> _ShareReport:
    """Compute and store this worker's frames."""
    detector: Any = job.detector()
    if calibration := read_manifest(job.run).calibration:
        detector.calibration = calibration.read(job.run)
    group, audited = job.group, not chunks.shortcut_is_void(job.run)
    engines: list[Engine] = []
    labels: Counter[str] = Counter()
    title = "Detecting" if group.size == 1 else f"Detecting (share of 1 worker in {group.size})"
    loads = [job.load if task.levels else None for task in tasks]
    read, readers = partial(read_request, frames, loads), _readers(job, len(tasks))
    contents = read_ahead(read, range(len(tasks)), partial(_prepare, job, detector), readers)
    with (
        _saving(job.run) as save,
        progress(title, len(tasks), show=job.show_progress and group.is_rank_0) as advance,
        closing(contents),
    ):
        for task, content in zip(tasks, contents, strict=True):
            if job.stored.fast and chunks.shortcut_is_void(job.run):
                detector.drop_shortcut()
            entries = _entries(task, content, detector)
            if detector.audit is not None and detector.audit.failed:
                chunks.void_shortcut(job.run)
            save(task.sequence, entries)
            if (engine := detector.engine) not in (None, Engine.AUTO, *engines):
                engines.append(engine)
                reason = f", {detector.engine_reason}" if detector.engine_reason else ""
                job.say(f"Engine: {engine}{reason}", by_worker=True)
                if group.is_rank_0:  # at once, since the pass may never reach its end
                    _amend_last_pass(job.run, engines=tuple(engines))
            if isinstance(content, FrameContent):
                truth = content.truth
                labels.update(kept=len(truth.boxes), out_of_range=truth.out_of_range)
                labels.update(untracked=truth.untracked)
            advance(1)
    return _ShareReport(tuple(engines), detector.audit if audited else None, labels)


def _sample_frames(job: Job, frames_per_sample: int) -> list[Any]:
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
                elif len(prepared.taking_part) == 1 < len(frame.cloud_paths):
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
        return min(job.settings.readers, frames)
    if job.record.device == "cpu":
        return 0
    return min(spare_cores() - 1, _MOST_READERS, frames // _FRAMES_PER_READER)


def _prepare(job: Job, detector: FrameDetector, content: FrameContent | str) -> FrameContent | str:
    """The frame ready to detect in, or why it is skipped."""
    if not isinstance(content, str):
        inputs = detector.prepare(*content.inputs) if content.inputs else None
        return content._replace(inputs=inputs)
    if job.settings.skip_unreadable:
        return content
    raise InputError(
        f"{content}. Finished frames are saved: repair this and run again, "
        "or go on without the frame with --skip-unreadable"
    )


def _entries(task: Task, content: FrameContent | str, detector: FrameDetector) -> list[Entry]:
    row = partial(Entry, task.time_s, exact=True)
    if isinstance(content, str):
        if not task.levels:
            warn(f"{content}; this frame keeps the truth that tamp 0.1 stored")
        return [row(*level, problem=content) for level in task.levels]
    levels = [level.level() for level in task.levels]
    try:
        answers = detector.detect(content.inputs, levels) if levels else []
    except InputError as error:
        raise InputError(f"{error} (in {task.sequence} at {task.time_s:.3f} s)") from error
    truth, world = content.truth, content.truth.world
    assert world is not None
    entries = [
        row(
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
    ]
    for level, found in zip(task.levels, answers, strict=True):
        result = *level, found.boxes, found.scores, found.threshold, found.sensor_bytes
        counted_bytes = math.nan if found.counted_bytes is None else found.counted_bytes
        entries.append(row(*result, exact=found.exact, counted_bytes=counted_bytes))
    return entries


@contextmanager
def _saving(run: Path) -> Iterator[Callable[[str, list[Entry]], None]]:
    """Hold finished frames for a few seconds, so that a quick GPU makes few files.

    Whatever ends the block, they are saved.
    """
    held: dict[str, list[Entry]] = {}
    due_s = 0.0  # the first frame is saved at once, which shows that saving works

    def write() -> None:
        for sequence, entries in list(held.items()):
            if entries:
                chunks.write_chunk(run, sequence, entries)
            del held[sequence]

    def save(sequence: str, entries: list[Entry]) -> None:
        nonlocal due_s
        held.setdefault(sequence, []).extend(entries)
        if time.monotonic() >= due_s:
            write()
            due_s = time.monotonic() + SAVE_EVERY_S

    try:
        yield save
    except BaseException:
        with suppress(OSError):  # the first error is the one to show
            write()
        raise
    write()
