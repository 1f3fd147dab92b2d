"""The sparse engine: the shared stages, and Where2comm's fusion of many levels in one batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor, nn

from tamp.perception.engines.sparse.convolution import Convolution, Upsampler
from tamp.perception.engines.sparse.maps import Maps, Wanted, combine, new_table, weigh
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import PointPillars, Prediction, attend
from tamp.perception.models.where2comm import resize_masks

_NEVER_LOGIT = -1e4  # the score of a cell that was not wanted


@dataclass(frozen=True)
class SparseEncoding:
    """What each sensor computes alone, kept for every level of the frame."""

    scales: list[Maps]  # what is fused: each block's output, or the shrunk map alone
    score_logits: Tensor  # (sensor, anchor, y, x)


class _Chain:
    """Convolutions in a row, for inputs of one size."""

    def __init__(self, layers: Sequence[Convolution], size: tuple[int, int]) -> None:
        self._layers = layers
        self._sizes = [size]
        for layer in layers:
            self._sizes.append(layer.output_size(self._sizes[-1]))

    def plan(self, wanted: Wanted) -> list[Wanted]:
        """What is wanted of the input, then of each layer, given that of the last."""
        plan = [wanted]
        for layer, size in zip(self._layers[::-1], self._sizes[-2::-1], strict=True):
            plan.insert(0, None if plan[0] is None else layer.reads(plan[0], size))
        return plan

    def __call__(self, maps: Maps, plan: Sequence[Wanted] | None = None) -> Maps:
        for layer, wanted in zip(self._layers, (plan or self.plan(None))[1:], strict=True):
            maps = layer(maps, wanted)
        return maps


class SparseNetwork:
    """Built from the reference network in evaluation mode, on that network's device."""

    @torch.no_grad()
    def __init__(self, network: PointPillars, dtype: torch.dtype, *, winograd: bool) -> None:
        self._config = config = network.config
        self._pillar_net, self._dtype = network.pillar_net, dtype

        def convolution(layer: nn.Conv2d, weight: Tensor, bias: Tensor | None) -> Convolution:
            stride, padding = layer.stride[0], int(layer.padding[0])
            bias = None if bias is None else bias.to(dtype)
            return Convolution(
                weight.to(dtype), bias, stride=stride, padding=padding, winograd=winograd
            )

        self._blocks = []
        for block, size in zip(network.blocks, (config.grid, *config.block_sizes), strict=False):
            layers = [
                convolution(layer, layer.weight * scale[:, None, None, None], shift)
                for layer, (scale, shift) in zip(_convolutions(block), _norms(block), strict=True)
            ]
            self._blocks.append(_Chain(layers, size))
        self._upsamplers = []
        for upsampler in network.upsamplers:
            [(scale, shift)] = _norms(upsampler)
            weight = upsampler.get_parameter("0.weight") * scale[:, None, None]
            self._upsamplers.append(Upsampler(weight.to(dtype), shift.to(dtype)))
        # The first shrink layer is a sum over the scales. Taken apart, the fine scales, which a
        # mask changes in few places, are not computed again wherever the coarse one changed.
        shrinks = [layer for pair in network.shrinks for layer in _convolutions(pair)]
        self._shares: list[Convolution] = []
        size = config.upsampled_sizes[0]
        if shrinks:
            first = shrinks.pop(0)
            weights = first.weight.split([upsampler.width for upsampler in self._upsamplers], 1)
            self._shares = [convolution(first, weight, None) for weight in weights]
            self._shares_bias = first.get_parameter("bias").to(dtype)
            size = self._shares[0].output_size(size)
        self._shrink = _Chain([convolution(each, each.weight, each.bias) for each in shrinks], size)
        heads = network.cls_head, network.reg_head
        self._head_weight = torch.cat([head.weight.flatten(1) for head in heads])
        self._head_bias = torch.cat([head.get_parameter("bias") for head in heads])

    def scales(self, pillars: Pillars) -> list[Maps]:
        """Run each cloud through the backbone.

        Args:
            pillars: On the engine's device.

        Returns:
            Each block's output, one map a cloud.
        """
        vectors = self._pillar_net(pillars).to(self._dtype)
        table = new_table(vectors, *vectors.shape)
        table[1:] = vectors
        ids = vectors.new_zeros((pillars.clouds, *self._config.grid), dtype=torch.int32)
        ids.view(-1)[pillars.pixels] = torch.arange(1, len(table), device=ids.device).int()
        scales = [Maps(table, ids)]
        for block in self._blocks:
            scales.append(block(scales[-1]))
        return scales[1:]

    def neck(self, scales: Sequence[Maps]) -> Maps:
        """Upsample, concatenate and shrink.

        Args:
            scales: One batch a block.

        Returns:
            What the heads read.
        """
        return self._upsample_and_shrink(scales, self._shrink.plan(None))

    def fuse_pixels(self, maps: Maps, fuse: Callable[[Tensor], Tensor]) -> Maps:
        """Fuse a batch into one map.

        Args:
            maps: One a sensor.
            fuse: From float32 (sensor, ..., channel) to (..., channel).

        Returns:
            A batch of one.
        """
        each = [maps.with_ids(ids[None]) for ids in maps.ids]
        return combine(each, lambda own: fuse(torch.stack(own).float()), maps.width, None)

    def dense(self, maps: Maps) -> Tensor:
        """Write out every pixel.

        Args:
            maps: From any stage.

        Returns:
            Float32 (map, channel, y, x).
        """
        return maps.dense().float()

    def encode(self, pillars: Pillars) -> SparseEncoding:
        """Run every sensor through the whole network alone.

        Args:
            pillars: On the engine's device.

        Returns:
            What `fuse` needs, and each sensor's own scores.
        """
        scales = self.scales(pillars)
        shrunk = self.neck(scales)
        fused = scales if self._config.multi_scale else [shrunk]
        return SparseEncoding(fused, self.heads(shrunk).score_logits)

    def fuse(self, encoding: SparseEncoding, masks: Tensor, wanted: Wanted = None) -> Prediction:
        """Mask what the senders encoded, and fuse it.

        Args:
            encoding: From `encode`.
            masks: Booleans (level, sender, y, x). The senders are the last sensors; those before
                them are whole, so their encoding serves every level.
            wanted: The cells to evaluate, as booleans (level, y, x); None for all.

        Returns:
            One prediction a level, in which the other cells score 0.
        """
        senders = masks.shape[1]

        def for_each_sender(of_level: Wanted) -> Wanted:
            return None if of_level is None else of_level.repeat_interleave(senders, 0)

        if not self._config.multi_scale:
            sent = _send(encoding.scales[0], masks, for_each_sender(wanted))
            return self.heads(_attend(encoding.scales[0], sent, senders, wanted))
        shrink_plan = self._shrink.plan(wanted)
        fused_wanted = self._wanted_of_scales(shrink_plan[0])
        # Backwards through the blocks: each is read by its own fusion and by the next block.
        plans: list[list[Wanted]] = []
        wanted = for_each_sender(fused_wanted[-1])
        for block, of_fusion in zip(self._blocks[:0:-1], fused_wanted[-2::-1], strict=True):
            plans.insert(0, block.plan(wanted))
            read, also = plans[0][0], for_each_sender(of_fusion)
            wanted = None if read is None or also is None else read | also
        sent, fused = _send(encoding.scales[0], masks, wanted), []
        for index, whole in enumerate(encoding.scales):
            if index:
                sent = self._blocks[index](sent, plans[index - 1])
            fused.append(_attend(whole, sent, senders, fused_wanted[index]))
        del sent
        return self.heads(self._upsample_and_shrink(fused, shrink_plan))

    def _wanted_of_scales(self, wanted: Wanted) -> list[Wanted]:
        if wanted is None:
            return [None] * len(self._upsamplers)
        if self._shares:
            wanted = self._shares[0].reads(wanted, self._config.upsampled_sizes[0])
        return [upsampler.reads(wanted) for upsampler in self._upsamplers]

    def _upsample_and_shrink(self, scales: Sequence[Maps], plan: Sequence[Wanted]) -> Maps:
        upsampled = (
            upsampler(scale) for upsampler, scale in zip(self._upsamplers, scales, strict=True)
        )
        if not self._shares:
            concatenate = partial(torch.cat, dim=1)
            return combine(list(upsampled), concatenate, self._config.upsampled_width, plan[0])

        def total(shares: list[Tensor]) -> Tensor:
            return reduce(Tensor.add_, shares).add_(self._shares_bias).relu_()

        shares = [share(maps, plan[0]) for share, maps in zip(self._shares, upsampled, strict=True)]
        summed = combine(shares, total, len(self._shares_bias), plan[0])
        del shares
        return self._shrink(summed, plan)

    def heads(self, maps: Maps) -> Prediction:
        """Score each anchor and regress its box.

        Args:
            maps: From `neck`, fused or not.

        Returns:
            One float32 prediction a map.
        """
        # In float32 whatever the precision: half would round a box's centre by centimetres.
        table = nn.functional.linear(maps.vectors.float(), self._head_weight, self._head_bias)
        anchors = len(self._config.anchor_yaws_rad)
        table[0, :anchors] = _NEVER_LOGIT
        outputs = Maps(table, maps.ids).dense()
        return Prediction(outputs[:, :anchors], outputs[:, anchors:])


def _send(whole: Maps, masks: Tensor, wanted: Wanted) -> Maps:
    weights = resize_masks(masks.flatten(0, 1), whole.ids.shape[1:]).unflatten(0, masks.shape[:2])
    return weigh(whole.with_ids(whole.ids[-masks.shape[1] :]), weights, wanted)


def _attend(whole: Maps, sent: Maps, senders: int, wanted: Wanted) -> Maps:
    sensors = [whole.with_ids(ids[None]) for ids in whole.ids[:-senders]]
    sensors += [sent.with_ids(ids) for ids in sent.ids.unflatten(0, (-1, senders)).unbind(1)]

    def fused(vectors: list[Tensor]) -> Tensor:
        return attend(torch.stack(vectors).float())  # products of features overflow float16

    return combine(sensors, fused, sent.width, wanted)


def _convolutions(layers: nn.Module) -> list[nn.Conv2d]:
    return [layer for layer in layers.children() if isinstance(layer, nn.Conv2d)]


def _norms(layers: nn.Module) -> list[tuple[Tensor, Tensor]]:
    """Each batch norm as a scale and a shift, to be folded into the layer before it."""
    affine = []
    for norm in layers.children():
        if isinstance(norm, nn.BatchNorm2d):
            scale = norm.weight * torch.rsqrt(norm.get_buffer("running_var") + norm.eps)
            affine.append((scale, norm.bias - norm.get_buffer("running_mean") * scale))
    return affine
