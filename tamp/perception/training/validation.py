"""AP on held-out frames, by the detector and the scoring that `infer` and `table` use."""

from collections.abc import Sequence

from tamp._arrays import Floats
from tamp.data import Frame
from tamp.perception.detector import Detector
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.levels import Level
from tamp.perception.process_group import ProcessGroup

_Outcome = tuple[str, tuple[Floats, Floats], Floats]  # scenario, boxes and scores, truth


def validation_ap(
    detector: Detector, frames: Sequence[tuple[str, Frame]], group: ProcessGroup
) -> dict[str, dict[str, float]]:
    """Score held-out frames at age 0, with everything sent."""

    def detect_share() -> list[_Outcome]:
        share, outcomes = frames[group.rank :: group.size], []
        for scenario, frame in share:
            prepared = detector.prepare_frame(frame)
            [found] = detector.detect(prepared, [Level(threshold=0)])
            outcomes.append((scenario, (found.boxes, found.scores), frame.load_truth().boxes))
        return outcomes

    outcomes = [outcome for share in group.gather(detect_share) for outcome in share]
    results = {}
    for name in sorted({scenario for scenario, _, truth in outcomes if len(truth)}):
        _, detections, truths = zip(*(each for each in outcomes if each[0] == name), strict=True)
        scores = score_frames(detections, truths)
        results[name] = dict(zip(("ap_30", "ap_50", "ap_70"), scores, strict=True))
    return results
