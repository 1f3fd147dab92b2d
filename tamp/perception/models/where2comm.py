"""Where2comm: each sensor sends the cells in which it is confident, fused by attention."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.method import Method
from tamp.perception.models.opencood_schema import (
    Length,
    ModelArguments,
    Section,
    Size,
    Small,
    Step,
    only,
    require_equal,
    value_at,
)
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import M, Prediction, Stages, attend


class _Smoothing(Section):
    k_size: Step
    c_sigma: Length = 1.0


class _Communication(Section):
    round: Annotated[int, only(1)] = 1
    threshold: float | None = None  # the levels of a run take its place
    gaussian_smooth: _Smoothing | None = None


class _Fusion(Section):
    multi_scale: bool
    fully: bool = False
    communication: _Communication
    in_channels: Size | None = None
    layer_nums: tuple[Small, ...] | None = None
    num_filters: tuple[Size, ...] | None = None
    voxel_size: Any = None
    downsample_rate: Any = None


class _Arguments(ModelArguments):
    head_dim: Size
    where2comm_fusion: _Fusion


@dataclass(frozen=True)
class Encoding:
    """What each sensor computes alone."""

    features: Tensor  # (sensor, channel, y, x): what it could send
    alone: Prediction


class Where2comm(Method):
    """`encode` each sensor, choose masks from its `confidence`, then `fuse`."""

    name, core_method, arguments = "where2comm", "point_pillar_where2comm", _Arguments
    has_levels, counted = True, "the selected cells"

    @classmethod
    def configure(cls, shared: NetworkConfig, arguments: _Arguments) -> NetworkConfig:
        """Add where features are fused, and how the confidence is smoothed."""
        fusion, key = arguments.where2comm_fusion, "model.args.where2comm_fusion"
        require_equal("model.args.head_dim", arguments.head_dim, shared.head_width)
        if fusion.multi_scale:
            widths = arguments.base_bev_backbone.num_filters
            require_equal(f"{key}.num_filters", fusion.num_filters or widths, widths)
            depth = len(fusion.layer_nums or widths)
            require_equal(f"the length of {key}.layer_nums", depth, len(widths))
        else:
            require_equal(f"{key}.in_channels", fusion.in_channels, shared.head_width)
        config = replace(shared, multi_scale=fusion.multi_scale, fully=fusion.fully)
        if not (smoothing := fusion.communication.gaussian_smooth):
            return config
        if smoothing.k_size % 2 == 0:
            raise ValueError("gaussian_smooth.k_size must be odd")
        return replace(config, smoothing_kernel=smoothing.k_size, smoothing_sigma=smoothing.c_sigma)

    @classmethod
    @override
    def drop_unused(cls, document: Any, weights: dict[str, Tensor]) -> str | None:
        """Multi-scale fusion computes the compressor's output and never reads it."""
        ratio = value_at(document, "model.args.compression")
        multi_scale = value_at(document, "model.args.where2comm_fusion.multi_scale")
        compressor = [name for name in weights if name.startswith("naive_compressor.")]
        if not (ratio and compressor and multi_scale is True):
            return None
        document["model"]["args"]["compression"] = 0
        for name in compressor:
            del weights[name]
        return (
            f"compression {ratio!r:.20} changes no result in multi-scale fusion, in OpenCOOD "
            "either; volumes are those of the uncompressed features"
        )

    def _build_fusion_net(self) -> nn.Module:
        communication = nn.ModuleDict({"gaussian_filter": _smoothing(self.config)})
        return nn.ModuleDict({"naive_communication": communication})

    def predict(self, stages: Stages[M], pillars: Pillars) -> Prediction:
        """Run one frame with no mask."""
        scales = stages.scales(pillars)
        if self.config.multi_scale:
            return stages.heads(stages.neck([stages.fuse_pixels(maps, attend) for maps in scales]))
        return stages.heads(stages.fuse_pixels(stages.neck(scales), attend))

    def encode(self, pillars: Pillars) -> Encoding:
        """Run every cloud through the whole network alone."""
        scales = self.scales(pillars)
        shrunk = self.neck(scales)
        return Encoding(scales[0] if self.config.multi_scale else shrunk, self.heads(shrunk))

    def confidence(self, score_logits: Tensor) -> Tensor:
        """How much each cell is worth sending.

        Args:
            score_logits: Of each sensor alone: (sensor, anchor, y, x).

        Returns:
            The best anchor's score, smoothed: (sensor, y, x).
        """
        smooth = self.get_submodule("fusion_net.naive_communication.gaussian_filter")
        smoothed: Tensor = smooth(score_logits.float().sigmoid().amax(1, keepdim=True))
        return smoothed[:, 0]

    def fuse(self, features: Tensor, masks: Tensor, sensors_per_frame: Sequence[int]) -> Prediction:
        """Mask the features, fuse each frame's, and detect.

        Args:
            features: `Encoding.features`, frame after frame.
            masks: The cells that are sent: (sensor, y, x).
            sensors_per_frame: How many of the sensors each frame has.

        Returns:
            One map a frame.
        """
        sent = features * resize_masks(masks, features.shape[2:])[:, None].to(features.dtype)

        def attend_per_frame(maps: Tensor) -> Tensor:
            frames = maps.permute(0, 2, 3, 1).split(list(sensors_per_frame))
            return torch.stack([attend(frame) for frame in frames]).permute(0, 3, 1, 2)

        if not self.config.multi_scale:
            return self.heads(attend_per_frame(sent))
        return self.heads(self.neck(list(map(attend_per_frame, self._scales_from(sent)))))


def resize_masks(masks: Tensor, size: Sequence[int]) -> Tensor:
    """Turn masks of cells into weights on a feature map, bilinearly.

    Args:
        masks: (map, y, x).
        size: The feature map's rows and columns.

    Returns:
        Weights in 0..1: (map, rows, columns).
    """
    return nn.functional.interpolate(
        masks[:, None].float(), size=tuple(size), mode="bilinear", align_corners=False
    )[:, 0]


def _smoothing(config: NetworkConfig) -> nn.Module:
    """A Gaussian blur to start from; a checkpoint's own kernel replaces it."""
    kernel = config.smoothing_kernel
    if kernel is None:
        return nn.Identity()
    smooth = nn.Conv2d(1, 1, kernel, padding=kernel // 2).requires_grad_(False)
    steps = range(-(kernel // 2), kernel // 2 + 1)
    bell = [math.exp(-0.5 * (step / config.smoothing_sigma) ** 2) for step in steps]
    blur = [[y * x / sum(bell) ** 2 for x in bell] for y in bell]
    smooth.weight.copy_(torch.tensor(blur, device="cpu"))
    assert smooth.bias is not None
    smooth.bias.zero_()
    return smooth
