"""From the boxes above the score threshold to the final ones: the benchmark's limits, and NMS."""

from collections.abc import Sequence

import numpy as np

from tamp._arrays import Bools, Floats
from tamp._jit import jit
from tamp.data.benchmarks import Benchmark
from tamp.data.geometry import POLYGON_SCRATCH_SHAPE, clipped_area, corners, move_boxes, rotated_nms

NMS_CANDIDATES = 1000
ScoredBoxes = tuple[Floats, Floats]  # boxes (N, 7) and scores (N,)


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
    plausible = np.flatnonzero(_is_plausible(points, benchmark))
    best = plausible[np.argsort(-scores[plausible], kind="stable")[:NMS_CANDIDATES]]
    if receiver_from_sensor is None:
        kept = best[rotated_nms(boxes[best], scores[best], nms_iou)]
    else:
        bottoms = np.ascontiguousarray(points[best, :4, :2])
        kept = best[_parallelogram_nms(bottoms, nms_iou, np.empty(POLYGON_SCRATCH_SHAPE))]
    kept = kept[benchmark.within_xy(points[kept])]
    boxes = boxes[kept]
    boxes[:, 6] = (boxes[:, 6] + np.pi) % (2 * np.pi) - np.pi
    return boxes, scores[kept]


def _is_plausible(points: Floats, benchmark: Benchmark) -> Bools:
    low, high = points.min(1), points.max(1)
    plausible: Bools = high[:, 2] > low[:, 2]
    if benchmark.max_extent_m is not None:
        plausible &= ((high - low)[:, :2] <= benchmark.max_extent_m).all(1)
    if benchmark.box_z_range_m is not None:
        floor_m, ceiling_m = benchmark.box_z_range_m
        plausible &= (low[:, 2] >= floor_m) & (high[:, 2] <= ceiling_m)
    return plausible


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
