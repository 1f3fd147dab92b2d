"""The bird's-eye overlap of boxes, compiled."""

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._jit import jit
from tamp.data.geometry import footprints

# Clipping a quadrilateral four times leaves 8 vertices at most, but rounding can add some.
# No clip can add more than half again, so 32 is beyond reach.
POLYGON_SCRATCH_SHAPE = (2, 32, 2)


def bev_iou(a: ArrayLike, b: ArrayLike) -> Floats:
    """The (N, M) bird's-eye IoU of (N, 7) and (M, 7) boxes; 0 for a box with no finite area."""
    first, second = footprints(a), footprints(b)
    overlaps = np.empty((len(first), len(second)))
    _fill_overlaps(first, second, np.empty(POLYGON_SCRATCH_SHAPE), overlaps)
    return overlaps


@jit
def footprint_iou(a: Floats, i: int, b: Floats, j: int, scratch: Floats) -> float:
    """The IoU of `footprints` a[i] and b[j], in compiled loops. See `POLYGON_SCRATCH_SHAPE`."""
    dx, dy = b[j, 0] - a[i, 0], b[j, 1] - a[i, 1]
    if not (abs(dx) < a[i, 6] + b[j, 6] and abs(dy) < a[i, 7] + b[j, 7]):
        return 0.0
    area_a, area_b = 4 * a[i, 2] * a[i, 3], 4 * b[j, 2] * b[j, 3]
    if not (0 < area_a < np.inf and 0 < area_b < np.inf):
        return 0.0

    # In a's own frame the clipping lines are axis-aligned, so parallel edges need no special case.
    x, y = dx * a[i, 4] + dy * a[i, 5], dy * a[i, 4] - dx * a[i, 5]
    cos = b[j, 4] * a[i, 4] + b[j, 5] * a[i, 5]
    sin = b[j, 5] * a[i, 4] - b[j, 4] * a[i, 5]
    for k in range(4):
        along = b[j, 2] if k < 2 else -b[j, 2]
        across = b[j, 3] if 0 < k < 3 else -b[j, 3]
        scratch[0, k, 0] = x + along * cos - across * sin
        scratch[0, k, 1] = y + along * sin + across * cos
    shared = min(clipped_area(scratch, a[i, 2], a[i, 3]), min(area_a, area_b))
    return float(shared / (area_a + (area_b - shared)))


@jit
def clipped_area(scratch: Floats, half_x: float, half_y: float) -> float:
    """Clip a convex quadrilateral to a rectangle around the origin, for compiled loops."""
    count = 4
    for side in range(4):
        # Keep what has x <= limit, and turn it a quarter so that the next side comes to lie there.
        source, target, limit = side & 1, 1 - (side & 1), half_y if side & 1 else half_x
        x0, y0 = scratch[source, count - 1, 0], scratch[source, count - 1, 1]
        kept = 0
        for k in range(count):
            x1, y1 = scratch[source, k, 0], scratch[source, k, 1]
            if (x0 <= limit) != (x1 <= limit):
                scratch[target, kept, 0] = y0 + (y1 - y0) * (limit - x0) / (x1 - x0)
                scratch[target, kept, 1] = -limit
                kept += 1
            if x1 <= limit:
                scratch[target, kept, 0], scratch[target, kept, 1] = y1, -x1
                kept += 1
            x0, y0 = x1, y1
        count = kept
        if count < 3:
            return 0.0

    doubled = 0.0
    x0, y0 = scratch[0, count - 1, 0], scratch[0, count - 1, 1]
    for k in range(count):
        x1, y1 = scratch[0, k, 0], scratch[0, k, 1]
        doubled += x0 * y1 - x1 * y0
        x0, y0 = x1, y1
    return float(abs(doubled) / 2)


@jit
def _fill_overlaps(a: Floats, b: Floats, scratch: Floats, overlaps: Floats) -> None:
    for i in range(len(a)):
        for j in range(len(b)):
            overlaps[i, j] = footprint_iou(a, i, b, j, scratch)
