"""Average precision of many frames' boxes: matching, and the area under the precision envelope."""

from collections.abc import Sequence, Sized
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp._jit import jit
from tamp.data.geometry import as_boxes, footprints
from tamp.data.overlap import POLYGON_SCRATCH_SHAPE, footprint_iou
from tamp.perception.evaluation.settings import Ranking

IOU_THRESHOLDS = (0.3, 0.5, 0.7)
UNSCORED = 128  # the outcome of a detection whose frame does not count
_Bits = NDArray[np.uint8]  # bit k is a match at the k-th IoU
_Counts = NDArray[np.int32]


class FrameBoxes(NamedTuple):
    """The detections of many frames, end to end; within a frame, best score first."""

    boxes: Floats  # (N, 7)
    scores: Floats  # (N,)
    starts: Ints  # (F + 1,): frame f owns rows starts[f]:starts[f + 1]

    @classmethod
    def of(cls, frames: Sequence[tuple[ArrayLike, ArrayLike]]) -> "FrameBoxes":
        """Join each frame's (N, 7) boxes and (N,) scores, which may come in any order."""
        each_boxes = [as_boxes(boxes) for boxes, _ in frames]
        each_scores = [np.asarray(scores, dtype=np.float64).ravel() for _, scores in frames]
        starts = _starts(each_boxes)
        if not np.array_equal(starts, _starts(each_scores)):
            raise ValueError("every box needs one score")
        boxes = np.concatenate([as_boxes([]), *each_boxes])
        joined = cls(boxes, np.concatenate([np.empty(0), *each_scores]), starts)
        if not ((np.diff(joined.scores) >= 0) & (np.diff(joined.frames) == 0)).any():
            return joined
        # Position settles equal scores, so the order of rows in a file cannot matter.
        order = np.lexsort((*boxes.T[::-1], -joined.scores, joined.frames))
        return cls(boxes[order], joined.scores[order], starts)

    @property
    def frames(self) -> Ints:
        """(N,) each box's frame."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, frames: ArrayLike) -> "FrameBoxes":
        """Pick frames by (Q,) indices, which may repeat."""
        chosen = np.asarray(frames, dtype=np.int64)
        counts = np.diff(self.starts)[chosen]
        starts = np.concatenate([[0], np.cumsum(counts)])
        rows = np.arange(starts[-1]) + np.repeat(self.starts[chosen] - starts[:-1], counts)
        return FrameBoxes(self.boxes[rows], self.scores[rows], starts)

    def where(self, kept: Bools) -> "FrameBoxes":
        """The same frames, with only the boxes that (N,) `kept` marks."""
        starts = np.concatenate([[0], np.cumsum(kept)])[self.starts]
        return FrameBoxes(self.boxes[kept], self.scores[kept], starts)


class FrameTruth(NamedTuple):
    """The ground truth of many frames, end to end."""

    footprints: Floats  # (N, 8), from `geometry.footprints`
    starts: Ints  # (F + 1,)
    counted: Bools  # (F,)

    @classmethod
    def of(cls, frames: Sequence[ArrayLike | None]) -> "FrameTruth":
        """Join each frame's (N, 7) true boxes; None stands for a frame that does not count."""
        boxes = [as_boxes([] if frame is None else frame) for frame in frames]
        counted = np.array([frame is not None for frame in frames], dtype=np.bool_)
        return cls(footprints(np.concatenate([as_boxes([]), *boxes])), _starts(boxes), counted)

    def where(self, kept: Bools) -> "FrameTruth":
        """The same frames, with only the boxes that (N,) `kept` marks."""
        starts = np.concatenate([[0], np.cumsum(kept)])[self.starts]
        return FrameTruth(self.footprints[kept], starts, self.counted)


def _starts(parts: Sequence[Sized]) -> Ints:
    return np.cumsum([0, *map(len, parts)], dtype=np.int64)


class RankedDetections:
    """The detections of F frames, sorted once so that any ground truth can be scored against them.

    (F,) `groups` number the sequences, or whatever else is weighted or scored apart.
    """

    def __init__(self, found: FrameBoxes, groups: ArrayLike, ranking: Ranking) -> None:
        self.found, self._footprints, scores = found, footprints(found.boxes), found.scores
        self._frame_groups = np.asarray(groups, dtype=np.int64)

        self._ends_tie = np.ones(len(scores), dtype=np.bool_)
        if ranking is Ranking.GLOBAL:
            self._order = np.argsort(-scores)  # need not be stable, as equal scores enter together
            self._ends_tie[:-1] = np.diff(scores[self._order]) != 0
        else:
            self._order = np.arange(len(scores))
        self._groups = self._frame_groups[found.frames[self._order]].astype(np.int32)

    def average_precision(self, truth: FrameTruth, weights: _Counts) -> Floats:
        """(3, R) AP at IoU 0.3, 0.5 and 0.7, where group g counts `weights[g, r]` times in draw r.

        NaN for a draw with no true box.
        """
        outcomes = _match(self._footprints, self.found.starts, truth)[0][self._order]
        scored = np.bincount(self._groups[outcomes != UNSCORED], minlength=len(weights))
        areas = np.zeros((len(IOU_THRESHOLDS), weights.shape[1]))
        for k in range(len(areas)):
            hits = np.bincount(self._groups[(outcomes >> k) & 1 == 1], minlength=len(weights))
            counts = (np.stack([scored - hits, hits, hits]) @ weights).astype(np.int32)
            areas[k] = _integrate(outcomes, k, self._ends_tie, self._groups, weights, counts)
        truths = np.bincount(self._frame_groups, np.diff(truth.starts), len(weights)) @ weights
        return np.asarray(np.minimum(areas / np.where(truths > 0, truths, np.nan), 1.0))

    def ap_50_by_group(self, truth: FrameTruth, count: int) -> Floats:
        """(count,) each group's own AP at IoU 0.5; NaN for one with no true box."""
        outcomes = _match(self._footprints, self.found.starts, truth)[0][self._order]
        ranks = np.flatnonzero(outcomes != UNSCORED)
        ranks = ranks[np.argsort(self._groups[ranks], kind="stable")]
        ends = np.cumsum(np.bincount(self._groups[ranks], minlength=count))
        ties: Ints = np.cumsum(self._ends_tie) - self._ends_tie
        areas = np.empty(count)
        for group, own in enumerate(np.split(ranks, ends[:-1])):
            last = np.flatnonzero(np.diff(ties[own], append=-1))  # equal scores enter together
            hits = np.cumsum(outcomes[own] >> 1 & 1, dtype=np.int64)[last]
            envelope = np.maximum.accumulate((hits / (last + 1))[::-1])[::-1]
            areas[group] = envelope @ np.diff(hits, prepend=0)
        truths = np.bincount(self._frame_groups, np.diff(truth.starts), count)
        return np.asarray(areas / np.where(truths > 0, truths, np.nan))


def score_frames(
    detections: Sequence[tuple[ArrayLike, ArrayLike]],
    truths: Sequence[ArrayLike],
    ranking: Ranking | str = Ranking.GLOBAL,
) -> tuple[float, float, float]:
    """AP at IoU 0.3, 0.5 and 0.7 of frames' (N, 7) boxes and (N,) scores, with no ageing."""
    if len(detections) != len(truths):
        raise ValueError(f"{len(detections)} frames of detections but {len(truths)} of truth")
    truth = FrameTruth.of(truths)
    if not len(truth.footprints):
        raise InputError(f"none of the {len(truths)} frames has a true box, so there is no AP")
    ranked = RankedDetections(FrameBoxes.of(detections), np.zeros(len(truths)), Ranking(ranking))
    ap_30, ap_50, ap_70 = ranked.average_precision(truth, np.ones((1, 1), dtype=np.int32))[:, 0]
    return float(ap_30), float(ap_50), float(ap_70)


def match_frame(boxes: ArrayLike, truth: ArrayLike, iou: float = 0.5) -> tuple[Bools, Bools]:
    """Match (N, 7) boxes, best first, with (M, 7) true ones: which are right, and which found."""
    found, bit = footprints(boxes), 1 << IOU_THRESHOLDS.index(iou)
    outcomes, taken = _match(found, np.array([0, len(found)]), FrameTruth.of([truth]))
    return outcomes & bit > 0, taken & bit > 0


@jit
def _match(found: Floats, starts: Ints, true: FrameTruth) -> tuple[_Bits, _Bits]:
    """In descending score, each detection takes the free true box that it overlaps most."""
    truth, truth_starts, counted = true
    outcomes, taken = np.full(len(found), UNSCORED, np.uint8), np.zeros(len(truth), np.uint8)
    best, best_iou, scratch = np.empty(3, np.int64), np.empty(3), np.empty(POLYGON_SCRATCH_SHAPE)
    for frame in range(len(counted)):
        if not counted[frame]:
            continue
        for i in range(starts[frame], starts[frame + 1]):
            for k in range(3):
                best[k], best_iou[k] = 0, 0.0
            x, y, reach_x, reach_y = found[i, 0], found[i, 1], found[i, 6], found[i, 7]
            for j in range(truth_starts[frame], truth_starts[frame + 1]):
                # Nearly all pairs are far apart, and a call costs more than this test.
                if (abs(truth[j, 0] - x) < reach_x + truth[j, 6]) & (
                    abs(truth[j, 1] - y) < reach_y + truth[j, 7]
                ):
                    iou = footprint_iou(found, i, truth, j, scratch)
                    for k in range(3):
                        if iou > best_iou[k] and not taken[j] >> k & 1:
                            best[k], best_iou[k] = j, iou
            outcomes[i] = 0
            for k in range(3):
                if best_iou[k] >= IOU_THRESHOLDS[k] - 1e-12:  # exactly 0.5 must survive rounding
                    taken[best[k]] |= 1 << k
                    outcomes[i] |= 1 << k
    return outcomes, taken


@jit
def _integrate(
    outcomes: _Bits, bit: int, ends_tie: Bools, groups: _Counts, weights: _Counts, counts: _Counts
) -> Floats:
    """The precision envelope summed over hits, for every column of `weights`.

    It walks from the worst rank to the best, taking detections off `counts`: the misses, the
    hits, and the hits at the last reading. The envelope can rise only at a hit followed by a miss,
    so precision is read only there. The loops over columns compile to vector instructions.
    """
    misses, hits, hits_at_reading = counts[0], counts[1], counts[2]
    area, envelope, may_rise = np.zeros(len(hits)), np.zeros(len(hits)), True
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
    return area
