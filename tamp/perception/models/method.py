"""The base classes of fusion methods: what each declares, and the halves of feature fusion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.levels import Plugin
from tamp.perception.models.config import ModelArguments, NetworkConfig
from tamp.perception.models.stages import Cloud, Pillars, PointPillars, Prediction

_VEHICLE_M = 5.0


class Method(PointPillars):
    """A fusion method: a torch module with OpenCOOD's tensor names. See `register_method`.

    Override `predict`, or subclass `FeatureFusion` to get levels and codecs too. The defaults suit
    a method that sends a whole feature map, from points in the receiver's frame.

    Args:
        config: The sizes of the network.
    """

    name: ClassVar[str]
    core_method: ClassVar[str]  # `model.core_method` of its configs
    other_core_methods: ClassVar[tuple[str, ...]] = ()  # what forks call it
    arguments: ClassVar[type[ModelArguments]] = ModelArguments  # their keys of `model.args`
    # What travels: points, features or boxes. It decides the sensors and the ground truth.
    fusion: ClassVar[Literal["early", "intermediate", "late"]] = "intermediate"
    plugins: ClassVar[tuple[Plugin, ...]] = (Plugin.OPENCOOD,)  # those of RCooper's that have it
    has_levels: ClassVar[bool] = False  # whether a confidence map chooses what is sent
    unit: ClassVar[str] = "cell"  # of which a volume is made
    counted: ClassVar[str] = "all cells of the map"

    def predict(self, stages: PointPillars, pillars: Pillars) -> Prediction:
        """Run one frame with everything sent; by default, each cloud on its own.

        Args:
            stages: This network, for its `scales`, `neck`, `fuse_pixels` and `heads`.
            pillars: Of the clouds that `arrange` gave.

        Returns:
            The heads' output: one map, or one a sensor for late fusion.
        """
        return stages.heads(stages.neck(stages.scales(pillars)))

    @classmethod
    def configure(cls, shared: NetworkConfig, arguments: Any) -> NetworkConfig:
        """Add the method's own sizes. A `ValueError` that starts with a key refuses the config.

        Args:
            shared: The sizes that every method has.
            arguments: The config's `model.args`, checked against `cls.arguments`.

        Returns:
            What the constructor gets.
        """
        return shared

    @classmethod
    def drop_unused(cls, document: Any, weights: dict[str, Tensor]) -> str | None:
        """Remove, in place, an option and its tensors if they cannot change a result.

        Args:
            document: A parsed `config.yaml`, not yet checked.
            weights: The tensors saved beside it.

        Returns:
            What the user should know about it; None if nothing was removed.
        """
        return None

    @classmethod
    def plugin_of(cls, document: Mapping[str, Any]) -> tuple[Plugin, str | None]:
        """Tell which of RCooper's code bases a checkpoint comes from. No key names it.

        Args:
            document: Its `config.yaml`.

        Returns:
            The plugin and, if that is a guess, the evidence.
        """
        return cls.plugins[0], None

    @classmethod
    def bytes_per_unit(cls, config: NetworkConfig, keep_intensity: bool) -> int:
        """Say what one `unit` is charged when there is no codec.

        Args:
            config: The sizes of the network.
            keep_intensity: Whether the points' intensity is used.

        Returns:
            Bytes; by default, a cell's features in float32.
        """
        return config.bytes_per_cell

    @classmethod
    def arrange(
        cls, clouds: Sequence[Cloud], config: NetworkConfig
    ) -> tuple[Sequence[Cloud], list[int] | None]:
        """Turn the sensors' clouds into the network's, and count what that takes.

        Args:
            clouds: One (N, 4) cloud a sensor, the receiver's first.
            config: The sizes of the network.

        Returns:
            The clouds for `predict`, and the units that each sensor would send. None stands for
            the boxes above the score threshold in that sensor's map of the prediction.
        """
        return clouds, [math.prod(config.cells)] * len(clouds)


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
            return torch.cat(list(map(self._merge_maps, maps.split(list(sensors_per_frame)))))

        sent = features * resize_masks(masks, features.shape[2:])[:, None].to(features.dtype)
        if not self.config.multi_scale:
            return self.heads(merge_frames(sent))
        return self.heads(self.neck(list(map(merge_frames, self._scales_from(sent)))))

    def _merge_maps(self, maps: Tensor) -> Tensor:
        return self.fuse_pixels(maps, self.merge)

    def merge(self, vectors: Tensor) -> Tensor:
        """Fuse each pixel on its own; by default, by the receiver's scaled dot-product attention.

        Args:
            vectors: (sensor, ..., channel), the receiver's first.

        Returns:
            One vector a pixel: (..., channel).
        """
        likeness = (vectors * vectors[:1]).sum(-1, keepdim=True) / math.sqrt(vectors.shape[-1])
        return (likeness.softmax(0).to(vectors.dtype) * vectors).sum(0)


def resize_masks(masks: Tensor, size: Sequence[int]) -> Tensor:
    """Masks of cells (map, y, x) as bilinear weights in 0..1 on feature maps of this size."""
    return nn.functional.interpolate(
        masks[:, None].float(), size=tuple(size), mode="bilinear", align_corners=False
    )[:, 0]
