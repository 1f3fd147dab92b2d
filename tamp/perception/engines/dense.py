"""The engines on whole maps: the method as it is written, and `dense`, its faster form."""

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn
from typing_extensions import override

from tamp.perception.engines.base import Encoding, FoldedNetwork, Layer, Network, Wanted
from tamp.perception.link import Received
from tamp.perception.models.method import resize_masks
from tamp.perception.models.stages import Pillars, Prediction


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
    def fuse_levels(
        self, encoding: Encoding[Tensor], received: Received, wanted: Wanted = None
    ) -> Iterator[Prediction]:
        [encoded] = encoding.scales
        for level, masks in enumerate(received.masks):
            [sent] = received.at(slice(level, level + 1)).features(encoded).permute(0, 1, 4, 2, 3)
            # A user's `fuse` must not be able to read what was never paid for.
            sent = sent * (resize_masks(masks, sent.shape[2:]) > 0)[:, None]
            features = torch.cat([encoded[: received.whole], sent])
            masks = torch.cat([masks.new_ones(received.whole, *masks.shape[1:]), masks])
            with self._precision(features):
                prediction = self.method.fuse(features, masks, [len(masks)])
            yield prediction

    def _precision(self, inputs: Tensor) -> torch.autocast:
        is_half = self._dtype != torch.float32
        return torch.autocast(inputs.device.type, self._dtype if is_half else None, is_half)


class DenseNetwork(FoldedNetwork[Tensor]):
    """Few, large operations on maps (map, channel, y, x), whose shapes no data changes.

    Channels are stored last, which suits cuDNN and oneDNN, and makes a pixel's vector contiguous.
    """

    @override
    def scales(self, pillars: Pillars) -> list[Tensor]:
        """Scatter the pillars onto whole maps, and run the blocks."""
        vectors = self._network.pillar_net(pillars).to(self._dtype)
        canvas = vectors.new_zeros(pillars.clouds, *self._config.grid, vectors.shape[1])
        canvas.flatten(0, 2).index_copy_(0, pillars.pixels, vectors)
        scales = [canvas.permute(0, 3, 1, 2)]
        for block in self._blocks:
            scales.append(_convolve(block, scales[-1]))
        return scales[1:]

    @override
    def neck(self, scales: Sequence[Tensor]) -> Tensor:
        upsampled = torch.cat(list(map(_upsample, self._upsamplers, scales)), 1)
        return _convolve(self._shrinks, upsampled)

    @override
    def merge(self, maps: Tensor) -> Tensor:
        return self._merge_pixels(maps[:, None].movedim(2, -1))

    @override
    def heads(self, maps: Tensor) -> Prediction:
        """Apply both heads in one product."""
        vectors = maps.permute(0, 2, 3, 1).float()
        outputs = nn.functional.linear(vectors, self._head_weight, self._head_bias)
        outputs = outputs.permute(0, 3, 1, 2)
        return Prediction(outputs[:, : self._anchors], outputs[:, self._anchors :])

    @override
    def dense(self, maps: Tensor) -> Tensor:
        return maps.float()

    @override
    def fuse(
        self, encoding: Encoding[Tensor], received: Received, wanted: Wanted = None
    ) -> Prediction:
        """Run all levels as one batch, at every cell whatever is wanted."""
        shape = received.masks.shape[:2]
        weights = resize_masks(received.masks.flatten(0, 1), self._config.sent_shape[:2])
        sent = received.features(encoding.scales[0]) * weights.unflatten(0, shape)[..., None]
        sent = sent.to(self._dtype).flatten(0, 1).permute(0, 3, 1, 2)
        fused = []
        for index, whole in enumerate(encoding.scales):
            if index:
                sent = _convolve(self._blocks[index], sent)
            own = whole[: received.whole, None].expand(-1, shape[0], -1, -1, -1)
            both = own, sent.unflatten(0, shape).transpose(0, 1)
            fused.append(self._merge_pixels(torch.cat([maps.movedim(2, -1) for maps in both])))
        del sent, both
        return self.heads(self.neck(fused) if self._config.multi_scale else fused[0])

    def _merge_pixels(self, vectors: Tensor) -> Tensor:
        """From (sensor, map, y, x, channel) to (map, channel, y, x)."""
        # Products of features overflow float16.
        return self.method.merge(vectors.float()).to(self._dtype).permute(0, 3, 1, 2)

    @override
    def level_bytes(self, senders: int) -> int:
        """Count the larger of the attention and the neck."""
        config = self._config
        shrunk = math.prod(config.cells) * config.head_width
        scales = self._fused_values()
        # What is sent, its copy beside the receiver's map, and the attention's products.
        in_attention = (3 * senders + 2) * max(scales)
        upsampled = math.prod(config.upsampled_sizes[0]) * config.upsampled_width
        in_neck = 2 * (upsampled + shrunk) if config.multi_scale else 0
        return 4 * (sum(scales) + max(in_attention, in_neck))


def _convolve(layers: Iterable[Layer], maps: Tensor) -> Tensor:
    for layer in layers:
        maps = torch.conv2d(maps, layer.weight, layer.bias, layer.stride, layer.padding).relu_()
    return maps


def _upsample(layer: Layer, maps: Tensor) -> Tensor:
    return torch.conv_transpose2d(maps, layer.weight, layer.bias, layer.stride).relu_()
