"""CoBEVT: a transformer over sensors and pixels, in turn within windows and across a grid.

Attribute names and positions in a `Sequential` are those of OpenCOOD's checkpoints.
"""

from collections import OrderedDict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp._errors import InputError
from tamp.perception.models.config import ModelArguments, NetworkConfig, On, Section, Size, Step
from tamp.perception.models.method import Encoding, FeatureFusion
from tamp.perception.models.stages import Pillars

_MAX_GROUP = 2048  # vectors that attend to each other; RCooper's configs have 80
# Values in one step: within the cache on a CPU, enough to keep a GPU busy elsewhere.
_CPU_STEP_VALUES, _DEVICE_STEP_VALUES = 2**19, 2**25


class _Fusion(Section):
    input_dim: Size
    mlp_dim: Size
    dim_head: Size
    agent_size: Step
    window_size: Step
    depth: Step
    mask: On
    unread = ("drop_out",)  # does nothing at inference


class _Arguments(ModelArguments):
    fax_fusion: _Fusion


@dataclass(frozen=True, kw_only=True)
class CobevtConfig(NetworkConfig):
    """The shared sizes, and the transformer's."""

    slots: int  # for sensors; those with none start as zeros
    window: int  # a group has window x window pixels of every slot
    depth: int
    attention_heads: int
    hidden_width: int


class Cobevt(FeatureFusion):
    """A sensor sends its whole shrunk map."""

    name, core_method, arguments = "cobevt", "point_pillar_cobevt", _Arguments
    other_core_methods = ("point_pillar_fax",)  # V2V4Real's name

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: _Arguments) -> CobevtConfig:
        fusion, key = arguments.fax_fusion, "model.args.fax_fusion"
        arguments.require_equal("fax_fusion.input_dim", shared.head_width)
        arguments.require_equal("max_cav", fusion.agent_size)
        if fusion.input_dim % fusion.dim_head:
            raise ValueError(f"{key}.dim_head must divide input_dim, {fusion.input_dim}")
        if any(side % fusion.window_size for side in shared.cells):
            raise ValueError(f"{key}.window_size must divide the map's {shared.cells} cells")
        if fusion.agent_size * fusion.window_size**2 > _MAX_GROUP:
            raise ValueError(f"{key}: agent_size x window_size^2 must be {_MAX_GROUP} at most")
        return CobevtConfig(
            **vars(super().configure(shared, arguments)),
            slots=fusion.agent_size,
            window=fusion.window_size,
            depth=fusion.depth,
            attention_heads=fusion.input_dim // fusion.dim_head,
            hidden_width=fusion.mlp_dim,
        )

    def _build_fusion_net(self) -> nn.Module:
        assert isinstance(self.config, CobevtConfig)
        return _Transformer(self.config)

    @override
    def encode(self, pillars: Pillars) -> Encoding:
        """The heads only understand what the transformer puts out, even for one sensor."""
        shrunk = self.neck(self.scales(pillars))
        return Encoding(shrunk, self.heads(torch.cat(list(map(self._merge_maps, shrunk.split(1))))))

    @override
    def _merge_maps(self, maps: Tensor) -> Tensor:
        fused: Tensor = self.fusion_net(maps.float())
        return fused


class _Transformer(nn.Module):
    """From (sensor, channel, y, x) to one fused map. It works in place, to save memory."""

    def __init__(self, config: CobevtConfig) -> None:
        super().__init__()
        self._config, width = config, config.head_width
        self.layers = nn.ModuleList(_layer(config) for _ in range(config.depth))
        last = nn.LayerNorm(width), nn.Linear(width, width)
        self.mlp_head = nn.Sequential(nn.Identity(), nn.Identity(), *last)

    def forward(self, maps: Tensor) -> Tensor:
        sensors, width, rows, columns = maps.shape
        slots, side = self._config.slots, self._config.window
        if sensors > slots:
            raise InputError(
                f"a frame has {sensors} sensors, but this CoBEVT has {slots} slots "
                "(fax_fusion.agent_size); set train_params.max_cav to leave the last ones out"
            )
        state = maps.new_zeros(slots, rows, columns, width)
        state[:sensors] = maps.permute(0, 2, 3, 1)
        down, across = rows // side, columns // side
        # Two views of the same values, each (group y, group x, slot, i, j, channel).
        views = {
            "window": state.view(slots, down, side, across, side, width).permute(1, 3, 0, 2, 4, 5),
            "grid": state.view(slots, side, down, side, across, width).permute(2, 4, 0, 1, 3, 5),
        }
        budget = _CPU_STEP_VALUES if maps.device.type == "cpu" else _DEVICE_STEP_VALUES
        rows_a_step = max(budget * down // state.numel(), 1)
        for layer in self.layers:
            for kind, groups in views.items():
                attention, ffd = (layer.get_submodule(f"{kind}_{n}") for n in ("attention", "ffd"))
                for first in range(0, down, rows_a_step):
                    step = groups[first : first + rows_a_step]
                    # Always a copy, which the gradient needs after the step is overwritten.
                    vectors = step.clone(memory_format=torch.contiguous_format)
                    vectors = vectors.view(-1, slots * side**2, width)
                    step.copy_(ffd(attention(vectors, sensors * side**2)).view(step.shape))
        # Empty slots have filled up by querying, and count in the mean.
        fused: Tensor = self.mlp_head(state.mean(0, keepdim=True))
        return fused.permute(0, 3, 1, 2)


def _layer(config: CobevtConfig) -> nn.ModuleDict:
    layer, width, hidden = nn.ModuleDict(), config.head_width, config.hidden_width
    for kind in ("window", "grid"):
        net = nn.Linear(width, hidden), nn.GELU(), nn.Identity(), nn.Linear(hidden, width)
        layer[f"{kind}_attention"] = _Residual(width, _Attention(config))
        layer[f"{kind}_ffd"] = _Residual(width, nn.Sequential(OrderedDict(net=nn.Sequential(*net))))
    return layer


class _Residual(nn.Module):
    def __init__(self, width: int, function: nn.Module) -> None:
        super().__init__()
        self.norm, self.fn = nn.LayerNorm(width), function

    def forward(self, vectors: Tensor, *more: int) -> Tensor:
        change: Tensor = self.fn(self.norm(vectors), *more)
        return vectors + change


class _Attention(nn.Module):
    """Within each group of (group, slot x i x j, channel), with a bias for each offset."""

    def __init__(self, config: CobevtConfig) -> None:
        super().__init__()
        self._heads, width = config.attention_heads, config.head_width
        self.to_qkv = nn.Linear(width, 3 * width, bias=False)
        self.to_out = nn.Sequential(nn.Linear(width, width, bias=False))
        shape = np.array([config.slots, config.window, config.window])
        places = np.indices(tuple(shape)).reshape(3, -1)
        offsets = places[:, :, None] - places[:, None] + (shape - 1)[:, None, None]
        index = np.ravel_multi_index(tuple(offsets), tuple(2 * shape - 1)).astype(np.int64)
        self.register_buffer("relative_position_index", torch.from_numpy(index))
        table = torch.zeros(int(index.max()) + 1, self._heads)
        self.relative_position_bias_table = nn.Embedding.from_pretrained(table)

    def forward(self, vectors: Tensor, keys: int) -> Tensor:
        """Only the first `keys` vectors of a group, those of real sensors, are attended to."""
        width, weight = vectors.shape[2], self.to_qkv.weight
        query = nn.functional.linear(vectors, weight[:width])
        key, value = nn.functional.linear(vectors[:, :keys], weight[width:]).chunk(2, 2)
        query, key, value = (
            part.unflatten(2, (self._heads, -1)).transpose(1, 2) for part in (query, key, value)
        )
        index = self.get_buffer("relative_position_index")[:, :keys]
        bias = self.relative_position_bias_table(index).permute(2, 0, 1)[None].contiguous()
        attended = nn.functional.scaled_dot_product_attention(query, key, value, bias)
        joined: Tensor = self.to_out(attended.transpose(1, 2).flatten(2))
        return joined
