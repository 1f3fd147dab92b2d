"""From point clouds to detections, and from detections to AP against age and volume."""

from typing import TYPE_CHECKING

from tamp._lazy import lazy_exports

if TYPE_CHECKING:
    from tamp.perception.checkpoint import Checkpoint, load_checkpoint
    from tamp.perception.detector import Detector
    from tamp.perception.levels import Detections, Level, Precision, Receiver

__all__ = [
    "Checkpoint",
    "Detections",
    "Detector",
    "Level",
    "Precision",
    "Receiver",
    "load_checkpoint",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "checkpoint": ["Checkpoint", "load_checkpoint"],
        "detector": ["Detector"],
        "levels": ["Detections", "Level", "Precision", "Receiver"],
    },
)
