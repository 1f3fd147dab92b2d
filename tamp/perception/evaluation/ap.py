"""Average precision: matching within frames, then the area under the precision envelope."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._jit import jit
from tamp.data.geometry import POLYGON_SCRATCH_SHAPE, as_boxes, footprint_iou, footprints

IOU_THRESHOLDS = (0.3, 0.5, 0.7)
UNSCORED = 128  # outcome of a detection whose frame does not count; else bit k is a hit at IoU k


class Ranking(StrEnum):
    """The order in which detections enter the precision-recall curve."""

    GLOBAL = "global"  # by score over all frames
    FRAME = "frame"  # frame after frame, as in OpenCOOD's published numbers


@dataclass(frozen=True)
class FrameTruth:
    """The truth of many frames, end to end."""

    footprints: Floats
    starts: Ints  # (F + 1,): frame f owns rows starts[f]:starts[f + 1]
    counted: NDArray[np.bool_]  # (F,)

    @classmethod
    def of(cls, frames: Sequence[ArrayLike | None]) -> "FrameTruth":
        """From the boxes of each frame, or None for a frame that does not count."""
        boxes = [as_boxes([] if frame is None else frame) for frame in frames]
        counted = np.array([frame is not None for frame in frames], dtype=np.bool_)
        return cls(footprints(np.concatenate([as_boxes([]), *boxes])), _starts(boxes), counted)


class RankedDetections:
    """The detections of many frames, sorted once so that any truth can be scored against them.

    `groups` gives each frame's row in the weights that `average_precision` takes.
    """

    def __init__(
        self,
        frames: Sequence[tuple[ArrayLike, ArrayLike]],
        groups: ArrayLike,
        ranking: Ranking,
    ) -> None:
        each_boxes = [as_boxes(boxes) for boxes, _ in frames]
        each_scores = [np.asarray(scores, dtype=np.float64).ravel() for _, scores in frames]
        self._starts = _starts(each_boxes)
        if not np.array_equal(self._starts, _starts(each_scores)):
            raise ValueError("every box needs one score")
        boxes = np.concatenate([as_boxes([]), *each_boxes])
        scores = np.concatenate([np.empty(0), *each_scores])
        frame = np.repeat(np.arange(len(frames)), np.diff(self._starts))
        if ((np.diff(scores) >= 0) & (np.diff(frame) == 0)).any():
            # Position settles equal scores, so the order of rows in a file cannot matter.
            within = np.lexsort((*boxes.T[::-1], -scores, frame))
            boxes, scores = boxes[within], scores[within]
        self._footprints = footprints(boxes)
        self._frame_groups = np.asarray(groups, dtype=np.int64)

        self._ends_tie = np.ones(len(scores), dtype=np.bool_)
        if ranking is Ranking.GLOBAL:
            self._order = np.argsort(-scores, kind="stable")
            self._ends_tie[:-1] = np.diff(scores[self._order]) != 0
        else:
            self._order = np.arange(len(scores))
        self._groups = self._frame_groups[frame[self._order]].astype(np.int32)

    def __len__(self) -> int:
        return len(self._order)

    def average_precision(self, truth: FrameTruth, weights: NDArray[np.int32]) -> Floats:
        """(3, R): AP at each IoU, with group g counted `weights[g, r]` times. NaN without truth."""
        outcomes = np.full(len(self), UNSCORED, dtype=np.uint8)
        most = int(np.diff(truth.starts).max(initial=0))
        _match(
            self._footprints,
            self._starts,
            truth.footprints,
            truth.starts,
            truth.counted,
            np.empty(POLYGON_SCRATCH_SHAPE),
            np.empty(most, dtype=np.uint8),
            outcomes,
        )
        outcomes = outcomes[self._order]
        scored = np.bincount(self._groups[outcomes != UNSCORED], minlength=len(weights))
        areas = np.zeros((len(IOU_THRESHOLDS), weights.shape[1]))
        for k, area in enumerate(areas):
            hits = np.bincount(self._groups[(outcomes >> k) & 1 == 1], minlength=len(weights))
            counts = (np.stack([scored - hits, hits, hits]) @ weights).astype(np.int32)
            envelope = np.zeros_like(area)
            _integrate(outcomes, k, self._ends_tie, self._groups, weights, counts, envelope, area)
        truths = np.bincount(self._frame_groups, np.diff(truth.starts), len(weights)) @ weights
        return np.asarray(np.minimum(areas / np.where(truths > 0, truths, np.nan), 1.0))


def score_frames(
    detections: Sequence[tuple[ArrayLike, ArrayLike]],
    truths: Sequence[ArrayLike],
    ranking: Ranking | str = Ranking.GLOBAL,
) -> tuple[float, float, float]:
    """AP at bird's-eye IoU 0.3, 0.5 and 0.7 of each frame's `(boxes, scores)` against its truth.

    Detections of equal score enter the `global` curve together, so the order of frames does not
    matter. Without any true box AP has no meaning, and this raises `InputError`.
    """
    if len(detections) != len(truths):
        raise ValueError(f"{len(detections)} frames of detections but {len(truths)} of truth")
    truth = FrameTruth.of(truths)
    if not len(truth.footprints):
        raise InputError(f"none of the {len(truths)} frames has a true box, so there is no AP")
    ranked = RankedDetections(detections, np.zeros(len(truths)), Ranking(ranking))
    ap_30, ap_50, ap_70 = ranked.average_precision(truth, np.ones((1, 1), dtype=np.int32))[:, 0]
    return float(ap_30), float(ap_50), float(ap_70)


def _starts(parts: Sequence[Floats]) -> Ints:
    return np.cumsum([0, *map(len, parts)], dtype=np.int64)


@jit
def _match(
    found: Floats,
    found_starts: Ints,
    truth: Floats,
    truth_starts: Ints,
    counted: NDArray[np.bool_],
    scratch: Floats,
    taken: NDArray[np.uint8],
    outcomes: NDArray[np.uint8],
) -> None:
    """In descending score, each detection takes the free truth that it overlaps most."""
    best, best_iou = np.empty(3, dtype=np.int64), np.empty(3)
    for frame in range(len(counted)):
        if not counted[frame]:
            continue
        first, last = truth_starts[frame], truth_starts[frame + 1]
        for j in range(last - first):
            taken[j] = 0
        for i in range(found_starts[frame], found_starts[frame + 1]):
            for k in range(3):
                best[k], best_iou[k] = 0, 0.0
            x, y, reach_x, reach_y = found[i, 0], found[i, 1], found[i, 6], found[i, 7]
            for j in range(first, last):
                # Nearly all pairs are far apart, and a call costs more than this test.
                if (abs(truth[j, 0] - x) < reach_x + truth[j, 6]) & (
                    abs(truth[j, 1] - y) < reach_y + truth[j, 7]
                ):
                    iou = footprint_iou(found, i, truth, j, scratch)
                    for k in range(3):
                        if iou > best_iou[k] and not taken[j - first] >> k & 1:
                            best[k], best_iou[k] = j - first, iou
            outcomes[i] = 0
            for k in range(3):
                if best_iou[k] >= IOU_THRESHOLDS[k] - 1e-12:  # exactly 0.5 must survive rounding
                    taken[best[k]] |= 1 << k
                    outcomes[i] |= 1 << k


@jit
def _integrate(
    outcomes: NDArray[np.uint8],
    bit: int,
    ends_tie: NDArray[np.bool_],
    groups: NDArray[np.int32],
    weights: NDArray[np.int32],
    counts: NDArray[np.int32],
    envelope: Floats,
    area: Floats,
) -> None:
    """Add to `area` the precision envelope summed over hits, for every column of `weights`.

    It walks from the worst rank to the best, taking detections off `counts`: the misses, the
    hits, and the hits at the last reading. The envelope can rise only at a hit followed by a miss,
    so precision is read only there. The loops over columns compile to vector instructions.
    """
    misses, hits, hits_at_reading = counts[0], counts[1], counts[2]
    may_rise = True
    for i in range(len(outcomes) - 1, -1, -1):
        hit = outcomes[i] >> bit & 1
        if may_rise and ends_tie[i] and (hit or (i > 0 and not ends_tie[i - 1])):
            may_rise = False
            for r in range(len(area)):
                area[r] += envelope[r] * (hits_at_reading[r] - hits[r])
                hits_at_reading[r] = hits[r]
                precision = np.divide(float(hits[r]), max(float(hits[r]) + float(misses[r]), 1.0))
                envelope[r] = max(envelope[r], precision)
        if outcomes[i] != UNSCORED:
            may_rise = may_rise or not hit
            group = groups[i]
            for r in range(len(area)):
                counts[hit, r] -= weights[group, r]
    for r in range(len(area)):
        area[r] += envelope[r] * hits_at_reading[r]
