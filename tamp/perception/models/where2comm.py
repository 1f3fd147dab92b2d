"""Where2comm: each sensor sends the cells in which it is confident, fused by attention."""

import math
from dataclasses import replace
from typing import Annotated, Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.feature_fusion import FeatureFusion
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


class Where2comm(FeatureFusion):
    """Hu et al., "Where2comm", NeurIPS 2022, as OpenCOOD implements it."""

    name, core_method, arguments = "where2comm", "point_pillar_where2comm", _Arguments
    has_levels, counted = True, "the selected cells"

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: _Arguments) -> NetworkConfig:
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

    @override
    def _smooth(self, scores: Tensor) -> Tensor:
        smooth = self.get_submodule("fusion_net.naive_communication.gaussian_filter")
        smoothed: Tensor = smooth(scores)
        return smoothed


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
