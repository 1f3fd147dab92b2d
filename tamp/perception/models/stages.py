"""The PointPillars stages that every method shares, from points to the heads' output.

Pillars are made on the host. The layers' attribute names are OpenCOOD's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from tamp._arrays import Ints
from tamp.perception.models.config import NORM_EPS, Block, NetworkConfig, Shrink

BOX_VALUES = 7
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
        cloud, pixels = self.pixels // area, self.pixels % area
        own, before = cloud == index, int((cloud < index).sum())
        points = own[self.pillar_of_point]
        features, pillar = self.features[points], self.pillar_of_point[points] - before
        return Pillars(features, pillar, self.point_counts[own], pixels[own], clouds=1)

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
    limit = config.max_pillars_in_training if training else config.max_pillars
    parts, pillars_before = [], 0
    for index, cloud in enumerate(clouds):
        points = np.array(cloud, np.float32)
        if not keep_intensity:
            points[:, 3] = 1
        points, pillar, pixels = _assign(points, config, limit)
        parts.append((points, pillar + pillars_before, pixels + index * math.prod(config.grid)))
        pillars_before += len(pixels)
    points, pillar, pixels = map(np.concatenate, zip(*parts, strict=True))
    counts, features = np.bincount(pillar), np.empty((len(points), POINT_FEATURES), np.float32)
    features[:, :4] = points
    _, row, column = np.unravel_index(pixels, (len(clouds), *config.grid))
    for axis, step in enumerate((column, row, np.zeros_like(row))):
        mean_m = np.bincount(pillar, points[:, axis]) / counts
        centre_m = config.range_m[axis] + (step + 0.5) * config.pillar_m[axis]
        features[:, 4 + axis] = points[:, axis] - mean_m[pillar]
        features[:, 7 + axis] = points[:, axis] - centre_m[pillar]
    tensor = torch.from_numpy
    return Pillars(tensor(features), tensor(pillar), tensor(counts), tensor(pixels), len(clouds))


def _assign(points: Cloud, config: NetworkConfig, max_pillars: int) -> tuple[Cloud, Ints, Ints]:
    """The points that get a slot, the pillar of each, and each pillar's flat place in (y, x)."""
    low_m, high_m = np.array(config.range_m, np.float32).reshape(2, 3, 1)
    xyz_m, (rows, columns) = points[:, :3].T.copy(), config.grid
    inside = ((low_m < xyz_m) & (xyz_m < high_m)).all(0)  # NaN fails these comparisons too
    used = np.flatnonzero(inside & np.isfinite(points[:, 3]))
    # In float32, as in training: a point on a pillar's edge must fall on the same side.
    steps = (xyz_m.take(used, 1) - low_m) / np.array(config.pillar_m, np.float32)[:, None]
    column, row, layer = steps.astype(np.int64)
    on_grid = (column < columns) & (row < rows) & (layer < 1)
    used, pixels = used[on_grid], (row * columns + column)[on_grid]
    # Pillars are numbered as they first appear, and their slots fill in the points' order.
    index, first_at = np.arange(len(used)), np.full(rows * columns, len(used))
    np.minimum.at(first_at, pixels, index)
    opens_pillar = first_at[pixels] == index
    pillar = opens_pillar.cumsum()[first_at[pixels]] - 1
    counts, sorted_index = np.bincount(pillar), np.empty_like(index)
    sorted_index[pillar.argsort(kind="stable")] = index
    slot = sorted_index - (counts.cumsum() - counts)[pillar]
    kept = (pillar < max_pillars) & (slot < config.max_points_per_pillar)
    return points.take(used[kept], 0), pillar[kept], pixels[opens_pillar][:max_pillars]


@dataclass(frozen=True)
class Prediction:
    """The output of the heads."""

    score_logits: Tensor  # (map, anchor, y, x)
    box_deltas: Tensor  # (map, anchor x 7, y, x)


class PillarNet(nn.Module):
    """Linear, batch norm, ReLU, then the maximum over a pillar's slots.

    An empty slot is zero before the linear layer, yet counts in the batch statistics and in the
    maximum. All empty slots are alike, so they are accounted for and never stored.
    """

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.slots = config.max_points_per_pillar
        self.linear = nn.Linear(POINT_FEATURES, config.pillar_width, bias=False)
        self.norm = nn.BatchNorm1d(config.pillar_width, eps=NORM_EPS)

    def forward(self, pillars: Pillars) -> Tensor:
        """One float32 vector a pillar: (pillar, channel)."""
        # Coordinates of up to 200 m would lose decimetres in half precision.
        with torch.autocast(pillars.features.device.type, enabled=False):
            mean, variance = self._statistics(pillars)
            scale = self.norm.weight * torch.rsqrt(variance + NORM_EPS)
            of_empty_slot = self.norm.bias - mean * scale
            weight = self.linear.weight * scale[:, None]
            of_points = nn.functional.linear(pillars.features, weight, of_empty_slot)
            # Starting the maximum at zero or above is the ReLU.
            floor = (pillars.point_counts < self.slots)[:, None] * of_empty_slot.relu()
            target = pillars.pillar_of_point[:, None].expand_as(of_points)
            return floor.scatter_reduce(0, target, of_points, "amax")

    def _statistics(self, pillars: Pillars) -> tuple[Tensor, Tensor]:
        running_mean, running_variance, batches = self.norm.buffers()
        slots = len(pillars.pixels) * self.slots
        if not self.norm.training or slots < 2:
            return running_mean, running_variance
        # The layer is linear, so its statistics follow from the moments of its ten inputs.
        inputs, weight = pillars.features, self.linear.weight
        input_mean = inputs.sum(0) / slots
        covariance = inputs.T @ inputs / slots - torch.outer(input_mean, input_mean)
        mean = weight @ input_mean
        variance = ((weight @ covariance) * weight).sum(1).clamp(min=0)
        with torch.no_grad():
            batches += 1
            momentum = self.norm.momentum or 1 / int(batches)
            running_mean.lerp_(mean, momentum)
            running_variance.lerp_(variance * slots / (slots - 1), momentum)
        return mean, variance


class PointPillars(nn.Module):
    """The shared tensors and stages, on maps of shape (map, channel, y, x)."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.config = config
        self.pillar_vfe = nn.ModuleDict({"pfn_layers": nn.ModuleList([PillarNet(config)])})
        widths = [config.pillar_width, *(block.width for block in config.blocks)]
        self.backbone = nn.ModuleDict(
            {
                "blocks": nn.ModuleList(map(_block, widths, config.blocks)),
                "deblocks": nn.ModuleList(map(_upsampler, config.blocks)),
            }
        )
        widths = [config.upsampled_width, *(shrink.width for shrink in config.shrinks)]
        shrinks = nn.ModuleList(map(_shrink, widths, config.shrinks))
        self.shrink_conv = nn.ModuleDict({"layers": shrinks})
        self.fusion_net = self._build_fusion_net()
        anchors = len(config.anchor_yaws_rad)
        self.cls_head = nn.Conv2d(config.head_width, anchors, 1)
        self.reg_head = nn.Conv2d(config.head_width, anchors * BOX_VALUES, 1)

    def _build_fusion_net(self) -> nn.Module:
        """A method with tensors of its own overrides this."""
        return nn.Identity()

    @property
    def pillar_net(self) -> nn.Module:
        """The layer from points to pillar vectors."""
        return self.get_submodule("pillar_vfe.pfn_layers.0")

    @property
    def blocks(self) -> list[nn.Module]:
        """The blocks of the backbone."""
        return list(self.backbone["blocks"].children())

    @property
    def upsamplers(self) -> list[nn.Module]:
        """The transposed convolution after each block."""
        return list(self.backbone["deblocks"].children())

    @property
    def shrinks(self) -> list[nn.Module]:
        """The pairs of convolutions before the heads."""
        return [pair.get_submodule("double_conv") for pair in self.shrink_conv["layers"].children()]

    def scales(self, pillars: Pillars) -> list[Tensor]:
        """Run each cloud through the backbone alone.

        Args:
            pillars: Of one cloud or several.

        Returns:
            Each block's output: (cloud, channel, y, x).
        """
        vectors = self.pillar_net(pillars)
        rows, columns = self.config.grid
        canvas = vectors.new_zeros(pillars.clouds * rows * columns, vectors.shape[1])
        canvas[pillars.pixels] = vectors
        maps = canvas.view(pillars.clouds, rows, columns, -1).permute(0, 3, 1, 2)
        return self._scales_from(self.blocks[0](maps))

    def _scales_from(self, first: Tensor) -> list[Tensor]:
        scales = [first]
        for block in self.blocks[1:]:
            scales.append(block(scales[-1]))
        return scales

    def neck(self, scales: Sequence[Tensor]) -> Tensor:
        """Upsample, concatenate and shrink.

        Args:
            scales: One (map, channel, y, x) a block.

        Returns:
            What the heads read: (map, channel, y, x).
        """
        maps = torch.cat([up(scale) for up, scale in zip(self.upsamplers, scales, strict=True)], 1)
        for shrink in self.shrinks:
            maps = shrink(maps)
        return maps

    def fuse_pixels(self, maps: Tensor, fuse: Callable[[Tensor], Tensor]) -> Tensor:
        """Fuse one frame's maps, each pixel on its own.

        Args:
            maps: (sensor, channel, y, x), the receiver's first.
            fuse: From vectors (sensor, ..., channel) to (..., channel).

        Returns:
            (1, channel, y, x).
        """
        return fuse(maps.permute(0, 2, 3, 1))[None].permute(0, 3, 1, 2)

    def heads(self, maps: Tensor) -> Prediction:
        """Score and place every anchor.

        Args:
            maps: (map, channel, y, x).

        Returns:
            `score_logits` (map, anchor, y, x) and `box_deltas` (map, anchor x 7, y, x).
        """
        return Prediction(self.cls_head(maps), self.reg_head(maps))

    def dense(self, maps: Tensor) -> Tensor:
        """Change nothing. Methods written for tamp 0.1 call this before a fusion of their own.

        Args:
            maps: (map, channel, y, x).

        Returns:
            The same tensor.
        """
        return maps


def _norm_and_relu(width: int) -> list[nn.Module]:
    return [nn.BatchNorm2d(width, eps=NORM_EPS), nn.ReLU(inplace=True)]


def _block(input_width: int, block: Block) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Identity()]  # checkpoints number the first convolution 1
    for width, stride in [(input_width, block.stride), *[(block.width, 1)] * block.repeats]:
        layers.append(nn.Conv2d(width, block.width, 3, stride, padding=1, bias=False))
        layers += _norm_and_relu(block.width)
    return nn.Sequential(*layers)


def _upsampler(block: Block) -> nn.Sequential:
    stride = block.upsample_stride
    transposed = nn.ConvTranspose2d(block.width, block.upsample_width, stride, stride, bias=False)
    return nn.Sequential(transposed, *_norm_and_relu(block.upsample_width))


def _shrink(input_width: int, shrink: Shrink) -> nn.ModuleDict:
    pair = nn.Sequential(
        nn.Conv2d(input_width, shrink.width, shrink.kernel, shrink.stride, shrink.padding),
        nn.ReLU(inplace=True),
        nn.Conv2d(shrink.width, shrink.width, 3, padding=1),
        nn.ReLU(inplace=True),
    )
    return nn.ModuleDict({"double_conv": pair})
