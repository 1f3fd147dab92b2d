"""What an engine offers, and the plain one, which runs a method's own torch code."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from typing_extensions import override

from tamp.perception.link import Received
from tamp.perception.models.boxes import ScoredBoxes
from tamp.perception.models.feature_fusion import FeatureFusion, resize_masks
from tamp.perception.models.method import Method
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import Prediction

SKIPPED_LOGIT = -1e4  # the score of a cell that was not evaluated
M = TypeVar("M")  # a batch of feature maps, in the form that an engine keeps them

Decode = Callable[[Prediction], list[ScoredBoxes]]
"""From the heads' output to the final boxes of each map."""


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
    def fuse(self, encoding: Encoding[M], received: Received, wanted: Tensor | None) -> Prediction:
        """One map a level. Cells outside `wanted`, booleans (level, y, x), may score 0."""

    @abstractmethod
    def level_bytes(self, senders: int) -> int:
        """Estimate what one more level in a batch costs `fuse`."""


class PlainNetwork(Network[Tensor]):
    """The method as it is written, one level at a time: what the other engines must equal."""

    @override
    def predict(self, pillars: Pillars) -> Prediction:
        with self._precision(pillars.features):
            return self._network.predict(self._network, pillars)

    @override
    def encode(self, pillars: Pillars) -> Encoding[Tensor]:
        with self._precision(pillars.features):
            encoding = self.method.encode(pillars)
        return Encoding([encoding.features], encoding.alone.score_logits)

    @override
    def dense(self, maps: Tensor) -> Tensor:
        return maps.float()

    @override
    def fuse(
        self, encoding: Encoding[Tensor], received: Received, wanted: Tensor | None = None
    ) -> Prediction:
        [encoded], predictions = encoding.scales, []
        for level, masks in enumerate(received.masks):
            [sent] = received.at(slice(level, level + 1)).features(encoded).permute(0, 1, 4, 2, 3)
            # A user's `fuse` must not be able to read what was never paid for.
            sent = sent * (resize_masks(masks, sent.shape[2:]) > 0)[:, None]
            features = torch.cat([encoded[: received.whole], sent])
            masks = torch.cat([masks.new_ones(received.whole, *masks.shape[1:]), masks])
            with self._precision(features):
                predictions.append(self.method.fuse(features, masks, [len(masks)]))
        return Prediction(
            torch.cat([prediction.score_logits for prediction in predictions]),
            torch.cat([prediction.box_deltas for prediction in predictions]),
        )

    @override
    def level_bytes(self, senders: int) -> int:
        return 4 * math.prod(self._config.sent_shape)  # at most, for the heads' output

    def _precision(self, inputs: Tensor) -> AbstractContextManager[Any]:
        is_half = self._dtype != torch.float32
        return torch.autocast(inputs.device.type, self._dtype if is_half else None, is_half)
