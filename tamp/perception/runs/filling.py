"""Filling a run folder: rank 0 plans and shares out the work, and every worker does its share."""

import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import astuple, replace

from tamp._errors import InputError, warn
from tamp.data.dataset import Dataset, Frame
from tamp.data.truth import dropped_note
from tamp.perception.evaluation.recordings import THRESHOLD, LevelKey
from tamp.perception.levels import Audit
from tamp.perception.process_group import ProcessGroup
from tamp.perception.runs.chunks import remove_partial_files, void_shortcut
from tamp.perception.runs.detecting import ShareReport, detect_share, sample_frames
from tamp.perception.runs.folder import Run, open_run, write_lock
from tamp.perception.runs.job import Job
from tamp.perception.runs.manifest import (
    Manifest,
    amend_last_pass,
    read_calibration,
    read_manifest,
    write_calibration,
    write_manifest,
)
from tamp.perception.runs.planning import Task, plan_run, share_tasks

SHARED_FOLDER_PATIENCE_S = 70.0  # NFS may show another host's write only after a minute


def fill_run(job: Job, group: ProcessGroup) -> Run:
    """Do this worker's share of what the folder lacks, and wait for the others."""
    with ExitStack() as locks:
        group.on_rank_0(lambda: locks.enter_context(write_lock(job.run, 0)))
        manifest, shares = group.on_rank_0(lambda: _begin(job, group.size))

        def join() -> None:
            if not group.is_rank_0:
                _check_same_job(job, manifest, group.rank)
                locks.enter_context(write_lock(job.run, group.rank))

        group.on_every_rank(join)
        while any(shares) and _pass_fails_audit(job, shares[group.rank], group):
            _, shares = group.on_rank_0(lambda: _begin(job, group.size))
        run = group.on_rank_0(lambda: open_run(job.run))
    if group.is_rank_0:
        _report(run)
    return replace(run, leader=group.is_rank_0)


def _begin(job: Job, workers: int) -> tuple[Manifest, list[list[Task]]]:
    remove_partial_files(job.run)
    asked = [LevelKey.of(level) for level in job.settings.levels]

    def choose() -> list[LevelKey]:
        thresholds = job.detector().choose_thresholds(sample_frames(job, frames_per_sample=8))
        return [LevelKey(THRESHOLD, float(threshold)) for threshold in thresholds]

    manifest, tasks = plan_run(job.run, job.dataset, job.stored, asked, choose, job.show_progress)
    # Once a run has a result, every later pass and every worker reads the stored calibration.
    if job.stored.codec and not manifest.passes and job.detector().needs_calibration:
        job.detector().calibrate(sample_frames(job, frames_per_sample=2))
        calibration = write_calibration(job.run, job.detector().calibration)
        manifest = manifest.model_copy(update={"calibration": calibration})
    elif tasks and manifest.calibration:
        read_calibration(job.run)  # a refusal must come before the plan grows
    if tasks:
        manifest = manifest.model_copy(update={"passes": (*manifest.passes, job.record)})
    if tasks or manifest.sequences != read_manifest(job.run).sequences:
        write_manifest(job.run, manifest)
    shares = share_tasks(tasks, manifest, workers)
    if tasks and (idle := sum(not share for share in shares)):
        warn(f"{idle} of {workers} workers have nothing to do, as each takes whole sequences")
    return manifest, shares


def _pass_fails_audit(job: Job, tasks: list[Task], group: ProcessGroup) -> bool:
    """Do the tasks. True if the shortcut lost boxes in any worker, which voids its results."""
    work = group.on_every_rank(lambda: _with_frames(job.dataset, tasks))
    own = detect_share(job, work, group) if work else ShareReport((), None, Counter())
    reports = group.gather(lambda: own)
    return group.on_rank_0(lambda: _end(job, reports))


def _end(job: Job, reports: list[ShareReport]) -> bool:
    engines = dict.fromkeys(engine for report in reports for engine in report.engines)
    notes = _notes(job, sum((report.labels for report in reports), Counter()))
    audit = None
    if audits := [report.audit for report in reports if report.audit]:
        frames, boxes, lost, failures = map(sum, zip(*map(astuple, audits), strict=True))
        audit = Audit(frames, boxes, lost, bool(failures))
    amend_last_pass(job.run, engines=tuple(engines), audit=audit, notes=notes)
    if audit is None:
        return False
    if audit.failed:
        void_shortcut(job.run)
        warn(f"{job.run}: --fast failed its audit, so the frames that it served are computed again")
    else:
        job.say(
            f"--fast lost {audit.lost} of {audit.boxes} boxes in {audit.frames} audited frame(s)"
        )
    return audit.failed


def _notes(job: Job, labels: Counter[str]) -> tuple[str, ...]:
    """Tell what the labels of this pass showed, and return the notes to record."""
    if dropped := dropped_note(labels["kept"], labels["out_of_range"], job.stored.benchmark):
        job.say(f"Truth: {dropped}")  # no warning, since `table` gives one for the whole run
    notes, linked = job.record.notes, "linked by position"
    if labels["untracked"] and not any(linked in note for note in notes):
        notes += (f"{labels['untracked']:,} labels have no usable track id, so they are {linked}",)
        warn(notes[-1])
    return notes


def _check_same_job(job: Job, manifest: Manifest, rank: int) -> None:
    if differences := manifest.settings.differences(job.stored):
        raise InputError(
            f"{job.run}: worker {rank} differs from the first, which has {differences}"
        )
    deadline_s = time.monotonic() + SHARED_FOLDER_PATIENCE_S
    while True:
        with suppress(InputError):
            if read_manifest(job.run).passes == manifest.passes:
                return
        if time.monotonic() >= deadline_s:
            raise InputError(
                f"{job.run}: worker {rank} does not see what the first worker wrote there; "
                "the run folder must be on a file system that all hosts share"
            )
        time.sleep(0.5)


def _with_frames(dataset: Dataset, tasks: list[Task]) -> list[tuple[Task, Frame]]:
    frames = {(seq.name, frame.time_s): frame for seq in dataset.sequences for frame in seq.frames}
    for task in tasks:
        if (task.sequence, task.time_s) not in frames:
            raise InputError(
                f"{dataset.root}: lacks the frame of {task.sequence} at {task.time_s:.3f} s that "
                "the first worker has; all workers need the same dataset"
            )
    return [(task, frames[task.sequence, task.time_s]) for task in tasks]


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
