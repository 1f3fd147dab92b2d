"""Detection with the plain network, one level at a time: what the tuned engine must equal."""

from collections.abc import Sequence

import torch

from tamp.perception.levels import Detections, Level, Receiver
from tamp.perception.models.boxes import anchor_boxes, final_boxes
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.selection import describe, select_cells


@torch.inference_mode()
def detect_plainly(
    network: Where2comm, frame: Pillars, levels: Sequence[Level], receiver: Receiver
) -> list[Detections]:
    """The frame's detections at each level."""
    config, anchors = network.config, anchor_boxes(network.config)
    encoding = network.encode(frame)
    confidence = network.confidence(encoding.alone.score_logits)
    masks, thresholds = select_cells(confidence, levels, receiver, config)
    found = []
    for mask in masks:
        found += final_boxes(network.fuse(encoding.features, mask, [frame.clouds]), anchors, config)
    return describe(found, levels, masks, thresholds, receiver, config)
