"""How far two sets of detections of the same frames are apart, and whether that is near enough."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from tamp._arrays import Floats
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.levels import Detections, Level
from tamp.perception.models.boxes import ScoredBoxes

BOX_TOLERANCE_M = 0.01
YAW_TOLERANCE_RAD = 0.005  # a centimetre at a car's bumper
SCORE_TOLERANCE = 0.001
MATCHED_SHARE = 0.995
AP_TOLERANCE = 0.002
ROUGH_AP_TOLERANCE = 0.005  # with --fast, TF32 or half precision
VOLUME_TOLERANCE = 0.001
QUANTISED_VOLUME_TOLERANCE = 0.01


@dataclass(frozen=True)
class Side:
    """One way of running a checkpoint, and what it found."""

    name: str
    found: Sequence[Sequence[Detections]]  # by threshold, then by frame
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
    errors: tuple[str, ...] = ()  # each engine that raised, and what it said
    quantised: bool = False  # by a codec: boxes come from the reference's messages, bytes from own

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
        failures = list(self.errors)
        if not any(row.boxes or row.reference_boxes for row in self.thresholds):
            failures.append("neither side found a box, so nothing was compared")
        elif self.exact and self.matched_share < MATCHED_SHARE:
            failures.append(f"{self.matched_share:.2%} of boxes agree; {MATCHED_SHARE:.1%} must")
        ap_limit = AP_TOLERANCE if self.exact and not self.fast else ROUGH_AP_TOLERANCE
        volume_limit = QUANTISED_VOLUME_TOLERANCE if self.quantised else VOLUME_TOLERANCE
        for row in self.thresholds:
            place = f"threshold {row.threshold:g}"
            if row.ap_difference > ap_limit:
                failures.append(f"{place}: AP differs by {row.ap_difference:.4f}, over {ap_limit}")
            gap_bytes = abs(row.volume_bytes - row.reference_volume_bytes)
            if self.exact and gap_bytes > volume_limit * row.reference_volume_bytes:
                failures.append(f"{place}: volume differs by more than {volume_limit:.1%}")
        failures += [f"{each.subject}: {fault}" for each in self.others for fault in each.failures]
        return tuple(failures)

    def to_dict(self) -> dict[str, object]:
        """Give the result as `--json` prints it.

        Returns:
            The fields, with `agrees`, `failures` and `matched_share`.
        """
        verdict = {"agrees": not self.failures, "failures": self.failures}
        others = {"others": [other.to_dict() for other in self.others]}
        return {**verdict, "matched_share": self.matched_share, **asdict(self), **others}


def matched_boxes(first: ScoredBoxes, second: ScoredBoxes) -> int:
    """Count the (N, 7) boxes with a counterpart on the other side, give or take a half turn."""
    gaps = np.abs(first[0][:, None] - second[0])
    close = (
        (gaps[..., :6] <= BOX_TOLERANCE_M).all(-1)
        & (np.abs(np.sin(gaps[..., 6])) <= YAW_TOLERANCE_RAD)
        & (np.abs(first[1][:, None] - second[1]) <= SCORE_TOLERANCE)
    )
    return int(min(close.any(0).sum(), close.any(1).sum()))


def agreement(
    level: Level, ours: Sequence[Detections], reference: Sequence[Detections], truths: list[Floats]
) -> Agreement:
    """Compare both sides' frames at one level, with each frame's (N, 7) ground truth."""
    scored = [[(found.boxes, found.scores) for found in side] for side in (ours, reference)]
    our_ap, reference_ap = (
        np.array([score_frames(side, truths, ranking=by) for by in ("global", "frame")])
        for side in scored
    )
    sent = [found.volume_bytes if found.sensor_bytes else np.nan for found in reference]
    return Agreement(
        threshold=level.threshold or 0.0,
        boxes=sum(len(found.scores) for found in ours),
        reference_boxes=sum(len(found.scores) for found in reference),
        matched_boxes=sum(map(matched_boxes, *scored)),
        volume_bytes=float(np.mean([found.volume_bytes for found in ours])),
        reference_volume_bytes=float(np.mean(sent)),
        ap_50=float(our_ap[0, 1]),
        reference_ap_50=float(reference_ap[0, 1]),
        ap_difference=float(np.abs(our_ap - reference_ap).max()),
    )
