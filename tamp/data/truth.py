"""The ground truth that all sensors' labels make together, under a benchmark's rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.data.geometry import as_boxes, corners, move_boxes, move_tilted
from tamp.data.labels import SensorLabels


@dataclass(frozen=True, eq=False)
class WorldTruth:
    """A frame's boxes before any range test: the first of each track, in the world frame.

    Attributes:
        world_from_receiver: The receiver's (4, 4) pose in this frame.
        boxes: (M, 9) x, y, z, l, w, h in metres, and yaw, pitch, roll in radians.
        track_ids: (M,).
    """

    world_from_receiver: Floats
    boxes: Floats
    track_ids: Ints

    @classmethod
    def of(cls, boxes: ArrayLike, track_ids: ArrayLike, world_from_receiver: Floats) -> Self:
        """Take boxes from the receiver's frame to the world.

        Args:
            boxes: (M, 7) upright boxes in the receiver's frame.
            track_ids: (M,).
            world_from_receiver: The receiver's (4, 4) pose.

        Returns:
            The same boxes, tilted as the receiver is.
        """
        moved = move_tilted(as_boxes(boxes), world_from_receiver)
        return cls(world_from_receiver, moved, np.asarray(track_ids, np.int64))

    def seen_from(self, world_from_receiver: Floats) -> Floats:
        """Bring the boxes into a receiver's frame.

        Args:
            world_from_receiver: Its (4, 4) pose, at any time.

        Returns:
            (M, 7) upright boxes.
        """
        return move_boxes(self.boxes, np.linalg.inv(world_from_receiver).astype(np.float64))


@dataclass(frozen=True, eq=False)
class Truth:
    """A frame's boxes in the receiver's frame, by rising track id, and what was left out.

    Attributes:
        boxes: (N, 7) x, y, z, l, w, h in metres, and yaw in radians.
        track_ids: (N,).
        out_of_range: Tracks that fail the benchmark's range tests.
        zero_size: Labels with no length, width or height.
        repeated_ids: Labels that give way to another of the same track in the same file.
        untracked: Labels with no usable track id, which were linked by position.
        world: The tracks before any range test, for ageing with a moving receiver.
    """

    boxes: Floats
    track_ids: Ints
    out_of_range: int = 0
    zero_size: int = 0
    repeated_ids: int = 0
    untracked: int = 0
    world: WorldTruth | None = field(default=None, repr=False)


def merge_truth(
    labels: Sequence[SensorLabels], world_from_sensor: Floats, benchmark: Benchmark = RCOOPER
) -> Truth:
    """Take each object from the first sensor that labels it within the benchmark's ranges.

    The (S, 4, 4) poses go with the labels, the receiver's first.
    """
    world_from_receiver = world_from_sensor[0]
    receiver_from_sensor = np.linalg.inv(world_from_receiver) @ world_from_sensor
    receiver_from_sensor[0] = np.eye(4)
    tested, moved, in_world = [], [], []
    for own, pose in zip(labels, receiver_from_sensor, strict=True):
        stored = own.boxes if own.tilts is None else np.hstack([own.boxes, own.tilts])
        in_world.append(move_tilted(stored, world_from_receiver @ pose))
        if benchmark.truth_in_sensor_frame:
            stored = move_boxes(stored, np.eye(4))
        moved.append(move_boxes(stored, pose))
        tested.append(stored if benchmark.truth_in_sensor_frame else moved[-1])
    boxes, track_ids = np.concatenate(moved), np.concatenate([own.track_ids for own in labels])
    sensors = np.repeat(np.arange(len(labels)), [len(own.boxes) for own in labels])

    def union(rows: Ints) -> Ints:
        """The rows that stand for their objects, by rising track id."""
        if benchmark.union_iou is None:
            return rows[np.unique(track_ids[rows], return_index=True)[1]]
        from tamp.data.overlap import bev_iou  # numba takes a while to import

        before = sensors[rows] < sensors[rows, None]
        rows = rows[~(before & (bev_iou(boxes[rows], boxes[rows]) > benchmark.union_iou)).any(1)]
        return rows[np.argsort(track_ids[rows], kind="stable")]

    crop_first = benchmark.truth_crop == "before_union"
    kept = union(np.flatnonzero(_passes(corners(np.concatenate(tested)), benchmark, crop_first)))
    if benchmark.truth_crop == "after_union":
        kept = kept[_passes(corners(boxes[kept]), benchmark, crop=True)]
    kept = kept[benchmark.within_xy(corners(boxes[kept]))]

    every = union(np.arange(len(boxes)))
    return Truth(
        boxes=boxes[kept],
        track_ids=track_ids[kept],
        out_of_range=int(np.isin(track_ids[every], track_ids[kept], invert=True).sum()),
        zero_size=sum(own.zero_size for own in labels),
        repeated_ids=sum(own.repeated_ids for own in labels),
        untracked=sum(own.untracked for own in labels),
        world=WorldTruth(world_from_receiver, np.concatenate(in_world)[every], track_ids[every]),
    )


def in_truth_range(boxes: Floats, benchmark: Benchmark = RCOOPER) -> Bools:
    """(N,) whether (N, 7) boxes in the receiver's frame pass all of a benchmark's range tests."""
    corners_m = corners(boxes)
    passes = _passes(corners_m, benchmark, crop=benchmark.truth_crop != "none")
    return passes if benchmark.truth_corners == 8 else passes & benchmark.within_xy(corners_m)


def dropped_note(kept: int, out_of_range: int, benchmark: Benchmark) -> str | None:
    """A sentence on the share of labels that the range tests dropped; None if there is none."""
    if not out_of_range:
        return None
    total = kept + out_of_range
    low, high = benchmark.truth_range_m[:3], benchmark.truth_range_m[3:]
    spans = ", ".join(f"{axis} {a:g}..{b:g}" for axis, a, b in zip("xyz", low, high, strict=True))
    cropped = "" if benchmark.truth_crop == "none" else " or the checkpoint's range"
    return (
        f"{out_of_range:,} of {total:,} labelled boxes ({out_of_range / total:.0%}) are dropped "
        f"from the ground truth, as they leave the truth range ({spans} m){cropped}; "
        "--truth-range sets another when detecting"
    )


def _passes(corners_m: Floats, benchmark: Benchmark, crop: bool) -> Bools:
    """(N,) whether boxes have enough of their (N, 8, 3) corners in the benchmark's ranges."""

    def enough_in(range_m: tuple[float, ...]) -> Bools:
        inside = ((corners_m >= range_m[:3]) & (corners_m <= range_m[3:])).all(axis=2)
        return np.asarray(inside.sum(axis=1) >= benchmark.truth_corners)

    if crop and benchmark.point_range_m is not None:
        return enough_in(benchmark.truth_range_m) & enough_in(benchmark.point_range_m)
    return enough_in(benchmark.truth_range_m)
