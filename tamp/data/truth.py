"""The ground truth that all sensors' labels make together, under a benchmark's rules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.data.geometry import (
    as_boxes,
    bev_iou,
    corners_inside,
    move_boxes,
    move_tilted,
    move_upright,
)
from tamp.data.labels import SensorLabels, Truth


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
        return move_upright(self.boxes, np.linalg.inv(world_from_receiver).astype(np.float64))


def merge_truth(
    labels: Sequence[SensorLabels],
    receiver_from_sensor: Floats,
    benchmark: Benchmark = RCOOPER,
    world_from_receiver: Floats | None = None,
) -> Truth:
    """Take each object from the first sensor that labels it within the benchmark's ranges.

    The (S, 4, 4) poses go with the labels, the receiver's first. By default it is at the world's
    origin.
    """
    world_from_receiver = np.eye(4) if world_from_receiver is None else world_from_receiver
    tested, moved, in_world = [], [], []
    for own, pose in zip(labels, receiver_from_sensor, strict=True):
        stored = own.boxes if own.tilts is None else np.hstack([own.boxes, own.tilts])
        in_world.append(move_tilted(stored, world_from_receiver @ pose))
        if benchmark.truth_in_sensor_frame:
            tested.append(_upright(stored, np.eye(4)))
            moved.append(move_boxes(tested[-1], pose))
        else:
            moved.append(_upright(stored, pose))
            tested.append(moved[-1])
    boxes, track_ids = np.concatenate(moved), np.concatenate([own.track_ids for own in labels])

    inside = _passes(np.concatenate(tested), benchmark, crop=benchmark.truth_crop == "before_union")
    sensors = np.repeat(np.arange(len(labels)), [len(own.boxes) for own in labels])

    def union(rows: Ints) -> Ints:
        """The rows that stand for their objects, by rising track id."""
        if benchmark.union_iou is None:
            return rows[np.unique(track_ids[rows], return_index=True)[1]]
        before = sensors[rows] < sensors[rows, None]
        rows = rows[~(before & (bev_iou(boxes[rows], boxes[rows]) > benchmark.union_iou)).any(1)]
        return rows[np.argsort(track_ids[rows], kind="stable")]

    kept = union(np.flatnonzero(inside))
    if benchmark.truth_crop == "after_union":
        kept = kept[_passes(boxes[kept], benchmark, crop=True)]
    kept = kept[within_xy(boxes[kept], benchmark)]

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
    passes = _passes(boxes, benchmark, crop=benchmark.truth_crop != "none")
    return passes if benchmark.truth_corners == 8 else passes & within_xy(boxes, benchmark)


def within_xy(boxes: Floats, benchmark: Benchmark) -> Bools:
    """(N,) whether all corners of (N, 7) boxes lie in the truth range's x and y: the last test."""
    x0, y0, _, x1, y1, _ = benchmark.truth_range_m
    return np.equal(corners_inside(boxes, (x0, y0, -math.inf, x1, y1, math.inf)), 8)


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


def _upright(boxes: Floats, pose: Floats) -> Floats:
    return move_boxes(boxes, pose) if boxes.shape[1] == 7 else move_upright(boxes, pose)


def _passes(boxes: Floats, benchmark: Benchmark, *, crop: bool) -> Bools:
    passes = corners_inside(boxes, benchmark.truth_range_m) >= benchmark.truth_corners
    if crop and benchmark.point_range_m is not None:
        passes &= corners_inside(boxes, benchmark.point_range_m) >= benchmark.truth_corners
    return passes
