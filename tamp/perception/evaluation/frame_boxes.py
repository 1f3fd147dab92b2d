"""The boxes of many frames in flat arrays, as compiled loops take them."""

from collections.abc import Sequence, Sized
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp.data.geometry import as_boxes, footprints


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
