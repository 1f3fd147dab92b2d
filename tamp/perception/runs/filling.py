"""The loop that fills a run folder: plan, share out, read ahead, detect, save."""

import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data.dataset import Dataset, Frame
from tamp.perception.evaluation.recordings import LevelKey
from tamp.perception.levels import Detections, Level
from tamp.perception.process_group import ProcessGroup
from tamp.perception.runs import fingerprints
from tamp.perception.runs.chunks import DROPPED, TRUTH, Entry, remove_partial_files, write_chunk
from tamp.perception.runs.folder import Run, open_run, write_lock
from tamp.perception.runs.manifest import (
    Manifest,
    Pass,
    StoredSettings,
    read_manifest,
    write_manifest,
)
from tamp.perception.runs.planning import Task, plan_run, share_tasks
from tamp.perception.settings import InferenceSettings

SAVE_EVERY_S = 5.0
SAVE_EVERY_FRAMES = 128
SHARED_FOLDER_PATIENCE_S = 70.0  # NFS may show another host's write only after a minute

_MOST_READERS = 4
_MOST_SAMPLES, _FRAMES_PER_SAMPLE = 4, 8  # for choosing thresholds, in each scenario


class FrameDetector(Protocol):
    """What the loop needs of a `Detector`."""

    def prepare(self, points: Any, /) -> Any:
        """Do the host's work on one frame; called from reading threads.

        Args:
            points: Each sensor's (N, 4) x, y, z, intensity in the receiver's frame.

        Returns:
            Whatever `detect` takes.
        """

    def detect(self, prepared: Any, levels: Sequence[Level], /) -> list[Detections]:
        """Detect in one frame.

        Args:
            prepared: From `prepare`.
            levels: How much the sensors send.

        Returns:
            The detections at each level.
        """

    def choose_thresholds(self, prepared: Iterable[Any], /) -> list[float]:
        """Choose the levels of a run that was given none.

        Args:
            prepared: A few frames from `prepare`.

        Returns:
            Thresholds that span the volumes which the detector can send.
        """


@dataclass(frozen=True)
class Job:
    """One command's request. `detector` is not called if there is nothing to do."""

    run: Path
    dataset: Dataset
    settings: InferenceSettings
    stored: StoredSettings
    detector: Callable[[], FrameDetector]
    record: Pass
    show_progress: bool = False


class _Loaded(NamedTuple):
    prepared: Any
    truth: Entry


def fill_run(job: Job, group: ProcessGroup) -> Run:
    """Do this worker's share of what the folder lacks, and wait for the others.

    Args:
        job: The same in every worker.
        group: The workers. Rank 0 plans, and shares out the work.

    Returns:
        The state of the folder once every worker has finished.
    """
    with ExitStack() as locks:

        def plan() -> tuple[Manifest, list[list[Task]]]:
            locks.enter_context(write_lock(job.run, 0))
            return _begin(job, group.size)

        def take_share() -> list[tuple[Task, Frame]]:
            if not group.is_rank_0:
                _check_same_job(job, manifest, group.rank)
                locks.enter_context(write_lock(job.run, group.rank))
            return _with_frames(job.dataset, shares[group.rank])

        manifest, shares = group.on_rank_0(plan)
        work = group.on_every_rank(take_share)
        if work:
            _work(job, work, group)
        group.on_every_rank(lambda: None)
        run = group.on_rank_0(lambda: open_run(job.run))
    if group.is_rank_0:
        _report(run)
    return replace(run, leader=group.is_rank_0)


def _begin(job: Job, workers: int) -> tuple[Manifest, list[list[Task]]]:
    remove_partial_files(job.run)
    asked = [LevelKey.of(level) for level in job.settings.levels]
    manifest, tasks = plan_run(
        job.run, job.dataset, job.stored, asked, lambda: _choose(job), job.show_progress
    )
    if tasks:
        manifest = manifest.model_copy(update={"passes": (*manifest.passes, job.record)})
    if tasks or manifest != read_manifest(job.run):
        write_manifest(job.run, manifest)
    shares = share_tasks(tasks, manifest, workers)
    if tasks and (idle := sum(not share for share in shares)):
        warn(f"{idle} of {workers} workers have nothing to do, as each takes whole sequences")
    return manifest, shares


def _choose(job: Job) -> list[LevelKey]:
    """Thresholds from a few frames spread over each scenario."""
    by_scenario: dict[str, list[Frame]] = {}
    for sequence in job.dataset.sequences:
        by_scenario.setdefault(sequence.scenario, []).extend(sequence.frames)
    samples, problem = [], ""
    for frames in by_scenario.values():
        count = min(max(len(frames) // _FRAMES_PER_SAMPLE, 1), _MOST_SAMPLES)
        for part in range(count):
            for frame in frames[part * len(frames) // count : (part + 1) * len(frames) // count]:
                loaded = _load(frame, job.detector(), job.settings.skip_unreadable)
                if isinstance(loaded, _Loaded):
                    samples.append(loaded.prepared)
                    break
                problem = loaded
    if not samples:
        raise InputError(f"{job.dataset.root}: no frame can be read. The last: {problem}")
    return [
        LevelKey.of(Level(threshold)) for threshold in job.detector().choose_thresholds(samples)
    ]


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
    frames = {(one.name, frame.time_s): frame for one in dataset.sequences for frame in one.frames}
    for task in tasks:
        if (task.sequence, task.time_s) not in frames:
            raise InputError(
                f"{dataset.root}: lacks the frame of {task.sequence} at {task.time_s:.3f} s that "
                "the first worker has; all workers need the same dataset"
            )
    return [(task, frames[task.sequence, task.time_s]) for task in tasks]


def _work(job: Job, work: list[tuple[Task, Frame]], group: ProcessGroup) -> None:
    detector = job.detector()
    title = "Detecting" if group.size == 1 else f"Detecting (share of 1 worker in {group.size})"
    saver = _Saver(job.run)
    try:
        with (
            progress(title, len(work), show=job.show_progress and group.is_rank_0) as advance,
            closing(_read_ahead((frame for _, frame in work), job)) as frames,
        ):
            for (task, _), loaded in zip(work, frames, strict=True):
                saver.add(task.sequence, _entries(task, loaded, detector))
                advance(1)
    except BaseException:
        with suppress(OSError):  # the first error is the one to show
            saver.save()
        raise
    saver.save()


def _read_ahead(frames: Iterator[Frame], job: Job) -> Generator[_Loaded | str, None, None]:
    """Yield each frame loaded, in order, with a few more being read in the background."""
    # On a CPU the network wants every core; a GPU waits unless several frames are read at once.
    readers = 1 if job.record.device == "cpu" else min(os.cpu_count() or 1, _MOST_READERS)
    pool = ThreadPoolExecutor(readers, thread_name_prefix="tamp-reader")
    ahead: deque[Future[_Loaded | str]] = deque()
    try:
        while True:
            for frame in islice(frames, readers + 1 - len(ahead)):
                ahead.append(
                    pool.submit(_load, frame, job.detector(), job.settings.skip_unreadable)
                )
            if not ahead:
                return
            yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _load(frame: Frame, detector: FrameDetector, skip_unreadable: bool) -> _Loaded | str:
    """The frame ready to detect in, or why it is skipped."""
    try:
        stamp = fingerprints.stamp(frame)  # first, so that a change during reading shows later
        digest = fingerprints.digest(frame)
        points, truth = frame.load_points(), frame.load_truth()
    except (InputError, OSError) as error:
        problem = str(error)
        if isinstance(error, OSError):
            problem = f"{error.filename or frame.cloud_paths[0]}: {error.strerror or error}"
        if skip_unreadable:
            return problem
        raise InputError(
            f"{problem}. Finished frames are saved: repair this and run again, "
            "or go on without the frame with --skip-unreadable"
        ) from error
    entry = Entry(
        frame.time_s,
        *TRUTH,
        truth.boxes,
        track_ids=truth.track_ids,
        dropped=[getattr(truth, name) for name in DROPPED],
        stamp=stamp,
        digest=digest,
    )
    return _Loaded(detector.prepare(points), entry)


def _entries(task: Task, loaded: _Loaded | str, detector: FrameDetector) -> list[Entry]:
    if isinstance(loaded, str):
        return [Entry(task.time_s, *level, problem=loaded) for level in task.levels]
    answers = detector.detect(loaded.prepared, [level.level() for level in task.levels])
    return [loaded.truth] + [
        Entry(task.time_s, *level, found.boxes, found.scores, found.threshold, found.sensor_bytes)
        for level, found in zip(task.levels, answers, strict=True)
    ]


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
        if self._frames:
            write_chunk(self._run, self._sequence, [row for rows in self._frames for row in rows])
            self._frames = []
            self._due_s = time.monotonic() + SAVE_EVERY_S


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
