"""The plain Where2comm network. Attribute names are those of OpenCOOD's checkpoints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tamp.perception.models.config import NORM_EPS, Block, NetworkConfig, Shrink
from tamp.perception.models.pillar_net import PillarNet
from tamp.perception.models.pillars import Pillars

BOX_VALUES = 7


@dataclass(frozen=True)
class Prediction:
    """The output of the heads."""

    score_logits: Tensor  # (map, anchor, y, x)
    box_deltas: Tensor  # (map, anchor x 7, y, x)


@dataclass(frozen=True)
class Encoding:
    """What each sensor computes alone."""

    features: Tensor  # (sensor, channel, y, x): what it could send
    alone: Prediction


class Where2comm(nn.Module):
    """`encode` each sensor, choose masks from its `confidence`, then `fuse`."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.config = config
        self.pillar_vfe = nn.ModuleDict({"pfn_layers": nn.ModuleList([PillarNet(config)])})
        widths = [config.pillar_width, *(block.width for block in config.blocks)]
        self.backbone = nn.ModuleDict(
            {
                "blocks": nn.ModuleList(map(_block, widths, config.blocks)),
                "deblocks": nn.ModuleList(map(_upsampler, config.blocks)),
            }
        )
        widths = [config.upsampled_width, *(shrink.width for shrink in config.shrinks)]
        shrinks = nn.ModuleList(map(_shrink, widths, config.shrinks))
        self.shrink_conv = nn.ModuleDict({"layers": shrinks})
        communication = nn.ModuleDict({"gaussian_filter": _smoothing(config)})
        self.fusion_net = nn.ModuleDict({"naive_communication": communication})
        anchors = len(config.anchor_yaws_rad)
        self.cls_head = nn.Conv2d(config.head_width, anchors, 1)
        self.reg_head = nn.Conv2d(config.head_width, anchors * BOX_VALUES, 1)

    @property
    def pillar_net(self) -> nn.Module:
        """The layer from points to pillar vectors."""
        return self.get_submodule("pillar_vfe.pfn_layers.0")

    @property
    def blocks(self) -> list[nn.Module]:
        """The stages of the backbone."""
        return list(self.backbone["blocks"].children())

    @property
    def upsamplers(self) -> list[nn.Module]:
        """The transposed convolution after each block."""
        return list(self.backbone["deblocks"].children())

    @property
    def shrinks(self) -> list[nn.Module]:
        """The pairs of convolutions before the heads."""
        return [pair.get_submodule("double_conv") for pair in self.shrink_conv["layers"].children()]

    def encode(self, pillars: Pillars) -> Encoding:
        """Run every cloud through the whole network alone."""
        vectors = self.pillar_net(pillars)
        rows, columns = self.config.grid
        canvas = vectors.new_zeros(pillars.clouds * rows * columns, vectors.shape[1])
        canvas[pillars.pixels] = vectors
        first = self.blocks[0](canvas.view(pillars.clouds, rows, columns, -1).permute(0, 3, 1, 2))
        shrunk = self._upsample_and_shrink(self._scales(first))
        return Encoding(first if self.config.multi_scale else shrunk, self._heads(shrunk))

    def confidence(self, score_logits: Tensor) -> Tensor:
        """How much each cell is worth sending: (sensor, y, x)."""
        smooth = self.get_submodule("fusion_net.naive_communication.gaussian_filter")
        smoothed: Tensor = smooth(score_logits.float().sigmoid().amax(1, keepdim=True))
        return smoothed[:, 0]

    def fuse(self, features: Tensor, masks: Tensor, sensors_per_frame: Sequence[int]) -> Prediction:
        """One prediction a frame, from `Encoding.features` and masks of shape (sensor, y, x)."""
        sent = features * resize_masks(masks, features.shape[2:])[:, None].to(features.dtype)

        def attend_per_frame(maps: Tensor) -> Tensor:
            frames = maps.permute(0, 2, 3, 1).split(list(sensors_per_frame))
            return torch.stack([attend(frame) for frame in frames]).permute(0, 3, 1, 2)

        if not self.config.multi_scale:
            return self._heads(attend_per_frame(sent))
        return self._heads(
            self._upsample_and_shrink(list(map(attend_per_frame, self._scales(sent))))
        )

    def _scales(self, first: Tensor) -> list[Tensor]:
        scales = [first]
        for block in self.blocks[1:]:
            scales.append(block(scales[-1]))
        return scales

    def _upsample_and_shrink(self, scales: list[Tensor]) -> Tensor:
        maps = torch.cat([up(scale) for up, scale in zip(self.upsamplers, scales, strict=True)], 1)
        for shrink in self.shrinks:
            maps = shrink(maps)
        return maps

    def _heads(self, maps: Tensor) -> Prediction:
        return Prediction(self.cls_head(maps), self.reg_head(maps))


def attend(vectors: Tensor) -> Tensor:
    """Fuse (sensor, ..., channel) by how much each vector resembles the first sensor's."""
    likeness = (vectors * vectors[:1]).sum(-1, keepdim=True) / math.sqrt(vectors.shape[-1])
    return (likeness.softmax(0).to(vectors.dtype) * vectors).sum(0)


def resize_masks(masks: Tensor, size: Sequence[int]) -> Tensor:
    """Masks of shape (map, y, x) as weights on a feature map of this size."""
    return nn.functional.interpolate(
        masks[:, None].float(), size=tuple(size), mode="bilinear", align_corners=False
    )[:, 0]


def _norm_and_relu(width: int) -> list[nn.Module]:
    return [nn.BatchNorm2d(width, eps=NORM_EPS), nn.ReLU(inplace=True)]


def _block(input_width: int, block: Block) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Identity()]  # checkpoints number the first convolution 1
    for width, stride in [(input_width, block.stride), *[(block.width, 1)] * block.repeats]:
        layers.append(nn.Conv2d(width, block.width, 3, stride, padding=1, bias=False))
        layers += _norm_and_relu(block.width)
    return nn.Sequential(*layers)


def _upsampler(block: Block) -> nn.Sequential:
    stride = block.raise_stride
    transposed = nn.ConvTranspose2d(block.width, block.raise_width, stride, stride, bias=False)
    return nn.Sequential(transposed, *_norm_and_relu(block.raise_width))


def _shrink(input_width: int, shrink: Shrink) -> nn.ModuleDict:
    pair = nn.Sequential(
        nn.Conv2d(input_width, shrink.width, shrink.kernel, shrink.stride, shrink.padding),
        nn.ReLU(inplace=True),
        nn.Conv2d(shrink.width, shrink.width, 3, padding=1),
        nn.ReLU(inplace=True),
    )
    return nn.ModuleDict({"double_conv": pair})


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
