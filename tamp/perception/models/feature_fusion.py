"""Methods whose sensors send a feature map: `encode` at each sensor, `fuse` at the receiver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.method import Method
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import PointPillars, Prediction, attend

_VEHICLE_M = 5.0


@dataclass(frozen=True)
class Encoding:
    """What each sensor computes alone."""

    features: Tensor  # (sensor, channel, y, x): what it could send
    alone: Prediction


class FeatureFusion(Method):
    """A method in two halves, so that a selection rule and a codec can stand between them.

    With `config.multi_scale` a sensor sends its first block's map, and the receiver runs the other
    blocks on it. Otherwise it sends the map that the heads read. Override `merge` to fuse each
    pixel in another way, or `fuse` to replace the receiver's whole half.
    """

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: Any) -> NetworkConfig:
        return replace(shared, fully=not cls.has_levels)

    @override
    def predict(self, stages: PointPillars, pillars: Pillars) -> Prediction:
        encoding = self.encode(pillars)
        everything = torch.ones_like(encoding.alone.score_logits[:, 0], dtype=torch.bool)
        return self.fuse(encoding.features, everything, [pillars.clouds])

    def encode(self, pillars: Pillars) -> Encoding:
        """Run every cloud through the whole network alone.

        Args:
            pillars: Of each sensor.

        Returns:
            The `features` (sensor, channel, y, x), and what each sensor detects `alone`.
        """
        scales = self.scales(pillars)
        shrunk = self.neck(scales)
        return Encoding(scales[0] if self.config.multi_scale else shrunk, self.heads(shrunk))

    def confidence(self, score_logits: Tensor) -> Tensor:
        """Tell how much each cell is worth sending.

        Args:
            score_logits: Of each sensor alone: (sensor, anchor, y, x).

        Returns:
            The best anchor's score, smoothed: (sensor, y, x).
        """
        return self._smooth(score_logits.float().sigmoid().amax(1, keepdim=True))[:, 0]

    def _smooth(self, scores: Tensor) -> Tensor:
        """Early features of a vehicle lie under all of it, and its score at the centre alone."""
        if not self.config.multi_scale:
            return scores
        cell_m = self.config.pillar_m[0] * self.config.grid[1] / self.config.cells[1]
        reach = int(_VEHICLE_M / cell_m / 2)
        blur = nn.AvgPool2d(2 * reach + 1, stride=1, padding=reach)
        blurred: Tensor = blur(blur(scores))
        return blurred

    def fuse(self, features: Tensor, masks: Tensor, sensors_per_frame: Sequence[int]) -> Prediction:
        """Mask the features, fuse each frame's, and detect.

        Args:
            features: (sensor, channel, y, x), frame after frame, each receiver first. Pixels that
                were not sent may be zero.
            masks: The cells that were sent: booleans (sensor, y, x).
            sensors_per_frame: How many of the sensors each frame has.

        Returns:
            The heads' output, one map a frame.
        """

        def merge_frames(maps: Tensor) -> Tensor:
            frames = maps.split(list(sensors_per_frame))
            return torch.cat([self.fuse_pixels(frame, self.merge) for frame in frames])

        sent = masked(features, masks)
        if not self.config.multi_scale:
            return self.heads(merge_frames(sent))
        return self.heads(self.neck(list(map(merge_frames, self._scales_from(sent)))))

    def merge(self, vectors: Tensor) -> Tensor:
        """Fuse each pixel on its own; by default, by attention.

        Args:
            vectors: (sensor, ..., channel), the receiver's first.

        Returns:
            One vector a pixel: (..., channel).
        """
        return attend(vectors)


def masked(features: Tensor, masks: Tensor) -> Tensor:
    """Features (map, channel, y, x) weighted by their masks of cells (map, y, x)."""
    return features * resize_masks(masks, features.shape[2:])[:, None].to(features.dtype)


def resize_masks(masks: Tensor, size: Sequence[int]) -> Tensor:
    """Masks of cells (map, y, x) as bilinear weights in 0..1 on feature maps of this size."""
    return nn.functional.interpolate(
        masks[:, None].float(), size=tuple(size), mode="bilinear", align_corners=False
    )[:, 0]
