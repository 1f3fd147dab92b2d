"""The one shortcut of `--fast`, and its audit against exact frames.

The shortcut guesses the cells in which fusion could put a box, and skips the others. Cells that
are evaluated keep their exact values, so one exact frame also tells what the guess would lose.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from tamp._errors import warn
from tamp.perception.engines.base import SKIPPED_LOGIT, Decode
from tamp.perception.levels import Audit, Level
from tamp.perception.models.boxes import ScoredBoxes
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.stages import Prediction

WORTHWHILE_MACS = 10**9  # in one dense 3x3 layer at the heads' size; RCooper's has 2.4 x 10^10
_ROAD_SHARE = 0.125  # of the score threshold: a higher median is not taken for empty road
_NEAR_MISS_SHARE = 0.5  # of the score threshold: a skipped cell above it widens the guess
_WIDEST_MARGIN = 5
_TOLERATED_LOSS = 0.001  # of the boxes checked at one level; AP moves by about as much
_FIRST_GAP, _LONGEST_GAP = 8, 50  # frames from one audit to the next


def is_worthwhile(config: NetworkConfig) -> bool:
    """Whether guessing would save real time. A small network is better left exact."""
    layer_macs = math.prod(config.cells) * 9 * config.head_width**2
    return config.multi_scale and layer_macs >= WORTHWHILE_MACS


class Shortcut:
    """How wide the guess is, which frames are audited, and what the audits found."""

    def __init__(self, config: NetworkConfig) -> None:
        self.audit, self.dropped = Audit(), False
        self._threshold, self._margin = config.score_threshold, 0
        self._gap, self._frames_to_go = _FIRST_GAP, 0
        # By the number of sensors and the level, since each has a table row of its own.
        self._boxes: Counter[tuple[int, Level]] = Counter()
        self._lost: Counter[tuple[int, Level]] = Counter()

    def cells(self, score_logits: Tensor) -> Tensor:
        """The cells (y, x) that stand out from empty road in logits (sensor, anchor, y, x).

        Each step of the margin halves how far a cell, or its neighbour, must stand out.
        """
        best = score_logits.amax((0, 1)).sigmoid()
        share = 0.5**self._margin
        # Faint views can add up to a box, so anything that stands out from empty road counts.
        road = best.median().clamp(max=_ROAD_SHARE * self._threshold)
        # And a mask can move a box's peak by a cell.
        beside = nn.functional.max_pool2d(best[None], 3, stride=1, padding=1)[0]
        return (best > (1 + share) * road) | (beside > share * self._threshold)

    def next_frame(self, sensors: int, levels: Sequence[Level]) -> bool:
        """Count a frame, and tell whether to audit it."""
        self._frames_to_go -= 1
        return self._frames_to_go <= 0 or not {(sensors, at) for at in levels} <= {*self._boxes}

    def decode_and_audit(
        self, alone: Tensor, levels: Sequence[Level], exact: Iterable[Prediction], decode: Decode
    ) -> list[ScoredBoxes]:
        """Each level's exact boxes. The guess is made from the logits of the sensors `alone`."""
        skipped, found, guessed, peaks = ~self.cells(alone), [], [], []
        for prediction in exact:
            found += decode(prediction)
            logits = prediction.score_logits.masked_fill(skipped, SKIPPED_LOGIT)
            guessed += decode(replace(prediction, score_logits=logits))
            peaks.append(prediction.score_logits.amax((0, 1)))
        for level, (boxes, _), (kept, _) in zip(levels, found, guessed, strict=True):
            lost = set(map(tuple, boxes[:, :2])) - set(map(tuple, kept[:, :2]))
            self._boxes[len(alone), level] += len(boxes)
            self._lost[len(alone), level] += len(lost)
        failed = any(self._lost[key] > _TOLERATED_LOSS * n for key, n in self._boxes.items())
        self.audit = Audit(self.audit.frames + 1, self._boxes.total(), self._lost.total(), failed)
        if failed:
            self.dropped = True
            warn(
                f"--fast would lose {self.audit.lost} of the {self.audit.boxes} boxes in the "
                f"{self.audit.frames} frame(s) checked exactly, so its shortcut is dropped"
            )
        else:
            self._widen(alone, torch.stack(peaks).amax(0).sigmoid())
        return found

    def _widen(self, alone: Tensor, best_scores: Tensor) -> None:
        """Cover the cells (y, x) that nearly held a box, and set when the next audit is due."""
        near, before = best_scores > _NEAR_MISS_SHARE * self._threshold, self._margin
        while (missed := (near & ~self.cells(alone)).any()) and self._margin < _WIDEST_MARGIN:
            self._margin += 1
        if self._margin > before:
            warn(
                "--fast came close to losing a box in a frame checked exactly, so it skips fewer "
                f"cells from here on (step {self._margin} of {_WIDEST_MARGIN})"
            )
        if missed or self._margin > before:  # no trust until a frame passes unchanged
            self._gap, self._frames_to_go = _FIRST_GAP, 0
        else:
            self._gap, self._frames_to_go = min(2 * self._gap, _LONGEST_GAP), self._gap
