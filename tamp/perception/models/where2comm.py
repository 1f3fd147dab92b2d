"""Where2comm: each sensor sends the cells in which it is confident, fused by attention."""

from dataclasses import replace
from typing import Annotated, Any

import torch
from torch import Tensor, nn
from torch.signal.windows import gaussian
from typing_extensions import override

from tamp.perception.models.config import (
    Length,
    ModelArguments,
    NetworkConfig,
    Section,
    Size,
    Small,
    Step,
    only,
    value_at,
)
from tamp.perception.models.method import FeatureFusion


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
    unread = ("voxel_size", "downsample_rate")


class _Arguments(ModelArguments):
    head_dim: Size
    where2comm_fusion: _Fusion


class Where2comm(FeatureFusion):
    """Hu et al., "Where2comm", NeurIPS 2022, as OpenCOOD implements it."""

    name, core_method, arguments = "where2comm", "point_pillar_where2comm", _Arguments
    has_levels, counted = True, "the selected cells"

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: _Arguments) -> NetworkConfig:
        fusion, widths = arguments.where2comm_fusion, arguments.base_bev_backbone.num_filters
        arguments.require_equal("head_dim", shared.head_width)
        if not fusion.multi_scale:
            arguments.require_equal("where2comm_fusion.in_channels", shared.head_width)
        elif fusion.num_filters:
            arguments.require_equal("where2comm_fusion.num_filters", widths)
        depth = len(fusion.layer_nums or widths)
        if fusion.multi_scale and depth != len(widths):
            raise ValueError(
                f"the length of model.args.where2comm_fusion.layer_nums is {depth}, but the rest "
                f"of the file gives {len(widths)}"
            )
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

    @override
    def _smooth(self, scores: Tensor) -> Tensor:
        smooth = self.get_submodule("fusion_net.naive_communication.gaussian_filter")
        smoothed: Tensor = smooth(scores)
        return smoothed


def _smoothing(config: NetworkConfig) -> nn.Module:
    """A Gaussian blur to start from; a checkpoint's own kernel replaces it."""
    kernel, sigma = config.smoothing_kernel, config.smoothing_sigma
    if kernel is None:
        return nn.Identity()
    smooth = nn.Conv2d(1, 1, kernel, padding=kernel // 2).requires_grad_(False)
    bell = gaussian(kernel, std=sigma, dtype=torch.float64, device=torch.device("cpu"))
    smooth.weight.copy_(bell.outer(bell) / bell.sum() ** 2)
    smooth.get_parameter("bias").zero_()
    return smooth
