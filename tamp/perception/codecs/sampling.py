"""What a codec is calibrated on: features, and how much an error in them changes the boxes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from tamp._errors import InputError, warn
from tamp.perception.codecs.base import CalibrationSample
from tamp.perception.models.feature_fusion import FeatureFusion, resize_masks
from tamp.perception.models.stages import BOX_VALUES

_WINDOW_CELLS, _WINDOW_STRIDE = 32, 8  # the gradient of a whole map would take gigabytes
_WINDOWS, _PROBES = 6, 4
_SENT_SHARE = 0.25  # of a window's cells
# What an error of 1 in each box delta costs in IoU, roughly: x, y, z, h, w, l, yaw.
_IOU_LOSS = (2.0, 2.0, 0.5, 0.5, 1.0, 1.0, 1.0)
_LOGITS_PER_IOU = 5.0


def calibration_samples(
    network: FeatureFusion, frames: Iterable[tuple[Tensor, Tensor]], frame_count: int, whole: int
) -> list[CalibrationSample]:
    """Sample each frame's features (sensor, channel, y, x) where its confidence is highest.

    The first `whole` sensors send nothing, unless they are alone.
    """
    samples: list[CalibrationSample] = []
    generator, boxes = torch.Generator().manual_seed(0), 0.0
    for features, confidence in frames:
        first = min(whole, len(features) - 1)
        backgrounds = features[first:, :, ::2, ::2].cpu().flatten(2).median(2).values
        for window in _windows(features, confidence, first, -(-_WINDOWS // frame_count)):
            try:
                found, count = _probe(network, *window, first, backgrounds, generator)
            except RuntimeError:  # the method's layers fit no other size than the whole map's
                found, count = _probe(network, features, confidence, first, backgrounds, generator)
            samples, boxes = samples + found, boxes + count
    if boxes < 1:
        warn("the codec was calibrated on frames with no detection; use frames with traffic")
    scale = (_PROBES * max(boxes, 1e-12)) ** -0.5
    return [replace(sample, gradients=sample.gradients * scale) for sample in samples]


def _windows(
    features: Tensor, confidence: Tensor, first: int, count: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """The features and confidence in up to `count` windows that hold the most confidence."""
    cells, pixels = confidence.shape[1:], features.shape[2:]
    size = [
        _WINDOW_CELLS if own > _WINDOW_CELLS and _WINDOW_STRIDE * under % own == 0 else own
        for own, under in zip(cells, pixels, strict=True)
    ]
    left = confidence[first:].amax(0).cpu() ** 2
    for _ in range(1 if size == list(cells) else count):
        sums = functional.avg_pool2d(left[None], size, _WINDOW_STRIDE)[0]
        corner = [_WINDOW_STRIDE * index for index in divmod(int(sums.argmax()), sums.shape[1])]
        y, x = (slice(start, start + side) for start, side in zip(corner, size, strict=True))
        left[y, x] = 0
        under_y, under_x = (
            slice(span.start * under // own, span.stop * under // own)
            for span, own, under in zip((y, x), cells, pixels, strict=True)
        )
        yield features[:, :, under_y, under_x], confidence[:, y, x]


def _probe(
    network: FeatureFusion,
    features: Tensor,
    confidence: Tensor,
    first: int,
    backgrounds: Tensor,
    generator: torch.Generator,
) -> tuple[list[CalibrationSample], float]:
    """A sample for each sender, and how many candidate boxes their gradients are summed over."""
    floors = confidence.flatten(1).quantile(1 - _SENT_SHARE, 1)
    masks = confidence >= floors[:, None, None]
    masks[:first] = True
    features = features.clone().requires_grad_()
    prediction = network.fuse(features, masks, [len(masks)])
    logits, deltas = prediction.score_logits, prediction.box_deltas.unflatten(1, (-1, BOX_VALUES))
    costs = logits.new_tensor(_IOU_LOSS)[:, None, None] * _LOGITS_PER_IOU
    nearness = (logits.detach().sigmoid() / network.config.score_threshold).clamp(max=1) ** 2
    outputs = torch.cat([logits[:, :, None], deltas * costs], 2) * nearness[:, :, None]
    if not outputs.requires_grad:
        raise InputError(f"{network.name}: its `fuse` has no gradient, which calibration needs")
    probes = torch.randn(_PROBES, *outputs.shape, generator=generator).to(outputs.device)
    each = [torch.autograd.grad(outputs, features, probe, retain_graph=True)[0] for probe in probes]
    weights = resize_masks(masks, features.shape[2:]).cpu()
    gradients = (
        torch.stack(each, 1).movedim(2, -1).cpu() / weights.clamp(min=1e-6)[:, None, ..., None]
    )
    sent = features.detach().movedim(1, -1).cpu()[first:], weights[first:], gradients[first:]
    return list(map(CalibrationSample, *sent, backgrounds)), float(nearness.square().sum())
