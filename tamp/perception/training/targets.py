"""What each anchor should answer: which box it is responsible for, if any."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Bools, Floats, Ints
from tamp.perception.models.boxes import encode_boxes

_CORE_SHARE = 0.35  # of a box's length, each way from its centre
_CORE_LIMIT_M = 2.0
_RIM_M = 0.6
_YAW_TIE_RAD = math.radians(20)


@dataclass(frozen=True)
class Assignment:
    """For the anchors on or beside a box. All other anchors are background."""

    anchors: Ints  # (K,): indices into the flattened anchors
    boxes: Ints  # (K,)
    positive: Bools  # (K,): must fire; the others may, so they too learn the box
    deltas: NDArray[np.float32]  # (K, 7): x, y, z, h, w, l, yaw


def assign(anchors: Floats, boxes: Floats) -> Assignment:
    """Give (A, 7) anchors to (N, 7) true boxes by distance and yaw, in the receiver's frame.

    Overlap would be the usual rule, but with anchors 2 m apart a car seldom reaches IoU 0.6 with
    any. Here the nearest anchor of the nearest yaw is positive, and so are those of that yaw in the
    box's core. An anchor between two boxes goes to the one it is deeper in.
    """
    owner = np.full(len(anchors), -1)
    depth = np.full(len(anchors), np.inf)
    positive = np.zeros(len(anchors), dtype=np.bool_)
    for index, (x, y, _, length, width, _, yaw) in enumerate(boxes):
        reach_m = length + width + 2 * _RIM_M
        near = np.flatnonzero(
            (np.abs(anchors[:, 0] - x) < reach_m) & (np.abs(anchors[:, 1] - y) < reach_m)
        )
        if not len(near):
            continue
        along, across = _offsets(anchors[near], boxes[index])
        turn = np.abs(_half_turn(yaw - anchors[near, 6]))
        aligned = turn == turn.min()
        core_m = min(_CORE_SHARE * length, _CORE_LIMIT_M)
        distance = np.hypot(along / core_m, across / (width / 2))
        responsible = aligned & (distance < 1)
        nearest = np.argmin(np.where(aligned, np.hypot(along, across), np.inf))
        beside = (along < length / 2 + _RIM_M) & (across < width / 2 + _RIM_M)
        if beside[nearest] or _amid(anchors[near], x, y):
            responsible[nearest], distance[nearest] = True, 0.0
        taken = (responsible | (beside & (turn < turn.min() + _YAW_TIE_RAD))) & (
            distance < depth[near]
        )
        owner[near[taken]], depth[near[taken]] = index, distance[taken]
        positive[near[taken]] = responsible[taken]
    used = np.flatnonzero(owner >= 0)
    deltas = encode_boxes(boxes[owner[used]], anchors[used])
    deltas[:, 6] = _half_turn(deltas[:, 6])
    return Assignment(used, owner[used], positive[used], deltas.astype(np.float32))


def count_points(points: NDArray[np.float32], boxes: Floats) -> Ints:
    """(N,) how many (P, 2) points lie over each of (N, 7) boxes, give or take a label's error."""
    counts = np.zeros(len(boxes), dtype=np.int64)
    for index, box in enumerate(boxes):
        along, across = _offsets(points[np.abs(points[:, 0] - box[0]) < box[3] + box[4]], box)
        counts[index] = np.count_nonzero((along < box[3] / 2 + 0.3) & (across < box[4] / 2 + 0.3))
    return counts


def _amid(anchors: Floats, x: float, y: float) -> bool:
    """False for a box off the edge of the anchors' grid."""
    low, high = anchors[:, :2].min(axis=0), anchors[:, :2].max(axis=0)
    return bool(low[0] <= x <= high[0] and low[1] <= y <= high[1])


def _offsets(places: Floats | NDArray[np.float32], box: Floats) -> tuple[Floats, Floats]:
    """Unsigned distances from the box's centre, along it and across it."""
    dx, dy = places[:, 0] - box[0], places[:, 1] - box[1]
    cos, sin = math.cos(box[6]), math.sin(box[6])
    return np.abs(cos * dx + sin * dy), np.abs(cos * dy - sin * dx)


def _half_turn(angles: Floats) -> Floats:
    """Into -π/2..π/2: a box turned half round is the same box."""
    return (angles + math.pi / 2) % math.pi - math.pi / 2
