"""Detection with the reference network, one level at a time: what every engine must equal."""

from collections.abc import Sequence

import torch

from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.perception.levels import Detections, Level, Receiver
from tamp.perception.models.boxes import anchor_boxes, final_boxes
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.selection import first_sender, select_cells


@torch.inference_mode()
def detect_by_reference(
    network: Where2comm,
    frame: Pillars,
    levels: Sequence[Level],
    receiver: Receiver,
    benchmark: Benchmark = RCOOPER,
) -> list[Detections]:
    """Detect in one frame with nothing shared between levels but the encoding."""
    config, anchors = network.config, anchor_boxes(network.config)
    encoding = network.encode(frame)
    confidence = network.confidence(encoding.alone.score_logits)
    masks, thresholds = select_cells(confidence, levels, receiver, config)
    found = []
    for mask in masks:
        found += final_boxes(
            network.fuse(encoding.features, mask, [frame.clouds]), anchors, config, benchmark
        )
    sizes = masks.sum((2, 3)) * config.bytes_per_cell
    sizes[:, : first_sender(receiver)] = 0
    return [
        Detections(*boxes, level.threshold or reached, tuple(sent), mask)
        for boxes, level, reached, sent, mask in zip(
            found, levels, thresholds.tolist(), sizes.tolist(), masks.numpy(), strict=True
        )
    ]
