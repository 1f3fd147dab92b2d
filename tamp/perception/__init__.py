"""From point clouds to detections, and from detections to AP against age and volume."""

from typing import TYPE_CHECKING

from tamp._lazy import lazy_exports

if TYPE_CHECKING:
    from tamp.perception.aging import Labels
    from tamp.perception.ap import Ranking
    from tamp.perception.checkpoint import Checkpoint, load_checkpoint
    from tamp.perception.detector import Detector
    from tamp.perception.exporting import export_run
    from tamp.perception.inference import infer
    from tamp.perception.levels import Detections, Level, Precision, Receiver
    from tamp.perception.runs.folder import Run, SkippedFrame, open_run
    from tamp.perception.table import ApTable, ap_table, ap_table_from_boxes
    from tamp.perception.training import TrainingResult, train
    from tamp.perception.verification import Verification, verify
    from tamp.perception.weights import bundled_checkpoint
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "aging": ["Labels"],
            "ap": ["Ranking"],
            "checkpoint": ["Checkpoint", "load_checkpoint"],
            "detector": ["Detector"],
            "exporting": ["export_run"],
            "inference": ["infer"],
            "levels": ["Detections", "Level", "Precision", "Receiver"],
            "runs.folder": ["Run", "SkippedFrame", "open_run"],
            "table": ["ApTable", "ap_table", "ap_table_from_boxes"],
            "training": ["TrainingResult", "train"],
            "verification": ["Verification", "verify"],
            "weights": ["bundled_checkpoint"],
        },
    )

__all__ = [
    "ApTable",
    "Checkpoint",
    "Detections",
    "Detector",
    "Labels",
    "Level",
    "Precision",
    "Ranking",
    "Receiver",
    "Run",
    "SkippedFrame",
    "TrainingResult",
    "Verification",
    "ap_table",
    "ap_table_from_boxes",
    "bundled_checkpoint",
    "export_run",
    "infer",
    "load_checkpoint",
    "open_run",
    "train",
    "verify",
]
