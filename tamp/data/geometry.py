"""Boxes: their corners, changes of frame and bird's-eye overlap.

A box is `x, y, z, l, w, h, yaw`: its centre and size in metres, with `l` along `yaw` (radians).
A tilted box adds `pitch, roll`, and its rotation is Rz(yaw) Ry(pitch) Rx(roll).
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._jit import jit
from tamp.data.poses import from_zyx_radians as from_zyx_radians
from tamp.data.poses import zyx_radians

_UNIT_CORNERS = 0.5 * np.array(
    [[x, y, z] for z in (-1, 1) for x, y in ((1, -1), (1, 1), (-1, 1), (-1, -1))]
)
# Clipping a quadrilateral four times leaves 8 vertices at most, but rounding can add some.
# No clip can add more than half again, so 32 is beyond reach.
POLYGON_SCRATCH_SHAPE = (2, 32, 2)


def as_boxes(boxes: ArrayLike) -> Floats:
    """One box, a list of boxes or an empty list, as (N, 7) float64."""
    array = np.asarray(boxes, dtype=np.float64)
    if array.size and array.shape[-1] != 7:
        raise ValueError(f"boxes must have shape (N, 7), not {array.shape}")
    return array.reshape(-1, 7)


def corners(boxes: ArrayLike) -> Floats:
    """The (N, 8, 3) corners of (N, 7) boxes: bottom, then top, anticlockwise from front right."""
    boxes = as_boxes(boxes)
    local = boxes[:, None, 3:6] * _UNIT_CORNERS
    cos, sin = np.cos(boxes[:, 6:]), np.sin(boxes[:, 6:])
    along, across, up = local[..., 0], local[..., 1], local[..., 2]
    turned = np.stack([along * cos - across * sin, along * sin + across * cos, up], axis=-1)
    return np.asarray(turned + boxes[:, None, :3])


def move_boxes(boxes: Floats, target_from_source: Floats) -> Floats:
    """Move (N, 7) upright or (N, 9) tilted boxes by a (4, 4) transform, to (N, 7) upright ones.

    The centre moves exactly. Length, width and yaw are those of the moved edges seen from above,
    and the height is the vertical part of the moved upright edge.
    """
    tilted = _tilted(boxes)
    moved = np.empty((len(tilted), 7))
    moved[:, :3] = tilted[:, :3] @ target_from_source[:3, :3].T + target_from_source[:3, 3]
    # A copy, since numba compiles anew for each memory order, and for read-only arrays.
    _fill_upright(tilted, np.array(target_from_source, np.float64, order="C"), moved)
    return moved


def move_tilted(boxes: Floats, target_from_source: Floats) -> Floats:
    """Move (N, 7) upright or (N, 9) tilted boxes by a (4, 4) transform, to (N, 9) tilted ones."""
    moved = _tilted(boxes)
    pose = target_from_source @ from_zyx_radians(moved[:, [0, 1, 2, 6, 7, 8]])
    moved[:, :3], moved[:, 6:] = pose[:, :3, 3], zyx_radians(pose)
    return moved


def _tilted(boxes: Floats) -> Floats:
    boxes = np.atleast_2d(boxes)
    tilted = np.zeros((len(boxes), 9))
    tilted[:, : boxes.shape[1]] = boxes
    return tilted


@jit
def _fill_upright(boxes: Floats, pose: Floats, moved: Floats) -> None:
    """Fill in sizes and yaw. Compiled, since a replay moves boxes in every scored slot."""
    for n in range(len(boxes)):
        cy, cp, cr = math.cos(boxes[n, 6]), math.cos(boxes[n, 7]), math.cos(boxes[n, 8])
        sy, sp, sr = math.sin(boxes[n, 6]), math.sin(boxes[n, 7]), math.sin(boxes[n, 8])
        along = (cy * cp, sy * cp, -sp)
        across = (cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr)
        up = (cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr)
        along_x = along_y = across_x = across_y = up_z = 0.0
        for k in range(3):
            along_x, along_y = along_x + pose[0, k] * along[k], along_y + pose[1, k] * along[k]
            across_x += pose[0, k] * across[k]
            across_y += pose[1, k] * across[k]
            up_z += pose[2, k] * up[k]
        moved[n, 3] = boxes[n, 3] * math.hypot(along_x, along_y)
        moved[n, 4] = boxes[n, 4] * math.hypot(across_x, across_y)
        moved[n, 5] = boxes[n, 5] * abs(up_z)
        moved[n, 6] = math.atan2(along_y, along_x)


def bev_iou(a: ArrayLike, b: ArrayLike) -> Floats:
    """The (N, M) bird's-eye IoU of (N, 7) and (M, 7) boxes; 0 for a box with no finite area."""
    first, second = footprints(a), footprints(b)
    overlaps = np.empty((len(first), len(second)))
    _fill_overlaps(first, second, np.empty(POLYGON_SCRATCH_SHAPE), overlaps)
    return overlaps


def footprints(boxes: ArrayLike) -> Floats:
    """(N, 8) for `footprint_iou`: x, y, half l and w, cos and sin of yaw, half x and y extents."""
    boxes = as_boxes(boxes)
    with np.errstate(invalid="ignore", over="ignore"):
        length, width = np.abs(boxes[:, 3]) / 2, np.abs(boxes[:, 4]) / 2
        cos, sin = np.cos(boxes[:, 6]), np.sin(boxes[:, 6])
        extent_x = length * np.abs(cos) + width * np.abs(sin)
        extent_y = length * np.abs(sin) + width * np.abs(cos)
    return np.stack([boxes[:, 0], boxes[:, 1], length, width, cos, sin, extent_x, extent_y], axis=1)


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
