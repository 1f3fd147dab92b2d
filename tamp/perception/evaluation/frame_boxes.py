"""Flat arrays of boxes, which `ap` now holds."""

from tamp.perception.evaluation.ap import FrameBoxes as FrameBoxes
from tamp.perception.evaluation.ap import FrameTruth as FrameTruth
