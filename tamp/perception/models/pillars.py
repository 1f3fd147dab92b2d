"""Points to pillars, on the host."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._jit import jit
from tamp.perception.models.config import NetworkConfig

POINT_FEATURES = 10
Cloud = NDArray[np.float32]  # (point, 4): x, y, z in metres, and intensity


@dataclass(frozen=True)
class Pillars:
    """The pillars of several clouds. Only filled slots are stored."""

    features: Tensor  # (point, 10)
    pillar_of_point: Tensor  # (point,)
    point_counts: Tensor  # (pillar,)
    pixels: Tensor  # (pillar,): flat position in (cloud, y, x)
    clouds: int

    def to(self, device: torch.device) -> Self:
        """Copy to a device. From pinned memory, this does not block."""
        # Only CUDA orders a non-blocking copy with the freeing of its source.
        return self._map(lambda tensor: tensor.to(device, non_blocking=device.type == "cuda"))

    def pin_memory(self, gpu: torch.device | None = None) -> Self:
        """Copy to page-locked memory, for this device or the current one."""
        with torch.cuda.device(gpu):  # or a new thread would open a context on the first GPU
            return self._map(Tensor.pin_memory)

    def of_cloud(self, index: int, config: NetworkConfig) -> "Pillars":
        """The pillars of one of the clouds, which lie one after the other."""
        area = math.prod(config.grid)
        before, own = int((self.pixels // area < index).sum()), self.pixels // area == index
        points = own[self.pillar_of_point]
        return Pillars(
            self.features[points],
            self.pillar_of_point[points] - before,
            self.point_counts[own],
            self.pixels[own] - index * area,
            clouds=1,
        )

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        changed: dict[str, Any] = {name: change(tensor) for name, tensor in tensors.items()}
        return replace(self, **changed)


def make_pillars(
    clouds: Sequence[Cloud],
    config: NetworkConfig,
    *,
    keep_intensity: bool = False,
    training: bool = False,
) -> Pillars:
    """Group (N, 4) clouds into pillars on the CPU. Earlier points fill slots and limits first.

    Intensity is 1 unless it is kept; `training` chooses that pillar limit.
    """
    rows, columns = config.grid
    range_m = np.array(config.range_m, np.float32)
    pillar_m = np.array(config.pillar_m, np.float32)
    limit = config.max_pillars_in_training if training else config.max_pillars
    parts, pillars_before = [], 0
    for index, cloud in enumerate(clouds):
        points = np.array(cloud, np.float32, order="C")
        if not keep_intensity:
            points[:, 3] = 1
        kept, pillar_of_point, counts, pixels = _assign(
            points, range_m, pillar_m, rows, columns, config.max_points_per_pillar, limit
        )
        features = _features(points[kept], pillar_of_point, counts, pixels, config)
        parts.append(
            (features, pillar_of_point + pillars_before, counts, pixels + index * rows * columns)
        )
        pillars_before += len(pixels)
    joined = [torch.from_numpy(np.concatenate(arrays)) for arrays in zip(*parts, strict=True)]
    return Pillars(joined[0], joined[1], joined[2], joined[3], len(clouds))


@jit
def _assign(
    points: NDArray[np.float32],
    range_m: NDArray[np.float32],
    pillar_m: NDArray[np.float32],
    rows: int,
    columns: int,
    max_points: int,
    max_pillars: int,
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    pillar_at = np.full(rows * columns, -1, np.int32)
    kept = np.empty(len(points), np.int64)
    pillar_of_point = np.empty(len(points), np.int64)
    counts = np.zeros(len(points), np.int64)
    pixels = np.empty(len(points), np.int64)
    taken = pillars = 0
    for index in range(len(points)):
        inside = np.isfinite(points[index, 3])
        for axis in range(3):  # NaN fails these comparisons too
            inside = inside and range_m[axis] < points[index, axis] < range_m[axis + 3]
        if not inside:
            continue
        # In float32, as in training: a point on a pillar's edge must fall on the same side.
        column = int((points[index, 0] - range_m[0]) / pillar_m[0])
        row = int((points[index, 1] - range_m[1]) / pillar_m[1])
        layer = int((points[index, 2] - range_m[2]) / pillar_m[2])
        if column >= columns or row >= rows or layer >= 1:
            continue
        pixel = row * columns + column
        if pillar_at[pixel] < 0:
            if pillars == max_pillars:
                continue
            pillar_at[pixel] = pillars
            pixels[pillars] = pixel
            pillars += 1
        pillar = pillar_at[pixel]
        if counts[pillar] < max_points:
            counts[pillar] += 1
            kept[taken] = index
            pillar_of_point[taken] = pillar
            taken += 1
    return kept[:taken], pillar_of_point[:taken], counts[:pillars], pixels[:pillars]


def _features(
    points: NDArray[np.float32],
    pillar_of_point: NDArray[np.int64],
    counts: NDArray[np.int64],
    pixels: NDArray[np.int64],
    config: NetworkConfig,
) -> NDArray[np.float32]:
    features = np.empty((len(points), POINT_FEATURES), np.float32)
    features[:, :4] = points
    row, column = np.divmod(pixels, config.grid[1])
    for axis, step in enumerate((column, row, np.zeros_like(row))):
        mean_m = np.bincount(pillar_of_point, points[:, axis], len(counts)) / counts
        centre_m = config.range_m[axis] + (step + 0.5) * config.pillar_m[axis]
        features[:, 4 + axis] = points[:, axis] - mean_m[pillar_of_point]
        features[:, 7 + axis] = points[:, axis] - centre_m[pillar_of_point]
    return features
