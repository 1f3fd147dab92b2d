"""Anchors, and the way from the heads' output to final boxes."""

import numpy as np
import torch

from tamp._arrays import Floats
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.perception.models.config import ANCHOR_Z_M, NetworkConfig
from tamp.perception.models.stages import BOX_VALUES, Prediction
from tamp.perception.models.suppression import ScoredBoxes as ScoredBoxes
from tamp.perception.models.suppression import suppress


def anchor_boxes(config: NetworkConfig) -> Floats:
    """(N, 7): x, y, z, l, w, h, yaw in metres and radians, in the order (y, x, anchor)."""
    rows, columns = config.cells
    low, high, pillar = config.range_m[:3], config.range_m[3:], config.pillar_m
    anchors = np.empty((rows, columns, len(config.anchor_yaws_rad), BOX_VALUES))
    anchors[..., 0] = np.linspace(low[0] + pillar[0], high[0] - pillar[0], columns)[:, None]
    anchors[..., 1] = np.linspace(low[1] + pillar[1], high[1] - pillar[1], rows)[:, None, None]
    anchors[..., 2] = ANCHOR_Z_M
    anchors[..., 3:6] = config.anchor_lwh_m
    anchors[..., 6] = config.anchor_yaws_rad
    return anchors.reshape(-1, BOX_VALUES)


def decode_boxes(deltas: Floats, anchors: Floats) -> Floats:
    """Boxes (N, 7) from their anchors and the box head's values, whose sizes go h, w, l."""
    boxes = anchors.copy()
    boxes[:, :2] += deltas[:, :2] * np.hypot(anchors[:, 3:4], anchors[:, 4:5])
    boxes[:, 2] += deltas[:, 2] * anchors[:, 5]
    boxes[:, 3:6] *= np.exp(deltas[:, 5:2:-1].clip(max=50))
    boxes[:, 6] += deltas[:, 6]
    return boxes


def encode_boxes(boxes: Floats, anchors: Floats) -> Floats:
    """The inverse of `decode_boxes`: what the box head should put out, (N, 7)."""
    deltas = boxes - anchors
    deltas[:, :2] /= np.hypot(anchors[:, 3:4], anchors[:, 4:5])
    deltas[:, 2] /= anchors[:, 5]
    deltas[:, 5:2:-1] = np.log(boxes[:, 3:6] / anchors[:, 3:6])
    return deltas


def candidate_boxes(
    prediction: Prediction, anchors: Floats, config: NetworkConfig
) -> list[ScoredBoxes]:
    """Decode the boxes above the score threshold. All maps leave the device at once."""
    scores = prediction.score_logits.detach().permute(0, 2, 3, 1).float().sigmoid()
    deltas = prediction.box_deltas.detach().permute(0, 2, 3, 1).unflatten(3, (-1, BOX_VALUES))
    above = (scores > config.score_threshold).nonzero(as_tuple=True)
    values = torch.cat([scores[above][:, None], deltas[above]], 1).cpu().double().numpy()
    map_index, *place = torch.stack(above).cpu().numpy()
    boxes = decode_boxes(values[:, 1:], anchors[np.ravel_multi_index(place, scores.shape[1:])])
    return [(boxes[map_index == i], values[map_index == i, 0]) for i in range(len(scores))]


def final_boxes(
    prediction: Prediction, anchors: Floats, config: NetworkConfig, benchmark: Benchmark = RCOOPER
) -> list[ScoredBoxes]:
    """Decode, filter and suppress each map on its own."""
    found = candidate_boxes(prediction, anchors, config)
    return [suppress([boxes], None, config.nms_iou, benchmark) for boxes in found]
