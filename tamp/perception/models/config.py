"""The sizes of a Where2comm network, and what follows from them."""

import math
from dataclasses import dataclass

OUTPUT_LIMIT_M = 200.0  # a box with a corner further out in x or y is dropped
BOX_Z_RANGE_M = (-8.0, 1.0)
ANCHOR_Z_M = -1.0
NMS_CANDIDATES = 1000
NORM_EPS = 1e-3
_FLOAT32_BYTES = 4


@dataclass(frozen=True)
class Block:
    """One stage of the backbone, and the transposed convolution that raises its output."""

    stride: int
    repeats: int  # convolutions after the strided one
    width: int
    raise_stride: int
    raise_width: int


@dataclass(frozen=True)
class Shrink:
    """A strided convolution followed by a 3x3 one."""

    kernel: int
    stride: int
    padding: int
    width: int


@dataclass(frozen=True)
class NetworkConfig:
    """Everything that decides what a set of weights detects. Map sizes are (y, x)."""

    range_m: tuple[float, ...]  # x, y, z minimum, then maximum
    pillar_m: tuple[float, ...]  # x, y, z
    max_points_per_pillar: int
    max_pillars: int
    max_pillars_in_training: int
    pillar_width: int
    blocks: tuple[Block, ...]
    shrinks: tuple[Shrink, ...]
    multi_scale: bool
    fully: bool  # no mask: every level sends everything
    smoothing_kernel: int | None
    smoothing_sigma: float
    anchor_lwh_m: tuple[float, float, float]
    anchor_yaws_rad: tuple[float, ...]
    positive_iou: float
    negative_iou: float
    score_threshold: float
    nms_iou: float
    max_extent_m: float = 6.0  # of an output box, along x and along y

    def pillars_along(self, axis: int) -> int:
        """The number of pillars along x (0), y (1) or z (2)."""
        return round((self.range_m[axis + 3] - self.range_m[axis]) / self.pillar_m[axis])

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
        """The size of each block's output once raised; all equal in a valid network."""
        return tuple(
            (rows * block.raise_stride, columns * block.raise_stride)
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
        return sum(block.raise_width for block in self.blocks)

    @property
    def head_width(self) -> int:
        """Channels that the score and box heads read."""
        return self.shrinks[-1].width if self.shrinks else self.upsampled_width

    @property
    def bytes_per_cell(self) -> int:
        """The float32 features that one selected cell carries."""
        if not self.multi_scale:
            return _FLOAT32_BYTES * self.head_width
        pixels_per_cell = math.prod(self.block_sizes[0]) / math.prod(self.cells)
        return round(_FLOAT32_BYTES * self.blocks[0].width * pixels_per_cell)


def convolved_size(
    size: tuple[int, int], kernel: int, stride: int, padding: int
) -> tuple[int, int]:
    """The size of a convolution's output."""
    rows, columns = ((side + 2 * padding - kernel) // stride + 1 for side in size)
    return rows, columns
