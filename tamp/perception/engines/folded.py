"""What the engines share: a network's layers with batch norms folded in, and the encoding."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic

import torch
from torch import Tensor, nn

from tamp.perception.models.boxes import ScoredBoxes
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import M, PointPillars, Prediction, Stages

SKIPPED_LOGIT = -1e4  # the score of a cell that was not evaluated

Decode = Callable[[Prediction], list[ScoredBoxes]]
"""From the heads' output to the final boxes of each map."""


@dataclass(frozen=True)
class Layer:
    """A square convolution, transposed or not, that a ReLU follows."""

    weight: Tensor  # (output, input, y, x); if transposed, (input, output, y, x)
    bias: Tensor | None  # None for a partial sum, which has no ReLU either
    stride: int
    padding: int


@dataclass(frozen=True)
class Encoding(Generic[M]):
    """What each sensor computes alone, kept for every level of the frame."""

    scales: list[M]  # what is fused: each block's output, or the shrunk map alone
    score_logits: Tensor  # (sensor, anchor, y, x)


class FoldedNetwork(Stages[M], ABC):
    """The base of an engine, which adds the `Stages` and `fuse`.

    Args:
        network: In evaluation mode, on the device to compute on.
        dtype: Of the convolutions. The heads stay in float32, since half precision would round a
            box's centre by centimetres.
    """

    @torch.no_grad()
    def __init__(self, network: PointPillars, dtype: torch.dtype) -> None:
        self._config, self._pillar_net, self._dtype = network.config, network.pillar_net, dtype
        self._blocks = [list(_fold(block, dtype)) for block in network.blocks]
        self._upsamplers = [layer for each in network.upsamplers for layer in _fold(each, dtype)]
        self._shrinks = [layer for pair in network.shrinks for layer in _fold(pair, dtype)]
        heads = network.cls_head, network.reg_head
        self._head_weight = torch.cat([head.weight.flatten(1) for head in heads])
        self._head_bias = torch.cat([head.get_parameter("bias") for head in heads])
        self._anchors = len(network.config.anchor_yaws_rad)

    def encode(self, pillars: Pillars) -> Encoding[M]:
        """Run every sensor through the whole network alone."""
        scales = self.scales(pillars)
        shrunk = self.neck(scales)
        fused = scales if self._config.multi_scale else [shrunk]
        return Encoding(fused, self.heads(shrunk).score_logits)

    @abstractmethod
    def fuse(self, encoding: Encoding[M], masks: Tensor, wanted: Tensor | None) -> Prediction:
        """Mask what the senders encoded and fuse it, as Where2comm does.

        Args:
            encoding: From `encode`.
            masks: Booleans (level, sender, y, x). The senders are the last sensors; those before
                them are whole, so their encoding serves every level.
            wanted: The cells that must be evaluated, as booleans (level, y, x); None for all.

        Returns:
            One prediction a level. Cells that were skipped score 0.
        """

    @abstractmethod
    def level_bytes(self, senders: int) -> int:
        """Estimate what one more level in a batch costs `fuse`."""

    def _fused_values(self) -> list[int]:
        """The numbers in one map of each of an encoding's scales."""
        config = self._config
        if not config.multi_scale:
            return [math.prod(config.cells) * config.head_width]
        blocks = zip(config.block_sizes, config.blocks, strict=True)
        return [math.prod(size) * block.width for size, block in blocks]


def _fold(modules: nn.Module, dtype: torch.dtype) -> Iterator[Layer]:
    for layer, after in pairwise(modules.children()):
        if not isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            continue
        weight, bias = layer.weight, layer.bias
        if isinstance(after, nn.BatchNorm2d):
            mean, variance = map(after.get_buffer, ("running_mean", "running_var"))
            weight, bias = nn.utils.fuse_conv_bn_weights(
                weight, bias, mean, variance, after.eps, after.weight, after.bias, layer.transposed
            )
        assert bias is not None
        weight = weight.detach().to(dtype).contiguous(memory_format=torch.channels_last)
        yield Layer(weight, bias.detach().to(dtype), layer.stride[0], int(layer.padding[0]))
