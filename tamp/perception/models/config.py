"""The sizes of a network, and what follows from them."""

import math
from dataclasses import dataclass

from tamp.data.benchmarks import RCOOPER, Benchmark

ANCHOR_Z_M = -1.0
NORM_EPS = 1e-3
FLOAT32_BYTES = 4


@dataclass(frozen=True)
class Block:
    """One block of the backbone, and the transposed convolution that upsamples its output."""

    stride: int
    repeats: int  # convolutions after the strided one
    width: int
    raise_stride: int  # these two names are stored; read the properties below
    raise_width: int

    @property
    def upsample_stride(self) -> int:
        """The stride, and the kernel, of the transposed convolution."""
        return self.raise_stride

    @property
    def upsample_width(self) -> int:
        """The channels that it puts out."""
        return self.raise_width


@dataclass(frozen=True)
class Shrink:
    """A strided convolution followed by a 3x3 one."""

    kernel: int
    stride: int
    padding: int
    width: int


@dataclass(frozen=True, kw_only=True)
class NetworkConfig:
    """Everything that decides what a set of weights detects. Map sizes are (y, x).

    The fields' names are stored in `run.json` and `training.json`.
    """

    range_m: tuple[float, ...]  # x, y, z minimum, then maximum
    pillar_m: tuple[float, ...]  # x, y, z
    max_points_per_pillar: int
    max_pillars: int
    max_pillars_in_training: int
    pillar_width: int
    blocks: tuple[Block, ...]
    shrinks: tuple[Shrink, ...]
    multi_scale: bool = False  # fused after each block, not after the shrink
    fully: bool = True  # no mask: every level sends everything
    smoothing_kernel: int | None = None
    smoothing_sigma: float = 1.0
    anchor_lwh_m: tuple[float, float, float]
    anchor_yaws_rad: tuple[float, ...]
    positive_iou: float
    negative_iou: float
    score_threshold: float
    nms_iou: float
    max_extent_m: float | None = RCOOPER.max_extent_m  # of an output box, along x and along y

    def pillars_along(self, axis: int) -> int:
        """The number of pillars along one axis."""
        return round((self.range_m[axis + 3] - self.range_m[axis]) / self.pillar_m[axis])

    def reach_m(self, benchmark: Benchmark) -> tuple[float, ...]:
        """The part of the range where points are used and boxes may be put out."""
        x_m, y_m = benchmark.output_limit_m
        floor_m, ceiling_m = benchmark.box_z_range_m or (-math.inf, math.inf)
        highest_m = x_m, y_m, min(ceiling_m, self.range_m[2] + self.pillar_m[2])
        lowest_m = map(max, self.range_m[:3], (-x_m, -y_m, floor_m))
        return (*lowest_m, *map(min, self.range_m[3:], highest_m))

    @property
    def grid(self) -> tuple[int, int]:
        """The size of the pillar map."""
        return self.pillars_along(1), self.pillars_along(0)

    @property
    def block_sizes(self) -> tuple[tuple[int, int], ...]:
        """The size of each block's output."""
        sizes = [self.grid]
        for block in self.blocks:
            sizes.append(convolved_size(sizes[-1], 3, block.stride, 1))
        return tuple(sizes[1:])

    @property
    def upsampled_sizes(self) -> tuple[tuple[int, int], ...]:
        """The size of each block's output once upsampled; all equal in a valid network."""
        return tuple(
            (rows * block.upsample_stride, columns * block.upsample_stride)
            for block, (rows, columns) in zip(self.blocks, self.block_sizes, strict=True)
        )

    @property
    def cells(self) -> tuple[int, int]:
        """The size of the score, box and confidence maps."""
        size = self.upsampled_sizes[0]
        for shrink in self.shrinks:
            size = convolved_size(size, shrink.kernel, shrink.stride, shrink.padding)
        return size

    @property
    def upsampled_width(self) -> int:
        """Channels of the concatenated blocks."""
        return sum(block.upsample_width for block in self.blocks)

    @property
    def head_width(self) -> int:
        """Channels that the score and box heads read."""
        return self.shrinks[-1].width if self.shrinks else self.upsampled_width

    @property
    def sent_shape(self) -> tuple[int, int, int]:
        """The (y, x, channel) of the feature map that a sensor can send."""
        if self.multi_scale:
            return *self.block_sizes[0], self.blocks[0].width
        return *self.cells, self.head_width

    @property
    def bytes_per_cell(self) -> int:
        """The float32 features that one selected cell carries."""
        return round(FLOAT32_BYTES * math.prod(self.sent_shape) / math.prod(self.cells))


def convolved_size(
    size: tuple[int, int], kernel: int, stride: int, padding: int
) -> tuple[int, int]:
    """The size of a convolution's output."""
    rows, columns = ((side + 2 * padding - kernel) // stride + 1 for side in size)
    return rows, columns
