"""How far two sets of detections of the same frames are apart, and whether that is near enough."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from tamp._arrays import Floats
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.models.boxes import ScoredBoxes

BOX_TOLERANCE_M = 0.01
YAW_TOLERANCE_RAD = 0.005  # a centimetre at a car's bumper
SCORE_TOLERANCE = 0.001
MATCHED_SHARE = 0.995
AP_TOLERANCE = 0.002
ROUGH_AP_TOLERANCE = 0.005  # with --fast, TF32 or half precision
VOLUME_TOLERANCE = 0.001


@dataclass(frozen=True)
class Outputs:
    """What one side found at one threshold, frame by frame."""

    found: list[ScoredBoxes]
    volumes_bytes: list[int]


@dataclass(frozen=True)
class Side:
    """One way of running a checkpoint, and what it found."""

    name: str
    outputs: list[Outputs]  # by threshold
    frame_s: float  # in the network and NMS, at all thresholds
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Agreement:
    """Both sides at one threshold. Volumes are means per frame."""

    threshold: float
    boxes: int
    reference_boxes: int
    matched_boxes: int
    volume_bytes: float
    reference_volume_bytes: float
    ap_50: float
    reference_ap_50: float
    ap_difference: float  # the largest over IoU 0.3, 0.5, 0.7 and both rankings


@dataclass(frozen=True)
class Verification:
    """The result of `verify`. Times cover the network and NMS at all thresholds."""

    subject: str
    reference: str
    frames: int
    synthetic: bool
    exact: bool  # False with TF32 or half precision: only AP is judged, within 0.005
    thresholds: tuple[Agreement, ...]
    frame_s: float
    reference_frame_s: float
    fast: bool = False  # boxes may be missing, as long as AP stays within 0.005
    others: tuple["Verification", ...] = ()  # the other engines, against the same reference
    notes: tuple[str, ...] = ()  # what was not compared; each was also issued as a warning

    @property
    def matched_share(self) -> float:
        """Boxes that agree, out of those on whichever side has more, or with `fast` on tamp's."""
        boxes = sum(
            max(row.boxes, row.reference_boxes * (not self.fast)) for row in self.thresholds
        )
        return sum(row.matched_boxes for row in self.thresholds) / max(boxes, 1)

    @property
    def failures(self) -> tuple[str, ...]:
        """Each limit that was exceeded, in words. Empty if every engine agrees."""
        failures = []
        if not any(row.boxes or row.reference_boxes for row in self.thresholds):
            failures.append("neither side found a box, so nothing was compared")
        elif self.exact and self.matched_share < MATCHED_SHARE:
            failures.append(f"{self.matched_share:.2%} of boxes agree; {MATCHED_SHARE:.1%} must")
        ap_limit = AP_TOLERANCE if self.exact and not self.fast else ROUGH_AP_TOLERANCE
        for row in self.thresholds:
            place = f"threshold {row.threshold:g}"
            if row.ap_difference > ap_limit:
                failures.append(f"{place}: AP differs by {row.ap_difference:.4f}, over {ap_limit}")
            gap_bytes = abs(row.volume_bytes - row.reference_volume_bytes)
            if self.exact and gap_bytes > VOLUME_TOLERANCE * row.reference_volume_bytes:
                failures.append(f"{place}: volume differs by more than {VOLUME_TOLERANCE:.1%}")
        failures += [f"{one.subject}: {fault}" for one in self.others for fault in one.failures]
        return tuple(failures)

    def to_dict(self) -> dict[str, object]:
        """Give the result as `--json` prints it.

        Returns:
            The fields, with `agrees`, `failures` and `matched_share`.
        """
        verdict = {"agrees": not self.failures, "failures": self.failures}
        others = {"others": [one.to_dict() for one in self.others]}
        return {**verdict, "matched_share": self.matched_share, **asdict(self), **others}


def matched_boxes(first: ScoredBoxes, second: ScoredBoxes) -> int:
    """Count the boxes that have a counterpart. A half turn is no difference.

    Args:
        first: (N, 7) boxes in metres and radians, and their (N,) scores.
        second: The other side's, in the same frame.

    Returns:
        The lesser of the two sides' numbers of boxes with a counterpart within the tolerances.
    """
    gaps = np.abs(first[0][:, None] - second[0])
    close = (
        (gaps[..., :6] <= BOX_TOLERANCE_M).all(-1)
        & (np.abs(np.sin(gaps[..., 6])) <= YAW_TOLERANCE_RAD)
        & (np.abs(first[1][:, None] - second[1]) <= SCORE_TOLERANCE)
    )
    return int(min(close.any(0).sum(), close.any(1).sum()))


def agreement(
    threshold: float, ours: Outputs, reference: Outputs, truths: Sequence[Floats]
) -> Agreement:
    """Compare both sides at one threshold.

    Args:
        threshold: The confidence above which cells were sent.
        ours: What tamp found.
        reference: What the other side found in the same frames.
        truths: (N, 7) true boxes for each frame, in the receiver's frame.

    Returns:
        Counts of boxes, mean volumes and AP of both.
    """
    our_ap, reference_ap = (
        np.array([score_frames(side.found, truths, ranking=by) for by in ("global", "frame")])
        for side in (ours, reference)
    )
    return Agreement(
        threshold=threshold,
        boxes=sum(len(scores) for _, scores in ours.found),
        reference_boxes=sum(len(scores) for _, scores in reference.found),
        matched_boxes=sum(map(matched_boxes, ours.found, reference.found)),
        volume_bytes=float(np.mean(ours.volumes_bytes)),
        reference_volume_bytes=float(np.mean(reference.volumes_bytes)),
        ap_50=float(our_ap[0, 1]),
        reference_ap_50=float(reference_ap[0, 1]),
        ap_difference=float(np.abs(our_ap - reference_ap).max()),
    )
