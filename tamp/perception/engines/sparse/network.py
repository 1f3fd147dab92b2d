"""The sparse engine: the shared stages, and the fusion of many levels in one batch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.engines.base import SKIPPED_LOGIT, Encoding, FoldedNetwork, Wanted
from tamp.perception.engines.sparse.convolution import Convolution, Upsampler
from tamp.perception.engines.sparse.grouping import group_windows
from tamp.perception.engines.sparse.maps import Maps, combine, merge_zeros, new_table, weigh
from tamp.perception.engines.sparse.steps import cores_take_steps, finish_steps, in_steps
from tamp.perception.link import Received
from tamp.perception.models.method import Method, resize_masks
from tamp.perception.models.stages import Pillars, Prediction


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
        finish_steps()
        return maps


class SparseNetwork(FoldedNetwork[Maps]):
    """The least arithmetic, at the price of many small operations whose sizes the data decide."""

    def __init__(self, network: Method, dtype: torch.dtype) -> None:
        super().__init__(network, dtype)
        config = network.config
        self._on_cores = partial(cores_take_steps, self._head_weight.device)
        self._chains = [
            _Chain(list(map(Convolution, block)), size)
            for block, size in zip(self._blocks, (config.grid, *config.block_sizes), strict=False)
        ]
        self._to_neck = list(map(Upsampler, self._upsamplers))
        # The first shrink layer is a sum over the scales. Taken apart, the fine scales, which a
        # mask changes in few places, are not computed again wherever the coarse one changed.
        self._shares: list[Convolution] = []
        size = config.upsampled_sizes[0]
        if self._shrinks:
            first = self._shrinks[0]
            weights = first.weight.split([each.width for each in self._to_neck], 1)
            self._shares = [Convolution(replace(first, weight=own, bias=None)) for own in weights]
            size = self._shares[0].output_size(size)
        self._shrink = _Chain(list(map(Convolution, self._shrinks[1:])), size)

    @override
    def scales(self, pillars: Pillars) -> list[Maps]:
        """Start from one vector a pillar, and id 0 everywhere else."""
        vectors = self._network.pillar_net(pillars).to(self._dtype)
        with self._on_cores():
            table = new_table(vectors, *vectors.shape)
            table[1:] = vectors
            ids = vectors.new_zeros((pillars.clouds, *self._config.grid), dtype=torch.int32)
            ids.view(-1)[pillars.pixels] = torch.arange(1, len(table), device=ids.device).int()
            scales = [Maps(table, ids)]
            for chain in self._chains:
                scales.append(chain(scales[-1]))
        return scales[1:]

    @override
    def neck(self, scales: Sequence[Maps]) -> Maps:
        with self._on_cores():
            return self._neck(scales, self._shrink.plan(None))

    @override
    def merge(self, maps: Maps) -> Maps:
        """Fuse each distinct tuple of vectors once."""
        with self._on_cores():
            return self._merge([maps.with_ids(ids[None]) for ids in maps.ids], None)

    @override
    def heads(self, maps: Maps) -> Prediction:
        """Apply the heads to the table, then write out every pixel."""
        table = self._head_weight.new_empty(len(maps.vectors), len(self._head_weight))

        def fill(step: slice) -> None:
            vectors = maps.vectors[step].float()
            table[step] = nn.functional.linear(vectors, self._head_weight, self._head_bias)

        with self._on_cores():
            in_steps(fill, len(table), maps.width, table.device)
            logits, deltas = table[:, : self._anchors], table[:, self._anchors :]
            return Prediction(
                *(Maps(own.contiguous(), maps.ids).dense() for own in (logits, deltas))
            )

    @override
    def dense(self, maps: Maps) -> Tensor:
        return maps.dense().float()

    @override
    def fuse(
        self, encoding: Encoding[Maps], received: Received, wanted: Wanted = None
    ) -> Prediction:
        """Compute only what the wanted cells depend on, and only once for all levels."""
        with self._on_cores():
            if self._config.multi_scale:
                plan = self._shrink.plan(wanted)
                of_scales = self._wanted_of_scales(plan[0])
                fused = self._neck(self._fuse_scales(encoding.scales, received, of_scales), plan)
            else:
                [fused] = self._fuse_scales(encoding.scales, received, [wanted])
            prediction = self.heads(fused)
            if wanted is not None:
                prediction.score_logits.masked_fill_(~wanted, SKIPPED_LOGIT)
            return prediction

    @override
    def level_bytes(self, senders: int) -> int:
        """Assume that no two vectors are equal."""
        config, scales = self._config, self._fused_values()
        if not config.multi_scale:
            return 4 * scales[0] * (senders + 1)
        upsampled = math.prod(config.upsampled_sizes[0]) * max(u.width for u in self._to_neck)
        in_neck = upsampled + len(scales) * math.prod(config.cells) * config.head_width
        return 4 * (sum(scales) + max(2 * senders * max(scales), in_neck))

    def _fuse_scales(
        self, wholes: Sequence[Maps], received: Received, wanted: Sequence[Wanted]
    ) -> list[Maps]:
        # What a level sends unmasked and uncoded goes through the blocks as it did in the encoding.
        masks, is_coded = received.masks, received.decoded is not None
        masked = (~masks.flatten(1).all(1) | is_coded).nonzero()[:, 0]
        # Backwards through the blocks: each is read by its own fusion and by the next block.
        plans: list[list[Wanted]] = []
        levels, read = len(masks), wanted[-1]
        for index in reversed(range(1, len(wholes))):
            plans.insert(0, self._chains[index].plan(read))
            read, also = plans[0][0], wanted[index - 1]
            read = None if read is None or also is None else read | also
        sent = _send(wholes[0], received, masked, read) if len(masked) else None
        fused = []
        for index, whole in enumerate(wholes):
            sensors = [whole.with_ids(ids.expand(levels, -1, -1)) for ids in whole.ids]
            if sent is not None:
                sent = self._chains[index](sent, plans[index - 1]) if index else sent
                sensors[received.whole :] = _by_sender(sent, masked, whole, levels)
            fused.append(self._merge(sensors, wanted[index]))
        return fused

    def _merge(self, sensors: Sequence[Maps], wanted: Wanted) -> Maps:
        def merged(vectors: list[Tensor]) -> Tensor:
            return self.method.merge(torch.stack(vectors).float())  # products overflow float16

        return combine(sensors, merged, sensors[0].width, wanted)

    def _wanted_of_scales(self, wanted: Wanted) -> list[Wanted]:
        if wanted is None:
            return [None] * len(self._to_neck)
        if self._shares:
            wanted = self._shares[0].reads(wanted, self._config.upsampled_sizes[0])
        return [upsampler.reads(wanted) for upsampler in self._to_neck]

    def _neck(self, scales: Sequence[Maps], plan: Sequence[Wanted]) -> Maps:
        upsampled = (up(scale) for up, scale in zip(self._to_neck, scales, strict=True))
        if not self._shares:
            concatenate = partial(torch.cat, dim=1)
            return combine(list(upsampled), concatenate, self._config.upsampled_width, plan[0])
        bias = self._shrinks[0].bias
        assert bias is not None

        def total(shares: list[Tensor]) -> Tensor:
            return reduce(Tensor.add_, shares).add_(bias).relu_()

        shares = [share(next(upsampled), plan[0]) for share in self._shares]
        summed = merge_zeros(combine(shares, total, len(bias), plan[0]))
        del shares
        return self._shrink(summed, plan)


def _send(whole: Maps, received: Received, masked: Tensor, wanted: Wanted) -> Maps:
    """The senders' weighted features at the `masked` levels: one map a level and sender."""
    masks, size = received.masks[masked], whole.ids.shape[1:]
    weights = resize_masks(masks.flatten(0, 1), size).unflatten(0, masks.shape[:2])
    if received.decoded is None:
        return weigh(whole.with_ids(whole.ids[received.whole :]), weights, wanted)
    # Empty road, and a pixel that several levels send, decode to equal vectors: keep each once.
    pixels, values = received.pixels_and_values(size)
    channels = torch.arange(whole.width, device=values.device)
    starts = torch.arange(len(values), device=values.device) * whole.width
    numbers, firsts = group_windows(values.view(torch.int32).flatten(), starts, channels)
    table = new_table(whole.vectors, len(firsts), whole.width)
    table[1:] = values.index_select(0, firsts)
    ids = numbers.new_zeros(weights.numel()).scatter_(0, pixels, numbers)
    return weigh(Maps(table, ids.view_as(weights)), weights, wanted)


def _by_sender(sent: Maps, masked: Tensor, whole: Maps, levels: int) -> list[Maps]:
    """Each sender's map at every level: from `sent` at the `masked` ones, else from `whole`."""
    ids = sent.ids.unflatten(0, (len(masked), -1))
    if len(masked) < levels:
        table = new_table(sent.vectors, len(sent.vectors) + len(whole.vectors) - 1, sent.width)
        torch.cat([sent.vectors, whole.vectors], out=table)
        unmasked = whole.ids[-ids.shape[1] :] + len(sent.vectors)
        ids = unmasked.repeat(levels, 1, 1, 1).index_copy_(0, masked, ids)
        sent = Maps(table, ids)
    return [sent.with_ids(own) for own in ids.unbind(1)]
