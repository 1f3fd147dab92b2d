"""What an engine offers, and what the fast ones share: layers with batch norms folded in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.devices import is_out_of_memory, levels_that_fit
from tamp.perception.link import Received
from tamp.perception.models.boxes import ScoredBoxes
from tamp.perception.models.cobevt import Cobevt
from tamp.perception.models.method import FeatureFusion, Method
from tamp.perception.models.stages import Pillars, Prediction

SKIPPED_LOGIT = -1e4  # the score of a cell that was not evaluated
M = TypeVar("M")  # a batch of feature maps, in the form that an engine keeps them

Decode = Callable[[Prediction], list[ScoredBoxes]]
"""From the heads' output to the final boxes of each map."""

Wanted = Tensor | None
"""The pixels to compute in every map, as (y, x) booleans. None is all of them."""


@dataclass(frozen=True)
class Encoding(Generic[M]):
    """What each sensor computes alone, kept for every level of the frame."""

    scales: list[M]  # the features that can be sent, then the later blocks' if they are fused
    score_logits: Tensor  # (sensor, anchor, y, x)


class Network(ABC, Generic[M]):
    """One way to run a method that is on its device, with convolutions in `dtype`."""

    def __init__(self, network: Method, dtype: torch.dtype) -> None:
        self._network, self._config, self._dtype = network, network.config, dtype

    @property
    def method(self) -> FeatureFusion:
        """The network, which must have the two halves."""
        assert isinstance(self._network, FeatureFusion)
        return self._network

    @abstractmethod
    def predict(self, pillars: Pillars) -> Prediction:
        """Run one frame with everything sent."""

    @abstractmethod
    def encode(self, pillars: Pillars) -> Encoding[M]:
        """Run every sensor through the whole network alone."""

    @abstractmethod
    def dense(self, maps: M) -> Tensor:
        """The maps as a float32 tensor (map, channel, y, x)."""

    @abstractmethod
    def fuse_levels(
        self, encoding: Encoding[M], received: Received, wanted: Wanted = None
    ) -> Iterator[Prediction]:
        """One map a level, some levels at a time. Cells that are not `wanted` may score 0."""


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
        self._batch_sizes: dict[int, int] = {}  # by the number of senders

    @abstractmethod
    def scales(self, pillars: Pillars) -> list[M]:
        """From pillars to each block's output."""

    @abstractmethod
    def neck(self, scales: Sequence[M]) -> M:
        """From the blocks' outputs to the maps that the heads read."""

    @abstractmethod
    def merge(self, maps: M) -> M:
        """From one map a sensor to a single map, by the method's `merge`."""

    @abstractmethod
    def heads(self, maps: M) -> Prediction:
        """From maps to scores and box deltas."""

    @abstractmethod
    def fuse(self, encoding: Encoding[M], received: Received, wanted: Wanted = None) -> Prediction:
        """One map a level, all in one batch."""

    @abstractmethod
    def level_bytes(self, senders: int) -> int:
        """Estimate what one more level in a batch costs `fuse`."""

    @override
    def predict(self, pillars: Pillars) -> Prediction:
        network, scales = self._network, self.scales(pillars)
        if not isinstance(network, FeatureFusion):
            return self.heads(self.neck(scales))
        if self._config.multi_scale:
            return self.heads(self.neck(list(map(self.merge, scales))))
        if isinstance(network, Cobevt):  # its transformer makes every pixel differ
            shrunk = self.dense(self.neck(scales))
            everything = torch.ones_like(shrunk[:, 0], dtype=torch.bool)
            return network.fuse(shrunk, everything, [pillars.clouds])
        return self.heads(self.merge(self.neck(scales)))

    @override
    def encode(self, pillars: Pillars) -> Encoding[M]:
        scales = self.scales(pillars)
        shrunk = self.neck(scales)
        fused = scales if self._config.multi_scale else [shrunk]
        return Encoding(fused, self.heads(shrunk).score_logits)

    @override
    def fuse_levels(
        self, encoding: Encoding[M], received: Received, wanted: Wanted = None
    ) -> Iterator[Prediction]:
        """Fuse in batches that halve whenever memory runs out."""
        done, (levels, senders), sizes = 0, received.masks.shape[:2], self._batch_sizes
        if senders not in sizes:
            sizes[senders] = levels_that_fit(self.level_bytes(senders), received.masks.device)
        while done < levels:
            count = min(sizes[senders], levels - done)
            try:
                yield self.fuse(encoding, received.at(slice(done, done + count)), wanted)
                done += count
            except (RuntimeError, MemoryError) as error:
                if count == 1 or not is_out_of_memory(error):
                    raise
                sizes[senders] = count // 2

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
