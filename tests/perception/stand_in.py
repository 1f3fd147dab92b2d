"""A detector without a network for `tests.data.builders`' datasets, to test what surrounds one."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from tamp import TampWarning
from tamp.data import Dataset, open_dataset
from tamp.perception import Detections, Engine, InferenceSettings
from tamp.perception.levels import Audit
from tamp.perception.process_group import ProcessGroup
from tamp.perception.runs.chunks import read_frames
from tamp.perception.runs.filling import fill_run
from tamp.perception.runs.job import Job, points_and_poses
from tamp.perception.runs.manifest import Pass, StoredSettings, read_manifest

SETTINGS = {
    **{"checkpoint_sha256": "a" * 64, "receiver": "ego", "precision": "fp32", "fast": False},
    **{"keep_intensity": False, "tf32": False, "bytes_per_cell": 100, "max_extent_m": 6.0},
    **{"range_m": (-50, -50, -11, 50, 50, 0), "network": {"nms_iou": 0.15}},
}
ALONE = ProcessGroup()


class StandIn:
    """Boxes each vehicle's points, and keeps those that score above the threshold."""

    engine, engine_reason, audit = Engine.SPARSE, "", None

    def __init__(self, before_frame=lambda count: None, shift_m=0.0):
        self.calls = []  # the levels asked of each frame
        self.prepared = self.choices = 0
        self.before_frame, self.shift_m = before_frame, shift_m

    def prepare(self, points, poses=None):
        self.prepared += 1
        return points[0][150:, :3].astype(float).reshape(-1, 80, 3), len(points)

    def detect(self, prepared, levels):
        self.before_frame(len(self.calls))
        self.calls.append(tuple(levels))
        vehicles, sensors = prepared
        low, high = vehicles.min(axis=1), vehicles.max(axis=1)
        boxes = np.c_[(low + high) / 2 + self.shift_m, high - low, np.zeros(len(low))]
        scores = np.sort(0.2 + 0.8 * (vehicles.sum(axis=(1, 2)) % 1))[::-1]
        return [self._at(level, boxes, scores, sensors) for level in levels]

    def _at(self, level, boxes, scores, sensors):
        threshold = level.threshold
        if threshold is None:
            threshold = float(scores[0] / (1 + level.volume_mb))
        kept = scores > threshold
        sent = tuple(100 * int(kept.sum()) * sensor for sensor in range(sensors))
        return Detections(
            boxes[kept], scores[kept], threshold, sent, np.ones((sensors, 2, 2), bool)
        )

    def choose_thresholds(self, prepared):
        self.choices += 1
        return [0.0, 0.3 + round(sum(vehicles.sum() for vehicles, _ in prepared) % 0.3, 4)]


class Lossy(StandIn):
    """Loses each frame's best box, until its audit notices at frame `caught_at`."""

    def __init__(self, caught_at=None, **options):
        super().__init__(**options)
        self.audit, self.caught_at, self.dropped = Audit(1, 4), caught_at, False

    def drop_shortcut(self):
        self.dropped = True

    def detect(self, prepared, levels):
        if len(self.calls) == self.caught_at and not self.dropped:
            self.audit, self.dropped = Audit(2, 8, 1, failed=True), True
        found = super().detect(prepared, levels)
        if self.dropped:
            return found
        return [replace(a, boxes=a.boxes[1:], scores=a.scores[1:], exact=False) for a in found]


def opened(root, **selection):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TampWarning)
        return open_dataset(root, **selection)


def job(
    dataset,
    run,
    thresholds=(0, 0.5),
    *,
    volumes_mb=(),
    detector=None,
    skip_unreadable=False,
    readers=None,
    device="cpu",
    group=ALONE,
    **settings,
):
    dataset = dataset if isinstance(dataset, Dataset) else opened(dataset)
    detector = detector or StandIn()
    asked = InferenceSettings(
        thresholds=thresholds,
        volumes_mb=volumes_mb,
        skip_unreadable=skip_unreadable,
        readers=readers,
    )
    record = Pass(
        **{"started": "2025-01-01", "dataset": "data", "checkpoint": "none", "device": device},
        **{"workers": group.size, "versions": {}, "notes": dataset.notes},
    )
    stored = StoredSettings(**SETTINGS | {"benchmark": dataset.benchmark} | settings)
    setup = dataset, asked, stored, points_and_poses, lambda: detector
    return Job(*setup, run=Path(run), record=record, group=group)


def fill(*arguments, **options):
    """`infer` with a `StandIn`; the arguments are those of `job`."""
    return fill_run(job(*arguments, **options))


def contents(run):
    """Every stored result and truth of a run, in a form that `==` compares exactly."""
    found = {}
    for sequence in read_manifest(run).sequences:
        for time_s, frame in read_frames(run, sequence.name).items():
            labelled = frame.truth.labelled() if frame.truth else None
            truth = [*labelled[:3]] if labelled else []
            if labelled and (world := labelled.world):
                truth += [world.world_from_receiver, world.boxes, world.track_ids]
                truth.append(frame.truth.taking_part)
            for key, values in [("truth", truth), *frame.results.items()]:
                found[sequence.name, time_s, key] = [np.asarray(one).tolist() for one in values]
    return found
