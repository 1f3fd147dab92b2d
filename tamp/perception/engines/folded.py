"""What the dense and sparse engines share: a network's layers with batch norms folded in."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.engines.base import Encoding, M, Network
from tamp.perception.models.cobevt import Cobevt
from tamp.perception.models.feature_fusion import FeatureFusion
from tamp.perception.models.method import Method
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import Prediction


@dataclass(frozen=True)
class Layer:
    """A square convolution, transposed or not, that a ReLU follows."""

    weight: Tensor  # (output, input, y, x); if transposed, (input, output, y, x)
    bias: Tensor | None  # None for a partial sum, which has no ReLU either
    stride: int
    padding: int


class FoldedNetwork(Network[M]):
    """Faster forms of the stages of `PointPillars`, for the methods that come with tamp alone.

    The heads stay in float32, since half precision would round a box's centre by centimetres.
    """

    @torch.no_grad()
    def __init__(self, network: Method, dtype: torch.dtype) -> None:
        super().__init__(network, dtype)
        self._blocks = [list(_fold(block, dtype)) for block in network.blocks]
        self._upsamplers = [layer for each in network.upsamplers for layer in _fold(each, dtype)]
        self._shrinks = [layer for pair in network.shrinks for layer in _fold(pair, dtype)]
        heads = network.cls_head, network.reg_head
        self._head_weight = torch.cat([head.weight.flatten(1) for head in heads])
        self._head_bias = torch.cat([head.get_parameter("bias") for head in heads])
        self._anchors = len(network.config.anchor_yaws_rad)

    @abstractmethod
    def scales(self, pillars: Pillars) -> list[M]:
        """From pillars to each block's output."""

    @abstractmethod
    def neck(self, scales: Sequence[M]) -> M:
        """From the blocks' outputs to the maps that the heads read."""

    @abstractmethod
    def fuse_pixels(self, maps: M, fuse: Callable[[Tensor], Tensor]) -> M:
        """From one map a sensor to a single map."""

    @abstractmethod
    def heads(self, maps: M) -> Prediction:
        """From maps to scores and box deltas."""

    @override
    def predict(self, pillars: Pillars) -> Prediction:
        network, scales = self._network, self.scales(pillars)
        if not isinstance(network, FeatureFusion):
            return self.heads(self.neck(scales))
        if self._config.multi_scale:
            return self.heads(self.neck([self.fuse_pixels(maps, network.merge) for maps in scales]))
        if isinstance(network, Cobevt):  # its transformer makes every pixel differ
            shrunk = self.dense(self.neck(scales))
            everything = torch.ones_like(shrunk[:, 0], dtype=torch.bool)
            return network.fuse(shrunk, everything, [pillars.clouds])
        return self.heads(self.fuse_pixels(self.neck(scales), network.merge))

    @override
    def encode(self, pillars: Pillars) -> Encoding[M]:
        scales = self.scales(pillars)
        shrunk = self.neck(scales)
        fused = scales if self._config.multi_scale else [shrunk]
        return Encoding(fused, self.heads(shrunk).score_logits)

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
