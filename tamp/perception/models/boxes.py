"""Anchors, and the way from the heads' output to final boxes: decoding, limits and NMS."""

from collections.abc import Sequence

import numpy as np
import torch

from tamp._arrays import Bools, Floats
from tamp._jit import jit
from tamp.data.benchmarks import Benchmark
from tamp.data.geometry import corners, move_boxes
from tamp.data.overlap import POLYGON_SCRATCH_SHAPE, clipped_area
from tamp.perception.models.config import ANCHOR_Z_M, NetworkConfig
from tamp.perception.models.stages import BOX_VALUES, Prediction

NMS_CANDIDATES = 1000
ScoredBoxes = tuple[Floats, Floats]  # boxes (N, 7) and scores (N,)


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


def suppress(
    found: Sequence[ScoredBoxes],
    receiver_from_sensor: Floats | None,
    nms_iou: float,
    benchmark: Benchmark,
) -> ScoredBoxes:
    """Pool the sensors' boxes, and keep those that pass the limits and overlap no better one.

    Poses (sensor, 4, 4), if given, move them to the receiver's frame. A moved box may tilt: it is
    tested and compared with its tilt, and made upright last. The best comes first.
    """
    boxes, scores = map(np.concatenate, zip(*found, strict=True))
    if receiver_from_sensor is None:
        points = corners(boxes)
    else:
        posed = [(own, pose) for (own, _), pose in zip(found, receiver_from_sensor, strict=True)]
        points = np.concatenate(
            [corners(own) @ pose[:3, :3].T + pose[:3, 3] for own, pose in posed]
        )
        boxes = np.concatenate([move_boxes(own, pose) for own, pose in posed])
    low, high = points.min(1), points.max(1)
    floor_m, ceiling_m = benchmark.box_z_range_m or (-np.inf, np.inf)
    plausible = (floor_m <= low[:, 2]) & (low[:, 2] < high[:, 2]) & (high[:, 2] <= ceiling_m)
    if benchmark.max_extent_m is not None:
        plausible &= ((high - low)[:, :2] <= benchmark.max_extent_m).all(1)
    ranked = np.argsort(-scores, kind="stable")
    best = ranked[plausible[ranked]][:NMS_CANDIDATES]
    bottoms = np.ascontiguousarray(points[best, :4, :2])
    kept = best[_parallelogram_nms(bottoms, nms_iou, np.empty(POLYGON_SCRATCH_SHAPE))]
    kept = kept[benchmark.within_xy(points[kept])]
    boxes = boxes[kept]
    boxes[:, 6] = (boxes[:, 6] + np.pi) % (2 * np.pi) - np.pi
    return boxes, scores[kept]


@jit
def _parallelogram_nms(ranked: Floats, threshold: float, scratch: Floats) -> Bools:
    """Which of the faces (N, 4, 2), best first, are kept."""
    kept = np.ones(len(ranked), np.bool_)
    u, v = ranked[:, 0] - ranked[:, 3], ranked[:, 1] - ranked[:, 0]
    centres = (ranked[:, 0] + ranked[:, 2]) / 2
    areas = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    for i in range(len(ranked)):
        if not kept[i] or areas[i] == 0:
            continue
        for j in range(i + 1, len(ranked)):
            if not kept[j]:
                continue
            # An affine map keeps ratios of areas, and this one makes face i the unit square.
            for k in range(4):
                x, y = ranked[j, k, 0] - centres[i, 0], ranked[j, k, 1] - centres[i, 1]
                scratch[0, k, 0] = (x * v[i, 1] - y * v[i, 0]) / areas[i]
                scratch[0, k, 1] = (y * u[i, 0] - x * u[i, 1]) / areas[i]
            shared = clipped_area(scratch, 0.5, 0.5)
            kept[j] = not shared > threshold * (1 + abs(areas[j] / areas[i]) - shared)
    return kept
